from dataclasses import replace

import pytest

from zigzag_common.errors import InvalidArgumentError
from zigzag_coordinator.catalog.namespace.standings import Standing
from zigzag_coordinator.catalog.records import Attributes, DeleteMarker, StoredObject
from zigzag_coordinator.catalog.safeguards import DAY_S, LifecycleRule
from zigzag_coordinator.objects import expiry

CURRENT = StoredObject("logs/a", "content", 10, "etag", 0, 100, Attributes(tags={"a": "1", "b": "2"}))
PAST, MARKER = replace(CURRENT, retired_at=200), DeleteMarker("logs/a", 300)
LONE = Standing(MARKER, is_lone_marker=True)


@pytest.mark.parametrize(
    ("rule", "standing", "at"),
    [
        ({"expire_days": 2}, Standing(CURRENT), 120),
        ({"expire_at": 0}, Standing(CURRENT), 0),
        ({"expire_days": 2, "enabled": False}, Standing(CURRENT), None),
        ({"expire_days": 2, "prefix": "logs/ab"}, Standing(CURRENT), None),
        (
            {"expire_days": 2, "tags": {"a": "1"}, "larger_than_bytes": 9, "smaller_than_bytes": 11},
            Standing(CURRENT),
            120,
        ),
        ({"expire_days": 2, "tags": {"a": "1", "b": "3"}}, Standing(CURRENT), None),
        ({"expire_days": 2, "larger_than_bytes": 10}, Standing(CURRENT), None),
        ({"expire_days": 2, "smaller_than_bytes": 10}, Standing(CURRENT), None),
        ({"expire_days": 2}, Standing(PAST), None),
        ({"noncurrent_days": 2, "remove_markers": True}, Standing(CURRENT), None),
        ({"noncurrent_days": 2}, Standing(PAST), 220),
        ({"noncurrent_days": 2, "noncurrent_kept": 3}, Standing(PAST, newer=2), None),
        ({"noncurrent_days": 2, "noncurrent_kept": 3}, Standing(PAST, newer=3), 220),
        ({"noncurrent_kept": 1}, Standing(PAST, newer=1), 200),
        ({"noncurrent_days": 2, "noncurrent_kept": 3}, Standing(replace(MARKER, retired_at=400)), 420),
        ({"remove_markers": True}, LONE, 300),
        ({"expire_days": 2}, LONE, 320),
        ({"expire_days": 2, "smaller_than_bytes": 5}, LONE, None),
        ({"noncurrent_days": 2}, LONE, None),
        ({"remove_markers": True}, Standing(MARKER), None),
        ({"expire_days": 2}, Standing(MARKER), None),
    ],
)
def test_when_a_rule_has_a_version_expire(rule, standing, at):
    assert expiry.of_version([LifecycleRule("rule", **rule)], standing, 10) == (None if at is None else (at, "rule"))


def test_the_earliest_rule_wins_and_real_days_run_on_to_midnight():
    rules = [LifecycleRule("late", expire_days=3), LifecycleRule("early", expire_days=1)]
    assert expiry.of_version(rules, Standing(CURRENT), DAY_S) == (2 * DAY_S, "early")


def test_no_key_is_under_two_of_the_prefixes_that_are_gone_through():
    rules = [LifecycleRule("", prefix=prefix) for prefix in ("b/c", "a", "b/", "ab", "b/", "b")]
    assert expiry.covering_prefixes(rules) == ["a", "b"]
    assert expiry.covering_prefixes([*rules, LifecycleRule("")]) == [""]


@pytest.mark.parametrize(
    "rule", [{"expire_at": 253402300800}, {"expire_at": -DAY_S}, {"expire_days": 1, "prefix": "\0"}]
)
def test_a_rule_that_could_not_be_shown_again_is_refused(rule):
    with pytest.raises(InvalidArgumentError):
        expiry.check_rules([LifecycleRule("rule", **rule)])
