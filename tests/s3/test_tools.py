"""The AWS CLI and rclone, with default settings but for the endpoint and the keys."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import BUCKET, MIB, random_bytes, wait_for

pytestmark = pytest.mark.slow

FILES = {"empty": 0, "a+b c": 10, "100%": 2000, "%2F": 1, "deep/er/日本語": 400_000, "large": 40 * MIB}


def run(command, environment):
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def aws(cluster, *arguments):
    keys = {"AWS_ACCESS_KEY_ID": cluster.access_key, "AWS_SECRET_ACCESS_KEY": cluster.secret_key}
    return run([sys.executable, "-m", "awscli", "--endpoint-url", cluster.endpoint, "s3", *arguments], keys)


def rclone(cluster, *arguments):
    if shutil.which("rclone") is None:
        pytest.skip("rclone isn't installed.")
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": cluster.endpoint}
    remote |= {"ACCESS_KEY_ID": cluster.access_key, "SECRET_ACCESS_KEY": cluster.secret_key}
    return run(["rclone", *arguments], {f"RCLONE_CONFIG_ZZ_{name}": value for name, value in remote.items()})


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def source(tmp_path):
    for name, size in FILES.items():
        path = tmp_path / "source" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(random_bytes(size))
        os.utime(path, (1e9, 1e9))  # Times are whole seconds, so a file from its upload's second would look newer.
    return tmp_path / "source"


def test_the_aws_cli_syncs_both_ways_and_then_finds_nothing_to_do(shared_cluster, bucket, source, tmp_path):
    remote, target = f"s3://{bucket}", tmp_path / "target"
    aws(shared_cluster, "sync", source, remote)
    assert aws(shared_cluster, "sync", source, remote) == ""
    shared_cluster.client.put(bucket, "native", random_bytes(9 * MIB))
    aws(shared_cluster, "sync", remote, target)
    assert files_in(target) == files_in(source) | {"native": random_bytes(9 * MIB)}
    assert aws(shared_cluster, "sync", "--exact-timestamps", remote, target) == ""
    aws(shared_cluster, "mv", f"{remote}/large", f"{remote}/moved")
    assert shared_cluster.client.get(bucket, "moved") == (source / "large").read_bytes()
    aws(shared_cluster, "rb", "--force", remote)
    assert bucket not in [each.name for each in shared_cluster.client.buckets()]


def test_rclone_syncs_and_checks_objects_of_both_apis(shared_cluster, bucket, source, tmp_path):
    remote, target = f"zz:{bucket}", tmp_path / "target"
    rclone(shared_cluster, "sync", source, remote, "--s3-upload-cutoff=10M")
    report = rclone(shared_cluster, "check", source, remote)
    assert "0 differences" in report
    assert "could not be checked" not in report
    shared_cluster.client.put(bucket, "native", b"native")
    rclone(shared_cluster, "sync", remote, target)
    assert files_in(target) == files_in(source) | {"native": b"native"}
    assert "0 differences" in rclone(shared_cluster, "check", target, remote)


@pytest.mark.parametrize(("tool", "remote"), [(aws, f"s3://{BUCKET}"), (rclone, f"zz:{BUCKET}")], ids=["aws", "rclone"])
def test_a_sync_survives_a_node_killed_in_the_middle_of_it(make_cluster, source, tmp_path, tool, remote):
    cluster, target = make_cluster(), tmp_path / "target"
    (source / "larger").write_bytes(random_bytes(120 * MIB))

    def receiving():
        """A node that is in the middle of a chunk."""
        if syncing.done():
            raise syncing.exception() or AssertionError("The sync ended before a node could be killed.")
        return next((node for node in cluster.nodes if any(node.dir.glob("staging/*"))), None)

    with ThreadPoolExecutor() as pool:
        syncing = pool.submit(tool, cluster, "sync", source, remote)
        wait_for(receiving, "a transfer").kill()
        assert not syncing.done()
        syncing.result()
    tool(cluster, "sync", remote, target)
    assert files_in(target) == files_in(source)


def test_rclone_reads_past_versions_and_purges_buckets_with_and_without_them(shared_cluster, bucket, tmp_path):
    client, versioned = shared_cluster.client, f"{bucket}-versioned"
    client.create_bucket(versioned)
    client.set_versioning(versioned, True)
    for name in bucket, versioned:
        for key, body in ("a.txt", b"old"), ("a.txt", b"new"), ("dir/b.txt", b"deep"), ("gone.txt", b"gone"):
            client.put(name, key, body)
        for key in "dir/b.txt", "gone.txt":
            client.delete(name, key)
    rclone(shared_cluster, "copy", "--s3-versions", f"zz:{versioned}", tmp_path)
    names = {body: name for name, body in files_in(tmp_path).items()}
    assert (names.keys(), names[b"new"]) == ({b"old", b"new", b"deep", b"gone"}, "a.txt")
    for body in b"old", b"gone":
        assert rclone(shared_cluster, "cat", "-q", "--s3-versions", f"zz:{versioned}/{names[body]}") == body.decode()
    for name in bucket, versioned:
        assert "ERROR" not in rclone(shared_cluster, "purge", f"zz:{name}")
    assert {bucket, versioned}.isdisjoint(each.name for each in client.buckets())
