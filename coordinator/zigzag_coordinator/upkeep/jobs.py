"""The background jobs, by the name of their lease."""

from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.upkeep.leases import Job
from zigzag_coordinator.upkeep.rebalance import Rebalancer
from zigzag_coordinator.upkeep.repair import Repairer
from zigzag_coordinator.upkeep.transfers import Transfers
from zigzag_node.runtime.tasks import repeat


def jobs(cluster: Cluster) -> dict[str, Job]:
    async def placement() -> None:
        """Whatever changes where a chunk lies takes turns in this one loop, so no two of them race."""
        transfers = Transfers(cluster)
        repairer, rebalancer = Repairer(cluster, transfers), Rebalancer(cluster, transfers)

        async def work() -> None:
            while not cluster.membership.outage and (await repairer.step() or await rebalancer.step()):
                pass

        await repeat("placement", work, cluster.tick_s)

    return {"placement": placement}
