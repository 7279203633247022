"""Resident memory of every process over many requests: `python -m benchmarks.soak`.

Eight clients put, get, list and delete objects of mixed sizes under ever new keys, while collection, compaction, the
backup and scrubs run. Memory is flat if no process ends more than a little above its highest mark in the first half.
"""

import argparse
import random
import re
import sys
import tempfile
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.harness import BUCKET, KIB, MIB, Cluster, random_bytes
from zigzag_client import Client

SLACK_MIB = 8
_CLIENTS = 8
_ROUNDS = 10
_OBJECTS_PER_CLIENT = 50
_SIZE_WEIGHTS = {100: 40, 4 * KIB: 40, 100 * KIB: 17, MIB: 2.5, 5 * MIB: 0.5}


def resident_mib(pid: int) -> float:
    return int(re.search(r"VmRSS:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


class User:
    def __init__(self, client: Client, number: int) -> None:
        self._client, self._number, self._random = client, number, random.Random(number)
        self._bodies = [random_bytes(size, number) for size in _SIZE_WEIGHTS]
        self._stored: deque[tuple[str, bytes]] = deque()

    def work(self, requests: int) -> None:
        client = self._client
        for _ in range(requests):
            roll = self._random.random()
            if len(self._stored) > _OBJECTS_PER_CLIENT:
                client.delete(BUCKET, self._stored.popleft()[0])
            elif roll < 0.3 or not self._stored:
                key = f"{self._number}/{self._random.getrandbits(64):x}"
                [body] = self._random.choices(self._bodies, list(_SIZE_WEIGHTS.values()))
                client.put(BUCKET, key, body)
                self._stored.append((key, body))
            elif roll < 0.35:
                client.list_page(BUCKET, f"{self._number}/")
            else:
                key, body = self._random.choice(self._stored)
                if client.get(BUCKET, key) != body:
                    raise RuntimeError(f"{key} came back changed.")


def measure(requests: int) -> dict[str, list[float]]:
    """Each process's resident memory after each round."""
    with tempfile.TemporaryDirectory() as root:
        cluster = Cluster(root, dead_after=300, collect_grace=5, scrub_every=30)
        readings = {process.name: [] for process in cluster.processes}
        client = Client(cluster.endpoint, cluster.access_key, cluster.secret_key)  # Unlike the harness's, it retries.
        with cluster, client, ThreadPoolExecutor(_CLIENTS) as pool:
            users = [User(client, number) for number in range(_CLIENTS)]
            each = requests // (_ROUNDS * _CLIENTS)
            print("requests", *(f"{name:>7}" for name in readings), "(MiB)")
            for number in range(1, _ROUNDS + 1):
                list(pool.map(User.work, users, [each] * _CLIENTS))
                for process in cluster.processes:
                    readings[process.name].append(resident_mib(process.popen.pid))
                row = (f"{marks[-1]:{max(7, len(name))}.1f}" for name, marks in readings.items())
                print(f"{number * each * _CLIENTS:8}", *row, flush=True)
    return readings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=100_000)
    readings = measure(parser.parse_args().requests)
    growth, name = max((marks[-1] - max(marks[: _ROUNDS // 2]), name) for name, marks in readings.items())
    print(f"Most growth in the second half: {growth:+.1f} MiB, in {name}.")
    if growth > SLACK_MIB:
        sys.exit(f"That is more than {SLACK_MIB} MiB.")


if __name__ == "__main__":
    main()
