"""CopyObject and UploadPartCopy."""

from dataclasses import replace
from urllib.parse import unquote_to_bytes

from starlette.datastructures import Headers
from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.records import Attributes, StoredObject, UploadedPart
from zigzag_coordinator.errors import InvalidRequestError, NotModifiedError, PreconditionFailedError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.permissions import Action, authorize, authorize_versions, may
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import checksums
from zigzag_coordinator.frontends.s3.bodies.checksums import S3Digests
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import InvalidCopyRangeError
from zigzag_coordinator.frontends.s3.operations.attributes import parse_attributes
from zigzag_coordinator.frontends.s3.operations.locks import parse_lock
from zigzag_coordinator.frontends.s3.operations.multipart import part_number, upload_name
from zigzag_coordinator.frontends.s3.operations.writes import write_guard, written_headers
from zigzag_coordinator.objects.copies import Source

SOURCE_HEADER = "x-amz-copy-source"

_RANGE_HEADER = f"{SOURCE_HEADER}-range"


async def copy_object(call: Call) -> Response:
    backend, headers = call.backend, call.request.headers
    if _RANGE_HEADER in headers:
        raise InvalidArgumentError("Only a part can be copied from a range.")
    source, given = await _open_source(call), parse_attributes(headers)
    new_metadata, new_tags = _replaces(headers, "metadata"), _replaces(headers, "tagging")
    algorithm = checksums.parse_algorithm(headers.get(checksums.ALGORITHM_HEADER))
    is_itself = (source.bucket, source.key, source.version_id) == (*call.names, None)
    if is_itself and not (new_metadata or new_tags or algorithm):
        raise InvalidRequestError("A copy of an object onto itself must replace its metadata, tags or checksum.")
    if not new_tags:  # A public bucket doesn't show its objects' tags, so a copy mustn't either.
        new_tags, given = not may(call.caller.key, Action.INSPECT, source.bucket), replace(given, tags={})

    def describe(old: Attributes) -> Attributes:
        return replace(given if new_metadata else old, tags=(given if new_tags else old).tags)

    digests = None
    if algorithm:
        held = checksums.checksum_of(await backend.objects.stat(source.bucket, source.key, source.version_id))
        digests = None if algorithm == held.algorithm else S3Digests([algorithm])
    guard, lock = write_guard(call.request), parse_lock(headers)
    original, stored = await backend.copies.copy(source, *call.names, describe, guard, digests, lock)
    reply = _reply("CopyObjectResult", original, stored, checksums.object_fields(stored))
    reply.headers.update(await written_headers(call, stored))
    return reply


async def copy_part(call: Call) -> Response:
    source, name = await _open_source(call), upload_name(call)
    digests = S3Digests([(await call.backend.multipart.get(name)).algorithm])
    original, part = await call.backend.copies.copy_part(source, name, part_number(call), digests)
    return _reply("CopyPartResult", original, part, checksums.as_fields(part.checksum))


async def _open_source(call: Call) -> Source:
    headers = call.request.headers
    bucket, key, version_id = _parse_source(headers[SOURCE_HEADER])
    await authorize(call.backend.objects, call.caller.key, Action.READ, bucket)
    if version_id is not None:
        await authorize_versions(call.backend.objects, call.caller.key, bucket)
    conditions = http.parse_conditions(headers, f"{SOURCE_HEADER}-")
    span = _parse_range(headers[_RANGE_HEADER]) if _RANGE_HEADER in headers else None

    def choose(stored: StoredObject) -> range:
        try:
            conditions.check_read(stored)
        except NotModifiedError:
            raise PreconditionFailedError("The source has not changed.") from None
        if span is not None and span.stop > stored.size:
            raise InvalidCopyRangeError(f"The range passes the end of the source, which has {stored.size:,} bytes.")
        return range(stored.size) if span is None else span

    return Source(bucket, key, choose, version_id)


def _parse_source(value: str) -> tuple[str, str, str | None]:
    path, marked, version = value.partition("?versionId=")
    try:
        bucket, _, key = unquote_to_bytes(path.encode("latin-1")).decode().removeprefix("/").partition("/")
    except UnicodeDecodeError:
        bucket = key = ""
    if not (bucket and key):
        raise InvalidArgumentError(f"{SOURCE_HEADER} must be bucket/key, in percent-encoded UTF-8.")
    return bucket, key, version if marked else None


def _parse_range(value: str) -> range:
    given = http.parse_range(value)
    if given.first is None or given.last is None:
        raise InvalidArgumentError(f"{_RANGE_HEADER} must be bytes=first-last.")
    return range(given.first, given.last + 1)


def _replaces(headers: Headers, what: str) -> bool:
    if (directive := headers.get(f"x-amz-{what}-directive", "COPY").upper()) not in ("COPY", "REPLACE"):
        raise InvalidArgumentError(f"x-amz-{what}-directive must be COPY or REPLACE.")
    return directive == "REPLACE"


def _reply(root: str, original: StoredObject, copy: StoredObject | UploadedPart, checksum: dict[str, str]) -> Response:
    fields = {"LastModified": replies.timestamp(copy.modified_at), "ETag": replies.quoted(copy.etag), **checksum}
    return replies.document(
        root, fields, 200, replies.version_headers(original.shown_version, f"{SOURCE_HEADER}-version-id")
    )
