"""Keeps a bucket within its quota. Every version with bytes counts, and so do the bytes of unfinished uploads.

Writers go side by side while each takes a tiny share of the room that is left. One that takes more goes alone.
"""

from sqlalchemy import Connection

from zigzag_coordinator.catalog.coordination import ledgers
from zigzag_coordinator.catalog.coordination.ledgers import Usage
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, past_versions
from zigzag_coordinator.catalog.records import NULL_VERSION, StoredObject
from zigzag_coordinator.catalog.safeguards import Protection, Quota
from zigzag_coordinator.errors import QuotaExceededError

_MOST_WRITERS = 1024  # Transactions that are open at once: far more than a database has connections.


def growth(protection: Protection, old: StoredObject | None, size: int) -> Usage:
    """What a new version adds, if it follows `old`."""
    if old and protection.versioning != "enabled" and old.version == NULL_VERSION:
        return Usage(size - old.size, 0)
    return Usage(size, 1)


def growth_in(tx: Transaction, bucket: str, key: str, old: StoredObject | None, size: int) -> Usage:
    """`growth`, of a claimed key. While versioning is suspended, even a null version that is past goes."""
    protection = claims.of_bucket(tx, bucket)
    if protection.quota and protection.versioning == "suspended" and not (old and old.version == NULL_VERSION):
        past = past_versions.find(tx.connection, bucket, key, NULL_VERSION)
        old = past if isinstance(past, StoredObject) else None
    return growth(protection, old, size)


def foresee(connection: Connection, bucket: str, quota: Quota, more: Usage) -> None:
    """Raise if there is no room now."""
    _check(bucket, quota, ledgers.read(connection, quota.ledger), more)


def admit(tx: Transaction, bucket: str, more: Usage) -> None:
    """Raise unless there is room. What doesn't grow always has some."""
    if (quota := claims.of_bucket(tx, bucket).quota) is None or max(more) <= 0:
        return
    own, name = ledgers.owed(tx.dues, quota.ledger), f"quota of {bucket}"

    def is_room_short() -> bool:
        _check(bucket, quota, (used := ledgers.read(tx.connection, quota.ledger)).plus(own), more)
        return _passed(quota, used, Usage(*(_MOST_WRITERS * each for each in own.plus(more)))) is not None

    # Only the look under the lock counts. The one before picks its mode, since two who share it can't both go on alone.
    is_alone = is_room_short()
    if tx.is_shared and not is_alone:
        tx.lock(name, shared=True)
        is_alone = is_room_short()
    if tx.is_shared and is_alone:
        tx.queue_for_lock(name)
        is_room_short()


def count(tx: Transaction, bucket: str, key: str, more: Usage) -> None:
    if (quota := claims.of_bucket(tx, bucket).quota) and quota.covers(key):
        ledgers.owe(tx, quota.ledger, more)


def count_versions(tx: Transaction, bucket: str, added: StoredObject | None, removed: StoredObject | None) -> None:
    if added:
        count(tx, bucket, added.key, Usage(added.size, 1))
    if removed:
        count(tx, bucket, removed.key, Usage(-removed.size, -1))


def _check(bucket: str, quota: Quota, used: Usage, more: Usage) -> None:
    if passed := _passed(quota, used, more):
        raise QuotaExceededError(
            f"Bucket {bucket!r} would pass its quota: {passed}. Past versions and unfinished uploads count too."
        )


def _passed(quota: Quota, used: Usage, more: Usage) -> str | None:
    for unit, most, has, wants in zip(Usage._fields, (quota.most_bytes, quota.most_objects), used, more, strict=True):
        if most is not None and wants > 0 and has + wants > most:
            return f"it holds {has:,} {unit}, may hold {most:,}, and this adds {wants:,}"
    return None
