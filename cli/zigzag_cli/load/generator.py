"""Runs clients that each send a request as soon as their last is answered, and times them.

Every byte that is read is compared with what was written. The time that this takes is left out of the figures.
"""

import os
import statistics
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Literal, Protocol

from zigzag_cli.load.http import LoadError

Method = Literal["PUT", "GET"]

_DISTINCT_BODIES = 1 << 20


class Session(Protocol):
    def put(self, key: str, body: memoryview) -> None: ...
    def get(self, key: str, into: bytearray) -> None: ...
    def close(self) -> None: ...


Connect = Callable[[], Session]


class Objects:
    """Numbered objects of one size. Each is a different window on one random buffer, so none costs anything to make."""

    def __init__(self, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        self._prefix = os.urandom(4).hex()
        self._noise = memoryview(os.urandom(size_bytes + _DISTINCT_BODIES))

    def key(self, number: int) -> str:
        return f"{self._prefix}-{number}"

    def body(self, number: int) -> memoryview:
        start = number % _DISTINCT_BODIES
        return self._noise[start : start + self.size_bytes]


@dataclass(frozen=True)
class Sample:
    latencies_s: list[float]
    elapsed_s: float
    cpu_s: float  # The generator's own.

    @property
    def requests(self) -> int:
        return len(self.latencies_s)

    @property
    def requests_per_s(self) -> float:
        return self.requests / self.elapsed_s

    @property
    def median_s(self) -> float:
        return statistics.median(self.latencies_s)

    @property
    def p99_s(self) -> float:
        return sorted(self.latencies_s)[self.requests * 99 // 100]


def after(seconds: float) -> Callable[[], bool]:
    """An `until` whose clock starts when it is first asked, so that connecting takes none of the time."""
    started: list[float] = []

    def is_over() -> bool:
        if not started:
            started.append(time.monotonic())
        return time.monotonic() - started[0] >= seconds

    return is_over


def run(
    connect: Connect,
    method: Method,
    objects: Objects,
    numbers: Iterable[int],
    clients: int = 1,
    until: Callable[[], bool] = lambda: False,
) -> Sample:
    """Request the objects with these numbers, in order, until they run out or `until()` is true after a reply."""
    remaining, taking, ended = iter(numbers), threading.Lock(), threading.Event()
    latencies_s: list[float] = []

    def take() -> int | None:
        with taking:
            return None if ended.is_set() or (until() and latencies_s) else next(remaining, None)

    def client(session: Session, received: bytearray) -> tuple[float, float]:
        """Returns the CPU seconds spent on requests, and on comparing."""
        cpu_before_s, comparing_s = time.thread_time(), 0.0
        try:
            while (number := take()) is not None:
                key, body, sent_s = objects.key(number), objects.body(number), time.perf_counter()
                if method == "PUT":
                    session.put(key, body)
                else:
                    session.get(key, received)
                latencies_s.append(time.perf_counter() - sent_s)
                if method == "GET":
                    comparing_s -= time.thread_time()
                    if received != body:
                        raise LoadError(f"GET {key} gave other bytes than were stored.")
                    comparing_s += time.thread_time()
        finally:
            ended.set()
        return time.thread_time() - cpu_before_s - comparing_s, comparing_s

    with ExitStack() as stack:
        sessions = [stack.enter_context(closing(connect())) for _ in range(clients)]
        buffers = [bytearray(objects.size_bytes if method == "GET" else 0) for _ in sessions]
        pool = stack.enter_context(ThreadPoolExecutor(clients))
        stack.callback(ended.set)  # For an interrupt.
        started_s = time.perf_counter()
        cpu_s, comparing_s = zip(*pool.map(client, sessions, buffers), strict=True)
        elapsed_s = time.perf_counter() - started_s - min(comparing_s)
    return Sample(latencies_s, sum(latencies_s) if clients == 1 else elapsed_s, sum(cpu_s))
