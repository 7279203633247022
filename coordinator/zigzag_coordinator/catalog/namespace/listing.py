"""A page of a bucket's objects, or of all their versions."""

import heapq
from dataclasses import dataclass
from itertools import groupby, islice

from sqlalchemy import Connection

from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.namespace import buckets, past_versions, rows
from zigzag_coordinator.catalog.namespace.walks import Walk
from zigzag_coordinator.catalog.records import StoredObject, Version
from zigzag_coordinator.catalog.safeguards import Protection

_OBJECTS, _PAST_VERSIONS = Walk(rows.OBJECT_COLUMNS, rows.to_object), Walk(rows.VERSION_COLUMNS, rows.to_version)


@dataclass(frozen=True, slots=True)
class Page:
    objects: list[StoredObject]
    prefixes: list[str]
    next: str | None  # The last key or prefix of this page, if more follow.


@dataclass(frozen=True, slots=True)
class VersionPage:
    protection: Protection
    versions: list[Version]  # By key, and each key's newest first.
    prefixes: list[str]
    next: tuple[str, str | None] | None  # The last key and version id, or prefix, of this page, if more follow.


def page(connection: Connection, bucket: str, prefix: str, delimiter: str, after: str, limit: int) -> Page:
    walk = _OBJECTS.entries(connection, bucket, prefix, delimiter, after, None, limit + 1)
    entries = list(islice(walk, limit))
    if not entries:
        buckets.require(connection, bucket)
    more = bool(entries) and next(walk, None) is not None
    return Page(
        [entry for entry in entries if isinstance(entry, StoredObject)],
        [entry for entry in entries if isinstance(entry, str)],
        _order(entries[-1])[0] if more else None,
    )


def version_page(
    connection: Connection,
    bucket: str,
    prefix: str,
    delimiter: str,
    after: tuple[str, str | None],
    limit: int,
    whole_key: bool = False,
) -> VersionPage:
    """`after` is a key, and one of its version ids, or None to pass over all its versions."""
    key, version_id = after
    with snapshot(connection):
        protection = buckets.get(connection, bucket).protection
        place = None if version_id is None else past_versions.place_of(connection, bucket, key, version_id)
        found = versions_after(connection, bucket, prefix, delimiter, key, place, limit + 1)
    if whole_key:  # It sorts before every longer one.
        found = [entry for entry in found if _order(entry)[0] == prefix]
    entries, following = found[:limit], None
    if entries and len(found) > limit:
        following = (last, None) if isinstance(last := entries[-1], str) else (last.key, last.version)
    return VersionPage(
        protection,
        [entry for entry in entries if not isinstance(entry, str)],
        [entry for entry in entries if isinstance(entry, str)],
        following,
    )


def versions_after(
    connection: Connection, bucket: str, prefix: str, delimiter: str, key: str, place: int | None, count: int
) -> list[Version | str]:
    """Within a snapshot."""
    where = connection, bucket, prefix, delimiter, key, place, count
    merged = heapq.merge(_PAST_VERSIONS.entries(*where), _OBJECTS.entries(*where), key=_order)
    return [next(same) for _, same in islice(groupby(merged, _order), count)]  # Both may give a prefix.


def _order(entry: Version | str) -> tuple[str, int]:
    return (entry, past_versions.NEWEST) if isinstance(entry, str) else (entry.key, entry.place)
