"""Fills a catalog with made-up objects, segments and nodes. The database generates the rows itself, which is quick."""

from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass

from sqlalchemy import BigInteger, LargeBinary, Text, cast, func, literal, null, select

from tests.harness import Cluster
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.coordination import cluster_row
from zigzag_coordinator.catalog.engine.database import Database
from zigzag_coordinator.catalog.records import DATA, RUN_ID_LENGTH, Node
from zigzag_coordinator.upkeep.integrity.scrubber import Scrubber
from zigzag_coordinator.upkeep.repair.rebalancer import Rebalancer
from zigzag_coordinator.upkeep.space.sweeper import Sweeper

BUCKET, FOLDERS, K = "bucket", 1000, 4
OBJECT_BYTES = 1 << 20
_WIDTH = K + 2


@dataclass(frozen=True)
class Size:
    objects: int  # A multiple of FOLDERS.
    nodes: int
    objects_per_segment: int = 10
    object_bytes: int = OBJECT_BYTES

    @property
    def segments(self):
        return self.objects // self.objects_per_segment

    @property
    def segment_bytes(self):
        return self.objects_per_segment * self.object_bytes

    @property
    def chunks_per_node(self):
        return self.segments * _WIDTH // self.nodes

    def key(self, number):
        return f"{number // (self.objects // FOLDERS):04}/{number:08}"


def node_id(number):
    return f"{number:016}"


def generate(database, size):
    """Every object is one extent, every segment is whole, and the chunks go round the nodes."""
    database.migrate()
    with database.exclusive(patient=True) as connection:
        cluster_row.create_if_absent(connection)
        connection.execute(schema.cluster.update().values(segments=size.segments))
        _fill(connection, schema.buckets, name=BUCKET, settings="{}")
        held = {"chunks": size.chunks_per_node, "used_bytes": size.chunks_per_node * size.segment_bytes // K}
        rows = [Node(node_id(n), node_id(n), "http://node.invalid", **held) for n in range(size.nodes)]
        connection.execute(schema.nodes.insert(), [asdict(row) for row in rows])

        n = _numbers(size.segments)
        geometry = {"k": K, "parities": _WIDTH - K, "row_bytes": 1 << 17, "mask": "1" * 16, "size": size.segment_bytes}
        _fill(connection, schema.segments, id=_segment_id(n), live_bytes=size.segment_bytes, **geometry)

        n = _numbers(size.segments * _WIDTH)
        place = {"segment": _segment_id(n // _WIDTH), "idx": n % _WIDTH, "node": _digits(n % size.nodes, 16)}
        _fill(connection, schema.chunks, digest="d" * 32, **place)

        n = _numbers(size.objects)
        share, object_bytes = size.objects_per_segment, size.object_bytes
        place = {"segment": _segment_id(n // share), "start": n % share * object_bytes}
        _fill(connection, schema.extents, content=_digits(n, 18), length=object_bytes, **place)
        key = cast(_digits(n // (size.objects // FOLDERS), 4) + "/" + _digits(n, 8), LargeBinary)
        about = {"size": object_bytes, "etag": "e" * 32, "crc64": "c" * 16, "attributes": "{}"}
        _fill(connection, schema.objects, bucket=BUCKET, key=key, content=_digits(n, 18), **about)
    _analyze(database)


def generate_versions(database, key, versions, markers):
    """Empty past versions of one key, and delete markers under `deleted/`."""
    with database.exclusive(patient=True) as connection:
        n = _numbers(versions)
        named = {"bucket": BUCKET, "key": literal(key.encode())}
        about = {"content": "v" + _digits(n, 17), "size": 0, "etag": "e", "crc64": "c", "attributes": "{}"}
        _fill(connection, schema.versions, **named, place=-n - 1, version=_digits(n, 18), retired_at=1, **about)
        connection.execute(
            schema.versioned_keys.insert().values(**named, first_at=0, newest_place=-versions, null_place=0)
        )
        n = _numbers(markers)
        named = {"bucket": BUCKET, "key": cast("deleted/" + _digits(n, 8), LargeBinary)}
        _fill(connection, schema.versions, **named, place=-1, version="marker")
        _fill(connection, schema.versioned_keys, **named, newest_place=-1)
    _analyze(database)


@contextmanager
def generated_cluster(root, size, database_url=None, **options):
    """A running cluster on such a catalog. It takes `Cluster`'s arguments.

    The made-up nodes are for `SimulatedNodes` to play. They have no files, so nothing is swept, scrubbed or moved.
    """
    database = {"database": database_url} if database_url else {}
    cluster = Cluster(root, prelude=_without_checks, log_level="warning", **database, **options)
    cluster.coordinator.dir.mkdir()
    with closing(Database.at(cluster.coordinator.dir, database_url)) as catalog:
        generate(catalog, size)
    with cluster:
        yield cluster


def _analyze(database):
    if database.is_shared:  # What autovacuum would have done by this size. Nothing analyzes a SQLite catalog.
        with database.connection() as connection:
            connection.exec_driver_sql("VACUUM ANALYZE")


def _without_checks():
    async def nothing(_):
        return False

    Sweeper.step = Scrubber.work = Rebalancer.step = nothing


def _numbers(count):
    numbers = select(cast(0, BigInteger).label("n")).cte(recursive=True)
    return numbers.union_all(select(numbers.c.n + 1).where(numbers.c.n < count - 1)).c.n


def _digits(number, width):
    return func.substr(cast(number + 10**width, Text), 2, type_=Text)


def _segment_id(number):
    return DATA + "0" * RUN_ID_LENGTH + _digits(number, 12)


def _fill(connection, table, **values):
    """Columns that aren't given are null, or their type's zero."""
    blank = {column.name: null() if column.nullable else literal(column.type.python_type()) for column in table.c}
    given = {name: literal(value) if isinstance(value, int | str) else value for name, value in values.items()}
    columns = blank | given
    connection.execute(table.insert().from_select(list(columns), select(*columns.values())))
