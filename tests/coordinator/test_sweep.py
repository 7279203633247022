import pytest

from zigzag_coordinator.catalog.records import DATA, segment_id
from zigzag_coordinator.catalog.runs import RunRecord
from zigzag_coordinator.upkeep.sweep import is_settled, orphaned_for_s
from zigzag_node.protocol.messages import StoredChunk

RUN = "a" * 11


def known(closed):
    return {RUN: RunRecord(RUN, closed, sequence=0, settled=5, horizon=0, reported_at=1000)}


@pytest.mark.parametrize(
    ("run", "number", "closed", "settled"),
    [(RUN, 4, False, True), (RUN, 5, False, False), (RUN, 5, True, True), ("b" * 11, 0, True, False)],
)
def test_only_a_known_run_that_is_done_with_a_segment_settles_it(run, number, closed, settled):
    assert is_settled(segment_id(DATA, run, number), known(closed)) == settled


def test_an_old_files_grace_time_begins_when_its_run_ends():
    file = StoredChunk(segment_id(DATA, RUN, 1), 0, 0, 900)
    assert [orphaned_for_s(file, known(closed), now=1010) for closed in (True, False)] == [10, 900]
