"""What every measurement is given: the scale, the results so far, and stores to measure."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.peers.peer import Peer
from benchmarks.store.ours import Ours
from benchmarks.store.results import Results
from benchmarks.store.scale import Scale


class Lab:
    def __init__(self, root: Path, scale: Scale) -> None:
        self.root, self.scale, self.results = root, scale, Results()
        self.peers: dict[str, Peer] = {}  # Those that are running, by name.
        self._failed: set[type[Peer]] = set()

    @contextmanager
    def cluster(self, **options: object) -> Iterator[Ours]:
        root = Path(tempfile.mkdtemp(dir=self.root))
        try:
            with Ours(root, **options) as cluster:
                yield cluster
        finally:
            _remove(root)

    def run_only(self, wanted: list[type[Peer]]) -> None:
        """Stop the other peers, and start these. One that fails to start isn't tried again."""
        for peer in [peer for peer in self.peers.values() if type(peer) not in wanted]:
            self.peers.pop(peer.name).__exit__()
            _remove(peer.root)
        for kind in wanted:
            if kind.name not in self.peers and kind not in self._failed:
                with self.results.attempt(f"starting {kind.name}"):
                    self.peers[kind.name] = kind(self.root / kind.name).__enter__()
                if kind.name not in self.peers:
                    self._failed.add(kind)


def _remove(root: Path) -> None:
    shutil.rmtree(root)
    os.sync()  # Or the next measurement's first fsync would pay for it.
