"""docker-compose.yml, on real containers. The tests share one stack, and each leaves it whole."""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

import httpx
import pytest

from tests.compose.stack import NODES, Stack, docker
from tests.harness import BUCKET, KIB, MIB, random_bytes, wait_for
from zigzag_client import Client

pytestmark = pytest.mark.timeout(1800)  # The first test may have to make a base image.

K = 4
SERVICES = ["coordinator", *NODES]


@pytest.fixture(scope="module")
def stack(image):
    with Stack(image) as stack:
        stack.client.create_bucket(BUCKET)
        yield stack


@pytest.fixture(scope="module")
def objects(stack):
    stack.wait_settled()
    objects = {f"object-{seed}": random_bytes(6 * MIB, seed) for seed in range(21)}
    for key, data in objects.items():
        stack.client.put(BUCKET, key, data)
    return objects


def put_another(stack, objects, key):
    data = random_bytes(3 * MIB, key)
    stack.client.put(BUCKET, key, data)
    objects[key] = data


def held_by(stack, name, objects):
    """The size of each of the objects' chunks on a node. It also holds a few small ones of the catalog's backup."""
    extents = [extent for key in objects for extent in stack.client.layout(BUCKET, key).extents]
    return {extent.segment: chunk.bytes for extent in extents for chunk in extent.chunks if chunk.node == name}


def assert_has_its_share(stack, name):
    """Rebalancing evens out bytes. It leaves the backup's tiny chunks alone, so their number says nothing."""
    used = {node.name: node.used_bytes for node in stack.wait_settled().nodes}
    assert used[name] >= 0.8 * mean(used.values()), used


def assert_holds_on_new_connections(stack, objects):
    """All at once, so that the coordinator needs more connections to the nodes than it has kept."""

    def is_intact(key):
        reply = httpx.get(f"{stack.endpoint}/v1/buckets/{BUCKET}/objects/{key}", auth=stack.keys, timeout=60)
        return reply.raise_for_status().content == objects[key]

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(is_intact, objects))


def test_services_are_unprivileged_and_only_the_coordinator_is_published(stack):
    for service in SERVICES:
        container = stack.inspect(service)
        assert container["State"]["Health"]["Status"] == "healthy"
        assert docker("exec", container["Id"], "id", "-u") != "0"
        published = [binding for each in container["NetworkSettings"]["Ports"].values() for binding in each or []]
        assert published == ([] if service in NODES else [{"HostIp": "127.0.0.1", "HostPort": str(stack.port)}])
        volumes = {mount["Name"].removeprefix(f"{stack.project}_"): mount["RW"] for mount in container["Mounts"]}
        others = {"secret": False} if service in NODES else {"secret": True, "master-key": True}
        assert volumes == {service: True, **others}
    assert "ZIGZAG_DEAD_AFTER=15" in stack.inspect("coordinator")["Config"]["Env"]


def test_every_service_runs_the_compiled_kernel(stack):
    status = stack.wait_settled()
    assert "numpy" not in {status.kernel, *(node.kernel for node in status.nodes)}


def test_a_node_that_no_coordinator_has_admitted_is_unhealthy(image):
    options = "--detach", "--network", "none", "--env", "ZIGZAG_SECRET=a-secret-of-some-length"
    container = docker("run", *options, image, "node", "--coordinator", "http://127.0.0.1:1")
    try:
        check = "zigzag-healthy; echo exit $?"
        report = wait_for(lambda: "HTTP" in (said := docker("exec", container, "sh", "-c", check)) and said, "a reply")
        assert " 503 " in report
        assert report.endswith("exit 1")
    finally:
        docker("rm", "--force", container)


def test_a_killed_node_is_rebuilt_from_half_of_each_helper_and_takes_its_share_again(stack, objects):
    before = stack.wait_settled().repair
    lost = held_by(stack, "node3", objects)
    survivors = [service for service in SERVICES if service != "node3"]
    received_before = stack.received_bytes(survivors)

    stack.compose("kill", "node3")
    stack.wait_state("node3", "dead")
    after = stack.wait_settled(without=["node3"]).repair

    ratio = (stack.received_bytes(survivors) - received_before) / sum(lost.values())
    print(f"The survivors received {ratio:.3f} bytes for each of the {sum(lost.values())} that were lost.")
    assert (K + 1) / 2 <= ratio < 1.05 * (K + 1) / 2
    assert 0 <= after.bytes_rebuilt - before.bytes_rebuilt - sum(lost.values()) < 64 * KIB
    assert not held_by(stack, "node3", objects)
    assert after.full_decodes == before.full_decodes
    assert stack.inspect("node3")["State"]["Status"] == "exited"
    stack.assert_holds(objects)

    stack.compose("start", "node3")
    assert_has_its_share(stack, "node3")
    stack.assert_holds(objects)


def test_every_object_reads_back_while_two_containers_stay_dead(stack, objects):
    """Docker may take ten seconds to say that a dead container's name is unknown."""
    stack.wait_settled()
    lost = "node1", "node4"
    stack.compose("kill", *lost)
    a_minute_later = time.monotonic() + 60
    try:
        assert_holds_on_new_connections(stack, objects)
        for name in lost:
            stack.wait_state(name, "dead")
        put_another(stack, objects, "two-dead")

        def has_a_chunk_on_each_survivor(key):
            chunks = stack.client.layout(BUCKET, key).extents[0].chunks
            return {chunk.node for chunk in chunks} >= set(NODES) - set(lost)

        wait_for(lambda: all(map(has_a_chunk_on_each_survivor, objects)), "the repair", 180, interval_s=1)
        time.sleep(max(0, a_minute_later - time.monotonic()))  # The time itself is the fault: idle connections expire.
        assert_holds_on_new_connections(stack, objects)
    finally:
        stack.compose("start", *lost)
    stack.wait_settled()


def test_a_node_with_an_empty_volume_rejoins_and_takes_its_share(stack, objects):
    stack.wait_settled()
    identity = "exec", "-T", "node5", "cat", "/data/node.json"
    old_identity = stack.compose(*identity)
    stack.compose("kill", "node5")
    stack.compose("rm", "--force", "node5")
    docker("volume", "rm", f"{stack.project}_node5")

    stack.compose("up", "--detach", "node5")
    wait_for(lambda: stack.inspect("node5")["State"]["Health"]["Status"] == "healthy", "node5's admission", 120)
    assert stack.compose(*identity) != old_identity
    assert_has_its_share(stack, "node5")
    files = stack.compose("exec", "-T", "node5", "find", "/data/chunks", "-type", "f").split()
    assert len(files) >= stack.node("node5").chunks
    stack.assert_holds(objects)


def test_reads_and_writes_go_on_around_a_paused_node(stack, objects):
    stack.wait_settled()
    stack.compose("pause", "node2")
    try:
        put_another(stack, objects, "just-paused")
        stack.assert_holds(objects)
        stack.wait_state("node2", "suspect", "dead")
        put_another(stack, objects, "long-paused")
    finally:
        stack.compose("unpause", "node2")
    stack.wait_settled()
    stack.assert_holds(objects)


def test_a_node_cut_off_the_network_is_rebuilt_and_comes_back(stack, objects):
    before, container = stack.wait_settled().repair, stack.container("node6")
    chunks = len(held_by(stack, "node6", objects))
    docker("network", "disconnect", stack.network, container)
    try:
        put_another(stack, objects, "cut-off")
        stack.assert_holds(objects)
        stack.wait_state("node6", "dead")
        assert stack.wait_settled(without=["node6"]).repair.chunks_rebuilt - before.chunks_rebuilt >= chunks > 0
    finally:
        docker("network", "connect", "--alias", "node6", stack.network, container)
    assert_has_its_share(stack, "node6")
    stack.assert_holds(objects)


def test_stopping_the_stack_lets_a_running_upload_finish(stack, objects):
    stack.wait_settled()
    data, coordinator = random_bytes(12 * MIB, "last"), stack.container("coordinator")
    received_before, stopping = stack.received_bytes(NODES), []

    def listens():
        probe = "if (: </dev/tcp/127.0.0.1/9000) 2>/dev/null; then echo yes; fi"
        return docker("exec", coordinator, "bash", "-c", probe)

    def body():
        yield data[: 10 * MIB]
        wait_for(lambda: stack.received_bytes(NODES) > received_before + 4 * MIB, "the upload to reach the nodes")
        stopping.append(pool.submit(stack.compose, "stop"))
        wait_for(lambda: not listens(), "the coordinator to begin its shutdown")
        yield data[10 * MIB :]

    with ThreadPoolExecutor() as pool:
        url = f"{stack.endpoint}/v1/buckets/{BUCKET}/objects/last"
        reply = httpx.put(url, content=body(), auth=stack.keys, timeout=60)
    stopping[0].result()
    # One that outstays its grace period is killed, and its status is 137.
    statuses = {service: stack.inspect(service)["State"]["ExitCode"] for service in SERVICES}
    stack.up()

    assert reply.status_code == 200
    assert statuses == dict.fromkeys(SERVICES, 0)
    objects["last"] = data
    stack.wait_settled()
    stack.assert_holds(objects)


def test_down_and_up_keeps_the_data_and_the_generated_keys(stack, objects):
    before = stack.wait_settled().repair
    stack.compose("down")
    assert not stack.container("coordinator")
    stack.up()
    assert stack.root_keys() == stack.keys
    # No object's chunk is this small. The backup goes on once k+1 nodes are back, so a piece of it may need repair.
    assert stack.wait_settled().repair.bytes_rebuilt - before.bytes_rebuilt < 64 * KIB
    stack.assert_holds(objects)


def test_the_variables_pass_through(stack, objects):
    keys, before = ("my-access-key", "a secret with $igns and 'quotes'"), stack.environment
    given = {"ZIGZAG_BUCKETS": "photos,logs", "ZIGZAG_DEAD_AFTER": "77"}
    stack.environment = before | given | {"ZIGZAG_ACCESS_KEY": keys[0], "ZIGZAG_SECRET_KEY": keys[1]}
    try:
        stack.up()
        assert stack.root_keys() == keys
        assert "ZIGZAG_DEAD_AFTER=77" in stack.inspect("coordinator")["Config"]["Env"]
        with Client(stack.endpoint, *keys) as client:
            assert {bucket.name for bucket in client.buckets()} == {BUCKET, "photos", "logs"}
            assert client.get(BUCKET, "object-0") == objects["object-0"]
        assert httpx.get(f"{stack.endpoint}/v1/buckets", auth=stack.keys).status_code == 401
    finally:
        stack.environment = before | {"ZIGZAG_ACCESS_KEY": stack.keys[0], "ZIGZAG_SECRET_KEY": stack.keys[1]}
        stack.up()
        stack.environment = before
