"""What a disk has done and suffered since the node started. Anyone may read it, so it names nothing that is stored."""

import shutil
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

DiskFault = Literal["missing", "damaged", "full", "failed"]


class DiskMeter(Collector):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._counts = Counter[str]()

    def count(self, what: Literal["read", "written"] | DiskFault, amount: int = 1) -> None:
        with self._lock:
            self._counts[what] += amount

    def collect(self) -> Iterator[Metric]:
        counts = self._counts
        yield CounterMetricFamily("zigzag_node_read_bytes", "Of blocks, for any purpose.", counts["read"])
        yield CounterMetricFamily("zigzag_node_written_bytes", "Of blocks, in durable chunks.", counts["written"])
        faults = CounterMetricFamily("zigzag_node_faults", "Reads and writes that the disk failed.", labels=["kind"])
        for kind in get_args(DiskFault):
            faults.add_metric([kind], counts[kind])
        yield faults
        with suppress(OSError):  # The rest is of most interest just when the disk is gone.
            usage = shutil.disk_usage(self._folder)
            yield GaugeMetricFamily("zigzag_node_disk_free_bytes", "Free in the node's file system.", usage.free)
            yield GaugeMetricFamily("zigzag_node_disk_size_bytes", "Of the node's file system.", usage.total)
