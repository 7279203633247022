"""The commands for versions, locks, lifecycle rules and restores."""

import json
from datetime import UTC, datetime
from pathlib import Path

import pytest


def contents(client, bucket):
    return {info.key: client.get(bucket, info.key) for info in client.list(bucket)}


@pytest.fixture
def versioned(zigzag, bucket):
    assert zigzag("versioning", bucket, "off").out == "Versioning is off.\n"
    assert zigzag("versioning", bucket, "on").out == "Versioning is enabled.\n"
    return bucket


def test_a_wrong_rm_is_taken_back_and_all_versions_go_only_when_asked(zigzag, client, versioned):
    old = client.put(versioned, "dir/a\n", b"old").version_id
    for key in "dir/a\n", "dir/b", "dir2":
        client.put(versioned, key, b"new")
    client.delete(versioned, "dir/never")
    zigzag("rm", "-r", versioned)
    lines = zigzag("versions", f"{versioned}/dir").out.splitlines()
    assert [("deleted" in line, line.split()[-1]) for line in lines[:3]] == [
        (True, "dir/a\\n"),
        *[(False, "dir/a\\n")] * 2,
    ]
    assert zigzag("undelete", "-r", f"{versioned}/dir").out == "Brought back 2 objects.\n"
    assert contents(client, versioned) == {"dir/a\n": b"new", "dir/b": b"new"}
    assert "no version of it is left" in zigzag("undelete", f"{versioned}/dir/never").err
    assert "isn't deleted" in zigzag("undelete", f"{versioned}/dir/b").err
    assert "only hides" in zigzag("rm", "--bypass-governance", f"{versioned}/dir/b").err

    zigzag("get", f"{versioned}/dir/a\n", "file", "--version-id", old)
    assert Path("file").read_bytes() == b"old"
    assert json.loads(zigzag("stat", f"{versioned}/dir/a\n", "--version-id", old, "--json").out)["version_id"] == old
    assert [zigzag("rm", f"{versioned}/dir/a\n", "--version-id", old).status for _ in range(2)] == [0, 1]
    assert zigzag("rb", versioned).status == 1
    assert zigzag("rm", "-r", "--all-versions", versioned).out == "Deleted 5 versions.\n"
    assert zigzag("rb", versioned).status == 0


def test_restore_puts_a_folder_back_and_can_itself_be_undone(zigzag, client, versioned):
    for key in "dir", "dir/changed", "dir/deleted", "dir/same", "dir2":
        client.put(versioned, key, b"good")
    good, before = contents(client, versioned), datetime.now(UTC).isoformat()
    for key in "dir", "dir/changed", "dir/note", "dir2":
        client.put(versioned, key, b"bad")
    client.delete(versioned, "dir/deleted")
    bad, after = contents(client, versioned), datetime.now(UTC)

    *changes, summary = zigzag("restore", f"{versioned}/dir", "--at", before, "--dry-run").out.splitlines()
    assert [line.split()[-1] for line in changes] == ["dir", "dir/changed", "dir/deleted", "dir/note"]
    assert (summary, contents(client, versioned)) == (
        "Would restore 3 objects, and hide 1 with no version from then.",
        bad,
    )
    layout = client.layout(versioned, "dir", version_id=list(client.versions(versioned, key="dir"))[-1].version_id)
    assert zigzag("restore", f"{versioned}/dir", "--at", before, "--yes").status == 0
    assert (contents(client, versioned), client.layout(versioned, "dir")) == (good | {"dir2": b"bad"}, layout)
    assert zigzag("restore", f"{versioned}/dir", "--at", before).out.startswith("Restored 0 objects, and hid 0")
    assert client.restore(versioned, at=after) == {"restore": 3, "delete": 1, "lost": 0}
    assert contents(client, versioned) == bad


def test_restore_says_what_it_cannot_do(zigzag, client, bucket):
    client.put(bucket, "from before", b"kept")
    client.set_versioning(bucket, False)
    suspended = datetime.now(UTC)
    assert "must have versioning enabled" in zigzag("restore", bucket, "--at", "1h ago").err
    client.set_versioning(bucket, True)
    assert client.restore_page(bucket, at=suspended).at > suspended
    assert "has had versions only since" in zigzag("restore", bucket, "--at", "1h ago").err
    assert "no object or folder" in zigzag("restore", f"{bucket}/typo", "--at", "1h ago").err
    for time, cause in ("yesterday", "isn't a time"), ("2999-01-01", "in the future"):
        assert cause in zigzag("restore", bucket, "--at", time).err
    first = client.put(bucket, "key", b"first")
    client.put(bucket, "key", b"second")
    client.delete(bucket, "key", version_id=first.version_id)
    result = zigzag("restore", bucket, "--at", first.modified.isoformat())
    assert (result.status, "key: its version of that time is gone" in result.err) == (1, True)
    assert contents(client, bucket) == {"from before": b"kept", "key": b"second"}


def test_locks_are_set_shown_and_obeyed(zigzag, client, bucket):
    assert "lock enable" in zigzag("lock", "default", bucket, "governance", "--days", "2").err
    zigzag("lock", "enable", bucket)
    zigzag("lock", "default", bucket, "governance", "--days", "2")
    assert "kept for 2 days, in governance mode" in zigzag("lock", "enable", bucket).out
    client.put(bucket, "key", b"locked")
    path = f"{bucket}/key"
    assert zigzag("lock", "retain", path, "governance", "--days", "1").status == 1
    assert zigzag("lock", "retain", path, "governance", "--until", "2100-01-02 03:04").status == 0
    zigzag("lock", "hold", path, "on")
    assert "governance until 2100-01-02 03:04:00, legal hold" in zigzag("stat", path).out
    assert "legal hold" in zigzag("rm", "--all-versions", "--bypass-governance", path).err
    zigzag("lock", "hold", path, "off")
    assert "governance mode" in zigzag("rm", "--all-versions", path).err
    assert zigzag("rm", "--all-versions", "--bypass-governance", path).out == "Deleted 1 version.\n"


def test_lifecycle_rules_are_added_listed_and_removed(zigzag, client, bucket):
    zigzag(
        "lifecycle",
        "add",
        f"{bucket}/logs/",
        "--expire-date",
        "2099-01-31",
        "--tag",
        "a=b=c",
        "--larger-than",
        "1KiB",
        "--id",
        "one",
    )
    zigzag("lifecycle", "add", bucket, "--noncurrent-days", "3", "--keep", "2", "--markers")
    for bad in [], ["--expire-days", "0"], ["--expire-days", "1", "--tag", "a"], ["--expire-days", "1", "--id", "one"]:
        assert zigzag("lifecycle", "add", bucket, *bad).status == 1
    first, second = client.lifecycle(bucket)
    assert (first.prefix, first.tags, first.larger_than_bytes, str(first.expire_date)) == (
        "logs/",
        {"a": "b=c"},
        1024,
        "2099-01-31",
    )
    assert "removes noncurrent versions after 3 days, but keeps 2" in zigzag("lifecycle", "ls", bucket).out
    assert [zigzag("lifecycle", "rm", bucket, "one").status for _ in range(2)] == [0, 1]
    assert client.lifecycle(bucket) == [second]
