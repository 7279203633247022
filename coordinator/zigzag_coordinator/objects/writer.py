"""Turns a stream of bytes into segments on the nodes, then commits them.

While one stripe is being sent the next is received and coded, and while one segment is being synced the next has begun.

Invariant: the catalog hears of a segment only once it is durable, and in the transaction that makes use of it.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, nullcontext, suppress
from typing import TypeVar

from zigzag_codec import Buffer, Code, MaskCollisionError, new_mask
from zigzag_coordinator.catalog import runs, segments
from zigzag_coordinator.catalog.records import BACKUP, DATA, Extent, PlacedSegment
from zigzag_coordinator.catalog.transaction import Transaction
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.cluster.placement import Rotation
from zigzag_coordinator.errors import RunClosedError, TooFewNodesError
from zigzag_coordinator.objects.budget import Budget
from zigzag_coordinator.objects.compute import compute
from zigzag_coordinator.objects.digests import Digests
from zigzag_coordinator.objects.intake import Intake
from zigzag_coordinator.objects.upload import CodedStripe, SegmentUpload, encode_stripe
from zigzag_node.errors import ServiceError
from zigzag_node.geometry import SEGMENT_TARGET_BYTES, Segment, default_row_bytes, row_bytes_to_hold
from zigzag_node.runtime.tasks import cancel_all

T = TypeVar("T")

Commit = Callable[[Transaction, list[Extent]], T]  # Makes use of new bytes, or raises before it has changed anything.

_UNMETERED_BYTES = 1 << 20  # Stripes this small never wait for memory behind large, slow uploads.


class Writer:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.code = Code(cluster.settings.k)
        self.row_bytes = default_row_bytes(self.code.k)
        self.stripe_bytes = self.code.k * self.code.rows * self.row_bytes
        self.budget = Budget(cluster.settings.buffer_memory // 2)
        coded_stripe_bytes = self.code.width * self.code.rows * self.row_bytes
        # Uploads that wait for their clients may hold three quarters of the budget.
        self._intake = Intake(self.stripe_bytes, cluster.settings.buffer_memory * 3 // 8 // coded_stripe_bytes)
        self.rotations = defaultdict[str, Rotation](Rotation)  # By kind of segment.

    async def write(
        self,
        body: AsyncIterator[Buffer],
        commit: Commit[T],
        *,
        size_hint: int | None = None,
        digests: Digests | None = None,
        kind: str = DATA,
        use_reserve: bool = False,
    ) -> T:
        """Store a body. If anything fails, nothing is committed and what was written becomes garbage."""
        await self.cluster.ready()
        self.cluster.require_current_catalog()
        with self.cluster.run.writing():
            stream, run_id = _Stream(self, digests, kind, use_reserve), self.cluster.run.id
            try:
                async with aclosing(self._intake.receive(body)) as received:
                    is_small = size_hint is not None and size_hint <= _UNMETERED_BYTES
                    await stream.consume(body if is_small else received, size_hint)
                if digests:
                    digests.verify()
            except Exception as error:
                await stream.abandon()
                if stream.sealed:
                    with suppress(ServiceError):  # Unrecorded, they are orphans, which a sweep finds later.
                        await self.cluster.catalog.write(_record, stream.sealed, lambda *_: None)
                if isinstance(error, TooFewNodesError) and await self._is_closed(run_id):
                    raise RunClosedError from error  # The nodes have dropped the closed run's unfinished chunks.
                raise
            finally:
                await stream.close()
            outcome = await self.cluster.catalog.write(_record, stream.sealed, commit)
        if isinstance(outcome, ServiceError):
            raise outcome
        return outcome

    async def _is_closed(self, run_id: str) -> bool:
        known = await self.cluster.catalog.read(runs.find, {run_id})
        return run_id not in known or known[run_id].closed


async def once(data: Buffer) -> AsyncIterator[Buffer]:
    """A body that is already in memory."""
    yield data


async def take_head(body: AsyncIterator[Buffer], most_bytes: int) -> tuple[bytearray, bool]:
    """Read until the body ends or has passed this size. Returns what was read, and whether that was all."""
    head = bytearray()
    async for piece in body:
        head += piece
        if len(head) > most_bytes:
            return head, False
    return head, True


async def chain(head: Buffer, rest: AsyncIterator[Buffer]) -> AsyncIterator[Buffer]:
    yield head
    async for piece in rest:
        yield piece


def _record(tx: Transaction, written: list[PlacedSegment], commit: Commit[T]) -> T | ServiceError:
    extents = [Extent(placed.segment.id, 0, placed.segment.size) for placed in written]
    is_backup = any(extent.segment.startswith(BACKUP) for extent in extents)
    with tx.unjournaled() if is_backup else nullcontext(), segments.adding(tx, written):
        return tx.attempt(commit, extents)


class _Stream:
    """The segments of one body."""

    def __init__(self, writer: Writer, digests: Digests | None, kind: str, use_reserve: bool) -> None:
        self.sealed: list[PlacedSegment] = []
        self._writer, self._digests, self._kind, self._use_reserve = writer, digests, kind, use_reserve
        self._mask = new_mask()
        self._upload: SegmentUpload | None = None  # The one that takes the next stripe.
        self._upload_bytes = 0
        self._unsealed: set[SegmentUpload] = set()
        self._sending: list[asyncio.Task[None]] = []  # At most one: the last stripe of `_upload`.
        self._sealing: list[asyncio.Task[None]] = []  # At most one: the end of the segment before.
        self._held_bytes = 0  # Of the budget, for the stripe that is being received.

    async def consume(self, body: AsyncIterator[Buffer], size_hint: int | None) -> None:
        stripe, filled, left = bytearray(), 0, size_hint or 0
        async for piece in body:
            rest = memoryview(piece)
            while rest:
                stripe = stripe or await self._allocate(left if left > 0 else self._writer.stripe_bytes)
                taken = min(len(rest), len(stripe) - filled)
                memoryview(stripe)[filled : filled + taken] = rest[:taken]
                rest, filled, left = rest[taken:], filled + taken, left - taken
                if filled == len(stripe):
                    await self._add(stripe, filled, last=left == 0)
                    stripe, filled = bytearray(), 0
        if filled:
            await self._add(stripe, filled, last=True)
        await self._seal_early()
        await _finish(self._sealing)

    async def abandon(self) -> None:
        await self.close()
        await asyncio.gather(*(upload.abandon() for upload in self._unsealed))

    async def close(self) -> None:
        self._writer.budget.give_back(self._held_bytes)
        self._held_bytes = 0
        await cancel_all(self._sending + self._sealing)

    async def _allocate(self, size: int) -> bytearray:
        code = self._writer.code
        block_bytes = code.rows * min(self._writer.row_bytes, row_bytes_to_hold(code.k, size))
        if code.k * block_bytes > _UNMETERED_BYTES:
            await self._writer.budget.take(code.width * block_bytes)
            self._held_bytes = code.width * block_bytes
        return bytearray(code.k * block_bytes)

    async def _add(self, padded: bytearray, size: int, last: bool) -> None:
        coded = await compute(len(padded), self._digest_and_encode, padded, size)
        while coded is None:  # The mask collided, so this stripe starts a segment with another.
            await self._seal_early()
            self._mask = new_mask()
            coded = await compute(len(padded), self._encode, padded, size)
        self._upload_bytes += size
        stripe_bytes = self._writer.stripe_bytes
        seal = last or size < stripe_bytes or self._upload_bytes + stripe_bytes > SEGMENT_TARGET_BYTES
        task = await self._send(coded, seal)
        held, self._held_bytes = self._held_bytes, 0
        task.add_done_callback(lambda _: self._writer.budget.give_back(held))

    def _digest_and_encode(self, padded: bytearray, size: int) -> CodedStripe | None:
        if self._digests:
            self._digests.update(memoryview(padded)[:size])
        return self._encode(padded, size)

    def _encode(self, padded: bytearray, size: int) -> CodedStripe | None:
        try:
            return encode_stripe(self._writer.code, padded, size, self._mask)
        except MaskCollisionError:
            return None

    async def _seal_early(self) -> None:
        if self._upload:
            await self._send(CodedStripe.empty(self._writer.code.width), seal=True)

    async def _send(self, stripe: CodedStripe, seal: bool) -> asyncio.Task[None]:
        upload = self._upload = self._upload or self._begin_segment()

        async def send() -> None:
            await upload.send(stripe, seal)
            if seal:
                self._unsealed.remove(upload)
                self.sealed.append(upload.placed)

        await _finish(self._sending)
        if seal:
            await _finish(self._sealing)
            self._upload, self._upload_bytes, self._mask = None, 0, new_mask()
        task = asyncio.create_task(send())
        (self._sealing if seal else self._sending).append(task)
        return task

    def _begin_segment(self) -> SegmentUpload:
        writer = self._writer
        segment = Segment(writer.cluster.run.new_segment_id(self._kind), writer.code.k, writer.row_bytes, self._mask, 0)
        upload = SegmentUpload(writer.cluster, writer.rotations[self._kind], segment, self._use_reserve)
        self._unsealed.add(upload)
        return upload


async def _finish(tasks: list[asyncio.Task[None]]) -> None:
    while tasks:
        await tasks.pop()
