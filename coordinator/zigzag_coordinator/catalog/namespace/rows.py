"""Versions, and what is stored as JSON beside them, to and from their rows. No I/O."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from pydantic import TypeAdapter

from zigzag_coordinator.catalog.records import Attributes, Checksum, DeleteMarker, StoredObject, Version
from zigzag_coordinator.catalog.safeguards import UNLOCKED, UNPROTECTED, Lock, Protection
from zigzag_coordinator.catalog.schema import objects, versions

OBJECT_COLUMNS = tuple(column for column in objects.c if column.name != "bucket")
VERSION_COLUMNS = (*(versions.c[column.name] for column in OBJECT_COLUMNS), versions.c.retired_at)

_ATTRIBUTES, _LOCK, _PROTECTION = TypeAdapter(Attributes), TypeAdapter(Lock), TypeAdapter(Protection)


def to_object(
    row: Sequence[Any], protection: Protection = UNPROTECTED, retired_at: float | None = None
) -> StoredObject:
    key, content, size, etag, crc64, modified_at, attributes, checksum, part_count, version, place, lock = row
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
    )


def to_version(row: Sequence[Any], protection: Protection = UNPROTECTED) -> Version:
    key, content, _, _, _, modified_at, *_, version, place, _, retired_at = row
    if content is None:
        return DeleteMarker(key.decode(), modified_at, version, place, retired_at)
    return to_object(row[:-1], protection, retired_at)


def of_key(bucket: str, key: str) -> dict[str, Any]:
    return {"bucket": bucket, "key": key.encode()}


def of_object(stored: StoredObject) -> dict[str, Any]:
    """Without the bucket and the key."""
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


def lock_from_json(text: str | None) -> Lock:
    return _LOCK.validate_json(text) if text else UNLOCKED


def lock_to_json(lock: Lock) -> str | None:
    return None if lock == UNLOCKED else _LOCK.dump_json(lock, exclude_defaults=True).decode()


@lru_cache(maxsize=1024)
def protection_from_json(text: str | None) -> Protection:
    return _PROTECTION.validate_json(text) if text else UNPROTECTED


def protection_to_json(protection: Protection) -> str | None:
    return None if protection == UNPROTECTED else _PROTECTION.dump_json(protection, exclude_defaults=True).decode()
