"""What a handler is given."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from starlette.requests import Request
from starlette.responses import Response

from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.permissions import Action, may
from zigzag_coordinator.frontends.s3.auth.callers import Caller
from zigzag_coordinator.frontends.s3.bodies.documents import SHORT_BYTES, read_document
from zigzag_coordinator.frontends.s3.bodies.payload import Payload, open_payload
from zigzag_coordinator.frontends.s3.errors import MalformedXmlError, MissingLengthError
from zigzag_coordinator.frontends.s3.request import S3Request
from zigzag_coordinator.objects.limits import MAX_PUT_BYTES

# In HTTP/2 an empty body needs no length, and nginx adds none when it passes the request on.
_VIA_HTTP_2 = re.compile(r"(HTTP/)?[23](\.0)? ")


@dataclass(frozen=True, slots=True)
class Call:
    """A request whose caller may do what it asks, with its body still to be read."""

    backend: Backend
    request: S3Request
    caller: Caller
    http: Request

    @property
    def names(self) -> tuple[str, str]:
        return self.request.bucket, self.request.key

    @property
    def is_admin(self) -> bool:
        return may(self.caller.key, Action.MANAGE, self.request.bucket)

    @property
    def asks_to_bypass(self) -> bool:
        return self.request.flag("x-amz-bypass-governance-retention")

    def data(self, keep: str | None = None) -> Payload:
        """The body of an object or a part. `keep` names a checksum to keep."""
        sent = self.request.sent_headers
        if {"content-length", "transfer-encoding"}.isdisjoint(sent) and not _VIA_HTTP_2.match(sent.get("via", "")):
            raise MissingLengthError("The request needs a Content-Length, or a chunked body.")
        return open_payload(self.request, self.caller, self.http, MAX_PUT_BYTES, keep=keep)

    async def optional_document(self, root: str, limit_bytes: int = SHORT_BYTES, claims: bool = True) -> Element | None:
        payload = open_payload(self.request, self.caller, self.http, MAX_PUT_BYTES, claims=claims)
        return await read_document(payload, root, limit_bytes)

    async def document(self, root: str, limit_bytes: int = SHORT_BYTES, claims: bool = True) -> Element:
        if (document := await self.optional_document(root, limit_bytes, claims)) is None:
            raise MalformedXmlError(f"The request needs a <{root}> as its body.")
        return document


Handler = Callable[[Call], Awaitable[Response]]
