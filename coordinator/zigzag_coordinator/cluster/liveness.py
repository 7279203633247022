"""Who is dead: a pure function of how long each has been silent."""

from collections.abc import Mapping
from dataclasses import dataclass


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
