"""uvicorn's HTTP connection, with the bounds that it lacks, and without its needless copies and system calls.

A peer can hold neither memory nor a socket by sending endless headers, by never finishing them, or by never reading its
reply. The request's body is bounded where it is read, in `bodies`.
"""

import asyncio
from typing import Any, ClassVar, Self, cast

from uvicorn.protocols.http.flow_control import HIGH_WATER_LIMIT
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

MAX_HEAD_BYTES = 64 << 10

# While there are few connections, each may take in a whole block before its request must read it.
_ROOMY_BODY_BYTES, _FEW_CONNECTIONS = 5 << 18, 48
_PIECE_OVERHEAD_BYTES = 64


class _Corked:
    """A transport that holds a reply's head back until its body follows, or the loop turns.

    uvicorn writes the two apart, which costs a second system call here and a second wake-up of the peer.
    """

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport, self._loop = transport, loop
        self._head: bytes | None = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if self._head:
            head, self._head = self._head, None
            self._transport.writelines([head, data])
        elif data[:9] == b"HTTP/1.1 " and isinstance(data, bytes):
            self._head = data
            self._loop.call_soon(self._flush)
        else:
            self._transport.write(data)

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        if self._head and not self._transport.is_closing():
            self.write(b"")


class _Gathered:
    """Stands in for the bytearray in which uvicorn gathers a body, and copies each byte once instead of twice."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.size = 0

    def __bytes__(self) -> bytes:
        return b"".join(self.pieces)


class BoundedConnection(HttpToolsProtocol):
    stall_timeout_s: ClassVar[float]
    max_connections: ClassVar[int]

    _head_bytes: int | None = 0  # None while a body is arriving.
    _head_timer: asyncio.TimerHandle | None = None
    _write_timer: asyncio.TimerHandle | None = None

    @classmethod
    def bounded_by(cls, stall_timeout_s: float, max_connections: int) -> type[Self]:
        return type(cls.__name__, (cls,), {"stall_timeout_s": stall_timeout_s, "max_connections": max_connections})

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.transport = cast(asyncio.Transport, _Corked(transport, self.loop))
        self._over_limit = len(self.connections) > self.max_connections
        self._await_head(1 if self._over_limit else self.stall_timeout_s)

    def connection_lost(self, exc: Exception | None) -> None:
        for timer in self._head_timer, self._write_timer:
            if timer:
                timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._over_limit:
            self._refuse(503, "SlowDown", f"This server is at its limit of {self.max_connections} connections.")
            return
        in_head = self._head_bytes is not None
        cycle = self.cycle
        super().data_received(data)
        if self._head_bytes is not None and in_head and cycle is self.cycle:  # All of `data` was an unfinished head.
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                self._refuse(431, "HeadersTooLarge", f"A request's headers may take {MAX_HEAD_BYTES} bytes.")
        if not self._head_timer and (self.cycle is None or self.cycle.response_complete):
            self._await_head(self.stall_timeout_s)  # Any byte disarms uvicorn's own keep-alive timer.

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        if self._head_timer:
            self._head_timer.cancel()
            self._head_timer = None
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        cycle: Any = self.cycle
        if cycle.response_complete:
            return
        if not isinstance(cycle.body, _Gathered):
            cycle.body = _Gathered()
        cycle.body.pieces.append(body)
        cycle.body.size += len(body) + _PIECE_OVERHEAD_BYTES
        if cycle.body.size > (_ROOMY_BODY_BYTES if len(self.connections) <= _FEW_CONNECTIONS else HIGH_WATER_LIMIT):
            self.flow.pause_reading()
        cycle.message_event.set()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._watch_writes(None)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._write_timer:
            self._write_timer.cancel()

    def _await_head(self, timeout_s: float) -> None:
        self._head_timer = self.loop.call_later(timeout_s, self.transport.close)

    def _watch_writes(self, unsent_before: int | None) -> None:
        unsent = self.transport.get_write_buffer_size()
        if unsent == unsent_before:
            self.transport.abort()
        else:
            self._write_timer = self.loop.call_later(self.stall_timeout_s, self._watch_writes, unsent)

    def _refuse(self, status: int, code: str, message: str) -> None:
        if not self.transport.is_closing():
            body = f'{{"code": "{code}", "message": "{message}"}}'
            head = f"content-type: application/json\r\ncontent-length: {len(body)}\r\nconnection: close\r\n"
            retry = "retry-after: 1\r\n" if status == 503 else ""
            self.transport.write(STATUS_LINE[status] + f"{head}{retry}\r\n{body}".encode())
            self.transport.close()
