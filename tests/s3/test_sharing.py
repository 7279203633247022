"""Policies, ACLs, ownership and the public access block, as those who set them and those who meet them see them."""

import httpx
import pytest
from botocore import UNSIGNED

from tests.s3.clients import PART, Upload, connect, keys_in, read, refused, send, send_signed
from tests.s3.policies import set_policy, statement

BLOCKS = "BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"
ANYONE = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}


@pytest.fixture(scope="module")
def stranger(shared_cluster):
    return connect(shared_cluster.endpoint, signature_version=UNSIGNED)


@pytest.fixture
def writer(shared_cluster, bucket):
    key = shared_cluster.client.create_key("write", buckets=[bucket])
    client = connect(shared_cluster.endpoint, key.access_key, key.secret_key)
    client.access_key, client.keys = key.access_key, (key.access_key, key.secret_key)
    return client


@pytest.fixture
def seen(shared_cluster, bucket):
    """Which of these objects anyone can read. Both APIs must agree."""

    def seen(*keys):
        starts = f"{shared_cluster.endpoint}/{bucket}", f"{shared_cluster.endpoint}/v1/buckets/{bucket}/objects"
        by_s3, natively = ([key for key in keys if send("GET", f"{start}/{key}").status == 200] for start in starts)
        assert by_s3 == natively
        return by_s3

    return seen


def block(s3, bucket, *names):
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={name: name in names for name in BLOCKS})


def own(s3, bucket, ownership):
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls={"Rules": [{"ObjectOwnership": ownership}]})


def test_a_prefix_is_read_publicly_and_not_listed(s3, stranger, seen, bucket, url):
    for key in (keys := ["media/a", "media/b/c", "private", "media2", "media/../private"]):
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    set_policy(s3, bucket, statement(bucket, "s3:GetObject", "media/*"))
    assert seen(*keys) == ["media/a", "media/b/c", "media/../private"]
    assert send("GET", f"{url}/media/../private").body == b"media/../private"
    assert [send("GET", f"{url}/{key}").status for key in ("media/absent", "absent")] == [404, 403]
    with refused("AccessDenied"):
        stranger.list_objects_v2(Bucket=bucket, Prefix="media/")
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]

    before = s3.get_bucket_policy(Bucket=bucket)["Policy"]
    for bad in statement(bucket, "s3:Invented"), statement(bucket, "s3:*", who="no-such-key"):
        with refused("MalformedPolicy", 400):
            set_policy(s3, bucket, statement(bucket, "s3:*"), bad)
    assert (s3.get_bucket_policy(Bucket=bucket)["Policy"], seen("private")) == (before, [])
    s3.delete_bucket_policy(Bucket=bucket)
    assert seen(*keys) == []


def test_a_listing_is_held_to_its_prefix_on_both_apis(s3, stranger, shared_cluster, bucket):
    set_policy(s3, bucket, statement(bucket, "s3:ListBucket", None, Condition={"StringLike": {"s3:prefix": "a/*"}}))
    native = f"{shared_cluster.endpoint}/v1/buckets/{bucket}/objects"
    assert stranger.list_objects_v2(Bucket=bucket, Prefix="a/b")["KeyCount"] == 0
    with refused("AccessDenied"):
        keys_in(stranger, bucket)
    queries = "prefix=a/", "", "prefix=a", "prefix=a/&prefix=", "key=a/"
    assert [httpx.get(f"{native}?{query}").status_code for query in queries] == [200, 401, 401, 401, 401]


def test_conditions_see_tags_addresses_and_the_transport(s3, seen, bucket, url):
    for key in "yes", "no":
        s3.put_object(Bucket=bucket, Key=key, Tagging=f"open={key}")
    for condition, expected in [
        ({"StringEquals": {"s3:ExistingObjectTag/open": "yes"}}, ["yes"]),
        ({"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}}, ["yes", "no"]),
        ({"DateLessThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}}, []),
        ({"Bool": {"aws:SecureTransport": True}}, []),
        ({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}, []),
    ]:
        set_policy(s3, bucket, statement(bucket, "s3:GetObject", Condition=condition))
        assert seen("yes", "no") == expected
        claims = {"x-forwarded-for": "10.0.0.1", "x-forwarded-proto": "https"}
        assert send("GET", f"{url}/no", headers=claims).status == (200 if "no" in expected else 403)


def test_a_policy_that_demands_encryption_holds_for_every_way_to_write(s3, shared_cluster, bucket):
    s3.put_object(Bucket=bucket, Key="plain", Body=b"x")
    begun, unless = Upload(s3, bucket, "k"), {"StringNotEquals": {"s3:x-amz-server-side-encryption": "AES256"}}
    set_policy(s3, bucket, statement(bucket, "s3:PutObject", effect="Deny", Condition=unless))
    for write in (
        lambda: s3.put_object(Bucket=bucket, Key="k"),
        lambda: s3.copy_object(Bucket=bucket, Key="k", CopySource=f"{bucket}/plain"),
        lambda: Upload(s3, bucket, "k"),
        lambda: begun.add(b"x"),
    ):
        with refused("AccessDenied"):
            write()
    native = f"/v1/buckets/{bucket}/objects/k"
    assert shared_cluster.http.put(native).status_code == 403
    assert shared_cluster.http.put(native, headers={"x-zigzag-encryption": "master-key"}).status_code == 200
    assert Upload(s3, bucket, "k", ServerSideEncryption="AES256").add(bytes(PART), b"x").complete()["ETag"]


def test_a_deny_holds_for_each_key_of_a_batch_and_of_a_restore(s3, shared_cluster, bucket):
    shared_cluster.client.set_versioning(bucket, True)
    for key in "kept/a", "b":
        s3.put_object(Bucket=bucket, Key=key)
    set_policy(s3, bucket, statement(bucket, "s3:DeleteObject", "kept/*", effect="Deny"))
    version = s3.head_object(Bucket=bucket, Key="kept/a")["VersionId"]
    named = [{"Key": "kept/a"}, {"Key": "b"}, {"Key": "kept/a", "VersionId": version}]
    reply = s3.delete_objects(Bucket=bucket, Delete={"Objects": named})
    assert [each["Key"] for each in reply["Deleted"]] == ["b"]
    assert [(each["Key"], each["Code"]) for each in reply["Errors"]] == [("kept/a", "AccessDenied")] * 2
    restore = shared_cluster.http.post(f"/v1/buckets/{bucket}/restore", json={"at": "2020-01-01T00:00:00Z"})
    assert (restore.status_code, keys_in(s3, bucket)) == (403, ["kept/a"])


def test_a_write_key_publishes_only_where_an_admin_allows_it(s3, writer, seen, bucket):
    writer.put_object(Bucket=bucket, Key="k", ACL="private")
    public = {"Bucket": bucket, "ACL": "public-read"}
    grants = {"Owner": {"ID": "zigzag"}, "Grants": [{"Grantee": ANYONE, "Permission": "READ"}]}
    for attempt in (
        lambda: writer.put_object(**public, Key="k"),
        lambda: writer.put_object(Bucket=bucket, Key="k", GrantRead=f"uri={ANYONE['URI']}"),
        lambda: writer.put_object_acl(Bucket=bucket, Key="k", AccessControlPolicy=grants),
        lambda: writer.copy_object(**public, Key="copy", CopySource=f"{bucket}/k"),
        lambda: writer.create_bucket(**public),
    ):
        with refused("AccessDenied"):
            attempt()
    set_policy(s3, bucket, statement(bucket, "s3:PutObjectAcl", "media/*", who=writer.access_key))
    writer.put_object(**public, Key="media/a")
    Upload(writer, bucket, "media/b", ACL="public-read").add(b"x").complete()
    writer.copy_object(Bucket=bucket, Key="media/copy", CopySource=f"{bucket}/media/a")
    with refused("AccessDenied"):
        writer.put_object(**public, Key="k")
    assert seen("k", "media/a", "media/b", "media/copy") == ["media/a", "media/b"]
    assert writer.get_object_acl(Bucket=bucket, Key="media/a")["Grants"][0] == grants["Grants"][0]
    writer.put_object(Bucket=bucket, Key="media/a")
    writer.put_object_acl(Bucket=bucket, Key="media/b", ACL="private")
    assert seen("media/a", "media/b") == []


def test_a_policy_that_names_a_revoked_key_can_still_be_edited(s3, shared_cluster, writer, bucket):
    set_policy(s3, bucket, old := statement(bucket, "s3:PutObjectAcl", who=writer.access_key))
    shared_cluster.client.revoke_key(writer.access_key)
    set_policy(s3, bucket, old, statement(bucket, "s3:GetObject"))
    assert len(shared_cluster.client.policy(bucket)["Statement"]) == 2


def test_a_write_key_publishes_nothing_by_a_patch_a_restore_or_a_copy(s3, writer, shared_cluster, seen, bucket):
    admin, native = shared_cluster.client, f"/v1/buckets/{bucket}"
    admin.set_versioning(bucket, True)
    s3.put_object(Bucket=bucket, Key="k", Body=b"logo", ACL="public-read")
    then = next(iter(admin.versions(bucket))).modified.isoformat()
    assert shared_cluster.http.patch(f"{native}/objects/k?offset=0", content=b"x", auth=writer.keys).status_code == 403
    with refused("AccessDenied"):
        writer.put_object(Bucket=bucket, Key="k", Body=b"x", WriteOffsetBytes=4)
    for keys, expected in (writer.keys, []), (shared_cluster.http.auth, ["k"]):
        s3.put_object(Bucket=bucket, Key="k")
        replies = [shared_cluster.http.post(f"{native}/restore", json={"at": then}, auth=keys) for _ in range(2)]
        assert ([len(reply.json()["changes"]) for reply in replies], seen("k")) == ([1, 0], expected)

    s3.put_object(Bucket=bucket, Key="tagged", Tagging="open=yes")
    set_policy(s3, bucket, statement(bucket, "s3:PutObjectTagging", who=writer.access_key, effect="Deny"))
    with refused("AccessDenied"):
        writer.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/tagged")


def test_a_policy_for_everyone_gives_nobody_an_admins_powers(s3, stranger, writer, bucket):
    set_policy(s3, bucket, statement(bucket, "s3:*"), statement(bucket, "s3:*", None))
    stranger.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": []})
    for client in stranger, writer:
        for attempt in client.delete_bucket_policy, client.delete_bucket:
            with refused("AccessDenied"):
                attempt(Bucket=bucket)


def test_a_write_once_policy_lets_nothing_be_overwritten(s3, shared_cluster, bucket, url):
    unless = {"Null": {"s3:if-none-match": "true"}, "Bool": {"s3:ObjectCreationOperation": "true"}}
    set_policy(s3, bucket, statement(bucket, "s3:PutObject", effect="Deny", Condition=unless))
    upload = Upload(s3, bucket, "k").add(b"first")
    with refused("AccessDenied"):
        upload.complete()
    upload.complete(IfNoneMatch="*")
    for said, status in ("*", 412), ('"other"', 403), ("", 403):
        headers = {"if-none-match": said}
        assert send_signed("PUT", f"{url}/k", b"", headers).status == status
        assert shared_cluster.http.put(f"/v1/buckets/{bucket}/objects/k", headers=headers).status_code == status


def test_those_who_may_not_read_learn_no_metadata_and_not_whether_a_bucket_exists(s3, shared_cluster, bucket):
    s3.put_object(Bucket=bucket, Key="k", Metadata={"patient": "Jane"})
    for name in bucket, "no-such-bucket":
        for rest in "k?versionId=bad", "k" * 1100:
            assert send("GET", f"{shared_cluster.endpoint}/{name}/{rest}").status == 403
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    [listed] = httpx.get(f"{shared_cluster.endpoint}/v1/buckets/{bucket}/objects").json()["objects"]
    assert (listed["metadata"], shared_cluster.client.list_page(bucket).objects[0].metadata) == (
        {},
        {"patient": "Jane"},
    )


def test_a_files_name_cannot_blow_a_form_up(url):
    reply = httpx.post(
        url, data={"key": "k", "x-amz-tagging": "${filename}" * 5000}, files={"file": ("a&" * 1900, b"")}
    )
    assert (reply.status_code, "MaxPostPreDataLengthExceeded" in reply.text) == (400, True)


def test_what_was_public_is_not_once_it_is_replaced(s3, stranger, shared_cluster, bucket):
    shared_cluster.client.set_versioning(bucket, True)
    version = s3.put_object(Bucket=bucket, Key="k", Body=b"old", ACL="public-read")["VersionId"]
    assert read(stranger, bucket, "k", VersionId=version) == b"old"
    s3.delete_object(Bucket=bucket, Key="k")
    for arguments in {}, {"VersionId": version}:
        with refused("AccessDenied"):
            read(stranger, bucket, "k", **arguments)


def test_a_buckets_acl_lets_others_list_and_write_but_not_read(s3, stranger, seen, bucket):
    s3.put_object(Bucket=bucket, Key="private")
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    stranger.put_object(Bucket=bucket, Key="dropped")
    assert (keys_in(stranger, bucket), seen("private", "dropped")) == (["dropped", "private"], [])
    for attempt in (
        lambda: stranger.put_object_acl(Bucket=bucket, Key="private", ACL="public-read"),
        lambda: stranger.copy_object(Bucket=bucket, Key="k", CopySource=f"{bucket}/private", ACL="public-read"),
        lambda: stranger.put_object(Bucket=bucket, Key="private", Body=b"x", WriteOffsetBytes=1),
    ):
        with refused("AccessDenied"):
            attempt()


def test_an_acl_can_name_a_key(s3, shared_cluster, seen, bucket):
    key = shared_cluster.client.create_key("read", buckets=["other"])
    guest = connect(shared_cluster.endpoint, key.access_key, key.secret_key)
    s3.put_object(Bucket=bucket, Key="named", Body=b"x", GrantRead=f'id="{key.access_key}"')
    s3.put_object(Bucket=bucket, Key="any", Body=b"y", ACL="authenticated-read")
    assert (read(guest, bucket, "named"), read(guest, bucket, "any"), seen("named", "any")) == (b"x", b"y", [])
    for arguments in {"GrantRead": "id=nobody"}, {"GrantRead": "id=/anyone"}, {"ACL": "invented"}:
        with refused("InvalidArgument", 400):
            s3.put_object_acl(Bucket=bucket, Key="named", **arguments)


def test_the_block_refuses_and_overrides_and_only_an_admin_loosens_it(s3, writer, shared_cluster, seen, bucket):
    s3.put_object(Bucket=bucket, Key="by-acl", ACL="public-read")
    s3.put_object(Bucket=bucket, Key="by-policy")
    set_policy(s3, bucket, public := statement(bucket, "s3:GetObject", "by-policy"))
    block(writer, bucket, "BlockPublicAcls", "BlockPublicPolicy")
    for attempt in (
        lambda: s3.put_object(Bucket=bucket, Key="k", ACL="public-read"),
        lambda: s3.put_object_acl(Bucket=bucket, Key="by-policy", ACL="authenticated-read"),
        lambda: s3.put_bucket_acl(Bucket=bucket, ACL="public-read"),
        lambda: set_policy(s3, bucket, public),
        lambda: block(writer, bucket, "BlockPublicAcls"),
        lambda: writer.delete_public_access_block(Bucket=bucket),
    ):
        with refused("AccessDenied"):
            attempt()
    assert shared_cluster.http.patch(f"/v1/buckets/{bucket}", json={"public": True}).status_code == 403
    assert seen("by-acl", "by-policy") == ["by-acl", "by-policy"]
    for name, left in ("IgnorePublicAcls", "by-policy"), ("RestrictPublicBuckets", "by-acl"):
        block(s3, bucket, name)
        assert seen("by-acl", "by-policy") == [left]
    s3.delete_public_access_block(Bucket=bucket)
    shared_cluster.client.set_public(bucket, True)
    block(writer, bucket, *BLOCKS)
    assert seen("by-acl", "by-policy") == []


def test_enforced_ownership_turns_acls_off(s3, writer, seen, bucket):
    s3.put_object(Bucket=bucket, Key="k", ACL="public-read")
    own(writer, bucket, "BucketOwnerEnforced")
    assert (seen("k"), len(s3.get_object_acl(Bucket=bucket, Key="k")["Grants"])) == ([], 1)
    s3.put_object(Bucket=bucket, Key="other", ACL="private")
    with refused("AccessControlListNotSupported", 400):
        s3.put_object(Bucket=bucket, Key="other", ACL="public-read")
    with refused("AccessDenied"):
        own(writer, bucket, "ObjectWriter")
    s3.delete_bucket_ownership_controls(Bucket=bucket)
    assert seen("k") == ["k"]


def test_a_bucket_that_is_made_again_has_nothing_of_the_old_one(s3, seen, bucket):
    set_policy(s3, bucket, statement(bucket, "s3:GetObject"), statement(bucket, "s3:PutObject", effect="Deny"))
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    s3.put_object(Bucket=bucket, Key="k")
    assert seen("k") == []


def test_a_storage_class_is_reported_back(s3, bucket):
    s3.put_object(Bucket=bucket, Key="a", StorageClass="STANDARD_IA")
    Upload(s3, bucket, "b", StorageClass="ONEZONE_IA").add(b"x").complete()
    s3.copy_object(Bucket=bucket, Key="c", CopySource=f"{bucket}/a")
    s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/b", StorageClass="GLACIER_IR")
    expected = ["STANDARD_IA", "GLACIER_IR", "STANDARD"]
    assert [each["StorageClass"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == expected
    assert [s3.head_object(Bucket=bucket, Key=key).get("StorageClass", "STANDARD") for key in "abc"] == expected
    with refused("InvalidStorageClass", 400):
        s3.put_object(Bucket=bucket, Key="a", StorageClass="TAPE")


def test_a_presigned_put_of_version_2_serves_no_other_write(s3, shared_cluster, bucket):
    signer = connect(shared_cluster.endpoint, signature_version="s3")
    signed = signer.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "k"})
    assert send("PUT", signed, b"x").status == 200
    for name in "acl", "legal-hold", "retention":
        assert send("PUT", f"{signed}&{name}", b"").error == (403, "SignatureDoesNotMatch")
