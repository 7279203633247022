"""The client of the node protocol. This is the only module that knows aiohttp.

Every call raises a `ServiceError`: the peer's own, or `UnreachableError`. Every wait has a bound.
"""

import json
import ssl
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Self

import aiohttp

from zigzag_codec import Buffer
from zigzag_node import errors
from zigzag_node.errors import ServiceError, UnreachableError
from zigzag_node.protocol import frames
from zigzag_node.protocol.messages import (
    COORDINATOR,
    HEARTBEAT_PATH,
    MAX_BLOCK_BYTES,
    Address,
    Append,
    ChunkRef,
    Deletion,
    Heartbeat,
    Inspection,
    Listing,
    Order,
    Outcome,
    Read,
    StoredChunk,
    Verdict,
    Welcome,
    decode,
    encode,
)
from zigzag_node.protocol.signing import Signer
from zigzag_node.runtime.logs import REQUEST_ID_HEADER, request_id

APPEND_HEADER = "x-zigzag-append"

_BRIEF = aiohttp.ClientTimeout(total=30, sock_connect=5)
_STREAM = aiohttp.ClientTimeout(total=None, connect=30, sock_connect=5, sock_read=10)
_BATCH = aiohttp.ClientTimeout(total=600, sock_connect=5)
_REFUSALS = {
    kind.code: kind for kind in (errors.ConflictError, errors.DiskError, errors.DiskFullError, errors.UnauthorizedError)
}


@contextmanager
def _reaching(url: str) -> Iterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise UnreachableError(f"{url} didn't answer in time.") from error
    except (aiohttp.ClientError, OSError, EOFError) as error:
        raise UnreachableError(f"{url} can't be reached: {error}") from error


class FrameStream:
    """The frames of one reply, in order."""

    def __init__(self, url: str, content: aiohttp.StreamReader) -> None:
        self._url, self._content = url, content

    async def next(self) -> frames.Frame:
        with _reaching(self._url):
            head = await self._content.readexactly(frames.HEAD.size)
            if (length := frames.payload_bytes(head)) > MAX_BLOCK_BYTES:
                raise UnreachableError(f"{self._url} announced a frame of {length} bytes.")
            return frames.open_frame(head, await self._content.readexactly(length))


class NodeClient:
    def __init__(self, secret: str, tls: ssl.SSLContext | None = None) -> None:
        self._signer = Signer(secret)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, limit_per_host=128, keepalive_timeout=20, ssl=tls or True),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            read_bufsize=1 << 20,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def ping(self, node: Address, timeout_s: float) -> None:
        await self._call(node, "/v1/ping", b"", aiohttp.ClientTimeout(total=timeout_s))

    async def append(self, node: Address, append: Append, block: Buffer) -> None:
        """Add a block to a new chunk. If `append` seals the chunk, it is durable once this returns."""
        await self._call(node, "/v1/chunks/append", encode(Append, append), _BRIEF, block)

    @asynccontextmanager
    async def read(self, node: Address, reads: list[Read]) -> AsyncIterator[FrameStream]:
        with _reaching(node.url):
            response = await self._send(node, "/v1/chunks/read", encode(list[Read], reads), _STREAM)
        try:
            yield FrameStream(node.url, response.content)
        finally:
            response.release()

    async def inspect(self, node: Address, inspection: Inspection) -> list[Verdict]:
        message = encode(Inspection, inspection)
        return decode(list[Verdict], await self._call(node, "/v1/chunks/inspect", message, _BATCH))

    async def list_chunks(self, node: Address, listing: Listing) -> list[StoredChunk]:
        return decode(list[StoredChunk], await self._call(node, "/v1/chunks/list", encode(Listing, listing), _BRIEF))

    async def delete(self, node: Address, deletions: Sequence[Deletion]) -> None:
        await self._call(node, "/v1/chunks/delete", encode(list[Deletion], list(deletions)), _BRIEF)

    async def list_uploads(self, node: Address) -> list[ChunkRef]:
        """The chunks that have been begun and not sealed."""
        return decode(list[ChunkRef], await self._call(node, "/v1/uploads/list", b"", _BRIEF))

    async def abandon_uploads(self, node: Address, chunks: list[ChunkRef]) -> None:
        await self._call(node, "/v1/uploads/abandon", encode(list[ChunkRef], chunks), _BRIEF)

    async def rebuild(self, node: Address, orders: list[Order]) -> list[Outcome]:
        message = encode(list[Order], orders)
        return decode(list[Outcome], await self._call(node, "/v1/chunks/rebuild", message, _BATCH))

    async def heartbeat(self, coordinator_url: str, heartbeat: Heartbeat, timeout_s: float) -> Welcome:
        coordinator, timeout = Address(COORDINATOR, coordinator_url), aiohttp.ClientTimeout(total=timeout_s)
        return decode(Welcome, await self._call(coordinator, HEARTBEAT_PATH, encode(Heartbeat, heartbeat), timeout))

    async def _call(
        self, peer: Address, path: str, message: bytes, timeout: aiohttp.ClientTimeout, block: Buffer | None = None
    ) -> bytes:
        with _reaching(peer.url):
            async with await self._send(peer, path, message, timeout, block) as response:
                return await response.read()

    async def _send(
        self, peer: Address, path: str, message: bytes, timeout: aiohttp.ClientTimeout, block: Buffer | None = None
    ) -> aiohttp.ClientResponse:
        headers = {"authorization": self._signer.sign(peer.id, path, message)}
        if identifier := request_id.get():
            headers[REQUEST_ID_HEADER] = identifier
        if block is not None:  # The block is the body, so the message moves to a header.
            headers[APPEND_HEADER] = message.decode()
        body = message if block is None else block
        response = await self._session.post(
            peer.url + path, data=body, headers=headers, timeout=timeout, allow_redirects=False
        )
        if response.status >= 300:
            async with response:
                raise _refusal(peer.url, response.status, await response.content.read(4096))
        return response


def _refusal(url: str, status: int, body: bytes) -> ServiceError:
    try:
        error = json.loads(body)
        return _REFUSALS.get(error["code"], UnreachableError)(f"{url} refused: {error['message']}")
    except (ValueError, KeyError, TypeError):
        return UnreachableError(f"{url} answered with status {status}.")
