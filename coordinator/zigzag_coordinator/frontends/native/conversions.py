"""The catalog's records as the API's models, and back. No I/O."""

from datetime import UTC, datetime, time

from zigzag_client import models
from zigzag_coordinator.catalog.records import Bucket, StoredObject, Version
from zigzag_coordinator.catalog.safeguards import UNLOCKED, LifecycleRule, Lock, Retention
from zigzag_coordinator.frontends.access import actions
from zigzag_coordinator.frontends.access.decision import is_open
from zigzag_coordinator.frontends.access.permits import Permit


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def bucket_info(bucket: Bucket) -> models.Bucket:
    protection, default = bucket.protection, bucket.protection.default_retention
    return models.Bucket(
        name=bucket.name,
        created=moment(bucket.created_at),
        public=bucket.settings.public,
        versioning=protection.versioning or "off",
        object_lock=protection.locking,
        default_retention=default
        and models.DefaultRetention(mode=default.mode, days=default.days, years=default.years),
        encrypted=protection.encrypts,
        has_policy=bool(bucket.settings.sharing.policy),
        open=is_open(bucket),
    )


def object_info(stored: StoredObject, permit: Permit, with_null: bool = False) -> models.ObjectInfo:
    lock = permit.visible_lock(stored)
    sees_metadata = not stored.attributes.metadata or permit.allows(actions.GET_OBJECT, stored.key, stored)
    return models.ObjectInfo(
        key=stored.key,
        size=stored.size,
        etag=stored.etag,
        crc64nvme=f"{stored.crc64:016x}",
        modified=moment(stored.modified_at),
        content_type=stored.attributes.content_type,
        metadata=stored.attributes.metadata if sees_metadata else {},
        version_id=stored.version if with_null else stored.shown_version,
        retention=lock.retention and models.Retention(mode=lock.retention.mode, until=moment(lock.retention.until)),
        legal_hold=bool(lock.legal_hold),
        encryption=_encryption_of(stored),
    )


def version_info(version: Version, permit: Permit) -> models.VersionInfo:
    return models.VersionInfo(
        key=version.key,
        version_id=version.version,
        modified=moment(version.modified_at),
        latest=version.retired_at is None,
        object=object_info(version, permit, with_null=True) if isinstance(version, StoredObject) else None,
    )


def version_headers(stored: StoredObject, lock: Lock = UNLOCKED) -> dict[str, str]:
    headers = {models.VERSION_HEADER: stored.shown_version} if stored.shown_version else {}
    if lock.retention:
        headers[models.RETENTION_HEADER] = f"{lock.retention.mode} {moment(lock.retention.until).isoformat()}"
    if lock.legal_hold:
        headers[models.LEGAL_HOLD_HEADER] = "true"
    if encryption := _encryption_of(stored):
        headers[models.ENCRYPTION_HEADER] = encryption
    return headers


def to_retention(given: models.Retention | None) -> Retention | None:
    return Retention.asked(given.mode, given.until.timestamp()) if given else None


def to_rule(given: models.LifecycleRule, known: LifecycleRule | None) -> LifecycleRule:
    """One that comes back unchanged keeps the form in which an S3 client wrote it."""
    if known and rule_info(known) == given:
        return known
    return LifecycleRule(
        **given.model_dump(exclude={"expire_date", "remove_markers"}),
        expire_at=datetime.combine(given.expire_date, time(), UTC).timestamp() if given.expire_date else None,
        remove_markers=given.remove_markers or None,
    )


def rule_info(rule: LifecycleRule) -> models.LifecycleRule:
    same = models.LifecycleRule.model_fields.keys() - {"expire_date", "remove_markers"}
    return models.LifecycleRule(
        **{name: getattr(rule, name) for name in same},
        expire_date=None if rule.expire_at is None else moment(rule.expire_at).date(),
        remove_markers=bool(rule.remove_markers),
    )


def _encryption_of(stored: StoredObject) -> models.Encryption | None:
    if stored.envelope is None:
        return None
    return "customer-key" if stored.envelope.needs_customer_key else "master-key"
