"""Contents: ordered lists of extents. A version points at one, and so does each part of an upload.

Invariant: once booked, a segment's live bytes are the sum of the lengths of its extents.
Every change of extents goes through here.
"""

import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import Connection, bindparam, func, select

from zigzag_coordinator.catalog.engine.prepared import Among
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims
from zigzag_coordinator.catalog.placement import segments
from zigzag_coordinator.catalog.records import Extent, Use, cut_extents
from zigzag_coordinator.catalog.schema import extents

_OF_CONTENT = extents.c.content == bindparam("content")
_FIRST = select(func.max(extents.c.position)).where(_OF_CONTENT, extents.c.position <= bindparam("first"))
_IN_RANGE = (
    select(extents.c.position, extents.c.segment, extents.c.start, extents.c.length)
    .where(_OF_CONTENT, extents.c.position >= _FIRST.correlate(None).scalar_subquery())
    .where(extents.c.position < bindparam("end"))
    .order_by(extents.c.position)
)
_WHOLE = Among(select(extents), extents.c.content)


def new_name() -> str:
    return f"{time.time_ns() // 1000:014x}{secrets.token_hex(5)}"  # In order of time, so that inserts stay local.


def create(tx: Transaction, parts: Iterable[Extent]) -> str:
    content = new_name()
    segments.reference(tx, _insert(tx, content, parts))
    return content


def concatenate(tx: Transaction, content: str, sources: Sequence[str]) -> None:
    """Make a new content of others, which cease to be. No segment's live bytes change."""
    _insert(tx, content, _remove(tx, sources))


def release(tx: Transaction, *contents: str) -> None:
    freed = Counter[str]()
    for extent in _remove(tx, contents):
        freed[extent.segment] -= extent.length
    segments.reference(tx, freed)


def read(connection: Connection, content: str, start: int, end: int) -> list[Extent]:
    """The extents that hold exactly this range."""
    found = uses_within(connection, content, start, end)
    origin = found[0].position if found else 0
    return list(cut_extents((use.extent for use in found), start - origin, end - origin))


def uses_within(connection: Connection, content: str, start: int, end: int) -> list[Use]:
    """The extents that overlap this range, whole."""
    rows = connection.execute(_IN_RANGE, {"content": content, "first": start, "end": end})
    return [use for row in rows if (use := Use(content, row[0], Extent(*row[1:]))).end > start]


def uses(connection: Connection, segment_ids: Collection[str]) -> list[Use]:
    """Every extent in these segments, in the order of the contents that they belong to."""
    query = select(extents).where(extents.c.segment.in_(segment_ids))
    return sorted(Use(row[0], row[1], Extent(*row[2:])) for row in connection.execute(query))


def claim_uses(tx: Transaction, segment_ids: Collection[str]) -> list[Use]:
    """`uses`, with their contents locked. Until all are, a copy can add another."""
    locked, found = set[str](), uses(tx.connection, segment_ids)
    while tx.is_shared and (more := {use.content for use in found} - locked):
        claims.of_contents(tx, more)
        locked, found = locked | more, uses(tx.connection, segment_ids)
    return found


def rewrite(tx: Transaction, old: Collection[Use], new: Iterable[Use]) -> None:
    """Replace some extents with others. Those of `new` that continue one another become one."""
    new, used = joined(sorted(new)), Counter[str]()
    for use in [*old, *new]:
        claims.pop_only_extent(tx, use.content)
    for use in old:
        tx.delete(extents, content=use.content, position=use.position)
        used[use.extent.segment] -= use.extent.length
    for use in new:
        used[use.extent.segment] += use.extent.length
    tx.insert(extents, *({"content": use.content, "position": use.position, **use.extent._asdict()} for use in new))
    segments.reference(tx, used)


def joined(ordered: Iterable[Use]) -> list[Use]:
    uses: list[Use] = []
    for use in ordered:
        if uses and uses[-1].is_continued_by(use):
            last = uses.pop()
            use = last._replace(extent=last.extent._replace(length=last.extent.length + use.extent.length))
        uses.append(use)
    return uses


def _insert(tx: Transaction, content: str, parts: Iterable[Extent]) -> Counter[str]:
    """Returns how many bytes of each segment the content uses."""
    rows, position, used = [], 0, Counter[str]()
    for extent in parts:
        rows.append({"content": content, "position": position, **extent._asdict()})
        position += extent.length
        used[extent.segment] += extent.length
    tx.insert(extents, *rows)
    return used


def _remove(tx: Transaction, contents: Sequence[str]) -> list[Extent]:
    """Returns their extents, in order."""
    only = {content: extent for content in contents if (extent := claims.pop_only_extent(tx, content))}
    found = defaultdict[str, list[Extent]](list, {content: [extent] for content, extent in only.items()})
    for row in sorted(map(tuple, _WHOLE.query(tx.connection, [each for each in contents if each not in only]))):
        found[row[0]].append(Extent(*row[2:]))
    tx.delete_each(extents, "content", contents)
    return [extent for content in contents for extent in found[content]]
