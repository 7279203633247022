"""The body of a PUT, from whatever the caller has.

A source that can be read twice is measured first. Its checksum then goes ahead of it, so that the coordinator stores
nothing else, and it can be sent again. Any other source is read once, and checked against the reply.
"""

import inspect
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from typing import Any, Protocol

from zigzag_client._drivers import Driver
from zigzag_client._errors import ChecksumError, SourceChangedError
from zigzag_client._pieces import PIECE_SIZE_BYTES, Progress, Tally
from zigzag_client.models import CHECKSUM_HEADER

Bytes = bytes | bytearray | memoryview


class Readable(Protocol):
    def read(self, size: int, /) -> bytes | Awaitable[bytes]: ...


Source = Bytes | Readable | Iterable[Bytes] | AsyncIterable[Bytes]

_Pull = Callable[[int], Awaitable[Bytes | None]]
"""Given how many bytes it has yielded, a source yields some more, or None at its end."""


class Upload:
    def __init__(self, pull: _Pull, expected: Tally | None, progress: Progress | None) -> None:
        self._pull, self._expected, self._progress = pull, expected, progress
        self._touched = False
        self.rewind()

    @property
    def headers(self) -> dict[str, str]:
        if self._expected is None:
            return {"transfer-encoding": "chunked"}
        return {"content-length": str(self._expected.size_bytes), CHECKSUM_HEADER: self._expected.checksum}

    @property
    def can_rewind(self) -> bool:
        return self._expected is not None or not self._touched

    def rewind(self) -> None:
        assert self.can_rewind
        self._sent = Tally()
        self._unsent = memoryview(b"")
        self.sent_whole = self._expected is not None and self._expected.size_bytes == 0

    async def next_piece(self) -> bytes:
        self._touched = True
        while not self._unsent and not self.sent_whole:
            if (pulled := await self._pull(self._sent.size_bytes)) is None:
                self._finish()
            else:
                self._unsent = _flat_view(pulled)
        if self.sent_whole:
            return b""
        piece = _as_bytes(self._unsent[:PIECE_SIZE_BYTES])
        # An empty slice would still pin a bytearray that its producer may want to resize.
        self._unsent = self._unsent[len(piece) :] or memoryview(b"")
        self._sent.add(piece)
        total_bytes = self._expected.size_bytes if self._expected else None
        if total_bytes is not None and self._sent.size_bytes >= total_bytes:
            self._finish()
        if self._progress:
            self._progress(self._sent.size_bytes, total_bytes)
        return piece

    def verify(self, key: str, checksum: str, size_bytes: int | None = None) -> None:
        """Compare what was sent with what the coordinator says that it received."""
        sent = self._sent
        if checksum != sent.checksum or size_bytes not in (None, sent.size_bytes):
            raise ChecksumError(
                f"{key!r} was damaged on its way in: sent {sent.size_bytes} bytes with checksum "
                f"{sent.checksum}, and what was stored has {checksum}. Upload it again."
            )

    def _finish(self) -> None:
        sent, expected = self._sent, self._expected
        if expected and (sent.size_bytes, sent.checksum) != (expected.size_bytes, expected.checksum):
            raise SourceChangedError("The source changed while it was being uploaded, so nothing was stored.")
        self.sent_whole = True


async def prepare_upload(driver: Driver, source: Source, progress: Progress | None) -> Upload:
    if isinstance(source, str):
        raise TypeError("An object is bytes, not str. Encode the text, or use put_file for a path.")
    if isinstance(source, Bytes):
        return await _from_memory(driver, source, progress)
    read = getattr(source, "read", None)
    if isinstance(source, AsyncIterable) or inspect.iscoroutinefunction(read):
        if not driver.can_suspend:
            raise TypeError("An asynchronous source needs AsyncClient.")
        return Upload(_pull_asynchronously(source), None, progress)
    if read is not None:
        return await _from_file(driver, source, progress)
    if isinstance(source, Iterable):
        pieces = map(_flat_view, source)  # So that a stray None fails, instead of passing for the end.
        return Upload(lambda _: driver.offload(lambda: next(pieces, None)), None, progress)
    raise TypeError(f"An object comes from bytes, a binary file or an iterable of bytes, not {type(source).__name__}.")


async def _from_memory(driver: Driver, data: Bytes, progress: Progress | None) -> Upload:
    view, expected = _flat_view(data), Tally()
    if len(view) > PIECE_SIZE_BYTES:
        await driver.offload(expected.add, view)
    else:
        expected.add(view)

    async def pull(position: int) -> Bytes | None:
        return view[position:] or None

    return Upload(pull, expected, progress)


async def _from_file(driver: Driver, file: Any, progress: Progress | None) -> Upload:
    start = await driver.offload(_position_if_seekable, file)
    if start is None:
        return Upload(lambda _: driver.offload(_read, file), None, progress)

    # Measured by reading, piece by piece: a size from the file system can be wrong, and the caller may cancel.
    expected = Tally()
    while piece := await driver.offload(_read, file):
        expected.add(piece)

    def read_at(position: int) -> memoryview | None:
        if position == 0:
            file.seek(start)
        return _read(file, min(PIECE_SIZE_BYTES, expected.size_bytes - position))

    return Upload(lambda position: driver.offload(read_at, position), expected, progress)


def _position_if_seekable(file: Any) -> int | None:
    try:
        if not file.seekable():
            return None
        position: int = file.tell()
    except (AttributeError, OSError):
        return None
    return position


def _read(file: Any, limit_bytes: int = PIECE_SIZE_BYTES) -> memoryview | None:
    return _flat_view(file.read(limit_bytes)) or None


def _pull_asynchronously(source: Any) -> _Pull:
    # `read` goes first, because iterating over a file yields lines.
    if inspect.iscoroutinefunction(getattr(source, "read", None)):

        async def read(_: int) -> memoryview | None:
            return _flat_view(await source.read(PIECE_SIZE_BYTES)) or None

        return read
    pieces = (_flat_view(piece) async for piece in source)
    return lambda _: anext(pieces, None)


def _flat_view(data: Bytes) -> memoryview:
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def _as_bytes(view: memoryview) -> bytes:
    """Without a copy, where the view covers a whole `bytes` object."""
    return view.obj if type(view.obj) is bytes and len(view.obj) == len(view) else view.tobytes()
