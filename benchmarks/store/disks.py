"""Bytes that are really read from the disks, and space that is really taken on them."""

import random

from benchmarks.store.lab import Lab
from benchmarks.store.results import OURS, Target
from benchmarks.store.system import evict, io_bytes
from tests.harness import BUCKET, KIB, wait_for
from zigzag_cli.load.generator import Objects, run
from zigzag_cli.load.workloads import SMALL_BYTES
from zigzag_codec import Code

_RANGE_READS = 20


def cold(lab: Lab) -> None:
    """What helpers read from their disks with a cold cache."""
    objects = Objects(lab.scale.stock_object_bytes)
    key, theory = objects.key(0), "in theory"
    for k in 4, 8:
        parity_reads = k + 1 - k / Code(k).rows
        roles = {"data": (1, (k + 1) / 2), "row parity": (k, parity_reads), "zigzag parity": (k + 1, parity_reads)}
        with lab.cluster(brisk=True, k=k, nodes=k + 2 + len(roles)) as cluster:
            run(cluster.native, "PUT", objects, [0])
            for role, (index, expected) in roles.items():
                target = Target(base=theory, at_least=0.85, at_most=1.15)
                row = lab.results.row(f"cold disk reads, k = {k}, {role} chunk", "bytes per byte", target)
                (extent,) = cluster.client.layout(BUCKET, key).extents
                helpers = cluster.holders(key)
                victim = helpers.pop(index)
                pids = [helper.popen.pid for helper in helpers]
                evict(cluster.object_files())
                before = io_bytes(pids, "read_bytes")
                cluster.lose(victim)
                row.add(OURS, 0, (io_bytes(pids, "read_bytes") - before) / extent.chunks[index].bytes)
                row.add(theory, 0, expected)


def range_read(lab: Lab) -> None:
    """What a 4 KiB range of a large object costs the nodes."""
    counters = {"from the disk": "read_bytes", "by read calls": "rchar"}
    targets = [Target(name, at_most=128) for name in counters]
    note = f"the worst of {_RANGE_READS} reads at random offsets, each with a cold cache."
    row = lab.results.row("4 KiB range of a large object", "KiB read", *targets, note=note)
    objects, generator = Objects(lab.scale.large_bytes), random.Random(0)
    with lab.cluster(brisk=True) as cluster:
        run(cluster.native, "PUT", objects, [0])
        pids, worst = cluster.pids()["nodes"], dict.fromkeys(counters, 0)
        for offset in generator.sample(range(objects.size_bytes - SMALL_BYTES), _RANGE_READS):
            evict(cluster.object_files())
            before = {name: io_bytes(pids, counter) for name, counter in counters.items()}
            piece = cluster.client.get(BUCKET, objects.key(0), offset=offset, length=SMALL_BYTES)
            if piece != objects.body(0)[offset : offset + SMALL_BYTES]:
                raise RuntimeError(f"The range at {offset} came back changed.")
            for name, counter in counters.items():
                worst[name] = max(worst[name], io_bytes(pids, counter) - before[name])
    for name, read_bytes in worst.items():
        row.add(name, 0, read_bytes / KIB)


def compaction(lab: Lab) -> None:
    """The space that small objects take, when they are written one at a time."""
    note = "allocated blocks of the objects' chunk files, with --collect-grace 0."
    row = lab.results.row("4 KiB objects after compaction", "bytes per byte", Target(at_most=2), note=note)
    objects, numbers = Objects(SMALL_BYTES), range(lab.scale.compacted_objects)
    with lab.cluster(brisk=True, collect_grace=0) as cluster:
        run(cluster.native, "PUT", objects, numbers)
        requested = cluster.http.post("/v1/cluster/collect").raise_for_status().json()["requested"]
        wait_for(lambda: cluster.status().collect.served >= requested, "the collection")
        run(cluster.native, "GET", objects, numbers)
        cluster.kill()  # So that no file goes while they are counted.
        for name, kind in (OURS, "d"), ("with the catalog's backup", ""):
            files = [path for node in cluster.nodes for path in node.chunk_files(kind).values()]
            row.add(name, 0, sum(512 * path.stat().st_blocks for path in files) / (len(numbers) * SMALL_BYTES))
