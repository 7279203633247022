import secrets
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from tests.harness import wait_for
from tests.s3.clients import Upload, connect, keys_in, read, refused, send_signed
from zigzag_client import ObjectLockedError

BYPASS = {"BypassGovernanceRetention": True}


def in_days(days):
    return datetime.now(UTC) + timedelta(days=days)


def retention(mode, until):
    return {"Retention": {"Mode": mode, "RetainUntilDate": until}}


def put(s3, bucket, mode=None, until=None, **arguments):
    lock = {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until or in_days(1)} if mode else {}
    version = s3.put_object(Bucket=bucket, Key="k", Body=b"locked", **lock, **arguments)["VersionId"]
    return {"Bucket": bucket, "Key": "k", "VersionId": version}


def set_default(s3, bucket, **default):
    rule = {"Rule": {"DefaultRetention": default}} if default else {}
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled", **rule})


@pytest.fixture
def vault(s3):
    s3.create_bucket(Bucket=(name := f"test-{secrets.token_hex(6)}"), ObjectLockEnabledForBucket=True)
    return name


@pytest.fixture(scope="module")
def writer(shared_cluster):
    key = shared_cluster.client.create_key("write")
    with closing(connect(shared_cluster.endpoint, key.access_key, key.secret_key)) as client:
        yield client


def test_not_even_the_root_key_has_a_way_past_compliance(s3, shared_cluster, vault):
    client, locked = shared_cluster.client, put(s3, vault, "COMPLIANCE")
    for weaker in retention("COMPLIANCE", in_days(0.5)), retention("GOVERNANCE", in_days(2)), {"Retention": {}}:
        with refused("AccessDenied", 403):
            s3.put_object_retention(**locked, **weaker, **BYPASS)
    with refused("InvalidBucketState", 409):
        s3.put_bucket_versioning(Bucket=vault, VersioningConfiguration={"Status": "Suspended"})
    for covering in (lambda: None, lambda: client.patch(vault, "k", 0, b"XX"), lambda: client.delete(vault, "k")):
        covering()
        with refused("AccessDenied", 403):
            s3.delete_object(**locked, **BYPASS)
        named = {"Objects": [{"Key": "k", "VersionId": locked["VersionId"]}]}
        assert s3.delete_objects(Bucket=vault, Delete=named, **BYPASS)["Errors"][0]["Code"] == "AccessDenied"
        with pytest.raises(ObjectLockedError, match="compliance mode until"):
            client.delete(vault, "k", version_id=locked["VersionId"], bypass_governance=True)
        with refused("BucketNotEmpty"):
            s3.delete_bucket(Bucket=vault)
    for version in list(client.versions(vault))[:-1]:
        client.delete(vault, "k", version_id=version.version_id)
    assert read(s3, vault, "k") == b"locked"


def test_governance_and_holds_give_way_only_to_an_admin_who_asks(s3, writer, vault):
    locked = put(writer, vault, "GOVERNANCE", ObjectLockLegalHoldStatus="ON")
    shown = writer.get_object_retention(**locked)["Retention"]
    writer.put_object_retention(**locked, Retention=shown)
    writer.put_object_retention(**locked, **retention("GOVERNANCE", in_days(2)))
    with refused("AccessDenied"):
        writer.put_object_legal_hold(**locked, LegalHold={"Status": "OFF"})
    with refused("AccessDenied"):
        s3.delete_object(**locked, **BYPASS)
    s3.put_object_legal_hold(**locked, LegalHold={"Status": "OFF"})
    for client, asks in (writer, BYPASS), (s3, {}):
        with refused("AccessDenied"):
            client.delete_object(**locked, **asks)
        with refused("AccessDenied"):
            client.put_object_retention(**locked, Retention=shown, **asks)
    s3.delete_object(**locked, **BYPASS)
    s3.delete_bucket(Bucket=vault)


def test_a_retention_ends_by_itself(s3, shared_cluster, vault):
    end = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=4)
    locked = put(s3, vault, "COMPLIANCE", end)
    target = f"{shared_cluster.endpoint}/{vault}/k?versionId={locked['VersionId']}"
    wait_for(lambda: send_signed("DELETE", target).status == 204, "the retention to end")
    assert datetime.now(UTC) >= end


def test_every_kind_of_new_version_gets_the_default_and_no_copy_its_sources_lock(s3, writer, shared_cluster, vault):
    source = put(s3, vault, "COMPLIANCE", ObjectLockLegalHoldStatus="ON")
    set_default(writer, vault, Mode="GOVERNANCE", Days=5)
    for weaker in {}, {"Mode": "GOVERNANCE", "Days": 4}:
        with refused("AccessDenied"):
            set_default(writer, vault, **weaker)
    s3.copy_object(Bucket=vault, Key="copied", CopySource=source)
    s3.put_object(Bucket=vault, Key="put")
    s3.put_object(Bucket=vault, Key="k", Body=b"!", WriteOffsetBytes=6)
    Upload(s3, vault, "uploaded").add(b"part").complete()
    for key in "copied", "put", "k", "uploaded":
        head = s3.head_object(Bucket=vault, Key=key)
        assert (head["ObjectLockMode"], head.get("ObjectLockLegalHoldStatus")) == ("GOVERNANCE", None), key
        assert in_days(4.9) < head["ObjectLockRetainUntilDate"] < in_days(5.1)
    Upload(s3, vault, "own", ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=in_days(1)).add(b"a").complete()
    assert shared_cluster.client.stat(vault, "own").retention.mode == "compliance"


def test_a_lock_that_cannot_be_had_stores_nothing(s3, vault, bucket):
    with refused("InvalidRequest"):
        put(s3, bucket, "GOVERNANCE")
    with refused("InvalidRequest"):
        Upload(s3, bucket, "k", ObjectLockLegalHoldStatus="ON")
    with refused("InvalidBucketState"):
        s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    for until in in_days(-1), datetime(9999, 12, 31, tzinfo=UTC):
        with refused("InvalidArgument"):
            put(s3, vault, "GOVERNANCE", until)
    with refused("InvalidArgument"):
        put(s3, vault, ObjectLockMode="GOVERNANCE")
    for period in {"Days": 0}, {"Years": -1}, {"Years": 101}:
        with refused("InvalidRetentionPeriod"):
            set_default(s3, vault, Mode="GOVERNANCE", **period)
    assert keys_in(s3, vault) == keys_in(s3, bucket) == []
