"""`--workers`: several processes on one port, which clients and operators can take for one."""

import base64
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from unittest.mock import patch

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.chaos.preludes import wrap
from tests.cluster.raw_http import Connection, object_path
from tests.cluster.requests.test_tls import make_authority
from tests.harness import BUCKET, MIB, Cluster, random_bytes, wait_ended, wait_for
from tests.postgres import postgres_url  # noqa: F401
from zigzag_common.errors import StartupError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The tests find workers in /proc.")

SMALL = {"nodes": 5, "k": 2, "workers": 2}
JOBS = {"placement", "backup", "collect", "scrub", "expire"}


def logged(process, event, **fields):
    whole_lines = process.log.read_text().split("\n")[:-1]
    lines = (json.loads(line) for line in whole_lines if line.startswith("{"))
    return [line for line in lines if {"event": event, **fields}.items() <= line.items()]


def worker_of(cluster, connection):
    """The process id of the worker that has this connection."""
    identifier = secrets.token_hex(8)
    assert connection.request("GET", "/v1/keys", f"x-request-id: {identifier}")[0] == 200
    [line] = wait_for(lambda: logged(cluster.coordinator, "request", request_id=identifier), "a request's log line")
    return line["pid"]


@contextmanager
def one_to_each(cluster):
    """A connection to each of the two workers, by its process id."""
    with ExitStack() as stack:
        found = {}

        def has_both():
            connection = stack.enter_context(Connection(cluster))
            found[worker_of(cluster, connection)] = connection
            return len(found) == 2

        wait_for(has_both, "a connection to each worker")
        yield found


def call(connection, method, path, body=None):
    encoded = b"" if body is None else json.dumps(body).encode()
    status, reply = connection.request(method, path, "content-type: application/json", body=encoded)
    assert status < 300, reply
    return json.loads(reply) if reply else None


def metric(connection, name, **labels):
    families = text_string_to_metric_families(connection.request("GET", "/v1/metrics")[1].decode())
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def kill_worker(cluster, pid):
    """Returns once its replacement is about to serve."""
    coordinator, before = cluster.coordinator, cluster.coordinator.workers()
    os.kill(pid, signal.SIGKILL)

    def is_replaced():
        return {line["pid"] for line in logged(coordinator, "listening")} & set(coordinator.workers()) - set(before)

    wait_for(is_replaced, "the worker's replacement")


def is_refused(process):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", process.options["port"])) != 0


def failure_of(process):
    assert process.start().popen.wait(60) == 1
    [complaint] = [line for line in process.log.read_text().splitlines() if not line.startswith("{")]
    return complaint


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("workers"), **SMALL, dead_after=300) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def pair(cluster):
    with one_to_each(cluster) as connections:
        yield list(connections.values())


def test_what_one_worker_stores_the_other_reads(cluster, pair):
    for size, (writer, reader) in zip((10, MIB), (pair, pair[::-1]), strict=True):
        assert writer.request("PUT", object_path(BUCKET, "key"), body=random_bytes(size))[0] == 200
        assert reader.request("GET", object_path(BUCKET, "key")) == (200, random_bytes(size))
    assert cluster.status().coordinators == 1


def test_a_key_is_refused_by_every_worker_once_its_revocation_is_answered(pair):
    for revoker, other in pair, pair[::-1]:
        key = call(revoker, "POST", "/v1/keys", {"permission": "read"})
        basic = "authorization: Basic " + base64.b64encode(f"{key['access_key']}:{key['secret_key']}".encode()).decode()
        assert other.request("GET", "/v1/buckets", basic)[0] == 200
        call(revoker, "DELETE", f"/v1/keys/{key['access_key']}")
        assert other.request("GET", "/v1/buckets", basic)[0] == 401


def test_a_session_is_good_with_every_worker(pair):
    cookie = f"cookie: zigzag-session={secrets.token_hex(16)}"
    token = json.loads(pair[0].request("POST", "/v1/session", cookie)[1])["token"]
    for connection in pair:
        assert connection.request("GET", "/v1/keys", "authorization: -", cookie, f"x-zigzag-session: {token}")[0] == 200


def test_an_admins_change_is_known_to_the_next_request_at_the_other_worker(pair):
    """A worker that took the node to be as before would skip each change as needless."""
    for turn in range(6):
        draining, changer, other = turn % 2 == 0, pair[turn % 2], pair[1 - turn % 2]
        assert call(changer, "PATCH", "/v1/cluster/nodes/node1", {"draining": draining})["draining"] == draining
        assert call(other, "GET", "/v1/cluster")["nodes"][0]["draining"] == draining


def test_patches_of_the_same_bytes_take_turns_across_workers(cluster):
    cluster.client.put(BUCKET, "patched", bytes(1000))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: cluster.client.patch(BUCKET, "patched", 0, bytes([number]) * 1000), range(40)))
    assert len(set(cluster.client.get(BUCKET, "patched"))) == 1


def test_every_worker_shows_a_refusal(cluster, pair):
    twin = cluster.add_node(name="node2").start()
    cluster.nodes.remove(twin)
    try:
        wait_for(lambda: all(twin.url in str(call(each, "GET", "/v1/cluster")["notices"]) for each in pair), "notices")
    finally:
        twin.kill()


def test_the_port_and_the_folder_are_refused_to_a_second_coordinator(cluster):
    for shared, words in ("port", "Can't listen on"), ("dir", "is in use by another Zigzag process"):
        second = cluster.add_coordinator(**{shared: cluster.coordinator.options[shared]})
        assert words in failure_of(second)


def test_a_worker_that_dies_is_replaced_and_the_metrics_and_settings_go_on(make_cluster):
    cluster = make_cluster(nodes=0, workers=2, repair_rate=1000)
    count = partial(metric, name="zigzag_requests_total", method="DELETE")
    cpu_s = partial(metric, name="process_cpu_seconds_total")
    cluster.http.put("/v1/cluster/repair-rate", json={"bytes_per_s": 2000}).raise_for_status()
    for turn in range(3):
        with one_to_each(cluster) as connections:
            for connection in connections.values():
                assert connection.request("DELETE", "/v1/nothing")[0] == 404
            expected = [2 * turn + 2] * 2
            wait_for(lambda each=connections, expected=expected: list(map(count, each.values())) == expected, "the sum")
            victim = logged(cluster.coordinator, "listening", worker=turn % 2)[-1]["pid"]
            [survivor] = [connection for pid, connection in connections.items() if pid != victim]
            cpu_before_s = cpu_s(connections[victim])
            kill_worker(cluster, victim)
            assert count(survivor) == 2 * turn + 2
            assert cpu_s(survivor) >= cpu_before_s
    reasons = {line["reason"] for line in logged(cluster.coordinator, "worker restarted")}
    assert reasons == {"Worker 0 was ended by signal 9.", "Worker 1 was ended by signal 9."}
    with one_to_each(cluster) as connections:
        for connection in connections.values():
            assert call(connection, "GET", "/v1/cluster")["repair"]["rate_bytes_per_s"] == 2000


def never_late():
    patch("zigzag_common.server.supervisor._LATE_LOOKS", 10_000).start()


def test_connections_are_dealt_in_turn_and_limited_in_all(make_cluster):
    cluster = make_cluster(nodes=0, workers=2, max_connections=5, prelude=never_late)
    with ExitStack() as stack:
        held = [stack.enter_context(Connection(cluster)) for _ in range(4)]  # The cluster's own client has the fifth.
        first, second, third, fourth = (worker_of(cluster, connection) for connection in held)
        assert first == third != second == fourth
        for _ in range(2):
            with Connection(cluster) as extra:
                assert extra.request("GET", "/v1/health")[0] == 503
    wait_for(lambda: cluster.http.get("/v1/health").is_success, "room for a connection")


def test_sigterm_lets_requests_finish_and_sigkill_leaves_no_worker(make_cluster):
    cluster, body = make_cluster(**SMALL), random_bytes(1000)
    coordinator = cluster.coordinator
    with one_to_each(cluster) as connections:
        for pid, connection in connections.items():
            connection.send("PUT", object_path(BUCKET, str(pid)), "content-length: 1000", "expect: 100-continue")
            assert connection.socket.recv(100).startswith(b"HTTP/1.1 100")
        coordinator.popen.terminate()
        wait_for(lambda: is_refused(coordinator), "the port to close")
        for connection in connections.values():
            connection.socket.sendall(body)
        assert [connection.reply()[0] for connection in connections.values()] == [200, 200]
    assert coordinator.popen.wait(60) == 0

    cluster.start()
    assert [cluster.client.get(BUCKET, str(pid)) for pid in connections] == [body, body]
    workers = coordinator.workers()
    assert len(workers) == 2
    coordinator.popen.kill()
    wait_ended(workers)


def test_a_worker_that_cannot_start_ends_the_coordinator_with_its_reason(make_cluster, tmp_path):
    cluster = make_cluster(nodes=0)
    broken = cluster.add_coordinator(workers=2, tls_cert=tmp_path / "absent", tls_key=tmp_path / "absent")
    assert failure_of(broken).startswith(f"zigzag: Can't load {tmp_path / 'absent'}")


def fail_to_start_while(flag):
    def prepare(function, *args):
        if flag.exists():
            raise StartupError("The flag is up.")
        function(*args)

    wrap("zigzag_coordinator.service._prepare_code", prepare)


def test_a_replacement_that_cannot_start_is_tried_again_while_the_other_serves(make_cluster, tmp_path):
    cluster = make_cluster(nodes=0, workers=2, prelude=partial(fail_to_start_while, flag := tmp_path / "flag"))
    flag.touch()
    os.kill(cluster.coordinator.workers()[0], signal.SIGKILL)
    wait_for(lambda: logged(cluster.coordinator, "worker can't start", reason="The flag is up.")[1:], "a second try")
    for _ in range(2):
        with Connection(cluster) as connection:
            assert connection.request("GET", "/v1/keys")[0] == 200
    flag.unlink()
    with one_to_each(cluster) as connections:
        assert set(connections) == set(cluster.coordinator.workers())


def soon_hung():
    patch("zigzag_common.server.supervisor._HUNG_LOOKS", 20).start()


@pytest.mark.slow
def test_a_worker_that_hangs_is_replaced(make_cluster):
    cluster = make_cluster(nodes=0, workers=2, prelude=soon_hung)
    os.kill(victim := cluster.coordinator.workers()[0], signal.SIGSTOP)
    wait_ended([victim])
    [line, *_] = wait_for(lambda: logged(cluster.coordinator, "worker restarted"), "its replacement")
    assert line["reason"] == f"Worker {line['worker']} hung, and was killed."


def patient_with_runs():
    patch("zigzag_coordinator.cluster.ticker._RUN_PATIENCE_TICKS", 10_000).start()


@pytest.mark.slow
@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_a_dead_workers_jobs_move_without_waiting_for_its_run_to_lapse(make_cluster, request, database):
    options = {"database": request.getfixturevalue("postgres_url")} if database == "postgresql" else {}
    cluster = make_cluster(**SMALL, **options, prelude=patient_with_runs)
    cluster.client.put(BUCKET, "key", data := random_bytes(MIB))
    cluster.wait_healthy()
    for pid in (first_workers := cluster.coordinator.workers()):
        kill_worker(cluster, pid)
    taken = partial(logged, cluster.coordinator, "lease taken")
    wait_for(lambda: {line["job"] for line in taken() if line["pid"] not in first_workers} >= JOBS, "every job to move")
    cluster.lose(cluster.holders("key")[0])
    assert cluster.client.get(BUCKET, "key") == data
    assert cluster.status().coordinators == 1


@pytest.mark.slow
def test_workers_serve_tls(make_cluster, tmp_path):
    tls = make_authority(tmp_path / "ca")
    cluster = make_cluster(**SMALL, **tls, node_options=tls)
    for _ in range(2):
        with Connection(cluster) as plain:
            plain.send("GET", "/v1/health")
            assert not plain.read_to_end().startswith(b"HTTP")
    cluster.client.put(BUCKET, "key", data := random_bytes(MIB))
    assert cluster.client.get(BUCKET, "key") == data


@pytest.mark.slow
def test_long_log_lines_stay_whole_in_a_pipe(tmp_path):
    cluster, path = Cluster(tmp_path, nodes=0, workers=2), "/v1/" + "x" * 10_000
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in cluster.coordinator.options.items()]
    command = [sys.executable, "-m", "zigzag_cli", "coordinator", *flags]

    def ask(_):
        with Connection(cluster) as connection:
            return [connection.request("GET", path)[0] for _ in range(50)]

    with ExitStack() as stack:
        stack.push(cluster)
        process = stack.enter_context(
            subprocess.Popen(command, env=cluster.coordinator.environment, stderr=subprocess.PIPE)
        )
        stack.callback(process.kill)
        wait_for(lambda: not is_refused(cluster.coordinator), "the port to open")
        with ThreadPoolExecutor(4) as pool:  # Nobody reads the pipe yet, so both workers are held up in mid-write.
            assert list(pool.map(ask, range(4))) == [[404] * 50] * 4
        lines = (json.loads(line) for line in process.stderr)
        assert len(list(islice((line for line in lines if line.get("path") == path), 200))) == 200
