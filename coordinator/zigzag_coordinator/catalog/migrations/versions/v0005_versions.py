"""Versions, locks and lifecycle rules. The defaults make each object a null version without a row being read."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, LargeBinary, Text, text

revision = "0005"
down_revision = "0004"

Name = Text().with_variant(Text(collation="C"), "postgresql")

# An earlier release that was only cut off would come back, and overwrite versions, locked ones too.
_KEEP_OUT = """
    CREATE OR REPLACE FUNCTION keep_from_versions() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF coalesce(current_setting('zigzag.restoring', true), '') <> 'on'
            AND EXISTS (SELECT FROM buckets WHERE protection IS NOT NULL) THEN
            RAISE object_not_in_prerequisite_state
                USING MESSAGE = 'A bucket has versioning or lifecycle rules. Upgrade this coordinator.';
        END IF;
        RETURN NEW;
    END $$;
    CREATE TRIGGER keep_from_versions BEFORE INSERT ON runs
        FOR EACH ROW WHEN (NEW.coordinator IS NULL AND NOT NEW.closed) EXECUTE FUNCTION keep_from_versions()
"""


def upgrade() -> None:
    op.add_column("buckets", Column("protection", Text))
    op.add_column("buckets", Column("lifecycle", Text))
    op.add_column("objects", Column("version", Text, nullable=False, server_default="null"))
    op.add_column("objects", Column("place", BigInteger, nullable=False, server_default=text("0")))
    op.add_column("objects", Column("lock", Text))
    op.add_column("uploads", Column("lock", Text))
    op.create_table(
        "versions",
        Column("bucket", Name, primary_key=True),
        Column("key", LargeBinary, primary_key=True),
        Column("place", BigInteger, primary_key=True, autoincrement=False),
        Column("version", Text, nullable=False),
        Column("modified_at", Double, nullable=False),
        Column("retired_at", Double),
        Column("content", Name),
        Column("size", BigInteger),
        Column("etag", Text),
        Column("crc64", Text),
        Column("attributes", Text),
        Column("checksum", Text),
        Column("part_count", BigInteger),
        Column("lock", Text),
        sqlite_with_rowid=False,
    )
    op.create_index("versions_by_content", "versions", ["content"])
    op.create_table(
        "versioned_keys",
        Column("bucket", Name, primary_key=True),
        Column("key", LargeBinary, primary_key=True),
        Column("first_at", Double, nullable=False),
        Column("newest_place", BigInteger, nullable=False),
        Column("null_place", BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    if op.get_bind().dialect.name == "postgresql":
        op.execute(_KEEP_OUT)
