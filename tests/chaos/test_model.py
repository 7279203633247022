"""The model must allow every history that a correct store can give, and catch those that a faulty one would."""

import pytest

from tests.chaos.model import Model, ViolationError


@pytest.fixture
def model():
    model = Model()
    write(model, b"old")
    return model


def write(model, data):
    with model.writing("key", data) as request:
        request.acknowledged()


def read(model, data):
    with model.reading("key") as request:
        request.saw("a read", lambda held: held == data)


@pytest.mark.parametrize("wrong", [None, b"old", b"never written"])
def test_only_the_last_acknowledged_write_may_be_read(model, wrong):
    write(model, b"new")
    with pytest.raises(ViolationError):
        read(model, wrong)
    read(model, b"new")


@pytest.mark.parametrize(("first", "then"), [(b"old", b"new"), (b"new", b"old")])
def test_a_write_without_a_reply_may_have_happened_or_not_but_not_both(model, first, then):
    with model.writing("key", b"new"):
        pass
    read(model, first)
    with pytest.raises(ViolationError):
        read(model, then)


def test_a_running_write_may_take_effect_late_but_only_once(model):
    with model.writing("key", b"slow"):
        write(model, b"quick")
        read(model, b"quick")
        read(model, b"slow")
        with pytest.raises(ViolationError):
            read(model, b"quick")


@pytest.mark.parametrize("data", [b"old", b"newer", b"newest"])
def test_a_slow_read_may_give_any_version_of_its_time(model, data):
    with model.reading("key") as request:
        write(model, b"newer")
        write(model, b"newest")
        request.saw("a read", lambda held: held == data)
    read(model, b"newest")


def test_a_write_that_was_read_cannot_be_refused(model):
    with model.writing("key", b"new") as request:
        read(model, b"new")
        with pytest.raises(ViolationError):
            request.refused()


def test_only_one_conditional_write_may_replace_a_version(model):
    with model.writing("key", b"one") as one, model.writing("key", b"two") as two:
        one.saw("a write", lambda held: held == b"old", claim=True)
        with pytest.raises(ViolationError):
            two.saw("a write", lambda held: held == b"old", claim=True)
