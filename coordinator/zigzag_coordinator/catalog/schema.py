"""The catalog's tables, as the newest migration leaves them. A test holds the two together.

Times are seconds since the epoch. There are no foreign keys: the functions beside this file keep the references right.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    LargeBinary,
    MetaData,
    Sequence,
    Table,
    Text,
    false,
    text,
)

metadata = MetaData()

Name = Text().with_variant(Text(collation="C"), "postgresql")  # Sorts by bytes on both databases.


def _table(name: str, *items: Any) -> Table:
    return Table(name, metadata, *items, sqlite_with_rowid=False)


def _key(name: str, kind: Any = Name) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _flag(name: str) -> Column[Any]:
    return Column(name, Boolean, nullable=False, server_default=false())


def _number(name: str, default: int) -> Column[Any]:
    return Column(name, BigInteger, nullable=False, server_default=text(str(default)))


def _partial_index(name: str, column: str, condition: str) -> Index:
    return Index(name, column, sqlite_where=text(condition), postgresql_where=text(condition))


def _encryption() -> list[Column[Any]]:
    """All are null for a version that isn't encrypted."""
    return [Column("envelope", Text), Column("content_size", BigInteger), Column("part_runs", Text)]


COUNTERS = (
    *("chunks_rebuilt", "bytes_rebuilt", "bytes_downloaded", "bytes_read", "full_decodes"),
    *("chunks_moved", "bytes_moved", "bytes_reed_solomon"),
)
EPISODE_COUNTERS = ("chunks_rebuilt", "bytes_rebuilt", "bytes_downloaded", "bytes_reed_solomon")
WIDE_COUNTERS = {3: "segments_of_three", 4: "segments_of_four"}  # Those of `segments` with so many parities.

# One row.
cluster = _table(
    "cluster",
    _key("id"),
    _required("generation", BigInteger),  # Goes up with each recovery.
    _required("sequence", BigInteger),  # Of the last journaled transaction.
    Column("backed_up", BigInteger),  # The sequence that the backup reaches. Null while there is none to go on with.
    Column("backed_up_at", Double),
    _required("stale", Boolean),
    _required("segments", BigInteger),  # Those that hold live bytes of objects.
    Column("repair_rate", BigInteger),
    *(_required(name, BigInteger) for name in COUNTERS),
    # Where the journal goes on from an earlier generation, by sequence and generation, until there is a new snapshot.
    Column("resumed_at", BigInteger),
    Column("resumed_from", BigInteger),
    _number("crowded", 0),  # The rows of that table.
    *(_number(name, 0) for name in WIDE_COUNTERS.values()),
)

journal = _table("journal", _key("sequence", BigInteger), _required("changes", Text))

# Commits that were made side by side, until they are booked into the journal and the counts.
unbooked = _table(
    "unbooked",
    Column("ticket", BigInteger, Sequence("unbooked_tickets"), primary_key=True, autoincrement=False),
    _required("changes", Text),
    _required("dues", Text),  # JSON.
    _required("size", BigInteger),  # Of those two.
)

# The last such commit of each connection, by which a run tells that none has been lost.
marks = _table("marks", _key("run"), _key("line", BigInteger), _required("number", BigInteger))

# The segments that hold the catalog's backup.
backups = _table(
    "backups",
    _key("segment"),
    _required("kind", Text),
    _required("sequence", BigInteger),  # The last that it covers.
    _required("size", BigInteger),
    _required("revision", Text),
)

passes = _table(
    "passes",
    _key("name"),
    _required("requested", BigInteger),
    _required("serving", BigInteger),
    _required("served", BigInteger),
    Column("cursor", Text),
    Column("finished_at", Double),
    _required("counts", Text),  # JSON.
    Column("goal", Text),
)

events = _table(
    "events",
    _key("number", BigInteger),
    _required("at", Double),
    _required("kind", Text),
    Column("node", Text),
    _required("chunks", BigInteger),
)

# At most one row.
episode = _table(
    "episode",
    _key("started_at", Double),
    _required("active_at", Double),
    _required("busy_s", Double),
    _required("closed", Boolean),
    _required("flows", Text),  # JSON.
    *(_required(name, BigInteger) for name in EPISODE_COUNTERS),
)

# One life of one coordinator. Closed runs stay, to vouch for the segment ids that they issued.
runs = _table(
    "runs",
    _key("id"),
    _required("closed", Boolean),
    _required("sequence", BigInteger),  # Of its last journaled transaction.
    _required("settled", BigInteger),  # Its segments numbered below this are committed, or never will be.
    _required("horizon", BigInteger),  # It reads nothing that was garbage by this sequence, unless pinned.
    _required("reported_at", Double),
    _number("unreached", 0),  # Live nodes that don't answer it.
    Column("spared", Boolean, nullable=False, server_default=false()),  # Its segments outlast a forced recovery.
    Column("coordinator", Name),  # The workers of one start share it. Null for a release that writes one at a time.
    _number("worker", 0),
    _partial_index("runs_open", "id", "NOT closed"),
)

pins = _table("pins", _key("segment"), _key("run"))

leases = _table("leases", _key("name"), _required("run", Name))

failing_jobs = _table("failing_jobs", _key("run"), _key("job"), _required("reason", Text))

nodes = _table(
    "nodes",
    _key("id"),
    _required("name", Name),
    _required("url", Text),
    _required("zone", Text),
    _required("boot", Text),
    _required("kernel", Text),
    _required("dead", Boolean),
    _required("draining", Boolean),
    _required("filling", Boolean),  # New, or back from the dead: it is owed its share of the chunks.
    _required("removed", Boolean),
    Column("maintenance_until", Double),
    _required("writable", Boolean),
    _required("free_bytes", BigInteger),
    _required("heard_at", Double),
    _required("chunks", BigInteger),
    _required("used_bytes", BigInteger),
    Column("sweep_at", Double),  # When its disk is next compared with the catalog.
    Column("swept_at", Double),
    Column("failing", Text),  # What is wrong with its disk, in the node's own words.
    _flag("unreadable"),
    Column("place", Text),  # JSON: where its folder lies.
    _flag("stand_in"),  # It took an absent disk's place, and may be no more than a bare mount point.
    _flag("forgotten"),  # Removed, but by no person.
    _number("chunk_format", 1),  # The newest that it knows.
    Index("nodes_by_name", "name", unique=True),
)

# Nodes that wait for a person to accept them.
held_nodes = _table(
    "held_nodes",
    _key("id"),
    _required("name", Name),
    _required("url", Text),
    _required("reason", Text),
    _required("heard_at", Double),
    _required("accepted", Boolean),
)

keys = _table(
    "keys",
    _key("access_key"),
    _required("sealed_secret", LargeBinary),
    _required("root", Boolean),
    _required("name", Text),
    _required("permission", Text),
    Column("buckets", Text),  # Names, with spaces between. Null for every bucket.
    _required("created_at", Double),
    Column("prefix", LargeBinary),
    Column("expires_at", Double),
)

# Each wraps the data keys of the objects that were written while it was the newest, and the master key wraps them all.
wrapping_keys = _table(
    "wrapping_keys",
    _key("number", BigInteger),
    _required("master", Text),  # That key's fingerprint.
    _required("wrapped", LargeBinary),
)

# What the buckets that have a quota hold. A missing row counts as zeros.
ledgers = _table("ledgers", _key("id"), _required("bytes", BigInteger), _required("objects", BigInteger))

buckets = _table(
    "buckets",
    _key("name"),
    _required("created_at", Double),
    _required("settings", Text),  # JSON, as are the next two.
    Column("protection", Text),  # Null if it has none.
    Column("lifecycle", Text),
)

# The current version of each object, unless that is a delete marker. Its bytes are the extents of its `content`.
objects = _table(
    "objects",
    _key("bucket"),
    _key("key", LargeBinary),  # UTF-8. As bytes it sorts alike everywhere, and may hold NUL.
    _required("content", Name),
    _required("size", BigInteger),
    _required("etag", Text),
    _required("crc64", Text),
    _required("modified_at", Double),
    _required("attributes", Text),  # JSON.
    Column("checksum", Text),
    Column("part_count", BigInteger),  # Null unless it has rows in `parts`.
    Column("version", Text, nullable=False, server_default="null"),
    _number("place", 0),
    Column("lock", Text),  # JSON.
    *_encryption(),
    Index("objects_by_content", "content"),
)

# All other versions, each key's newest first. A delete marker has no `content`, nor anything that describes one.
versions = _table(
    "versions",
    _key("bucket"),
    _key("key", LargeBinary),
    _key("place", BigInteger),
    _required("version", Text),
    _required("modified_at", Double),
    Column("retired_at", Double),  # Null for a delete marker that is its key's latest version.
    Column("content", Name),
    Column("size", BigInteger),
    *(Column(name, Text) for name in ("etag", "crc64", "attributes", "checksum")),
    Column("part_count", BigInteger),
    Column("lock", Text),
    *_encryption(),
    Index("versions_by_content", "content"),
)

# Each key that was written since its bucket got versioning, and still has a version. Its row is what writers lock.
versioned_keys = _table(
    "versioned_keys",
    _key("bucket"),
    _key("key", LargeBinary),
    _required("first_at", Double),  # When its first version was made.
    _required("newest_place", BigInteger),  # The lowest that it has given out.
    _required("null_place", BigInteger),  # Where its null version is, if it has one.
)

# Where the parts lie in a content that was put together from some.
parts = _table(
    "parts",
    _key("content"),
    _key("number", BigInteger),
    _required("position", BigInteger),
    _required("size", BigInteger),
    Column("checksum", Text),
)

# Multipart uploads that are under way.
uploads = _table(
    "uploads",
    _key("id"),
    _required("bucket", Name),
    _required("key", LargeBinary),
    _required("created_at", Double),
    _required("touched_at", Double),  # When it last got a part.
    _required("attributes", Text),  # JSON.
    Column("algorithm", Text),
    _required("composite", Boolean),
    Column("lock", Text),  # JSON.
    Column("envelope", Text),
    Column("facts", Text),  # JSON.
    Index("uploads_by_key", "bucket", "key", "id"),
    Index("uploads_by_age", "touched_at"),
)

upload_parts = _table(
    "upload_parts",
    _key("upload"),
    _key("number", BigInteger),
    _required("content", Name),
    _required("size", BigInteger),
    _required("etag", Text),
    _required("crc64", Text),
    _required("modified_at", Double),
    Column("checksum", Text),
    Index("upload_parts_by_content", "content"),
)

extents = _table(
    "extents",
    _key("content"),
    _key("position", BigInteger),  # In the object.
    _required("segment", Name),
    _required("start", BigInteger),  # In the segment.
    _required("length", BigInteger),
    Index("extents_by_segment", "segment"),
)

# Stretches of contents that patches have left in pieces.
folds = _table(
    "folds",
    _key("content"),
    _key("position", BigInteger),
    _required("length", BigInteger),
    Column("base", Name),
    _required("base_start", BigInteger),
    _required("queued_at", Double),
)

SMALL_SEGMENT_BYTES = 256 << 10
SEGMENT_IS_WASTEFUL = f"live_bytes > 0 AND (live_bytes * 2 <= size OR size < {SMALL_SEGMENT_BYTES})"

segments = _table(
    "segments",
    _key("id"),
    _required("k", BigInteger),
    _required("row_bytes", BigInteger),
    # Hex: neither database has an unsigned 64-bit type. Empty if its code has none, which a release that knows only
    # Zigzag fails on, where it would else misread the segment.
    _required("mask", Text),
    _required("size", BigInteger),
    _required("created_at", Double),
    _required("live_bytes", BigInteger),  # The lengths of its extents. Bytes that copies share count for each.
    Column("garbage_at", Double),
    Column("garbage_sequence", BigInteger),
    _number("parities", 2),
    _partial_index("segments_garbage", "garbage_at", "garbage_at IS NOT NULL"),
    _partial_index("segments_wasteful", "id", SEGMENT_IS_WASTEFUL),
)

CHUNK_IS_LOST = "(node IS NULL OR faulty)"

chunks = _table(
    "chunks",
    _key("segment"),
    _key("idx", BigInteger),
    Column("node", Name),  # Null if it was never written.
    _required("digest", Text),
    _required("faulty", Boolean),  # Found damaged or missing on its node.
    _required("placed_at", Double),
    Index("chunks_by_node", "node", "segment"),
    _partial_index("chunks_lost", "segment", CHUNK_IS_LOST),
)

# Live segments with more chunks in one zone than they can lose.
crowded = _table("crowded", _key("segment"))

repairs = _table(
    "repairs",
    _key("segment"),
    _required("margin", BigInteger),  # How many more chunks it can lose.
    _required("attempts", BigInteger),
    _required("not_before", Double),
    Column("distrust", BigInteger),  # A helper to do without, next time.
    Column("error", Text),
    _flag("garbage"),
    _number("parities", 2),
    Index("repairs_by_margin", "margin", "not_before"),
)

# How many rows `repairs` has of each sort. Triggers keep it, so it stays right while an earlier release repairs.
GARBAGE = "garbage"
repair_counts = _table(
    "repair_counts",
    _key("kind"),  # Of the segments, or GARBAGE.
    _key("parities", BigInteger),
    _key("margin", BigInteger),
    _key("stuck", Boolean),  # Tried more than once.
    _required("segments", BigInteger),
)

# Nodes that have died, come back or changed their zone, and whose chunks are still being gone through.
reviews = _table(
    "reviews",
    _key("node"),
    _key("subject"),
    _required("urgent", Boolean),
    _required("after", Name),  # The last segment that is done.
    _required("chunks_left", BigInteger),
)
