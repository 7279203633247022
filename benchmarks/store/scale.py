"""How much work each measurement does."""

from dataclasses import dataclass

from tests.harness import MIB
from zigzag_cli.load.workloads import LARGE_BYTES


@dataclass(frozen=True)
class Scale:
    rounds: int = 3
    large_bytes: int = LARGE_BYTES
    seconds: float = 1.5  # Of each measurement with many clients. One with a single client takes half.
    stock_object_bytes: int = 32 * MIB  # The objects that a cluster holds when it loses a node.
    stock_objects: int = 21
    small_stock_objects: int = 5000
    swift_small_stock_objects: int = 200  # It stores and rebuilds them far more slowly, and each on its own.
    link_objects: int = 7
    growth_objects: int = 1000  # And ten times that.
    growth_bytes: int = 48 * MIB  # And ten times that.
    compacted_objects: int = 500
    kernel_turns: int = 20


QUICK = Scale(
    rounds=1,
    large_bytes=4 * MIB,
    seconds=0.3,
    stock_object_bytes=4 * MIB,
    stock_objects=4,
    small_stock_objects=100,
    swift_small_stock_objects=10,
    link_objects=2,
    growth_objects=16,
    growth_bytes=MIB,
    compacted_objects=30,
    kernel_turns=2,
)
