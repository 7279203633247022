"""Versions, each with what lifecycle rules need to know of its key's others."""

from dataclasses import dataclass

from sqlalchemy import Connection

from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.namespace import listing, past_versions
from zigzag_coordinator.catalog.records import DeleteMarker, StoredObject, Version

MOST_KEPT = 100  # Noncurrent versions that a rule can spare.


@dataclass(frozen=True, slots=True)
class Standing:
    version: Version
    newer: int = 0  # Noncurrent versions with bytes that are newer. It is exact up to `MOST_KEPT`.
    is_lone_marker: bool = False


def of(connection: Connection, bucket: str, version: Version, most_kept: int = MOST_KEPT) -> Standing:
    if version.retired_at is not None:
        return Standing(version, past_versions.count_newer(connection, bucket, version.key, version.place, most_kept))
    is_marker = isinstance(version, DeleteMarker)
    return Standing(
        version, 0, is_marker and not past_versions.newest(connection, bucket, version.key, version.place + 1)
    )


def page(connection: Connection, bucket: str, prefix: str, key: str, place: int | None, count: int) -> list[Standing]:
    """Of the `count` versions that follow this one."""
    with snapshot(connection):
        entries = listing.versions_after(connection, bucket, prefix, "", key, place, count + 1)
        found = [entry for entry in entries if not isinstance(entry, str)]
        newer = of(connection, bucket, found[0]).newer if found else 0
    standings = []
    for version, following in zip(found[:count], [*found[1:], None], strict=False):
        is_last = following is None or following.key != version.key
        is_latest_marker = isinstance(version, DeleteMarker) and version.retired_at is None
        standings.append(Standing(version, newer, is_latest_marker and is_last))
        newer = 0 if is_last else newer + (isinstance(version, StoredObject) and version.retired_at is not None)
    return standings
