"""Puts objects back as they were at some time, by adding versions. No byte moves, and no version is lost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from sqlalchemy import Connection, select

from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, objects, past_versions
from zigzag_coordinator.catalog.namespace.walks import PAST
from zigzag_coordinator.catalog.records import ObjectName, StoredObject, Version
from zigzag_coordinator.catalog.safeguards import Protection
from zigzag_coordinator.catalog.schema import versioned_keys
from zigzag_coordinator.catalog.sharing import PRIVATE, Acl
from zigzag_coordinator.errors import InvalidBucketStateError


@dataclass(frozen=True, slots=True)
class Change:
    key: str
    action: Literal["restore", "delete", "lost"]  # The last: its version of that time is gone, so it stays as it is.
    source: StoredObject | None = None


def require_versioning(bucket: str, protection: Protection) -> None:
    if protection.versioning != "enabled":
        raise InvalidBucketStateError(f"A restore adds versions, so bucket {bucket!r} must have versioning enabled.")


def written_since(
    connection: Connection, bucket: str, prefix: str, whole_key: bool, after: str, at: float, count: int
) -> tuple[list[str], str | None]:
    """Those among the next `count` keys; and where to go on, if anywhere."""
    key, start = versioned_keys.c.key, prefix.encode()
    query = select(key, versioned_keys.c.newest_place).where(
        versioned_keys.c.bucket == bucket,
        key >= max(start, after.encode() + b"\0"),
        key < start + (b"\0" if whole_key else PAST),
    )
    found = connection.execute(query.order_by(key).limit(count)).all()
    changed = [name.decode() for name, place in found if place < past_versions.place_at(at)]
    return changed, found[-1].key.decode() if len(found) == count else None


def preview(connection: Connection, bucket: str, keys: list[str], at: float) -> list[Change]:
    first_at = select(versioned_keys.c.first_at).where(versioned_keys.c.bucket == bucket)
    changes = []
    with snapshot(connection):
        for key in keys:
            if (since := connection.scalar(first_at.where(versioned_keys.c.key == key.encode()))) is not None:
                changes.append(_plan(connection, bucket, key, objects.find(connection, bucket, key), since, at))
    return [change for change in changes if change]


def restore(
    tx: Transaction, bucket: str, key: str, at: float, may_share: Callable[[str, Acl], bool] = lambda *_: False
) -> Change | None:
    require_versioning(bucket, claims.of_bucket(tx, bucket))
    if (known := claims.of_versions(tx, ObjectName(bucket, key))) is None:
        return None
    change = _plan(tx.connection, bucket, key, objects.claim(tx, bucket, key), known.first_at, at)
    if change and change.source:
        source = change.source if may_share(key, change.source.attributes.acl) else _private(change.source)
        objects.copy(tx, source, bucket, key, lambda _: None)
    elif change and change.action == "delete":
        objects.delete(tx, bucket, key)
    return change


def _decide(key: str, current: StoredObject | None, then: Version | None, first_at: float, at: float) -> Change | None:
    """`then` is the newest version that is left of those that were made by that time."""
    if first_at <= at if then is None else then.retired_at is not None and then.retired_at < at:
        return Change(key, "lost")
    if not isinstance(then, StoredObject):
        return Change(key, "delete") if current else None
    if current and _essence(current) == _essence(then):
        return None
    return Change(key, "restore", then)


def _plan(
    connection: Connection, bucket: str, key: str, current: StoredObject | None, first_at: float, at: float
) -> Change | None:
    place = past_versions.place_at(at)
    then = current if current and current.place >= place else past_versions.newest(connection, bucket, key, place)
    return _decide(key, current, then, first_at, at)


def _essence(stored: StoredObject) -> tuple[object, ...]:
    return stored.etag, stored.size, stored.crc64, _private(stored).attributes


def _private(stored: StoredObject) -> StoredObject:
    return replace(stored, attributes=replace(stored.attributes, acl=PRIVATE))
