"""What a patch and its fold cost: `python -m benchmarks.patch`.

Traffic is what the loopback interface of a network namespace carried, so it includes headers, the catalog's backup,
heartbeats, and this program's own requests.
"""

import argparse
import random
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.wire import UNSHARE, can_make_namespace, loopback_bytes
from tests.cluster.disks import files_of, wait_backed_up
from tests.harness import BUCKET, KIB, MIB, Cluster, random_bytes, wait_for

_PATCH_BYTES = 4 * KIB


def _measure(size_mib: int, patches: int) -> None:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.TemporaryDirectory() as root, Cluster(root, dead_after=10) as cluster:
        client, rng, piece = cluster.client, random.Random(0), random_bytes(MIB)
        for key in "fresh", "patched":
            client.put(BUCKET, key, (piece for _ in range(size_mib)))
        wait_backed_up(cluster)
        fresh_bytes = sum(files_of(cluster.nodes).values())

        def patch() -> None:
            client.patch(BUCKET, "patched", rng.randrange(size_mib * MIB - _PATCH_BYTES), rng.randbytes(_PATCH_BYTES))

        def fold() -> None:
            folded = cluster.coordinator.log.read_text().count("collection finished")  # Polling it costs no traffic.
            cluster.http.post("/v1/cluster/collect").raise_for_status()
            wait_for(lambda: cluster.coordinator.log.read_text().count("collection finished") > folded, timeout_s=600)
            assert len(client.layout(BUCKET, "patched").extents) == len(client.layout(BUCKET, "fresh").extents)

        for name, work in ("One 4 KiB patch", patch), ("Its fold, and the rest of a `zigzag collect`", fold):
            before = loopback_bytes()
            work()
            print(f"| {name} | {(loopback_bytes() - before) / KIB:.0f} KiB on the wire |", flush=True)

        for _ in range(patches):
            patch()
        print(f"| GET after {patches:,} patches | {_relative_speed(cluster):.2f} of a fresh object's speed |")
        fold()
        cluster.coordinator.stop()
        cluster.coordinator.options["collect_grace"] = 0
        cluster.start()
        wait_for(lambda: sum(files_of(cluster.nodes).values()) <= fresh_bytes, "the space to come back")
        print(f"| GET after their folds | {_relative_speed(cluster):.2f} of a fresh object's speed |")
        print(
            f"| Disk use after the grace time | {sum(files_of(cluster.nodes).values()) / fresh_bytes:.3f} of before |"
        )
        repair = cluster.lose(cluster.holders("patched")[-1]).repair
        per_byte = repair.bytes_downloaded / repair.bytes_rebuilt
        print(f"| Repair of a lost node | {per_byte:.2f} bytes moved per byte, {repair.full_decodes} full decodes |")


def _relative_speed(cluster: Cluster) -> float:
    def read_s(key: str) -> float:
        started = time.perf_counter()
        with cluster.client.stream(BUCKET, key) as reader:  # It verifies the object's CRC.
            for _ in reader:
                pass
        return time.perf_counter() - started

    return statistics.median(read_s("fresh") / read_s("patched") for _ in range(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024, help="the object's size")
    parser.add_argument("--patches", type=int, default=1000)
    arguments = parser.parse_args()
    if not can_make_namespace():
        sys.exit("This needs `unshare`, `ip` and the right to make a network namespace.")
    inside = f"from benchmarks.patch import _measure; _measure({arguments.mib}, {arguments.patches})"
    print("| What | Result |\n|---|---|", flush=True)
    sys.exit(subprocess.run([*UNSHARE, sys.executable, "-c", inside]).returncode)


if __name__ == "__main__":
    main()
