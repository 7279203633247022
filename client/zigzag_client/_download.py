"""The body of a GET, resumed when its connection breaks.

Invariants: every byte comes from one version of the object; and the last piece of a whole object is handed over only
once the checksum has matched, so no one ever holds a complete, wrong copy.
"""

import io
from collections.abc import AsyncIterator
from contextlib import suppress

import httpx

from zigzag_client import _wire as wire
from zigzag_client._errors import (
    ChecksumError,
    NotFoundError,
    ObjectChangedError,
    PreconditionFailedError,
    ProtocolError,
    ZigzagError,
)
from zigzag_client._pieces import Progress, Tally
from zigzag_client._session import Call, Session, transport_failure
from zigzag_client.models import ObjectInfo


class Download:
    """Once `open` has succeeded, it must be closed."""

    info: ObjectInfo
    length: int

    def __init__(
        self, session: Session, bucket: str, key: str, version_id: str | None, progress: Progress | None
    ) -> None:
        self._session, self._key, self._progress = session, key, progress
        self._path = wire.version_target(bucket, key, version_id)
        self._attempts = session.new_attempts()
        self._received = Tally()
        self._failed: ZigzagError | None = None
        self._closed = False

    async def open(self, offset: int, length: int | None, if_match: str | None, if_none_match: str | None) -> None:
        self.info, self._span = await self._request(offset, length, wire.condition_headers(if_match, if_none_match))
        self.length = len(self._span)

    async def next_piece(self) -> bytes:
        """The next bytes as they arrived, or none at the end."""
        if self._failed:  # Or a second read would pass for a clean end.
            raise self._failed
        if self._closed:
            raise ValueError("The reader is closed.")
        if self._received.size_bytes == self.length:
            return b""
        try:
            piece = await self._receive()
            self._received.add(piece)
            if self._received.size_bytes >= self.length:
                self._verify()
        except ZigzagError as error:
            self._failed = error
            raise
        if self._progress:
            self._progress(self._received.size_bytes, self.length)
        return piece

    async def close(self) -> None:
        self._closed = True
        try:
            if self._received.size_bytes == self.length:
                with suppress(httpx.TransportError):
                    await self._reply.next_piece()  # A connection is kept only if its reply was read to the end.
        finally:
            await self._reply.close()

    async def _receive(self) -> bytes:
        while True:
            try:
                if piece := await self._reply.next_piece():
                    self._attempts.reset()  # Retries bound a stall, not the mishaps of a long download.
                    return piece
                raise httpx.ReadError("the reply ended early")
            except httpx.TransportError as cause:
                failure = transport_failure(self._attempts.endpoint, cause)
            await self._reply.close()
            await self._attempts.move_on(failure)
            await self._resume()

    async def _resume(self) -> None:
        rest = self._span[self._received.size_bytes :]
        same_version = wire.condition_headers(if_match=self.info.etag, if_none_match=None)
        changed = ObjectChangedError(f"{self._key!r} changed while it was being downloaded. Download it again.")
        try:
            info, _ = await self._request(rest.start, len(rest), same_version)
        except (PreconditionFailedError, NotFoundError) as error:
            raise changed from error
        if info.etag != self.info.etag:
            raise changed

    async def _request(self, offset: int, length: int | None, conditions: dict[str, str]) -> tuple[ObjectInfo, range]:
        call = Call("GET", self._path, conditions | wire.range_headers(offset, length))
        self._reply = await self._session.open(call, self._attempts)
        try:
            info, span = wire.parse_object_headers(self._key, self._reply.status, self._reply.headers)
            if span != range(info.size)[offset:][:length]:
                raise ProtocolError(f"The reply for {self._key!r} isn't the range asked for. Is a proxy in the way?")
        except ProtocolError:
            await self._reply.close()
            raise
        return info, span

    def _verify(self) -> None:
        info, received = self.info, self._received
        if received.size_bytes != self.length:
            raise ProtocolError(f"The reply for {info.key!r} is longer than the {self.length} bytes it announced.")
        if self.length == info.size and info.crc64nvme and received.checksum != info.crc64nvme:
            raise ChecksumError(
                f"{info.key!r} was damaged on its way out: its checksum is {info.crc64nvme}, "
                f"but that of the bytes received is {received.checksum}."
            )


class AsyncReader:
    """An object's bytes as they arrive: iterate over it, or `read` it like a file."""

    def __init__(self, download: Download) -> None:
        self.info = download.info
        """The whole object. Its `crc64nvme` is empty for a range, whose reply carries none."""
        self.length = download.length
        """How many bytes there are to read."""
        self._download = download
        self._unread = memoryview(b"")

    async def read(self, size: int = -1, /) -> bytes:
        """`size` bytes, or fewer at the end; all the rest if `size` is negative."""
        gathered = io.BytesIO()  # Hands over its buffer at the end, where joining pieces would double the memory.
        wanted_bytes = self.length if size < 0 else size
        while wanted_bytes:
            piece = self._unread or memoryview(await self._download.next_piece())
            if not piece:
                break
            self._unread = piece[wanted_bytes:]
            wanted_bytes -= gathered.write(piece[:wanted_bytes])
        return gathered.getvalue()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while piece := await self._next_piece():
            yield piece

    async def _next_piece(self) -> bytes:
        unread, self._unread = bytes(self._unread), memoryview(b"")
        return unread or await self._download.next_piece()
