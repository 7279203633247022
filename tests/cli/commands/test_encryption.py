import json
import signal
from pathlib import Path

import pytest

from tests.cluster.operating import test_up
from tests.harness import BUCKET, wait_for
from zigzag_cli.local_cluster.addresses import free_port_range

spawn = test_up.zigzag


def test_encryption_is_switched_with_a_warning_and_shown(zigzag, client, bucket):
    assert zigzag("encryption", bucket).out == "Encryption is off.\n"
    warning = zigzag("encryption", bucket, "on").err
    assert "BACK UP" in warning
    assert client.master_key().file in warning
    assert zigzag("encryption", bucket).out == "Encryption is on.\n"
    assert f"{bucket}  (encrypted)" in zigzag("ls").out
    assert zigzag("encryption", bucket, "off").err == ""
    assert not client.bucket(bucket).encrypted


def test_a_key_that_may_not_see_the_file_is_warned_too(zigzag, client, bucket, monkeypatch):
    key = client.create_key("write")
    monkeypatch.setenv("ZIGZAG_ACCESS_KEY", key.access_key)
    monkeypatch.setenv("ZIGZAG_SECRET_KEY", key.secret_key)
    result = zigzag("encryption", bucket, "on")
    assert (result.status, "BACK UP" in result.err) == (0, True)


def test_put_encrypts_and_stat_shows_it(zigzag, bucket, monkeypatch):
    Path("file").write_text("data")
    zigzag("put", "file", f"{bucket}/plain")
    zigzag("put", "--encrypt", "file", bucket)
    with Path("file").open() as source:
        monkeypatch.setattr("sys.stdin", source)
        zigzag("put", "--encrypt", "-", f"{bucket}/piped")
    shown = ["with the master key" in zigzag("stat", f"{bucket}/{key}").out for key in ("plain", "file", "piped")]
    assert shown == [False, True, True]


def test_rotate_says_to_back_up_and_to_copy(zigzag, client):
    before = json.loads(zigzag("master-key", "status", "--json").out)
    for options in [], ["--keep-file"]:
        result = zigzag("master-key", "rotate", *options)
        assert all(words in result.err for words in ("BACK UP", before["file"], "every other coordinator"))
    after = client.master_key()
    assert after.held[1:] == before["held"]
    assert after.in_use in zigzag("master-key", "status").out


@pytest.mark.slow
def test_a_master_key_is_announced_once_and_missed_when_it_is_lost(run, spawn, tmp_path):
    folder = tmp_path / "data"
    file, place = folder / "zigzag-master.key", ("--dir", folder)

    def stop(up):
        up.process.send_signal(signal.SIGINT)
        assert up.process.wait(120) == 0
        return up.output

    up = spawn("up", *place, "--nodes", 4, "--k", 2, "--port", free_port_range(5), "--buckets", BUCKET)
    up.cluster_file(folder)
    assert run("encryption", BUCKET, "on", *place).status == 0
    assert f"!!! A master key was generated in {file}." in stop(up)

    file.rename(tmp_path / "copy")
    up = spawn("up", *place)
    up.cluster_file(folder)
    result = run("master-key", "status", *place)
    assert (result.status, str(file) in result.err) == (1, True)
    wait_for(lambda: json.loads(run("status", "--json", *place).out)["backup_lag"] == 0, "the catalog's backup")
    assert "generated" not in stop(up)

    recovery = spawn("recover", "--force", *place)
    assert recovery.process.wait(120) == 0, recovery.output
    assert f"put your copy at {file}" in recovery.output
