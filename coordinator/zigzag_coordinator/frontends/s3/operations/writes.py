"""PutObject, and what every write of an object shares with it."""

from dataclasses import dataclass
from typing import Self

from starlette.responses import Response

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.objects import Guard
from zigzag_coordinator.catalog.records import NULL_VERSION, Attributes, ObjectName, StoredObject
from zigzag_coordinator.catalog.safeguards import UNLOCKED, Lock
from zigzag_coordinator.catalog.sharing import PRIVATE, is_shared
from zigzag_coordinator.errors import InvalidRequestError, NoSuchKeyError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.access import actions, changes
from zigzag_coordinator.frontends.access.conditions import REQUEST_TAG, tag_facts
from zigzag_coordinator.frontends.s3 import replies
from zigzag_coordinator.frontends.s3.bodies import checksums
from zigzag_coordinator.frontends.s3.bodies.payload import Payload
from zigzag_coordinator.frontends.s3.call import Call
from zigzag_coordinator.frontends.s3.errors import InvalidWriteOffsetError
from zigzag_coordinator.frontends.s3.operations.acls import parse_acl, require_known_keys
from zigzag_coordinator.frontends.s3.operations.attributes import parse_attributes
from zigzag_coordinator.frontends.s3.operations.encryption import encryption_headers, parse_secrecy
from zigzag_coordinator.frontends.s3.operations.lifecycle import expiration_headers
from zigzag_coordinator.frontends.s3.operations.locks import parse_lock
from zigzag_coordinator.frontends.s3.operations.tagging import parse_tagging_header
from zigzag_coordinator.frontends.s3.request import S3Request
from zigzag_coordinator.objects.encryption.keychain import Secrecy
from zigzag_coordinator.objects.patching.edits import Patch

OFFSET_HEADER = "x-amz-write-offset-bytes"


@dataclass(frozen=True, slots=True)
class NewObject:
    """What a request says of the object that it makes."""

    attributes: Attributes
    lock: Lock
    secrecy: Secrecy

    @classmethod
    async def admit(cls, call: Call, tags: dict[str, str] | None = None) -> Self:
        """Raises unless the caller may write it, and give it all that it asks for."""
        headers, key = call.request.headers, call.request.key
        tags = parse_tagging_header(headers.get("x-amz-tagging", "")) if tags is None else tags
        permit = call.permit.knowing(tag_facts(REQUEST_TAG, tags)) if tags else call.permit
        permit.require(actions.PUT_OBJECT, key)
        acl, lock = parse_acl(headers) or PRIVATE, parse_lock(headers)
        for is_asked, action in (
            (tags, actions.TAG_NEW_OBJECT),
            (is_shared(acl), actions.SHARE_NEW_OBJECT),
            (lock.retention, actions.PUT_RETENTION),
            (lock.legal_hold, actions.PUT_LEGAL_HOLD),
        ):
            if is_asked:
                permit.require(action, key)
        if acl != PRIVATE:
            changes.check_acl(permit.sharing, acl)
            await require_known_keys(call, acl)
        return cls(parse_attributes(headers, tags, acl), lock, parse_secrecy(call))

    async def store(self, call: Call, payload: Payload, guard: Guard) -> tuple[StoredObject, dict[str, str]]:
        """With the headers that describe it."""
        stored = await call.backend.objects.put(
            *call.names,
            payload.pieces,
            size_hint=payload.size,
            attributes=self.attributes,
            digests=payload.digests,
            guard=guard,
            lock=self.lock,
            secrecy=self.secrecy,
        )
        described = {"etag": replies.quoted(stored.etag), **checksums.object_headers(stored)}
        return stored, described | await written_headers(call, stored, self.secrecy.customer_key)


async def put_object(call: Call) -> Response:
    new = await NewObject.admit(call)
    if "content-range" in call.request.headers:  # RFC 9110: a part must not be mistaken for the whole.
        raise InvalidArgumentError("PutObject takes a whole object, so it can't have a Content-Range.")
    payload, guard = call.data(), write_guard(call.request)
    if (offset := call.request.header_count(OFFSET_HEADER)) is not None:
        guard = _ending_at(offset, guard)
        if offset:  # At 0 there is nothing to keep, so it is a plain PUT.
            return await _append(call, new, payload, guard)
    return Response(headers=(await new.store(call, payload, guard))[1])


async def written_headers(call: Call, stored: StoredObject, customer_key: bytes | None) -> dict[str, str]:
    """A null version's id is left out, since the next write would take it over."""
    headers = replies.version_headers(None if stored.version == NULL_VERSION else stored.version)
    return headers | encryption_headers(stored.envelope, customer_key) | await expiration_headers(call, stored)


def write_guard(request: S3Request) -> Guard:
    conditions = http.parse_conditions(request.headers)

    def guard(current: StoredObject | None) -> None:
        if current is None and conditions.if_match is not None:
            raise NoSuchKeyError(request.bucket, request.key)
        conditions.check_write(current)

    return guard


async def _append(call: Call, new: NewObject, payload: Payload, inner: Guard) -> Response:
    if new.lock != UNLOCKED:
        raise InvalidRequestError("An append gets the bucket's default retention. Set another lock after it.")
    await call.permit.admit(call.backend, actions.GET_OBJECT, call.request.key)

    def guard(current: StoredObject | None) -> None:
        if current:
            call.permit.require_to_patch(current)
        inner(current)
        if current and new.secrecy.with_master_key and not current.encryption:
            raise InvalidRequestError("The object isn't encrypted, so what is appended to it can't be.")
        if current and is_shared(new.attributes.acl) and new.attributes.acl != current.attributes.acl:
            raise InvalidRequestError("An append keeps the object's ACL. Set another after it.")

    key = new.secrecy.customer_key
    patch = Patch(ObjectName(*call.names), None, payload.digests, guard, key)
    stored = (await call.backend.patcher.patch(patch, payload.pieces, payload.size)).stored
    described = {"etag": replies.quoted(stored.etag), "x-amz-object-size": str(stored.size)}
    return Response(headers=described | await written_headers(call, stored, key))


def _ending_at(offset: int, inner: Guard) -> Guard:
    def guard(current: StoredObject | None) -> None:
        inner(current)
        if (size := current.size if current else 0) != offset:
            raise InvalidWriteOffsetError(f"{OFFSET_HEADER} is {offset:,}, and must be the object's size: {size:,}.")

    return guard
