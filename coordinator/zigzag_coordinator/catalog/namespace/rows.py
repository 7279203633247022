"""Versions, and what is stored as JSON beside them, to and from their rows. No I/O."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import func

from zigzag_coordinator.catalog.records import (
    Attributes,
    Checksum,
    DeleteMarker,
    Encryption,
    Envelope,
    PartRun,
    StoredObject,
    Version,
)
from zigzag_coordinator.catalog.safeguards import UNLOCKED, UNPROTECTED, Lock, Protection
from zigzag_coordinator.catalog.schema import objects, versions

OBJECT_COLUMNS = tuple(column for column in objects.c if column.name != "bucket")
VERSION_COLUMNS = (*(versions.c[column.name] for column in OBJECT_COLUMNS), versions.c.retired_at)
CONTENT_SIZE = func.coalesce(objects.c.content_size, objects.c.size)

_PART_RUNS = TypeAdapter(tuple[PartRun, ...])
_ATTRIBUTES, _LOCK, _PROTECTION = TypeAdapter(Attributes), TypeAdapter(Lock), TypeAdapter(Protection)


def to_object(
    row: Sequence[Any], protection: Protection = UNPROTECTED, retired_at: float | None = None
) -> StoredObject:
    key, content, size, etag, crc64, modified_at, attributes, checksum, part_count, version, place, lock = row[:12]
    described = key.decode(), content, size, etag, int(crc64, 16), modified_at, attributes_from_json(attributes)
    return StoredObject(
        *described,
        Checksum.from_column(checksum),
        part_count,
        version,
        place,
        lock_from_json(lock),
        retired_at,
        protection,
        _to_encryption(*row[12:]) if row[12] else None,
    )


def to_version(row: Sequence[Any], protection: Protection = UNPROTECTED) -> Version:
    key, content, _, _, _, modified_at, _, _, _, version, place, *_, retired_at = row
    if content is None:
        return DeleteMarker(key.decode(), modified_at, version, place, retired_at)
    return to_object(row[:-1], protection, retired_at)


def of_key(bucket: str, key: str) -> dict[str, Any]:
    return {"bucket": bucket, "key": key.encode()}


def of_object(stored: StoredObject) -> dict[str, Any]:
    """Without the bucket and the key."""
    envelope, content_size, part_runs = stored.encryption or (None, None, ())
    return {
        "content": stored.content,
        "size": stored.size,
        "etag": stored.etag,
        "crc64": f"{stored.crc64:016x}",
        "modified_at": stored.modified_at,
        "attributes": attributes_to_json(stored.attributes),
        "checksum": Checksum.to_column(stored.checksum),
        "part_count": stored.part_count,
        "version": stored.version,
        "place": stored.place,
        "lock": lock_to_json(stored.lock),
        "envelope": envelope_to_text(envelope),
        "content_size": content_size,
        "part_runs": _PART_RUNS.dump_json(part_runs).decode() if part_runs else None,
    }


def of_version(version: Version) -> dict[str, Any]:
    """Likewise."""
    if isinstance(version, StoredObject):
        return of_object(version) | {"retired_at": version.retired_at}
    return {name: getattr(version, name) for name in ("version", "place", "modified_at", "retired_at")}


def attributes_from_json(text: str) -> Attributes:
    return _ATTRIBUTES.validate_json(text)


def attributes_to_json(attributes: Attributes) -> str:
    return _ATTRIBUTES.dump_json(attributes, exclude_defaults=True).decode()


def envelope_from_text(text: str) -> Envelope:
    number, _, wrapped = text.partition(":")
    return Envelope(int(number) if number else None, b64decode(wrapped))


def envelope_to_text(envelope: Envelope | None) -> str | None:
    return f"{envelope.wrapping_key or ''}:{b64encode(envelope.wrapped).decode()}" if envelope else None


def lock_from_json(text: str | None) -> Lock:
    return _LOCK.validate_json(text) if text else UNLOCKED


def lock_to_json(lock: Lock) -> str | None:
    return None if lock == UNLOCKED else _LOCK.dump_json(lock, exclude_defaults=True).decode()


@lru_cache(maxsize=1024)
def protection_from_json(text: str | None) -> Protection:
    return _PROTECTION.validate_json(text) if text else UNPROTECTED


def protection_to_json(protection: Protection) -> str | None:
    return None if protection == UNPROTECTED else _PROTECTION.dump_json(protection, exclude_defaults=True).decode()


def _to_encryption(envelope: str, content_size: int, part_runs: str | None) -> Encryption:
    return Encryption(
        envelope_from_text(envelope), content_size, _PART_RUNS.validate_json(part_runs) if part_runs else ()
    )
