"""Makes a coordinator's parts, and hands each the others that it uses. No other module holds them all."""

from contextlib import aclosing

from zigzag_common.protocol.client import NodeClient
from zigzag_common.protocol.signing import Signer
from zigzag_common.runtime.tasks import background, repeat
from zigzag_common.server.team import Worker
from zigzag_coordinator.catalog.catalog import Catalog
from zigzag_coordinator.catalog.namespace.access_keys import Vault
from zigzag_coordinator.cluster.admission import Admission
from zigzag_coordinator.cluster.editor import Editor
from zigzag_coordinator.cluster.fault_reports import FaultReports
from zigzag_coordinator.cluster.membership import Membership
from zigzag_coordinator.cluster.node_calls import NodeCalls
from zigzag_coordinator.cluster.own_run import Run
from zigzag_coordinator.cluster.reachability import Reachability
from zigzag_coordinator.cluster.state import ClusterState
from zigzag_coordinator.cluster.ticker import Ticker
from zigzag_coordinator.frontends.backend import Backend
from zigzag_coordinator.frontends.keyring import Keyring
from zigzag_coordinator.frontends.metrics import ApiMeter
from zigzag_coordinator.frontends.siblings import Siblings
from zigzag_coordinator.objects.buckets import Buckets
from zigzag_coordinator.objects.copies import Copies
from zigzag_coordinator.objects.encryption.keychain import Keychain
from zigzag_coordinator.objects.lifecycles import Lifecycles
from zigzag_coordinator.objects.multipart import Multipart
from zigzag_coordinator.objects.patching.patcher import Patcher
from zigzag_coordinator.objects.reading.node_reads import NodeReads
from zigzag_coordinator.objects.reading.preflight import Preflight
from zigzag_coordinator.objects.reading.reader import Reader
from zigzag_coordinator.objects.reading.stripe_fetcher import Fetcher
from zigzag_coordinator.objects.service import ObjectService
from zigzag_coordinator.objects.versions import Versions
from zigzag_coordinator.objects.writing.packer import Packer
from zigzag_coordinator.objects.writing.writer import Writer
from zigzag_coordinator.settings import CoordinatorSettings
from zigzag_coordinator.upkeep.admin import Admin
from zigzag_coordinator.upkeep.backup.shipper import Shipper
from zigzag_coordinator.upkeep.integrity.fsck import Fsck
from zigzag_coordinator.upkeep.integrity.inspector import Inspector
from zigzag_coordinator.upkeep.integrity.scrubber import Scrubber
from zigzag_coordinator.upkeep.placement_loop import place_chunks
from zigzag_coordinator.upkeep.repair.rebalancer import Rebalancer
from zigzag_coordinator.upkeep.repair.repairer import Repairer
from zigzag_coordinator.upkeep.repair.transfers import Transfers
from zigzag_coordinator.upkeep.reports.status import StatusReporter
from zigzag_coordinator.upkeep.scheduling.leases import Job, Leases
from zigzag_coordinator.upkeep.scheduling.pacer import Pacer, busy_rate
from zigzag_coordinator.upkeep.space.collector import Collector, rewrite_every_s
from zigzag_coordinator.upkeep.space.compaction import Compactor
from zigzag_coordinator.upkeep.space.expirer import Expirer
from zigzag_coordinator.upkeep.space.folds import FoldWriter
from zigzag_coordinator.upkeep.space.recoder import Recoder
from zigzag_coordinator.upkeep.space.rewriter import Rewriter
from zigzag_coordinator.upkeep.space.sweeper import Sweeper
from zigzag_coordinator.upkeep.space.upload_expiry import expire_uploads


class Wiring:
    """What lasts as long as the process is made at once. A job's parts are made anew each time it gets its lease."""

    def __init__(
        self, settings: CoordinatorSettings, catalog: Catalog, client: NodeClient, worker: Worker | None = None
    ) -> None:
        self.settings, self.catalog, self.worker = settings, catalog, worker
        self.run = run = Run(worker.team.id, worker.number) if worker else Run()
        self.faults = faults = FaultReports()
        self.reach = reach = Reachability(client)
        self.membership = membership = Membership(settings, reach)
        self.calls = calls = NodeCalls(client, membership, reach, settings.tick_s)
        self.state = state = ClusterState(catalog, run, membership, faults, settings.tick_s)
        self.ticker = Ticker(catalog, run, state, membership, reach, settings.tick_s)
        self.editor = Editor(catalog, state, membership)
        self.admission = Admission(settings, catalog, run, state, membership, reach)
        self.keychain = Keychain(catalog, self.editor, settings.master_key_path)
        self.status = StatusReporter(catalog, state, membership, self.ticker, self.admission, self.keychain)
        self.inspector = Inspector(catalog, membership, calls)

        fetcher = Fetcher(membership, reach, NodeReads(calls, faults))
        preflight = Preflight(fetcher, membership, reach, calls, faults)
        self.reader = Reader(catalog, membership, fetcher, preflight, settings.buffer_memory)
        self.writer = Writer(settings, catalog, self.editor, run, membership, reach, calls)

    def backend(self, secret: str) -> Backend:
        catalog, editor, run, reader, writer = self.catalog, self.editor, self.run, self.reader, self.writer
        packer = Packer(writer, self.settings.buffer_memory // 2)
        middling_packer = Packer.for_middling(writer, self.settings.buffer_memory // 2)
        keychain = self.keychain
        buckets = Buckets(catalog, editor, keychain)
        objects = ObjectService(catalog, editor, run, buckets, keychain, reader, writer, packer, middling_packer)
        multipart = Multipart(catalog, editor, buckets, keychain, objects)
        keyring, interval_s = Keyring(catalog, editor, Vault(secret)), self.settings.heartbeat_interval_s

        def forget() -> None:
            keyring.forget()
            buckets.forget()

        siblings = Siblings(self.worker, forget, self.admission, self.membership, self.state.refresh, interval_s)
        buckets.on_change = siblings.have_forget
        return Backend(
            buckets=buckets,
            objects=objects,
            multipart=multipart,
            copies=Copies(editor, buckets, keychain, objects, multipart),
            versions=Versions(catalog, editor, buckets),
            lifecycles=Lifecycles(catalog, editor),
            patcher=Patcher(objects, keychain, writer, packer, self.worker.team.range_turns if self.worker else None),
            keychain=keychain,
            status=self.status,
            admin=Admin(catalog, editor, self.state, self.membership),
            fsck=Fsck(catalog, run, self.state, self.membership, self.inspector),
            siblings=siblings,
            keyring=keyring,
            signer=Signer(secret),
            name_of_node=self.membership.name_of,
            domain=self.settings.domain,
            tls_proxy=self.settings.tls_proxy,
            meter=ApiMeter(self.worker),
        )

    def shipper(self) -> Shipper:
        return Shipper(self.settings, self.catalog, self.state, self.membership, self.writer)

    async def run_jobs(self) -> None:
        jobs: dict[str, Job] = {  # By the name of their lease. Their order shares them out, so every release keeps it.
            "placement": self._place,
            "backup": lambda: self.shipper().run(),
            "collect": self._collect,
            "scrub": self._scrub,
            "expire": self._expire,
        }
        with self.ticker.job_failures.watching():
            await Leases(self.catalog, self.run, self.state, self.membership, self.settings.tick_s).run(jobs)

    async def _place(self) -> None:
        settings, catalog, state, membership = self.settings, self.catalog, self.state, self.membership
        async with (
            aclosing(Transfers(settings, catalog, state, membership, self.reach, self.calls)) as transfers,
            aclosing(Repairer(settings, catalog, state, membership, self.inspector, transfers)) as repairer,
            aclosing(Sweeper(settings, catalog, state, membership, self.calls, self.inspector, transfers)) as sweeper,
        ):
            rebalancer = Rebalancer(settings.code, catalog, state, transfers)
            wake = state.repair_wanted
            await place_chunks(sweeper, repairer, rebalancer, transfers, membership, wake, settings.tick_s)

    async def _collect(self) -> None:
        settings, catalog, membership, writer = self.settings, self.catalog, self.membership, self.writer
        pacer = Pacer(lambda: self.state.record.repair_rate)
        fold_writer = FoldWriter(catalog, self.run, membership, self.calls, self.faults, self.reader, writer, pacer)
        compactor = Compactor(catalog, self.run, self.reader, writer)
        rewriter = Rewriter(catalog, membership, writer, fold_writer, compactor, pacer, rewrite_every_s(settings))
        giving_way = Pacer(lambda: busy_rate(settings, membership, self.reach))
        recoder = Recoder(catalog, membership, writer, compactor, [pacer, giving_way])
        async with background(repeat("recode", recoder.work, 2 * settings.tick_s)):
            await Collector(settings, catalog, self.state, membership, self.calls, rewriter).run()

    async def _expire(self) -> None:
        async with background(expire_uploads(self.settings, self.editor)):
            await Expirer(self.settings, self.catalog, self.editor).run()

    async def _scrub(self) -> None:
        scrubber = Scrubber(self.settings, self.catalog, self.run, self.membership, self.inspector)
        await repeat("scrub", scrubber.work, self.settings.tick_s)
