"""Checks the catalog against the disks, and against itself, a page at a time, and names the objects at stake."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from sqlalchemy import Connection, select, union

from zigzag_client.models import AffectedObject, ChunkProblem, FsckPage, SegmentProblem
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.engine import unbooked
from zigzag_coordinator.catalog.engine.database import snapshot
from zigzag_coordinator.catalog.namespace import contents
from zigzag_coordinator.catalog.placement import segments, zones
from zigzag_coordinator.catalog.records import DATA, Node, PlacedSegment
from zigzag_coordinator.cluster.membership import Membership
from zigzag_coordinator.cluster.own_run import Run
from zigzag_coordinator.cluster.placement import zones_suffice
from zigzag_coordinator.cluster.state import ClusterState
from zigzag_coordinator.upkeep.integrity.inspector import Inspector, copies_of, first_bytes

_PAGE_SEGMENTS = 128
_PAGE_BYTES = 256 << 20


class Fsck:
    def __init__(
        self, catalog: Catalog, run: Run, state: ClusterState, membership: Membership, inspector: Inspector
    ) -> None:
        self._catalog, self._run, self._state = catalog, run, state
        self._membership, self._inspector = membership, inspector

    async def check_page(self, after: str, deep: bool) -> FsckPage:
        """Damage that it finds is queued for repair, as a scrub's would be."""
        await self._membership.ready()
        with self._run.holding():  # Or a segment that is deleted meanwhile would look lost.
            page = await self._catalog.read(segments.page, after, _PAGE_SEGMENTS)
            step = first_bytes(page, _PAGE_BYTES) if deep else page
            live = {placed.segment.id: placed for placed in step if not placed.garbage}
            findings = await self._inspector.verify(copies_of(live.values()), deep)
        if not self._state.record.stale:
            await self._inspector.record([(copy, fault) for copy, fault in findings if deep or fault])

        faults = defaultdict[str, list[ChunkProblem]](list)
        for copy, fault in findings:
            if fault or (copy.is_set_aside and not deep):  # A sound footer doesn't refute what a read has found.
                problem = ChunkProblem(
                    index=copy.index, node=self._membership.name_of(copy.node), fault=fault or "damaged"
                )
                faults[copy.at.segment].append(problem)
        for identifier, placed in live.items():
            for index in [index for index, chunk in enumerate(placed.chunks) if chunk.node is None]:
                faults[identifier].append(ChunkProblem(index=index, node=None, fault="missing"))
        crowded = _crowded_zones(self._membership.nodes.values(), live.values())
        miscounted, affected = await self._catalog.read(_cross_check, live, {*faults, *crowded})
        problems = [
            SegmentProblem(
                segment=identifier,
                chunks=sorted(faults[identifier], key=lambda problem: problem.index),
                readable=len(faults[identifier]) <= live[identifier].segment.parities,
                miscounted=identifier in miscounted,
                crowded_zone=crowded.get(identifier),
                objects=affected[identifier],
            )
            for identifier in sorted({*faults, *miscounted, *crowded})
        ]
        is_last = len(step) == len(page) < _PAGE_SEGMENTS  # While clients write, an empty page may never come.
        return FsckPage(segments_checked=len(live), problems=problems, next=None if is_last else step[-1].segment.id)


def _crowded_zones(nodes: Collection[Node], live: Iterable[PlacedSegment]) -> dict[str, str]:
    """By segment. With too few zones every segment is crowded, which one notice says."""
    zone_of = {node.id: node.zone for node in nodes if not node.dead}
    counted_on = [node for node in nodes if not node.removed]
    return {
        placed.segment.id: zone
        for placed in live
        if (zone := zones.crowded_zone(placed, zone_of)) and zones_suffice(counted_on, placed.segment.code)
    }


def _cross_check(
    connection: Connection, ids: Collection[str], faulty: Collection[str]
) -> tuple[set[str], defaultdict[str, list[AffectedObject]]]:
    """The segments whose live bytes aren't the sum of their extents; and the objects in those and the faulty ones."""
    table, extents = schema.segments, schema.extents
    with snapshot(connection):
        used, (_, dues) = Counter[str](), unbooked.total(connection)
        used.subtract(dues.live_bytes)
        for use in contents.uses(connection, ids):
            used[use.extent.segment] += use.extent.length
        counted = connection.execute(select(table.c.id, table.c.live_bytes).where(table.c.id.in_(ids)))
        miscounted = {segment for segment, size in counted if segment.startswith(DATA) and size != used[segment]}
        named = (
            select(extents.c.segment, owners.c.bucket, owners.c.key)
            .join_from(extents, owners, owners.c.content == extents.c.content)
            .where(extents.c.segment.in_({*faulty, *miscounted}))
            for owners in (schema.objects, schema.versions)
        )
        affected = defaultdict[str, list[AffectedObject]](list)
        for segment, bucket, key in sorted(connection.execute(union(*named))):
            affected[segment].append(AffectedObject(bucket=bucket, key=key.decode()))
    return miscounted, affected
