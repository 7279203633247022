"""The locks that let transactions change the namespace side by side. On SQLite they are needless, and cost nothing.

Invariant: a content's extents, parts and folds change only under the lock on its owner's row, and are read for a change
only after that lock is taken. The owner is in `objects` or `upload_parts`, or for a past version in `versioned_keys`.
What is locked is not waited for: that raises `BusyError`.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, and_, bindparam, select

from zigzag_coordinator.catalog.engine import outbox, postgres
from zigzag_coordinator.catalog.engine.outbox import Statement
from zigzag_coordinator.catalog.engine.prepared import Among, Prepared
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace.rows import CONTENT_SIZE, OBJECT_COLUMNS, of_key, protection_from_json
from zigzag_coordinator.catalog.records import Extent, ObjectName, VersionedKey
from zigzag_coordinator.catalog.safeguards import UNPROTECTED, Protection
from zigzag_coordinator.catalog.schema import buckets, extents, objects, upload_parts, versioned_keys, versions
from zigzag_coordinator.errors import BusyError, NoSuchBucketError, UnavailableError

IS_KEY = and_(objects.c.bucket == bindparam("bucket"), objects.c.key == bindparam("key"))

_BUCKET = Prepared(select(buckets.c.protection).where(buckets.c.name == bindparam("bucket")))
_LOCK = Prepared(select(objects.c.size).where(IS_KEY).with_for_update(skip_locked=True))
_SHARE = Prepared(select(objects.c.size).where(IS_KEY).with_for_update(read=True, skip_locked=True))
_IS_ONLY_EXTENT = and_(
    extents.c.content == objects.c.content, extents.c.position == 0, extents.c.length == CONTENT_SIZE
)
_READ = Prepared(
    select(extents.c.segment, extents.c.start, extents.c.length, *OBJECT_COLUMNS)
    .outerjoin_from(objects, extents, _IS_ONLY_EXTENT)
    .where(IS_KEY)
)
_VERSIONED = select(*(versioned_keys.c[name] for name in VersionedKey._fields)).filter_by(
    bucket=bindparam("bucket"), key=bindparam("key")
)
_LOCK_VERSIONED, _READ_VERSIONED = Prepared(_VERSIONED.with_for_update(skip_locked=True)), Prepared(_VERSIONED)
_IS_PRESENT = Prepared(select(objects.c.size).where(IS_KEY))
_PAST_OWNERS = select(versions.c.content).join(
    versioned_keys, and_(versioned_keys.c.bucket == versions.c.bucket, versioned_keys.c.key == versions.c.key)
)
# Past versions come first: one that becomes current meanwhile is then locked as that too.
_OWNERS = [
    Among(_PAST_OWNERS.with_for_update(nowait=True, of=versioned_keys), versions.c.content),
    *(Among(select(each.c.content).with_for_update(nowait=True), each.c.content) for each in (objects, upload_parts)),
]
_IN_USE = Among(select(extents.c.content), extents.c.content)


@dataclass(slots=True)
class _Claims:
    """What a transaction has read under its locks, and has not changed since."""

    buckets: dict[str, Protection | None] = field(default_factory=dict)  # None if it doesn't exist.
    objects: dict[ObjectName, Sequence[Any] | None] = field(default_factory=dict)
    versioned: dict[ObjectName, VersionedKey | None] = field(default_factory=dict)
    only_extents: dict[str, Extent] = field(default_factory=dict)  # By content.
    busy: set[str | ObjectName] = field(default_factory=set)


def take(tx: Transaction, names: Iterable[ObjectName], buckets: Iterable[str] = ()) -> None:
    """Lock and read these objects, and keep their buckets as they are, in one trip or two. It refuses nothing yet."""
    claims, connection = tx.kept(_Claims), tx.connection
    fresh = [name for name in dict.fromkeys(names) if name not in claims.objects and "\0" not in name.bucket]
    wanted = dict.fromkeys([*buckets, *(name.bucket for name in fresh)])
    fresh_buckets = [bucket for bucket in wanted if bucket not in claims.buckets and "\0" not in bucket]
    pairs = [(postgres.try_lock(_lock_of(each), True), _BUCKET.bind(connection, bucket=each)) for each in fresh_buckets]
    answers = _lock_and_read(tx, [*pairs, *(_statements(connection, _LOCK, name) for name in fresh)])

    for bucket, (is_locked, rows) in zip(fresh_buckets, answers, strict=False):
        claims.buckets[bucket] = protection_from_json(rows[0][0]) if rows else None
        if is_locked and not is_locked[0][0]:
            claims.busy.add(bucket)
    for name, (is_locked, rows) in zip(fresh, answers[len(fresh_buckets) :], strict=True):
        claims.objects[name] = rows[0][3:] if rows else None
        if rows and not is_locked:
            claims.busy.add(name)
        elif rows and rows[0][0]:
            claims.only_extents[rows[0][4]] = Extent(*rows[0][:3])
    _take_versioned(tx, [name for name in fresh if (claims.buckets[name.bucket] or UNPROTECTED).versioning])


def of_object(tx: Transaction, name: ObjectName) -> Sequence[Any] | None:
    """Its row, locked. If it has none, a rival who inserts one first makes the commit fail as busy."""
    take(tx, [name])
    of_bucket(tx, name.bucket)
    if name in tx.kept(_Claims).busy:
        raise BusyError
    return tx.kept(_Claims).objects[name]


def of_versions(tx: Transaction, name: ObjectName) -> VersionedKey | None:
    """`of_object`, for its row in `versioned_keys`. Without one, it has no version but the current."""
    of_object(tx, name)
    return tx.kept(_Claims).versioned.get(name)


def of_source(tx: Transaction, name: ObjectName) -> Sequence[Any] | None:
    """Its row, locked against changes, but not against other copies."""
    [(is_locked, rows)] = _lock_and_read(tx, [_statements(tx.connection, _SHARE, name)])
    if rows and not is_locked:
        raise BusyError
    return rows[0][3:] if rows else None


def of_bucket(tx: Transaction, bucket: str) -> Protection:
    """The bucket exists, and will keep this protection until the transaction ends."""
    claims = tx.kept(_Claims)
    if bucket not in claims.buckets:
        take(tx, [], [bucket])
    if bucket in claims.busy:
        raise BusyError
    if (protection := claims.buckets.get(bucket)) is None:
        raise NoSuchBucketError(bucket)
    return protection


def require_plain(tx: Transaction, bucket: str) -> None:
    """For a write that found, as it began, that the bucket doesn't encrypt."""
    if of_bucket(tx, bucket).encrypts:
        raise UnavailableError(
            f"Bucket {bucket!r} began to encrypt during this write, so nothing was stored. Try again."
        )


def of_whole_bucket(tx: Transaction, bucket: str, in_use: bool = False) -> None:
    """Nobody else is changing anything in it. One that is `in_use` might never be free by chance."""
    (tx.queue_for_lock if in_use else tx.lock)(_lock_of(bucket))


def of_contents(tx: Transaction, contents: Collection[str]) -> None:
    """For work that knows no keys. A content that has ceased to be needs no lock, since it never comes back."""
    if tx.is_shared:
        owned = {row[0] for owners in _OWNERS for row in owners.query(tx.connection, list(contents))}
        if any(_IN_USE.query(tx.connection, [each for each in contents if each not in owned])):
            raise BusyError  # Its version moved between two tables, and was in neither when it was sought.


def pop_only_extent(tx: Transaction, content: str) -> Extent | None:
    """The content's extent, if it was seen to have just one. To be called before its extents change."""
    return tx.kept(_Claims).only_extents.pop(content, None)


def note_changed(tx: Transaction, name: ObjectName) -> None:
    tx.kept(_Claims).objects.pop(name, None)


def note_bucket_changed(tx: Transaction, bucket: str) -> None:
    claims = tx.kept(_Claims)
    claims.buckets.pop(bucket, None)
    claims.objects = {name: row for name, row in claims.objects.items() if name.bucket != bucket}


def _take_versioned(tx: Transaction, names: Sequence[ObjectName]) -> None:
    """An object that was absent had no row to lock, so it may have come since."""
    claims, connection = tx.kept(_Claims), tx.connection
    pairs = [_statements(connection, _LOCK_VERSIONED, name, _READ_VERSIONED) for name in names]
    absent = [name for name in names if tx.is_shared and claims.objects[name] is None]
    answers = _lock_and_read(tx, [*pairs, *(_statements(connection, _LOCK, name, _IS_PRESENT) for name in absent)])
    for name, (is_locked, rows) in zip(names, answers, strict=False):
        claims.versioned[name] = VersionedKey(*rows[0]) if rows else None
        if rows and not is_locked:
            claims.busy.add(name)
    claims.busy.update(name for name, (_, rows) in zip(absent, answers[len(names) :], strict=True) if rows)


def _lock_of(bucket: str) -> str:
    return f"objects of {bucket}"


def _statements(
    connection: Connection, lock: Prepared, name: ObjectName, read: Prepared = _READ
) -> tuple[Statement, Statement]:
    where = of_key(*name)
    return lock.bind(connection, **where), read.bind(connection, **where)


_Rows = Sequence[Sequence[Any]]


def _lock_and_read(tx: Transaction, pairs: Sequence[tuple[Statement, Statement]]) -> list[tuple[_Rows, _Rows]]:
    """Each read is a statement of its own, so that it sees all that the lock's last holder committed."""
    if not pairs:
        return []
    if not tx.is_shared:
        return [([[True]], answer.rows) for answer in outbox.send(tx.connection, [read for _, read in pairs])]
    answers = outbox.send(tx.connection, [statement for pair in pairs for statement in pair])
    return [(lock.rows, read.rows) for lock, read in zip(answers[::2], answers[1::2], strict=True)]
