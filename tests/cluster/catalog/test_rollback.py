"""A PostgreSQL catalog that goes back under running coordinators, and a coordinator that reaches no node."""

import asyncio
import json

import httpx
import psycopg
import pytest

from tests.cluster.catalog.test_coordinators import SharedCluster
from tests.cluster.disks import files_of
from tests.cluster.stock import assert_intact, stock, wait_notice
from tests.harness import BUCKET, KIB, wait_for
from tests.postgres import postgres_url  # noqa: F401
from zigzag_client import ZigzagError
from zigzag_common.errors import ConflictError, UnreachableError
from zigzag_common.protocol.client import NodeClient
from zigzag_common.protocol.messages import Address, Deletion, History
from zigzag_coordinator.catalog import schema
from zigzag_coordinator.catalog.engine.postgres import WRITE_LOCK


def copy_tables(url, statements):
    with psycopg.connect(url) as connection:
        connection.execute("SELECT pg_advisory_xact_lock(%s)", [WRITE_LOCK])
        for table in schema.metadata.tables:
            connection.execute(statements.format(table))


def save(url):
    copy_tables(url, "CREATE TABLE saved_{0} AS TABLE {0}")


def restore(url):
    copy_tables(url, "DELETE FROM {0}; INSERT INTO {0} TABLE saved_{0}")


def witnessed(cluster):
    return [json.loads((node.dir / "node.json").read_text())["witness"]["sequence"] for node in cluster.nodes]


@pytest.mark.parametrize("writer_survives", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_rollback_is_noticed_whichever_coordinator_wrote(postgres_url, tmp_path, writer_survives):  # noqa: F811
    with SharedCluster(tmp_path, postgres_url, 2, dead_after=300, collect_grace=0) as cluster:
        first, writer = cluster.coordinators
        stock(cluster, 1, 300 * KIB, "old")  # Too large to be compacted, which would rightly delete its chunks.
        save(postgres_url)
        cluster.via[writer].put(BUCKET, "new", b"data")
        wait_for(lambda: not cluster.sql("SELECT FROM unbooked"), "it to be booked")
        [(sequence,)] = cluster.sql("SELECT sequence FROM cluster")
        wait_for(lambda: min(witnessed(cluster)) >= sequence, "the nodes to witness it")
        files = files_of(cluster.nodes)
        if not writer_survives:
            writer.kill()
            first.kill()
        restore(postgres_url)
        if not writer_survives:
            first.start()

        wait_notice(cluster, "zigzag recover")
        assert (cluster.status().catalog_stale, cluster.status().health != "healthy") == (True, True)
        client = cluster.via[first]
        for change in lambda: client.put(BUCKET, "x", b"x"), lambda: client.delete(BUCKET, "old0"), client.collect:
            with pytest.raises(ZigzagError, match="zigzag recover"):
                change()
        assert files.items() <= files_of(cluster.nodes).items()
        assert min(witnessed(cluster)) >= sequence


def test_a_node_deletes_nothing_for_a_history_that_it_does_not_know(make_cluster):
    cluster = make_cluster(nodes=4, k=2, dead_after=300)
    stock(cluster, 1)
    node = cluster.nodes[0]
    [(name, path)] = wait_for(node.chunk_files).items()

    def remembered():
        identity = json.loads((node.dir / "node.json").read_text())
        return identity["witness"]["due"] is not None and identity

    identity = wait_for(remembered)
    run, sequence = identity["witness"]["run"], identity["witness"]["sequence"]

    async def delete(history):
        async with NodeClient(cluster.secret_file.read_text()) as client:
            await client.delete(Address(identity["id"], node.url), [Deletion(name[:24], int(name[25:]), None, history)])

    for history in None, History(1, {run: sequence - 1}), History(1, {"another": sequence + 100}):
        with pytest.raises(ConflictError):
            asyncio.run(delete(history))
    assert path.exists()
    asyncio.run(delete(History(1, {run: sequence + 100})))
    assert not path.exists()


def behind_a_firewall():
    """A prelude for a coordinator."""

    async def refuse(*_, **__):
        raise UnreachableError("No route to host.")

    NodeClient._send = refuse


@pytest.mark.slow
def test_a_coordinator_that_reaches_no_node_hands_over_its_jobs(postgres_url, tmp_path):  # noqa: F811
    with SharedCluster(tmp_path, postgres_url, 2) as cluster:
        good, cut_off = cluster.coordinators
        objects, run = stock(cluster, 5), cluster.run_of(good)
        cut_off.stop()
        cut_off.prelude = behind_a_firewall
        cut_off.start()
        wait_for(lambda: httpx.get(f"{cut_off.url}/v1/health").status_code == 503, "it to turn clients away")
        wait_for(lambda: cluster.sql("SELECT run FROM leases") == [(run,)] * 5, "the other to have every job")
        assert httpx.get(f"{good.url}/v1/health").is_success
        cluster.lose(cluster.nodes[0])
        wait_for(lambda: cluster.status().backup_lag == 0, "the backup")
        assert_intact(cluster, objects)
