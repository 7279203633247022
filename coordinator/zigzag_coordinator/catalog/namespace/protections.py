"""Sets a bucket's versioning, object lock, lifecycle rules, encryption and sharing."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pydantic import TypeAdapter
from sqlalchemy import Connection, select
from xxhash import xxh3_128_hexdigest

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import buckets, claims, lock_rules, rows
from zigzag_coordinator.catalog.records import Bucket, BucketSettings
from zigzag_coordinator.catalog.safeguards import DefaultRetention, LifecycleRule, Protection, Versioning
from zigzag_coordinator.catalog.schema import buckets as table
from zigzag_coordinator.errors import AccessDeniedError, InvalidBucketStateError

_RULES = TypeAdapter(tuple[LifecycleRule, ...])


def set_versioning(tx: Transaction, name: str, versioning: Versioning) -> Bucket:
    bucket = buckets.claim_whole(tx, name)
    if bucket.protection.locking and versioning != "enabled":
        raise InvalidBucketStateError(f"Bucket {name!r} has object lock, so its versioning can't be suspended.")
    since = bucket.protection.versioned_at or (tx.now if versioning == "enabled" else 0)
    return save(tx, bucket, replace(bucket.protection, versioning=versioning, versioned_at=since))


def set_locking(tx: Transaction, name: str, default: DefaultRetention | None, is_admin: bool) -> Bucket:
    """Enable object lock, for good, and set what retention new versions get."""
    if default:
        lock_rules.check_default(default)
    bucket = buckets.claim_whole(tx, name)
    if bucket.protection.versioning != "enabled":
        raise InvalidBucketStateError(f"Object lock needs versioning. Enable that for bucket {name!r} first.")
    if lock_rules.is_weaker(default, bucket.protection.default_retention) and not is_admin:
        raise AccessDeniedError("Only an admin key may shorten, soften or remove a bucket's default retention.")
    return save(tx, bucket, replace(bucket.protection, locking=True, default_retention=default))


def create_with_locking(tx: Transaction, name: str, region: str) -> tuple[Bucket, bool]:
    """`buckets.create`. One that is there must have object lock already, since to give it that is for good."""
    tx.require_upgraded()
    bucket, is_new = buckets.create(tx, name, region)
    if is_new:
        return save(tx, bucket, Protection("enabled", tx.now, locking=True)), True
    if not bucket.protection.locking:
        raise InvalidBucketStateError(f"Bucket {name!r} exists without object lock. Enable versioning, and then that.")
    return bucket, False


def set_rules(tx: Transaction, name: str, rules: Sequence[LifecycleRule]) -> Bucket:
    text = _RULES.dump_json(tuple(rules), exclude_defaults=True) if rules else b""
    bucket = buckets.claim_whole(tx, name)
    protection = replace(bucket.protection, rules_digest=xxh3_128_hexdigest(text) if rules else "")
    return save(tx, bucket, protection, lifecycle=text.decode() or None)


def set_encryption(tx: Transaction, name: str, encrypts: bool) -> Bucket:
    bucket = buckets.claim_whole(tx, name)
    return save(tx, bucket, replace(bucket.protection, encrypts=encrypts))


def configure(tx: Transaction, name: str, change: Callable[[BucketSettings], BucketSettings]) -> Bucket:
    """`buckets.configure`, for a change that may be to its sharing."""
    bucket = buckets.claim(tx, name)
    old, new = bucket.settings.sharing, (settings := change(bucket.settings)).sharing
    if replace(new, ownership=old.ownership) != old:  # The first release accepts an ownership too.
        bar_first_release(tx, name)
    return buckets.configure(tx, name, lambda _: settings)


def bar_first_release(tx: Transaction, name: str) -> None:
    """Before the bucket gets something that the first release would pass over, or misread."""
    if not buckets.get(tx.connection, name).protection.bars_first_release:
        bucket = buckets.claim_whole(tx, name)
        save(tx, bucket, replace(bucket.protection, bars_first_release=True))


def rules_of(connection: Connection, name: str) -> tuple[str, tuple[LifecycleRule, ...]]:
    """Their digest, and they."""
    buckets.require(connection, name)
    row = connection.execute(select(table.c.protection, table.c.lifecycle).where(table.c.name == name)).first()
    return (
        (rows.protection_from_json(row[0]).rules_digest, _RULES.validate_json(row[1])) if row and row[1] else ("", ())
    )


def rule_digests(connection: Connection) -> dict[str, str]:
    """Of each bucket that has rules."""
    found = connection.execute(select(table.c.name, table.c.protection).where(table.c.lifecycle.is_not(None)))
    return {name: rows.protection_from_json(protection).rules_digest for name, protection in found}


def save(tx: Transaction, bucket: Bucket, protection: Protection, **more: str | None) -> Bucket:
    if protection != bucket.protection:
        tx.require_upgraded()
        tx.update(table, {"name": bucket.name}, protection=rows.protection_to_json(protection), **more)
        claims.note_bucket_changed(tx, bucket.name)
    return replace(bucket, protection=protection)
