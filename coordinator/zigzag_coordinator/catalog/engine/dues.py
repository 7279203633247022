"""What a transaction owes to rows that all writers share. It only notes that here, and so queues for none of them."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass(slots=True)
class Dues:
    live_bytes: Counter[str] = field(default_factory=Counter)  # More or fewer, by segment.
    chunks: Counter[str] = field(default_factory=Counter)  # Likewise, by node.
    used_bytes: Counter[str] = field(default_factory=Counter)
    counters: Counter[str] = field(default_factory=Counter)  # Of the cluster's row, by column.
    new: dict[str, list[str | None]] = field(default_factory=dict)  # Segments, each with the nodes of its chunks.
    moved: set[str] = field(default_factory=set)  # Segments of which a chunk has changed its node.
    sweeps: dict[str, float] = field(default_factory=dict)  # By when, for each node.
    ledger_bytes: Counter[str] = field(default_factory=Counter)  # More or fewer, by ledger.
    ledger_objects: Counter[str] = field(default_factory=Counter)
    closed_ledgers: set[str] = field(default_factory=set)

    def charge(self, node_id: str, chunks: int, chunk_bytes: int) -> None:
        self.chunks[node_id] += chunks
        self.used_bytes[node_id] += chunks * chunk_bytes

    def ask_sweep(self, node_id: str, at: float) -> None:
        self.sweeps[node_id] = min(at, self.sweeps.get(node_id, at))

    def add(self, other: "Dues") -> None:
        self.live_bytes.update(other.live_bytes)
        self.chunks.update(other.chunks)
        self.used_bytes.update(other.used_bytes)
        self.counters.update(other.counters)
        self.ledger_bytes.update(other.ledger_bytes)
        self.ledger_objects.update(other.ledger_objects)
        self.closed_ledgers |= other.closed_ledgers
        self.new |= other.new
        self.moved |= other.moved
        for node_id, at in other.sweeps.items():
            self.ask_sweep(node_id, at)
