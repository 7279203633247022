"""Lifecycle rules at work, with short days."""

from collections import Counter
from contextlib import closing

import pytest

from tests.chaos.checks import fsck
from tests.cluster.disks import files_of, run_pass
from tests.harness import BUCKET, KIB, MIB, random_bytes, wait_for
from tests.postgres import postgres_url  # noqa: F401
from tests.s3.clients import Upload, connect
from tests.s3.conftest import no_aws_account  # noqa: F401
from zigzag_client import LifecycleRule
from zigzag_coordinator.upkeep.space import expirer


def small_steps():
    expirer._PAGE, expirer._TURN_S = 3, 0


def census(client, bucket=BUCKET):
    return Counter((version.key, "version" if version.object else "marker") for version in client.versions(bucket))


def test_rules_take_what_is_due_and_nothing_else(make_cluster):
    cluster = make_cluster(nodes=4, k=2, lifecycle_day=0.5, prelude=small_steps)
    client = cluster.client
    client.create_bucket("plain")
    client.set_versioning(BUCKET, True)
    client.set_object_lock(BUCKET)
    for key in "gone/a", "gone/held", "kept", "later", "three", "three/b":
        for _ in range(6):
            client.put(BUCKET, key, b"x")
        client.put("plain", key, key.encode())
    held = client.set_legal_hold(BUCKET, "gone/held", True).version_id
    with closing(connect(cluster.endpoint)) as s3:
        for key in "kept", *["gone/upload"] * 4:
            Upload(s3, "plain", key).add(b"part")
        client.set_lifecycle(
            "plain", [LifecycleRule(expire_days=1, larger_than_bytes=5), LifecycleRule(prefix="gone/", upload_days=1)]
        )
        client.set_lifecycle(
            BUCKET,
            [
                LifecycleRule(prefix="gone/", expire_days=1, noncurrent_days=1),
                LifecycleRule(prefix="kept", expire_days=1, noncurrent_days=1, enabled=False),
                LifecycleRule(prefix="later", expire_days=10_000, noncurrent_days=10_000),
                LifecycleRule(prefix="three", noncurrent_days=1, noncurrent_kept=2),
            ],
        )
        wait_for(lambda: [each["Key"] for each in s3.list_multipart_uploads(Bucket="plain")["Uploads"]] == ["kept"])
    left = {("kept", "version"): 6, ("later", "version"): 6, ("three", "version"): 3, ("three/b", "version"): 3}
    wait_for(lambda: census(client) == left | {("gone/held", "version"): 1, ("gone/held", "marker"): 1})
    wait_for(lambda: [info.key for info in client.list("plain")] == ["kept", "later", "three"])
    client.set_legal_hold(BUCKET, "gone/held", False, version_id=held)
    wait_for(lambda: census(client) == left)


@pytest.mark.slow
def test_two_coordinators_expire_each_object_once_and_one_takes_over(make_cluster, postgres_url):  # noqa: F811
    cluster = make_cluster(nodes=4, k=2, lifecycle_day=0.5, database=postgres_url)
    other = cluster.add_coordinator().start()
    wait_for(lambda: cluster.status().coordinators == 2)
    cluster.client.set_versioning(BUCKET, True)
    cluster.client.set_lifecycle(BUCKET, [LifecycleRule(expire_days=1)])
    for count in 20, 40:
        for number in range(count - 20, count):
            cluster.client.put(BUCKET, str(number), b"x")
        wait_for(lambda: not list(cluster.client.list(BUCKET)), "the objects to expire")
        assert census(cluster.client) == {
            (str(number), kind): 1 for number in range(count) for kind in ("version", "marker")
        }
        other.kill()


@pytest.mark.slow
def test_patched_versions_take_little_room_outlast_folds_and_give_it_back(make_cluster):
    cluster = make_cluster(collect_grace=0)
    client, data = cluster.client, bytearray(random_bytes(8 * MIB))
    client.set_versioning(BUCKET, True)
    written = {client.put(BUCKET, "key", bytes(data)).version_id: bytes(data)}
    one_bytes = sum(files_of(cluster.nodes).values())
    for number in range(12):
        start = number * 600 * KIB % (2 * MIB)
        data[start : start + 4 * KIB] = random_bytes(4 * KIB, number + 1)
        written[client.patch(BUCKET, "key", start, data[start : start + 4 * KIB]).version_id] = bytes(data)
        if number % 4 == 3:
            run_pass(cluster, "collect")
    client.delete(BUCKET, "key")

    def has_shrunk_to(most_bytes):
        run_pass(cluster, "collect")
        return sum(files_of(cluster.nodes).values()) <= most_bytes

    wait_for(lambda: has_shrunk_to(1.05 * one_bytes), "the versions to share their bytes")
    cluster.lose(cluster.nodes[0])
    assert {version_id: client.get(BUCKET, "key", version_id=version_id) for version_id in written} == written
    assert fsck(cluster) == []
    cluster.coordinator.stop()
    cluster.coordinator.options["lifecycle_day"] = 0.1
    cluster.start()
    client.set_lifecycle(BUCKET, [LifecycleRule(noncurrent_days=1, remove_markers=True)])
    wait_for(lambda: not census(client) and has_shrunk_to(0), "the space to come back")
