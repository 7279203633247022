"""Commits that PostgreSQL makes side by side: what a stalled one holds up, and what stays exact."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from itertools import count

import psycopg
import pytest

from tests.coordinator.catalog.support import (
    BUCKET,
    NODES,
    OTHER_RUN,
    RUN,
    delete,
    edit,
    lacking,
    live_bytes,
    planned,
    prepare,
    put,
    read,
    rows,
    store,
    write,
)
from tests.harness import wait_for
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.coordination import cluster_row, coordinator_runs
from zigzag_coordinator.catalog.engine import outbox, unbooked
from zigzag_coordinator.catalog.engine.database import Database
from zigzag_coordinator.catalog.namespace import (
    buckets,
    claims,
    contents,
    deletions,
    listing,
    objects,
    protections,
    uploads,
)
from zigzag_coordinator.catalog.namespace.deletions import Deletion
from zigzag_coordinator.catalog.placement import nodes, repair_queue, segments
from zigzag_coordinator.catalog.records import Attributes, Extent
from zigzag_coordinator.catalog.upkeep import garbage
from zigzag_coordinator.cluster.own_run import Report
from zigzag_coordinator.cluster.state import _exchange
from zigzag_coordinator.errors import (
    BucketNotEmptyError,
    BusyError,
    CatalogUnavailableError,
    InvalidBucketStateError,
    RunClosedError,
    StaleCatalogError,
)


def book(database):
    write(database, lambda tx: None)


@contextmanager
def stalled(database, operation, beside=True):
    """Within the block, the other run has sent its changes and not yet their COMMIT."""
    begun, go_on = threading.Event(), threading.Event()

    def stall(tx):
        operation(tx)
        outbox.flush(tx.connection)
        begun.set()
        assert go_on.wait(60)

    with ThreadPoolExecutor(1) as pool:
        commit = pool.submit(write, database, stall, run=OTHER_RUN, beside=beside)
        wait_for(lambda: begun.is_set() or commit.done(), "the transaction to stall")
        try:
            yield
        finally:
            go_on.set()
        commit.result(60)


def test_a_stalled_commit_holds_up_only_its_own_keys(shared):
    pack = edit(shared, store, 0, "old", "neighbour")
    with stalled(shared, lambda tx: store(tx, 0, "old", "new")):
        for key in "old", "new":
            with pytest.raises(BusyError):
                edit(shared, store, 1, key)
        edit(shared, store, 1, "neighbour", "other")
        edit(shared, buckets.configure, BUCKET, lambda settings: replace(settings, public=True))
        edit(shared, _exchange, Report(0, 0, frozenset()), 0, {}, {})
        assert write(shared, nodes.declare_dead, NODES[7])
        assert live_bytes(shared)[pack] == 10
    book(shared)
    assert sorted(live_bytes(shared).values()) == [0, 20, 20]
    assert read(shared, cluster_row.get).segments == 2


def test_stalled_background_work_holds_up_no_client_and_no_heartbeat(shared):
    beat = type("Beat", (), {"witness": None, "free_bytes": 7, "writable": True})
    with stalled(shared, lambda tx: nodes.declare_dead(tx, NODES[0]), beside=False):
        edit(shared, store, 0, "key")
        first = edit(shared, _exchange, Report(0, 0, frozenset()), 0, {"id0": beat, "id1": beat}, {})
        assert [node.id for node in read(shared, nodes.present) if node.free_bytes == 7] == ["id1"]
    second = edit(shared, _exchange, Report(0, 0, frozenset()), 0, {}, first.noted)
    assert second.noted.keys() == {"id0"}, "The heartbeat that met a locked row is recorded at the next tick."


@pytest.mark.parametrize("change", ["death", "zones"])
def test_a_segment_is_judged_by_the_nodes_as_they_are_when_it_is_booked(shared, change):
    with stalled(shared, lambda tx: store(tx, 0, "key")):
        if change == "death":
            write(shared, nodes.declare_dead, NODES[0])
        for node in NODES[:3] if change == "zones" else ():
            write(shared, lambda tx, node=node: tx.update(schema.nodes, {"id": node.id}, zone="one"))
    assert read(shared, lacking).counts == ({("d", 2, 1): 1} if change == "death" else {})
    book(shared)
    found = read(shared, repair_queue.queued), read(shared, cluster_row.get).crowded
    assert found == ((1, 0) if change == "death" else (0, 1))


def test_a_segment_that_nothing_ever_used_is_collected(shared):
    segment = edit(shared, store, 0)
    book(shared)
    for run in RUN, OTHER_RUN:
        edit(shared, coordinator_runs.report, 1, read(shared, cluster_row.get).sequence, run=run)
    assert [placed.segment.id for placed in read(shared, garbage.collectable, 1e12, 0, 10, False)] == [segment]


def test_a_run_is_closed_only_between_its_commits(shared):
    with stalled(shared, lambda tx: store(tx, 0, "key")), pytest.raises(BusyError):
        write(shared, coordinator_runs.close, OTHER_RUN)
    write(shared, coordinator_runs.close, OTHER_RUN)
    with pytest.raises(RunClosedError):
        edit(shared, store, 1, "late", run=OTHER_RUN)


def test_a_settled_segment_is_refused_and_one_under_way_is_outwaited(shared):
    async def main():
        async with Catalog(shared) as catalog:
            with stalled(shared, lambda tx: store(tx, 0, "key")):
                edit(shared, coordinator_runs.report, 2, 0, run=OTHER_RUN)
                waiting = asyncio.create_task(catalog.outwait_edits())
                assert (await asyncio.wait([waiting], timeout=0.3))[1], "It must not end while the commit is open."
            await waiting

    asyncio.run(main())
    with pytest.raises(RunClosedError):
        edit(shared, store, 1, "late", run=OTHER_RUN)
    edit(shared, store, 2, "in time", run=OTHER_RUN)


def test_a_bucket_is_not_deleted_under_a_write(shared):
    with stalled(shared, lambda tx: put(tx, "key")), pytest.raises(BusyError):
        edit(shared, buckets.delete, BUCKET)
    with pytest.raises(BucketNotEmptyError):
        edit(shared, buckets.delete, BUCKET)


def test_parts_go_side_by_side_and_an_upload_ends_alone(shared):
    name = edit(shared, uploads.create, BUCKET, "key", Attributes(), None, False).name
    with stalled(shared, lambda tx: uploads.claim(tx, name, shared=True)):
        edit(shared, uploads.put_part, name, 2, [], "e", 0, None)
        with pytest.raises(BusyError):
            edit(shared, uploads.abort, name)
    edit(shared, uploads.abort, name)


def test_the_source_of_a_copy_is_neither_deleted_nor_compacted_under_it(shared):
    segment = edit(shared, store, 0, "source")
    with stalled(shared, lambda tx: objects.claim_source(tx, BUCKET, "source")):
        assert edit(shared, objects.claim_source, BUCKET, "source")
        with pytest.raises(BusyError):
            edit(shared, delete, "source")
        with pytest.raises(BusyError):
            write(shared, contents.claim_uses, [segment])


@pytest.mark.parametrize("state", ["new", "present", "deleted"])
@pytest.mark.parametrize("first", [put, delete])
def test_two_writes_to_a_versioned_key_never_commit_side_by_side(shared, state, first):
    edit(shared, protections.set_versioning, BUCKET, "enabled")
    for move in {"new": [], "present": [put], "deleted": [put, delete]}[state]:
        edit(shared, move, "key")
    with stalled(shared, lambda tx: first(tx, "key")):
        for second in put, delete:
            with pytest.raises(BusyError):
                edit(shared, second, "key")
        edit(shared, put, "other")


def test_a_past_version_is_not_compacted_under_a_write_to_its_key(shared):
    edit(shared, protections.set_versioning, BUCKET, "enabled")
    segment = edit(shared, store, 0, "key")
    edit(shared, delete, "key")
    with stalled(shared, lambda tx: objects.claim_version(tx, BUCKET, "key", None)), pytest.raises(BusyError):
        write(shared, contents.claim_uses, [segment])
    assert write(shared, contents.claim_uses, [segment])


def test_compaction_locks_an_overlay_that_was_dropped_and_made_again_while_it_looked(shared, monkeypatch):
    def patch(tx):
        with segments.adding(tx, [placed := planned(next(numbers), run=tx.run)]):
            old = objects.claim_existing(tx, BUCKET, "key")
            return objects.patch(tx, BUCKET, old, old, 0, [Extent(placed.segment.id, 0, 10)])

    def take_back():
        latest = read(shared, objects.get, BUCKET, "key").version
        edit(shared, deletions.delete, BUCKET, Deletion("key", latest), run=OTHER_RUN)

    def between(tx, wanted):
        monkeypatch.setattr(claims, "of_contents", of_contents)
        elsewhere.submit(take_back).result()
        of_contents(tx, wanted)
        elsewhere.submit(edit, shared, patch, run=OTHER_RUN).result()

    def compact(tx):
        assert contents.claim_uses(tx, [segment])
        assert isinstance(elsewhere.submit(take_back).exception(), BusyError)

    edit(shared, protections.set_versioning, BUCKET, "enabled")
    segment, numbers, of_contents = edit(shared, store, 0, "key"), count(1), claims.of_contents
    edit(shared, patch)
    monkeypatch.setattr(claims, "of_contents", between)
    with ThreadPoolExecutor(1) as elsewhere:
        write(shared, compact)


def test_versioning_begins_only_between_writes_and_holds_for_the_next(shared):
    with stalled(shared, lambda tx: put(tx, "key")), pytest.raises(BusyError):
        edit(shared, protections.set_versioning, BUCKET, "enabled")
    *_, stored = edit(
        shared, lambda tx: [put(tx, "key"), protections.set_versioning(tx, BUCKET, "enabled"), put(tx, "key")]
    )
    assert [row.version for row in rows(shared, schema.versions)] == ["null"] != [stored.version]


def test_an_earlier_release_and_versions_keep_each_other_out(shared):
    def open_earlier_run(run):
        book(shared)
        with shared.exclusive() as connection:
            connection.execute(schema.runs.insert(), asdict(coordinator_runs.RunRecord(run, False, 0, 0, 0, 0)))

    open_earlier_run("c" * 11)
    with pytest.raises(InvalidBucketStateError, match="Upgrade or stop it"):
        edit(shared, protections.set_versioning, BUCKET, "enabled")
    write(shared, coordinator_runs.close, "c" * 11)
    edit(shared, protections.set_versioning, BUCKET, "enabled")
    with pytest.raises(CatalogUnavailableError, match="Upgrade this coordinator"):
        open_earlier_run("d" * 11)


def test_a_lost_commit_is_noticed_even_before_it_is_booked(shared, postgres_url):
    edit(shared, store, 0, "kept")
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        connection.execute("CREATE TABLE saved AS TABLE marks")
        edit(shared, store, 1, "lost")
        connection.execute("DELETE FROM marks; INSERT INTO marks TABLE saved")
    with pytest.raises(StaleCatalogError):
        edit(shared, store, 2, "refused")


def test_writers_go_one_at_a_time_while_an_earlier_release_runs(shared):
    def open_earlier_run():
        with shared.exclusive() as connection:
            record = coordinator_runs.RunRecord("c" * 11, False, 0, 0, 0, 0)
            connection.execute(schema.runs.insert(), asdict(record))

    edit(shared, store, 0, "unbooked")
    with pytest.raises(CatalogUnavailableError, match="Upgrade this one"):
        open_earlier_run()
    book(shared)
    open_earlier_run()
    before = read(shared, cluster_row.get).sequence
    edit(shared, store, 1, "booked at once")
    assert (read(shared, cluster_row.get).sequence, read(shared, unbooked.oldest)) == (before + 1, None)

    write(shared, coordinator_runs.close, "c" * 11)
    for number in 2, 3:
        edit(shared, store, number, "beside")
    assert read(shared, unbooked.oldest)


def test_edits_wait_once_too_much_is_unbooked_however_few_the_commits(shared, monkeypatch):
    monkeypatch.setattr(unbooked, "MOST_BYTES", 10_000)
    monkeypatch.setattr(outbox, "_MOST_BYTES", 1000)
    edit(shared, store, 0, "small")
    edit(shared, store, 1, *map(str, range(100)))
    with pytest.raises(BusyError):
        edit(shared, store, 3, "key")
    book(shared)
    edit(shared, store, 3, "key")


def test_a_put_takes_three_round_trips_and_a_page_of_folders_one(shared, monkeypatch):
    def trips_of(work):
        with monkeypatch.context() as patch:
            for kind in psycopg.Cursor.execute, psycopg.Cursor.executemany:
                patch.setattr(psycopg.Cursor, kind.__name__, lambda *a, kind=kind, **k: (next(trips), kind(*a, **k))[1])
            trips = count()
            work()
        return next(trips)

    edit(shared, lambda tx: [put(tx, f"{folder:03}/{number}") for folder in range(201) for number in range(3)])
    assert [trips_of(lambda number=number: edit(shared, store, number, "key")) for number in range(2)] == [3, 3]
    assert trips_of(lambda: read(shared, listing.page, BUCKET, "", "/", "", 200)) == 1


def test_users_text_stays_text_whatever_the_server_makes_of_backslashes(postgres_url, tmp_path):
    keys = ["a\\'; --/x", "b%s%(key)s/\0", "c\\"]
    url = f"{postgres_url}?options=-cstandard_conforming_strings%3Doff"
    with closing(prepare(Database.at(tmp_path, url))) as database:
        edit(database, store, 0, *keys, metadata={"note": keys[0]})
        page = read(database, listing.page, BUCKET, "", "/", "", 10)
    assert page.prefixes == ["a\\'; --/", "b%s%(key)s/"]
    assert [(stored.key, stored.attributes.metadata) for stored in page.objects] == [(keys[2], {"note": keys[0]})]
