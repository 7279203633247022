"""Finds objects, and stores them.

Invariant: an object changes in one transaction, and a reader gets the metadata and the extents of one version.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection, and_, bindparam, select

from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.engine.prepared import Prepared
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import (
    buckets,
    claims,
    contents,
    lock_rules,
    overlays,
    packets,
    part_lists,
    past_versions,
    patches,
    quotas,
    rows,
    succession,
)
from zigzag_coordinator.catalog.namespace.claims import IS_KEY
from zigzag_coordinator.catalog.placement import segments
from zigzag_coordinator.catalog.records import (
    NULL_VERSION,
    Attributes,
    Checksum,
    DeleteMarker,
    Envelope,
    Extent,
    ObjectName,
    Part,
    PlacedSegment,
    StoredObject,
    Version,
    cut_extents,
)
from zigzag_coordinator.catalog.safeguards import UNLOCKED, Lock, Protection
from zigzag_coordinator.catalog.schema import chunks, extents, objects
from zigzag_coordinator.errors import DeleteMarkerError, NoSuchBucketError, NoSuchKeyError, NoSuchVersionError

Guard = Callable[[StoredObject | None], None]  # Sees the current version, and raises to refuse a write.
Choice = Callable[[StoredObject], range]  # Picks the bytes to read, or raises.

PLACEMENTS_AT_ONCE = 64

_IS_BUCKET = schema.buckets.c.name == bindparam("bucket")
_FIND = Prepared(
    select(schema.buckets.c.protection, *rows.OBJECT_COLUMNS)
    .outerjoin_from(schema.buckets, objects, IS_KEY)
    .where(_IS_BUCKET)
)
_PROTECTION = select(schema.buckets.c.protection).where(_IS_BUCKET).scalar_subquery()
# Most objects are one extent, and for those this is the only query that a GET needs.
_GET_IF_ONE_EXTENT = Prepared(
    select(*segments.PLACEMENT_COLUMNS, extents.c.start, _PROTECTION, *rows.OBJECT_COLUMNS)
    .select_from(objects)
    .join(extents, and_(extents.c.content == objects.c.content, extents.c.position == 0))
    .join(schema.segments, schema.segments.c.id == extents.c.segment)
    .join(chunks, chunks.c.segment == extents.c.segment)
    .where(IS_KEY, extents.c.length == rows.CONTENT_SIZE)
    .order_by(chunks.c.idx)
)


@dataclass(frozen=True, slots=True)
class Located:
    """A range of an object, and where it is."""

    stored: StoredObject
    span: range
    extents: list[Extent]  # Of an encrypted object, they hold whole packets.
    placements: dict[str, PlacedSegment]  # Of the first segments; a reader looks up the rest as it gets to them.


def find(connection: Connection, bucket: str, key: str) -> StoredObject | None:
    """The object, or None if the bucket exists without it."""
    return _find(connection, bucket, key)[0]


def get(connection: Connection, bucket: str, key: str, version_id: str | None = None) -> StoredObject:
    current, protection = _find(connection, bucket, key)
    if (chosen := _choose(current, version_id)) or not protection.versioning:
        return _require(bucket, key, version_id, chosen)
    with snapshot(connection):  # A version can move between two tables.
        return _get(connection, bucket, key, version_id)


def get_with_parts(
    connection: Connection, bucket: str, key: str, after: int, limit: int, version_id: str | None = None
) -> tuple[StoredObject, list[Part]]:
    with snapshot(connection):
        stored = _get(connection, bucket, key, version_id)
        return stored, part_lists.page(connection, stored.base_content, after, limit) if stored.part_count else []


def locate(connection: Connection, bucket: str, key: str, choose: Choice, version_id: str | None = None) -> Located:
    if found := _look_up(connection, _GET_IF_ONE_EXTENT, bucket, key):
        start, protection, *columns = found[0][len(segments.PLACEMENT_COLUMNS) :]
        stored = rows.to_object(columns, rows.protection_from_json(protection))
        if version_id in (None, stored.version):
            placed, span = segments.placed_from(found), choose(stored)
            whole, needed = Extent(placed.segment.id, start, stored.content_size), packets.content_span(stored, span)
            parts = list(cut_extents([whole], needed.start, needed.stop))
            return Located(stored, span, parts, {placed.segment.id: placed})
    with snapshot(connection):
        stored = _get(connection, bucket, key, version_id)
        needed = packets.content_span(stored, span := choose(stored))
        parts = overlays.read(connection, stored, needed.start, needed.stop)
        return Located(stored, span, parts, segments.find(connection, segments_of(parts)[:PLACEMENTS_AT_ONCE]))


def claim(tx: Transaction, bucket: str, key: str) -> StoredObject | None:
    """`find`, for a transaction that may change the object."""
    row = claims.of_object(tx, ObjectName(bucket, key))
    return rows.to_object(row, claims.of_bucket(tx, bucket)) if row else None


def claim_version(tx: Transaction, bucket: str, key: str, version_id: str | None) -> Version | None:
    """`claim`, for the version with this id, or else the latest. It may be a delete marker."""
    current = _choose(claim(tx, bucket, key), version_id)
    if current or not claims.of_versions(tx, ObjectName(bucket, key)):
        return current
    return _past(tx.connection, bucket, key, version_id, claims.of_bucket(tx, bucket))


def claim_existing(tx: Transaction, bucket: str, key: str, version_id: str | None = None) -> StoredObject:
    return _require(bucket, key, version_id, claim_version(tx, bucket, key, version_id))


def claim_source(tx: Transaction, bucket: str, key: str, version_id: str | None = None) -> StoredObject:
    """`get`, for a transaction that will share the version's bytes. Copies of a current one go side by side."""
    row = None if "\0" in bucket else claims.of_source(tx, ObjectName(bucket, key))
    if current := _choose(rows.to_object(row) if row else None, version_id):
        return current
    if version_id is not None:
        return claim_existing(tx, bucket, key, version_id)
    buckets.require(tx.connection, bucket)
    raise NoSuchKeyError(bucket, key)


def put(
    tx: Transaction,
    bucket: str,
    key: str,
    parts: Sequence[Extent],
    *,
    etag: str,
    crc64: int,
    attributes: Attributes,
    guard: Guard,
    checksum: Checksum | None = None,
    lock: Lock = UNLOCKED,
    envelope: Envelope | None = None,
) -> StoredObject:
    """With an `envelope`, the extents hold packets."""
    size = packets.user_bytes(parts, envelope)
    old, encryption = _admit(tx, bucket, key, size, guard, lock), packets.encryption_of(envelope, size)
    if not envelope:
        claims.require_plain(tx, bucket)
    content = contents.create(tx, parts)
    stored = StoredObject(key, content, size, etag, crc64, tx.now, attributes, checksum, encryption=encryption)
    return save(tx, bucket, old, stored, lock)


def copy(
    tx: Transaction, source: StoredObject, bucket: str, key: str, guard: Guard, lock: Lock = UNLOCKED
) -> StoredObject:
    """Store an object like `source`, which shares its bytes. `source` must have been claimed."""
    old = _admit(tx, bucket, key, source.size, guard, lock)
    content = contents.create(tx, overlays.read(tx.connection, source, 0, source.content_size))
    if source.part_count:
        part_lists.create(tx, content, part_lists.page(tx.connection, source.base_content, 0, source.part_count))
    return save(tx, bucket, old, replace(source, key=key, content=content, modified_at=tx.now), lock)


def patch(
    tx: Transaction, bucket: str, old: StoredObject, new: StoredObject, position: int, parts: Sequence[Extent]
) -> StoredObject:
    """Store `new`, which is the claimed `old` with `parts` at `position` of its content."""
    quotas.admit(tx, bucket, quotas.growth_in(tx, bucket, new.key, old, new.size))
    content = old.content
    if old.protection.versioning:
        old, content = overlays.set_aside(tx, old, position, position + sum(extent.length for extent in parts))
    patches.splice(tx, content, old.content_size, position, parts)
    return save(tx, bucket, old, replace(new, content=content))


def _admit(tx: Transaction, bucket: str, key: str, size: int, guard: Guard, lock: Lock) -> StoredObject | None:
    """`claim`, and all that can refuse a new version of this size and lock."""
    guard(old := claim(tx, bucket, key))
    if lock != UNLOCKED:
        lock_rules.require_locking(bucket, claims.of_bucket(tx, bucket))
    quotas.admit(tx, bucket, quotas.growth_in(tx, bucket, key, old, size))
    return old


def save(
    tx: Transaction, bucket: str, old: StoredObject | None, new: StoredObject, lock: Lock = UNLOCKED
) -> StoredObject:
    """Have `new` follow `old`, which was claimed. Without versioning, let go of what only `old` used."""
    protection = claims.of_bucket(tx, bucket)
    lock = lock_rules.for_new_version(protection, lock, tx.now)
    new = replace(new, version=NULL_VERSION, place=0, lock=lock, retired_at=None, protection=protection)
    if protection.versioning:
        return succession.add(tx, bucket, old, new)
    claims.note_changed(tx, ObjectName(bucket, new.key))
    quotas.count_versions(tx, bucket, new, old)
    if old is None:
        tx.insert(objects, rows.of_key(bucket, new.key) | rows.of_object(new))
        return new
    tx.update(objects, rows.of_key(bucket, new.key), **rows.of_object(new))
    if old.content != new.content:
        _release(tx, old)
    elif old.part_count and not new.part_count:
        part_lists.release(tx, old.content)
    return new


def delete(tx: Transaction, bucket: str, key: str) -> DeleteMarker | None:
    """With versioning, that only adds a marker."""
    old = claim(tx, bucket, key)
    if claims.of_bucket(tx, bucket).versioning:
        return succession.add(tx, bucket, old, DeleteMarker(key, tx.now))
    if old is not None:
        claims.note_changed(tx, ObjectName(bucket, key))
        tx.delete(objects, **rows.of_key(bucket, key))
        quotas.count_versions(tx, bucket, None, old)
        _release(tx, old)
    return None


def describe(
    tx: Transaction, bucket: str, key: str, change: Callable[[StoredObject], Attributes], version_id: str | None = None
) -> StoredObject:
    """Give a version other attributes."""
    old = claim_existing(tx, bucket, key, version_id)
    return succession.amend(tx, bucket, replace(old, attributes=change(old)))


def segments_of(parts: Iterable[Extent]) -> list[str]:
    """In order of first use."""
    return list(dict.fromkeys(extent.segment for extent in parts))


def _find(connection: Connection, bucket: str, key: str) -> tuple[StoredObject | None, Protection]:
    if not (found := _look_up(connection, _FIND, bucket, key)):
        raise NoSuchBucketError(bucket)
    protection = rows.protection_from_json(found[0][0])
    return None if found[0][1] is None else rows.to_object(found[0][1:], protection), protection


def _get(connection: Connection, bucket: str, key: str, version_id: str | None) -> StoredObject:
    """Within a snapshot."""
    current, protection = _find(connection, bucket, key)
    found: Version | None = _choose(current, version_id)
    if found is None and protection.versioning:
        found = _past(connection, bucket, key, version_id, protection)
    return _require(bucket, key, version_id, found)


def _choose(current: StoredObject | None, version_id: str | None) -> StoredObject | None:
    return current if current and version_id in (None, current.version) else None


def _past(
    connection: Connection, bucket: str, key: str, version_id: str | None, protection: Protection
) -> Version | None:
    if version_id is None:
        return past_versions.newest(connection, bucket, key)
    return past_versions.find(connection, bucket, key, version_id, protection)


def _require(bucket: str, key: str, version_id: str | None, found: Version | None) -> StoredObject:
    if isinstance(found, StoredObject):
        return found
    if found and version_id:
        raise DeleteMarkerError(key, found.version, found.modified_at)
    if version_id in (None, NULL_VERSION):
        raise NoSuchKeyError(bucket, key, found.version if found else None)
    raise NoSuchVersionError(key, str(version_id))


def _look_up(connection: Connection, statement: Prepared, bucket: str, key: str) -> Sequence[Sequence[Any]]:
    return [] if "\0" in bucket else statement.query(connection, bucket=bucket, key=key.encode())


def _release(tx: Transaction, stored: StoredObject) -> None:
    contents.release(tx, stored.content)
    if stored.part_count:
        part_lists.release(tx, stored.content)
