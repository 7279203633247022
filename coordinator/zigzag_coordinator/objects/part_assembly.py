"""What object a multipart upload's parts make, or why they make none. No I/O."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from zigzag_coordinator.catalog.namespace import packets
from zigzag_coordinator.catalog.records import Checksum, Part, StoredObject, Upload, UploadedPart
from zigzag_coordinator.errors import (
    BadDigestError,
    EntityTooSmallError,
    InvalidPartError,
    InvalidPartOrderError,
    InvalidRequestError,
)
from zigzag_coordinator.objects import checksums
from zigzag_coordinator.objects.checksums import CRC64
from zigzag_coordinator.objects.limits import MIN_PART_BYTES


@dataclass(frozen=True, slots=True)
class NamedPart:
    number: int
    etag: str
    checksums: Sequence[Checksum] = ()


@dataclass(frozen=True, slots=True)
class Manifest:
    """What the client says the object is made of. All but the parts is optional, and checked if it is there."""

    parts: Sequence[NamedPart]
    checksum: Checksum | None = None
    composite: bool | None = None
    size: int | None = None

    @property
    def etag(self) -> str | None:
        """The MD5 of the parts' MD5s, and their count. None if some part's ETag can't be one of ours."""
        try:
            digests = b"".join(bytes.fromhex(part.etag) for part in self.parts)
        except ValueError:
            return None
        return f"{hashlib.md5(digests, usedforsecurity=False).hexdigest()}-{len(self.parts)}"


@dataclass(frozen=True, slots=True)
class Assembly:
    chosen: list[UploadedPart]
    stored: StoredObject
    parts: list[Part]


def assemble(upload: Upload, uploaded: Iterable[UploadedPart], manifest: Manifest, now: float) -> Assembly:
    chosen = _choose(uploaded, manifest.parts)
    sizes = [part.size for part in chosen]
    if manifest.size not in (None, size := sum(sizes)):
        raise InvalidRequestError(f"The parts have {size:,} bytes, not {manifest.size:,}.")
    algorithm = upload.algorithm or (manifest.checksum.algorithm if manifest.checksum else None)
    own = [checksum_of(part, algorithm) for part in chosen]
    checksum = _object_checksum(algorithm, _is_composite(upload, manifest), own, sizes) if algorithm else None
    if (claim := manifest.checksum) and checksum:
        if claim.algorithm != checksum.algorithm:
            raise InvalidRequestError(f"The upload was begun with {checksum.algorithm}, not {claim.algorithm}.")
        if claim.value not in (checksum.value, checksum.value.partition("-")[0]):
            raise BadDigestError(f"The object's {algorithm} is {checksum.value}, not {claim.value[:80]!r}.")
    crc64, etag = checksums.combine_crcs(CRC64, ((part.crc64, part.size) for part in chosen)), manifest.etag
    assert etag, "Each part's ETag has been found equal to an MD5."
    name = upload.name
    stored = StoredObject(name.key, name.id, size, etag, crc64, now, upload.attributes, checksum, len(chosen))
    runs = packets.part_runs((part.number, part.size) for part in chosen)
    stored = replace(stored, encryption=packets.encryption_of(upload.envelope, size, runs))
    places = zip(accumulate(sizes, initial=0), sizes, own, strict=False)
    return Assembly(chosen, stored, [Part(number, *place) for number, place in enumerate(places, 1)])


def checksum_of(part: UploadedPart, algorithm: str | None) -> Checksum | None:
    if algorithm == CRC64:
        return checksums.from_crc64(part.crc64)
    return part.checksum if part.checksum and part.checksum.algorithm == algorithm else None


def _choose(uploaded: Iterable[UploadedPart], named: Sequence[NamedPart]) -> list[UploadedPart]:
    if any(before.number >= after.number for before, after in pairwise(named)):
        raise InvalidPartOrderError("The parts must be listed in ascending order, each once.")
    by_number, chosen = {part.number: part for part in uploaded}, []
    for each in named:
        if (part := by_number.get(each.number)) is None or part.etag != each.etag:
            raise InvalidPartError(f"There is no part {each.number} with the ETag {each.etag[:80]!r}.")
        for claim in each.checksums:
            if claim != checksum_of(part, claim.algorithm):
                raise InvalidPartError(f"Part {each.number} doesn't have the {claim.algorithm} {claim.value[:80]!r}.")
        chosen.append(part)
    for part in chosen[:-1]:
        if part.size < MIN_PART_BYTES:
            raise EntityTooSmallError(
                f"Part {part.number} has {part.size:,} bytes. Each but the last needs {MIN_PART_BYTES:,}."
            )
    return chosen


def _is_composite(upload: Upload, manifest: Manifest) -> bool:
    if upload.algorithm:
        if manifest.composite not in (None, upload.composite):
            raise BadDigestError("The checksum's type isn't the one that the upload was begun with.")
        return upload.composite
    return bool(manifest.composite or (manifest.checksum and manifest.checksum.composite))


def _object_checksum(algorithm: str, composite: bool, own: Sequence[Checksum | None], sizes: list[int]) -> Checksum:
    values = [checksum.value for checksum in own if checksum]
    if len(values) < len(own):
        raise InvalidRequestError(f"The object's {algorithm} can't be checked, since not every part came with one.")
    if composite or not checksums.can_combine(algorithm):
        return checksums.composite(algorithm, values)
    return checksums.combined(algorithm, values, sizes)
