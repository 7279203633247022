"""What a frozen node costs a request: `python -m benchmarks.faults`.

For each kind of request, a node that it needs gets SIGSTOP. The first request after that is timed, and so are later
ones, once the node is suspect. The cluster has k+2 nodes, so no write can miss the frozen one by luck.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import median

from tests.harness import BUCKET, KIB, MIB, Cluster, random_bytes

FIRST_EXTRA_S = 2.0
SUSPECT_EXTRA_S = 0.1  # A read has to decode, but nothing may wait for the node: the shortest such wait is 0.3 s.
_SIZES = {"4 KiB": 4 * KIB, "1 MiB": MIB, "16 MiB": 16 * MIB}
_REPEATS = 7


def timed_s(request: Callable[[], object]) -> float:
    started = time.perf_counter()
    request()
    return time.perf_counter() - started


def measure(method: str, size: int) -> tuple[float, float, float]:
    """The usual time, the first request's, and the time once the node is suspect."""
    with tempfile.TemporaryDirectory() as root, Cluster(root, nodes=6, dead_after=3600) as cluster:
        put = partial(cluster.client.put, BUCKET, "key", random_bytes(size))
        request = put if method == "PUT" else partial(cluster.client.get, BUCKET, "key")
        put()
        usual_s = median(timed_s(request) for _ in range(_REPEATS))
        frozen = cluster.holders("key")[0]
        frozen.freeze()
        first_s = timed_s(request)
        cluster.wait_state([frozen], "suspect")
        return usual_s, first_s, median(timed_s(request) for _ in range(_REPEATS))


def main() -> None:
    print(f"{'ms':12}{'usual':>8}{'first':>8}{'suspect':>8}")
    missed = []
    for method in "GET", "PUT":
        for label, size in _SIZES.items():
            usual_s, first_s, suspect_s = times = measure(method, size)
            print(f"{method} {label:8}", *(f"{1000 * each:8.0f}" for each in times), sep="", flush=True)
            if first_s > usual_s + FIRST_EXTRA_S or suspect_s > usual_s + SUSPECT_EXTRA_S:
                missed.append(f"{method} of {label}")
    if missed:
        sys.exit(f"Too slow: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
