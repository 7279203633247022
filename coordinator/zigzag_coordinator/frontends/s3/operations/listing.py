"""The two ways to list a bucket's objects."""

from base64 import b64decode, urlsafe_b64encode
from dataclasses import dataclass
from typing import Self
from urllib.parse import quote

from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.listing import Page
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.replies import Fields
from zigzag_coordinator.frontends.s3.request import S3Request
from zigzag_coordinator.objects.limits import MAX_PAGE


@dataclass(frozen=True, slots=True)
class Listing:
    """What every kind of listing asks, and repeats in its reply."""

    prefix: str
    delimiter: str
    limit: int
    encoding: str | None

    @classmethod
    def parse(cls, request: S3Request, limit_name: str = "max-keys") -> Self:
        query = request.query
        if (encoding := query.get("encoding-type") or None) not in (None, "url"):
            raise InvalidArgumentError("The only encoding-type is `url`.")
        limit = min(request.count(limit_name, MAX_PAGE), MAX_PAGE)
        return cls(query.get("prefix", ""), query.get("delimiter", ""), limit, encoding)

    def encode(self, key: str | None) -> str | None:
        return quote(key) if key and self.encoding else key

    def echo(self) -> Fields:
        delimiter = self.encode(self.delimiter or None)
        return {"Prefix": self.encode(self.prefix), "Delimiter": delimiter, "EncodingType": self.encoding}

    def common_prefixes(self, prefixes: list[str]) -> list[Fields]:
        return [{"Prefix": self.encode(prefix)} for prefix in prefixes]

    async def fetch(self, call: Call, after: str) -> Page:
        return await call.backend.objects.page(call.request.bucket, self.prefix, self.delimiter, after, self.limit)

    def reply(self, call: Call, page: Page, markers: Fields, owner: Fields | None) -> Response:
        return replies.document(
            "ListBucketResult",
            {
                "Name": call.request.bucket,
                **self.echo(),
                **markers,
                "MaxKeys": self.limit,
                "IsTruncated": page.next is not None,
                "Contents": [self._entry(stored, owner) for stored in page.objects],
                "CommonPrefixes": self.common_prefixes(page.prefixes),
            },
        )

    def _entry(self, stored: StoredObject, owner: Fields | None) -> Fields:
        return {
            "Key": self.encode(stored.key),
            "LastModified": replies.timestamp(stored.modified_at),
            "ETag": replies.quoted(stored.etag),
            "Size": stored.size,
            "StorageClass": stored.attributes.storage_class,
            "Owner": owner,
        }


async def list_objects(call: Call) -> Response:
    listing, marker = Listing.parse(call.request), call.request.query.get("marker", "")
    page = await listing.fetch(call, marker)
    markers = {"Marker": listing.encode(marker), "NextMarker": listing.encode(page.next)}
    return listing.reply(call, page, markers, replies.OWNER)


async def list_objects_v2(call: Call) -> Response:
    listing, query = Listing.parse(call.request), call.request.query
    if query["list-type"] != "2":
        raise InvalidArgumentError("The only list-type is 2.")
    token, start_after = query.get("continuation-token"), query.get("start-after")
    page = await listing.fetch(call, _decode_token(token) if token else start_after or "")
    markers: Fields = {
        "StartAfter": listing.encode(start_after),
        "ContinuationToken": token,
        "NextContinuationToken": page.next and urlsafe_b64encode(page.next.encode()).decode(),
        "KeyCount": len(page.objects) + len(page.prefixes),
    }
    owner = replies.OWNER if query.get("fetch-owner", "").lower() == "true" else None
    return listing.reply(call, page, markers, owner)


def _decode_token(token: str) -> str:
    try:
        return b64decode(token, altchars=b"-_", validate=True).decode()
    except ValueError:
        raise InvalidArgumentError("The continuation token isn't one that a listing gave.") from None
