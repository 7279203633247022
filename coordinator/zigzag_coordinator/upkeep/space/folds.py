"""Makes a patched stretch of an object one extent again.

Where a little of a large segment was overwritten, its nodes derive a new segment from their own chunks, and only the
changed words and their parity deltas cross the network. Any other stretch is copied, as compaction does.

Invariant: the object's bytes never change, and the catalog hears of a derived segment only once all its chunks are
durable. Until then they are orphans, which a sweep removes. So a fold begins only when it can expect to end.
"""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import replace

from sqlalchemy import Connection

from zigzag_codec import MaskCollisionError
from zigzag_common.errors import ChunkError, ServiceError
from zigzag_common.protocol.messages import Derivation
from zigzag_common.runtime.threads import in_thread
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.engine.transaction import Transaction
from zigzag_coordinator.catalog.namespace import contents, patches
from zigzag_coordinator.catalog.namespace.patches import Fold
from zigzag_coordinator.catalog.placement import segments
from zigzag_coordinator.catalog.records import DATA, Chunk, ChunkAt, Extent, Node, PlacedSegment, Use
from zigzag_coordinator.cluster.fault_reports import FaultReports
from zigzag_coordinator.cluster.membership import Membership
from zigzag_coordinator.cluster.node_calls import NodeCalls
from zigzag_coordinator.cluster.own_run import Run
from zigzag_coordinator.errors import UnavailableError
from zigzag_coordinator.objects.reading.reader import Reader
from zigzag_coordinator.objects.writing.writer import Writer
from zigzag_coordinator.upkeep.scheduling.pacer import Pacer
from zigzag_coordinator.upkeep.space.copy_safety import CopySafety
from zigzag_coordinator.upkeep.space.fold_deltas import chunk_edits, word_runs

_MAX_DELTA_BYTES = 2 << 20  # A parity's deltas must fit in one message.
_MAX_DELTAS = 4096
_TOLERABLE_EXTENT_BYTES = 4 << 20  # Extents this long on average read as fast as one.


def can_derive(fold: Fold, base: PlacedSegment, changes: Sequence[Use]) -> bool:
    """Only if the new segment would be mostly in use, and the changes are a small part of it."""
    fan_out = base.segment.code.deltas_per_parity
    delta_bytes = fan_out * sum(use.extent.length for use in changes)
    is_slight = delta_bytes <= min(_MAX_DELTA_BYTES, fold.length // 4) and fan_out * len(changes) <= _MAX_DELTAS
    is_within = fold.base_start + fold.length <= base.segment.size  # An earlier release queued some that are not.
    return is_within and not base.garbage and 2 * fold.length > base.segment.size and is_slight


class FoldWriter:
    def __init__(
        self,
        catalog: Catalog,
        run: Run,
        membership: Membership,
        calls: NodeCalls,
        faults: FaultReports,
        reader: Reader,
        writer: Writer,
        pacer: Pacer,
    ) -> None:
        self._catalog, self._run, self._membership, self._calls = catalog, run, membership, calls
        self._faults, self._reader, self._writer, self._pacer = faults, reader, writer, pacer
        self._failed: set[str] = set()  # Nodes that couldn't derive their last chunk.

    async def fold(self, fold: Fold) -> str | None:
        """Returns the name of the count that it adds to, if it did anything."""
        with self._run.holding() as hold:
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
            if not self._writer.can_write_every_chunk(fold.length, use_reserve=False) or await self._would_weaken(seen):
                return "folds_waiting"
            await self._copy(fold, seen)
            return "folds_copied"

    def _ready_holders(self, base: PlacedSegment) -> list[Node] | None:
        holders = (self._membership.nodes.get(chunk.node or "") for chunk in base.chunks if not chunk.faulty)
        ready = [node for node in holders if node and self._writer.room.is_ready(node, base.segment.chunk_bytes, False)]
        return ready if len(ready) == base.segment.width else None

    async def _would_weaken(self, seen: Sequence[Use]) -> bool:
        placements = await self._catalog.read(segments.find, {use.extent.segment for use in seen})
        return any(map(CopySafety(self._membership).would_weaken, placements.values()))

    async def _derive(
        self, fold: Fold, seen: list[Use], changes: list[Use], base: PlacedSegment, holders: list[Node]
    ) -> None:
        old, shift = base.segment, fold.base_start - fold.position
        spans = [range(use.position + shift, use.end + shift) for use in changes]
        new_bytes = await self._read([use.extent for use in changes])
        old_runs = await self._read(
            [Extent(old.id, run.start, min(run.stop, old.size) - run.start) for run in word_runs(spans)]
        )
        edits = await in_thread(chunk_edits, old, spans, new_bytes, old_runs)
        sent_bytes = sum(len(edit.data) for each in edits for edit in each)
        await self._pacer.admit(len(new_bytes) + len(old_runs) + sent_bytes)

        with self._run.writing():
            new = replace(old, id=self._run.new_segment_id(DATA))
            orders = {
                node: Derivation(base.ref(index), new.id, edits[index], self._membership.reserve_bytes(node))
                for index, node in enumerate(holders)
            }
            digests = await self._derive_chunks(orders, old.chunk_bytes)
            derived = PlacedSegment(new, tuple(Chunk(node.id, digests[node]) for node in holders))
            await self._catalog.write(_switch, fold, seen, derived)

    async def _derive_chunks(self, orders: dict[Node, Derivation], chunk_bytes: int) -> dict[Node, str]:
        """Their digests. Nodes that failed last time go first, so that the others write nothing while that lasts."""
        writer, digests, asked = self._writer, dict[Node, str](), list[str]()

        async def derive_chunk(node: Node) -> None:
            order = orders[node]
            asked.append(node.id)
            writer.room.spend(node, chunk_bytes)
            try:
                digests[node] = await self._calls.derive(node, order)
            except ServiceError as error:
                self._failed.add(node.id)
                if isinstance(error, ChunkError):
                    self._faults.report(ChunkAt(order.base.segment, order.base.index, node.id))
                raise UnavailableError(f"Node {node.name!r} couldn't derive its chunk: {error}") from error
            self._failed.discard(node.id)

        doubted = [node for node in orders if node.id in self._failed]
        for turn in *([node] for node in doubted), [node for node in orders if node not in doubted]:
            for failure in filter(None, await asyncio.gather(*map(derive_chunk, turn), return_exceptions=True)):
                await self._catalog.write(writer.sweep_later, asked)
                raise failure
        return digests

    async def _copy(self, fold: Fold, seen: list[Use]) -> None:
        size = sum(use.extent.length for use in seen)  # The content may have shrunk since the fold was read.
        await self._pacer.admit(self._writer.code.copy_traffic_bytes(size))
        async with aclosing(self._reader.read([use.extent for use in seen])) as body:
            await self._writer.write(
                body, lambda tx, copy: patches.complete(tx, fold, seen, copy), size_hint=size, every_chunk=True
            )

    async def _read(self, extents: list[Extent]) -> bytes:
        async with aclosing(self._reader.read(extents)) as pieces:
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
