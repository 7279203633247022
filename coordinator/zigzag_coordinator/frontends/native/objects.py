"""The routes of one object. Bodies stream as raw bytes, so these handlers take the request as it is."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Self
from urllib.parse import quote, urlsplit

from fastapi import FastAPI, Query, Request, Response
from starlette.types import Scope

from zigzag_client.models import (
    CHECKSUM_HEADER,
    ENCRYPTION_HEADER,
    METADATA_HEADER_PREFIX,
    VERSION_HEADER,
    ChunkLayout,
    ExtentLayout,
    Layout,
    Link,
    ObjectInfo,
    PatchInfo,
)
from zigzag_common.errors import InvalidArgumentError
from zigzag_common.server.bodies import declared_length, stream_body
from zigzag_coordinator.catalog.namespace.deletions import Deletion
from zigzag_coordinator.catalog.records import DEFAULT_CONTENT_TYPE, Attributes, ObjectName, StoredObject, Version
from zigzag_coordinator.errors import InvalidRequestError
from zigzag_coordinator.frontends import http
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.permits import Permit
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.native import sessions
from zigzag_coordinator.frontends.native.conversions import object_info, version_headers
from zigzag_coordinator.frontends.native.object_requests import BYTES, documented, names, permit_of
from zigzag_coordinator.frontends.s3.auth.signature_v4 import MAX_EXPIRY_S, presigned_url
from zigzag_coordinator.objects.conditions import Conditions
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.encryption.keychain import Secrecy
from zigzag_coordinator.objects.limits import MAX_PUT_BYTES
from zigzag_coordinator.objects.patching.edits import Patch

Handler = Callable[[Request], Awaitable[Response]]

_OBJECT = "/v1/buckets/{bucket}/objects/{key:text}"
_VERSION = "/v1/buckets/{bucket}/versions/{key:text}"
_RAW_OBJECT = re.compile(rb"/v1/buckets/[^/%]+/objects/")
_CONDITIONS = ("If-Match", "If-None-Match")
_READ_HEADERS = (*_CONDITIONS, "Range", "If-Range")


@dataclass(frozen=True, slots=True)
class _Read:
    asked: http.ReadRequest
    permit: Permit
    in_session: bool

    @classmethod
    def parse(cls, request: Request) -> Self:
        return cls(http.ReadRequest.parse(request.headers), permit_of(request), sessions.HEADER in request.headers)

    def choose(self, stored: StoredObject) -> range:
        self.permit.require(actions.GET_OBJECT, stored.key, stored)  # It may not be the version that was admitted.
        with http.renewing(stored, self._caching(stored)):
            return self.asked.choose(stored)

    def reply(self, stored: StoredObject, span: range) -> tuple[int, dict[str, str]]:
        partial = self.asked.is_partial(stored)
        headers = http.object_headers(stored, span, partial) | self._caching(stored)
        headers |= version_headers(stored, self.permit.visible_lock(stored))
        for name, value in stored.attributes.metadata.items():
            headers[METADATA_HEADER_PREFIX + name] = http.to_header(value)
        if not partial:
            headers[CHECKSUM_HEADER] = f"{stored.crc64:016x}"
        return 206 if partial else 200, headers

    def _caching(self, stored: StoredObject) -> dict[str, str]:
        if self.in_session:  # A shared cache can't tell that this request had a key.
            return http.PRIVATE
        return http.stored_freshness(stored) or (http.PRIVATE if self.permit.caller else http.ASK_EACH_TIME)


def add_routes(api: FastAPI, backend: Backend) -> Callable[[Scope], Handler | None]:
    """Returns a short cut to the handlers of GET and PUT, which use nothing of FastAPI's but its documentation."""
    service = backend.objects

    async def read_bytes(request: Request, version_id: str | None) -> Response:
        read = _Read.parse(request)
        download = await service.get(*names(request), read.choose, version_id)
        return await http.download_response(download, *read.reply(download.stored, download.span))

    async def read_headers(request: Request, version_id: str | None) -> Response:
        read = _Read.parse(request)
        stored = await service.stat(*names(request), version_id)
        return Response(None, *read.reply(stored, read.choose(stored)))

    async def delete(request: Request, version_id: str | None, overrule: bool) -> Response:
        (bucket, key), conditions = names(request), http.parse_conditions(request.headers)

        def guard(found: Version | None) -> None:
            conditions.check_write(found if isinstance(found, StoredObject) else None)

        deletion = Deletion(key, version_id, None if conditions == Conditions() else guard, overrule)
        done = await service.delete(bucket, deletion)
        return Response(None, 204, {VERSION_HEADER: done.version} if done else None)

    @api.get(_OBJECT, **documented(*_READ_HEADERS), responses={200: BYTES, 206: BYTES})
    async def get_object(request: Request) -> Response:
        """Read an object, or one range of it."""
        return await read_bytes(request, None)

    @api.put(
        _OBJECT, **documented(*_CONDITIONS, CHECKSUM_HEADER, ENCRYPTION_HEADER, body=True), response_model=ObjectInfo
    )
    async def put_object(request: Request) -> Response:
        """Store an object. `X-Zigzag-Meta-*` headers are kept as its metadata."""
        headers = request.headers
        if "content-range" in headers:  # RFC 9110: a part must not be mistaken for the whole.
            raise InvalidArgumentError("A PUT replaces the whole object, so it can't have a Content-Range.")
        content_type = http.from_header("content-type", headers.get("content-type") or DEFAULT_CONTENT_TYPE)
        stored = await service.put(
            *names(request),
            _body(request),
            size_hint=declared_length(request),
            attributes=Attributes(content_type, http.prefixed_headers(headers, METADATA_HEADER_PREFIX)),
            digests=Digests(_parse_checksum(headers.get(CHECKSUM_HEADER))),
            guard=http.parse_conditions(headers).check_write,
            secrecy=Secrecy(_asks_to_encrypt(request)),
        )
        return Response(
            object_info(stored, permit_of(request)).model_dump_json(), 200, _write_headers(stored), "application/json"
        )

    @api.patch(_OBJECT, **documented("If-Match", CHECKSUM_HEADER, body=True))
    async def patch_object(
        request: Request,
        response: Response,
        offset: Annotated[
            int | None, Query(ge=0, description="Overwrite from here, at most the object's size.")
        ] = None,
        append: Annotated[bool, Query(description="Write at the end, wherever that is by then.")] = False,
    ) -> PatchInfo:
        """Overwrite part of an object, or append to it. The checksum header is that of the body."""
        if append == (offset is not None):
            raise InvalidArgumentError("Give either ?offset=N or ?append=true.")
        digests = Digests(_parse_checksum(request.headers.get(CHECKSUM_HEADER)))
        name, permit, conditions = (
            ObjectName(*names(request)),
            permit_of(request),
            http.parse_conditions(request.headers),
        )
        await permit.admit(backend, actions.GET_OBJECT, name.key)

        def guard(current: StoredObject | None) -> None:
            if current:
                permit.require_to_patch(current)
            conditions.check_write(current)
            if _asks_to_encrypt(request) and current and not current.encryption:
                raise InvalidRequestError("The object isn't encrypted, so a patch of it can't be.")

        patch = Patch(name, offset, digests, guard)
        patched = await backend.patcher.patch(patch, _body(request), declared_length(request))
        response.headers.update(_write_headers(patched.stored))
        described = object_info(patched.stored, permit).model_dump()
        return PatchInfo(**described, offset=patched.offset, body_crc64nvme=f"{digests.crc64:016x}")

    @api.head(_OBJECT, **documented(*_READ_HEADERS))
    async def head_object(request: Request) -> Response:
        """The headers that a GET would give."""
        return await read_headers(request, None)

    @api.delete(_OBJECT, **documented(*_CONDITIONS), status_code=204)
    async def delete_object(request: Request) -> Response:
        """Delete an object, if it is there. With versioning, that only adds a delete marker."""
        return await delete(request, None, overrule=False)

    # A path of their own, so that a coordinator that knows no versions can't take these for the object's.
    @api.get(_VERSION, **documented(*_READ_HEADERS, tag="versions"), responses={200: BYTES, 206: BYTES})
    async def get_version(request: Request, version_id: str) -> Response:
        """Read a version, or one range of it."""
        return await read_bytes(request, version_id)

    @api.head(_VERSION, **documented(*_READ_HEADERS, tag="versions"))
    async def head_version(request: Request, version_id: str) -> Response:
        """The headers that a GET would give."""
        return await read_headers(request, version_id)

    @api.delete(_VERSION, **documented(*_CONDITIONS, tag="versions"), status_code=204)
    async def delete_version(request: Request, version_id: str, bypass_governance: bool = False) -> Response:
        """Delete a version or a delete marker for good, if it is there. Only an admin key can bypass governance."""
        overrule = bypass_governance and permit_of(request).allows(actions.WEAKEN_LOCK, names(request)[1])
        return await delete(request, version_id, overrule)

    @api.get("/v1/buckets/{bucket}/layout/{key:text}", **documented())
    async def layout(request: Request, version_id: str | None = None) -> Layout:
        """Where an object's bytes are."""
        extents = []
        for extent, placed in await service.layout(*names(request), version_id):
            chunks = [
                ChunkLayout(index=index, node=backend.name_of_node(chunk.node), bytes=placed.segment.chunk_bytes)
                for index, chunk in enumerate(placed.chunks)
            ]
            extents.append(
                ExtentLayout(
                    segment=extent.segment,
                    offset=extent.start,
                    length=extent.length,
                    chunks=chunks,
                    parities=placed.segment.parities,
                )
            )
        return Layout(extents=extents)

    @api.post("/v1/buckets/{bucket}/links/{key:text}", **documented())
    async def link(
        request: Request,
        expires_s: Annotated[int, Query(ge=1, le=MAX_EXPIRY_S)] = 3600,
        attachment: Annotated[bool, Query(description="Have a browser save it rather than show it.")] = False,
        version_id: str | None = None,
    ) -> Link:
        """A presigned URL that reads the object with the caller's key."""
        bucket, key = names(request)
        await service.stat(bucket, key, version_id)
        disposition = f"attachment; filename*=UTF-8''{quote(key.rpartition('/')[2], safe='')}"
        query = {"response-content-disposition": disposition} if attachment else {}
        if version_id:
            query["versionId"] = version_id
        url = presigned_url(request.scope["permit"].caller, _endpoint(request), bucket, key, expires_s, query=query)
        return Link(url=url, expires=datetime.now(UTC) + timedelta(seconds=expires_s))

    hot: dict[str, Handler] = {"GET": get_object, "PUT": put_object}
    return lambda scope: hot.get(scope["method"]) if _RAW_OBJECT.match(scope["raw_path"]) else None


def _body(request: Request) -> AsyncIterator[bytes]:
    # Such a client may mean to end its body by closing, and that body would be taken for an empty one.
    if request.scope["http_version"] == "1.0" and declared_length(request) is None:
        raise InvalidArgumentError("Over HTTP/1.0, a write needs a Content-Length.")
    return stream_body(request, MAX_PUT_BYTES)


def _endpoint(request: Request) -> str:
    """Ours, as the client knows it."""
    with suppress(KeyError, ValueError):
        return urlsplit(f"{http.client_scheme(request)}://{request.headers['host']}").geturl()
    raise InvalidArgumentError("A link is signed for a host, so the request needs a valid Host header.")


def _asks_to_encrypt(request: Request) -> bool:
    if (asked := request.headers.get(ENCRYPTION_HEADER)) not in (None, "master-key"):
        raise InvalidArgumentError(f"{ENCRYPTION_HEADER} must be master-key. Only S3 takes a key of the client's.")
    return asked is not None


def _parse_checksum(value: str | None) -> int | None:
    if value is not None and not re.fullmatch(r"[0-9a-fA-F]{16}", value):
        raise InvalidArgumentError(f"{CHECKSUM_HEADER} must be 16 hex digits.")
    return None if value is None else int(value, 16)


def _write_headers(stored: StoredObject) -> dict[str, str]:
    return {"etag": f'"{stored.etag}"', CHECKSUM_HEADER: f"{stored.crc64:016x}", **version_headers(stored)}
