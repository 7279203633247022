"""The first schema."""

from typing import Any

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, LargeBinary, Text, text

revision = "0001"
down_revision = None

Name = Text().with_variant(Text(collation="C"), "postgresql")


def upgrade() -> None:
    _create(
        "cluster",
        {"id": Name},
        {
            "generation": BigInteger,
            "sequence": BigInteger,
            "backed_up": BigInteger,
            "backed_up_at": Double,
            "stale": Boolean,
            "segments": BigInteger,
            "repair_rate": BigInteger,
            "chunks_rebuilt": BigInteger,
            "bytes_rebuilt": BigInteger,
            "bytes_downloaded": BigInteger,
            "bytes_read": BigInteger,
            "full_decodes": BigInteger,
            "chunks_moved": BigInteger,
            "bytes_moved": BigInteger,
            "bytes_reed_solomon": BigInteger,
        },
        nullable=("backed_up", "backed_up_at", "repair_rate"),
    )
    _create("journal", {"sequence": BigInteger}, {"changes": Text})
    _create("backups", {"segment": Name}, {"kind": Text, "sequence": BigInteger, "size": BigInteger, "revision": Text})
    _create(
        "passes",
        {"name": Name},
        {
            "requested": BigInteger,
            "serving": BigInteger,
            "served": BigInteger,
            "cursor": Text,
            "finished_at": Double,
            "counts": Text,
        },
        nullable=("cursor", "finished_at"),
    )
    _create(
        "events",
        {"number": BigInteger},
        {"at": Double, "kind": Text, "node": Text, "chunks": BigInteger},
        nullable=("node",),
    )
    _create(
        "episode",
        {"started_at": Double},
        {
            "active_at": Double,
            "busy_s": Double,
            "closed": Boolean,
            "flows": Text,
            "chunks_rebuilt": BigInteger,
            "bytes_rebuilt": BigInteger,
            "bytes_downloaded": BigInteger,
            "bytes_reed_solomon": BigInteger,
        },
    )
    _create(
        "runs",
        {"id": Name},
        {
            "closed": Boolean,
            "sequence": BigInteger,
            "settled": BigInteger,
            "horizon": BigInteger,
            "reported_at": Double,
        },
    )
    _create_partial_index("runs_open", "runs", ["id"], "NOT closed")
    _create("pins", {"segment": Name, "run": Name}, {})
    _create("leases", {"name": Name}, {"run": Name})
    _create(
        "nodes",
        {"id": Name},
        {
            "name": Name,
            "url": Text,
            "zone": Text,
            "boot": Text,
            "kernel": Text,
            "dead": Boolean,
            "draining": Boolean,
            "filling": Boolean,
            "removed": Boolean,
            "maintenance_until": Double,
            "writable": Boolean,
            "free_bytes": BigInteger,
            "heard_at": Double,
            "chunks": BigInteger,
            "used_bytes": BigInteger,
            "sweep_at": Double,
            "swept_at": Double,
        },
        nullable=("maintenance_until", "sweep_at", "swept_at"),
    )
    op.create_index("nodes_by_name", "nodes", ["name"], unique=True)
    _create(
        "keys",
        {"access_key": Name},
        {
            "sealed_secret": LargeBinary,
            "root": Boolean,
            "name": Text,
            "permission": Text,
            "buckets": Text,
            "created_at": Double,
        },
        nullable=("buckets",),
    )
    _create("buckets", {"name": Name}, {"created_at": Double, "settings": Text})
    _create(
        "objects",
        {"bucket": Name, "key": LargeBinary},
        {
            "content": Name,
            "size": BigInteger,
            "etag": Text,
            "crc64": Text,
            "modified_at": Double,
            "attributes": Text,
            "checksum": Text,
            "part_count": BigInteger,
        },
        nullable=("checksum", "part_count"),
    )
    op.create_index("objects_by_content", "objects", ["content"])
    _create(
        "parts",
        {"content": Name, "number": BigInteger},
        {"position": BigInteger, "size": BigInteger, "checksum": Text},
        nullable=("checksum",),
    )
    _create(
        "uploads",
        {"id": Name},
        {
            "bucket": Name,
            "key": LargeBinary,
            "created_at": Double,
            "touched_at": Double,
            "attributes": Text,
            "algorithm": Text,
            "composite": Boolean,
        },
        nullable=("algorithm",),
    )
    op.create_index("uploads_by_age", "uploads", ["touched_at"])
    op.create_index("uploads_by_key", "uploads", ["bucket", "key", "id"])
    _create(
        "upload_parts",
        {"upload": Name, "number": BigInteger},
        {"content": Name, "size": BigInteger, "etag": Text, "crc64": Text, "modified_at": Double, "checksum": Text},
        nullable=("checksum",),
    )
    _create(
        "extents",
        {"content": Name, "position": BigInteger},
        {"segment": Name, "start": BigInteger, "length": BigInteger},
    )
    op.create_index("extents_by_segment", "extents", ["segment"])
    _create(
        "folds",
        {"content": Name, "position": BigInteger},
        {"length": BigInteger, "base": Name, "base_start": BigInteger, "queued_at": Double},
        nullable=("base",),
    )
    _create(
        "segments",
        {"id": Name},
        {
            "k": BigInteger,
            "row_bytes": BigInteger,
            "mask": Text,
            "size": BigInteger,
            "created_at": Double,
            "live_bytes": BigInteger,
            "garbage_at": Double,
            "garbage_sequence": BigInteger,
        },
        nullable=("garbage_at", "garbage_sequence"),
    )
    _create_partial_index("segments_garbage", "segments", ["garbage_at"], "garbage_at IS NOT NULL")
    _create_partial_index(
        "segments_wasteful", "segments", ["id"], "live_bytes > 0 AND (live_bytes * 2 <= size OR size < 262144)"
    )
    _create(
        "chunks",
        {"segment": Name, "idx": BigInteger},
        {"node": Name, "digest": Text, "faulty": Boolean, "placed_at": Double},
        nullable=("node",),
    )
    op.create_index("chunks_by_node", "chunks", ["node", "segment"])
    _create_partial_index("chunks_lost", "chunks", ["segment"], "(node IS NULL OR faulty)")
    _create(
        "repairs",
        {"segment": Name},
        {"margin": BigInteger, "attempts": BigInteger, "not_before": Double, "distrust": BigInteger, "error": Text},
        nullable=("distrust", "error"),
    )
    op.create_index("repairs_by_margin", "repairs", ["margin", "not_before"])


def _create(table: str, key: dict[str, Any], rest: dict[str, Any], nullable: tuple[str, ...] = ()) -> None:
    op.create_table(
        table,
        *(Column(name, kind, primary_key=True, autoincrement=False) for name, kind in key.items()),
        *(Column(name, kind, nullable=name in nullable) for name, kind in rest.items()),
        sqlite_with_rowid=False,
    )


def _create_partial_index(name: str, table: str, columns: list[str], condition: str) -> None:
    op.create_index(name, table, columns, sqlite_where=text(condition), postgresql_where=text(condition))
