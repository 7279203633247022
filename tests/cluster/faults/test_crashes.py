"""SIGKILL at each step of each kind of work: of the process that is at the step, and of all, with their power."""

from contextlib import contextmanager, suppress

import httpx
import pytest

from tests.chaos.checks import wait_tidy, wait_whole
from tests.chaos.operations import InterruptedOperationError, User, Witness
from tests.chaos.preludes import SEGMENT_BYTES, miniature
from tests.cluster.faults.crashes import Step, Trap
from tests.harness import KIB, wait_for
from tests.power import cut_power, needs_power_cuts

pytestmark = needs_power_cuts


def write(cluster, user):
    user.put("old0", user.random.randbytes(2 * SEGMENT_BYTES + 1))


def small_write(cluster, user):
    user.put("old0", user.random.randbytes(KIB))


def patch(cluster, user):
    user.patch("old0", 1001, user.random.randbytes(4 * KIB), *user.get("old0"))


def fold(cluster, user):
    patch(cluster, user)


def repair(cluster, user):
    cluster.holders("old0")[0].kill()


def move(cluster, user):
    cluster.http.patch(f"/v1/cluster/nodes/{cluster.holders('old0')[0].name}", json={"draining": True})


def compaction(cluster, user):
    for number in range(4):  # Segments this small are gathered into one.
        user.put(f"small{number}", user.random.randbytes(20 * KIB))


def collection(cluster, user):
    user.delete("old0")


# The coordinator's function with which each begins.
BEGINNINGS = {
    write: "objects.service.ObjectService.put",
    small_write: "objects.service.ObjectService.put",
    patch: "objects.patching.patcher.Patcher.patch",
    fold: "upkeep.space.folds.FoldWriter._derive",
    repair: "upkeep.repair.transfers.Transfers._run_batch",
    move: "upkeep.repair.transfers.Transfers._run_batch",
    compaction: "upkeep.space.compaction.Compactor.compact",
    collection: "upkeep.space.collector.Collector._delete_on",
}
PUBLISHING = [
    Step("node", "after", "storage.store.ChunkStore.create"),
    Step("node", "before", "storage.chunk_file.ChunkWriter.finish"),
    Step("node", "before", "storage.chunk_file.ChunkWriter.sync"),
    Step("node", "after", "storage.chunk_file.ChunkWriter.sync"),
    Step("node", "before", "storage.store.sync_directory"),
    Step("node", "after", "storage.store.ChunkStore.publish"),
]
TRANSFERRING = [
    Step("coordinator", "before", "upkeep.repair.transfers.Transfers._order"),
    Step("node", "after", "storage.chunk_file.ChunkReader._read_cells", call=2),
    Step("node", "after", "storage.chunk_file.ChunkWriter.append", call=2),
    *PUBLISHING,
    Step("coordinator", "after", "upkeep.repair.transfers.Transfers._order"),
    Step("coordinator", "after", "catalog.placement.segments.relocate"),
    Step("coordinator", "after", "upkeep.repair.transfers.Transfers._run_batch"),
]
STEPS = {
    write: [
        Step("coordinator", "before", "objects.writing.segment_upload.SegmentUpload.send"),
        Step("coordinator", "after", "objects.writing.segment_upload.SegmentUpload.send", call=2),
        Step("coordinator", "after", "objects.writing.segment_upload.SegmentUpload.send", call=6),
        Step("node", "after", "storage.chunk_file.ChunkWriter.append", call=2),
        *PUBLISHING,
        Step("coordinator", "before", "catalog.namespace.objects.put"),
        Step("coordinator", "after", "catalog.namespace.objects.put"),
        Step("coordinator", "after", "objects.service.ObjectService.put"),
    ],
    small_write: [
        Step("node", "after", "storage.store.ChunkStore.publish"),
        Step("coordinator", "after", "catalog.namespace.objects.put"),
        Step("coordinator", "after", "objects.service.ObjectService.put"),
    ],
    patch: [
        Step("node", "after", "storage.store.ChunkStore.publish"),
        Step("coordinator", "after", "catalog.namespace.patches.splice"),
        Step("coordinator", "after", "objects.patching.patcher.Patcher.patch"),
    ],
    fold: [
        Step("node", "after", "storage.chunk_file.ChunkWriter.append"),
        Step("node", "after", "storage.chunk_file.ChunkWriter.sync"),
        Step("node", "after", "storage.store.ChunkStore.publish"),
        Step("coordinator", "after", "catalog.namespace.patches.complete"),
        Step("coordinator", "after", "upkeep.space.folds.FoldWriter._derive"),
    ],
    repair: TRANSFERRING,
    move: [
        *TRANSFERRING,
        Step("node", "before", "storage.store.ChunkStore.delete"),
        Step("node", "after", "storage.store.ChunkStore.delete"),
    ],
    compaction: [
        Step("coordinator", "after", "upkeep.space.compaction.live_ranges"),
        Step("node", "after", "storage.chunk_file.ChunkReader._read_cells"),
        Step("node", "before", "storage.chunk_file.ChunkWriter.sync"),
        Step("node", "after", "storage.store.ChunkStore.publish"),
        Step("coordinator", "before", "catalog.namespace.contents.rewrite"),
        Step("coordinator", "after", "catalog.namespace.contents.rewrite"),
        Step("coordinator", "after", "upkeep.space.compaction.Compactor.compact"),
    ],
    collection: [
        Step("coordinator", "before", "upkeep.space.collector.Collector._delete_on"),
        Step("node", "before", "storage.store.ChunkStore.delete"),
        Step("node", "after", "storage.store.ChunkStore.delete"),
        Step("coordinator", "before", "catalog.upkeep.garbage.forget"),
        Step("coordinator", "after", "catalog.upkeep.garbage.forget"),
    ],
}
QUICK = {
    "write-coordinator-after-objects.service.ObjectService.put-1-all",
    "repair-node-before-storage.store.sync_directory-1-alone",
    "compaction-coordinator-after-catalog.namespace.contents.rewrite-1-all",
}


def cases():
    for work, steps in STEPS.items():
        for step in steps:
            for extent in "alone", "all":
                name = f"{work.__name__}-{step}-{extent}"
                yield pytest.param(work, step, extent, id=name, marks=() if name in QUICK else pytest.mark.slow)


@contextmanager
def crash(root, work, step, take_all=False, **options):
    """Yields the cluster and the process that crashed. Afterwards the cluster must heal, and must have lost nothing."""
    trap, witness = Trap(root, BEGINNINGS[work], step), Witness()
    with miniature(root, trap.install, **options) as cluster:
        user = User(cluster.client, witness)
        for number in range(4):
            user.put(f"old{number}", user.random.randbytes(SEGMENT_BYTES * 3 // 4))
        wait_whole(cluster)
        wait_for(lambda: cluster.status().backup_lag == 0, "the backup, whose writes would spring the trap")
        gone = cluster.holders("old0")[0] if work is repair else None  # By then its process id is no longer ours.
        trap.set([process for process in cluster.processes if take_all and process is not gone])
        with suppress(InterruptedOperationError, httpx.TransportError):
            work(cluster, user)
        yield cluster, trap.wait_fired(cluster)

        wait_whole(cluster)
        wait_tidy(cluster)
        wait_whole(cluster)
        for key in list(witness.model.possible):
            user.get(key)
        user.put("new", b"It takes writes again.")


@pytest.mark.parametrize(("work", "step", "extent"), list(cases()))
def test_a_crash_at_any_step_loses_nothing_and_leaves_nothing(tmp_path, work, step, extent):
    with crash(tmp_path, work, step, take_all=extent == "all") as (cluster, victim):
        if extent == "all":
            cut_power(*cluster.processes)
            cluster.start()
        else:
            victim.start()


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        pytest.param(Step("node", "after", "storage.chunk_file.ChunkWriter.append"), id="target"),
        pytest.param(Step("node", "after", "storage.store.ChunkStore.publish"), id="target-before-it-answers"),
        pytest.param(Step("node", "after", "storage.chunk_file.ChunkReader.read_rows", call=2), id="helper"),
    ],
)
def test_a_second_node_that_dies_for_good_during_a_repair_is_rebuilt_too(tmp_path, step):
    with crash(tmp_path, repair, step, nodes=8, k=4) as (cluster, _):
        lost = [node for node in cluster.nodes if not node.running]
        assert len(lost) == 2
        cluster.wait_state(lost, "dead")


def test_the_quick_cases_exist():
    assert {case.id for case in cases()} >= QUICK
