"""Quotas: the ledger stays exact, while the bucket is being counted too, and no two writers pass a limit together."""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from tests.coordinator.catalog.support import BUCKET, add_segment, edit, put, read, rows, write
from tests.coordinator.catalog.test_side_by_side import book, stalled
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.namespace import buckets, deletions, objects, protections, tallies, uploads
from zigzag_coordinator.catalog.namespace.deletions import Deletion
from zigzag_coordinator.catalog.records import Attributes, Extent
from zigzag_coordinator.errors import BusyError, NoSuchKeyError, QuotaExceededError
from zigzag_coordinator.objects.multipart import complete
from zigzag_coordinator.objects.part_assembly import Manifest, NamedPart

ETAG = "0" * 32


def set_quota(database, most_bytes=None, most_objects=None):
    edit(database, tallies.set_quota, BUCKET, most_bytes, most_objects)
    while edit(database, tallies.count_on, BUCKET):
        pass


def used(database):
    return read(database, tallies.usage, BUCKET)[1]


def held(database):
    found = rows(database, schema.objects) + rows(database, schema.versions)
    sizes = [row.size for row in found if row.content and row.bucket == BUCKET]
    return sum(sizes) + sum(row.size for row in rows(database, schema.upload_parts)), len(sizes)


def writer_of(database):
    """Makes operations that store so many bytes. Its segment stays in use."""
    write(database, buckets.create, "other")
    segment = write(database, lambda tx: (put(tx, "k", [Extent(own := add_segment(tx, 0), 0, 1)], "other"), own)[1])
    return lambda size: [Extent(segment, 0, size)] if size else []


@pytest.mark.parametrize("seed", range(2))
def test_the_ledger_is_exact_whatever_is_written_while_the_bucket_is_counted(database, monkeypatch, seed):
    monkeypatch.setattr(tallies, "ROWS_AT_ONCE", 2)
    rng, extents, begun = random.Random(seed), writer_of(database), []

    def change(tx):
        key, parts = rng.choice("abcdefghijkl"), extents(rng.randrange(1, 100))
        match rng.randrange(9):
            case 0 | 1:
                put(tx, key, parts)
            case 2:
                objects.delete(tx, BUCKET, key)
            case 3:
                found = objects.claim_version(tx, BUCKET, key, None)
                deletions.delete(tx, BUCKET, Deletion(key, rng.choice(["null", found and found.version])))
            case 4:
                old = objects.claim_existing(tx, BUCKET, key)
                objects.patch(tx, BUCKET, old, replace(old, size=old.size + parts[0].length), old.size, parts)
            case 5:
                begun.append(uploads.create(tx, BUCKET, key, Attributes(), None, False).name)
                for number in 1, 1, 2:
                    uploads.put_part(tx, begun[-1], number, parts, ETAG, 0, None)
            case 6 if begun:
                uploads.abort(tx, begun.pop(0))
            case 7 if begun:
                complete(tx, begun.pop(), Manifest([NamedPart(2, ETAG)]), lambda _: None)
            case 8 if seed:
                protections.set_versioning(tx, BUCKET, rng.choice(["enabled", "suspended"]))

    def churn(count):
        for _ in range(count):
            with suppress(NoSuchKeyError):
                edit(database, change)

    churn(40)
    edit(database, tallies.set_quota, BUCKET, 1 << 40, None)
    steps = 0
    while edit(database, tallies.count_on, BUCKET):
        churn(6)
        steps += 1
    assert steps > 1
    for _ in range(3):
        assert used(database) == held(database)
        churn(10)
        assert used(database) == held(database)
        book(database)


def test_what_does_not_grow_always_has_room(database):
    extents = writer_of(database)
    for key in "ab":
        edit(database, put, key, extents(10))
    set_quota(database, 15, 2)
    for key, size in ("a", 11), ("c", 0):
        with pytest.raises(QuotaExceededError):
            edit(database, put, key, extents(size))
    edit(database, put, "a", extents(9))
    edit(database, objects.delete, BUCKET, "b")
    edit(database, put, "c", extents(6))
    assert used(database) == held(database) == (15, 2)


def test_a_past_null_version_makes_room_for_the_one_that_replaces_it(database):
    extents = writer_of(database)
    for size, versioning in (900, "enabled"), (50, "suspended"):
        edit(database, put, "k", extents(size))
        edit(database, protections.set_versioning, BUCKET, versioning)
    set_quota(database, 1000, 2)
    edit(database, put, "k", extents(100))
    assert used(database) == (150, 2)


def test_writes_that_share_a_transaction_count_together(database):
    set_quota(database, most_objects=2)
    outcomes = edit(database, lambda tx: [tx.attempt(put, key) for key in "abc"])
    assert [isinstance(each, QuotaExceededError) for each in outcomes] == [False, False, True]


def test_a_ledger_goes_with_its_quota_and_with_its_bucket(database):
    for end in lambda: set_quota(database), lambda: edit(database, buckets.delete, BUCKET):
        set_quota(database, 100)
        edit(database, put, "k")
        book(database)
        assert [tuple(row[1:]) for row in rows(database, schema.ledgers)] == [(0, 1)]
        edit(database, objects.delete, BUCKET, "k")
        end()
        book(database)
        assert rows(database, schema.ledgers) == []


def test_writers_go_side_by_side_until_the_room_is_short(shared):
    set_quota(shared, most_objects=1_000_000)
    with stalled(shared, lambda tx: put(tx, "a")):
        edit(shared, put, "b")
    set_quota(shared, most_objects=3)
    with stalled(shared, lambda tx: put(tx, "c")), pytest.raises(BusyError):
        edit(shared, put, "d")
    with pytest.raises(QuotaExceededError):
        edit(shared, put, "d")
