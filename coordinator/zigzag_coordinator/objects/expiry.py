"""What lifecycle rules may say, and when they have something expire. No I/O."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.standings import MOST_KEPT, Standing
from zigzag_coordinator.catalog.records import DeleteMarker, StoredObject, Upload, Version
from zigzag_coordinator.catalog.safeguards import DAY_S, LifecycleRule
from zigzag_coordinator.objects import limits

MOST_RULES = 1000
MOST_DAYS = 365_250
MAX_ID_LENGTH = 255

_LAST_DATE = datetime(9999, 12, 31, tzinfo=UTC).timestamp()


class Expiry(NamedTuple):
    at: float
    rule_id: str


def check_rules(rules: Sequence[LifecycleRule]) -> None:
    if len(rules) > MOST_RULES:
        raise InvalidArgumentError(f"A bucket may have {MOST_RULES:,} lifecycle rules.")
    seen = set[str]()
    for rule in rules:
        if problem := "has the id of another" if rule.id in seen else next(_problems(rule), None):
            raise InvalidArgumentError(f"The lifecycle rule {rule.id[:80]!r} {problem}.")
        limits.check_tags(rule.tags, limits.MAX_OBJECT_TAGS)
        seen.add(rule.id)


def of_version(rules: Sequence[LifecycleRule], standing: Standing, day_s: float) -> Expiry | None:
    """The earliest, as things stand. It knows nothing of locks."""
    due = ((_due(rule, standing, day_s), rule.id) for rule in rules if _is_for(rule, standing.version))
    return min((Expiry(at, rule_id) for at, rule_id in due if at is not None), default=None)


def of_upload(rules: Sequence[LifecycleRule], upload: Upload, day_s: float) -> Expiry | None:
    matching = (rule for rule in rules if rule.enabled and upload.name.key.startswith(rule.prefix))
    due = (Expiry(_after(upload.created_at, rule.upload_days, day_s), rule.id) for rule in matching if rule.upload_days)
    return min(due, default=None)


def covering_prefixes(rules: Sequence[LifecycleRule]) -> list[str]:
    """The fewest under which all their keys lie, in order."""
    prefixes: list[str] = []
    for prefix in sorted(rule.prefix for rule in rules):
        if not (prefixes and prefix.startswith(prefixes[-1])):
            prefixes.append(prefix)
    return prefixes


def _is_for(rule: LifecycleRule, version: Version) -> bool:
    if not (rule.enabled and version.key.startswith(rule.prefix)):
        return False
    if isinstance(version, DeleteMarker):
        return not rule.looks_at_objects
    return (
        rule.tags.items() <= version.attributes.tags.items()
        and (rule.larger_than_bytes is None or version.size > rule.larger_than_bytes)
        and (rule.smaller_than_bytes is None or version.size < rule.smaller_than_bytes)
    )


def _due(rule: LifecycleRule, standing: Standing, day_s: float) -> float | None:
    version = standing.version
    if version.retired_at is not None:
        is_spared = isinstance(version, StoredObject) and standing.newer < (rule.noncurrent_kept or 0)
        if is_spared or not (rule.noncurrent_days or rule.noncurrent_kept):
            return None
        return _after(version.retired_at, rule.noncurrent_days, day_s) if rule.noncurrent_days else version.retired_at
    if not (isinstance(version, StoredObject) or standing.is_lone_marker):
        return None
    if standing.is_lone_marker and rule.remove_markers:
        return version.modified_at
    return _after(version.modified_at, rule.expire_days, day_s) if rule.expire_days else rule.expire_at


def _after(moment: float, days: int, day_s: float) -> float:
    """As in S3, real days run on to the next midnight UTC."""
    return math.ceil(moment / DAY_S + days) * DAY_S if day_s == DAY_S else moment + days * day_s


def _problems(rule: LifecycleRule) -> Iterator[str]:
    days = [count for count in (rule.expire_days, rule.noncurrent_days, rule.upload_days) if count is not None]
    sizes = [size for size in (rule.larger_than_bytes, rule.smaller_than_bytes) if size is not None]
    if not 1 <= len(rule.id) <= MAX_ID_LENGTH or limits.CONTROL.search(rule.id):
        yield f"needs an id of 1 to {MAX_ID_LENGTH} characters, without control characters"
    if len(rule.prefix.encode()) > limits.MAX_KEY_BYTES or limits.CONTROL.search(rule.prefix):
        yield f"needs a prefix of up to {limits.MAX_KEY_BYTES:,} bytes, without control characters"
    if not all(1 <= count <= MOST_DAYS for count in days):
        yield f"must count days from 1 to {MOST_DAYS:,}"
    if not (days or rule.expire_at is not None or rule.remove_markers is not None or rule.noncurrent_kept is not None):
        yield "does nothing: have it expire objects, noncurrent versions, delete markers or uploads"
    if rule.expire_at is not None and (rule.expire_at % DAY_S or not 0 <= rule.expire_at <= _LAST_DATE):
        yield "needs its date to be a midnight UTC, from 1970 to 9999"
    if (rule.expire_days is not None) + (rule.expire_at is not None) + bool(rule.remove_markers) > 1:
        yield "may expire by age, expire by date or remove delete markers, but only one of those"
    if rule.noncurrent_kept is not None and not 1 <= rule.noncurrent_kept <= MOST_KEPT:
        yield f"can keep from 1 to {MOST_KEPT} noncurrent versions"
    if not all(0 <= size <= limits.MAX_OBJECT_BYTES for size in sizes) or sizes != sorted(set(sizes)):
        yield "needs sizes of up to 5 TiB, with the lower bound below the upper"
    if rule.looks_at_objects and (rule.remove_markers or rule.upload_days):
        yield "can't pick delete markers or unfinished uploads by tag or by size"
