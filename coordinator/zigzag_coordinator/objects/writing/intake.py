"""Keeps slow uploads from holding the memory that the others need.

A stripe's memory is taken at its first byte, and a client may take any time over the rest. So only some uploads are
received straight into memory. The others gather each stripe in a temporary file, and are passed on once it is whole.
"""

import tempfile
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing, contextmanager
from io import FileIO
from typing import ParamSpec, TypeVar

from zigzag_codec import Buffer
from zigzag_coordinator.errors import SlowDownError
from zigzag_coordinator.objects.compute import DiskThreads

P = ParamSpec("P")
T = TypeVar("T")

_PIECE_BYTES = 256 << 10
_DISK_THREADS = 4
_DISK_PATIENCE_S = 15


def _temporary_file() -> FileIO:
    return tempfile.TemporaryFile(buffering=0)


class Intake:
    def __init__(self, stripe_bytes: int, most_bytes: int) -> None:
        """Uploads that are received straight into memory hold `most_bytes` between them."""
        self._stripe_bytes, self._free_bytes = stripe_bytes, most_bytes
        self._disk = DiskThreads(_DISK_THREADS, "spool", _DISK_PATIENCE_S)

    @contextmanager
    def place(self, size: int) -> Iterator[bool]:
        """Whether an upload may hold this much memory while it waits for its client."""
        taken_bytes = size if size <= self._free_bytes else 0
        self._free_bytes -= taken_bytes
        try:
            yield taken_bytes == size
        finally:
            self._free_bytes += taken_bytes

    async def receive(self, body: AsyncIterator[Buffer], held_bytes: int) -> AsyncGenerator[Buffer, None]:
        """For a caller that holds `held_bytes` while it fills a stripe."""
        with self.place(held_bytes) as is_direct:
            if is_direct:
                async for piece in body:
                    yield piece
            else:
                async with aclosing(self.spool(body)) as pieces:
                    async for piece in pieces:
                        yield piece

    async def spool(self, body: AsyncIterator[Buffer]) -> AsyncGenerator[Buffer, None]:
        """The same bytes, but none of a stripe before all of it has arrived."""
        rest, ended = memoryview(b""), False
        try:
            with await self._on_disk(_temporary_file) as file:
                while not ended:
                    room_bytes = self._stripe_bytes
                    while room_bytes and not ended:
                        if rest:
                            taken = await self._on_disk(file.write, rest[:room_bytes])
                            rest, room_bytes = rest[taken:], room_bytes - taken
                        elif (piece := await anext(body, None)) is None:
                            ended = True
                        else:
                            rest = memoryview(piece)
                    await self._on_disk(file.truncate)
                    file.seek(0)
                    while gathered := await self._on_disk(file.read, _PIECE_BYTES):
                        yield gathered
                    file.seek(0)
        except OSError as error:
            raise SlowDownError(f"There is no room for another upload ({error.strerror}). Try again.") from error

    async def _on_disk(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return await self._disk.run(work, *args, **kwargs)
        except TimeoutError:
            raise SlowDownError("The disk for temporary files doesn't answer. Try again.") from None
