"""The only code that differs between the two clients: how to wait.

Every operation is written once, as a coroutine that waits only through a `Driver`. The asyncio driver suspends as
usual. The blocking driver blocks instead, so its coroutines never suspend and `run_blocking` needs no event loop.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, TypeVarTuple, cast

import httpx

from zigzag_client._settings import Settings

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

NextPiece = Callable[[], Coroutine[Any, Any, bytes]]
"""Gives a body's next piece, and an empty one at its end."""

# Idle connections expire before a server's usual five seconds, or a request could race with the server's close.
_LIMITS = httpx.Limits(max_connections=100, max_keepalive_connections=100, keepalive_expiry=4)


@dataclass(frozen=True)
class Reply:
    """A response whose body is still to be read. Whoever holds it must close it."""

    status: int
    headers: httpx.Headers
    next_piece: NextPiece
    close: Callable[[], Awaitable[None]]


class Driver(Protocol):
    can_suspend: bool

    async def send(self, request: httpx.Request) -> Reply: ...

    async def sleep(self, duration_s: float) -> None: ...

    async def offload(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Call a function that may block, such as one that touches a file."""


class BlockingDriver:
    can_suspend = False

    def __init__(self, settings: Settings, transport: httpx.BaseTransport | None) -> None:
        self.transport = transport or httpx.HTTPTransport(verify=settings.tls_context(), limits=_LIMITS)

    async def send(self, request: httpx.Request) -> Reply:
        response = self.transport.handle_request(request)
        pieces = filter(None, cast(httpx.SyncByteStream, response.stream))

        async def next_piece() -> bytes:
            return next(pieces, b"")

        async def close() -> None:
            response.close()

        return Reply(response.status_code, response.headers, next_piece, close)

    async def sleep(self, duration_s: float) -> None:
        time.sleep(duration_s)  # noqa: ASYNC251

    async def offload(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return function(*arguments)


class AsyncioDriver:
    can_suspend = True

    def __init__(self, settings: Settings, transport: httpx.AsyncBaseTransport | None) -> None:
        self.transport = transport or httpx.AsyncHTTPTransport(verify=settings.tls_context(), limits=_LIMITS)

    async def send(self, request: httpx.Request) -> Reply:
        response = await self.transport.handle_async_request(request)
        pieces = (piece async for piece in cast(httpx.AsyncByteStream, response.stream) if piece)

        async def next_piece() -> bytes:
            return await anext(pieces, b"")

        return Reply(response.status_code, response.headers, next_piece, response.aclose)

    async def sleep(self, duration_s: float) -> None:
        await asyncio.sleep(duration_s)

    async def offload(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        result = asyncio.get_running_loop().run_in_executor(None, function, *arguments)
        try:
            return await asyncio.shield(result)
        except asyncio.CancelledError:
            await asyncio.wait([result])  # A thread can't be stopped, and clean-up must not race with it.
            raise


class RequestBody(httpx.SyncByteStream, httpx.AsyncByteStream):
    """A request's body, in the form that either kind of transport reads."""

    def __init__(self, next_piece: NextPiece) -> None:
        self._next_piece = next_piece

    def __iter__(self) -> Iterator[bytes]:
        while piece := run_blocking(self._next_piece()):
            yield piece

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while piece := await self._next_piece():
            yield piece


def run_blocking(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that waits only through the blocking driver."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return cast(T, finished.value)
    coroutine.close()
    raise AssertionError("An operation waited on something other than its driver.")
