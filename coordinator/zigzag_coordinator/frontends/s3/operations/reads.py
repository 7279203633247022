"""GetObject, HeadObject and GetObjectAttributes."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.records import Part, StoredObject
from zigzag_coordinator.errors import InvalidPartError, InvalidRequestError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import checksums
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.operations.attributes import CONTENT_HEADERS, attribute_headers
from zigzag_coordinator.frontends.s3.operations.encryption import encryption_headers, key_to_read
from zigzag_coordinator.frontends.s3.operations.lifecycle import expiration_headers
from zigzag_coordinator.frontends.s3.operations.locks import lock_headers
from zigzag_coordinator.frontends.s3.replies import Fields
from zigzag_coordinator.frontends.s3.request import as_header, parse_count
from zigzag_coordinator.objects.conditions import require_same_bytes
from zigzag_coordinator.objects.encryption.keychain import open_with
from zigzag_coordinator.objects.limits import MAX_PAGE, check_part_number

_OVERRIDES = {f"response-{name}": name for name in ("content-type", *CONTENT_HEADERS)}


@dataclass(frozen=True, slots=True)
class _Read:
    call: Call
    customer_key: bytes | None
    asked: http.ReadRequest
    overrides: dict[str, str]
    presigned: bool
    wants_checksum: bool
    part: tuple[StoredObject, Part] | None

    @classmethod
    async def parse(cls, call: Call) -> Self:
        headers, query = call.request.headers, call.request.query
        asked = http.ReadRequest(http.parse_conditions(headers), None, headers.get("if-range"))
        with suppress(InvalidArgumentError):  # S3 answers a range that it can't read with the whole object.
            asked = replace(asked, byte_range=http.parse_range(headers["range"]) if "range" in headers else None)
        overrides = {name: as_header(given, query[given]) for given, name in _OVERRIDES.items() if query.get(given)}
        if overrides and call.caller.key is None:
            raise InvalidRequestError("Only a signed request may override the reply's headers.")
        if "partNumber" in query and "range" in headers:
            raise InvalidRequestError("A request may have a Range or a partNumber, but not both.")
        part = await _find_part(call) if "partNumber" in query else None
        presigned = call.caller.key is not None and not call.request.sent_headers.get("authorization")
        wants_checksum = headers.get(checksums.MODE_HEADER, "").upper() == "ENABLED"
        return cls(call, key_to_read(call), asked, overrides, presigned, wants_checksum, part)

    def choose(self, stored: StoredObject) -> range:
        open_with(self.call.checked(stored).envelope, self.customer_key)
        with http.renewing(stored, self._caching(stored)):
            span = self.asked.choose(stored)
        if self.part is None:
            return span
        require_same_bytes(self.part[0], stored)
        return self.part[1].span

    def reply(self, stored: StoredObject, span: range) -> tuple[int, dict[str, str]]:
        partial = bool(span) if self.part else self.asked.is_partial(stored)
        headers = http.object_headers(stored, span, partial) | attribute_headers(stored.attributes) | self.overrides
        headers |= self._caching(stored) | replies.version_headers(stored.shown_version)
        headers |= encryption_headers(stored.envelope, self.customer_key)
        headers |= lock_headers(self.call.permit.visible_lock(stored))
        if self.part and stored.part_count:
            headers["x-amz-mp-parts-count"] = str(stored.part_count)
        if self.wants_checksum and self.part and (checksum := self.part[1].checksum):
            headers |= checksums.as_headers(checksum)
            headers[checksums.TYPE_HEADER] = checksums.type_name(checksums.checksum_of(stored).composite)
        elif self.wants_checksum and not self.part and not partial:
            headers |= checksums.object_headers(stored)
        return 206 if partial else 200, headers

    def _caching(self, stored: StoredObject) -> dict[str, str]:
        """Only a URL gets a default, since it expires. Tools would take one for the object's own, and copy it."""
        asked_for = http.stored_freshness(stored) | http.freshness(self.overrides)
        return asked_for or (http.PRIVATE if self.presigned else {})


async def get_object(call: Call) -> Response:
    read = await _Read.parse(call)
    download = await call.backend.objects.get(*call.names, read.choose, call.request.version_id, read.customer_key)
    status, headers = read.reply(download.stored, download.span)
    try:
        headers |= await expiration_headers(call, download.stored)
    except BaseException:
        await download.rest.aclose()
        raise
    return await http.download_response(download, status, headers)


async def head_object(call: Call) -> Response:
    read = await _Read.parse(call)
    stored = await call.backend.objects.stat(*call.names, call.request.version_id)
    status, headers = read.reply(stored, read.choose(stored))
    return Response(None, status, headers | await expiration_headers(call, stored))


async def get_attributes(call: Call) -> Response:
    request = call.request
    after, limit = request.header_count("x-amz-part-number-marker") or 0, request.header_count("x-amz-max-parts")
    limit = MAX_PAGE if limit is None else min(limit, MAX_PAGE)
    stored, parts = await call.backend.objects.parts(*call.names, after, limit, request.version_id)
    open_with(call.checked(stored).envelope, key_to_read(call))
    http.parse_conditions(request.headers).check_read(stored)
    known: Fields = {
        "ETag": stored.etag,
        "Checksum": checksums.object_fields(stored),
        "ObjectParts": _part_fields(stored.part_count, parts, after, limit) if stored.part_count else None,
        "StorageClass": stored.attributes.storage_class,
        "ObjectSize": stored.size,
    }
    wanted = {name.strip() for name in ",".join(request.headers.getlist("x-amz-object-attributes")).split(",")}
    if not wanted <= known.keys():
        raise InvalidArgumentError(f"X-Amz-Object-Attributes must name some of: {', '.join(known)}.")
    headers = {
        "last-modified": http.validators(stored)["last-modified"],
        **replies.version_headers(stored.shown_version),
    }
    fields = {name: value for name, value in known.items() if name in wanted}
    return replies.document("GetObjectAttributesResponse", fields, headers=headers)


async def _find_part(call: Call) -> tuple[StoredObject, Part]:
    """An object that wasn't put together from parts is its own first part."""
    check_part_number(number := parse_count("partNumber", call.request.query["partNumber"]))
    stored, parts = await call.backend.objects.parts(*call.names, number - 1, 1, call.request.version_id)
    if number > (count := stored.part_count or 1):
        raise InvalidPartError(f"The object's last part is number {count}.")
    return stored, parts[0] if parts else Part(1, 0, stored.size, checksums.checksum_of(stored))


def _part_fields(count: int, parts: list[Part], after: int, limit: int) -> Fields:
    last = parts[-1].number if parts else after
    listed: list[Fields] = [
        {"PartNumber": part.number, "Size": part.size, **checksums.as_fields(part.checksum)} for part in parts
    ]
    return {
        "PartsCount": count,
        "PartNumberMarker": after,
        "NextPartNumberMarker": last,
        "MaxParts": limit,
        "IsTruncated": last < count,
        "Part": listed,
    }
