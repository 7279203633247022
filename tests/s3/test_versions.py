from contextlib import closing
from xml.etree import ElementTree

import pytest

from tests.harness import random_bytes
from tests.s3.clients import AWKWARD_KEYS, PART, Upload, connect, keys_in, read, refused, send, send_signed


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def put(s3, bucket, key, body=b"", **arguments):
    return s3.put_object(Bucket=bucket, Key=key, Body=body, **arguments).get("VersionId")


def ids(s3, bucket, kind="Versions"):
    return [entry["VersionId"] for entry in s3.list_object_versions(Bucket=bucket).get(kind, [])]


@pytest.fixture
def versioned(s3, bucket):
    set_versioning(s3, bucket, "Enabled")
    return bucket


def test_what_was_there_becomes_the_null_version_which_suspension_replaces(s3, bucket):
    assert put(s3, bucket, "k", b"before") is None
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    assert "VersionId" not in s3.head_object(Bucket=bucket, Key="k")
    set_versioning(s3, bucket, "Enabled")
    assert s3.head_object(Bucket=bucket, Key="k")["VersionId"] == "null"
    kept = put(s3, bucket, "k", b"enabled")
    assert (ids(s3, bucket), read(s3, bucket, "k", VersionId="null")) == ([kept, "null"], b"before")
    set_versioning(s3, bucket, "Suspended")
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == "Suspended"
    assert put(s3, bucket, "k", b"suspended") is None
    assert (ids(s3, bucket), read(s3, bucket, "k", VersionId="null")) == (["null", kept], b"suspended")
    s3.delete_object(Bucket=bucket, Key="k")
    assert (ids(s3, bucket), ids(s3, bucket, "DeleteMarkers")) == ([kept], ["null"])


def test_a_delete_marker_hides_an_object_until_it_is_deleted(s3, versioned, url):
    version = put(s3, versioned, "dir/k", b"kept")
    deleted = s3.delete_object(Bucket=versioned, Key="dir/k")
    marker = deleted["VersionId"]
    assert deleted["DeleteMarker"]
    assert "CommonPrefixes" not in s3.list_objects_v2(Bucket=versioned, Delimiter="/")
    for query, error in ("", (404, "NoSuchKey")), (f"?versionId={marker}", (405, "MethodNotAllowed")):
        reply = send_signed("GET", f"{url}/dir/k{query}")
        assert (reply.error, reply.headers["x-amz-delete-marker"], reply.headers["x-amz-version-id"]) == (
            error,
            "true",
            marker,
        )
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=versioned)
    put(s3, versioned, "dir/k", b"new", IfNoneMatch="*")
    objects = [{"Key": "dir/k", "VersionId": each} for each in (ids(s3, versioned)[0], marker)]
    reply = s3.delete_objects(Bucket=versioned, Delete={"Objects": objects})
    assert reply["Deleted"] == [objects[0], objects[1] | {"DeleteMarker": True, "DeleteMarkerVersionId": marker}]
    assert (read(s3, versioned, "dir/k"), ids(s3, versioned)) == (b"kept", [version])


def test_every_operation_that_takes_a_version_id_heeds_it(s3, versioned):
    bodies = random_bytes(PART), b"tail"
    old = {"Bucket": versioned, "Key": "k"}
    old["VersionId"] = Upload(s3, versioned, "k", Tagging="age=old").add(*bodies).complete()["VersionId"]
    appended = put(s3, versioned, "k", b"more", WriteOffsetBytes=PART + 4)
    s3.put_object_tagging(**old, Tagging={"TagSet": [{"Key": "age", "Value": "older"}]})
    assert s3.get_object_tagging(**old)["TagSet"][0]["Value"] == "older"
    assert s3.get_object_tagging(Bucket=versioned, Key="k")["TagSet"][0]["Value"] == "old"
    assert s3.get_object(**old, PartNumber=2)["Body"].read() == b"tail"
    assert s3.get_object_attributes(**old, ObjectAttributes=["ObjectParts"])["ObjectParts"]["TotalPartsCount"] == 2
    assert send("GET", s3.generate_presigned_url("get_object", old)).body == b"".join(bodies)

    upload = Upload(s3, versioned, "from a part")
    upload.copy(old)
    upload.complete()
    copied = s3.copy_object(Bucket=versioned, Key="k", CopySource=old)
    assert copied["CopySourceVersionId"] == old["VersionId"]
    s3.delete_object(**old)
    assert read(s3, versioned, "k") == read(s3, versioned, "from a part") == b"".join(bodies)
    assert read(s3, versioned, "k", VersionId=appended) == b"".join(bodies) + b"more"
    with refused("NoSuchVersion", 404):
        s3.get_object(**old)
    with refused("InvalidArgument", 400):
        s3.get_object(**old | {"VersionId": "no id"})


def test_pages_of_versions_keep_awkward_keys_and_markers_in_order(s3, versioned, url):
    expected = []
    for key in sorted(AWKWARD_KEYS):
        version = put(s3, versioned, key)
        expected += [(key, s3.delete_object(Bucket=versioned, Key=key)["VersionId"], True), (key, version, False)]
    pages = s3.get_paginator("list_object_versions").paginate(Bucket=versioned, PaginationConfig={"PageSize": 1})
    listed = [entry for page in pages for entry in page.get("Versions", []) + page.get("DeleteMarkers", [])]
    assert [(entry["Key"], entry["VersionId"], entry["IsLatest"]) for entry in listed] == expected
    document = ElementTree.fromstring(send_signed("GET", f"{url}?versions=&max-keys=4").body)
    kinds = [child.tag.rpartition("}")[2] for child in document if len(child)]
    assert kinds == ["DeleteMarker", "Version"] * 2


def test_a_public_bucket_shows_strangers_only_what_is_current(s3, shared_cluster, versioned, url):
    shared_cluster.client.set_public(versioned, True)
    secret = put(s3, versioned, "k", b"secret")
    put(s3, versioned, "k", b"public")
    assert send("GET", f"{url}/k").body == b"public"
    for target in f"/k?versionId={secret}", f"/k?attributes&versionId={secret}", "?versions":
        assert send("GET", url + target).error == (403, "AccessDenied")
    for target in "versions", f"versions/k?version_id={secret}", f"layout/k?version_id={secret}":
        assert send("GET", f"{shared_cluster.endpoint}/v1/buckets/{versioned}/{target}").status == 401
    key = shared_cluster.client.create_key("write", buckets=[other := f"{versioned}-other"])
    with closing(connect(shared_cluster.endpoint, key.access_key, key.secret_key)) as stranger:
        stranger.create_bucket(Bucket=other)
        with refused("AccessDenied"):
            stranger.copy_object(
                Bucket=other, Key="k", CopySource={"Bucket": versioned, "Key": "k", "VersionId": secret}
            )
        assert keys_in(stranger, other) == []


def test_mfa_delete_is_refused_and_not_ignored(s3, bucket):
    with refused("NotImplemented"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled", "MFADelete": "Enabled"})
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
