"""Reads the backup's pieces off the nodes. Their chunk files say all that is needed to decode them."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from zigzag_codec import Buffer, Code
from zigzag_coordinator.catalog.records import BACKUP, origin_of
from zigzag_coordinator.upkeep.pieces import Head
from zigzag_node.errors import ServiceError
from zigzag_node.geometry import Segment
from zigzag_node.protocol.client import NodeClient
from zigzag_node.protocol.messages import Address, ChunkRef, Inspection, Listing, Read
from zigzag_node.runtime.workers import in_thread

_PAGE_CHUNKS = 1000


@dataclass
class Salvage:
    pieces: dict[Head, Path] = field(default_factory=dict)  # Each one's payload, in a file.
    runs: set[str] = field(default_factory=set)  # All that have left chunks on the nodes.


async def salvage(client: NodeClient, nodes: Iterable[Address], folder: Path) -> Salvage:
    """Download every piece that has k good chunks. One that hasn't is usually a write that never finished."""
    found, holders = Salvage(), defaultdict[Segment, list[tuple[Address, ChunkRef]]](list)

    async def survey(node: Address) -> None:
        after = ""
        while files := await client.list_chunks(node, Listing(after, _PAGE_CHUNKS)):
            found.runs.update(origin_of(file.segment)[0] for file in files)
            chunks = [ChunkRef(file.segment, file.index) for file in files if file.segment.startswith(BACKUP)]
            for chunk, verdict in zip(chunks, await client.inspect(node, Inspection(chunks)), strict=True):
                if verdict.segment:
                    holders[verdict.segment].append((node, chunk))
            after = f"{files[-1].segment}.{files[-1].index:02}"
            if not files[-1].segment.startswith(BACKUP):  # Of the others only the run matters, so skip to the next.
                after = f"{files[-1].segment[0]}{origin_of(files[-1].segment)[0]}~"

    await asyncio.gather(*map(survey, nodes))
    for segment, chunks in holders.items():
        blocks = await _read_any_k(client, segment, chunks)
        if len(blocks) == segment.k:
            head, payload = Head.unpack(await in_thread(_decode, segment, blocks))
            found.pieces[head] = folder / segment.id
            await in_thread(found.pieces[head].write_bytes, payload)
    return found


async def _read_any_k(
    client: NodeClient, segment: Segment, chunks: list[tuple[Address, ChunkRef]]
) -> dict[int, list[Buffer]]:
    blocks: dict[int, list[Buffer]] = {}
    for node, chunk in sorted(chunks, key=lambda held: held[1].index):
        if len(blocks) < segment.k and chunk.index not in blocks:
            with suppress(ServiceError):
                async with client.read(node, [Read(chunk)]) as frames:
                    blocks[chunk.index] = [(await frames.next()).payload for _ in segment.stripes()]
    return blocks


def _decode(segment: Segment, chunks: Mapping[int, list[Buffer]]) -> bytes:
    data: list[Buffer] = []
    for number, stripe in enumerate(segment.stripes()):
        blocks: dict[int, Buffer] = {index: chunk[number] for index, chunk in chunks.items()}
        if missing := {index: bytearray(stripe.block_bytes) for index in range(segment.k) if index not in blocks}:
            Code(segment.k).decode(blocks, missing, mask=segment.mask)
        blocks.update(missing)
        data += [blocks[index] for index in range(segment.k)]
    return b"".join(data)[: segment.size]
