"""The routes that show and manage the cluster."""

from fastapi import FastAPI

from zigzag_client.models import ClusterStatus, NodeChange, NodeStatus, RepairRate
from zigzag_coordinator.catalog import cluster as cluster_row
from zigzag_coordinator.frontends.backend import Backend

_NODE = "/v1/cluster/nodes/{name:text}"


def add_routes(api: FastAPI, backend: Backend) -> None:
    admin = backend.admin

    @api.get("/v1/health", tags=["cluster"], openapi_extra={"security": []})
    async def health() -> dict[str, str]:
        """200 while this coordinator can reach its catalog. `/v1/cluster` tells how the data is."""
        await backend.cluster.catalog.read(cluster_row.get)
        return {"status": "ok"}

    @api.get("/v1/cluster", tags=["cluster"])
    async def cluster_status() -> ClusterStatus:
        return await admin.status()

    @api.patch(_NODE, tags=["cluster"])
    async def change_node(name: str, change: NodeChange) -> NodeStatus:
        """Drain a node, or put it in maintenance."""
        return await admin.change_node(name, change.draining, change.maintenance_s)

    @api.delete(_NODE, tags=["cluster"], status_code=204)
    async def remove_node(name: str) -> None:
        """Remove a node that is drained, or down. What it still holds is rebuilt."""
        await admin.remove_node(name)

    @api.put("/v1/cluster/repair-rate", tags=["cluster"])
    async def set_repair_rate(rate: RepairRate) -> RepairRate:
        """Bound the traffic of repair and rebalancing, for the whole cluster."""
        await admin.set_repair_rate(rate.bytes_per_s)
        return rate
