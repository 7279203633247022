"""Faults of the catalog: it comes back older, or not at all, and `zigzag recover` is run as the manual gives it.

An older catalog serves older objects, so the clients wait meanwhile. Each fault ends with the cluster whole again.
"""

import json
from contextlib import contextmanager, suppress

from tests.chaos.checks import PATIENCE_S, Not, require, wait_whole
from tests.chaos.model import ViolationError
from tests.chaos.operations import KEYS, InterruptedOperationError, User
from tests.chaos.preludes import SEGMENT_BYTES
from tests.chaos.round import NoOpeningError
from tests.chaos.survey import holders, segments_of
from tests.chaos.version_operations import Keeper, write_once
from tests.harness import BUCKET, Process
from zigzag_client import ZigzagError


def roll_back_running(round):
    with _recovering(round, round.site.catalog.copy) as segments:
        round.site.catalog.roll_back()
        _tempt(round, segments, lambda status: status.catalog_stale)


def roll_back_stopped(round):
    with _recovering(round, round.site.catalog.copy) as segments:
        _restart_coordinators(round, meanwhile=round.site.catalog.roll_back)
        _tempt(round, segments, lambda status: status.catalog_stale)


def lose_catalog(round):
    with _recovering(round, lambda: 0) as segments:
        _restart_coordinators(round, meanwhile=round.site.catalog.lose)
        _tempt(round, segments, lambda status: status.notices)


@contextmanager
def _recovering(round, copy):
    """Yields the indexes of the chunks on the disks, for each of some segments that are newer than the copy."""
    if round.struck:  # It takes a cluster that is whole.
        raise NoOpeningError
    cluster, sequence = round.cluster, copy()
    users = [User(client, round.witness, round.random.random()) for client in round.site.clients.values()]
    keeper = Keeper(users[-1].client, round.witness, round.random.random())
    early, late = round.random.sample(KEYS, 2)
    with round.witness.clients_waiting():
        segments = [segment for user in users for segment in _store(user, early)][-1:]
        _write_each_key(keeper)  # The backup has these, and the copy hasn't.
        require(lambda: _store(users[0], late) and _all_witnessed(cluster.nodes, sequence), "nodes to learn of commits")
        require(lambda: cluster.status().backup_lag == 0, "the backup to catch up")
        # A recovery may lose what the backup lacked, and no more.
        with round.witness.model.forgetful(), round.witness.histories.forgetful():
            segments += _store(users[-1], late)
            _write_each_key(keeper)
        yield {segment: set(holders(cluster.nodes, segment)) for segment in segments}
        _restart_coordinators(round, meanwhile=lambda: _recover(round))
        wait_whole(cluster)
        for key in KEYS:
            users[0].get(key)
        keeper.audit(round.witness.vault_keys)


def _write_each_key(keeper):
    for key in keeper.witness.vault_keys:
        with suppress(InterruptedOperationError):
            write_once(keeper, key, keeper.look(key))


def _store(user, key):
    """An object with a segment of its own, which upkeep has no cause to replace. Returns that, in a list."""

    def attempt():
        try:
            user.put(key, user.random.randbytes(SEGMENT_BYTES * 3 // 4))
        except InterruptedOperationError as error:
            return Not(error.__cause__)
        return segments_of(user.client, key)

    return require(attempt, "a write to succeed")


def _all_witnessed(nodes, sequence):
    witnesses = [json.loads((node.dir / "node.json").read_text())["witness"] for node in nodes]
    return all(witness and witness["sequence"] > sequence for witness in witnesses)


def _tempt(round, segments, is_noticed):
    """Ask the wrong catalog to write and to collect. It must do neither, and must say that something is wrong."""
    cluster, accepted = round.cluster, []

    def keeps_chunks():
        for segment, indexes in segments.items():
            for _ in range(2):  # One look can miss a chunk that is being moved.
                indexes = indexes - set(holders(cluster.nodes, segment))
            if indexes:
                raise ViolationError(f"Chunks {indexes} of {segment}, which was acknowledged, have been deleted.")

    def has_noticed(client):
        with suppress(ZigzagError):
            accepted.append(client.put(BUCKET, "stray", b"a write that the recovery would lose"))
        status = client.cluster()
        cluster.http.post("/v1/cluster/collect")
        keeps_chunks()
        return (is_noticed(status) and status.health != "healthy") or Not(status.health, status.notices)

    for client in round.site.clients.values():
        require(lambda client=client: has_noticed(client), "status to show that the catalog is wrong", interval_s=0.3)
    if accepted:
        raise ViolationError("A write was acknowledged by a catalog that is behind.")
    round.pause(2)
    keeps_chunks()


def _restart_coordinators(round, meanwhile):
    for coordinator in round.cluster.coordinators:
        coordinator.kill()
    meanwhile()
    for coordinator in round.cluster.coordinators:
        coordinator.start()


def _recover(round):
    """With up to r nodes away. That may leave a piece unreadable, and then the refusal says to start them."""
    away = round.random.sample(round.cluster.nodes, round.random.randint(0, round.cluster.code.parities))
    for node in away:
        node.kill()
    refusal = _run_recover(round)
    for node in away:
        node.start()
    if refusal and away:
        round.witness.count("recoveries that needed more nodes")
        refusal = _run_recover(round)
    if refusal:
        raise ViolationError(f"`zigzag recover` failed with every node running: {refusal}")


def _run_recover(round):
    """What it said, if it failed."""
    round.site.catalog.make_way()
    coordinator = round.cluster.coordinator
    options = {name: value for name, value in coordinator.options.items() if name in ("dir", "secret_file", "database")}
    process = Process("recover", "recover", round.cluster.root, coordinator.options["port"], options)
    process.prelude = coordinator.prelude
    process.log.unlink(missing_ok=True)
    try:
        return process.start().popen.wait(PATIENCE_S) and process.log.read_text()
    finally:
        process.kill()
