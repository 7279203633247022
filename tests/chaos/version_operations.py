"""What clients do in the bucket with versioning and object lock. They have the root key, and every reply is checked."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from tests.chaos import version_rules as rules
from tests.chaos.histories import NoReply
from tests.chaos.model import ViolationError
from tests.chaos.operations import COORDINATOR, VAULT, VAULT_KEYS, InterruptedOperationError, User
from tests.chaos.version_rules import Entry, Reply, Retention
from zigzag_client import (
    InsufficientStorageError,
    InvalidRangeError,
    InvalidRequestError,
    NoSuchKeyError,
    NoSuchVersionError,
    ObjectLockedError,
    OutcomeUnknownError,
    TransportError,
    UnavailableError,
    models,
)

_MOST_PENDING = 2  # Writes of one key. Each more multiplies the orders that the model must try.
_YEAR_S = 365 * 86400


class Keeper(User):
    """`clients` are those of all coordinators, for requests that race."""

    def __init__(self, client, witness, seed=0, clients=()):
        super().__init__(client, witness, seed)
        self.clients = list(clients)

    def look(self, key):
        """The key's versions, as the store lists them."""
        with self.witness.watching() as out, self.witness.histories.calling(key, rules.list_versions) as call:
            call.reply = NoReply.FAILED
            try:
                listed = list(self.client.versions(VAULT, key=key))
            except (TransportError, UnavailableError) as error:
                if COORDINATOR not in out:
                    raise ViolationError(f"A listing failed with every coordinator well: {error}") from error
                raise InterruptedOperationError from error
            if [(each.key, each.latest) for each in listed] != [(key, not place) for place in range(len(listed))]:
                raise ViolationError(f"{key}: a listing has another key, or its first isn't the one latest: {listed}")
            call.reply = [_entry(each.object) if each.object else Entry(each.version_id, None) for each in listed]
        self.witness.count("versions: listed", len(listed))
        return listed

    def read(self, key, version_id, start=0, length=None):
        get = partial(self.client.get, VAULT, key, version_id=version_id, offset=start, length=length)
        with self.witness.histories.calling(key, rules.get, version_id, start, length) as call:
            call.reply = NoReply.FAILED
            with self.expecting_service(key):
                call.reply = _reply_of(get)
        if isinstance(call.reply, bytes):
            self.witness.count("versions: ranges read" if length else "versions: read whole")

    def audit(self, keys):
        for key in keys:
            for version in self.look(key):
                self.read(key, version.version_id)

    def add(self, key, data):
        self.change(key, lambda: [_entry(self.client.put(VAULT, key, data))], rules.put, data)

    def splice(self, key, offset, new):
        send = (
            partial(self.client.append, VAULT, key)
            if offset is None
            else partial(self.client.patch, VAULT, key, offset)
        )
        self.change(key, lambda: [_entry(send(new))], rules.patch, offset, new)

    def remove(self, key, version_id, bypass):
        send = partial(self.client.delete, VAULT, key, version_id=version_id, bypass_governance=bypass)
        self.change(key, send, rules.remove, version_id, bypass)

    def retain(self, key, version_id, retention, bypass=False):
        def send():
            asked = retention and models.Retention(
                mode=retention.mode, until=datetime.fromtimestamp(retention.until, UTC)
            )
            try:
                self.client.set_retention(VAULT, key, asked, version_id=version_id, bypass_governance=bypass)
            except InvalidRequestError:
                return Reply.TOO_LATE
            return Reply.DONE

        self.change(key, send, rules.retain, version_id, retention, bypass)

    def hold(self, key, version_id, held):
        def send():
            self.client.set_legal_hold(VAULT, key, held, version_id=version_id)

        self.change(key, send, rules.hold, version_id, held)

    def change(self, key, send, rule, *arguments):
        """`send` makes the request that the rule describes."""
        with self.witness.histories.calling(key, rule, *arguments) as call:
            try:
                call.reply = _reply_of(send)
            except OutcomeUnknownError as error:
                call.reply = NoReply.PENDING if self.witness.late_commits else NoReply.LOST
                self.witness.count("versions: writes of unknown outcome")
                raise InterruptedOperationError from error
            except (TransportError, UnavailableError, InsufficientStorageError) as error:
                call.reply = NoReply.FAILED
                self.witness.count("versions: writes refused")
                raise InterruptedOperationError from error
        outcome = call.reply if isinstance(call.reply, Reply) else Reply.DONE
        self.witness.count(f"versions: {rule.__name__}, {outcome.value}")


def open_vault(keeper):
    """It begins with a `null` version, and with a patched one that is locked for longer than any run."""
    client, (*_, other, key) = keeper.client, VAULT_KEYS
    client.create_bucket(VAULT)
    with suppress(InterruptedOperationError):
        keeper.add(other, keeper.large())
    client.set_versioning(VAULT, True)
    client.set_object_lock(VAULT)
    with suppress(InterruptedOperationError):
        keeper.add(key, keeper.large())
        patch(keeper, key, keeper.look(key))
        keeper.retain(key, None, Retention("compliance", int(time.time()) + _YEAR_S))
        for each in other, key:
            patch(keeper, each, keeper.look(each))


def put(keeper, key, listed):
    keeper.add(key, keeper.large() if keeper.random.random() < 0.3 else keeper.small())


def patch(keeper, key, listed):
    """Mostly near the start, so that the overlays of one object overlap."""
    size, random = listed[0].object.size if listed and listed[0].object else 0, keeper.random
    offset = random.choice([None, random.randint(0, size), *random.choices(range(min(size, 8192) + 1), k=2)])
    keeper.splice(key, offset, random.randbytes(int(2 ** random.uniform(3, 14))))


def delete(keeper, key, listed):
    keeper.change(key, partial(keeper.client.delete, VAULT, key), rules.delete)


def undelete(keeper, key, listed):
    keeper.change(key, lambda: [_entry(keeper.client.undelete(VAULT, key))], rules.undelete)


def remove(keeper, key, listed):
    if listed:
        version = keeper.random.choice([listed[0], *keeper.random.choices(listed, k=3)])
        keeper.remove(key, version.version_id, bypass=keeper.random.random() < 0.5)


def remove_locked(keeper, key, listed):
    remove(keeper, key, _locked(listed))


def restore(keeper, key, listed):
    def send():
        page = keeper.client.restore_page(VAULT, key, at=then.modified, whole_key=True)
        return next(((each.action, each.version_id) for each in page.changes), Reply.DONE)

    # The time of a `null` version is before versioning, and so counts as a later one.
    if dated := [each for each in listed if each.version_id != "null"]:
        then = keeper.random.choice(dated)
        keeper.change(key, send, rules.restore, then.version_id)


def retain(keeper, key, listed):
    """For seconds, so that retentions also end, and versions don't pile up."""
    if listed:
        random = keeper.random
        until = int(time.time() + 2 ** random.uniform(0, 6))
        retention = random.choice([None, *(Retention(mode, until) for mode in ("governance", "compliance") * 2)])
        keeper.retain(key, random.choice(listed).version_id, retention, bypass=random.random() < 0.5)


def retain_locked(keeper, key, listed):
    retain(keeper, key, _locked(listed))


def hold(keeper, key, listed):
    if listed:
        keeper.hold(key, keeper.random.choice(listed).version_id, held=True)


def lift_hold(keeper, key, listed):
    if held := [each for each in listed if each.object and each.object.legal_hold]:
        keeper.hold(key, keeper.random.choice(held).version_id, held=False)


# Each makes at most one request. With their weights.
WRITES = {
    put: 3,
    patch: 12,
    delete: 2,
    undelete: 2,
    remove: 3,
    remove_locked: 3,
    restore: 2,
    retain: 4,
    retain_locked: 2,
    hold: 1,
    lift_hold: 2,
}


def write(keeper):
    write_once(keeper, *_choose_key(keeper))


def write_once(keeper, key, listed):
    if len(listed) > VAULT_KEYS[key] and keeper.random.random() < 0.8:
        remove(keeper, key, listed)
    elif not (listed and listed[0].object) and keeper.random.random() < 0.6:  # Or most patches would find nothing.
        keeper.random.choice([put, undelete])(keeper, key, listed)
    else:
        _draw_write(keeper)(keeper, key, listed)


def race(keeper):
    """Three writes at once, through any coordinators, and all about the same version."""
    key, listed = _choose_key(keeper)
    target, random = listed[keeper.random.choice([0, keeper.random.randrange(len(listed) or 1)]) :][:1], keeper.random
    rivals = [Keeper(random.choice(keeper.clients), keeper.witness, random.random()) for _ in range(3)]
    writes = [remove, random.choice([retain, hold, patch]), _draw_write(keeper)]
    with ThreadPoolExecutor(len(rivals)) as pool:
        runs = [pool.submit(each, rival, key, target) for each, rival in zip(writes, rivals, strict=True)]
    for run in runs:
        with suppress(InterruptedOperationError):
            run.result()


def read(keeper):
    """A version, whole and in part; and the current one."""
    key, random = keeper.random.choice(list(VAULT_KEYS)), keeper.random
    if listed := keeper.look(key):
        version_id = random.choice(listed).version_id
        keeper.read(key, version_id)
        keeper.read(key, version_id, int(2 ** random.uniform(0, 17)), int(2 ** random.uniform(0, 19)))
    keeper.read(key, None)


def _choose_key(keeper):
    key = keeper.random.choice(list(VAULT_KEYS))
    listed = keeper.look(key)
    if keeper.witness.histories.count_pending(key) >= _MOST_PENDING:
        raise InterruptedOperationError
    return key, listed


def _draw_write(keeper):
    return keeper.random.choices(list(WRITES), WRITES.values())[0]


def _locked(listed):
    return [each for each in listed if each.object and (each.object.retention or each.object.legal_hold)]


def _reply_of(send):
    try:
        reply = send()
    except (NoSuchKeyError, NoSuchVersionError):
        return Reply.MISSING
    except ObjectLockedError:
        return Reply.LOCKED
    except InvalidRangeError:
        return Reply.OUT_OF_RANGE
    return Reply.DONE if reply is None else reply


def _entry(info):
    retention = info.retention and Retention(info.retention.mode, info.retention.until.timestamp())
    return Entry(info.version_id or "null", (info.size, int(info.crc64nvme, 16)), retention, info.legal_hold)


# Each with its weight.
VERSION_OPERATIONS = {write: 6, race: 1, read: 2}
