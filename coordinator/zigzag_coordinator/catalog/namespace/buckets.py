"""Buckets."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import Connection, bindparam, select

from zigzag_coordinator.catalog.engine.prepared import Prepared
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims
from zigzag_coordinator.catalog.namespace.rows import protection_from_json
from zigzag_coordinator.catalog.records import Bucket, BucketSettings
from zigzag_coordinator.catalog.schema import buckets, objects, versions
from zigzag_coordinator.errors import BucketNotEmptyError, NoSuchBucketError

_SETTINGS = TypeAdapter(BucketSettings)
_ROWS = select(buckets.c.name, buckets.c.created_at, buckets.c.settings, buckets.c.protection)
_GET = Prepared(_ROWS.where(buckets.c.name == bindparam("name")))


def get(connection: Connection, name: str) -> Bucket:
    return _from_row(*require(connection, name))


def require(connection: Connection, name: str) -> Sequence[Any]:
    """The bucket's row, unparsed."""
    # PostgreSQL refuses even to compare text that holds NUL.
    if "\0" in name or not (rows := _GET.query(connection, name=name)):
        raise NoSuchBucketError(name)
    return rows[0]


def every(connection: Connection) -> list[Bucket]:
    return [_from_row(*row) for row in connection.execute(_ROWS.order_by(buckets.c.name))]


def create(tx: Transaction, name: str, region: str = "") -> tuple[Bucket, bool]:
    """The bucket, and whether it is new."""
    with suppress(NoSuchBucketError):  # Many clients create their bucket at every start, and need no lock for that.
        return get(tx.connection, name), False
    _lock_row(tx, name)
    try:
        return get(tx.connection, name), False
    except NoSuchBucketError:
        bucket = Bucket(name, tx.now, BucketSettings(region=region))
        tx.insert(buckets, {"name": name, "created_at": tx.now, "settings": _to_json(bucket.settings)})
        claims.note_bucket_changed(tx, name)
        return bucket, True


def claim(tx: Transaction, name: str) -> Bucket:
    """`get`, for a transaction that may change its settings."""
    _lock_row(tx, name)
    return get(tx.connection, name)


def configure(tx: Transaction, name: str, change: Callable[[BucketSettings], BucketSettings]) -> Bucket:
    bucket = claim(tx, name)
    settings = change(bucket.settings)
    tx.update(buckets, {"name": name}, settings=_to_json(settings))
    return replace(bucket, settings=settings)


def claim_whole(tx: Transaction, name: str) -> Bucket:
    """Keep all others out of a bucket, so that none writes by a protection that is about to change."""
    require(tx.connection, name)
    _lock_row(tx, name)
    claims.of_whole_bucket(tx, name, in_use=True)
    return get(tx.connection, name)


def claim_empty(tx: Transaction, name: str) -> None:
    """Keep all others out of a bucket that is to be deleted. One that is in use is refused without disturbing them."""
    _require_empty(tx.connection, name)
    _lock_row(tx, name)
    claims.of_whole_bucket(tx, name)
    _require_empty(tx.connection, name)


def delete(tx: Transaction, name: str) -> None:
    claim_empty(tx, name)
    if quota := get(tx.connection, name).protection.quota:
        tx.dues.closed_ledgers.add(quota.ledger)
    tx.delete(buckets, name=name)
    claims.note_bucket_changed(tx, name)


def _require_empty(connection: Connection, name: str) -> None:
    require(connection, name)
    if connection.execute(select(objects.c.key).where(objects.c.bucket == name).limit(1)).first():
        raise BucketNotEmptyError(f"Bucket {name!r} still holds objects. Delete them first.")
    if connection.execute(select(versions.c.key).where(versions.c.bucket == name).limit(1)).first():
        raise BucketNotEmptyError(f"Bucket {name!r} still holds past versions or delete markers. Delete them first.")


def _lock_row(tx: Transaction, name: str) -> None:
    tx.lock(f"bucket {name}")


def _from_row(name: str, created_at: float, settings: str, protection: str | None) -> Bucket:
    return Bucket(name, created_at, _SETTINGS.validate_json(settings), protection_from_json(protection))


def _to_json(settings: BucketSettings) -> str:
    return _SETTINGS.dump_json(settings, exclude_defaults=True).decode()
