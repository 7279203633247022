"""Changes the lock of a version."""

from collections.abc import Callable
from dataclasses import replace

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, lock_rules, objects, succession
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.catalog.safeguards import Lock
from zigzag_coordinator.errors import AccessDeniedError


def change(
    tx: Transaction,
    bucket: str,
    key: str,
    version_id: str | None,
    relock: Callable[[Lock], Lock],
    *,
    is_admin: bool,
    bypass: bool,
) -> StoredObject:
    lock_rules.require_locking(bucket, claims.of_bucket(tx, bucket))
    stored = objects.claim_existing(tx, bucket, key, version_id)
    old, new = stored.lock, relock(stored.lock)
    if new.retention != old.retention:
        lock_rules.check_retention(new.retention, tx.now)
        lock_rules.check_retention_change(stored, new.retention, tx.now, overrule=is_admin and bypass)
    if old.legal_hold and not new.legal_hold and not is_admin:
        raise AccessDeniedError("Only an admin key may lift a legal hold.")
    return succession.amend(tx, bucket, replace(stored, lock=new))
