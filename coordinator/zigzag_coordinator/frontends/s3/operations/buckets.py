"""The operations on buckets themselves."""

import re

from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.frontends.permissions import visible_buckets
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import documents
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import UnsupportedError

_DEFAULT_REGION = "us-east-1"  # Which S3 writes as no location at all.
_REGION = re.compile(r"[\w.:-]{0,64}", re.ASCII)


async def list_buckets(call: Call) -> Response:
    query = call.request.query
    prefix, after, region = query.get("prefix", ""), query.get("continuation-token", ""), query.get("bucket-region")
    found = [
        bucket
        for bucket in await visible_buckets(call.backend.objects, call.caller.key)
        if bucket.name.startswith(prefix) and bucket.name > after
        if region in (None, bucket.settings.region or _DEFAULT_REGION)
    ]
    page = found[: call.request.count("max-buckets", 0) or None]
    listed: list[replies.Fields] = [
        {"Name": bucket.name, "CreationDate": replies.timestamp(bucket.created_at)} for bucket in page
    ]
    token = page[-1].name if len(page) < len(found) else None
    return replies.document(
        "ListAllMyBucketsResult",
        {"Owner": replies.OWNER, "Buckets": {"Bucket": listed}, "ContinuationToken": token, "Prefix": prefix or None},
    )


async def create_bucket(call: Call) -> Response:
    """To make a bucket that is there already succeeds, as it does in S3's first region."""
    region, document = "", await call.optional_document("CreateBucketConfiguration")
    for setting in [] if document is None else document:
        if setting.tag == "LocationConstraint":
            region = documents.text_of(setting).strip()
        elif len(setting):
            raise UnsupportedError(f"<{setting.tag[:80]}> in a new bucket's configuration")
    if not _REGION.fullmatch(region):
        raise InvalidArgumentError("A region's name has up to 64 letters, digits, dots, colons and hyphens.")
    locking = call.request.flag("x-amz-bucket-object-lock-enabled")
    await call.backend.objects.create_bucket(call.request.bucket, "" if region == _DEFAULT_REGION else region, locking)
    return Response(headers={"location": f"/{call.request.bucket}"})


async def head_bucket(call: Call) -> Response:
    bucket = await call.backend.objects.bucket(call.request.bucket)
    return Response(headers={"x-amz-bucket-region": bucket.settings.region or _DEFAULT_REGION})


async def get_location(call: Call) -> Response:
    bucket = await call.backend.objects.bucket(call.request.bucket)
    return replies.document("LocationConstraint", bucket.settings.region)


async def delete_bucket(call: Call) -> Response:
    await call.backend.objects.delete_bucket(call.request.bucket)
    return Response(status_code=204)
