import os
import sys
from dataclasses import dataclass

import pytest

from zigzag_cli.main import main


@dataclass(frozen=True)
class Result:
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _alone(monkeypatch, tmp_path):
    """No test may find the developer's own cluster, or write in the checkout."""
    for name in [name for name in os.environ if name.startswith("ZIGZAG_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(monkeypatch, capfd):
    """Run the command in this process, which saves a second of imports each time."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["zigzag", *map(str, arguments)])
        monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
        with pytest.raises(SystemExit) as exited:
            main()
        return Result(exited.value.code, *capfd.readouterr())

    return run


@pytest.fixture
def zigzag(run, shared_cluster, monkeypatch):
    """`run`, with the environment pointing at the shared cluster."""
    monkeypatch.setenv("ZIGZAG_ENDPOINT", shared_cluster.endpoint)
    monkeypatch.setenv("ZIGZAG_ACCESS_KEY", shared_cluster.access_key)
    monkeypatch.setenv("ZIGZAG_SECRET_KEY", shared_cluster.secret_key)
    return run


@pytest.fixture
def client(shared_cluster):
    """A plain client, to set the scene and to look at the outcome."""
    return shared_cluster.client
