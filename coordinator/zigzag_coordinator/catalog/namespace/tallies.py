"""Sets a bucket's quota, and counts what the bucket held by then, some keys at a time.

Invariant: the ledger is exact for the keys that the quota `covers`. Writers count those, and the tally the next ones.
"""

import secrets
from dataclasses import replace

from sqlalchemy import Connection, Table, func, select

from zigzag_coordinator.catalog.coordination import ledgers
from zigzag_coordinator.catalog.coordination.ledgers import Usage
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import buckets, protections
from zigzag_coordinator.catalog.namespace.walks import PAST
from zigzag_coordinator.catalog.records import Bucket
from zigzag_coordinator.catalog.safeguards import Quota
from zigzag_coordinator.catalog.schema import objects, upload_parts, uploads, versions

ROWS_AT_ONCE = 20_000
_UPLOADS_AT_ONCE = 100  # Each may have 10,000 parts.


def set_quota(tx: Transaction, name: str, most_bytes: int | None, most_objects: int | None) -> Bucket:
    """With neither limit, it is lifted."""
    bucket = buckets.claim_whole(tx, name)
    old, new = bucket.protection.quota, None
    if most_bytes is not None or most_objects is not None:
        new = replace(
            old or Quota(secrets.token_hex(8), counted_to=""), most_bytes=most_bytes, most_objects=most_objects
        )
    bucket = protections.save(tx, bucket, replace(bucket.protection, quota=new))
    if old and not new:
        tx.dues.closed_ledgers.add(old.ledger)
    return bucket


def count_on(tx: Transaction, name: str) -> bool:
    """Says whether there is more to count."""
    bucket = buckets.claim_whole(tx, name)
    if (quota := bucket.protection.quota) is None or quota.counted_to is None:
        return False
    after, steps = quota.counted_to.encode(), {objects: ROWS_AT_ONCE, versions: ROWS_AT_ONCE, uploads: _UPLOADS_AT_ONCE}
    last = min(_key_ahead(tx.connection, table, name, after, count) for table, count in steps.items())
    counted = _sum(tx.connection, name, after, last)
    further = replace(quota, counted_to=None if last == PAST else last.decode())
    protections.save(tx, bucket, replace(bucket.protection, quota=further))
    ledgers.owe(tx, quota.ledger, counted)
    return last != PAST


def usage(connection: Connection, name: str) -> tuple[Quota, Usage] | None:
    quota = buckets.get(connection, name).protection.quota
    return (quota, ledgers.read(connection, quota.ledger)) if quota else None


def _key_ahead(connection: Connection, table: Table, bucket: str, after: bytes, count: int) -> bytes:
    keys = select(table.c.key).where(table.c.bucket == bucket, table.c.key > after).order_by(table.c.key)
    return connection.scalar(keys.offset(count - 1).limit(1)) or PAST


def _sum(connection: Connection, bucket: str, after: bytes, last: bytes) -> Usage:
    total, parts = Usage(), uploads.join(upload_parts, upload_parts.c.upload == uploads.c.id)
    for named, sized, source in (
        (objects, objects, objects),
        (versions, versions, versions),
        (uploads, upload_parts, parts),
    ):
        query = select(func.sum(sized.c.size), func.count(sized.c.size)).select_from(source)
        within = named.c.bucket == bucket, named.c.key > after, named.c.key <= last
        size, count = connection.execute(query.where(*within)).one()
        total = total.plus(Usage(int(size or 0), 0 if named is uploads else count))
    return total
