"""Short ways to put things in a catalog."""

from contextlib import contextmanager
from dataclasses import asdict
from unittest.mock import patch

from sqlalchemy import event, select

from zigzag_common.geometry import Segment
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.committing import transaction
from zigzag_coordinator.catalog.coordination import cluster_row, coordinator_runs
from zigzag_coordinator.catalog.engine import outbox, unbooked
from zigzag_coordinator.catalog.namespace import buckets, objects
from zigzag_coordinator.catalog.placement import nodes, segments, shortfalls
from zigzag_coordinator.catalog.records import DATA, Attributes, Chunk, Extent, Node, PlacedSegment, segment_id
from zigzag_coordinator.catalog.upkeep import segment_pages

RUN, OTHER_RUN, BUCKET = "a" * 11, "b" * 11, "bucket"
NODES = [Node(f"id{number}", f"node{number}", "http://node.invalid") for number in range(8)]


def prepare(database):
    database.migrate()
    with database.exclusive() as connection:
        cluster_row.create_if_absent(connection)
    write(database, coordinator_runs.begin, RUN, alone=False, run=None)
    with transaction(database, RUN) as tx:
        buckets.create(tx, BUCKET)
        tx.insert(schema.nodes, *map(asdict, NODES))
    return database


@contextmanager
def trips_of(connection):
    """Each statement within the block, with its parameters. One for many rows counts once."""
    trips, defer, send = [], outbox.defer, outbox.send

    def note(_connection, _cursor, statement, parameters, *_):
        trips.append((statement, parameters))

    def note_and_defer(connection, statement, rows=({},)):
        trips.append((statement, rows[0]))
        return defer(connection, statement, rows)

    def note_and_send(connection, statements):
        trips.extend(statements)
        return send(connection, statements)

    event.listen(connection, "before_cursor_execute", note)
    with patch.object(outbox, "defer", note_and_defer), patch.object(outbox, "send", note_and_send):
        yield trips
    event.remove(connection, "before_cursor_execute", note)


def read(database, query, *arguments):
    with database.connection() as connection:
        return query(connection, *arguments)


def write(database, operation, /, *arguments, run=RUN, beside=False, **keywords):
    with transaction(database, run, beside) as tx:
        return operation(tx, *arguments, **keywords)


def rows(database, table):
    return read(database, lambda connection: connection.execute(select(table).order_by(*table.primary_key)).all())


def lacking(connection, absent=()):
    return shortfalls.count(connection, nodes.present(connection), absent, unbooked.total(connection)[1])


def due(connection, now):
    """The repair queue as the repairer meets it: by margin, and then by segment."""
    tiers = segment_pages.tiers(connection, now)
    return [entry for tier in tiers for entry in segment_pages.of_tier(connection, tier, now, "", 1000, ())[1].values()]


def planned(number, holders=range(6), run=RUN, size=1 << 40):
    """A segment with a chunk on each of these nodes, or nowhere for None."""
    segment = Segment(segment_id(DATA, run, number), k=4, row_bytes=4096, mask=2**64 - 1, size=size)
    return PlacedSegment(segment, tuple(Chunk(None if each is None else NODES[each].id, "digest") for each in holders))


def add_segment(tx, number, holders=range(6), size=1 << 40):
    """Returns its id. It is garbage until something uses it."""
    with segments.adding(tx, [placed := planned(number, holders, tx.run, size)]):
        return placed.segment.id


def store(tx, number, *keys, holders=range(6), **options):
    """A new segment, which these objects share as a pack's do. Returns its id."""
    with segments.adding(tx, [placed := planned(number, holders, tx.run)]):
        for place, key in enumerate(keys):
            put(tx, key, [Extent(placed.segment.id, 10 * place, 10)], **options)
    return placed.segment.id


def put(tx, key, parts=(), bucket=BUCKET, guard=lambda old: None, **attributes):
    return objects.put(
        tx, bucket, key, parts, etag="e", crc64=2**64 - 1, attributes=Attributes(**attributes), guard=guard
    )


def delete(tx, key):
    objects.delete(tx, BUCKET, key)


def edit(database, operation, *arguments, **keywords):
    return write(database, operation, *arguments, beside=True, **keywords)


def live_bytes(database):
    return {row.id: row.live_bytes for row in rows(database, schema.segments)}
