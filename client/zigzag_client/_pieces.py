"""What uploads and downloads share: the size of their pieces, the checksum, and the progress callback."""

from collections.abc import Callable

from awscrt.checksums import crc64nvme

# Large enough that Python's cost per piece vanishes, small enough to stay in the CPU's cache.
PIECE_SIZE_BYTES = 1 << 20

Progress = Callable[[int, int | None], object]
"""Called with the bytes moved so far and the total, if that is known. A retried upload counts from zero again."""


class Tally:
    """The length and CRC-64/NVME of the bytes seen so far."""

    def __init__(self) -> None:
        self.size_bytes = 0
        self._crc = 0

    def add(self, piece: bytes | memoryview) -> None:
        self.size_bytes += len(piece)
        self._crc = crc64nvme(piece, self._crc)  # type: ignore[arg-type]  # It takes any buffer.

    @property
    def checksum(self) -> str:
        return f"{self._crc:016x}"
