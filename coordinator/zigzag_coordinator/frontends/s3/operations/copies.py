"""CopyObject and UploadPartCopy."""

from dataclasses import replace
from urllib.parse import unquote_to_bytes

from starlette.datastructures import Headers
from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.records import Attributes, StoredObject, UploadedPart
from zigzag_coordinator.errors import InvalidRequestError, NotModifiedError, PreconditionFailedError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.conditions import REQUEST_TAG, tag_facts
from zigzag_coordinator.frontends.access.permits import Permit
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import checksums
from zigzag_coordinator.frontends.s3.bodies.checksums import S3Digests
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import InvalidCopyRangeError
from zigzag_coordinator.frontends.s3.operations.attributes import STORAGE_CLASS_HEADER
from zigzag_coordinator.frontends.s3.operations.encryption import customer_key, encryption_headers
from zigzag_coordinator.frontends.s3.operations.multipart import admit_to_upload, part_number
from zigzag_coordinator.frontends.s3.operations.writes import NewObject, write_guard, written_headers
from zigzag_coordinator.objects.copies import Source, Target
from zigzag_coordinator.objects.encryption.keychain import Secrecy

SOURCE_HEADER = "x-amz-copy-source"

_RANGE_HEADER = f"{SOURCE_HEADER}-range"


async def copy_object(call: Call) -> Response:
    headers = call.request.headers
    new_tags = _replaces(headers, "tagging")
    new, new_metadata = await NewObject.admit(call, None if new_tags else {}), _replaces(headers, "metadata")
    if _RANGE_HEADER in headers:
        raise InvalidArgumentError("Only a part can be copied from a range.")
    source, at_source = await _open_source(call)
    algorithm = checksums.parse_algorithm(headers.get(checksums.ALGORITHM_HEADER))
    is_itself = (source.bucket, source.key, source.version_id) == (*call.names, None)
    is_stored_anew = new.secrecy != Secrecy() or source.customer_key or STORAGE_CLASS_HEADER in headers
    if is_itself and not (new_metadata or new_tags or algorithm or is_stored_anew):
        raise InvalidRequestError(
            "A copy of an object onto itself must replace its metadata, tags, checksum, storage class or encryption."
        )

    def describe(original: StoredObject) -> Attributes:
        """A copy mustn't show tags that the caller can't see. Its ACL and its class are always the request's."""
        given, old = new.attributes, original.attributes
        keeps_tags = not new_tags and at_source.allows(actions.GET_TAGS, source.key, original)
        if (tags := old.tags if keeps_tags else given.tags) and keeps_tags:
            for action in actions.PUT_OBJECT, actions.TAG_NEW_OBJECT:
                call.permit.knowing(tag_facts(REQUEST_TAG, tags)).require(action, call.request.key)
        return replace(given if new_metadata else old, tags=tags, acl=given.acl, storage_class=given.storage_class)

    def new_digests(original: StoredObject) -> S3Digests:
        return S3Digests([algorithm or checksums.checksum_of(original).algorithm])

    def wants_digests(original: StoredObject) -> bool:
        return algorithm not in (None, checksums.checksum_of(original).algorithm)

    guard = write_guard(call.request)
    target = Target(*call.names, describe, guard, new_digests, wants_digests, new.lock, new.secrecy)
    original, stored = await call.backend.copies.copy(source, target)
    reply = _reply("CopyObjectResult", original, stored, checksums.object_fields(stored))
    reply.headers.update(await written_headers(call, stored, new.secrecy.customer_key))
    return reply


async def copy_part(call: Call) -> Response:
    upload, key = await admit_to_upload(call)
    source, _ = await _open_source(call)
    digests = S3Digests([upload.algorithm])
    original, part = await call.backend.copies.copy_part(source, upload, part_number(call), digests, key)
    reply = _reply("CopyPartResult", original, part, checksums.as_fields(part.checksum))
    reply.headers.update(encryption_headers(upload.envelope, key))
    return reply


async def _open_source(call: Call) -> tuple[Source, Permit]:
    headers = call.request.headers
    bucket, key, version_id = _parse_source(headers[SOURCE_HEADER])
    permit = (await Permit.of(call.backend, call.http, call.caller.key, bucket)).at_version(version_id)
    await permit.admit(call.backend, actions.GET_OBJECT, key)
    conditions = http.parse_conditions(headers, f"{SOURCE_HEADER}-")
    span = _parse_range(headers[_RANGE_HEADER]) if _RANGE_HEADER in headers else None

    def choose(stored: StoredObject) -> range:
        permit.require(actions.GET_OBJECT, key, stored)
        try:
            conditions.check_read(stored)
        except NotModifiedError:
            raise PreconditionFailedError("The source has not changed.") from None
        if span is not None and span.stop > stored.size:
            raise InvalidCopyRangeError(f"The range passes the end of the source, which has {stored.size:,} bytes.")
        return range(stored.size) if span is None else span

    return Source(bucket, key, choose, version_id, customer_key(call, of_source=True)), permit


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
