"""Where a local cluster is found, and where one can be put."""

import os
import random
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

from zigzag_cli.messages import CommandError

DEFAULT_DIR = Path("zigzag-data")
HOST = "127.0.0.1"

_PORTS = range(10_000, 32_000)  # Below those that the kernel hands to outgoing connections.


def last_cluster_file() -> Path:
    """A link to the `cluster.json` of the last `zigzag up`."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "zigzag/cluster.json"


def free_port_range(count: int) -> int:
    """The first of `count` consecutive ports that are free now."""
    for first in random.SystemRandom().sample(_PORTS, 100):
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server((HOST, port)))
            return first
    raise CommandError(f"Found no {count} free ports in a row.")
