from contextlib import closing

import pytest

from tests.coordinator.catalog.support import OTHER_RUN, prepare, write
from tests.postgres import postgres_url  # noqa: F401
from zigzag_coordinator.catalog.coordination import coordinator_runs
from zigzag_coordinator.catalog.engine import postgres
from zigzag_coordinator.catalog.engine.database import Database


@pytest.fixture(params=["sqlite", "postgresql"])
def blank(request, tmp_path):
    """A database with no tables, of each kind."""
    url = request.getfixturevalue("postgres_url") if request.param == "postgresql" else None
    with closing(Database.at(tmp_path, url)) as database:
        yield database


@pytest.fixture
def database(blank):
    """A catalog with one open run, one bucket and eight nodes."""
    return prepare(blank)


@pytest.fixture
def shared(postgres_url, tmp_path, monkeypatch):  # noqa: F811
    """A catalog with two open runs. No stalled writer is ended, however slow the machine."""
    monkeypatch.setattr(postgres, "HOLDER_PATIENCE_S", 600)
    with closing(prepare(Database.at(tmp_path, postgres_url))) as database:
        write(database, coordinator_runs.begin, OTHER_RUN, alone=False, run=None)
        yield database
