import pytest

from benchmarks.store import report
from benchmarks.store.results import OURS, Results, Row, Target


@pytest.mark.parametrize(
    ("target", "verdict"),
    [
        (Target(base="peer", at_least=2), "met"),
        (Target(base="peer", at_least=2.1), "missed"),
        (Target(at_most=19), "missed"),
        (Target(base="absent", at_least=1), "unavailable"),
        (Target(base="peer", at_least=3, otherwise=Target(at_least=20)), "met"),
        (Target(base="peer", at_least=3, otherwise=Target(at_least=21)), "missed"),
    ],
)
def test_a_target_is_judged_on_the_median_of_each_rounds_ratio(target, verdict):
    row = Row("work", "MB/s", series={OURS: {0: 10, 1: 20, 2: 90}, "peer": {0: 5, 1: 40, 2: 30}})
    assert row.verdict(target) == verdict


def test_a_failed_turn_is_reported_and_costs_no_other_figure():
    results = Results()
    row = results.row("work", "MB/s", Target(base="peer", at_least=2))
    turns = {"peer": lambda round_: row.add("peer", round_, 1 / round_), OURS: lambda round_: row.add(OURS, round_, 3)}
    results.interleave("work", 2, turns)
    text = report.as_markdown(report.as_data(results, {}))
    assert "| work | Zigzag ÷ peer | 3 | ≥ 2 | met |" in text
    assert "work, peer, round 1: ZeroDivisionError" in text
