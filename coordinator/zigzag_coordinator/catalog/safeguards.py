"""What keeps versions from being deleted, what has them deleted, and what bounds them. All are stored as JSON."""

import math
from dataclasses import dataclass, field
from typing import Literal

Versioning = Literal["enabled", "suspended"]
Mode = Literal["governance", "compliance"]

DAY_S = 86400


@dataclass(frozen=True, slots=True)
class Retention:
    mode: Mode
    until: float

    @classmethod
    def asked(cls, mode: Mode, until: float) -> "Retention":
        """In milliseconds, as S3 shows it. Or a client that sent back what it was shown would shorten it."""
        return cls(mode, math.floor(round(until * 1000, 3)) / 1000)


@dataclass(frozen=True, slots=True)
class Lock:
    """Of one version."""

    retention: Retention | None = None
    legal_hold: bool | None = None  # None if it was never set.

    def retention_at(self, now: float) -> Retention | None:
        return self.retention if self.retention and self.retention.until > now else None


@dataclass(frozen=True, slots=True)
class DefaultRetention:
    """For a bucket's new versions. It has days or years."""

    mode: Mode
    days: int | None = None
    years: int | None = None

    @property
    def in_days(self) -> int:
        return self.days or math.ceil(365.25 * (self.years or 0))  # Never less than the calendar would give.

    def starting(self, now: float) -> Retention:
        return Retention(self.mode, math.ceil(now) + self.in_days * DAY_S)


@dataclass(frozen=True, slots=True)
class Quota:
    ledger: str  # Names its row in `schema.ledgers`. A quota that is lifted and set again gets a new one.
    most_bytes: int | None = None
    most_objects: int | None = None
    counted_to: str | None = None  # The last key that the ledger covers, while the bucket is still being counted.

    def covers(self, key: str) -> bool:
        return self.counted_to is None or key <= self.counted_to


@dataclass(frozen=True, slots=True)
class Protection:
    """Of a bucket. Every request reads it, so it is small."""

    versioning: Versioning | None = None  # Once set, it never is None again.
    versioned_at: float = 0  # When it was first enabled.
    locking: bool = False  # Once set, it stays, and so does versioning.
    default_retention: DefaultRetention | None = None
    rules_digest: str = ""  # Of its lifecycle rules, if it has any.
    encrypts: bool = False  # New objects are encrypted, even if their writers don't ask for it.
    quota: Quota | None = None
    bars_first_release: bool = False  # It has had encrypted objects, a policy or the like, which that would misread.


@dataclass(frozen=True, slots=True)
class LifecycleRule:
    id: str
    enabled: bool = True
    # Which versions it is for.
    prefix: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    larger_than_bytes: int | None = None
    smaller_than_bytes: int | None = None
    # What it does.
    expire_days: int | None = None
    expire_at: float | None = None
    remove_markers: bool | None = None  # Those that no longer hide any version.
    noncurrent_days: int | None = None
    noncurrent_kept: int | None = None
    upload_days: int | None = None
    has_bare_prefix: bool = False  # It came in S3's older form, without a filter, and goes back in it.
    least_size_label: str = ""  # What an S3 client said of transitions, which no rule has. It goes back too.

    @property
    def looks_at_objects(self) -> bool:
        """Then it is for no delete marker and no upload."""
        return bool(self.tags) or self.larger_than_bytes is not None or self.smaller_than_bytes is not None


UNLOCKED, UNPROTECTED = Lock(), Protection()
