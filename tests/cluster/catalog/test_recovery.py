"""The catalog is lost, or replaced by an older one."""

import json
import os
import shutil
import subprocess
from contextlib import closing, suppress
from functools import partial
from unittest.mock import patch

import httpx
import pytest

from tests.chaos.checks import fsck
from tests.chaos.preludes import wrap
from tests.cluster.disks import files_of, run_pass, segments_on, wait_backed_up, wait_only
from tests.cluster.operating.test_up import (
    client_of,
    zigzag,  # noqa: F401
)
from tests.cluster.raw_http import object_path
from tests.cluster.stock import assert_intact, keeps, stock, wait_notice
from tests.coordinator.catalog.support import read, rows
from tests.fixtures.generate import FOLDER
from tests.harness import BUCKET, KIB, Cluster, random_bytes, wait_for
from tests.postgres import postgres_url  # noqa: F401
from zigzag_cli.local_cluster.addresses import free_port_range
from zigzag_client import DefaultRetention, LifecycleRule
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.backup import backup_ledger, snapshots
from zigzag_coordinator.catalog.engine.database import Database
from zigzag_coordinator.errors import UnavailableError
from zigzag_coordinator.upkeep.backup import shipper, snapshotter

SIZE = 300 * KIB  # Too large to be compacted.


@pytest.fixture
def recover(zigzag):  # noqa: F811
    """Runs `zigzag recover` in the place of a cluster's coordinator."""

    def run(cluster, *more):
        options = cluster.coordinator.options
        place = ["--dir", options["dir"], "--port", options["port"], "--secret-file", cluster.secret_file]
        return zigzag("recover", *place, *more)

    return run


def succeeded(run):
    assert run.process.wait(120) == 0, run.output
    return run.output


def destroy(*processes):
    for process in processes:
        process.kill()
        shutil.rmtree(process.dir)


def fill(client, prefix=""):
    """A history with something of every kind in it."""
    client.create_bucket(f"{prefix}empty")
    client.create_bucket(f"{prefix}gone")
    client.delete_bucket(f"{prefix}gone")
    for key, size in {"deleted": SIZE, "overwritten": SIZE, "nothing": 0, "ünï/\0 ☃": 10}.items():
        client.put(BUCKET, prefix + key, random_bytes(size, prefix))
    client.put(BUCKET, f"{prefix}overwritten", random_bytes(SIZE + 1), content_type="a/b", metadata={"by": 'Zoë "Z"'})
    client.delete(BUCKET, f"{prefix}deleted")
    client.create_bucket(vault := f"{prefix}vault")
    client.set_versioning(vault, True)
    client.set_object_lock(vault, DefaultRetention(mode="compliance", days=1))
    client.set_lifecycle(vault, [LifecycleRule(noncurrent_days=5)])
    client.put(vault, "key", b"first")
    client.set_legal_hold(vault, "key", True)
    client.patch(vault, "key", 1, b"AB")
    client.delete(vault, "key")
    # A piece that went around a late node wouldn't survive the loss of two others.
    wait_for(lambda: (now := client.cluster()).backup_lag == 0 and now.health == "healthy", "a whole backup")
    return everything(client)


def everything(client):
    def of(bucket):
        found = client.versions(bucket)
        return [(each, each.object and client.get(bucket, each.key, version_id=each.version_id)) for each in found]

    return [(bucket, client.lifecycle(bucket.name), of(bucket.name)) for bucket in client.buckets()]


def restart_with_older_catalog(cluster):
    """Returns the objects that the older catalog knows, and those that it doesn't."""
    older, folder = stock(cluster, 1, SIZE), cluster.coordinator.dir
    cluster.coordinator.freeze()
    shutil.copytree(folder, cluster.root / "copy")
    cluster.coordinator.thaw()
    newer = stock(cluster, 2, SIZE, "newer")
    wait_backed_up(cluster)
    witnessed = {node: (node.dir / "node.json").read_text() for node in cluster.nodes}
    cluster.client.create_bucket("last")
    wait_for(lambda: any((node.dir / "node.json").read_text() != was for node, was in witnessed.items()), "a witness")
    destroy(cluster.coordinator)
    (cluster.root / "copy").rename(folder)
    cluster.start()
    wait_notice(cluster, "zigzag recover")
    return older, newer


@pytest.mark.parametrize("database", ["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def test_everything_comes_back_after_the_catalog_and_two_nodes_are_lost(make_cluster, recover, request, database):
    cluster = make_cluster(collect_grace=0, dead_after=6)
    before, old_backup = fill(cluster.client), segments_on(cluster.nodes, "b")
    destroy(cluster.coordinator, *cluster.nodes[:2])
    more = {"database": request.getfixturevalue("postgres_url")} if database == "postgresql" else {}
    output = succeeded(recover(cluster, *(f"--database={url}" for url in more.values())))
    assert "3 buckets and 3 objects from 5 nodes" in output

    cluster.coordinator.options |= more
    for name in "access_key", "secret_key", "buckets":  # They must come from the backup.
        del cluster.coordinator.options[name]
    cluster.coordinator.start()
    cluster.wait_state(cluster.nodes[2:], "up")
    assert everything(cluster.client) == before
    wait_for(lambda: not old_backup & segments_on(cluster.nodes, "b"), "the old backup to be collected")
    assert segments_on(cluster.nodes, "b")


@pytest.mark.slow
@pytest.mark.timeout(900)  # It starts some forty interpreters.
def test_a_local_cluster_is_recovered_twice_in_a_row(zigzag, tmp_path):  # noqa: F811
    folder = tmp_path / "d"
    up = zigzag("up", "--dir", folder, "--port", free_port_range(8), "--dead-after", 6, "--buckets", BUCKET)
    with client_of(up.cluster_file(folder)) as client:
        for prefix, lost in ("first-", ["node1", "node2"]), ("second-", ["node2", "node5"]):
            before = fill(client, prefix)
            up.process.terminate()
            up.process.wait(60)
            for name in "coordinator", *lost:
                shutil.rmtree(folder / name)
            if prefix == "second-":
                assert "zigzag recover" in zigzag("up", "--dir", folder).refusal()
            assert "zigzag up --dir" in succeeded(zigzag("recover", "--dir", folder))
            up = zigzag("up", "--dir", folder, "--dead-after", 6)
            up.cluster_file(folder)
            assert everything(client) == before
            wait_for(lambda: (s := client.cluster()).health == "healthy" and len(s.nodes) == 7, "repair", 120)


@pytest.mark.slow
def test_a_recovered_catalog_is_recovered_again_over_an_empty_one(make_cluster, recover):
    cluster = make_cluster(collect_grace=0, dead_after=60)
    for prefix in "first-", "second-":
        before = fill(cluster.client, prefix)
        destroy(cluster.coordinator)
        if prefix == "second-":
            cluster.coordinator.start()
            wait_notice(cluster, "zigzag recover")
            cluster.coordinator.kill()
        succeeded(recover(cluster))
        cluster.start()
        assert everything(cluster.client) == before


def ship_the_journal_often():
    shipper._INTERVAL_S = 0.05


@pytest.mark.slow
def test_the_backup_stays_small_and_whole_as_snapshots_replace_the_journal(make_cluster, recover):
    cluster = make_cluster(collect_grace=0, dead_after=12, prelude=ship_the_journal_often)
    wait_backed_up(cluster)
    first = segments_on(cluster.nodes, "b")
    for number in range(40):
        cluster.client.put(BUCKET, f"key{number % 7}", b"%d" % number)
        wait_backed_up(cluster)
    # The backup rests at a snapshot and up to 31 pieces of the journal.
    wait_for(lambda: not first & (now := segments_on(cluster.nodes, "b")) and len(now) <= 32, "old pieces to go")
    before = everything(cluster.client)
    destroy(cluster.coordinator)
    succeeded(recover(cluster))
    cluster.start()
    assert everything(cluster.client) == before


@pytest.mark.slow
def test_an_empty_catalog_deletes_nothing_and_points_to_recover(make_cluster):
    cluster = make_cluster(collect_grace=0, dead_after=6)
    stock(cluster, 2, SIZE)
    wait_backed_up(cluster)  # Or the nodes could finish a piece after their files were listed.
    destroy(cluster.coordinator)
    files = files_of(cluster.nodes, "")
    cluster.coordinator.start()
    wait_notice(cluster, "zigzag recover")
    run_pass(cluster, "collect")
    assert files_of(cluster.nodes, "") == files


@pytest.mark.slow
def test_an_older_catalog_deletes_nothing_takes_no_writes_and_is_recovered(make_cluster, recover):
    cluster = make_cluster(collect_grace=0, dead_after=6)
    older, newer = restart_with_older_catalog(cluster)
    files = files_of(cluster.nodes, "")
    for method, path in [
        ("POST", "/v1/cluster/collect"),
        ("PUT", object_path(BUCKET, "new")),
        ("DELETE", object_path(BUCKET, "object0")),
    ]:
        refusal = cluster.http.request(method, path)
        assert (refusal.status_code, "zigzag recover" in refusal.text) == (503, True)
    assert_intact(cluster, older)
    keeps(lambda: files_of(cluster.nodes, "") == files, 1.5)

    cluster.coordinator.kill()
    assert "The catalog that was there is now in" in succeeded(recover(cluster))
    cluster.start()
    assert_intact(cluster, older | newer)


@pytest.mark.slow
def test_a_kept_catalog_works_again_and_what_it_lacks_is_collected(make_cluster, recover):
    cluster = make_cluster(collect_grace=0, dead_after=6)
    older, _ = restart_with_older_catalog(cluster)
    cluster.coordinator.kill()
    output = succeeded(recover(cluster, "--keep-catalog"))
    assert "Kept the catalog" in output
    assert "deleted for good" in output
    cluster.start()
    objects = older | stock(cluster, 1, SIZE, "after")
    wait_only(cluster, objects)
    assert_intact(cluster, objects)


@pytest.mark.slow
def test_a_recovery_that_is_needless_or_lossy_is_refused_unless_forced(make_cluster, recover):
    cluster = make_cluster(dead_after=6)
    wait_backed_up(cluster)
    objects = stock(cluster, 1, SIZE)
    wait_backed_up(cluster)
    sound = files_of(cluster.nodes, "b")
    cluster.client.create_bucket("lost")
    wait_backed_up(cluster)
    doomed = files_of(cluster.nodes, "b").keys() - sound.keys()
    cluster.client.create_bucket("stranded")
    wait_backed_up(cluster)
    cluster.coordinator.kill()
    assert "nothing to recover" in recover(cluster).refusal()

    destroy(cluster.coordinator)
    for path in doomed:
        path.unlink()
    assert "can't be read" in recover(cluster).refusal()
    assert "1 bucket and 1 object" in succeeded(recover(cluster, "--force"))
    cluster.start()
    assert_intact(cluster, objects)


def rewrite_witnesses(nodes, **fields):
    """Of stopped nodes."""
    for node in nodes:
        identity = json.loads((node.dir / "node.json").read_text())
        identity["witness"] |= fields
        (node.dir / "node.json").write_text(json.dumps(identity))


def wait_witnessed(nodes, field, sequence):
    def reached(node):
        return (json.loads((node.dir / "node.json").read_text())["witness"][field] or 0) >= sequence

    wait_for(lambda: all(map(reached, nodes)), f"the nodes to witness {sequence}")


def wait_shipped(cluster):
    """Asks the catalog itself, since the status may be a tick behind. Returns the sequence."""
    with closing(Database.at(cluster.coordinator.dir)) as database:
        return wait_for(
            lambda: (row := rows(database, schema.cluster)[0]).backed_up == row.sequence and row.sequence, "the backup"
        )


def lose_catalog_with_its_journal_on_absent_nodes(cluster):
    """Of four nodes, the two that are returned are needed for the newer objects, and are left stopped."""
    older = stock(cluster, 1, SIZE)
    wait_shipped(cluster)
    cluster.wait_healthy()
    off, *late, witness = cluster.nodes
    off.kill()
    newer = stock(cluster, 2, SIZE, "newer")
    wait_witnessed([witness], "due", wait_shipped(cluster))
    cluster.kill()
    destroy(cluster.coordinator)
    return older, newer, late


def start_all_but(cluster, absent):
    for node in cluster.nodes:
        if node not in absent:
            node.start()
            wait_listening(node)


def wait_listening(node):
    def answers():
        with suppress(httpx.TransportError):
            return httpx.get(f"{node.url}/v1/health")

    wait_for(answers, f"{node.name} to listen")


@pytest.mark.slow
def test_a_journal_whose_end_is_on_absent_nodes_is_refused_until_they_are_back(make_cluster, recover):
    cluster = make_cluster(nodes=4, k=2, dead_after=300)
    older, newer, late = lose_catalog_with_its_journal_on_absent_nodes(cluster)
    rewrite_witnesses(cluster.nodes, due=None)  # As the first release left them, so only the pieces can tell.
    start_all_but(cluster, late)
    refusal = recover(cluster).refusal()
    assert "can't be read" in refusal
    assert all(node.name in refusal for node in late)
    for node in late:
        wait_listening(node.start())
    succeeded(recover(cluster))
    cluster.start()
    assert_intact(cluster, older | newer)


@pytest.mark.slow
def test_a_forced_recovery_deletes_nothing_and_can_be_done_again_until_it_is_kept(make_cluster, recover):
    cluster = make_cluster(nodes=4, k=2, dead_after=300, collect_grace=0)
    older, newer, late = lose_catalog_with_its_journal_on_absent_nodes(cluster)
    start_all_but(cluster, late)
    assert "--force --generation 1" in succeeded(recover(cluster, "--force"))
    cluster.start()
    wait_notice(cluster, "--keep-catalog")
    for key in older:
        cluster.client.delete(BUCKET, key)
    stock(cluster, 1, SIZE, "meanwhile")
    with closing(Database.at(cluster.coordinator.dir)) as database:
        wait_for(lambda: read(database, backup_ledger.has_snapshot), "a snapshot, without which nothing is swept")
    run_pass(cluster, "collect")

    cluster.coordinator.kill()
    succeeded(recover(cluster, "--force", "--generation", 1))
    cluster.start()
    assert_intact(cluster, older | newer)

    cluster.coordinator.kill()
    succeeded(recover(cluster, "--keep-catalog"))
    cluster.start()
    wait_only(cluster, older | newer)
    assert not any("--keep-catalog" in notice for notice in cluster.status().notices)


def ship_nothing_while(flag):
    def unshipped(real, *args):
        entries = real(*args)
        return [] if flag.exists() else entries

    wrap("zigzag_coordinator.catalog.backup.backup_ledger.unshipped", unshipped)


@pytest.mark.slow
def test_what_was_never_shipped_is_told_and_needs_force_only_if_it_was_due(make_cluster, recover, tmp_path):
    cluster = make_cluster(nodes=4, k=2, dead_after=300, prelude=partial(ship_nothing_while, tmp_path / "flag"))
    stock(cluster, 1, SIZE)
    shipped = wait_shipped(cluster)
    (tmp_path / "flag").touch()
    cluster.client.create_bucket("lost")
    with closing(Database.at(cluster.coordinator.dir)) as database:
        wait_witnessed(cluster.nodes, "due", rows(database, schema.cluster)[0].sequence)
    destroy(cluster.coordinator)
    assert "should reach" in recover(cluster).refusal()
    output = succeeded(recover(cluster, "--force"))
    assert "should reach" in output
    assert "--keep-catalog" in output

    cluster.kill()
    destroy(cluster.coordinator)
    rewrite_witnesses(cluster.nodes, due=shipped)  # As if the crash had come a moment after the write.
    start_all_but(cluster, [])
    output = succeeded(recover(cluster))
    assert "1 bucket and 1 object" in output
    assert "later transaction" in output
    assert "--keep-catalog" not in output


def die_at_the_first_read():
    wrap("zigzag_node.storage.chunk_file.ChunkReader.__init__", lambda *_: os._exit(1))


@pytest.mark.slow
def test_a_node_that_dies_in_the_middle_of_a_recovery_is_done_without(make_cluster, recover):
    cluster = make_cluster(nodes=4, k=2, dead_after=300)
    stock(cluster, 1, SIZE)
    wait_shipped(cluster)
    destroy(cluster.coordinator)
    doomed = cluster.nodes[0]
    doomed.kill()
    doomed.prelude = die_at_the_first_read
    wait_listening(doomed.start())
    assert "1 bucket and 1 object from 3 nodes" in succeeded(recover(cluster))
    assert not doomed.running


def fail_snapshots():
    def fail(*_):
        raise UnavailableError("No snapshot can be written.")

    wrap("zigzag_coordinator.upkeep.backup.snapshotter._read_stretch", fail)


@pytest.mark.slow
def test_the_journal_goes_on_without_a_snapshot_after_a_migration_and_each_recovery(tmp_path, recover):
    subprocess.run(["tar", "-xf", min(FOLDER.glob("*.tar.xz")), "-C", tmp_path], check=True)
    cluster = Cluster(tmp_path, dead_after=300, collect_grace=0, prelude=fail_snapshots)
    with cluster:
        objects = {}
        for prefix in "migrated", "recovered", "kept":
            if prefix == "kept":
                cluster.coordinator.kill()
                succeeded(recover(cluster, "--keep-catalog"))
                cluster.start()
            objects |= stock(cluster, 1, SIZE, prefix)
            run_pass(cluster, "collect")  # It must spare the only snapshot there is.
            wait_shipped(cluster)
            destroy(cluster.coordinator)
            succeeded(recover(cluster))
            cluster.start()
            assert_intact(cluster, objects)


def wait_for_no_node():
    patch("zigzag_coordinator.upkeep.backup.shipper._LAST_NODE_PATIENCE_S", 0).start()


@pytest.mark.slow
def test_a_new_cluster_that_stays_a_node_short_is_backed_up_all_the_same(make_cluster, recover):
    cluster = make_cluster(nodes=3, k=2, dead_after=300, prelude=wait_for_no_node)
    wait_shipped(cluster)
    cluster.client.put(BUCKET, "empty", b"")
    wait_shipped(cluster)
    destroy(cluster.coordinator)
    assert "1 bucket and 1 object" in succeeded(recover(cluster))


def snapshot_slowly(flag):
    """Every line is a part of its own, and none after the sixth is read while the file exists."""

    def read_stretch(real, connection, cursor):
        if flag.exists() and (progress := snapshotter._progress(connection)) and len(progress.segments) >= 6:
            flag.write_text(progress.segments[0])
            raise UnavailableError("No more can be read.")
        return real(connection, cursor)

    snapshots._PAGE_ROWS, snapshotter._READ_BYTES, snapshotter._PART_BYTES = 8, 1, 1
    snapshotter.wants_snapshot = lambda held: held.is_broken or flag.exists()
    wrap("zigzag_coordinator.upkeep.backup.snapshotter._read_stretch", read_stretch)


@pytest.mark.slow
def test_a_snapshot_goes_on_after_a_restart_and_takes_in_what_changed_meanwhile(make_cluster, recover, tmp_path):
    flag = tmp_path / "flag"
    cluster = make_cluster(nodes=4, k=2, dead_after=300, collect_grace=0, prelude=partial(snapshot_slowly, flag))
    objects = stock(cluster, 12, SIZE)
    wait_shipped(cluster)
    flag.touch()
    first_part = wait_for(flag.read_text, "the snapshot to stall")
    cluster.client.delete(BUCKET, "object0")
    del objects["object0"]
    objects |= stock(cluster, 2, SIZE, "later") | stock(cluster, 1, SIZE + 1, "object1")
    cluster.coordinator.kill()
    flag.unlink()
    cluster.start()

    def whole_snapshot():
        with closing(Database.at(cluster.coordinator.dir)) as database:
            pieces = [row for row in rows(database, schema.backups) if row.kind == "snapshot"]
            return not any(row.name == "snapshot" for row in rows(database, schema.passes)) and pieces

    pieces = wait_for(whole_snapshot, "the snapshot to be whole")
    assert first_part in {row.segment for row in pieces}
    assert len({row.sequence for row in pieces}) == 1
    wait_shipped(cluster)
    destroy(cluster.coordinator)
    succeeded(recover(cluster))
    cluster.start()
    assert [info.key for info in cluster.client.list(BUCKET)] == sorted(objects)
    assert_intact(cluster, objects)
    assert fsck(cluster) == []
