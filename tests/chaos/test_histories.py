"""The model of versions must allow every history that a correct store can give, and catch those of a faulty one."""

import pytest

from tests.chaos import version_rules as rules
from tests.chaos.histories import Histories, NoReply
from tests.chaos.model import ViolationError
from tests.chaos.version_rules import Entry, Reply, Retention, Version

A, B, C = (Version(data, name).entry for name, data in {"a": b"aaaa", "b": b"abba", "c": b"cc"}.items())
MARKER = Entry("marker", None)
GOVERNANCE, COMPLIANCE = Retention("governance", 100), Retention("compliance", 100)


class Key:
    """It has the versions B, which is a patch of A, and A."""

    def __init__(self):
        self.now = 0
        self.model = Histories(["key"], clock=lambda: self.now)
        self.call([A], rules.put, b"aaaa")
        self.call([B], rules.patch, 1, b"bb")

    def calling(self, rule, *arguments):
        return self.model.calling("key", rule, *arguments)

    def call(self, reply, rule, *arguments):
        with self.calling(rule, *arguments) as call:
            call.reply = reply

    def lists(self, *entries):
        self.call(list(entries), rules.list_versions)


@pytest.fixture
def key():
    return Key()


def violation():
    return pytest.raises(ViolationError)


@pytest.mark.parametrize(
    "wrong",
    [[B], [A], [A, B], [C, B, A], [MARKER, B, A], [B._replace(id="c"), A], [B, A._replace(summary=B.summary)]],
)
def test_every_version_must_be_listed_in_order_and_no_other(key, wrong):
    key.lists(B, A)
    with violation():
        key.lists(*wrong)


@pytest.mark.parametrize("wrong", [b"abba", b"aaa", Reply.MISSING])
def test_a_past_version_must_keep_its_bytes(key, wrong):
    key.call(b"aaaa", rules.get, "a")
    key.call(b"bb", rules.get, "b", 1, 2)
    with violation():
        key.call(wrong, rules.get, "a")


@pytest.mark.parametrize(
    "request_", [([B, A], rules.list_versions), (b"abba", rules.get, "b"), (b"abba", rules.get, None)]
)
def test_a_removed_version_must_not_return(key, request_):
    key.call(Reply.DONE, rules.remove, "b", False)
    key.call(b"aaaa", rules.get, None)
    with violation():
        key.call(*request_)


def test_a_removed_marker_cannot_pass_for_a_new_one(key):
    key.call(Reply.DONE, rules.delete)
    key.lists(MARKER, B, A)
    key.call([B], rules.undelete)
    key.call(NoReply.LOST, rules.delete)
    with violation():
        key.lists(MARKER, B, A)


@pytest.mark.parametrize(("first", "then"), [([C, B, A], [B, A]), ([B, A], [C, B, A])])
def test_a_write_without_a_reply_may_have_happened_or_not_but_not_both(key, first, then):
    key.call(NoReply.LOST, rules.put, b"cc")
    key.lists(*first)
    with violation():
        key.lists(*then)


@pytest.mark.parametrize(("reply", "new"), [(NoReply.LOST, [C._replace(id="d"), C]), (NoReply.FAILED, [C])])
def test_a_lost_write_adds_at_most_one_version_and_a_refused_one_none(key, reply, new):
    key.call(reply, rules.put, b"cc")
    with violation():
        key.lists(*new, B, A)


def test_a_pending_commit_may_come_late_but_not_after_it_has_settled(key):
    key.call(NoReply.PENDING, rules.remove, "a", False)
    key.call(NoReply.PENDING, rules.put, b"cc")
    key.lists(B, A)
    with key.model.settling():
        key.lists(B)
    key.lists(B)
    with violation():
        key.lists(C, B)


@pytest.mark.parametrize("order", [(C, MARKER), (MARKER, C)])
def test_overlapping_writes_take_either_order_but_keep_it(key, order):
    with key.calling(rules.put, b"cc") as call:
        key.call(Reply.DONE, rules.delete)
        key.lists(*order, B, A)
        call.reply = [C]
    with violation():
        key.lists(*order[::-1], B, A)


@pytest.mark.parametrize(("retention", "bypass"), [(GOVERNANCE, False), (COMPLIANCE, False), (COMPLIANCE, True)])
@pytest.mark.parametrize("change", ["remove", "clear", "shorten"])
def test_a_retention_must_hold(key, retention, bypass, change):
    new = retention._replace(until=99) if change == "shorten" else None
    request = (rules.remove, "a", bypass) if change == "remove" else (rules.retain, "a", new, bypass)
    key.call(Reply.DONE, rules.retain, "a", retention, False)
    key.call(Reply.LOCKED, *request)
    with violation():
        key.call(Reply.DONE, *request)


@pytest.mark.parametrize("wrong", [[B], [B, A], [B, A._replace(retention=GOVERNANCE)]])
def test_a_lost_reply_excuses_no_loss_of_a_locked_version_or_of_its_lock(key, wrong):
    key.call(Reply.DONE, rules.retain, "a", COMPLIANCE, False)
    key.call(NoReply.LOST, rules.retain, "a", GOVERNANCE, True)
    key.call(NoReply.LOST, rules.remove, "a", True)
    with violation():
        key.lists(*wrong)


def test_a_legal_hold_must_hold_against_a_bypass(key):
    key.call(Reply.DONE, rules.hold, "a", True)
    with violation():
        key.call(Reply.DONE, rules.remove, "a", True)


@pytest.mark.parametrize(("retention", "now", "bypass"), [(GOVERNANCE, 0, True), (COMPLIANCE, 100, False)])
def test_a_retention_that_is_bypassed_or_over_must_give_way(key, retention, now, bypass):
    key.call(Reply.DONE, rules.retain, "a", retention, False)
    key.now = now
    with violation():
        key.call(Reply.LOCKED, rules.remove, "a", bypass)


@pytest.mark.parametrize("reply", [Reply.LOCKED, Reply.DONE])
def test_a_retention_may_end_during_a_request(key, reply):
    key.call(Reply.DONE, rules.retain, "a", COMPLIANCE, False)
    with key.calling(rules.remove, "a", False) as call:
        key.now, call.reply = 101, reply


def test_a_hold_and_a_removal_that_race_must_leave_the_version_locked_or_gone(key):
    with key.calling(rules.remove, "a", False) as call:
        key.call(Reply.DONE, rules.hold, "a", True)
        call.reply = Reply.LOCKED
    with violation(), key.calling(rules.hold, "b", True) as one, key.calling(rules.remove, "b", False) as two:
        one.reply = two.reply = Reply.DONE


def test_a_restore_must_add_the_bytes_of_its_time(key):
    key.call(("restore", "a"), rules.restore, "a")
    with violation():
        key.lists(B._replace(id="c"), B, A)


@pytest.mark.parametrize("left", [[B], [B, A]])
def test_a_recovery_may_undo_the_last_write_and_no_more(key, left):
    with key.model.forgetful():
        key.call(Reply.DONE, rules.remove, "a", False)
    key.lists(*left)
    with key.model.forgetful():
        key.call([C], rules.put, b"cc")
    with violation():
        key.lists(*left[1:])
