"""What a lock forbids. No I/O.

`overrule` means that an admin has asked to get past governance retention. Nothing gets past compliance retention.
"""

from dataclasses import replace
from datetime import UTC, datetime

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.records import StoredObject
from zigzag_coordinator.catalog.safeguards import DefaultRetention, Lock, Protection, Retention
from zigzag_coordinator.errors import InvalidRequestError, InvalidRetentionPeriodError, ObjectLockedError

MOST_DAYS = 36_525  # Of a default: 100 years.

_LAST_END = datetime(9999, 1, 1, tzinfo=UTC).timestamp()  # So that every time zone can still write it.


def check_removal(stored: StoredObject, now: float, overrule: bool) -> None:
    if stored.lock.legal_hold:
        raise ObjectLockedError(f"{_name(stored)} is under a legal hold, which an admin key must lift first.")
    check_retention_change(stored, None, now, overrule)


def check_retention_change(stored: StoredObject, new: Retention | None, now: float, overrule: bool) -> None:
    """Anyone who may write may prolong a retention."""
    old = stored.lock.retention_at(now)
    if old is None or (new and new.mode == old.mode and new.until >= old.until):
        return
    until = datetime.fromtimestamp(old.until, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    if old.mode == "compliance":
        raise ObjectLockedError(f"{_name(stored)} is locked in compliance mode until {until}. No key gets past that.")
    if not overrule:
        raise ObjectLockedError(
            f"{_name(stored)} is locked in governance mode until {until}. An admin key can ask to bypass that."
        )


def check_retention(retention: Retention | None, now: float) -> None:
    """Of one that a client gives."""
    if retention and not now < retention.until < _LAST_END:
        raise InvalidArgumentError("A retention must end in the future, and before the year 9999.")


def check_default(default: DefaultRetention) -> None:
    counts = [count for count in (default.days, default.years) if count is not None]
    if len(counts) != 1 or not 1 <= counts[0] <= MOST_DAYS or default.in_days > MOST_DAYS:
        raise InvalidRetentionPeriodError("A default retention has either days or years, from 1 day to 100 years.")


def is_weaker(new: DefaultRetention | None, old: DefaultRetention | None) -> bool:
    if new is None or old is None:
        return old is not None
    return new.in_days < old.in_days or (old.mode, new.mode) == ("compliance", "governance")


def require_locking(bucket: str, protection: Protection) -> None:
    if not protection.locking:
        raise InvalidRequestError(f"Bucket {bucket!r} doesn't have object lock enabled.")


def for_new_version(protection: Protection, asked: Lock, now: float) -> Lock:
    if protection.default_retention and not asked.retention_at(now):  # That of a long upload may have ended.
        return replace(asked, retention=protection.default_retention.starting(now))
    return asked


def _name(stored: StoredObject) -> str:
    return f"Version {stored.version} of {stored.key!r}"
