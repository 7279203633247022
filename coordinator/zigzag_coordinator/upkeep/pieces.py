"""The stored form of the catalog's backup. No I/O.

The backup is a set of pieces, each a segment of its own, that can be read and put in order with no catalog. A piece is
a line of JSON that describes it, then gzip: lines of `catalog.journal`. A large snapshot is cut into parts.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import BaseModel, ValidationError

from zigzag_coordinator.errors import BackupError

MAX_PIECE_BYTES = 8 << 20


class Head(BaseModel, frozen=True):
    version: Literal[1] = 1
    kind: Literal["snapshot", "journal"]
    generation: int
    revision: str  # Of the catalog's schema.
    first: int  # The transactions that it covers. A snapshot covers all from zero.
    last: int
    time: float  # When it was read from the catalog. The parts of one snapshot share it.
    part: int = 0
    parts: int = 1

    def pack(self, payload: bytes) -> bytes:
        return self.model_dump_json().encode() + b"\n" + payload

    @classmethod
    def unpack(cls, piece: bytes) -> tuple[Self, bytes]:
        line, _, payload = piece.partition(b"\n")
        try:
            return cls.model_validate_json(line), payload
        except ValidationError as error:
            raise BackupError("A piece of the catalog's backup is malformed, or from a newer release.") from error


@dataclass(frozen=True, slots=True)
class Chain:
    snapshot: list[Head]  # In order of part.
    journal: list[Head]  # In order. The first may begin before the snapshot ends.
    stranded: list[Head]  # Later than all of these, but cut off from them by a piece that is missing.

    @property
    def end(self) -> Head:
        return (self.journal or self.snapshot)[-1]


def best_chain(heads: Iterable[Head]) -> Chain | None:
    """The newest whole snapshot, and as much journal as follows it without a gap."""
    heads = set(heads)
    snapshots = defaultdict[tuple[int, int, float], dict[int, Head]](dict)
    for head in heads:
        if head.kind == "snapshot":
            snapshots[head.generation, head.last, head.time][head.part] = head
    whole = [key for key, parts in snapshots.items() if sorted(parts) == list(range(next(iter(parts.values())).parts))]
    if not whole:
        return None
    snapshot = [head for _, head in sorted(snapshots[max(whole)].items())]
    end, journal = snapshot[0], []
    fitting = (
        head
        for head in heads
        if (head.kind, head.generation, head.revision) == ("journal", end.generation, end.revision)
    )
    for head in sorted(fitting, key=lambda head: (head.first, -head.time)):
        if head.first <= end.last + 1 <= head.last:
            journal.append(end := head)
    # The parts of an unfinished snapshot strand nothing that the journal wouldn't also have.
    later = [
        head for head in heads if head.kind == "journal" and (head.generation, head.last) > (end.generation, end.last)
    ]
    return Chain(snapshot, journal, later)
