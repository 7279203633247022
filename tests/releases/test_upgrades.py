"""A cluster that an earlier release made goes on under this one: after a stop, or without one."""

import asyncio
import json
import subprocess
from contextlib import contextmanager

import psycopg
import pytest

from tests.chaos.checks import fsck
from tests.cluster.disks import run_pass, wait_backed_up
from tests.cluster.stock import assert_intact, stock, wait_logged, wait_notice
from tests.fixtures.generate import describe
from tests.harness import BUCKET, KIB, MIB, Cluster, Process, kill_together, random_bytes, wait_for
from tests.postgres import (
    postgres_url,  # noqa: F401
    session_server,
)
from tests.releases.release import install_checkout
from zigzag_client import Client, UnavailableError, ZigzagError
from zigzag_client._settings import DEFAULT_RETRIES
from zigzag_common.errors import UnreachableError
from zigzag_common.geometry import Segment
from zigzag_common.protocol.client import NodeClient
from zigzag_common.protocol.messages import Address, Append

pytestmark = pytest.mark.slow


def old_cluster(release, root, coordinators=1, **options):
    """Not started yet. It has no node to spare, so what is written while one is away has to be repaired."""
    cluster = Cluster(root, nodes=0, k=2, dead_after=300, **options)
    for _ in range(coordinators - 1):
        cluster.add_coordinator()
    for _ in range(4):
        cluster.add_node()
    release.install(*cluster.processes)
    return cluster


def wait_sound(cluster):
    cluster.wait_healthy()
    wait_for(lambda: fsck(cluster) == [], "fsck to find nothing")


def test_a_folder_that_an_old_release_left_in_mid_work_opens_and_heals(release, tmp_path):
    with old_cluster(release, tmp_path) as cluster:
        client, away = cluster.client, cluster.nodes[0]
        stock(cluster, 3)
        client.put(BUCKET, "patched", random_bytes(3 * MIB), metadata={"by": "Zoë"})
        client.patch(BUCKET, "patched", MIB, random_bytes(4 * KIB))
        client.delete(BUCKET, "object0")
        cluster.wait_healthy()
        wait_backed_up(cluster)
        away.kill()
        stock(cluster, 3, prefix="short")
        assert None in cluster.holders("short0")
        written = describe(client)
        cluster.kill()

        install_checkout(*cluster.processes)
        cluster.start()
        assert describe(client) == written
        wait_sound(cluster)
        assert away in cluster.holders("short0")
        for node in cluster.nodes[1:3]:
            node.kill()
        assert describe(client) == written

        cluster.start()
        before = client.get(BUCKET, "patched")
        client.set_versioning(BUCKET, True)
        client.patch(BUCKET, "patched", MIB + KIB, b"new")
        run_pass(cluster, "collect")
        assert client.get(BUCKET, "patched", version_id="null") == before != client.get(BUCKET, "patched")


@contextmanager
def traffic(release, cluster, retries):
    """Yields a function that waits until a whole round of requests has begun and succeeded."""
    rounds, errors = cluster.root / "rounds", cluster.root / "errors"
    command = [*release.program("traffic.py"), BUCKET, str(retries)]
    with rounds.open("wb") as out, errors.open("wb") as err:
        environment = release.environment_for(cluster)
        program = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=out, stderr=err)

    def wait_served():
        wanted = rounds.stat().st_size + 2
        wait_for(lambda: program.poll() is not None or rounds.stat().st_size >= wanted, "requests to be served")
        assert program.poll() is None, errors.read_text()

    try:
        wait_served()
        yield wait_served
        program.communicate(timeout=120)
        assert program.returncode == 0, errors.read_text()
    finally:
        program.kill()
        program.wait()


def upgrade_nodes(cluster, wait_served):
    for node in cluster.nodes:
        cluster.client.set_maintenance(node.name, 600)
        assert node.stop() == 0
        wait_served()
        install_checkout(node)
        cluster.start()
        cluster.client.set_maintenance(node.name, 0)
        cluster.wait_healthy()
        wait_served()


def upgrade_coordinators(cluster, wait_served):
    for coordinator in cluster.coordinators:
        assert coordinator.stop() == 0
        if len(cluster.coordinators) > 1:
            wait_served()
        install_checkout(coordinator)
        wait_serving(cluster, coordinator.start())
        wait_served()


def wait_serving(cluster, coordinator):
    with Client(coordinator.url, cluster.access_key, cluster.secret_key, retries=0) as client:

        def serves():
            assert coordinator.running, coordinator.log.read_text()[-2000:]
            return [node.state for node in client.cluster().nodes] == ["up"] * len(cluster.nodes)

        wait_for(serves, f"{coordinator.name} to have every node up")


def upgrade_under_traffic(release, cluster, steps, retries):
    with cluster:
        wait_serving(cluster, cluster.coordinators[-1])
        with traffic(release, cluster, retries) as wait_served:
            for step in steps:
                step(cluster, wait_served)
        wait_sound(cluster)


@pytest.mark.parametrize(
    "steps",
    [(upgrade_nodes, upgrade_coordinators), (upgrade_coordinators, upgrade_nodes)],
    ids=["as the manual has it", "coordinator first"],
)
def test_a_rolling_upgrade_on_sqlite_loses_no_request(release, tmp_path, steps):
    # Nothing answers while the only coordinator restarts, so the client's retries have to outlast that.
    upgrade_under_traffic(release, old_cluster(release, tmp_path), steps, retries=10)


def test_a_rolling_upgrade_on_postgresql_loses_no_request(release, tmp_path, postgres_url):  # noqa: F811
    cluster = old_cluster(release, tmp_path, coordinators=2, database=postgres_url)
    upgrade_under_traffic(release, cluster, (upgrade_nodes, upgrade_coordinators), retries=DEFAULT_RETRIES)


def test_an_old_node_is_given_no_chunk_of_a_format_that_it_does_not_know(release, tmp_path):
    cluster = Cluster(tmp_path, nodes=6, k=2)
    release.install(old := cluster.nodes[0])
    with cluster:
        objects = stock(cluster, 6)
        cluster.change_code(2, 3)
        wait_notice(cluster, "'node1' is of a release that knows only two parities")
        objects |= (new := stock(cluster, 6, prefix="new"))
        run_pass(cluster, "recode")
        cluster.wait_healthy()
        cluster.nodes[1].kill()
        wait_notice(cluster, "no node can take the chunk")
        assert not any(old in cluster.holders(key) for key in objects)

        async def append_all_the_same():
            node = Address(json.loads((old.dir / "node.json").read_text())["id"], old.url)
            async with NodeClient(cluster.secret_file.read_text()) as client:
                await client.append(node, Append(Segment("d" * 24, 7, 8, 0, 1, parities=4), 0, 0), bytes(64 * 8))

        with pytest.raises(UnreachableError):  # It would take those 64 rows for Zigzag's.
            asyncio.run(append_all_the_same())

        old.stop()
        install_checkout(old)
        old.start()
        cluster.wait_healthy()
        assert all(old in cluster.holders(key) for key in new)
        assert_intact(cluster, objects)


def test_old_nodes_rebuild_two_lost_chunks_though_they_hand_none_on(release, tmp_path):
    cluster = Cluster(tmp_path, nodes=6, k=2)
    release.install(*cluster.nodes)
    with cluster:
        objects = stock(cluster, 3)
        cluster.wait_healthy()
        cluster.lose(*cluster.holders("object0")[:2])
        wait_sound(cluster)
        assert_intact(cluster, objects)


def test_nothing_wide_is_stored_while_an_old_coordinator_runs(release, tmp_path, postgres_url):  # noqa: F811
    cluster = Cluster(tmp_path, nodes=5, k=2, database=postgres_url)
    release.install(old := cluster.add_coordinator())
    cluster.coordinator.options["parities"] = 3
    old.start()
    wait_for(lambda: cluster.http.get(f"{old.url}/v1/health").is_success, "the old coordinator")
    with cluster:
        with pytest.raises(UnavailableError, match="Another coordinator is of a release"):
            stock(cluster, 1)
        assert old.stop() == 0
        assert_intact(cluster, wait_for(lambda: stock(cluster, 1), "a write to be taken"))


def test_a_node_that_goes_back_to_the_old_release_is_not_counted_on_for_wide_chunks(release, tmp_path):
    with Cluster(tmp_path, nodes=5, k=2, parities=3, dead_after=300) as cluster:
        objects, node = stock(cluster, 1), cluster.nodes[0]
        assert cluster.wait_healthy().margin == 3
        node.stop()
        release.install(node)
        node.start()

        wait_notice(cluster, "has gone back to a release that can't read")
        wait_for(lambda: cluster.status().margin == 2, "its chunks to count as absent")

        node.stop()
        install_checkout(node)
        node.start()
        assert cluster.wait_healthy().margin == 3
        assert_intact(cluster, objects)


def test_an_old_node_still_takes_part_in_folding_its_zigzag_chunks(release, tmp_path):
    cluster = Cluster(tmp_path, nodes=4, k=2, collect_grace=0)
    release.install(cluster.nodes[0])
    with cluster:
        data = stock(cluster, 1, 6 * MIB)["object0"]
        cluster.wait_healthy()
        cluster.add_node().start()
        cluster.add_node().start()
        cluster.change_code(2, 3)
        cluster.client.patch(BUCKET, "object0", 0, b"x")

        wait_for(lambda: len(cluster.client.layout(BUCKET, "object0").extents) == 1, "the fold")
        assert_intact(cluster, {"object0": b"x" + data[1:]})


@pytest.fixture
def old_one_away(release, tmp_path, postgres_url):  # noqa: F811
    """A cluster that can store three parities, since its old coordinator is frozen and has had its run closed."""
    cluster = Cluster(tmp_path, nodes=5, k=2, database=postgres_url)
    release.install(old := cluster.add_coordinator())
    old.start()
    wait_for(lambda: cluster.http.get(f"{old.url}/v1/health").is_success, "the old coordinator")
    with cluster:
        old.freeze()
        restart_with(cluster, parities=3)
        wait_for(lambda: cluster.status().coordinators == 1, "the old one's run to be closed")
        yield cluster, old
        old.kill()


def restart_with(cluster, **options):
    cluster.coordinator.stop()
    cluster.coordinator.options |= options
    cluster.coordinator.start()
    cluster.wait_state(cluster.nodes, "up")


def test_an_old_coordinator_that_was_away_cannot_rejoin_wide_segments(old_one_away):
    cluster, old = old_one_away
    objects = stock(cluster, 2)
    old.thaw()

    wait_for(lambda: "Upgrade this coordinator" in old.log.read_text(), "the refusal")
    with Client(old.url, cluster.access_key, cluster.secret_key, retries=0) as client, pytest.raises(ZigzagError):
        client.delete(BUCKET, "object0")
    assert_intact(cluster, objects)


@pytest.mark.parametrize("feature", ["encryption", "policy", "prefix"])
def test_what_an_old_coordinator_would_pass_over_waits_for_it_to_go_and_then_keeps_it_out(
    release,
    tmp_path,
    postgres_url,  # noqa: F811
    feature,
):
    cluster = Cluster(tmp_path, nodes=4, k=2, database=postgres_url)
    release.install(old := cluster.add_coordinator())
    old.start()
    wait_for(lambda: cluster.http.get(f"{old.url}/v1/health").is_success, "the old coordinator")
    policy = {"Statement": {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject", "Resource": "*"}}
    use = {
        "encryption": lambda: cluster.client.put(BUCKET, "key", b"x", encrypt=True),
        "policy": lambda: cluster.client.set_policy(BUCKET, policy),
        "prefix": lambda: cluster.client.create_key("read", prefix="a/"),
    }[feature]
    with cluster:
        with pytest.raises(ZigzagError, match="Another coordinator is of a release"):
            use()
        old.freeze()
        wait_for(lambda: cluster.status().coordinators == 1, "the old one's run to be closed")
        use()
        old.thaw()
        wait_logged(old, "Upgrade this coordinator")
        old.kill()


def test_the_first_wide_upload_is_refused_if_an_old_coordinator_rejoins_before_its_end(old_one_away):
    cluster, old = old_one_away

    def body():
        yield random_bytes(6 * MIB)
        wait_for(lambda: any(path.stat().st_size >= MIB / 2 for path in cluster.nodes[0].dir.rglob("*")), "a stripe")
        old.thaw()
        wait_for(lambda: cluster.status().coordinators == 2, "the old one to rejoin")
        yield b"the end"

    with pytest.raises(UnavailableError, match="Another coordinator is of a release"):
        cluster.client.put(BUCKET, "late", body())
    assert cluster.status().segments.total == 0


def test_a_journal_in_which_an_old_coordinator_rejoins_is_recovered(old_one_away, request):
    cluster, old = old_one_away
    objects = stock(cluster, 2)
    cluster.coordinator.log.write_text("")
    restart_with(cluster, k=2, parities=2)
    with psycopg.connect(cluster.coordinator.options["database"]) as connection:
        connection.execute("UPDATE backups SET revision = '0003'")  # For a snapshot that counts wide segments.
    wait_logged(cluster.coordinator, "catalog snapshot stored")
    run_pass(cluster, "recode")
    wait_for(lambda: cluster.status().segments.by_parities.keys() == {2}, "the last wide segment to go")
    old.thaw()
    wait_for(lambda: cluster.status().coordinators == 2, "the old one to rejoin")
    wait_backed_up(cluster)
    kill_together(*cluster.coordinators)

    server, coordinator = session_server(request.config), cluster.coordinator
    coordinator.options |= {"database": server.url(server.create_database())}
    options = {name: coordinator.options[name] for name in ("database", "dir")} | {"secret_file": cluster.secret_file}
    recover = Process("recover", "recover", cluster.root, coordinator.options["port"], options).start()

    assert recover.popen.wait(120) == 0, recover.log.read_text()
    coordinator.start()
    cluster.wait_state(cluster.nodes, "up")
    assert_intact(cluster, objects)
