"""The state of the cluster, as operators see it. Its cost grows with the nodes, not with what they store or lose."""

import re
import time
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from sqlalchemy import Connection

from zigzag_client.models import ClusterStatus, Event, NodeState, NodeStatus, PassStatus, RepairCounters, SegmentCounts
from zigzag_common.segment_code import BLOCK_TARGET_BYTES
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.coordination import cluster_row, coordinator_runs, events
from zigzag_coordinator.catalog.engine import unbooked
from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.placement import held_nodes, nodes, repair_queue, reviews, shortfalls
from zigzag_coordinator.catalog.placement.held_nodes import HeldNode
from zigzag_coordinator.catalog.placement.reviews import Review
from zigzag_coordinator.catalog.placement.shortfalls import Shortfalls
from zigzag_coordinator.catalog.records import DATA, ClusterRecord, Node
from zigzag_coordinator.catalog.schema import COUNTERS
from zigzag_coordinator.catalog.upkeep import pass_progress, repair_episodes
from zigzag_coordinator.catalog.upkeep.pass_progress import COLLECT, RECODE, SCRUB, Pass
from zigzag_coordinator.cluster.admission import Admission
from zigzag_coordinator.cluster.membership import Membership, in_maintenance
from zigzag_coordinator.cluster.state import ClusterState
from zigzag_coordinator.cluster.ticker import Ticker
from zigzag_coordinator.errors import CatalogUnavailableError, UnavailableError
from zigzag_coordinator.objects.encryption.keychain import Keychain
from zigzag_coordinator.upkeep.reports.activity import episode_status, event_status
from zigzag_coordinator.upkeep.reports.health import Condition, health_of, margin_of, notices_of


@dataclass(frozen=True, slots=True)
class _Facts:
    record: ClusterRecord
    nodes: list[Node]
    shortfalls: Shortfalls
    queue: repair_queue.Counts
    stuck: list[tuple[str, int]]
    passes: dict[str, Pass]
    episode: repair_episodes.Episode | None
    reviews: list[Review]
    unbooked: int
    failing_jobs: dict[str, str]
    held: list[HeldNode]
    is_sparing: bool


class StatusReporter:
    def __init__(
        self,
        catalog: Catalog,
        state: ClusterState,
        membership: Membership,
        ticker: Ticker,
        admission: Admission,
        keychain: Keychain,
    ) -> None:
        self._catalog, self._state, self._keychain = catalog, state, keychain
        self._membership, self._ticker, self._admission = membership, ticker, admission

    async def require_fit(self) -> None:
        """Raise unless this coordinator is fit to take requests."""
        if self._ticker.commit_failure:  # Anyone may ask, so the reason stays in the status and the log.
            raise CatalogUnavailableError("This coordinator can't write to its catalog.")
        if self._state.is_outdone:
            raise UnavailableError("This coordinator can't reach the nodes, and another one can.")
        await self._catalog.read(cluster_row.get)

    async def events(self) -> list[Event]:
        return list(map(event_status, await self._catalog.read(events.recent)))

    async def cluster(self) -> ClusterStatus:
        await self._membership.ready()
        membership, key_danger = self._membership, await self._keychain.danger()
        states = {node.id: membership.state(node) for node in membership.nodes.values()}
        facts = await self._catalog.read(_read_facts, [node for node, state in states.items() if state != "up"])
        listed = [node for node in sorted(facts.nodes, key=_natural_order) if node.id in states]
        up = {node.id: node.name for node in listed if states[node.id] == "up"}
        on_dead_nodes = sum(node.chunks for node in facts.nodes if node.dead) if facts.reviews else 0  # Queued or not.
        reached = facts.record.sequence + facts.unbooked
        condition = replace(self._condition(facts, listed, states), master_key_problem=key_danger)
        return ClusterStatus(
            health=health_of(condition),
            margin=margin_of(condition),
            k=membership.code.k,
            parities=membership.code.parities,
            kernel=membership.code.kernel,
            coordinators=len({run.coordinator or run.id for run in self._state.open_runs}),
            # States as they were when the shortfalls were counted, so that the two agree.
            nodes=[node_status(node, states[node.id]) for node in listed],
            segments=_segment_counts(facts.record, facts.shortfalls),
            repair=RepairCounters(
                queued=facts.queue.queued,
                rate_bytes_per_s=facts.record.repair_rate,
                episode=episode_status(facts.episode, max(facts.queue.chunks_lost, on_dead_nodes), up),
                **{name: getattr(facts.record, name) for name in COUNTERS},
            ),
            scrub=pass_status(facts.passes[SCRUB]),
            collect=pass_status(facts.passes[COLLECT]),
            recode=pass_status(facts.passes[RECODE]),
            backup_lag=None if facts.record.backed_up is None else reached - facts.record.backed_up,
            catalog_stale=facts.record.stale,
            notices=[*notices_of(condition), *self._admission.refusals()],
        )

    def _condition(self, facts: _Facts, listed: list[Node], states: dict[str, NodeState]) -> Condition:
        membership, members = self._membership, [node for node in listed if not node.dead]
        return Condition(
            code=membership.code,
            members=members,
            beating=frozenset(node.id for node in members if membership.is_beating(node)),
            up=frozenset(node.id for node in members if states[node.id] == "up"),
            full=frozenset(node.id for node in members if not membership.has_room(node, BLOCK_TARGET_BYTES, False)),
            shortfalls=facts.shortfalls.counts,
            stored_parities=facts.record.by_parities.keys(),
            unsure_of=[node for node in listed if node.chunks and states[node.id] != "up"]
            if facts.shortfalls.is_estimate
            else (),
            crowded=facts.record.crowded,
            zones_unchecked=any(review.subject == reviews.ZONES for review in facts.reviews),
            dead=[node for node in listed if node.dead and not node.removed],
            stale=facts.record.stale,
            vouched=membership.has_vouched,
            sparing=facts.is_sparing,
            outage=membership.outage,
            has_outdated_coordinator=self._state.has_outdated_coordinator,
            is_recoding=facts.passes[RECODE].is_owed and facts.passes[RECODE].goal == str(membership.code),
            commit_failure=self._ticker.commit_failure,
            stuck=facts.stuck,
            failing_jobs=facts.failing_jobs | self._ticker.duty_failures.lasting(),
            held=facts.held,
        )


def node_status(node: Node, state: NodeState) -> NodeStatus:
    until = node.maintenance_until if in_maintenance(node) else None
    return NodeStatus(
        name=node.name,
        url=node.url,
        zone=node.zone,
        state=state,
        chunks=node.chunks,
        used_bytes=node.used_bytes,
        free_bytes=node.free_bytes,
        kernel=node.kernel,
        writable=node.writable,
        failing=node.failing,
        stand_in=node.stand_in,
        draining=node.draining,
        filling=node.filling,
        maintenance_until=datetime.fromtimestamp(until, UTC) if until else None,
    )


def pass_status(state: Pass) -> PassStatus:
    return PassStatus(
        requested=state.requested,
        served=state.served,
        running=state.cursor is not None,
        finished=datetime.fromtimestamp(state.finished_at, UTC) if state.finished_at else None,
        counts=state.counts,
    )


def _segment_counts(record: ClusterRecord, short: Shortfalls) -> SegmentCounts:
    """An estimate may overshoot, so each is held to what the others leave."""
    whole, lacking = Counter(record.by_parities), Counter[int]()  # Both by margin. Any below zero counts as -1.
    for lack in sorted((lack for lack in short.counts if lack.kind == DATA), key=lambda lack: lack.margin):
        count = min(short.counts[lack], whole[lack.parities])
        whole[lack.parities] -= count
        lacking[max(-1, lack.margin)] += count
    unavailable = lacking.pop(-1, 0)
    return SegmentCounts(
        total=record.segments,
        degraded=lacking.total(),
        critical=lacking[0],
        unavailable=unavailable,
        by_margin=dict(sorted((whole + lacking).items())),
        by_parities=record.by_parities,
        crowded=record.crowded,
        estimated=short.is_estimate,
    )


def _read_facts(connection: Connection, absent: list[str]) -> _Facts:
    with snapshot(connection):
        (waiting, dues), record, queue = (
            unbooked.total(connection),
            cluster_row.get(connection),
            repair_queue.counts(connection),
        )
        present = [
            replace(
                node, chunks=node.chunks + dues.chunks[node.id], used_bytes=node.used_bytes + dues.used_bytes[node.id]
            )
            if node.id in dues.chunks
            else node
            for node in nodes.present(connection)
        ]
        return _Facts(
            replace(record, **{name: getattr(record, name) + more for name, more in dues.counters.items()}),
            present,
            shortfalls.count(connection, present, {*absent, *(node.id for node in present if node.unreadable)}, dues),
            queue,
            repair_queue.stuck(connection) if queue.stuck else [],
            {name: pass_progress.get(connection, name) for name in (SCRUB, COLLECT, RECODE)},
            repair_episodes.get(connection),
            reviews.under_way(connection),
            waiting,
            coordinator_runs.jobs_failing(connection),
            held_nodes.waiting(connection, time.time()),
            coordinator_runs.any_spared(connection),
        )


def _natural_order(node: Node) -> list[str]:
    """Puts node2 before node10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", node.name)]
