"""Goes through a bucket's rows in UTF-8 byte order, at the same cost however many its common prefixes hide."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from sqlalchemy import BigInteger, Column, Connection, Integer, bindparam, text

from zigzag_coordinator.catalog.engine import outbox
from zigzag_coordinator.catalog.namespace.past_versions import NEWEST
from zigzag_coordinator.catalog.records import Version

V = TypeVar("V", bound=Version)

PAST = b"\xff"  # No UTF-8 holds this byte, so prefix + PAST sorts just after every key with that prefix.

_FIRST_BATCH = 8
_LEFT_OUT = {"part_runs": "CAST(NULL AS TEXT) AS part_runs"}  # An object can have thousands.
_CUT = "position(:delimiter IN substring(walk.key FROM :skip + 1))"
_PAST_PREFIX = f"substring(walk.key FOR :skip + {_CUT} + length(:delimiter) - 1) || decode('ff', 'hex')"


class Walk(Generic[V]):
    def __init__(self, columns: Sequence[Column[Any]], parse: Callable[[Sequence[Any]], V]) -> None:
        table, self._parse = columns[0].table, parse
        self._by_place = "place" in table.primary_key.columns  # Then a key has many rows.
        if self._by_place:
            order, first = "key, place", ":low, :place"
            following = f"CASE {_CUT} WHEN 0 THEN walk.key ELSE {_PAST_PREFIX} END, walk.place + 1"
        else:
            order, first = "key", ":low"
            following = f"CASE {_CUT} WHEN 0 THEN walk.key || decode('00', 'hex') ELSE {_PAST_PREFIX} END"
        listed = ", ".join(_LEFT_OUT.get(column.name, column.name) for column in columns)
        rows_from = f"""
            SELECT {listed} FROM {table.name}
            WHERE bucket = :bucket AND ({order}) >= ({{}}) AND key < :high ORDER BY {order} LIMIT {{}}
        """
        typed = [bindparam("place", type_=BigInteger)] if self._by_place else []
        self._rows = text(rows_from.format(first, ":count")).bindparams(*typed)
        # The same without those that a common prefix hides: PostgreSQL skips them itself, which saves a trip for each.
        self._skipping_rows = text(f"""
            WITH RECURSIVE walk AS (
                ({rows_from.format(first, 1)})
                UNION ALL SELECT next.* FROM walk, LATERAL ({rows_from.format(following, 1)}) AS next
            )
            SELECT * FROM (SELECT * FROM walk LIMIT :count) AS found ORDER BY {order}
        """).bindparams(bindparam("skip", type_=Integer), *typed)

    def entries(
        self, connection: Connection, bucket: str, prefix: str, delimiter: str, after: str, place: int | None, most: int
    ) -> Iterator[V | str]:
        """The versions and common prefixes that sort after `after`, and that key's versions past `place`, if given."""
        start, mark, last = prefix.encode(), delimiter.encode(), after.encode()
        low, least = max((start, NEWEST), (last + b"\0", NEWEST) if place is None else (last, place + 1))
        query, count = self._rows, _FIRST_BATCH if mark else most
        where: dict[str, object] = {"bucket": bucket, "high": start + PAST}
        if mark and outbox.is_remote(connection):
            query, count = self._skipping_rows, most + 1  # The first may be the prefix that ended the last page.
            where |= {"delimiter": mark, "skip": len(start)}
        while "\0" not in bucket:
            rows = connection.execute(query, where | {"low": low, "place": least, "count": count}).all()
            hidden = 0
            for row in rows:
                key = row[0]
                if key < low:
                    hidden += 1
                elif mark and (cut := key.find(mark, len(start))) >= 0:
                    common = key[: cut + len(mark)]
                    low = common + PAST
                    if common > last:
                        yield common.decode()
                else:
                    version = self._parse(row)
                    low, least = (key, version.place + 1) if self._by_place else (key + b"\0", NEWEST)
                    if place is None or key != last or version.place > place:
                        yield version
            if len(rows) < count:
                return
            count = _FIRST_BATCH if 2 * hidden > count else min(2 * count, most)  # Take less while most is skipped.
