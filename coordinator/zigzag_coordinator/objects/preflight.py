"""Finds out, before a long reply begins, whether it can be finished.

Once the status line has gone, the only way left to report a failure is to drop the connection.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice

from zigzag_coordinator.catalog.records import ChunkAt, Extent, Node, PlacedSegment
from zigzag_coordinator.catalog.repairs import PARITIES
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.objects.fetch import Fetcher
from zigzag_node.errors import ServiceError
from zigzag_node.protocol.messages import Inspection

_PATIENCE_S = 0.3  # A chunk whose node takes longer is taken to be there.

_Chunk = tuple[str, int]


async def preflight(
    cluster: Cluster, fetcher: Fetcher, extents: Iterable[Extent], placements: Mapping[str, PlacedSegment]
) -> None:
    """Raise if a chunk that the extents need is gone, along with too many others of its segment."""

    async def absent_of(chunks: Iterable[_Chunk]) -> set[_Chunk]:
        absent, by_node = set[_Chunk](), defaultdict[Node, list[_Chunk]](list)
        for segment, index in chunks:
            node = fetcher.holder(placements[segment], index)
            if node is None or not cluster.membership.is_up(node):
                absent.add((segment, index))
            elif not cluster.reach.is_doubted(node):
                by_node[node].append((segment, index))
        return absent.union(*await asyncio.gather(*(ask(node, held) for node, held in by_node.items())))

    async def ask(node: Node, held: list[_Chunk]) -> list[_Chunk]:
        inspection = Inspection([placements[segment].ref(index) for segment, index in held])
        try:
            with suppress(TimeoutError), cluster.reach.calling(node):
                async with asyncio.timeout(_PATIENCE_S):
                    verdicts = await cluster.client.inspect(node.address, inspection)
                for (segment, index), verdict in zip(held, verdicts, strict=True):
                    if verdict.fault in ("missing", "damaged"):
                        cluster.report_fault(ChunkAt(segment, index, node.id))
                return [chunk for chunk, verdict in zip(held, verdicts, strict=True) if verdict.fault]
        except ServiceError:
            return held
        return []

    needed = {
        (extent.segment, span.index)
        for extent in extents
        if extent.segment in placements
        for _, spans in islice(placements[extent.segment].segment.locate(extent.start, extent.length), 2)
        for span in spans
    }
    absent = await absent_of(needed)
    affected = sorted({segment for segment, _ in absent})
    spares = {(segment, index) for segment in affected for index in range(placements[segment].segment.width)}
    absent |= await absent_of(spares - needed)
    for segment in affected:
        if len(indices := [index for each, index in absent if each == segment]) > PARITIES:
            raise fetcher.too_few(placements[segment], indices)
