"""Works through the repair queue, least margin first. What can't be repaired backs off, and blocks nothing else."""

import time

from zigzag_coordinator.catalog import episodes, repairs, segments
from zigzag_coordinator.catalog.records import PlacedSegment
from zigzag_coordinator.catalog.repairs import QueuedRepair
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.cluster.placement import Rotation
from zigzag_coordinator.upkeep import verify
from zigzag_coordinator.upkeep.plans import Blocked, Transfer, View, plan_repair
from zigzag_coordinator.upkeep.progress import flows_of
from zigzag_coordinator.upkeep.transfers import Transfers
from zigzag_node.protocol.messages import Outcome

_MAX_BACKOFF_S = 300
_HELPER_PATIENCE_S = 3


def backoff_s(attempts: int) -> float:
    """The first failure is retried at once, as a full decode."""
    return min(_MAX_BACKOFF_S, 2.0 ** min(attempts, 20) - 1)


def next_distrust(transfer: Transfer, outcome: Outcome, previous: int | None) -> int | None:
    """Which helper to do without after a failure."""
    if outcome.faults:
        return min(outcome.faults)
    if not outcome.bytes_downloaded:  # The target failed, so the helpers are blameless.
        return previous
    # Every helper vouched for its bytes and yet the result was wrong. Leave out each in turn.
    helpers = [source.index for source in transfer.order.sources]
    return min((index for index in helpers if previous is None or index > previous), default=helpers[0])


class Repairer:
    def __init__(self, cluster: Cluster, transfers: Transfers) -> None:
        self._cluster, self._transfers = cluster, transfers
        self._rotation = Rotation()
        self._up: frozenset[str] = frozenset()
        self._targets: set[str] = set()
        self._suspect_since: dict[str, float] = {}
        self._waiting_since: float | None = None

    async def step(self) -> bool:
        """Do one round, and say whether there was anything to do."""
        catalog = self._cluster.catalog
        await self._wake_for_new_nodes()
        due = await catalog.read(repairs.due, time.time(), self._transfers.round_segments)
        entries = {entry.segment: entry for entry in due}
        if not entries or self._awaits_helper():
            await self._announce([])
            return False
        await self._cluster.refresh()  # The view must be no older than the entries, or a death would be overlooked.
        placements, view = await catalog.read(segments.find, entries), self._transfers.view()

        def postpone(tx: Transaction, transfer: Transfer, outcome: Outcome) -> None:
            entry = entries[transfer.order.segment.id]
            distrust = next_distrust(transfer, outcome, entry.distrust)
            repairs.postpone(tx, entry, backoff_s(entry.attempts), outcome.error or "", distrust)

        planned, idle, room_bytes = [], [], self._transfers.round_bytes
        for entry in entries.values():
            placed = placements.get(entry.segment)
            plan = self._plan(placed, entry, view)
            if not isinstance(plan, Transfer):
                idle.append((entry, placed, plan))
                continue
            planned.append(plan)
            if (room_bytes := room_bytes - plan.traffic_bytes) <= 0:
                break
        if idle:
            await catalog.write(_settle_idle, idle, view)
        await self._announce(planned)
        await self._transfers.run(planned, postpone)
        await self._look_again([placed for _, placed, blocked in idle if placed and blocked], view)
        return True

    async def _look_again(self, blocked: list[PlacedSegment], view: View) -> None:
        """A chunk may have been set aside for a fault that has passed, and be all that its segment lacks."""
        short = [placed for placed in blocked if len(view.good(placed)) < placed.segment.k]
        step = verify.first_bytes(short, self._transfers.round_bytes)
        doubted = [copy for copy in verify.copies_of(step) if copy.is_set_aside]
        await verify.record(self._cluster, await verify.verify(self._cluster, doubted, deep=True))

    async def _announce(self, planned: list[Transfer]) -> None:
        """Let every coordinator see what this round does. An idle cluster writes nothing."""
        catalog = self._cluster.catalog
        if planned:
            await catalog.write(episodes.begin_round, flows_of(planned))
        elif await catalog.read(episodes.is_unsettled):
            await catalog.write(episodes.rest)

    def _plan(self, placed: PlacedSegment | None, entry: QueuedRepair, view: View) -> Transfer | Blocked | None:
        if placed is None or placed.garbage:
            return None
        optimal = self._cluster.settings.repair == "optimal"
        return plan_repair(placed, view, self._rotation, optimal=optimal, distrust=entry.distrust)

    def _awaits_helper(self) -> bool:
        """A node that has only just turned suspect is usually back in a moment, and half reads need every helper."""
        membership, now = self._cluster.membership, time.monotonic()
        suspects = [node.id for node in membership.nodes.values() if membership.state(node) == "suspect"]
        self._suspect_since = {node: self._suspect_since.get(node, now) for node in suspects}
        if all(now - since > _HELPER_PATIENCE_S for since in self._suspect_since.values()):
            self._waiting_since = None
            return False
        self._waiting_since = self._waiting_since or now
        return now - self._waiting_since < _HELPER_PATIENCE_S  # However many nodes take turns at being suspect.

    async def _wake_for_new_nodes(self) -> None:
        """A node that appears may be the helper or the target that postponed repairs were waiting for."""
        view = self._transfers.view()
        targets = {node.id for node in view.targets(0)}
        if view.up - self._up or targets - self._targets:
            await self._cluster.catalog.write(repairs.retry_now)
        self._up, self._targets = view.up, targets


def _settle_idle(
    tx: Transaction, idle: list[tuple[QueuedRepair, PlacedSegment | None, Blocked | None]], view: View
) -> None:
    """Deal with the entries that need no transfer, or can't have one."""
    for entry, placed, blocked in idle:
        if blocked:
            repairs.postpone(tx, entry, backoff_s(entry.attempts), blocked.reason, entry.distrust)
        elif placed and placed.garbage:  # Not worth rebuilding, but it mustn't keep a dead node listed.
            for index in view.lost(placed):
                segments.relocate(tx, placed, index, None, sweep_at=tx.now)
    repairs.requeue(tx, [entry.segment for entry, _, blocked in idle if not blocked])
