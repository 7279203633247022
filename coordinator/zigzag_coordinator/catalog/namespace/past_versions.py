"""Looks up the versions that are not in `objects`: the noncurrent ones, and delete markers."""

import re
import secrets

from sqlalchemy import Connection, bindparam, func, select

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.engine.prepared import Prepared
from zigzag_coordinator.catalog.namespace import rows
from zigzag_coordinator.catalog.records import NULL_VERSION, Version
from zigzag_coordinator.catalog.safeguards import UNPROTECTED, Protection
from zigzag_coordinator.catalog.schema import versioned_keys, versions

NEWEST, OLDEST = -(1 << 62), 0  # Every place lies between these.

_ID = re.compile(r"[0-9a-f]{24}")
_PLACE_DIGITS = 14
_OF_KEY = versions.c.bucket == bindparam("bucket"), versions.c.key == bindparam("key")
_FIRST = select(*rows.VERSION_COLUMNS).where(*_OF_KEY).order_by(versions.c.place).limit(1)
_FROM = Prepared(_FIRST.where(versions.c.place >= bindparam("place")))
_WITH_BYTES = versions.c.size >= 0
_FIRST_WITH_BYTES = Prepared(_FIRST.where(_WITH_BYTES))
_NEWER = select(versions.c.place).where(*_OF_KEY, versions.c.place < bindparam("place"), _WITH_BYTES)
_COUNT_NEWER = Prepared(select(func.count()).select_from(_NEWER.limit(bindparam("most")).subquery()))
_NULL_PLACE = Prepared(select(versioned_keys.c.null_place).filter_by(bucket=bindparam("bucket"), key=bindparam("key")))


def place_at(moment: float) -> int:
    return -round(moment * 1e6)


def moment_of(place: int) -> float:
    return -place / 1e6


def new_id(place: int) -> str:
    """It tells the place, so that a listing can go on after a version that has since been deleted."""
    return f"{-place:0{_PLACE_DIGITS}x}{secrets.token_hex(5)}"


def check_id(version_id: str | None) -> None:
    if version_id is not None and version_id != NULL_VERSION and not _ID.fullmatch(version_id):
        raise InvalidArgumentError(f"{version_id[:80]!r} isn't a version id: those have 24 hex digits, or are `null`.")


def place_of(connection: Connection, bucket: str, key: str, version_id: str) -> int:
    """Where the version is, if it is anywhere."""
    if version_id != NULL_VERSION:
        return -int(version_id[:_PLACE_DIGITS], 16)
    found = _NULL_PLACE.query(connection, **rows.of_key(bucket, key))
    return int(found[0][0]) if found else OLDEST


def find(
    connection: Connection, bucket: str, key: str, version_id: str, protection: Protection = UNPROTECTED
) -> Version | None:
    found = newest(connection, bucket, key, place_of(connection, bucket, key, version_id), protection)
    return found if found and found.version == version_id else None


def newest(
    connection: Connection, bucket: str, key: str, place: int = NEWEST, protection: Protection = UNPROTECTED
) -> Version | None:
    """At this place, or older."""
    found = _FROM.query(connection, **rows.of_key(bucket, key), place=place)
    return rows.to_version(found[0], protection) if found else None


def has_bytes(connection: Connection, bucket: str, key: str) -> bool:
    """Whether any is not a delete marker."""
    return bool(_FIRST_WITH_BYTES.query(connection, **rows.of_key(bucket, key)))


def count_newer(connection: Connection, bucket: str, key: str, place: int, most: int) -> int:
    """How many of them, up to `most`, are newer than this place and have bytes."""
    return int(_COUNT_NEWER.query(connection, **rows.of_key(bucket, key), place=place, most=most)[0][0])
