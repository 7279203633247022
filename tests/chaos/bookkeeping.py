"""Rows that a catalog must never hold. No reply shows them, and fsck takes every extent for one that is in use."""

from tests.chaos.model import ViolationError

_OWNED = "SELECT content FROM objects UNION ALL SELECT content FROM versions WHERE content IS NOT NULL"
_SAME_KEY = "a.bucket = b.bucket AND a.key = b.key"

# Each is one statement, and so sees one moment while the clients work.
_WRONG_ROWS = {
    "extents that belong to no version": f"SELECT DISTINCT content FROM extents WHERE content NOT IN ({_OWNED})",
    "contents that belong to two versions": f"SELECT content FROM ({_OWNED}) AS a GROUP BY content HAVING count(*) > 1",
    "versions of a key that isn't in versioned_keys": f"""
        SELECT version FROM versions AS a WHERE NOT EXISTS (SELECT 1 FROM versioned_keys AS b WHERE {_SAME_KEY})
    """,
    "versioned keys without a version": f"""
        SELECT a.key FROM versioned_keys AS a
        WHERE NOT EXISTS (SELECT 1 FROM objects AS b WHERE {_SAME_KEY})
        AND NOT EXISTS (SELECT 1 FROM versions AS b WHERE {_SAME_KEY})
    """,
}


def check_books(catalog):
    for what, statement in _WRONG_ROWS.items():
        if rows := catalog.query(statement):
            raise ViolationError(f"The catalog has {what}: {rows[:5]}")
