"""Encryption, quotas, and keys that expire or are held to a prefix. No row is read."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, LargeBinary, Text

revision = "0006"
down_revision = "0005"

Name = Text().with_variant(Text(collation="C"), "postgresql")

# The first release would serve encrypted bytes as they are, and pass over policies and the limits of keys.
_KEEP_OUT = """
    CREATE OR REPLACE FUNCTION keep_from_versions() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF coalesce(current_setting('zigzag.restoring', true), '') <> 'on' AND (
            EXISTS (SELECT FROM buckets WHERE protection IS NOT NULL)
            OR EXISTS (SELECT FROM keys WHERE prefix IS NOT NULL OR expires_at IS NOT NULL)
        ) THEN
            RAISE object_not_in_prerequisite_state
                USING MESSAGE = 'A bucket or a key has a setting that this release lacks. Upgrade this coordinator.';
        END IF;
        RETURN NEW;
    END $$
"""


def upgrade() -> None:
    for table in "objects", "versions":
        op.add_column(table, Column("envelope", Text))
        op.add_column(table, Column("content_size", BigInteger))
        op.add_column(table, Column("part_runs", Text))
    op.add_column("uploads", Column("envelope", Text))
    op.add_column("uploads", Column("facts", Text))
    op.add_column("keys", Column("prefix", LargeBinary))
    op.add_column("keys", Column("expires_at", Double))
    op.create_table(
        "wrapping_keys",
        Column("number", BigInteger, primary_key=True, autoincrement=False),
        Column("master", Text, nullable=False),
        Column("wrapped", LargeBinary, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "ledgers",
        Column("id", Name, primary_key=True),
        Column("bytes", BigInteger, nullable=False),
        Column("objects", BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    if op.get_bind().dialect.name == "postgresql":
        op.execute(_KEEP_OUT)
