"""Peak resident memory while one large object goes in and out: `python -m benchmarks.memory`.

The object is written, read, and read again with two nodes killed. Every service starts afresh, since a forked one would
be charged for its parent's pages. The client is this process.
"""

import argparse
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from xxhash import xxh3_128

from tests.harness import BUCKET, MIB, Cluster, random_bytes

LIMIT_MIB = 300


def peak_mib(pid: int) -> float:
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def measure(k: int, size_mib: int) -> dict[str, float]:
    """Each process's peak, by name."""
    written = xxh3_128()

    def body() -> Iterator[bytes]:
        noise = random_bytes(MIB - 8)
        for number in range(size_mib):
            written.update(piece := number.to_bytes(8) + noise)
            yield piece

    def read_back() -> None:
        read = xxh3_128()
        with cluster.client.stream(BUCKET, "large") as reader:
            for piece in reader:
                read.update(piece)
        if read.digest() != written.digest():
            raise RuntimeError("The object came back changed.")

    with tempfile.TemporaryDirectory() as root:
        cluster = Cluster(root, nodes=k + 3, k=k, dead_after=3600)
        for process in cluster.processes:
            process.command = [sys.executable, "-m", "zigzag_cli"]
        with cluster:
            cluster.client.put(BUCKET, "large", body())
            read_back()
            peaks = {}
            for node in cluster.holders("large")[:2]:
                peaks[node.name] = peak_mib(node.popen.pid)
                node.kill()
            read_back()
            peaks |= {each.name: peak_mib(each.popen.pid) for each in cluster.processes if each.running}
    return peaks | {"client": peak_mib(os.getpid())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--k", type=int, nargs="+", default=[4, 10])
    parser.add_argument("--size-mib", type=int, default=2048)
    arguments = parser.parse_args()
    highest = 0.0
    for k in arguments.k:
        peaks = measure(k, arguments.size_mib)
        print(f"k = {k}, MiB:", ", ".join(f"{name} {peak:.0f}" for name, peak in sorted(peaks.items())), flush=True)
        highest = max(highest, *peaks.values())
    if highest >= LIMIT_MIB:
        sys.exit(f"A process reached {highest:.0f} MiB, and the limit is {LIMIT_MIB}.")


if __name__ == "__main__":
    main()
