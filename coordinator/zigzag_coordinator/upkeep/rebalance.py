"""Moves chunks off draining nodes, out of crowded zones, and onto nodes that are owed their share.

A pass walks all segments and moves at most one chunk of each. Passes repeat until one finds nothing to move. A move is
a copy, and the old chunk is swept only later, so redundancy never drops.
"""

import time

from zigzag_coordinator.catalog import nodes, segments
from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.upkeep.plans import Transfer, View, plan_move
from zigzag_coordinator.upkeep.transfers import ROUND_SEGMENTS, Transfers

_RETRY_S = 5  # Between passes, while a draining node holds chunks that can't move yet.


class Rebalancer:
    def __init__(self, cluster: Cluster, transfers: Transfers) -> None:
        self._cluster, self._transfers = cluster, transfers
        self._cursor: str | None = None  # None between passes.
        self._unfinished = False  # Whether this pass, or the last, had anything to move.
        self._reasons: object = None  # As they were when that pass began.
        self._filling: list[str] = []
        self._ended_at = 0.0

    async def step(self) -> bool:
        """Do one round, and say whether there is more to do."""
        if self._cursor is None and not self._begin_pass():
            return False
        page = await self._cluster.catalog.read(segments.page, self._cursor or "", ROUND_SEGMENTS)
        view, planned, room_bytes = self._transfers.view(), list[Transfer](), self._transfers.round_bytes
        used_bytes = {node.id: node.used_bytes for node in view.nodes.values()}
        for placed in page:
            self._cursor = placed.segment.id
            if move := plan_move(placed, view, used_bytes):
                planned.append(move)
                used_bytes[move.order.sources[0].node.id] -= move.traffic_bytes
                used_bytes[move.target.id] += move.traffic_bytes
                if (room_bytes := room_bytes - move.traffic_bytes) <= 0:
                    break
        if planned:
            self._unfinished = True
            moved = await self._transfers.run(planned)
            await self._cluster.refresh()
            return moved > 0  # Else pause, in case the failure lasts.
        if not page:
            await self._end_pass()
        return True

    def _begin_pass(self) -> bool:
        view = self._transfers.view()
        up = [view.nodes[node] for node in sorted(view.up)]
        filling = [node.id for node in up if node.filling]
        reasons = (filling, _draining(view), [(node.id, node.zone) for node in up if node.zone])
        stuck = bool(_draining(view)) and time.monotonic() - self._ended_at > _RETRY_S
        if not (any(reasons) and (reasons != self._reasons or self._unfinished or stuck or filling)):
            return False
        self._cursor, self._unfinished, self._reasons, self._filling = "", False, reasons, filling
        return True

    async def _end_pass(self) -> None:
        self._cursor, self._ended_at = None, time.monotonic()
        if self._filling and not self._unfinished:
            for node_id in self._filling:
                await self._cluster.catalog.write(nodes.finish_filling, node_id)
            await self._cluster.refresh()


def _draining(view: View) -> list[str]:
    return sorted(node.id for node in view.nodes.values() if node.draining and node.chunks and node.id in view.up)
