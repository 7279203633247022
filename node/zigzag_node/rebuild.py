"""A target's side of repair: pull from the helpers, solve, verify, commit.

A batch of orders costs one request to each helper, however many segments it covers. Every helper answers in the order
of the batch, so the target walks all their streams in step and holds only a few blocks at a time.

Invariant: a chunk is published only if its digest equals the original's.
"""

import asyncio
from collections import defaultdict
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field

from zigzag_codec import Buffer, Code, CodecError
from zigzag_node.errors import ChunkError, DiskError, InvalidArgumentError, ServiceError, UnreachableError
from zigzag_node.geometry import Stripe
from zigzag_node.protocol.client import FrameStream, NodeClient
from zigzag_node.protocol.messages import CHUNK_NAME, Address, ChunkRef, Order, Outcome, Read, Source, chunk_name
from zigzag_node.reads import fault_of
from zigzag_node.runtime.tasks import cancel_all
from zigzag_node.runtime.workers import in_thread
from zigzag_node.storage.chunk_file import ChunkWriter, Footer
from zigzag_node.storage.store import ChunkStore

_STEP_BYTES = 1 << 20  # Small blocks gather until they are worth a trip to a worker thread.


@dataclass
class _Job:
    order: Order
    outcome: Outcome = field(default_factory=Outcome)
    writer: ChunkWriter | None = None


_Received = tuple[_Job, Stripe, dict[int, Buffer]]


async def rebuild(store: ChunkStore, client: NodeClient, orders: list[Order]) -> list[Outcome]:
    """Carry out the orders. One that fails doesn't stop the others."""
    if not all(CHUNK_NAME.fullmatch(chunk_name(order.segment.id, order.index)) for order in orders):
        raise InvalidArgumentError("An order names no chunk.")
    jobs = [_Job(order) for order in orders]
    try:
        async with AsyncExitStack() as stack:
            helpers = _Helpers()
            await helpers.connect(client, orders, stack)
            await _pull_and_solve(store, helpers, jobs)
        await in_thread(_publish, store, jobs)
    finally:
        await in_thread(_discard, jobs)
    return [job.outcome for job in jobs]


class _Helpers:
    """One stream of frames from each helper. A stream that breaks stays broken."""

    def __init__(self) -> None:
        self._streams: dict[Address, FrameStream] = {}

    async def connect(self, client: NodeClient, orders: list[Order], stack: AsyncExitStack) -> None:
        reads: dict[Address, list[Read]] = defaultdict(list)
        for order in orders:
            for source in order.sources:
                chunk = ChunkRef(order.segment.id, source.index, source.digest)
                lost = order.index if order.method == "half" else None
                reads[source.node].append(Read(chunk, lost=lost, bytes_per_s=order.bytes_per_s))

        async def connect_one(node: Address) -> None:
            with suppress(ServiceError):
                self._streams[node] = await stack.enter_async_context(client.read(node, reads[node]))

        await asyncio.gather(*map(connect_one, reads))

    async def receive(self, source: Source, outcome: Outcome) -> Buffer | None:
        """The source's next payload, or None once its fault is in the outcome."""
        if source.index in outcome.faults:
            return None
        try:
            if source.node not in self._streams:
                raise UnreachableError(f"{source.node.url} can't be reached.")
            frame = await self._streams[source.node].next()
        except ServiceError as error:
            if isinstance(error, UnreachableError):
                self._streams.pop(source.node, None)
            outcome.faults[source.index], outcome.error = fault_of(error), str(error)
            return None
        outcome.bytes_downloaded += len(frame.payload)
        outcome.bytes_read += frame.bytes_read
        return frame.payload


async def _pull_and_solve(store: ChunkStore, helpers: _Helpers, jobs: list[_Job]) -> None:
    """Receive the next blocks while a thread solves and writes the last ones."""
    solving: asyncio.Future[None] = asyncio.ensure_future(asyncio.sleep(0))
    step: list[_Received] = []
    step_bytes = 0
    try:
        for job in jobs:
            for stripe in job.order.segment.stripes():
                # A failed job's frames are still read: the next job's lie behind them.
                parts = {
                    source.index: payload
                    for source in job.order.sources
                    if (payload := await helpers.receive(source, job.outcome)) is not None
                }
                if job.outcome.error is None:
                    step.append((job, stripe, parts))
                    step_bytes += stripe.block_bytes
                if step_bytes >= _STEP_BYTES:
                    await solving
                    solving = in_thread(_solve_and_write, store, step)
                    step, step_bytes = [], 0
        await solving
        await in_thread(_solve_and_write, store, step)
    finally:
        await cancel_all([solving])


def _solve_and_write(store: ChunkStore, step: list[_Received]) -> None:
    for job, stripe, parts in step:
        try:
            job.writer = job.writer or store.create(job.order.segment.k)
            with store.writing():
                job.writer.append(_solve(job.order, stripe, parts))
        except (CodecError, DiskError) as error:
            job.outcome.error = str(error)


def _solve(order: Order, stripe: Stripe, parts: dict[int, Buffer]) -> Buffer:
    if order.method == "copy":
        return parts[order.index]
    code, block = Code(order.segment.k), bytearray(stripe.block_bytes)
    if order.method == "half":
        code.repair(order.index, parts, block, mask=order.segment.mask)
    else:
        code.decode(parts, {order.index: block}, mask=order.segment.mask)
    return block


def _publish(store: ChunkStore, jobs: list[_Job]) -> None:
    assert store.cluster is not None, "Only an admitted node gets orders."
    finished = []
    for job in jobs:
        if job.writer and job.outcome.error is None:
            footer = Footer(store.cluster, job.order.segment, job.order.index, job.order.digest)
            try:
                with store.writing():
                    job.writer.finish(footer)
                finished.append((job.writer, footer))
                job.outcome.bytes_written = job.writer.bytes_written
            except (ChunkError, DiskError) as error:
                job.outcome.error = str(error)
    store.publish(finished)


def _discard(jobs: list[_Job]) -> None:
    for job in jobs:
        if job.writer:
            with suppress(OSError):
                job.writer.discard()
