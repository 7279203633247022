"""What a bucket's quota refuses, on both APIs."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

from tests.cluster.raw_http import Connection, object_path
from tests.harness import MIB
from tests.s3.clients import Upload, keys_in, refused


def test_every_way_to_grow_is_refused_and_changes_nothing(s3, shared_cluster, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=bytes(60), ServerSideEncryption="AES256")
    upload = Upload(s3, bucket, "parts").add(bytes(30))
    before = shared_cluster.client.set_quota(bucket, max_bytes=100, max_objects=1)
    assert (before.used_bytes, before.used_objects, before.counting) == (90, 1, False)
    for grow in (
        lambda: s3.put_object(Bucket=bucket, Key="k", Body=bytes(71)),
        lambda: s3.put_object(Bucket=bucket, Key="new"),
        lambda: s3.put_object(Bucket=bucket, Key="k", Body=bytes(11), WriteOffsetBytes=60),
        lambda: s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k"),
        lambda: upload.add(bytes(11)),
        lambda: upload.copy(f"{bucket}/k"),
        upload.complete,
    ):
        with refused("QuotaExceeded", 403):
            grow()
    assert (shared_cluster.client.quota(bucket), keys_in(s3, bucket)) == (before, ["k"])
    s3.delete_object(Bucket=bucket, Key="k")
    upload.complete()
    assert shared_cluster.client.quota(bucket).used_bytes == 30


def test_a_large_body_is_refused_before_it_is_sent(s3, shared_cluster, bucket):
    shared_cluster.client.set_quota(bucket, max_bytes=MIB)
    s3.put_object(Bucket=bucket, Key="k")
    part = urlsplit(s3.generate_presigned_url("upload_part", Upload(s3, bucket, "k").name | {"PartNumber": 1}))
    path, length = object_path(bucket, "k"), f"content-length: {100 * MIB}"
    for request in (
        ("PUT", path),
        ("PATCH", f"{path}?append=true"),
        ("PUT", f"{part.path}?{part.query}", "authorization:"),
    ):
        with Connection(shared_cluster) as connection:
            connection.send(*request, length, "expect: 100-continue")
            status, body = connection.reply()
        assert (status, b"QuotaExceeded" in body) == (403, True)


def test_a_write_key_cannot_shed_a_quota_by_making_its_bucket_again(shared_cluster, bucket):
    shared_cluster.client.set_quota(bucket, max_bytes=1)
    key = shared_cluster.client.create_key("write")
    assert shared_cluster.http.delete(f"/v1/buckets/{bucket}", auth=(key.access_key, key.secret_key)).status_code == 403
    shared_cluster.client.delete_bucket(bucket)


def test_writers_at_once_fill_it_exactly(shared_cluster, bucket):
    shared_cluster.client.set_quota(bucket, max_objects=10)
    with ThreadPoolExecutor(16) as pool:
        replies = pool.map(lambda key: shared_cluster.http.put(object_path(bucket, str(key)), content=b"x"), range(32))
        assert sorted(reply.status_code for reply in replies) == [200] * 10 + [403] * 22
