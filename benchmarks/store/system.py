"""What Linux counts of our processes, and the network namespace that they run in."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_OUTER_NAMESPACE = "BENCHMARK_OUTER_NAMESPACE"
# Swift can't run as a mapped root, so a plain user stays that user.
_UNSHARE = (["unshare", "--net"], ["unshare", "--map-current-user", "--keep-caps", "--net"])
_LOOPBACK_UP = ["ip", "link", "set", "lo", "up"]


def cpu_s(pid: int) -> float:
    """With that of the children that it has waited for."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


class CpuMeter:
    def __init__(self, pids_by_role: dict[str, list[int]]) -> None:
        self._pids_by_role = pids_by_role
        self._last = self._totals()

    def lap(self) -> dict[str, float]:
        """Each role's CPU seconds since the last lap."""
        before, self._last = self._last, self._totals()
        return {role: seconds - before[role] for role, seconds in self._last.items()}

    def _totals(self) -> dict[str, float]:
        return {role: sum(map(cpu_s, pids)) for role, pids in self._pids_by_role.items()}


def io_bytes(pids: Iterable[int], counter: str) -> int:
    """`read_bytes` counts what came from a disk, and `rchar` what read calls returned."""
    return sum(int(re.search(rf"^{counter}: (\d+)", Path(f"/proc/{pid}/io").read_text(), re.M)[1]) for pid in pids)


def evict(paths: Iterable[Path]) -> None:
    """Drop these files, which must have been synced, from the page cache."""
    for path in paths:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def is_isolated() -> bool:
    return os.environ.get(_OUTER_NAMESPACE, _namespace()) != _namespace()


def isolate() -> None:
    """Run this program again in a new network namespace, if one can be made. Its loopback then carries only us."""
    if is_isolated():
        subprocess.run(_LOOPBACK_UP, check=True)
    elif shutil.which("unshare") and shutil.which("ip"):
        for unshare in _UNSHARE:
            if subprocess.run([*unshare, *_LOOPBACK_UP], capture_output=True).returncode == 0:
                command = [*unshare, sys.executable, *sys.orig_argv[1:]]
                os.execvpe(command[0], command, os.environ | {_OUTER_NAMESPACE: _namespace()})


@contextmanager
def slow_link(megabits_per_s: int) -> Iterator[None]:
    """All the processes share the one link."""
    if not is_isolated():
        raise RuntimeError("This needs `unshare`, `ip`, `tc` and the right to make a network namespace.")
    bucket = ["tbf", "rate", f"{megabits_per_s}mbit", "burst", "256kb", "latency", "200ms"]
    subprocess.run(["tc", "qdisc", "add", "dev", "lo", "root", *bucket], check=True)
    try:
        yield
    finally:
        subprocess.run(["tc", "qdisc", "del", "dev", "lo", "root"], check=True)


def _namespace() -> str:
    return str(Path("/proc/self/ns/net").readlink())
