"""A bucket's versioning, and the listing of its versions."""

from collections.abc import Mapping

from starlette.responses import Response

from zigzag_coordinator.catalog.records import StoredObject, Version
from zigzag_coordinator.catalog.safeguards import Versioning
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import UnsupportedError
from zigzag_coordinator.frontends.s3.operations.listing import Listing
from zigzag_coordinator.frontends.s3.replies import Fields, Mixed

_STATES: Mapping[str, Versioning] = {"Enabled": "enabled", "Suspended": "suspended"}


async def get_state(call: Call) -> Response:
    versioning = (await call.bucket()).protection.versioning
    return replies.document("VersioningConfiguration", {"Status": versioning and versioning.title()})


async def put_state(call: Call) -> Response:
    fields = documents.children(await call.document("VersioningConfiguration"), ("Status", "MfaDelete", "MFADelete"))
    if any(text.strip() not in ("", "Disabled") for name, text in fields.items() if name != "Status"):
        raise UnsupportedError("MFA delete; object lock keeps versions from a stolen key")
    versioning = documents.choice("Status", fields.get("Status"), _STATES)
    await call.backend.versions.set_versioning(call.request.bucket, versioning)
    return Response()


async def list_versions(call: Call) -> Response:
    listing, query = Listing.parse(call.request), call.request.query
    marker, version_marker = query.get("key-marker", ""), query.get("version-id-marker", "")
    page = await call.backend.versions.page(
        call.request.bucket, listing.prefix, listing.delimiter, (marker, version_marker or None), listing.limit
    )
    next_key, next_id = page.next or (None, None)
    # Tools tell versions apart by their times. Without versioning these stay what the other listings say.
    timestamp = replies.fine_timestamp if page.protection.versioning else replies.timestamp

    def entry(version: Version) -> tuple[str, Fields]:
        fields: Fields = {
            "Key": listing.encode(version.key),
            "VersionId": version.version,
            "IsLatest": version.retired_at is None,
            "LastModified": timestamp(version.modified_at),
            "Owner": replies.OWNER,
        }
        if not isinstance(version, StoredObject):
            return "DeleteMarker", fields
        etag = replies.quoted(version.etag)
        return "Version", {
            **fields,
            "ETag": etag,
            "Size": version.size,
            "StorageClass": version.attributes.storage_class,
        }

    return replies.document(
        "ListVersionsResult",
        {
            "Name": call.request.bucket,
            **listing.echo(),
            "KeyMarker": listing.encode(marker),
            "VersionIdMarker": version_marker,
            "NextKeyMarker": listing.encode(next_key),
            "NextVersionIdMarker": next_id,
            "MaxKeys": listing.limit,
            "IsTruncated": page.next is not None,
            "Version": Mixed(map(entry, page.versions)),
            "CommonPrefixes": listing.common_prefixes(page.prefixes),
        },
    )
