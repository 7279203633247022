"""The operations on buckets themselves."""

import re
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

from starlette.datastructures import Headers
from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.sharing import PRIVATE, Sharing, is_shared
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.permits import visible_buckets
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import BucketExistsError, UnsupportedError
from zigzag_coordinator.frontends.s3.operations.acls import parse_acl, require_known_keys
from zigzag_coordinator.frontends.s3.operations.sharing import OWNERSHIPS, check_ownership
from zigzag_coordinator.frontends.s3.operations.tagging import parse_tags
from zigzag_coordinator.objects.limits import MAX_BUCKET_TAGS, check_tags

_DEFAULT_REGION = "us-east-1"  # Which S3 writes as no location at all.
_REGION = re.compile(r"[\w.:-]{0,64}", re.ASCII)


async def list_buckets(call: Call) -> Response:
    query = call.request.query
    prefix, after, region = query.get("prefix", ""), query.get("continuation-token", ""), query.get("bucket-region")
    found = [
        bucket
        for bucket in await visible_buckets(call.backend, call.caller.key)
        if bucket.name.startswith(prefix) and bucket.name > after
        if region in (None, bucket.settings.region or _DEFAULT_REGION)
    ]
    page = found[: call.request.count("max-buckets", 0) or None]
    listed: list[replies.Fields] = [
        {
            "Name": bucket.name,
            "CreationDate": replies.timestamp(bucket.created_at),
            "BucketRegion": bucket.settings.region or _DEFAULT_REGION,
        }
        for bucket in page
    ]
    token = page[-1].name if len(page) < len(found) else None
    return replies.document(
        "ListAllMyBucketsResult",
        {"Owner": replies.OWNER, "Buckets": {"Bucket": listed}, "ContinuationToken": token, "Prefix": prefix or None},
    )


async def create_bucket(call: Call) -> Response:
    """To make a bucket that is there already succeeds, as it does in S3's first region, and changes nothing."""
    region, tags = _parse_configuration(await call.optional_document("CreateBucketConfiguration"))
    sharing, locking = _parse_sharing(call.request.headers), call.request.flag("x-amz-bucket-object-lock-enabled")
    if is_shared(sharing.acl):
        call.require(actions.SHARE_BUCKET)
        await require_known_keys(call, sharing.acl)
    change = partial(replace, tags=tags, sharing=sharing) if tags or sharing != Sharing() else None
    bucket, _ = await call.backend.buckets.create(call.request.bucket, region, locking, change)
    if is_shared(sharing.acl) and bucket.settings.sharing.acl != sharing.acl:
        raise BucketExistsError("The bucket exists, with another ACL. Change that with PutBucketAcl.")
    return Response(headers={"location": f"/{call.request.bucket}"})


async def head_bucket(call: Call) -> Response:
    bucket = await call.bucket()
    return Response(headers={"x-amz-bucket-region": bucket.settings.region or _DEFAULT_REGION})


async def get_location(call: Call) -> Response:
    bucket = await call.bucket()
    return replies.document("LocationConstraint", bucket.settings.region)


async def delete_bucket(call: Call) -> Response:
    await call.backend.buckets.delete(call.request.bucket, call.permit.require_to_delete)
    return Response(status_code=204)


def _parse_configuration(document: Element | None) -> tuple[str, dict[str, str]]:
    """The region and the tags."""
    region, tags = "", {}
    for setting in [] if document is None else document:
        if setting.tag == "LocationConstraint":
            region = documents.text_of(setting).strip()
        elif setting.tag == "Tags":
            check_tags(tags := parse_tags(setting), MAX_BUCKET_TAGS)
        elif len(setting):
            raise UnsupportedError(f"<{setting.tag[:80]}> in a new bucket's configuration")
    if not _REGION.fullmatch(region):
        raise InvalidArgumentError("A region's name has up to 64 letters, digits, dots, colons and hyphens.")
    return "" if region == _DEFAULT_REGION else region, tags


def _parse_sharing(headers: Headers) -> Sharing:
    given = headers.get("x-amz-object-ownership", "").lower()
    ownership = next((each for each in OWNERSHIPS.values() if each.lower() == given), None)
    if given and not ownership:
        raise InvalidArgumentError(f"x-amz-object-ownership must be one of {', '.join(OWNERSHIPS)}.")
    return check_ownership(Sharing(acl=parse_acl(headers) or PRIVATE, ownership=ownership))
