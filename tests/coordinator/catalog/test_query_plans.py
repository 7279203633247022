"""The work that must not grow with the catalog, judged by the database's own plan for each statement that it runs."""

import re

from benchmarks.generated_catalog import BUCKET, Size, generate, generate_versions, node_id
from tests.coordinator.catalog.support import delete, lacking, put, trips_of
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, deletions, listing, objects, overlays, protections, restores
from zigzag_coordinator.catalog.placement import nodes, repair_queue, reviews, shortfalls
from zigzag_coordinator.catalog.records import Extent
from zigzag_coordinator.catalog.upkeep import segment_pages

SIZE = Size(objects=20_000, nodes=100)
LARGE = r"(objects|versions|versioned_keys|extents|segments|chunks|held)\b"
# Reading a whole table, or a whole index other than the one that holds only lost chunks.
SQLITE_SCAN = re.compile(rf"SCAN {LARGE}(?! USING (COVERING )?INDEX chunks_lost)|SEARCH {LARGE}[^(\n]*\n")
OLD_WORDING = re.compile(r"TABLE (\w+ AS )?")  # SQLite left these words out from 3.36 on.
POSTGRES_SCAN = re.compile(rf"Scan (Backward )?(using (?!chunks_lost)\w+ )?on {LARGE}.*\n(?! *(Index|Recheck) Cond)")


def scans(database, work):
    """The full scans in the plans of the statements that `work` runs."""
    explain, pattern = ("EXPLAIN", POSTGRES_SCAN) if database.is_shared else ("EXPLAIN QUERY PLAN", SQLITE_SCAN)
    with database.exclusive(patient=True) as connection:
        with trips_of(connection) as statements:
            work(connection)
        assert statements
        plans = [connection.exec_driver_sql(f"{explain} {text}", values).all() for text, values in statements]
    texts = [OLD_WORDING.sub("", "".join(f"{row[-1]}\n" for row in rows)) for rows in plans]
    return list(filter(pattern.search, texts))


def test_lookups_listings_status_and_the_start_of_repair_scan_no_large_table(blank, monkeypatch):
    monkeypatch.setattr(reviews, "BATCH_CHUNKS", 20)  # As small a part of this catalog as a batch is of a large one.
    monkeypatch.setattr(shortfalls, "SAMPLE_CHUNKS", 20)
    generate(blank, SIZE)
    dead = node_id(7)

    def work(connection):
        objects.locate(connection, BUCKET, SIZE.key(1234), lambda stored: range(stored.size))
        for delimiter in "", "/":
            listing.page(connection, BUCKET, "", delimiter, "0500", 10)
        node = next(node for node in nodes.present(connection) if node.id == dead)
        nodes.declare_dead(tx := Transaction(connection, None, 1), node)
        while reviews.step(tx):
            pass
        repair_queue.retry_now(tx)
        [tier] = segment_pages.tiers(connection, 0)
        assert len(segment_pages.of_tier(connection, tier, 0, "", 5, ())[0].placements) == 5
        assert len(segment_pages.of_node(connection, dead, "", 5, ()).placements) == 5
        assert repair_queue.queued(connection) == node.chunks
        assert lacking(connection, [node_id(50)]).counts == {("d", 2, 1): 2 * node.chunks}

    assert scans(blank, work) == []
    assert scans(blank, lambda connection: connection.exec_driver_sql("SELECT max(digest) FROM chunks").all())


def test_work_on_one_key_does_not_grow_with_its_versions_or_with_other_keys(blank):
    generate(blank, SIZE)
    with blank.exclusive(patient=True) as connection:
        protections.set_versioning(Transaction(connection, None, 1), BUCKET, "enabled")
    generate_versions(blank, "busy", SIZE.objects, SIZE.objects)

    def work(connection):
        tx = Transaction(connection, None, 1)
        for key in "busy", SIZE.key(5):
            made = [put(tx, key, [Extent("segment", 0, 10)])]
            for _ in range(3):
                made.append(objects.patch(tx, BUCKET, made[-1], made[-1], 2, [Extent("other", 0, 2)]))
            overlays.read(connection, objects.claim_existing(tx, BUCKET, key, made[0].version), 0, 10)
            claims.of_contents(tx, [made[0].content, "absent"])
            for version in made[1], made[3]:
                deletions.delete(tx, BUCKET, deletions.Deletion(key, version.version))
            delete(tx, key)
            restores.restore(tx, BUCKET, key, 1)
            objects.claim_version(tx, BUCKET, key, "null")
        for delimiter in "", "/":
            assert len(listing.versions_after(connection, BUCKET, "", delimiter, "busy", -10_000, 10)) == 10
        restores.written_since(connection, BUCKET, "deleted/", False, "", 0, 10)

    assert scans(blank, work) == []
