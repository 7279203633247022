"""Keeps slow uploads from holding the memory that the others need.

A stripe's memory is taken at its first byte, and a client may take any time over the rest. So only some uploads are
received straight into memory. The others gather each stripe in a temporary file, and are passed on once it is whole.
"""

import tempfile
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from io import FileIO

from zigzag_codec import Buffer
from zigzag_coordinator.errors import SlowDownError
from zigzag_node.runtime.workers import in_thread

_PIECE_BYTES = 256 << 10


def _temporary_file() -> FileIO:
    return tempfile.TemporaryFile(buffering=0)


class Intake:
    def __init__(self, stripe_bytes: int, places: int) -> None:
        self._stripe_bytes, self._places = stripe_bytes, places

    async def receive(self, body: AsyncIterator[Buffer]) -> AsyncGenerator[Buffer, None]:
        is_direct = self._places > 0
        self._places -= is_direct
        try:
            if is_direct:
                async for piece in body:
                    yield piece
            else:
                async with aclosing(self._spool(body)) as pieces:
                    async for piece in pieces:
                        yield piece
        finally:
            self._places += is_direct

    async def _spool(self, body: AsyncIterator[Buffer]) -> AsyncGenerator[Buffer, None]:
        rest, ended = memoryview(b""), False
        try:
            with await in_thread(_temporary_file) as file:
                while not ended:
                    room_bytes = self._stripe_bytes
                    while room_bytes and not ended:
                        if rest:
                            taken = await in_thread(file.write, rest[:room_bytes])
                            rest, room_bytes = rest[taken:], room_bytes - taken
                        elif (piece := await anext(body, None)) is None:
                            ended = True
                        else:
                            rest = memoryview(piece)
                    await in_thread(file.truncate)
                    file.seek(0)
                    while gathered := await in_thread(file.read, _PIECE_BYTES):
                        yield gathered
                    file.seek(0)
        except OSError as error:
            raise SlowDownError(f"There is no room for another upload ({error.strerror}). Try again.") from error
