"""Who may use the native routes of versions and locks, and what they refuse."""

import json
from datetime import UTC, datetime

import pytest

from zigzag_client import (
    AccessDeniedError,
    Client,
    InvalidRequestError,
    NoSuchVersionError,
    ObjectLockedError,
    Retention,
)

NOW = {"at": "2020-01-01T00:00:00Z"}


@pytest.fixture
def version(shared_cluster, bucket):
    shared_cluster.client.set_versioning(bucket, True)
    shared_cluster.client.set_object_lock(bucket)
    return shared_cluster.client.put(bucket, "key", b"first").version_id


def test_each_route_needs_a_key_to_its_bucket_and_each_change_a_write_key(shared_cluster, bucket, version):
    reads = [("GET", path, None) for path in ("", "/versions", "/lifecycle", f"/versions/key?version_id={version}")]
    writes = [
        ("PUT", "/versioning", {"enabled": True}),
        ("PUT", "/object-lock", {}),
        ("PUT", "/lifecycle", {"rules": []}),
        ("PATCH", "/locks/key", {"legal_hold": False}),
        ("POST", "/undelete/key", None),
        ("POST", "/restore", {"at": datetime.now(UTC).isoformat()}),
        ("DELETE", f"/versions/key?version_id={version}", None),
    ]
    for permission, granted, allowed in (
        ("write", "other", []),
        ("read", bucket, reads),
        ("write", bucket, reads + writes),
    ):
        key = shared_cluster.client.create_key(permission, buckets=[granted])
        for method, path, body in reads + writes:
            reply = shared_cluster.http.request(
                method, f"/v1/buckets/{bucket}{path}", json=body, auth=(key.access_key, key.secret_key)
            )
            assert reply.is_success if (method, path, body) in allowed else reply.status_code == 403, (permission, path)


def test_a_write_key_cannot_weaken_a_lock(shared_cluster, bucket, version):
    key, retention = shared_cluster.client.create_key("write"), Retention(mode="governance", until="2099-01-01T00:00Z")
    with Client(shared_cluster.endpoint, key.access_key, key.secret_key) as writer:
        writer.set_retention(bucket, "key", retention)
        with pytest.raises(ObjectLockedError):
            writer.delete(bucket, "key", version_id=version, bypass_governance=True)
        with pytest.raises(ObjectLockedError):
            writer.set_retention(bucket, "key", None, bypass_governance=True)
        writer.set_legal_hold(bucket, "key", True)
        with pytest.raises(AccessDeniedError):
            writer.set_legal_hold(bucket, "key", False)
        info = writer.stat(bucket, "key")
    assert (info.version_id, info.retention, info.legal_hold) == (version, retention, True)


def test_a_slip_is_refused_and_never_taken_for_something_larger(shared_cluster, bucket, version):
    client, base = shared_cluster.client, f"/v1/buckets/{bucket}"
    for method, path, body in [
        ("DELETE", f"/objects/key?version_id={version}", None),
        ("DELETE", "/versions/key", None),
        ("DELETE", "/versions/key?version_id=", None),
        ("POST", "/restore", NOW | {"dryrun": True}),
        ("POST", "/restore", {"at": "2020-01-01T00:00:00"}),
        ("PUT", "/lifecycle", {"rules": [{"prefixes": "logs/", "expire_days": 1}]}),
    ]:
        assert shared_cluster.http.request(method, base + path, json=body).status_code == 400, (path, body)
    for method, path, body in [
        ("POST", f"{base}/restore", NOW | {"prefix": "\ud800"}),
        ("PUT", f"{base}/lifecycle", {"rules": [{"tags": {"\udfff": ""}, "expire_days": 1}]}),
        ("POST", "/v1/keys", {"permission": "read", "buckets": ["\ud800"]}),
    ]:
        reply = shared_cluster.http.request(
            method, path, content=json.dumps(body), headers={"content-type": "application/json"}
        )
        assert (reply.status_code, "valid Unicode" in reply.text) == (400, True), path
    with pytest.raises(InvalidRequestError):
        client.restore(bucket, "\ud800", at=datetime.now(UTC))
    with pytest.raises(InvalidRequestError):
        client.restore(bucket, at=datetime(2020, 1, 1))
    assert ([each.version_id for each in client.versions(bucket)], client.lifecycle(bucket)) == ([version], [])


def test_one_keys_versions_are_paged_without_those_of_longer_keys(shared_cluster, bucket, version):
    client = shared_cluster.client
    client.put(bucket, "key2", b"")
    client.delete(bucket, "key")
    first = client.versions_page(bucket, key="key", limit=1)
    second = client.versions_page(bucket, key="key", after=first.next, after_version_id=first.next_version_id, limit=1)
    assert ([each.version_id for each in second.versions], second.next) == ([version], None)
    with pytest.raises(NoSuchVersionError, match="delete marker"):
        client.get(bucket, "key", version_id=first.versions[0].version_id)
    with client.stream(bucket, "key", offset=1, version_id=version) as reader:
        assert reader.read() == b"irst"
    link = shared_cluster.http.post(f"/v1/buckets/{bucket}/links/key", params={"version_id": version}).json()["url"]
    assert shared_cluster.http.get(link, auth=None).content == b"first"
