"""The model of a bucket with versioning: each key's requests must be linearizable under `version_rules`.

That is, one order of them must explain every reply, with each taking effect between its beginning and its end. One
whose reply was lost takes effect once or never. The model keeps every state that some such order leads to, and judges a
reply as soon as the requests that overlap it have ended too.
"""

import threading
import time
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count

from tests.chaos.model import ViolationError
from tests.chaos.version_rules import Reply

_CALLS_SHOWN = 12


class NoReply(Enum):
    RUNNING = auto()
    FAILED = auto()  # It certainly had no effect.
    LOST = auto()  # It has taken effect, or never will.
    PENDING = auto()  # The database may yet commit it.


@dataclass(eq=False)
class Call:
    number: int
    rule: object
    arguments: tuple
    began_at: float
    ended_at: float = 0
    reply: object = NoReply.RUNNING

    def __repr__(self):
        arguments = ", ".join(map(_brief, self.arguments))
        return f"{self.began_at:.3f} to {self.ended_at:.3f}: {self.rule.__name__}({arguments}) -> {_brief(self.reply)}"


class Histories:
    """`clock` must be the coordinators', since a retention ends by that."""

    def __init__(self, keys, clock=time.time):
        self._lock, self._clock, self._numbers = threading.Lock(), clock, count(1)
        self._histories = {key: _History(key) for key in keys}
        self._pending = []  # Keys and calls.

    @contextmanager
    def calling(self, key, rule, *arguments):
        """Surrounds a request. Unless the block sets the call's `reply`, that counts as lost."""
        history, outcome = self._histories[key], Call(0, rule, arguments, 0, reply=NoReply.LOST)
        with self._lock:
            call = Call(next(self._numbers), rule, arguments, self._clock())
            history.events.append((history.begin, call))
        try:
            yield outcome
        finally:
            with self._lock:
                call.reply, call.ended_at = outcome.reply, self._clock()
                history.note_ids(call.reply, next(self._numbers))
                if call.reply is NoReply.PENDING:
                    self._pending.append((key, call))
                else:
                    history.events.append((history.end, call))
                history.advance()

    def count_pending(self, key):
        with self._lock:
            return sum(each == key for each, _ in self._pending)

    @contextmanager
    def settling(self):
        """Surrounds something that no commit outlasts, if it was pending before."""
        with self._lock:
            pending = list(self._pending)
        yield
        with self._lock:
            for key, call in pending:
                self._pending.remove((key, call))
                history = self._histories[key]
                history.events.append((history.end, call))
                history.advance()

    @contextmanager
    def forgetful(self):
        """Surrounds writes that may be undone later: at most one to a key, while no other request runs."""
        before = {history: set(history.states) for history in self._histories.values()}
        yield
        for history, states in before.items():
            history.states |= states


class _History:
    def __init__(self, key):
        self.events = deque()  # Beginnings and ends that have yet to be judged.
        self.states = {((), frozenset())}  # The versions, and those of the open calls that have taken effect.
        self._key, self._open, self._recent = key, set(), deque(maxlen=_CALLS_SHOWN)
        self._known_since = {}  # By id, in the numbers of calls.

    def note_ids(self, reply, number):
        for entry in reply if isinstance(reply, list) else ():
            self._known_since.setdefault(entry.id, number)

    def advance(self):
        while self.events and self.events[0][1].reply is not NoReply.RUNNING:
            handle, call = self.events[0]
            if call.reply is not NoReply.FAILED:
                handle(call)
            self.events.popleft()

    def begin(self, call):
        self._open.add(call)
        self._recent.append(call)

    def end(self, call):
        """Let the call take effect, after any of the other open ones."""
        left, seen, ahead = set(), set(self.states), list(self.states)
        while ahead:
            versions, done = ahead.pop()
            if call in done or isinstance(call.reply, NoReply):
                left.add((versions, done - {call}))
            if call not in done:
                new = {(after, done | {each}) for each in self._open - done for after in self._apply(each, versions)}
                ahead += new - seen
                seen |= new
        if not left:
            held = list({versions for versions, _ in self.states})[:3]
            lines = [f"{self._key}: no order of its requests explains {call}", "Before that it can only hold:", *held]
            raise ViolationError("\n".join(map(str, [*lines, "The last requests:", *self._recent])))
        self._open.remove(call)
        self.states = left

    def _apply(self, call, versions):
        """What the call can have made of the versions, given its reply."""
        ends = [each.retention.until for each in versions if each.retention]
        for now in {call.began_at, call.ended_at, *(end for end in ends if call.began_at < end < call.ended_at)}:
            for outcome, reply in call.rule(versions, now, *call.arguments):
                after = tuple(each if each.id or each.born else each._replace(born=call.number) for each in outcome)
                if isinstance(call.reply, NoReply):
                    if after != versions:
                        yield after
                elif reply in (Reply.NEWEST, Reply.ALL):
                    shown = after[:1] if reply is Reply.NEWEST else after
                    if self._fits(shown, call.reply):
                        named = [
                            each._replace(id=entry.id, born=0) for each, entry in zip(shown, call.reply, strict=True)
                        ]
                        yield (*named, *after[len(shown) :])
                elif reply == call.reply:
                    yield after

    def _fits(self, versions, entries):
        if not isinstance(entries, list) or not len(versions) == len(entries) == len({each.id for each in entries}):
            return False
        for version, entry in zip(versions, entries, strict=True):
            is_new = version.id is None and self._known_since[entry.id] > version.born  # Or a removed one has returned.
            if version.entry != (entry._replace(id=None) if is_new else entry):
                return False
        return True


def _brief(value):
    if isinstance(value, bytes):
        return f"{len(value)} bytes ({value[:4].hex()})"
    return value.name if isinstance(value, Enum) else repr(value)
