import secrets

import httpx
import pytest
from botocore import UNSIGNED

from tests.harness import ACCESS_KEY, BUCKET
from tests.s3.clients import Upload, connect, keys_in, read, refused, send
from zigzag_client import (
    AccessDeniedError,
    Client,
    ConflictError,
    InvalidRequestError,
    NotFoundError,
    UnauthorizedError,
)


@pytest.fixture
def admin(shared_cluster):
    return shared_cluster.client


@pytest.fixture
def holder(shared_cluster, admin):
    """Makes a key, and gives an S3 client and a native one that use it."""
    clients = []

    def holder(permission, *buckets):
        key = admin.create_key(permission, buckets=buckets or None)
        where = shared_cluster.endpoint, key.access_key, key.secret_key
        clients.extend([connect(*where), Client(*where, retries=0)])
        return clients[-2:]

    yield holder
    for client in clients:
        client.close()


@pytest.fixture
def other(admin):
    """A second bucket, with the object `k`."""
    name = admin.create_bucket(f"other-{secrets.token_hex(4)}").name
    admin.put(name, "k", b"secret")
    return name


def assert_cannot_write(s3, bucket, upload):
    name = {"Bucket": bucket, "Key": "k"}
    cors = {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}
    for operation, arguments in [
        *((operation, name) for operation in (s3.put_object, s3.delete_object, s3.create_multipart_upload)),
        *((operation, {"Bucket": bucket}) for operation in (s3.create_bucket, s3.delete_bucket, s3.delete_bucket_cors)),
        (s3.copy_object, {"Bucket": bucket, "Key": "copy", "CopySource": name}),
        (s3.delete_objects, {"Bucket": bucket, "Delete": {"Objects": [{"Key": "k"}]}}),
        (s3.put_object_tagging, name | {"Tagging": {"TagSet": []}}),
        (s3.put_bucket_cors, {"Bucket": bucket, "CORSConfiguration": cors}),
        (s3.upload_part, upload.name | {"PartNumber": 1}),
        (s3.complete_multipart_upload, upload.name),
        (s3.abort_multipart_upload, upload.name),
    ]:
        with refused("AccessDenied", 403):
            operation(**arguments)


def test_a_read_only_key_reads_and_changes_nothing(s3, holder, other):
    reader, native = holder("read")
    assert_cannot_write(reader, other, Upload(s3, other, "k"))
    for write in (
        lambda: native.put(other, "k", b""),
        lambda: native.delete(other, "k"),
        lambda: native.create_bucket("new-bucket"),
        lambda: native.delete_bucket(other),
    ):
        with pytest.raises(AccessDeniedError):
            write()
    assert (keys_in(reader, other), read(reader, other, "k"), native.get(other, "k")) == (["k"], b"secret", b"secret")


def test_a_key_to_one_bucket_reaches_no_other_not_even_as_a_copys_source(s3, holder, bucket, other):
    writer, native = holder("write", bucket)
    assert [each["Name"] for each in writer.list_buckets()["Buckets"]] == [bucket]
    assert [each.name for each in native.buckets()] == [bucket]
    assert_cannot_write(writer, other, Upload(s3, other, "k"))
    for attempt in (
        lambda: read(writer, other, "k"),
        lambda: keys_in(writer, other),
        lambda: keys_in(writer, "no-such-bucket"),
        lambda: writer.copy_object(Bucket=bucket, Key="k", CopySource=f"{other}/k"),
        lambda: Upload(writer, bucket, "k").copy(f"{other}/k"),
    ):
        with refused("AccessDenied", 403):
            attempt()
    for operation in native.get, native.stat, native.layout, native.delete, native.list_page:
        with pytest.raises(AccessDeniedError):
            operation(other, "k")
    native.put(bucket, "mine", b"data")
    assert (keys_in(writer, bucket), read(s3, other, "k")) == (["mine"], b"secret")


def test_every_route_outside_the_buckets_takes_an_admin_key(shared_cluster, admin, holder, bucket):
    key = admin.create_key("write")
    paths = shared_cluster.http.get("/v1/openapi.json").json()["paths"]
    routes = [
        (method, path) for path in paths if path.startswith(("/v1/cluster", "/v1/keys")) for method in paths[path]
    ]
    assert len(routes) >= 10
    for method, path in [*routes, ("patch", f"/v1/buckets/{bucket}")]:
        assert shared_cluster.http.request(method, path, auth=(key.access_key, key.secret_key)).status_code == 403
        assert shared_cluster.http.request(method, path, auth=None).status_code == 401
    assert holder("admin")[1].cluster().nodes


def test_a_revoked_key_and_its_urls_stop_working_at_once(shared_cluster, admin, other):
    key = admin.create_key("read", name="for a moment")
    where = shared_cluster.endpoint, key.access_key, key.secret_key
    signed = connect(*where).generate_presigned_url("get_object", {"Bucket": other, "Key": "k"})
    with Client(*where) as native:
        assert send("GET", signed).body == native.get(other, "k")
        admin.revoke_key(key.access_key)
        assert send("GET", signed).error == (403, "InvalidAccessKeyId")
        with pytest.raises(UnauthorizedError):
            native.get(other, "k")
    with pytest.raises(NotFoundError):
        admin.revoke_key(key.access_key)
    with pytest.raises(ConflictError):
        admin.revoke_key(ACCESS_KEY)


def test_a_secret_key_is_in_no_listing_file_or_log(shared_cluster, admin):
    key, coordinator = admin.create_key("read"), shared_cluster.coordinator
    files = [path for path in (*coordinator.dir.iterdir(), coordinator.log) if path.is_file()]
    for text in b"".join(path.read_bytes() for path in files), shared_cluster.http.get("/v1/keys").content:
        assert key.access_key.encode() in text
        assert key.secret_key.encode() not in text


def test_a_key_that_would_grant_more_than_was_meant_is_not_made(shared_cluster, admin):
    before = admin.keys()
    for arguments in {"buckets": []}, {"buckets": "photos"}, {"buckets": ["a b"]}, {"name": "\0"}:
        with pytest.raises(InvalidRequestError):
            admin.create_key("write", **arguments)
    for body in {"permission": "admin", "buckets": [BUCKET]}, {"permission": "write", "bucket": BUCKET}, {}:
        assert shared_cluster.http.post("/v1/keys", json=body).status_code == 400
    assert admin.keys() == before


def test_anyone_reads_a_public_bucket_on_both_apis_and_nobody_writes(s3, shared_cluster, admin, holder, bucket, other):
    stranger, (outsider, _) = connect(shared_cluster.endpoint, signature_version=UNSIGNED), holder("write", bucket)
    native = f"{shared_cluster.endpoint}/v1/buckets/{other}"
    s3.put_object_tagging(Bucket=other, Key="k", Tagging={"TagSet": [{"Key": "private", "Value": ""}]})
    assert admin.set_public(other, True).public
    assert (keys_in(stranger, other), read(stranger, other, "k")) == (["k"], b"secret")
    assert httpx.get(f"{native}/objects/k").content == b"secret"
    assert [each["key"] for each in httpx.get(f"{native}/objects").json()["objects"]] == ["k"]
    outsider.copy_object(Bucket=bucket, Key="k", CopySource=f"{other}/k")
    assert outsider.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == []

    assert_cannot_write(stranger, other, Upload(s3, other, "k"))
    for attempt in stranger.list_buckets, lambda: stranger.list_multipart_uploads(Bucket=other):
        with refused("AccessDenied"):
            attempt()
    with refused("InvalidRequest"):
        read(stranger, other, "k", ResponseContentType="text/html")
    for method, path in ("PUT", "/objects/k"), ("DELETE", "/objects/k"), ("GET", "/layout/k"), ("PATCH", ""):
        assert httpx.request(method, native + path).status_code == 401

    admin.set_public(other, False)
    with refused("AccessDenied"):
        read(stranger, other, "k")
    assert httpx.get(f"{native}/objects/k").status_code == 401
