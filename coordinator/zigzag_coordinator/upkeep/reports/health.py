"""The cluster's health, and the notices that explain it: pure functions of a snapshot."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from zigzag_client.models import Health
from zigzag_common.segment_code import SegmentCode
from zigzag_coordinator.catalog.placement.held_nodes import HeldNode
from zigzag_coordinator.catalog.records import DATA, Lack, Node
from zigzag_coordinator.catalog.upkeep.pass_progress import RECODE
from zigzag_coordinator.cluster.placement import zones_suffice
from zigzag_coordinator.errors import OutdatedCoordinatorError, StaleCatalogError, UnvouchedCatalogError


@dataclass(frozen=True, slots=True)
class Condition:
    code: SegmentCode  # Of a new segment.
    members: Sequence[Node]  # The nodes that aren't dead.
    beating: frozenset[str]
    up: frozenset[str]
    full: frozenset[str] = frozenset()
    shortfalls: Counter[Lack] = field(default_factory=Counter)  # Segments.
    stored_parities: Collection[int] = ()  # Those that some segments have.
    unsure_of: Sequence[Node] = ()  # The absent nodes that hold chunks, while the shortfalls are only estimated.
    crowded: int = 0
    zones_unchecked: bool = False  # More segments may be crowded.
    dead: Sequence[Node] = ()  # Those that nobody has removed.
    stale: bool = False
    vouched: bool = True
    sparing: bool = False  # What a forced recovery may have lost.
    outage: bool = False
    has_outdated_coordinator: bool = False
    is_recoding: bool = False
    commit_failure: str | None = None
    master_key_problem: str | None = None  # Only once something has been encrypted with it.
    stuck: Sequence[tuple[str, int]] = ()
    failing_jobs: Mapping[str, str] = field(default_factory=dict)
    held: Sequence[HeldNode] = ()

    @property
    def is_crowded(self) -> bool:
        """What the zones promise doesn't lapse when a node dies, but only when a person removes it."""
        return self.crowded > 0 and zones_suffice([*self.members, *self.dead], self.code)


def health_of(now: Condition) -> Health:
    """By the worst segment. One of the catalog's own backups makes it no worse than degraded: it can be made again.

    Whole segments don't make a cluster healthy if it can't keep them so, or can't store new ones.
    """
    margin = min(_margins_of_the_short(now), default=None)
    if margin is not None:
        return "degraded" if margin > 0 else "critical" if margin == 0 else "unavailable"
    usable = [node for node in now.members if node.id in now.up and node.takes_chunks and node.knows(now.code)]
    is_impaired = (
        bool(now.shortfalls)
        or sum(node.knows(now.code) for node in now.members) < now.code.width
        or len(usable) < now.code.write_quorum
        or (now.stale or not now.vouched or now.commit_failure is not None or now.has_outdated_coordinator)
        or any(node.failing and node.chunks for node in now.members)
        or (now.is_crowded or now.zones_unchecked or now.master_key_problem is not None)
    )
    return "degraded" if is_impaired else "healthy"


def margin_of(now: Condition) -> int:
    """How many more nodes can fail before some object may be unreadable. It is negative once one is."""
    return min([*_margins_of_the_short(now), *(now.stored_parities or [now.code.parities])])


def notices_of(now: Condition) -> Iterator[str]:
    if now.commit_failure:
        yield f"This coordinator can't write to the catalog. {now.commit_failure}"
    if now.stale:
        yield str(StaleCatalogError())
    elif not now.vouched:
        yield str(UnvouchedCatalogError())
    if now.has_outdated_coordinator:
        yield str(OutdatedCoordinatorError())
    if now.master_key_problem:
        yield f"Encrypted objects can't be read without the master key. {now.master_key_problem}"
    if now.sparing:
        yield (
            "A recovery was forced, so no chunk from before it is deleted. To give up what it lost and free the space, "
            "stop the coordinators and run `zigzag recover --keep-catalog`."
        )
    if now.outage:
        yield "Most nodes are silent, so the fault may be this coordinator's own link. Nothing is declared lost."
    if now.unsure_of:
        yield (
            "The absent nodes hold too many chunks to go through at once, so the counts of segments are estimates, and "
            "the health assumes the worst. They are exact again once those nodes are back, or their repair is queued."
        )
    if now.zones_unchecked:
        yield "The segments are being checked against the nodes' zones."
    yield from _on_codes(now)
    yield from _on_spread(now)
    yield from filter(None, (_on_node(node, now) for node in now.members if node.id in now.beating))
    for node in now.held:
        yield f"Node {node.name!r} at {node.url} is held. {node.reason}"
    for reason, count in now.stuck:
        yield f"{_segments(count)} can't be repaired yet: {reason.rstrip('.')}."
    for job, reason in now.failing_jobs.items():
        trouble = "The recode is held up" if job == RECODE else f"The job {job!r} keeps failing"
        yield f"{trouble}: {reason.rstrip('.')}."


def _margins_of_the_short(now: Condition) -> Iterator[int]:
    """A sample can miss the few segments that have a chunk on each of the absent nodes, so those are assumed."""
    yield from (lack.margin for lack in now.shortfalls if lack.kind == DATA)
    by_zone = Counter(node.failure_domain for node in now.unsure_of).values()
    for parities in (now.stored_parities or [now.code.parities]) if by_zone else ():
        yield parities - sum(count if now.crowded or now.zones_unchecked else min(count, parities) for count in by_zone)


def _on_codes(now: Condition) -> Iterator[str]:
    code = now.code
    if (least := min(now.stored_parities, default=code.parities)) < code.parities:
        remedy = "A recode is under way." if now.is_recoding else "`zigzag recode` rewrites them."
        yield f"New segments survive {code.parities} losses, but some stored ones only {least}. {remedy}"
    if (most := max(now.stored_parities, default=code.parities)) > code.parities:
        remedy = f"Restart with --parities {most}, or have `zigzag recode` rewrite them to {code}."
        yield (
            f"Some stored segments survive {most} losses, but new ones and the catalog's backup only {code.parities}. "
            f"The former are neither compacted nor merged. {'A recode is under way.' if now.is_recoding else remedy}"
        )


def _on_spread(now: Condition) -> Iterator[str]:
    width, parities = now.code.width, now.code.parities
    if (short := width - len(now.members)) > 0:
        needs = "a node" if short == 1 else f"{short} more nodes"
        yield f"The cluster needs {needs}: a segment takes {width}, and there are {len(now.members)}."
    elif not zones_suffice(now.members, now.code):
        yield (
            f"Losing one zone can cost a segment more than {parities} chunks. "
            f"To prevent that, have {-(-width // parities)} zones of {parities} or more nodes each."
        )
    if now.is_crowded:
        yield (
            f"Losing one zone would make {_segments(now.crowded)} unreadable, for too many chunks lie in it. "
            "They are spread out once nodes in the other zones are up, have room and aren't being emptied."
            + (" Bring back or replace the dead nodes, or remove them." if now.dead else "")
            + (" If their code doesn't fit the zones, run `zigzag recode`." if _has_other_parities(now) else "")
        )


def _has_other_parities(now: Condition) -> bool:
    return any(parities != now.code.parities for parities in now.stored_parities)


def _on_node(node: Node, now: Condition) -> str | None:
    if node.id not in now.up:
        return f"Node {node.name!r} sends heartbeats, but doesn't answer at {node.url}. Check its --url and its TLS."
    if not node.knows(now.code):
        return f"Node {node.name!r} is of a release that knows only two parities, so it gets no new chunks. Upgrade it."
    if node.failing:
        plan = "Its chunks go to other nodes, where those have room." if node.chunks else "It is empty."
        what = "is failing" if node.unreadable else "can't be written"
        return f"The disk of node {node.name!r} {what}: {node.failing}. {plan} Replace the disk."
    if not node.writable:
        return f"The disk of node {node.name!r} can't be written. New chunks go elsewhere."
    if node.id in now.full:
        return f"Node {node.name!r} is full, but for the room that is kept for repair."
    return None


def _segments(count: int) -> str:
    return f"{count:,} {'segment' if count == 1 else 'segments'}"
