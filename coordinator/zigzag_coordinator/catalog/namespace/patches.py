"""Splices new bytes into a content, and remembers where that has left it in pieces.

No segment changes, so copies of the object and running reads keep the bytes that they had.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace

from sqlalchemy import Connection, select, tuple_

from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import claims, contents
from zigzag_coordinator.catalog.records import Extent, Use, cut_extents, lay_over, overlapping
from zigzag_coordinator.catalog.schema import folds

_SMALL_EXTENT_BYTES = 1 << 20  # Appends are merged until they make an extent of this size.
_MAX_RUN_BYTES = 16 << 20


@dataclass(frozen=True, slots=True)
class Fold:
    """A row of `schema.folds`: a stretch of a content that should be one extent again."""

    content: str
    position: int
    length: int
    base: str | None  # The segment that held all of it before it was overwritten. None for a run of appends.
    base_start: int
    queued_at: float

    @classmethod
    def of(cls, base: Use, queued_at: float) -> "Fold":
        return cls(base.content, base.position, base.extent.length, base.extent.segment, base.extent.start, queued_at)

    @property
    def end(self) -> int:
        return self.position + self.length

    def is_base(self, use: Use) -> bool:
        """Whether these bytes of the stretch are still the base's own."""
        return use.extent.segment == self.base and use.position - self.position == use.extent.start - self.base_start


def splice(tx: Transaction, content: str, size: int, position: int, parts: Sequence[Extent]) -> None:
    """Put `parts` at `position` of a content of `size` bytes, in the place of what was there."""
    end = position + sum(extent.length for extent in parts)
    old = contents.uses_within(tx.connection, content, position, end)
    kept = [piece for use in old for piece in use.outside(position, end)]
    contents.rewrite(tx, old, [*kept, *laid_out(content, position, parts)])
    for use in old:
        if any(use.outside(position, end)):  # One that is overwritten whole leaves no pieces.
            queue(tx, Fold.of(use, tx.now))
    if 0 < size < end < size + _SMALL_EXTENT_BYTES:
        _queue_append(tx, content, size, end)


def revert(tx: Transaction, content: str, size: int, earlier: Sequence[Use], earlier_size: int) -> None:
    """Take patches back: put the `earlier` uses where they were, and cut the content to its earlier size."""
    if earlier:  # With their neighbours, which they may continue.
        old = contents.uses_within(tx.connection, content, max(0, earlier[0].position - 1), earlier[-1].end + 1)
        new = list(old)
        for use in earlier:
            lay_over(new, use._replace(content=content))
        contents.rewrite(tx, old, new)
        for use in sorted(set(old).difference(new)):
            queue(tx, Fold.of(use, tx.now))
    if earlier_size < size:
        old = contents.uses_within(tx.connection, content, earlier_size, size)
        contents.rewrite(tx, old, [rest for use in old for rest in use.within(0, earlier_size)])
        while (fold := _last_before(tx.connection, content, size)) and fold.end > earlier_size:
            tx.delete(folds, content=content, position=fold.position)
            if fold.position < earlier_size:
                tx.insert(folds, asdict(replace(fold, length=earlier_size - fold.position)))


def fork(tx: Transaction, content: str, size: int) -> str:
    """A new content with the same bytes, and the same folds to come."""
    twin = contents.create(tx, contents.read(tx.connection, content, 0, size))
    queued = tx.connection.execute(select(folds).where(folds.c.content == content))
    tx.insert(folds, *(row._asdict() | {"content": twin} for row in queued))
    return twin


def laid_out(content: str, position: int, parts: Iterable[Extent]) -> Iterator[Use]:
    for extent in parts:
        yield Use(content, position, extent)
        position += extent.length


def queue(tx: Transaction, fold: Fold) -> None:
    """Folds never overlap: the one that is there already takes in the later changes to its stretch."""
    before = _last_before(tx.connection, fold.content, fold.end)
    if before is None or before.end <= fold.position:
        tx.insert(folds, asdict(fold))


def due(connection: Connection, after: Fold | None, queued_before: float, limit: int) -> list[Fold]:
    query = select(folds).where(folds.c.queued_at <= queued_before).order_by(folds.c.content, folds.c.position)
    if after:
        query = query.where(tuple_(folds.c.content, folds.c.position) > (after.content, after.position))
    return [Fold(*row) for row in connection.execute(query.limit(limit))]


def dismiss(tx: Transaction, fold: Fold, seen: Sequence[Use]) -> None:
    """Drop a fold that has nothing to do, unless its stretch has changed since it was `seen`."""
    claims.of_contents(tx, [fold.content])
    if contents.read(tx.connection, fold.content, fold.position, fold.end) == [use.extent for use in seen]:
        tx.delete_if(folds, content=fold.content, position=fold.position, length=fold.length)


def complete(tx: Transaction, fold: Fold, seen: Sequence[Use], merged: Sequence[Extent]) -> None:
    """Point the stretch at `merged`, which holds what the extents `seen` held. Bytes patched since then stay."""
    claims.of_contents(tx, [fold.content])
    old = contents.uses_within(tx.connection, fold.content, fold.position, fold.end)
    new, changed = repoint(fold, old, seen, merged)
    contents.rewrite(tx, old, new)
    # A run of appends that has grown meanwhile has another length, and so stays queued.
    if tx.delete_if(folds, content=fold.content, position=fold.position, length=fold.length) and changed:
        for use in laid_out(fold.content, fold.position, merged):  # A fold has one base, and a copy may be several.
            queue(tx, Fold.of(use, tx.now))


def repoint(fold: Fold, now: Iterable[Use], seen: Sequence[Use], merged: Sequence[Extent]) -> tuple[list[Use], bool]:
    """What replaces the extents that are there `now`, and whether any of them is newer than the fold."""
    new, changed = list[Use](), False
    for use in now:
        pieces, newer_bytes = [use], min(use.end, fold.end) - max(use.position, fold.position)
        for old in seen[overlapping(seen, use.position, use.end)]:
            start, end = max(use.position, old.position), min(use.end, old.end)
            if [*use.within(start, end)] == [*old.within(start, end)]:  # A segment never changes.
                newer_bytes -= end - start
                for moved in laid_out(
                    use.content, start, cut_extents(merged, start - fold.position, end - fold.position)
                ):
                    lay_over(pieces, moved)
        new += pieces
        changed |= newer_bytes > 0
    return new, changed


def _queue_append(tx: Transaction, content: str, size: int, end: int) -> None:
    run = _last_before(tx.connection, content, end)
    if run and run.base is None and run.end == size and run.length < _MAX_RUN_BYTES:
        tx.update(folds, {"content": content, "position": run.position}, length=end - run.position)
        return
    [tail] = contents.uses_within(tx.connection, content, size - 1, size)
    joins_tail = tail.extent.length < _SMALL_EXTENT_BYTES and (run is None or run.end <= tail.position)
    start = tail.position if joins_tail else size
    queue(tx, Fold(content, start, end - start, None, 0, tx.now))


def _last_before(connection: Connection, content: str, position: int) -> Fold | None:
    query = select(folds).where(folds.c.content == content, folds.c.position < position)
    row = connection.execute(query.order_by(folds.c.position.desc()).limit(1)).first()
    return Fold(*row) if row else None
