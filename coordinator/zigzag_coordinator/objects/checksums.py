"""The checksums that a client may choose among, and how an object's follows from its parts'."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from awscrt import checksums as crt
from xxhash import xxh3_64, xxh3_128, xxh64

from zigzag_codec import Buffer
from zigzag_coordinator.catalog.records import Checksum

CRC64 = "CRC64NVME"


class Hash(Protocol):
    def update(self, data: Buffer, /) -> None: ...

    def digest(self) -> bytes: ...


@dataclass(frozen=True, slots=True)
class _Crc:
    size_bytes: int
    extend: Callable[[Any, int], int]  # awscrt takes any buffer, though it is annotated for bytes.
    combine: Callable[[int, int, int], int]


@dataclass(slots=True)
class _RunningCrc:
    kind: _Crc
    value: int = 0

    def update(self, data: Buffer, /) -> None:
        self.value = self.kind.extend(data, self.value)

    def digest(self) -> bytes:
        return self.value.to_bytes(self.kind.size_bytes)


_CRCS = {
    "CRC32": _Crc(4, crt.crc32, crt.combine_crc32),
    "CRC32C": _Crc(4, crt.crc32c, crt.combine_crc32c),
    CRC64: _Crc(8, crt.crc64nvme, crt.combine_crc64nvme),
}
_XXHASHES: dict[str, Callable[[], Hash]] = {"XXHASH64": xxh64, "XXHASH3": xxh3_64, "XXHASH128": xxh3_128}
ALGORITHMS = (*_CRCS, "SHA1", "SHA256", "SHA512", "MD5", *_XXHASHES)


def new_hash(algorithm: str) -> Hash:
    if algorithm in _CRCS:
        return _RunningCrc(_CRCS[algorithm])
    if algorithm in _XXHASHES:
        return _XXHASHES[algorithm]()
    return hashlib.new(algorithm.lower(), usedforsecurity=False)


def from_digest(algorithm: str, digest: bytes) -> Checksum:
    return Checksum(algorithm, b64encode(digest).decode())


def from_crc64(crc64: int) -> Checksum:
    return from_digest(CRC64, crc64.to_bytes(8))


def can_combine(algorithm: str) -> bool:
    """Whether the checksum of a whole follows from those of its parts."""
    return algorithm in _CRCS


def combine_crcs(algorithm: str, crcs_and_sizes: Iterable[tuple[int, int]]) -> int:
    total = 0
    for crc, size in crcs_and_sizes:
        total = _CRCS[algorithm].combine(total, crc, size) if size else total
    return total


def combined(algorithm: str, values: Sequence[str], sizes: Sequence[int]) -> Checksum:
    """The checksum of the parts' bytes, one after another."""
    crc = combine_crcs(algorithm, zip((int.from_bytes(b64decode(value)) for value in values), sizes, strict=True))
    return from_digest(algorithm, _RunningCrc(_CRCS[algorithm], crc).digest())


def composite(algorithm: str, values: Sequence[str]) -> Checksum:
    """The checksum of the parts' checksums."""
    running = new_hash(algorithm)
    running.update(b"".join(map(b64decode, values)))
    return Checksum(algorithm, f"{b64encode(running.digest()).decode()}-{len(values)}")
