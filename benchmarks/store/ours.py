"""Our own cluster, as the benchmark drives it."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.store.system import CpuMeter
from benchmarks.wire import loopback_bytes
from tests.harness import BUCKET, KIB, Cluster, Process, wait_for
from zigzag_cli.load.apis import S3, Native
from zigzag_cli.load.http import Connection, LoadError
from zigzag_client import Client
from zigzag_coordinator.settings import CoordinatorSettings

_DEFAULT_DEAD_AFTER_S = CoordinatorSettings.model_fields["dead_after"].default
_SHORT_DEAD_AFTER_S = 3
_FIRST_TRAFFIC_BYTES = 48 * KIB  # More than a few seconds of heartbeats.
_FIRST_TRAFFIC_PATIENCE_S = 2


@dataclass(frozen=True)
class Rebuild:
    seconds: float  # From the moment that the node is dead.
    waiting_s: float  # The part of that before any traffic.
    rebuilt_bytes: int  # With the catalog's backup.
    wire_bytes: int
    cpu_s: dict[str, float]


class SdkSession:
    def __init__(self, client: Client, bucket: str = BUCKET) -> None:
        self._client, self._bucket = client, bucket

    def put(self, key: str, body: memoryview) -> None:
        self._client.put(self._bucket, key, body)

    def get(self, key: str, into: bytearray) -> None:
        with self._client.stream(self._bucket, key) as reader:
            if reader.length != len(into):
                raise LoadError(f"GET {key} gave {reader.length:,} bytes, not {len(into):,}.")
            view, filled = memoryview(into), 0
            for piece in reader:
                view[filled : filled + len(piece)] = piece
                filled += len(piece)

    def close(self) -> None:
        """The client belongs to the cluster."""


class Ours(Cluster):
    """Fresh processes with default settings.

    Where neither CPU time nor memory is measured, `brisk` saves the waiting: processes are forked, and beat faster.
    """

    def __init__(self, root: Path, brisk: bool = False, **options: object) -> None:
        self._command = None if brisk else [sys.executable, "-m", "zigzag_cli"]
        super().__init__(root, dead_after=_SHORT_DEAD_AFTER_S if brisk else _DEFAULT_DEAD_AFTER_S, **options)

    def native(self) -> Connection:
        return Connection(Native(self.endpoint, BUCKET, self.access_key, self.secret_key))

    def s3(self) -> Connection:
        return Connection(S3(self.endpoint, BUCKET, self.access_key, self.secret_key))

    def sdk(self) -> SdkSession:
        return SdkSession(self.client)

    @property
    def live_nodes(self) -> list[Process]:
        return [node for node in self.nodes if node.running]

    def pids(self) -> dict[str, list[int]]:
        return {"coordinator": [self.coordinator.popen.pid], "nodes": [node.popen.pid for node in self.live_nodes]}

    def object_files(self) -> list[Path]:
        return [path for node in self.live_nodes for path in node.chunk_files().values()]

    def fullest_node(self) -> Process:
        return max(self.live_nodes, key=object_bytes)

    @contextmanager
    def down(self, nodes: list[Process]) -> Iterator[None]:
        for node in nodes:
            node.kill()
        try:
            yield
        finally:
            self.start()

    def fail(self, node: Process) -> None:
        node.kill()
        self.wait_state([node], "suspect", "dead")

    def rebuild(self, failed: Process) -> Rebuild:
        """Declare a failed node dead, and wait until all is whole again."""
        before, meter = self.status().repair, CpuMeter(self.pids())
        wire_before, started_s = loopback_bytes(), time.perf_counter()
        self.client.remove_node(failed.name)
        while (waiting_s := time.perf_counter() - started_s) < _FIRST_TRAFFIC_PATIENCE_S:
            if loopback_bytes() - wire_before > _FIRST_TRAFFIC_BYTES:
                break
            time.sleep(0.005)
        else:
            waiting_s = 0
        after = self.wait_healthy().repair
        seconds, wire_bytes = time.perf_counter() - started_s, loopback_bytes() - wire_before
        if after.bytes_rebuilt == before.bytes_rebuilt:
            raise RuntimeError(f"Nothing was rebuilt after {failed.name} was removed.")
        return Rebuild(seconds, waiting_s, after.bytes_rebuilt - before.bytes_rebuilt, wire_bytes, meter.lap())

    def replenish(self, nodes: int = 7) -> None:
        """Replace lost nodes, and wait until the new ones have their share."""
        while len(self.live_nodes) < nodes:
            self.wait_state([self.add_node().start()], "up")
        wait_for(lambda: not any(node.filling for node in self.status().nodes), "the new nodes to fill")

    def _process(self, service: str, name: str, options: dict) -> Process:
        process = super()._process(service, name, options)
        process.command = self._command
        return process


def object_bytes(node: Process) -> int:
    return sum(path.stat().st_size for path in node.chunk_files().values())
