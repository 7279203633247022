"""Policies, encryption, quotas and limited keys."""

import json
from datetime import UTC, datetime, timedelta

import httpx
import pytest

import zigzag_client as zigzag
from tests.client.test_protocol import Script, pauses, refusal, scripted  # noqa: F401
from tests.harness import wait_for

# ruff: noqa: F811

TWO_ENDPOINTS = ["http://a.test", "http://b.test"]


def test_a_policy_is_set_read_and_removed(sdk, bucket):
    statement = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{bucket}/é*"}
    policy = {"Statement": [statement]}
    for given in policy, json.dumps(policy, indent=2):
        assert sdk.policy(bucket) is None
        sdk.set_policy(bucket, given)
        assert (sdk.policy(bucket), sdk.bucket(bucket).open) == (policy, True)
        for bad in {}, "", "{", "\ud800", {"Statement": {b"bytes"}}:
            with pytest.raises(zigzag.MalformedPolicyError):
                sdk.set_policy(bucket, bad)
        assert sdk.policy(bucket) == policy
        sdk.set_policy(bucket, None)
    with pytest.raises(zigzag.NoSuchBucketError):
        sdk.policy("no-such-bucket")


def test_objects_are_encrypted_when_they_or_their_bucket_ask(sdk, bucket, tmp_path):
    (tmp_path / "file").write_bytes(b"data")
    assert sdk.put(bucket, "plain", b"data").encryption is None
    sdk.put(bucket, "bytes", b"data", encrypt=True)
    sdk.put(bucket, "pieces", iter([b"da", b"ta"]), encrypt=True)
    sdk.put_file(bucket, "file", tmp_path / "file", encrypt=True)
    assert sdk.set_encryption(bucket, True).encrypted
    sdk.put(bucket, "default", b"data")
    assert not sdk.set_encryption(bucket, False).encrypted
    assert sdk.stat(bucket, "plain").encryption is None
    for key in "bytes", "pieces", "file", "default":
        with sdk.stream(bucket, key, offset=1) as reader:
            assert (reader.info.encryption, reader.read()) == ("master-key", b"ata")
        assert sdk.stat(bucket, key).encryption == "master-key"


def test_objects_outlive_a_rotation(sdk, bucket):
    sdk.put(bucket, "key", b"data", encrypt=True)
    before, after = sdk.master_key(), sdk.rotate_master_key()
    assert after.held == [after.in_use, *before.held]
    assert sdk.rotate_master_key(generate=False) == after
    assert sdk.get(bucket, "key") == b"data"


def test_a_quota_counts_refuses_and_is_lifted(sdk, bucket):
    sdk.put(bucket, "first", b"data")
    status = sdk.set_quota(bucket, max_bytes=6)
    assert status == sdk.quota(bucket) == zigzag.QuotaStatus(max_bytes=6, used_bytes=4, used_objects=1)
    with pytest.raises(zigzag.QuotaExceededError):
        sdk.put(bucket, "second", b"data")
    with pytest.raises(zigzag.InvalidRequestError):
        sdk.set_quota(bucket, max_objects=-1)
    assert sdk.set_quota(bucket) == zigzag.QuotaStatus()


def test_a_key_is_held_to_its_prefix(sdk, make_client, shared_cluster, bucket):
    end = datetime.now(UTC).replace(microsecond=0) + timedelta(days=1)
    key = sdk.create_key("write", buckets=[bucket], prefix="mine/", expires=end)
    assert (key.prefix, key.expires) == ("mine/", end)
    held = make_client(shared_cluster.endpoint, key.access_key, key.secret_key)
    held.put(bucket, "mine/a", b"data")
    with pytest.raises(zigzag.AccessDeniedError, match="mine/"):
        held.put(bucket, "other", b"data")
    with pytest.raises(zigzag.InvalidRequestError, match="timezone"):
        sdk.create_key("read", expires=end.replace(tzinfo=None))


@pytest.mark.slow
def test_a_key_expires(sdk, make_client, shared_cluster, bucket):
    key = sdk.create_key("read", expires=datetime.now(UTC) + timedelta(seconds=5))
    wait_for(lambda: datetime.now(UTC) > key.expires)
    expired = make_client(shared_cluster.endpoint, key.access_key, key.secret_key)
    for call in expired.get, expired.stat:
        with pytest.raises(zigzag.KeyExpiredError):
            call(bucket, "key")


def test_an_older_coordinator_is_sent_no_field_that_it_would_refuse(scripted):
    script = Script(refusal(403, "AccessDenied"))
    with pytest.raises(zigzag.AccessDeniedError):
        scripted(script).create_key("read")
    assert json.loads(script.requests[0].content).keys() == {"permission", "buckets", "name"}


def test_a_put_that_was_not_encrypted_is_no_success(scripted):
    stored = {"key": "k", "size": 0, "etag": "e", "crc64nvme": "0" * 16, "modified": 0, "content_type": "a/b"}
    script = Script(httpx.Response(200, json=stored | {"metadata": {}}))
    with pytest.raises(zigzag.ProtocolError, match="NOT encrypted"):
        scripted(script).put("bucket", "k", b"", encrypt=True)


def test_each_coordinator_is_asked_once_for_a_master_key(scripted, pauses):
    script = Script(*(refusal(503, "MasterKeyUnavailable") for _ in TWO_ENDPOINTS))
    with pytest.raises(zigzag.MasterKeyUnavailableError):
        scripted(script, TWO_ENDPOINTS).get("bucket", "key")
    assert ([request.url.host for request in script.requests], pauses) == (["a.test", "b.test"], [])


def test_a_coordinator_that_may_have_the_master_key_is_waited_for(scripted, pauses):
    lacking = (refusal(503, "MasterKeyUnavailable") for _ in range(2))
    script = Script(next(lacking), httpx.ConnectError("refused"), next(lacking), refusal(500, "DecryptionFailed"))
    with pytest.raises(zigzag.DecryptionError):
        scripted(script, TWO_ENDPOINTS).get("bucket", "key")
    assert len(pauses) == 1


def test_a_rotation_whose_reply_is_lost_is_not_sent_again(scripted):
    script = Script(httpx.ReadError("reset"))
    with pytest.raises(zigzag.OutcomeUnknownError):
        scripted(script, TWO_ENDPOINTS).rotate_master_key()
    assert len(script.requests) == 1


def test_only_the_count_of_a_quota_outlasts_the_timeout(scripted):
    script = Script(httpx.Response(200, json={}), httpx.Response(200, json={}))
    sdk = scripted(script, timeout=2)
    sdk.set_quota("bucket", max_objects=1)
    sdk.quota("bucket")
    assert [request.extensions["timeout"]["read"] for request in script.requests] == [3600, 2]
