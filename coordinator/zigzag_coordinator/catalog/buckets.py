"""Buckets."""

from dataclasses import asdict

from sqlalchemy import Connection, bindparam, select

from zigzag_coordinator.catalog.records import Bucket
from zigzag_coordinator.catalog.schema import buckets, objects
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.errors import BucketNotEmptyError, NoSuchBucketError

_GET = select(buckets).where(buckets.c.name == bindparam("name"))


def get(connection: Connection, name: str) -> Bucket:
    # PostgreSQL refuses even to compare text that holds NUL.
    if "\0" in name or (row := connection.execute(_GET, {"name": name}).first()) is None:
        raise NoSuchBucketError(name)
    return Bucket(*row)


def every(connection: Connection) -> list[Bucket]:
    return [Bucket(*row) for row in connection.execute(select(buckets).order_by(buckets.c.name))]


def create(tx: Transaction, name: str) -> tuple[Bucket, bool]:
    """The bucket, and whether it is new."""
    try:
        return get(tx.connection, name), False
    except NoSuchBucketError:
        bucket = Bucket(name, tx.now)
        tx.insert(buckets, asdict(bucket))
        return bucket, True


def delete(tx: Transaction, name: str) -> None:
    get(tx.connection, name)
    if tx.connection.execute(select(objects.c.key).where(objects.c.bucket == name).limit(1)).first():
        raise BucketNotEmptyError(f"Bucket {name!r} still holds objects. Delete them first.")
    tx.delete(buckets, name=name)
