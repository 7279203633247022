"""Lets the versions that patches make of an object share one content.

The newest of them has the content. Each older one has an overlay: a content with gaps, which holds only what the next
patch overwrote. Its bytes are the shared content's, under its own overlay and those of all newer ones. So a patch adds
a few rows however large the object is, and a fold serves every version at once.

An overlay is named after the shared content and its version's time, so those of one content lie together, oldest first.
"""

import secrets
from dataclasses import replace

from sqlalchemy import Connection, and_, bindparam, func, select

from zigzag_coordinator.catalog.engine.prepared import Prepared
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import contents, part_lists, patches
from zigzag_coordinator.catalog.records import OVERLAY_MARK, Extent, StoredObject, Use, lay_over
from zigzag_coordinator.catalog.schema import extents, versions

MOST_EXTENTS = 4096  # In all the overlays of a content, since one read may need them all.

_PAST_MARK = chr(ord(OVERLAY_MARK) + 1)
_BETWEEN = and_(extents.c.content >= bindparam("first"), extents.c.content <= bindparam("last"))
_COUNT = Prepared(select(func.count()).where(_BETWEEN))
_USES = Prepared(
    select(extents)
    .where(_BETWEEN, extents.c.position < bindparam("end"), extents.c.position + extents.c.length > bindparam("start"))
    .order_by(extents.c.content, extents.c.position)
)
_CONTENT_SIZE = func.coalesce(versions.c.content_size, versions.c.size)
_NEXT_OLDER = Prepared(
    select(versions.c.bucket, versions.c.key, versions.c.place, versions.c.content, _CONTENT_SIZE)
    .where(versions.c.content > bindparam("first"), versions.c.content < bindparam("last"))
    .order_by(versions.c.content.desc())
    .limit(1)
)


def read(connection: Connection, stored: StoredObject, start: int, end: int) -> list[Extent]:
    """The extents that hold exactly this range of a version's content."""
    base = stored.base_content
    found = contents.read(connection, base, start, end)
    if stored.content == base:
        return found
    uses = list(patches.laid_out(base, start, found))
    for use in reversed(_uses(connection, stored.content, base + _PAST_MARK, start, end)):
        lay_over(uses, use._replace(content=base))
    return [use.extent for use in contents.joined(uses)]


def set_aside(tx: Transaction, stored: StoredObject, start: int, end: int) -> tuple[StoredObject, str]:
    """Let the current version outlast a patch of this range. Returns it as it then is, and the content to patch."""
    base = stored.content
    [[count]] = _COUNT.query(tx.connection, first=base + OVERLAY_MARK, last=base + _PAST_MARK)
    replaced = contents.read(tx.connection, base, start, end)
    if count + len(replaced) > MOST_EXTENTS:
        return stored, patches.fork(tx, base, stored.content_size)
    overlay = f"{base}{OVERLAY_MARK}{-stored.place:014x}{secrets.token_hex(4)}"  # Claims need it to be new.
    contents.rewrite(tx, [], patches.laid_out(overlay, start, replaced))
    return replace(stored, content=overlay), base


def release(tx: Transaction, stored: StoredObject) -> None:
    """Let go of what only this version used. What the next older one needs passes to that."""
    base, connection = stored.base_content, tx.connection
    if stored.part_count:  # Only the oldest of those that share a content can have parts.
        part_lists.release(tx, base)
    last = base + _PAST_MARK if stored.content == base else stored.content
    if not (found := _NEXT_OLDER.query(connection, first=base + OVERLAY_MARK, last=last)):
        contents.release(tx, stored.content)
        return
    [[bucket, key, place, overlay, size]] = found
    if stored.content == base:
        patches.revert(tx, base, stored.content_size, _uses(connection, overlay, overlay, 0, size), size)
        contents.release(tx, overlay)
        tx.update(versions, {"bucket": bucket, "key": key, "place": place}, content=base)
        return
    if passed := [use._replace(content=overlay) for use in _uses(connection, stored.content, stored.content, 0, size)]:
        own = _uses(connection, overlay, overlay, passed[0].position, passed[-1].end)
        for use in own:
            lay_over(passed, use)
        contents.rewrite(tx, [], set(passed).difference(own))
    contents.release(tx, stored.content)


def _uses(connection: Connection, first: str, last: str, start: int, end: int) -> list[Use]:
    """What these overlays, and those between them, have of a range."""
    rows = _USES.query(connection, first=first, last=last, start=start, end=end)
    return [use for row in rows for use in Use(row[0], row[1], Extent(*row[2:])).within(start, end)]
