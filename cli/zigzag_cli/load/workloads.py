"""The standard load: the same objects written, then read."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from zigzag_cli.load.generator import Connect, Method, Objects, Sample, after, run

LARGE_BYTES = 256 << 20
SMALL_BYTES = 4 << 10
CLIENTS = 16


@dataclass(frozen=True)
class Workload:
    size_bytes: int
    clients: int
    seconds: float  # For each method. With 0, there is one request from each client at most.

    def samples(self, connect: Connect, objects: Objects, first: int = 0) -> Iterator[tuple[Method, Sample]]:
        """Write objects numbered from `first`, then read them. Each is run only when its sample is asked for."""
        written = run(connect, "PUT", objects, itertools.count(first), self.clients, after(self.seconds))
        yield "PUT", written
        numbers = itertools.cycle(range(first, first + written.requests))
        yield "GET", run(connect, "GET", objects, numbers, self.clients, after(self.seconds))
