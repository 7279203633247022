"""Repair traffic as the operating system counts it: `python -m benchmarks.wire`.

A cluster runs alone in a new network namespace, so the counters of that namespace's loopback interface hold all that
its processes say to each other, and nothing else. They include TCP and HTTP headers, heartbeats and our own polling.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from tests.harness import BUCKET, MIB, Cluster, random_bytes

UNSHARE = ["unshare", "--map-root-user", "--net"]


@dataclass(frozen=True)
class Traffic:
    k: int
    lost_indices: list[int]
    lost_bytes: int
    wire_bytes: int
    counted_bytes: int  # By the cluster itself.

    @property
    def per_byte_rebuilt(self) -> float:
        return self.wire_bytes / self.lost_bytes


def can_make_namespace() -> bool:
    if not (shutil.which("unshare") and shutil.which("ip")):
        return False
    return subprocess.run([*UNSHARE, "ip", "link", "set", "lo", "up"], capture_output=True).returncode == 0


def measure(k: int, repair: str = "optimal") -> Traffic:
    """Lose one node of a cluster in a namespace of its own."""
    inside = f"from benchmarks.wire import _report_from_inside; _report_from_inside({k}, {repair!r})"
    report = subprocess.run(
        [*UNSHARE, sys.executable, "-c", inside], cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True
    )
    if report.returncode:
        raise RuntimeError(f"The measurement failed:\n{report.stdout}")
    return Traffic(**json.loads(report.stdout))


def _report_from_inside(k: int, repair: str) -> None:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with tempfile.TemporaryDirectory() as root, Cluster(root, nodes=k + 3, k=k, dead_after=6, repair=repair) as cluster:
        keys = [f"object{number}" for number in range(2 * (k + 3))]
        for key in keys:
            cluster.client.put(BUCKET, key, random_bytes(3 * k * MIB, seed=key))
        victim = cluster.holder_of_every_role()
        chunks = [chunk for key in keys for chunk in cluster.client.layout(BUCKET, key).extents[0].chunks]
        lost = [chunk for chunk in chunks if chunk.node == victim.name]
        before = loopback_bytes()
        counters = cluster.lose(victim).repair
        wire_bytes = loopback_bytes() - before
    indices, lost_bytes = sorted(chunk.index for chunk in lost), sum(chunk.bytes for chunk in lost)
    print(json.dumps(asdict(Traffic(k, indices, lost_bytes, wire_bytes, counters.bytes_downloaded))))


def loopback_bytes() -> int:
    """Received bytes. On this interface they are the sent ones too."""
    rows = (line.partition(":") for line in Path("/proc/self/net/dev").read_text().splitlines())
    return next(int(counters.split()[0]) for name, _, counters in rows if name.strip() == "lo")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--k", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--repair", choices=["optimal", "full"], nargs="+", default=["optimal", "full"])
    arguments = parser.parse_args()
    if not can_make_namespace():
        sys.exit("This needs `unshare`, `ip` and the right to make a network namespace.")
    print("| k | `--repair` | MiB rebuilt | on the wire, per byte | by our counters | in theory |")
    print("|---|---|---|---|---|---|")
    for k in arguments.k:
        for repair in arguments.repair:
            traffic = measure(k, repair)
            print(
                f"| {k} | {repair} | {traffic.lost_bytes / MIB:.0f} | {traffic.per_byte_rebuilt:.3f} "
                f"| {traffic.counted_bytes / traffic.lost_bytes:.3f} | {k if repair == 'full' else (k + 1) / 2} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
