import secrets
import shutil
from contextlib import ExitStack

import pytest

from tests.harness import Cluster


@pytest.fixture(scope="session", autouse=True)
def private_state_folder(tmp_path_factory):
    """`zigzag up` leaves a link to its cluster in the user's state folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    """Seven nodes at k = 4, for tests that break nothing."""
    root = tmp_path_factory.mktemp("shared")
    with Cluster(root, dead_after=300) as cluster:
        yield cluster
    shutil.rmtree(root)


@pytest.fixture
def bucket(shared_cluster):
    """The name of a new, empty bucket in the shared cluster."""
    name = f"test-{secrets.token_hex(6)}"
    shared_cluster.client.create_bucket(name)
    return name


@pytest.fixture
def make_cluster(tmp_path):
    """Starts a cluster of the test's own. It takes `Cluster`'s arguments."""
    with ExitStack() as stack:
        yield lambda **arguments: stack.enter_context(Cluster(tmp_path / secrets.token_hex(3), **arguments))
