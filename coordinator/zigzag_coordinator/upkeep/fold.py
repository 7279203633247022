"""Makes a patched stretch of an object one extent again.

Where a little of a large segment was overwritten, its nodes derive a new segment from their own chunks, and only the
changed words and their two parity deltas cross the network. Any other stretch is copied, as compaction does.

Invariant: the object's bytes never change, and the catalog hears of a derived segment only once all its chunks are
durable. Until then they are orphans, which a sweep removes.
"""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import replace

from sqlalchemy import Connection

from zigzag_codec import MaskCollisionError
from zigzag_coordinator.catalog import contents, nodes, patches, segments
from zigzag_coordinator.catalog.database import snapshot
from zigzag_coordinator.catalog.patches import Fold
from zigzag_coordinator.catalog.records import DATA, Chunk, ChunkAt, Extent, Node, PlacedSegment, Use
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.objects.service import ObjectService
from zigzag_coordinator.upkeep.deltas import chunk_edits, word_runs
from zigzag_coordinator.upkeep.pacer import Pacer
from zigzag_node.errors import ChunkError
from zigzag_node.protocol.messages import Derivation, Edit
from zigzag_node.runtime.workers import in_thread

_MAX_CHANGED_BYTES = 2 << 20  # A parity's deltas must fit in one message.
_MAX_CHANGES = 4096
_TOLERABLE_EXTENT_BYTES = 4 << 20  # Extents this long on average read as fast as one.


def can_derive(fold: Fold, base: PlacedSegment, changes: Sequence[Use]) -> bool:
    """Only if the new segment would be mostly in use, and the changes are a small part of it."""
    changed_bytes = sum(use.extent.length for use in changes)
    is_slight = changed_bytes <= min(_MAX_CHANGED_BYTES, fold.length // 4) and len(changes) <= _MAX_CHANGES
    return not base.garbage and 2 * fold.length > base.segment.size and is_slight


class Folder:
    def __init__(self, cluster: Cluster, objects: ObjectService, pacer: Pacer) -> None:
        self._cluster, self._catalog, self._objects, self._pacer = cluster, cluster.catalog, objects, pacer

    async def fold(self, fold: Fold) -> str | None:
        """Returns the name of the count that it adds to, if it did anything."""
        with self._cluster.run.holding() as hold:
            seen, base = await self._catalog.read(_survey, fold)
            hold.segments = {use.extent.segment for use in seen} | ({base.segment.id} if base else set())
            changes = [use for use in seen if not fold.is_base(use)]
            if len(seen) > 1 and base and can_derive(fold, base, changes):
                if (holders := self._ready_holders(base)) is None:
                    return "folds_waiting"  # For the node, or for the repair that replaces it.
                try:
                    await self._derive(fold, seen, changes, base, holders)
                    return "folds_derived"
                except MaskCollisionError:
                    pass
            elif len(seen) <= max(1, fold.length // _TOLERABLE_EXTENT_BYTES):
                await self._catalog.write(patches.dismiss, fold, seen)
                return None
            await self._copy(fold, seen)
            return "folds_copied"

    def _ready_holders(self, base: PlacedSegment) -> list[Node] | None:
        membership = self._cluster.membership
        found = [membership.nodes.get(chunk.node or "") for chunk in base.chunks if not chunk.faulty]
        ready = [node for node in found if node and membership.is_up(node) and node.writable]
        return ready if len(ready) == base.segment.width else None

    async def _derive(
        self, fold: Fold, seen: list[Use], changes: list[Use], base: PlacedSegment, holders: list[Node]
    ) -> None:
        cluster, old, shift = self._cluster, base.segment, fold.base_start - fold.position
        spans = [range(use.position + shift, use.end + shift) for use in changes]
        await self._pacer.admit(5 * sum(map(len, spans)))  # Read twice, and sent three times.
        new_bytes = await self._read([use.extent for use in changes])
        old_runs = await self._read(
            [Extent(old.id, run.start, min(run.stop, old.size) - run.start) for run in word_runs(spans)]
        )
        edits = await in_thread(chunk_edits, old, spans, new_bytes, old_runs)

        async def derive_chunk(index: int, node: Node, own: list[Edit]) -> Chunk:
            derivation = Derivation(base.ref(index), new.id, own, cluster.membership.reserve_bytes(node))
            try:
                return Chunk(node.id, await cluster.while_alive(node, cluster.client.derive(node.address, derivation)))
            except ChunkError:
                cluster.report_fault(ChunkAt(old.id, index, node.id))
                raise

        with cluster.run.writing():
            new = replace(old, id=cluster.run.new_segment_id(DATA))
            results = await asyncio.gather(*map(derive_chunk, range(old.width), holders, edits), return_exceptions=True)
            for failure in (result for result in results if isinstance(result, BaseException)):
                await self._catalog.write(_sweep_later, holders, cluster.settings.collect_grace)
                raise failure
            derived = PlacedSegment(new, tuple(result for result in results if isinstance(result, Chunk)))
            await self._catalog.write(_switch, fold, seen, derived)

    async def _copy(self, fold: Fold, seen: list[Use]) -> None:
        await self._pacer.admit(5 * fold.length // 2)  # Read once, written coded.
        async with aclosing(self._objects.reader.read([use.extent for use in seen])) as body:
            await self._objects.writer.write(
                body, lambda tx, copy: patches.complete(tx, fold, seen, copy), size_hint=fold.length
            )

    async def _read(self, extents: list[Extent]) -> bytes:
        async with aclosing(self._objects.reader.read(extents)) as pieces:
            return b"".join([piece async for piece in pieces])


def _survey(connection: Connection, fold: Fold) -> tuple[list[Use], PlacedSegment | None]:
    """The stretch's extents, cut to it (none if the object is gone), and its base."""
    with snapshot(connection):
        extents = contents.read(connection, fold.content, fold.position, fold.end)
        base = segments.find(connection, [fold.base]).get(fold.base) if fold.base else None
    return list(patches.laid_out(fold.content, fold.position, extents)), base


def _switch(tx: Transaction, fold: Fold, seen: list[Use], derived: PlacedSegment) -> None:
    with segments.adding(tx, [derived]):
        patches.complete(tx, fold, seen, [Extent(derived.segment.id, fold.base_start, fold.length)])


def _sweep_later(tx: Transaction, holders: list[Node], grace_s: float) -> None:
    for node in holders:
        nodes.schedule_sweep(tx, node.id, tx.now + grace_s)
