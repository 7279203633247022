"""How a key's versions follow one another, in a bucket that has versioning. The key must have been claimed.

Invariants: the latest version is in `objects` if it has bytes, and every other is in `versions`. A key has at most one
null version. No version ceases to be but through `_discard`, which asks its lock first.
"""

from dataclasses import replace
from typing import TypeVar

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, lock_rules, overlays, past_versions, quotas, rows
from zigzag_coordinator.catalog.records import (
    NULL_VERSION,
    DeleteMarker,
    ObjectName,
    StoredObject,
    Version,
    VersionedKey,
)
from zigzag_coordinator.catalog.schema import objects, versioned_keys, versions

V = TypeVar("V", StoredObject, DeleteMarker)


def add(tx: Transaction, bucket: str, current: StoredObject | None, new: V) -> V:
    """Make `new` the latest version. While versioning is suspended, it takes the place of the null version."""
    name, where = ObjectName(bucket, new.key), rows.of_key(bucket, new.key)
    known, is_null = claims.of_versions(tx, name), claims.of_bucket(tx, bucket).versioning == "suspended"
    newest_place, null_place = known[1:] if known else (past_versions.OLDEST, past_versions.OLDEST)
    place = min(past_versions.place_at(tx.now), newest_place - 1)  # The clock may have gone back.
    now, version_id = past_versions.moment_of(place), NULL_VERSION if is_null else past_versions.new_id(place)
    new = replace(new, version=version_id, place=place, modified_at=now, retired_at=None)
    marker = past_versions.newest(tx.connection, *name) if known and not current else None

    claims.note_changed(tx, name)
    if not known:  # First, so that a rival for a new key loses before it reads what it hasn't locked.
        tx.insert(versioned_keys, where | VersionedKey((current or new).modified_at, place, null_place)._asdict())
    if current:
        tx.insert(versions, where | rows.of_version(replace(current, retired_at=now)))
    elif marker:
        tx.update(versions, where | {"place": marker.place}, retired_at=now)
    if is_null and (replaced := past_versions.find(tx.connection, *name, NULL_VERSION)):
        _discard(tx, bucket, replaced)
    if isinstance(new, StoredObject):
        quotas.count_versions(tx, bucket, new, None)
    _seat(tx, bucket, new, has_row=current is not None)
    if known or is_null:
        tx.update(versioned_keys, where, newest_place=place, null_place=place if is_null else null_place)
    return new


def remove(tx: Transaction, bucket: str, version: Version, overrule: bool = False) -> None:
    """Delete a version for good. If it was the latest, the next becomes that."""
    name, where = ObjectName(bucket, version.key), rows.of_key(bucket, version.key)
    known = claims.of_versions(tx, name)
    _discard(tx, bucket, version, overrule)
    if version.retired_at is None:
        claims.note_changed(tx, name)
        if heir := past_versions.newest(tx.connection, *name) if known else None:
            tx.delete(versions, **where, place=heir.place)
            _seat(tx, bucket, replace(heir, retired_at=None), has_row=False)
        elif known:
            tx.delete(versioned_keys, **where)


def amend(tx: Transaction, bucket: str, stored: StoredObject) -> StoredObject:
    """Store a version's new attributes or lock."""
    where = rows.of_key(bucket, stored.key)
    values = {"attributes": rows.attributes_to_json(stored.attributes), "lock": rows.lock_to_json(stored.lock)}
    if stored.retired_at is None:
        claims.note_changed(tx, ObjectName(bucket, stored.key))
        tx.update(objects, where, **values)
    else:
        tx.update(versions, where | {"place": stored.place}, **values)
    return stored


def _seat(tx: Transaction, bucket: str, latest: Version, has_row: bool) -> None:
    """`has_row` says whether the key has one in `objects`."""
    where = rows.of_key(bucket, latest.key)
    if isinstance(latest, DeleteMarker):
        if has_row:
            tx.delete(objects, **where)
        tx.insert(versions, where | rows.of_version(latest))
    elif has_row:
        tx.update(objects, where, **rows.of_object(latest))
    else:
        tx.insert(objects, where | rows.of_object(latest))


def _discard(tx: Transaction, bucket: str, version: Version, overrule: bool = False) -> None:
    where = rows.of_key(bucket, version.key)
    if isinstance(version, StoredObject):
        lock_rules.check_removal(version, tx.now, overrule)
        overlays.release(tx, version)
        quotas.count_versions(tx, bucket, None, version)
    if isinstance(version, StoredObject) and version.retired_at is None:
        tx.delete(objects, **where)
    else:
        tx.delete(versions, **where, place=version.place)
