"""Who is dead: a pure function of how long each has been silent."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Watch:
    """A clock that stops while its owner does: a frozen coordinator hears nobody, which proves nothing about them."""

    max_step_s: float
    wound_at: float
    elapsed_s: float = 0

    def read(self, now: float) -> float:
        return self.elapsed_s + min(now - self.wound_at, self.max_step_s)

    def wound(self, now: float) -> "Watch":
        return Watch(self.max_step_s, now, self.read(now))


@dataclass(frozen=True, slots=True)
class Judgement:
    outage: bool  # Most nodes are silent, so the fault is probably our own link.
    dead: list[str]


def judge(
    silence_s: Mapping[str, float], since_outage_s: float, suspect_after_s: float, dead_after_s: float
) -> Judgement:
    """Judge the nodes that aren't dead yet. Silence during an outage isn't held against anyone."""
    outage = 2 * sum(silence >= suspect_after_s for silence in silence_s.values()) > len(silence_s)
    if outage or since_outage_s < dead_after_s:
        return Judgement(outage, [])
    return Judgement(False, [node for node, silence in silence_s.items() if silence >= dead_after_s])
