"""Has every chunk read back from its disk and verified, so that rot is found while it can still be repaired.

The cursor is in the catalog, so a pass goes on after a restart, and on another coordinator.
"""

import time
from collections import Counter
from collections.abc import Sequence

from zigzag_coordinator.catalog import passes, segments
from zigzag_coordinator.catalog.passes import SCRUB
from zigzag_coordinator.catalog.records import PlacedSegment
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.upkeep import verify
from zigzag_coordinator.upkeep.pacer import Pacer
from zigzag_node.runtime.logs import log

_PAGE_SEGMENTS = 256
_MAX_STEP_BYTES = 512 << 20


class Scrubber:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._catalog = cluster, cluster.catalog
        self._pacer = Pacer(self._bytes_per_s)

    async def work(self) -> None:
        """Go on with the pass, if one is under way or due."""
        while not self._cluster.membership.outage and self._cluster.membership.nodes:
            state = await self._catalog.read(passes.get, SCRUB)
            is_due = time.time() - (state.finished_at or 0) > self._cluster.settings.scrub_every
            if state.is_wanted or (state.cursor is None and is_due):
                await self._catalog.write(passes.begin, SCRUB)
            elif state.cursor is None:
                return
            else:
                await self._step(state.cursor)

    async def _step(self, cursor: str) -> None:
        with self._cluster.run.holding() as hold:  # Or a segment that is collected meanwhile would look lost.
            page = await self._catalog.read(segments.page, cursor, _PAGE_SEGMENTS)
            step = verify.first_bytes(page, min(_MAX_STEP_BYTES, self._bytes_per_s() or _MAX_STEP_BYTES))
            hold.segments = [placed.segment.id for placed in step]
            if step:
                await self._catalog.write(passes.advance, SCRUB, step[-1].segment.id, await self._check(step))
        if len(step) == len(page) < _PAGE_SEGMENTS:  # While clients write, an empty page may never come.
            state = await self._catalog.write(passes.finish, SCRUB)
            log("scrub finished", error=None, **state.counts)

    async def _check(self, step: Sequence[PlacedSegment]) -> Counter[str]:
        copies = verify.copies_of(placed for placed in step if not placed.garbage)
        await self._pacer.admit(sum(copy.placed.segment.chunk_bytes for copy in copies))
        findings = await verify.verify(self._cluster, copies, deep=True)
        checked = [copy for copy, fault in findings if fault != "unreachable"]
        return Counter(
            chunks_checked=len(checked),
            bytes_checked=sum(copy.placed.segment.chunk_bytes for copy in checked),
            chunks_skipped=len(copies) - len(checked),
            chunks_faulty=await verify.record(self._cluster, findings),
        )

    def _bytes_per_s(self) -> int:
        return self._cluster.settings.scrub_rate * max(1, len(self._cluster.membership.up()))
