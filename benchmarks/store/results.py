"""Figures, and what they say of the targets.

A ratio is the median of each round's own ratio, since the machine's speed drifts between rounds.
"""

import statistics
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

OURS = "Zigzag"


@dataclass(frozen=True)
class Target:
    """Bounds on a series, or on its ratio to the `base` series."""

    series: str = OURS
    base: str | None = None
    at_least: float | None = None
    at_most: float | None = None
    otherwise: "Target | None" = None  # Meeting this one will do instead.


@dataclass
class Row:
    title: str
    unit: str
    targets: list[Target] = field(default_factory=list)
    note: str = ""
    series: dict[str, dict[int, float]] = field(default_factory=dict)  # By name, then by round.
    cpu_unit: str = ""
    cpu: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # By series, then by role.

    def add(self, name: str, round_: int, value: float) -> None:
        self.series.setdefault(name, {})[round_] = value

    def add_cpu(self, name: str, cpu_s: dict[str, float], amount: float, per: str) -> None:
        self.cpu_unit = f"ms per {per}"
        for role, seconds in cpu_s.items():
            self.cpu.setdefault(name, {}).setdefault(role, []).append(1e3 * seconds / amount)

    def values(self, name: str, base: str | None = None) -> list[float]:
        own = self.series.get(name, {})
        if base is None:
            return list(own.values())
        return [own[round_] / value for round_, value in self.series.get(base, {}).items() if value and round_ in own]

    def verdict(self, target: Target) -> str:
        if target.otherwise and self.verdict(target.otherwise) == "met":
            return "met"
        if not (values := self.values(target.series, target.base)):
            return "unavailable"
        median = statistics.median(values)
        is_low = target.at_least is not None and median < target.at_least
        is_high = target.at_most is not None and median > target.at_most
        return "missed" if is_low or is_high else "met"


@dataclass
class Results:
    rows: list[Row] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    durations_s: dict[str, float] = field(default_factory=dict)

    def row(self, title: str, unit: str, *targets: Target, note: str = "") -> Row:
        self.rows.append(Row(title, unit, list(targets), note))
        return self.rows[-1]

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """A failure within is reported, and costs no other figure."""
        try:
            yield
        except Exception as error:
            traceback.print_exc()
            self.failures.append(f"{what}: {type(error).__name__}: {' '.join(str(error).split())}")

    def interleave(self, what: str, rounds: int, turns: dict[str, Callable[[int], None]]) -> None:
        """Give each its turn in every round, in an order that reverses from round to round."""
        for round_ in range(rounds):
            for name in reversed(turns) if round_ % 2 else turns:
                with self.attempt(f"{what}, {name}, round {round_ + 1}"):
                    turns[name](round_)
