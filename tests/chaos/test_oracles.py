"""The oracles notice what they are there for."""

import sqlite3
from contextlib import closing

import pytest

from tests.chaos import oracles
from tests.chaos.bookkeeping import check_books
from tests.chaos.model import ViolationError
from tests.chaos.operations import KEYS, VAULT, Witness
from tests.chaos.preludes import SEGMENT_BYTES
from tests.chaos.round import Round
from tests.chaos.setups import SETUPS, running
from tests.chaos.survey import Survey, segments_of, survives
from tests.harness import BUCKET, random_bytes, wait_for
from tests.power import needs_power_cuts


@pytest.fixture
def site(tmp_path):
    with running(SETUPS["plain"], tmp_path, preludes=(), dead_after_s=300) as site:
        yield site


@pytest.mark.parametrize(
    ("held", "lost", "expected"),
    [
        ({0: "a", 1: "b", 2: "c", 3: "d"}, "ab", True),
        ({0: "a", 1: "b", 2: "c"}, "ab", False),
        ({0: "a", 1: "a", 2: "b", 3: "c"}, "ab", False),
        ({0: "ac", 1: "b", 2: "d"}, "ab", True),
        ({0: "cd", 1: "a", 2: "b"}, "ab", False),
    ],
)
def test_a_segment_survives_by_its_different_chunks(held, lost, expected):
    assert survives({index: set(names) for index, names in held.items()}, [set(), set(lost)], k=2) == expected


@needs_power_cuts
def test_health_is_compared_with_the_bytes_on_the_disks(site):
    cluster = site.cluster
    cluster.client.put(BUCKET, KEYS[0], random_bytes(SEGMENT_BYTES * 3 // 4))
    wait_for(lambda: all(cluster.holders(KEYS[0])), "the segment to be whole")
    oracles.check_health(cluster)

    def spoil_unnoticed():
        for _ in range(5):  # Nobody reads a parity chunk, but the cluster's first scrub may still be under way.
            path = cluster.chunk_file(KEYS[0], index=3)
            path.write_bytes(bytes(path.stat().st_size))
            oracles.check_health(cluster)

    with pytest.raises(ViolationError, match="Status says healthy"):
        spoil_unnoticed()


@needs_power_cuts
def test_requests_must_succeed_while_the_round_takes_the_nodes_for_well(site, monkeypatch):
    monkeypatch.setattr(oracles, "_SERVICE_S", 0.5)
    for node in site.cluster.nodes:
        node.kill()
    with pytest.raises(ViolationError, match="requests to succeed"):
        oracles.check_service(Round(site, Witness(), seed=1), site.cluster.coordinator, site.cluster.nodes)


@needs_power_cuts
def test_past_versions_are_surveyed_and_their_rows_are_accounted_for(site):
    client = site.cluster.client
    client.create_bucket(VAULT)
    client.set_versioning(VAULT, True)
    past = client.put(VAULT, "key", random_bytes(SEGMENT_BYTES * 3 // 4))
    client.delete(VAULT, "key")
    assert list(Survey(client).codes) == segments_of(client, ("key", past.version_id)) != []
    check_books(site.catalog)

    site.cluster.kill()
    with closing(sqlite3.connect(site.cluster.coordinator.dir / "catalog.sqlite", isolation_level=None)) as catalog:
        for statement, symptom in [
            ("UPDATE versioned_keys SET bucket = 'other'", "isn't in versioned_keys"),
            ("DELETE FROM versions", "extents that belong to no version"),
            ("DELETE FROM extents", "versioned keys without a version"),
        ]:
            catalog.execute(statement)
            with pytest.raises(ViolationError, match=symptom):
                check_books(site.catalog)
