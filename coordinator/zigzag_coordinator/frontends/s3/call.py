"""What a handler is given."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Self
from xml.etree.ElementTree import Element

from starlette.requests import Request
from starlette.responses import Response

from zigzag_coordinator.catalog.records import Bucket, StoredObject
from zigzag_coordinator.frontends.access.actions import Action, Target
from zigzag_coordinator.frontends.access.permits import Permit
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.s3.auth.callers import Caller
from zigzag_coordinator.frontends.s3.bodies.documents import SHORT_BYTES, read_document, read_text
from zigzag_coordinator.frontends.s3.bodies.payload import Payload, open_payload
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, MissingLengthError
from zigzag_coordinator.frontends.s3.facts import facts_of
from zigzag_coordinator.frontends.s3.request import S3Request
from zigzag_coordinator.objects.limits import MAX_PUT_BYTES

# In HTTP/2 an empty body needs no length, and nginx adds none when it passes the request on.
_VIA_HTTP_2 = re.compile(r"(HTTP/)?[23](\.0)? ")


@dataclass(frozen=True, slots=True)
class Call:
    """A request, with its body still to be read."""

    backend: Backend
    request: S3Request
    caller: Caller
    http: Request
    action: Action
    permit: Permit

    @classmethod
    async def open(cls, backend: Backend, request: S3Request, caller: Caller, http: Request, action: Action) -> Self:
        permit = await Permit.of(backend, http, caller.key, request.bucket, lambda: facts_of(request))
        return cls(
            backend, request, caller, http, action, permit.at_version(request.version_id) if request.key else permit
        )

    @property
    def names(self) -> tuple[str, str]:
        return self.request.bucket, self.request.key

    @property
    def subject(self) -> str:
        """The key that it is about, or the prefix that it lists."""
        return self.request.query.get("prefix", "") if self.action.target is Target.LISTING else self.request.key

    def may(self, action: Action) -> bool:
        return self.permit.allows(action, self.request.key)

    def require(self, action: Action) -> None:
        self.permit.require(action, self.request.key)

    def checked(self, stored: StoredObject) -> StoredObject:
        """The version that is acted on may not be the one for which the caller was admitted."""
        self.permit.require(self.action, stored.key, stored)
        return stored

    async def stat(self) -> StoredObject:
        return self.checked(await self.backend.objects.stat(*self.names, self.request.version_id))

    async def bucket(self) -> Bucket:
        return await self.backend.buckets.get(self.request.bucket)

    @property
    def asks_to_bypass(self) -> bool:
        return self.request.flag("x-amz-bypass-governance-retention")

    def data(self, keep: str | None = None) -> Payload:
        """The body of an object or a part. `keep` names a checksum to keep."""
        sent = self.request.sent_headers
        if {"content-length", "transfer-encoding"}.isdisjoint(sent) and not _VIA_HTTP_2.match(sent.get("via", "")):
            raise MissingLengthError("The request needs a Content-Length, or a chunked body.")
        return open_payload(self.request, self.caller, self.http, MAX_PUT_BYTES, keep=keep)

    async def text(self, limit_bytes: int) -> bytes:
        return await read_text(open_payload(self.request, self.caller, self.http, MAX_PUT_BYTES), limit_bytes)

    async def optional_document(self, root: str, limit_bytes: int = SHORT_BYTES, claims: bool = True) -> Element | None:
        payload = open_payload(self.request, self.caller, self.http, MAX_PUT_BYTES, claims=claims)
        return await read_document(payload, root, limit_bytes)

    async def document(self, root: str, limit_bytes: int = SHORT_BYTES, claims: bool = True) -> Element:
        if (document := await self.optional_document(root, limit_bytes, claims)) is None:
            raise MalformedXmlError(f"The request needs a <{root}> as its body.")
        return document


Handler = Callable[[Call], Awaitable[Response]]
