import json
from pathlib import Path

import pytest


def test_a_limit_that_is_left_out_stays(zigzag, client, bucket):
    def limits(*options):
        found = json.loads(zigzag("quota", bucket, "--json", *options).out)
        return found["max_bytes"], found["max_objects"]

    client.put(bucket, "key", b"data")
    assert zigzag("quota", bucket).out == "There is no quota.\n"
    assert limits("--size", "10GB") == (10**10, None)
    assert zigzag("quota", bucket).out == "Size     4 B of 9.3 GiB\nObjects  1, with no limit\n"
    assert limits("--objects", 0) == limits() == (10**10, 0)
    Path("file").write_text("data")
    assert "quota" in zigzag("put", "file", bucket).err
    assert limits("--size", "off") == (None, 0)
    assert limits("--lift") == (None, None)


@pytest.mark.parametrize(
    ("options", "status"),
    [("--size 1,5GB", 1), ("--size=", 1), ("--objects 1e3", 1), ("--size 99EB", 1), ("--lift --objects 1", 2)],
)
def test_a_bad_limit_changes_nothing(zigzag, client, bucket, options, status):
    before = client.set_quota(bucket, max_bytes=5, max_objects=5)
    assert zigzag("quota", bucket, *options.split()).status == status
    assert client.quota(bucket) == before
