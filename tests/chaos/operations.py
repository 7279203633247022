"""What clients do. Every reply is checked against the model."""

import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

from awscrt.checksums import crc64nvme

from tests.chaos.histories import Histories
from tests.chaos.model import Model, Version, ViolationError
from tests.chaos.preludes import SEGMENT_BYTES
from tests.harness import BUCKET, KIB
from zigzag_client import (
    InsufficientStorageError,
    InvalidRangeError,
    NoSuchKeyError,
    ObjectChangedError,
    OutcomeUnknownError,
    PreconditionFailedError,
    TransportError,
    UnavailableError,
)

KEYS = [f"key{number:02}" for number in range(40)]
VAULT = "vault"  # The bucket with versioning and object lock.
VAULT_KEYS = {"doc0": 0, "doc1": 2, "doc2": 5, "doc3": 8, "doc4": 12}  # Above so many versions, clients mostly remove.
COORDINATOR = "coordinator"

_KEY_WEIGHTS = [1 / rank**1.5 for rank in range(1, len(KEYS) + 1)]  # Some are fought over, and some last for minutes.


class InterruptedOperationError(Exception):
    """A request failed in a way that the faults of the moment allow."""


class Witness:
    """What all clients share: the models, and what the faults have put out of action.

    With `late_commits` the database is a server of its own, which may carry out a commit that a coordinator gave up on.
    """

    def __init__(self, late_commits=False, parities=2, versions=True):
        self.model, self.counts, self.late_commits = Model(), Counter(), late_commits
        self.vault_keys = list(VAULT_KEYS) if versions else []
        self.histories = Histories(self.vault_keys)
        self.parities = parities  # The fewest that a segment may have.
        self._gate, self._working, self._is_shut = threading.Condition(), 0, False
        self._lock, self._out, self._watches = threading.Lock(), set(), {}

    def count(self, name, more=1):
        with self._lock:
            self.counts[name] += more

    def put_out(self, name):
        """To be called before the fault strikes."""
        with self._lock:
            for out in self._out, *self._watches.values():
                out.add(name)

    def all_clear(self):
        with self._lock:
            self._out.clear()

    @contextmanager
    def client_working(self):
        with self._gate:
            self._gate.wait_for(lambda: not self._is_shut)
            self._working += 1
        try:
            yield
        finally:
            with self._gate:
                self._working -= 1
                self._gate.notify_all()

    @contextmanager
    def clients_waiting(self):
        """No client works during the block."""
        with self._gate:
            self._is_shut = True
            self._gate.wait_for(lambda: not self._working)
        try:
            yield
        finally:
            with self._gate:
                self._is_shut = False
                self._gate.notify_all()

    @contextmanager
    def watching(self):
        """Gathers all that is out of action at any time during the block."""
        watch = object()
        with self._lock:
            out = self._watches[watch] = set(self._out)
        try:
            yield out
        finally:
            with self._lock:
                del self._watches[watch]


class User:
    def __init__(self, client, witness, seed=0):
        self.client, self.witness, self.random = client, witness, random.Random(seed)

    def key(self):
        return self.random.choices(KEYS, _KEY_WEIGHTS)[0]

    def small(self):
        return self.random.randbytes(self.random.choice([0, 1, *self.random.choices(range(40 * KIB), k=8)]))

    def large(self):
        edge = self.random.choice([SEGMENT_BYTES // 2, SEGMENT_BYTES, SEGMENT_BYTES * 5 // 4])
        return self.random.randbytes(edge + self.random.choice([-1, 0, 1, self.random.randrange(100 * KIB)]))

    def put(self, key, data):
        self.write(key, data, lambda: self.client.put(BUCKET, key, data))

    def delete(self, key):
        self.write(key, None, lambda: self.client.delete(BUCKET, key))

    def patch(self, key, offset, new, old, etag):
        """Overwrite, or with no offset append, provided that the key still holds `old`."""

        def send():
            try:
                if offset is None:
                    self.client.append(BUCKET, key, new, if_match=etag)
                else:
                    self.client.patch(BUCKET, key, offset, new, if_match=etag)
            except NoSuchKeyError as error:
                raise PreconditionFailedError(str(error)) from error

        start = len(old) if offset is None else offset
        self.write(key, old[:start] + new + old[start + len(new) :], send, expected=old)

    def get(self, key, meanwhile=lambda: None):
        """The object and its ETag, or None twice. `meanwhile` runs once the reply has begun."""
        with self.reading(key) as request:
            data = etag = None
            with suppress(NoSuchKeyError), self.client.stream(BUCKET, key) as reply:
                meanwhile()
                data, etag = reply.read(), reply.info.etag
            request.saw(f"GET gave {Version(data)}", lambda held: held == data)
        return data, etag

    def write(self, key, data, send, expected=...):
        """`send` makes the key hold `data`: if it holds `expected`, should that be given."""
        with self.witness.model.writing(key, data) as request:
            try:
                send()
            except PreconditionFailedError:
                request.saw(f"If-Match failed for {Version(expected)}", lambda held: held != expected)
                request.refused()
            except OutcomeUnknownError as error:
                if self.witness.late_commits:
                    request.may_commit_later()
                self.witness.count("writes of unknown outcome")
                raise InterruptedOperationError from error
            except (TransportError, UnavailableError, InsufficientStorageError) as error:
                request.refused()
                self.witness.count("writes refused")
                raise InterruptedOperationError from error
            else:
                if expected is not ...:
                    request.saw(f"a write replaced {Version(expected)}", lambda held: held == expected, claim=True)
                request.acknowledged()
                self.witness.count("writes acknowledged")

    @contextmanager
    def reading(self, key):
        with self.expecting_service(key), self.witness.model.reading(key) as request:
            yield request
        self.witness.count("reads checked")

    @contextmanager
    def expecting_service(self, key):
        """Surrounds a read, which may fail only if enough is out of action."""
        with self.witness.watching() as out:
            try:
                yield
            except (TransportError, UnavailableError, ObjectChangedError) as error:
                # A segment may have been written with half of its parities. A 503 says so; a broken reply can't.
                parities = self.witness.parities
                spare = parities if error.status and "no node" not in str(error) else -(-parities // 2)
                if COORDINATOR not in out and len(out) <= spare:
                    raise ViolationError(f"{key}: a read failed with only {out or 'nothing'} out: {error}") from error
                self.witness.count("reads refused")
                raise InterruptedOperationError from error


def put_small(user):
    user.put(user.key(), user.small())


def put_large(user):
    user.put(user.key(), user.large())


def put_if_unchanged(user):
    key, data = user.key(), user.small()
    old, etag = user.get(key)
    condition = {"if_match": etag} if etag else {"if_none_match": "*"}
    user.write(key, data, lambda: user.client.put(BUCKET, key, data, **condition), expected=old)


def patch(user):
    """Mostly of keys that last, so that the patch lives to be folded."""
    key = user.random.choice([user.key(), *user.random.choices(KEYS, k=2)])
    old, etag = user.get(key)
    if old is not None:
        offset = user.random.choice([None, *user.random.choices(range(len(old) + 1), k=3)])
        user.patch(key, offset, user.random.randbytes(int(2 ** user.random.uniform(3, 14))), old, etag)
        user.witness.count("patches")


def delete(user):
    user.delete(user.key())


def get(user):
    user.get(user.random.choice([user.key(), user.random.choice(KEYS)]))


def get_range(user):
    key, start, length = user.key(), int(2 ** user.random.uniform(0, 19)), int(2 ** user.random.uniform(0, 19))
    with user.reading(key) as request:
        try:
            part = user.client.get(BUCKET, key, offset=start, length=length)
        except NoSuchKeyError:
            request.saw("a range GET gave 404", lambda held: held is None)
        except InvalidRangeError:
            request.saw(f"a GET from {start} gave 416", lambda held: held is not None and len(held) <= start)
        else:
            request.saw(f"a GET from {start} gave {Version(part)}", lambda held: held and held[start:][:length] == part)


def list_keys(user):
    with ExitStack() as stack:
        requests = {key: stack.enter_context(user.witness.model.reading(key)) for key in KEYS}
        out = stack.enter_context(user.witness.watching())
        try:
            entries = list(user.client.list(BUCKET, "key"))
        except (TransportError, UnavailableError) as error:
            if COORDINATOR not in out:
                raise ViolationError(f"A listing failed with every coordinator well: {error}") from error
            raise InterruptedOperationError from error
        listed = {entry.key: (entry.size, int(entry.crc64nvme, 16)) for entry in entries}
        if [entry.key for entry in entries] != [key for key in KEYS if key in listed]:
            raise ViolationError(f"A listing gave the keys {[entry.key for entry in entries]}.")
        for key, request in requests.items():
            entry = listed.get(key)
            request.saw(f"a listing gave {entry}", lambda held, entry=entry: _entry_of(held) == entry)


def read_slowly(user):
    """Stall in the middle of an object, which is deleted meanwhile, for as long as collecting it would take."""

    def stall():
        with suppress(InterruptedOperationError):
            user.delete(key)
        time.sleep(user.random.uniform(0.5, 3))

    key = user.key()
    user.put(key, user.random.randbytes(2 * SEGMENT_BYTES))
    user.get(key, meanwhile=stall)


def _entry_of(data):
    return None if data is None else (len(data), crc64nvme(data))


# Each with its weight.
OPERATIONS = {put_small: 8, put_large: 1, put_if_unchanged: 3, patch: 5, delete: 2, get: 8, get_range: 4, list_keys: 1}
SLOW_OPERATIONS = {read_slowly: 1}
