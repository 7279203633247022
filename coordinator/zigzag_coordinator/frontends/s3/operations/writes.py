"""PutObject, and what every write of an object shares with it."""

from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.objects import Guard
from zigzag_coordinator.catalog.records import NULL_VERSION, StoredObject
from zigzag_coordinator.catalog.safeguards import UNLOCKED
from zigzag_coordinator.errors import InvalidRequestError, NoSuchKeyError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import checksums
from zigzag_coordinator.frontends.s3.bodies.payload import Payload
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import InvalidWriteOffsetError
from zigzag_coordinator.frontends.s3.operations.attributes import parse_attributes
from zigzag_coordinator.frontends.s3.operations.lifecycle import expiration_headers
from zigzag_coordinator.frontends.s3.operations.locks import parse_lock
from zigzag_coordinator.frontends.s3.request import S3Request

OFFSET_HEADER = "x-amz-write-offset-bytes"


async def put_object(call: Call) -> Response:
    if "content-range" in call.request.headers:  # RFC 9110: a part must not be mistaken for the whole.
        raise InvalidArgumentError("PutObject takes a whole object, so it can't have a Content-Range.")
    payload, guard, lock = call.data(), write_guard(call.request), parse_lock(call.request.headers)
    if (offset := call.request.header_count(OFFSET_HEADER)) is not None:
        guard = _ending_at(offset, guard)
        if offset and lock != UNLOCKED:
            raise InvalidRequestError("An append gets the bucket's default retention. Set another lock after it.")
        if offset:  # At 0 there is nothing to keep, so it is a plain PUT.
            return await _append(call, payload, guard)
    stored = await call.backend.objects.put(
        *call.names,
        payload.pieces,
        size_hint=payload.size,
        attributes=parse_attributes(call.request.headers),
        digests=payload.digests,
        guard=guard,
        lock=lock,
    )
    described = {"etag": replies.quoted(stored.etag), **checksums.object_headers(stored)}
    return Response(headers=described | await written_headers(call, stored))


async def written_headers(call: Call, stored: StoredObject) -> dict[str, str]:
    """A null version's id is left out, since the next write would take it over."""
    version_id = None if stored.version == NULL_VERSION else stored.version
    return replies.version_headers(version_id) | await expiration_headers(call, stored)


def write_guard(request: S3Request) -> Guard:
    conditions = http.parse_conditions(request.headers)

    def guard(current: StoredObject | None) -> None:
        if current is None and conditions.if_match is not None:
            raise NoSuchKeyError(request.bucket, request.key)
        conditions.check_write(current)

    return guard


async def _append(call: Call, payload: Payload, guard: Guard) -> Response:
    patched = await call.backend.patcher.patch(
        *call.names, payload.pieces, offset=None, size_hint=payload.size, digests=payload.digests, guard=guard
    )
    described = {"etag": replies.quoted(patched.stored.etag), "x-amz-object-size": str(patched.stored.size)}
    return Response(headers=described | await written_headers(call, patched.stored))


def _ending_at(offset: int, inner: Guard) -> Guard:
    def guard(current: StoredObject | None) -> None:
        inner(current)
        if (size := current.size if current else 0) != offset:
            raise InvalidWriteOffsetError(f"{OFFSET_HEADER} is {offset:,}, and must be the object's size: {size:,}.")

    return guard
