"""Has targets carry out transfers, and records what they did. The bytes go around the coordinator.

Invariant: the catalog is told last. A crash can strand a spare copy, but cannot leave a pointer to nothing.
"""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from zigzag_coordinator.catalog import cluster as cluster_row
from zigzag_coordinator.catalog import episodes, nodes, repairs, segments
from zigzag_coordinator.catalog.records import ChunkAt
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.upkeep.pacer import Pacer
from zigzag_coordinator.upkeep.plans import Transfer, View
from zigzag_node.errors import ServiceError
from zigzag_node.protocol.messages import Outcome
from zigzag_node.runtime.logs import log, warn
from zigzag_node.runtime.tasks import cancel_all

ROUND_SEGMENTS = 256
_ROUND_BYTES = 256 << 20  # Priorities are looked at again after this much traffic.
_LEAST_COST_BYTES = 2 << 20  # The syncs and commits of one transfer disturb clients as much as this traffic would.

OnFailure = Callable[[Transaction, Transfer, Outcome], None]


class Transfers:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._pacer = Pacer(lambda: cluster.record.repair_rate)

    def view(self) -> View:
        membership = self._cluster.membership
        return View(membership.nodes, frozenset(node.id for node in membership.up()))

    @property
    def round_bytes(self) -> int:
        """How much traffic to plan at once."""
        return min(filter(None, [_ROUND_BYTES, self._cluster.record.repair_rate, self._busy_rate]))

    @property
    def round_segments(self) -> int:
        """How many segments to look at in one round."""
        return min(ROUND_SEGMENTS, -(-self._busy_rate // _LEAST_COST_BYTES) or ROUND_SEGMENTS)

    @property
    def _busy_rate(self) -> int:
        """The bound that keeps the clients' latency down, or 0 while they leave the nodes idle."""
        cluster = self._cluster
        return cluster.settings.busy_repair_rate * len(cluster.membership.up()) if cluster.reach.is_busy else 0

    async def run(self, transfers: Sequence[Transfer], on_failure: OnFailure = lambda *_: None) -> int:
        """Carry out one round, all targets at once. Returns how many transfers succeeded."""
        traffic_bytes = sum(transfer.traffic_bytes for transfer in transfers)
        await self._pacer.admit(traffic_bytes)
        by_target = defaultdict[str, list[Transfer]](list)
        for transfer in transfers:
            by_target[transfer.target.id].append(transfer)
        # A segment that can lose no more chunks doesn't give way to anyone.
        view, stagger_s = self.view(), 0.0
        if (rate := self._busy_rate) and all(len(view.good(each.placed)) > each.order.segment.k for each in transfers):
            by_target.update({target: spread(batch, traffic_bytes / rate) for target, batch in by_target.items()})
            stagger_s = len(transfers) * _LEAST_COST_BYTES / rate

        async def in_turn(turn: int, batch: list[Transfer]) -> int:
            await asyncio.sleep(stagger_s * turn / len(by_target))  # So that their syncs and commits don't coincide.
            return await self._run_batch(batch, on_failure)

        batches = [asyncio.create_task(in_turn(*each)) for each in enumerate(by_target.values(), 1)]
        try:
            return sum(await asyncio.gather(*batches))
        finally:
            await cancel_all(batches)

    async def _run_batch(self, batch: list[Transfer], on_failure: OnFailure) -> int:
        cluster, target = self._cluster, batch[0].target
        outcomes = await self._order(batch)
        outcomes = await cluster.catalog.write(_record, batch, outcomes, on_failure, cluster.settings.collect_grace)
        errors = [outcome.error for outcome in outcomes if outcome.error]
        if errors:
            warn("chunks not transferred", node=target.name, chunks=len(errors), reason=errors[0])
        if done := len(batch) - len(errors):
            log("chunks moved" if batch[0].order.method == "copy" else "chunks rebuilt", node=target.name, chunks=done)
        return done

    async def _order(self, batch: list[Transfer]) -> list[Outcome]:
        cluster, target = self._cluster, batch[0].target
        try:
            return await cluster.while_alive(
                target, cluster.client.rebuild(target.address, [each.order for each in batch])
            )
        except ServiceError as error:
            return [Outcome(str(error)) for _ in batch]


def spread(batch: list[Transfer], duration_s: float) -> list[Transfer]:
    """The same transfers, with their helpers told to take this long. In bursts, they would hold up the clients."""
    helper_bytes = sum(transfer.traffic_bytes / len(transfer.order.sources) for transfer in batch)
    bytes_per_s = max(1, round(helper_bytes / duration_s))
    return [replace(transfer, order=replace(transfer.order, bytes_per_s=bytes_per_s)) for transfer in batch]


def _record(
    tx: Transaction, batch: list[Transfer], outcomes: list[Outcome], on_failure: OnFailure, grace_s: float
) -> list[Outcome]:
    """Returns the outcomes as they were recorded."""
    if nodes.is_dead(tx.connection, batch[0].target.id):  # Removed meanwhile, so a move would lose a good chunk.
        outcomes = [replace(outcome, error="The target has left the cluster.", bytes_written=0) for outcome in outcomes]
    counts, done = Counter[str](), []
    for transfer, outcome in zip(batch, outcomes, strict=True):
        order = transfer.order
        counts.update(_counts(transfer, outcome))
        if outcome.error is None:
            segments.relocate(tx, transfer.placed, order.index, transfer.target.id, sweep_at=tx.now + grace_s)
            done.append(order.segment.id)
            continue
        on_failure(tx, transfer, outcome)
        bad = [source for source in order.sources if outcome.faults.get(source.index) in ("missing", "damaged")]
        segments.set_faulty(tx, [ChunkAt(order.segment.id, source.index, source.node.id) for source in bad], True)
    repairs.requeue(tx, done)
    cluster_row.count(tx, counts)
    if batch[0].order.method != "copy":
        episodes.count(tx, counts)
    return outcomes


def _counts(transfer: Transfer, outcome: Outcome) -> dict[str, int]:
    """Traffic counts even if the attempt failed: those bytes moved too."""
    succeeded, method = int(outcome.error is None), transfer.order.method
    if method == "copy":
        return {"chunks_moved": succeeded, "bytes_moved": outcome.bytes_downloaded}
    return {
        "chunks_rebuilt": succeeded,
        "bytes_rebuilt": outcome.bytes_written,
        "bytes_downloaded": outcome.bytes_downloaded,
        "bytes_read": outcome.bytes_read,
        "bytes_reed_solomon": transfer.order.segment.k * outcome.bytes_written,
        "full_decodes": succeeded * (method == "full"),
    }
