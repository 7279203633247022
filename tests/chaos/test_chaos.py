"""The model test, briefly; and proof that it notices when a safeguard is taken out."""

from dataclasses import replace
from unittest.mock import patch

import pytest

from tests.chaos.model import ViolationError
from tests.chaos.preludes import wrap
from tests.chaos.run import Chaos
from tests.chaos.setups import SETUPS
from tests.postgres import session_server
from tests.power import needs_power_cuts

pytestmark = needs_power_cuts


def test_the_store_matches_a_dictionary_through_random_faults(tmp_path):
    chaos = Chaos(tmp_path, seed=1, kinds=["nodes", "chunks", "coordinators", "all"], dead_after=4)
    chaos.run(faults=1)
    assert chaos.witness.counts["writes acknowledged"]
    assert chaos.witness.counts["versions: read whole"]
    assert chaos.witness.counts["reads checked"]


@pytest.mark.slow
@pytest.mark.parametrize("setup", ["workers", "postgres-workers"])
def test_it_matches_while_workers_die(tmp_path, request, setup):
    if SETUPS[setup].postgres:
        session_server(request.config)  # Skips the test where PostgreSQL isn't installed.
    chaos = Chaos(tmp_path, seed=1, setup=setup, kinds=["kill_worker", "cut_coordinator_power"], dead_after=4)
    chaos.run(is_over=lambda: chaos.struck["kill_worker"])
    assert chaos.witness.counts["reads checked"]


@pytest.mark.slow
def test_it_matches_with_three_parities(tmp_path):
    chaos = Chaos(tmp_path, seed=1, setup="wide", kinds=["nodes", "chunks"], dead_after=4, versions=False)
    chaos.run(faults=1)
    assert chaos.witness.counts["reads checked"]


@pytest.mark.slow
def test_it_matches_across_a_recode(tmp_path):
    chaos = Chaos(tmp_path, seed=1, setup="recode", kinds=["recode", "kill_node", "cut_all_power"], dead_after=4)
    chaos.run(is_over=lambda: chaos.struck["recode"])
    assert chaos.witness.counts["segments recoded"]


def without_chunk_sync():
    patch("zigzag_node.storage.chunk_file.ChunkWriter.sync", lambda writer: writer._file.close()).start()


def without_folder_sync():
    patch("zigzag_node.storage.store.sync_directory", lambda _: None).start()


def without_catalog_sync():
    def configure(function, connection, record):
        function(connection, record)
        connection.execute("PRAGMA synchronous = NORMAL")

    wrap("zigzag_coordinator.catalog.engine.database._configure_sqlite", configure)


def without_digest_check():
    def finish(writer, footer):
        writer._file.write(writer._table + footer.pack())
        writer._file.flush()

    patch("zigzag_node.storage.chunk_file.ChunkWriter.finish", finish).start()


def without_grace():
    """The model test runs with a grace time of zero, so all that is left to take out is what extends it."""
    wrap(
        "zigzag_coordinator.cluster.own_run.Run.report",
        lambda function, run: replace(function(run), horizon=run.sequence, pins=frozenset()),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mutation", "fault", "symptom"),
    [
        (without_chunk_sync, "cut_all_power", "no fault touched is damaged"),
        (without_folder_sync, "cut_all_power", "Segments are lost"),
        (without_catalog_sync, "cut_coordinator_power", "it can only hold|catalog has lost"),
        (without_digest_check, "mislead_repair", "no fault touched is damaged|says healthy|repair to go around"),
        (without_grace, "collect", "a read failed with only nothing out"),
    ],
)
def test_it_fails_when_a_safeguard_is_taken_out(tmp_path, mutation, fault, symptom):
    with pytest.raises(ViolationError, match=symptom):
        Chaos(tmp_path, seed=1, kinds=[fault], preludes=[mutation], versions=False).run(seconds=120)
