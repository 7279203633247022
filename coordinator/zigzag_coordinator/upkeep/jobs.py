"""The background jobs, by the name of their lease."""

from zigzag_coordinator.cluster.cluster import Cluster
from zigzag_coordinator.objects.service import ObjectService
from zigzag_coordinator.upkeep.backup import Backup
from zigzag_coordinator.upkeep.collect import Collector
from zigzag_coordinator.upkeep.expire import expire_uploads
from zigzag_coordinator.upkeep.leases import Job
from zigzag_coordinator.upkeep.rebalance import Rebalancer
from zigzag_coordinator.upkeep.repair import Repairer
from zigzag_coordinator.upkeep.scrub import Scrubber
from zigzag_coordinator.upkeep.sweep import Sweeper
from zigzag_coordinator.upkeep.transfers import Transfers
from zigzag_node.runtime.tasks import repeat


def jobs(cluster: Cluster, objects: ObjectService) -> dict[str, Job]:
    async def placement() -> None:
        """Whatever changes where a chunk lies takes turns in this one loop, so no two of them race."""
        transfers = Transfers(cluster)
        repairer, rebalancer, sweeper = Repairer(cluster, transfers), Rebalancer(cluster, transfers), Sweeper(cluster)

        async def work() -> None:
            busy = True
            while busy and not cluster.membership.outage:
                busy = await sweeper.step()  # It may find a spare copy, which saves a transfer.
                busy |= await repairer.step() or await rebalancer.step()

        await repeat("placement", work, cluster.tick_s, cluster.repair_wanted)

    return {
        "placement": placement,
        "backup": lambda: Backup(cluster, objects.writer).run(),
        "collect": lambda: Collector(cluster, objects).run(),
        "scrub": lambda: repeat("scrub", Scrubber(cluster).work, cluster.tick_s),
        "expire": lambda: expire_uploads(cluster),
    }
