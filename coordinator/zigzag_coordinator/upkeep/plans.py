"""What to rebuild or move, from where, and to where: pure functions of a snapshot."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from zigzag_coordinator.catalog.records import Node, PlacedSegment
from zigzag_coordinator.catalog.repairs import PARITIES
from zigzag_coordinator.cluster.placement import Candidate, Rotation
from zigzag_node.protocol.messages import Method, Order, Source


@dataclass(frozen=True, slots=True)
class View:
    nodes: Mapping[str, Node]
    up: frozenset[str]

    def holders(self, placed: PlacedSegment, but: int) -> list[Node]:
        """The nodes that hold the segment's other chunks."""
        held = (self.nodes.get(chunk.node or "") for index, chunk in enumerate(placed.chunks) if index != but)
        return [node for node in held if node and not node.dead]

    def good(self, placed: PlacedSegment) -> list[int]:
        return [index for index, chunk in enumerate(placed.chunks) if chunk.node in self.up and not chunk.faulty]

    def lost(self, placed: PlacedSegment) -> list[int]:
        """A chunk on a suspect node is neither good nor lost."""
        return [
            index
            for index, chunk in enumerate(placed.chunks)
            if chunk.faulty or (node := self.nodes.get(chunk.node or "")) is None or node.dead
        ]

    def targets(self, size: int) -> list[Node]:
        return [node for node in self.nodes.values() if node.id in self.up and node.writable and node.free_bytes > size]


@dataclass(frozen=True, slots=True)
class Transfer:
    placed: PlacedSegment
    order: Order
    target: Node

    @property
    def traffic_bytes(self) -> int:
        """An estimate, for pacing. The counters say what really moved."""
        return len(self.order.sources) * self.placed.segment.chunk_bytes // (2 if self.order.method == "half" else 1)


@dataclass(frozen=True, slots=True)
class Blocked:
    reason: str


def plan_repair(
    placed: PlacedSegment, view: View, rotation: Rotation, *, optimal: bool, distrust: int | None = None
) -> Transfer | Blocked | None:
    """Rebuild one lost chunk; None if there is none. `distrust` is a helper to do without, if possible."""
    segment, good, lost = placed.segment, view.good(placed), view.lost(placed)
    if not lost:
        return None
    if len(good) < segment.k:
        absent = [view.nodes.get(chunk.node or "") for index, chunk in enumerate(placed.chunks) if index not in good]
        names = ", ".join(sorted(node.name for node in absent if node))
        return Blocked(f"too few good chunks are left. Bring back one of these nodes: {names}")
    if len(good) > segment.k and distrust in good:
        good.remove(distrust)
    # Sending half works only if every survivor takes part.
    method: Method = "half" if optimal and len(good) > segment.k else "full"
    helpers = good if method == "half" else good[: segment.k]

    for index in lost:
        # A damaged chunk is best replaced where it lies, which leaves no bad copy behind.
        home = placed.chunks[index].node
        candidates = [
            Candidate(node, 2 if node.draining else int(node.id != home)) for node in view.targets(segment.chunk_bytes)
        ]
        for target in rotation.choose(candidates, 1, view.holders(placed, but=index)):
            return _transfer(placed, view, index, method, helpers, target)
    return Blocked(f"no node can take the chunk. A segment needs {segment.width} nodes with room: add a node")


def plan_move(placed: PlacedSegment, view: View, used_bytes: Mapping[str, int]) -> Transfer | None:
    """Copy one chunk of a whole segment to a better node: off a draining one, out of a crowded zone, or to a new one.

    `used_bytes` is what each node will hold once the moves planned so far are done.
    """
    if len(view.good(placed)) < placed.segment.width:
        return None
    size, holders = placed.segment.chunk_bytes, view.holders(placed, but=-1)
    crowd, held = Counter(node.failure_domain for node in holders), {node.id for node in holders}
    targets = [node for node in view.targets(2 * size) if node.id not in held and not node.draining]

    def fill(node: Node, more: int = 0) -> float:
        return (used_bytes[node.id] + more) / node.capacity_bytes

    def crowd_after(source: Node, target: Node) -> int:
        """How many chunks the target's zone would hold, counting any number that is safe as the same."""
        return max(PARITIES, crowd[target.failure_domain] + (target.failure_domain != source.failure_domain))

    def worthwhile(source: Node, target: Node) -> bool:
        before, after = max(PARITIES, crowd[source.failure_domain]), crowd_after(source, target)
        # Half a chunk of slack: a move must narrow the gap, not turn it around.
        evens_out = target.filling and fill(target, size * 3 // 4) < fill(source, -size * 3 // 4)
        return source.draining or after < before or (evens_out and after == before)

    moves = [(source, target) for source in holders for target in targets if worthwhile(source, target)]
    if not moves:
        return None
    source, target = min(
        moves, key=lambda move: (not move[0].draining, crowd_after(*move), fill(move[1]), -fill(move[0]))
    )
    index = holders.index(source)
    return _transfer(placed, view, index, "copy", [index], target)


def _transfer(
    placed: PlacedSegment, view: View, index: int, method: Method, helpers: Sequence[int], target: Node
) -> Transfer:
    chunks = placed.chunks
    sources = [Source(view.nodes[chunks[each].node or ""].address, each, chunks[each].digest) for each in helpers]
    return Transfer(placed, Order(placed.segment, index, chunks[index].digest, method, sources), target)
