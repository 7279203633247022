"""Where an encrypted object's bytes lie in its content. No I/O.

Each part is cut into packets from its own start, so only its last one can be short. An object that wasn't uploaded in
parts is its own part 1. The last part has no end, so a patch may make it longer.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from zigzag_coordinator.catalog.records import Encryption, Envelope, Extent, PartRun, StoredObject

PACKET_BYTES = 64 << 10  # Of the user's.
SALT_BYTES = TAG_BYTES = 16
OVERHEAD_BYTES = SALT_BYTES + TAG_BYTES


class Packet(NamedTuple):
    part: int
    number: int  # Within its part, from 0.
    start: int  # In the object.
    position: int  # In the content.
    room: int  # The bytes that it holds, unless the object ends sooner.

    @property
    def end(self) -> int:
        return self.start + self.room


class Layout:
    def __init__(self, runs: Sequence[PartRun] = ()) -> None:
        *self._runs, last = runs or [PartRun(1, 1, 0)]
        if last.parts > 1:
            self._runs.append(last._replace(parts=last.parts - 1))
        self._last_part = last.first_number + last.parts - 1
        self._starts = [0, *accumulate(run.parts * run.size for run in self._runs)]
        self._positions = [0, *accumulate(run.parts * stored_bytes(run.size) for run in self._runs)]

    @classmethod
    def of(cls, stored: StoredObject) -> "Layout":
        return cls(stored.encryption.part_runs if stored.encryption else ())

    @classmethod
    def of_part(cls, number: int) -> "Layout":
        return cls([PartRun(number, 1, 0)])

    def at(self, offset: int) -> Packet:
        """The packet that holds this byte, or would."""
        index = bisect_right(self._starts, offset) - 1
        part, start, position, size = self._last_part, self._starts[index], self._positions[index], None
        if index < len(self._runs):
            first_number, _, size = self._runs[index]
            before = (offset - start) // size
            part, start, position = first_number + before, start + before * size, position + before * stored_bytes(size)
        number = (offset - start) // PACKET_BYTES
        done = number * PACKET_BYTES
        room = PACKET_BYTES if size is None else min(PACKET_BYTES, size - done)
        return Packet(part, number, start + done, position + stored_bytes(done), room)

    def packets_from(self, offset: int) -> Iterator[Packet]:
        while True:
            yield (packet := self.at(offset))
            part, number, start, position, room = packet
            index = bisect_right(self._starts, start) - 1
            part_bytes = self._runs[index].size if index < len(self._runs) else math.inf
            while (number + 2) * PACKET_BYTES <= part_bytes:  # The next is whole too, which saves looking it up.
                number, start, position = number + 1, start + PACKET_BYTES, position + PACKET_BYTES + OVERHEAD_BYTES
                yield Packet(part, number, start, position, room)
            offset = start + room

    def content_size(self, size: int) -> int:
        packet = self.at(size)
        return packet.position + stored_bytes(size - packet.start)

    def cover(self, span: range, size: int) -> range:
        """The positions of the packets that hold these bytes, in an object of this size."""
        if not span:
            return range(0)
        return range(self.at(span.start).position, self.content_size(min(size, self.at(span.stop - 1).end)))


def stored_bytes(size: int) -> int:
    """Of one part."""
    return size + -(-size // PACKET_BYTES) * OVERHEAD_BYTES


def user_bytes(extents: Iterable[Extent], envelope: Envelope | None) -> int:
    """Of one part, which these extents hold."""
    size = sum(extent.length for extent in extents)
    return size - -(-size // stored_bytes(PACKET_BYTES)) * OVERHEAD_BYTES if envelope else size


def content_span(stored: StoredObject, span: range) -> range:
    """What must be read of its content for these bytes of any version."""
    return Layout.of(stored).cover(span, stored.size) if stored.encryption else span


def encryption_of(envelope: Envelope | None, size: int, runs: tuple[PartRun, ...] = ()) -> Encryption | None:
    return Encryption(envelope, Layout(runs).content_size(size), runs) if envelope else None


def part_runs(numbers_and_sizes: Iterable[tuple[int, int]]) -> tuple[PartRun, ...]:
    runs: list[PartRun] = []
    for number, size in numbers_and_sizes:
        if runs and (runs[-1].first_number + runs[-1].parts, runs[-1].size) == (number, size):
            runs[-1] = runs[-1]._replace(parts=runs[-1].parts + 1)
        else:
            runs.append(PartRun(number, 1, size))
    return tuple(runs)
