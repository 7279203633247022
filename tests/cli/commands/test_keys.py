import json
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.harness import ACCESS_KEY, SECRET_KEY, wait_for
from zigzag_cli.terminal.output import format_time


def test_root_prints_the_keys_of_a_running_coordinator_as_json(run, shared_cluster):
    places = "--dir", shared_cluster.coordinator.dir, "--secret-file", shared_cluster.secret_file
    assert json.loads(run("keys", "root", "--json", *places).out) == {
        "access_key": ACCESS_KEY,
        "secret_key": SECRET_KEY,
    }


def test_root_reads_a_folder_of_up_and_a_shell_gets_the_keys_unharmed(run, make_cluster):
    secret_key = "it's $(not) a `command`"
    cluster = make_cluster(nodes=0)  # Laid out as `zigzag up` does it.
    cluster.coordinator.stop()
    cluster.coordinator.options["secret_key"] = secret_key
    cluster.coordinator.start()
    wait_for(lambda: cluster.http.get("/v1/health").is_success)
    (cluster.root / "up.json").write_text("{}")
    for folder in cluster.root, cluster.coordinator.dir:
        script = run("keys", "root", "--dir", folder).out + "printenv ZIGZAG_ACCESS_KEY ZIGZAG_SECRET_KEY"
        assert subprocess.check_output(["sh", "-c", script], text=True).splitlines() == [ACCESS_KEY, secret_key]


def test_root_refuses_another_clusters_secret(run, shared_cluster, monkeypatch):
    monkeypatch.setenv("ZIGZAG_SECRET", "the-secret-of-another-cluster")
    result = run("keys", "root", "--dir", shared_cluster.coordinator.dir)
    assert (result.status, result.out) == (1, "")
    assert "isn't the cluster secret" in result.err


def test_root_says_when_there_is_no_catalog_and_makes_none(run, tmp_path):
    result = run("keys", "root", "--dir", tmp_path)
    assert result.status == 1
    assert "No coordinator has been started" in result.err
    assert not list(tmp_path.iterdir())


def test_a_key_is_created_listed_and_revoked(zigzag, bucket, monkeypatch):
    key = json.loads(zigzag("keys", "create", "nightly backup", "--read-only", "--bucket", bucket, "--json").out)
    (row,) = [line for line in zigzag("keys", "ls").out.splitlines() if key["access_key"] in line]
    assert row.split()[1:3] == ["read", bucket]
    assert row.endswith("nightly backup")
    with monkeypatch.context() as patch:
        patch.setenv("ZIGZAG_ACCESS_KEY", key["access_key"])
        patch.setenv("ZIGZAG_SECRET_KEY", key["secret_key"])
        assert [each["name"] for each in json.loads(zigzag("ls", "--json").out)] == [bucket]
        assert "takes an admin key" in zigzag("keys", "ls").err
    assert zigzag("keys", "revoke", key["access_key"]).status == 0
    assert key["access_key"] not in zigzag("keys", "ls", "--json").out
    assert "no access key" in zigzag("keys", "revoke", key["access_key"]).err


def test_a_new_key_reads_and_writes_everything_by_default_and_prints_for_a_shell(zigzag, client):
    script = zigzag("keys", "create").out + "printenv ZIGZAG_ACCESS_KEY"
    newest = client.keys()[-1]
    assert subprocess.check_output(["sh", "-c", script], text=True).strip() == newest.access_key
    assert (newest.permission, newest.buckets) == ("write", None)
    assert zigzag("keys", "create", "--admin", "--read-only").status == 2


def test_public_opens_and_closes_a_bucket(zigzag, shared_cluster, bucket):
    for state, status in ("on", 200), ("off", 401):
        assert zigzag("public", bucket, state).status == 0
        assert shared_cluster.http.get(f"/v1/buckets/{bucket}/objects", auth=None).status_code == status
        assert (f"{bucket}  (public)" in zigzag("ls").out) == (state == "on")


def test_a_key_expires_after_a_span_or_at_a_time(zigzag, client):
    zigzag("keys", "create", "--expires", "30d", "--prefix", "a b/")
    key = client.keys()[-1]
    assert round((key.expires - key.created) / timedelta(days=1)) == 30
    row = zigzag("keys", "ls").out.splitlines()[-1]
    assert format_time(key.expires) in row
    assert row.endswith("a b/")
    zigzag("keys", "create", "--expires", "2999-01-31T12:00:00Z")
    assert (key := client.keys()[-1]).expires == datetime(2999, 1, 31, 12, tzinfo=UTC)
    for bad in "--expires=", "--expires=30", "--expires=3d ago", "--expires=2001-01-01", "--prefix=":
        assert zigzag("keys", "create", bad).status != 0
    assert zigzag("keys", "create", "--admin", "--prefix", "a").status == 2
    assert client.keys()[-1] == key


@pytest.mark.parametrize("folder", ["team/al", "team/al/"])
def test_a_key_that_is_held_to_a_prefix_works_within_it(zigzag, client, bucket, monkeypatch, folder):
    key, inside = client.create_key("write", buckets=[bucket], prefix="team/al/"), f"{bucket}/{folder}"
    client.put(bucket, "other", b"data")
    monkeypatch.setenv("ZIGZAG_ACCESS_KEY", key.access_key)
    monkeypatch.setenv("ZIGZAG_SECRET_KEY", key.secret_key)
    Path("source").mkdir()
    for name in "abc":
        Path("source", name).write_text(name)
    assert zigzag("put", "source", inside).status == 0
    assert zigzag("put", "--make-bucket", "source/a", f"{bucket}/team/al/d").status == 0
    assert len(zigzag("ls", f"{bucket}/team/al/").out.splitlines()) == 4
    assert zigzag("get", f"{bucket}/team/al/d", "-").out == "a"
    assert zigzag("get", inside, "copy").status == 0
    assert Path("copy/b").read_text() == "b"
    for outside in ("put", "source", bucket), ("get", f"{bucket}/other"), ("ls", bucket), ("rm", "-r", bucket):
        (line,) = zigzag(*outside).err.splitlines()
        assert "held to the prefix 'team/al/'" in line
    assert zigzag("rm", f"{bucket}/team/al/d").status == 0
    assert zigzag("rm", "-r", inside).out == "Deleted 3 objects.\n"
    assert [info.key for info in client.list(bucket)] == ["other"]
