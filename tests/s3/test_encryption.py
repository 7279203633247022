"""SSE-S3, a bucket's default and SSE-C, through S3."""

import hashlib
from itertools import product

import pytest

from tests.harness import KIB, MIB, random_bytes
from tests.s3.clients import PART, Upload, connect, read, refused, send_signed

MANAGED = {"ServerSideEncryption": "AES256"}
OWN, OTHER = ({"SSECustomerAlgorithm": "AES256", "SSECustomerKey": letter * 32} for letter in "ab")
WAYS = {"plain": {}, "master-key": MANAGED, "customer-key": OWN}
BY_DEFAULT = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}


def to_read(way, start=""):
    return {start + name: value for name, value in way.items() if name.startswith("SSECustomer")}


def how(reply):
    return (
        "master-key" if "ServerSideEncryption" in reply else "customer-key" if "SSECustomerKeyMD5" in reply else "plain"
    )


@pytest.mark.parametrize("way", ["master-key", "customer-key"])
def test_objects_and_their_ranges_come_back(s3, bucket, way):
    key = to_read(WAYS[way])
    for size in 0, 1, 64 * KIB, 256 * KIB, MIB - 5, 9 * MIB + 1:
        data = random_bytes(size)
        written = s3.put_object(Bucket=bucket, Key="k", Body=data, **WAYS[way])
        head = s3.head_object(Bucket=bucket, Key="k", **key)
        assert (how(written), how(head), head["ContentLength"]) == (way, way, size)
        assert head["ETag"] == f'"{hashlib.md5(data).hexdigest()}"'
        assert read(s3, bucket, "k", ChecksumMode="ENABLED", **key) == data
    for first, last in (0, 0), (64 * KIB - 1, 64 * KIB), (4 * MIB - 9000, 5 * MIB), (size - 1, size + 9):
        assert read(s3, bucket, "k", Range=f"bytes={first}-{last}", **key) == data[first : last + 1]
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["Size"] == size


@pytest.mark.parametrize("way", ["master-key", "customer-key"])
def test_parts_of_any_size_make_an_object_that_can_be_read_copied_and_appended_to(s3, bucket, way):
    upload, key = Upload(s3, bucket, "k", **WAYS[way]), to_read(WAYS[way])
    parts = [random_bytes(size, size) for size in (PART + 1, 3, PART + 77, 1000)]
    upload.add(*parts, **key)
    del upload.parts[1], parts[1]  # The numbers now have a gap.
    upload.complete(**key)
    whole = b"".join(parts)
    assert read(s3, bucket, "k", **key) == whole
    assert read(s3, bucket, "k", PartNumber=2, **key) == parts[1]
    assert read(s3, bucket, "k", Range=f"bytes={PART - 5}-{PART + 5}", **key) == whole[PART - 5 : PART + 6]
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", **key, **to_read(key, "CopySource"))
    s3.put_object(Bucket=bucket, Key="copy", Body=b"more" * 20_000, WriteOffsetBytes=len(whole), **key)
    assert (read(s3, bucket, "copy", **key), read(s3, bucket, "k", **key)) == (whole + b"more" * 20_000, whole)


@pytest.mark.parametrize(("source", "target"), list(product(WAYS, WAYS)))
def test_a_copy_is_encrypted_as_it_asks_and_keeps_the_master_keys_protection(
    s3, shared_cluster, bucket, source, target
):
    data, wanted = random_bytes(300 * KIB), OTHER if target == "customer-key" else WAYS[target]
    s3.put_object(Bucket=bucket, Key="k", Body=data, Metadata={"a": "b"}, **WAYS[source])
    from_source, key = to_read(WAYS[source], "CopySource"), to_read(wanted)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", **from_source, **wanted)
    copy = s3.get_object(Bucket=bucket, Key="copy", **key)
    expected = "master-key" if (source, target) == ("master-key", "plain") else target
    assert (how(copy), copy["Body"].read(), copy["Metadata"]) == (expected, data, {"a": "b"})
    layouts = [shared_cluster.client.layout(bucket, name) for name in ("k", "copy")]
    assert (layouts[0] == layouts[1]) == (source == expected != "customer-key")

    upload = Upload(s3, bucket, "parts", **wanted)
    upload.copy(f"{bucket}/k", CopySourceRange="bytes=70000-200000", **from_source, **key)
    upload.complete()
    assert read(s3, bucket, "parts", **key) == data[70_000:200_001]


def test_a_default_covers_every_new_object_and_takes_an_admin_to_remove(s3, shared_cluster, bucket):
    made = shared_cluster.client.create_key("write")
    writer = connect(shared_cluster.endpoint, made.access_key, made.secret_key)
    s3.put_object(Bucket=bucket, Key="before", Body=b"x")
    writer.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=BY_DEFAULT)
    s3.put_object(Bucket=bucket, Key="put", Body=b"x")
    s3.copy_object(Bucket=bucket, Key="copied", CopySource=f"{bucket}/before")
    Upload(s3, bucket, "parts").add(b"x").complete()
    shared_cluster.client.put(bucket, "native", b"x")
    found = {each.key: each.encryption for each in shared_cluster.client.list_page(bucket).objects}
    assert found == {"before": None} | dict.fromkeys(["put", "copied", "parts", "native"], "master-key")
    assert how(s3.copy_object(Bucket=bucket, Key="before", CopySource=f"{bucket}/before", **MANAGED)) == "master-key"
    with refused("AccessDenied"):
        writer.delete_bucket_encryption(Bucket=bucket)
    s3.delete_bucket_encryption(Bucket=bucket)
    assert (how(s3.put_object(Bucket=bucket, Key="after")), read(s3, bucket, "put")) == ("plain", b"x")


def test_a_customers_object_opens_only_with_its_key(s3, shared_cluster, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"secret", **OWN)
    s3.put_object(Bucket=bucket, Key="plain", Body=b"x")
    upload = Upload(s3, bucket, "parts", **OWN)
    for key, code in ({}, "InvalidRequest"), (OTHER, "InvalidArgument"):
        source = {"CopySource": f"{bucket}/k", **to_read(key, "CopySource")}
        for operation, arguments in [
            (s3.get_object, {"Key": "k", **key}),
            (s3.get_object_attributes, {"Key": "k", "ObjectAttributes": ["ETag"], **key}),
            (s3.copy_object, {"Key": "copy", **source}),
            (s3.put_object, {"Key": "k", "Body": b"x", "WriteOffsetBytes": 6, **key}),
            (s3.upload_part, {**upload.name, "PartNumber": 1, **key}),
            (s3.upload_part_copy, {**upload.name, "PartNumber": 1, **OWN, **source}),
        ]:
            with refused(code, 400):
                operation(**{"Bucket": bucket} | arguments)
    with refused("InvalidRequest"):
        read(s3, bucket, "plain", **OWN)
    assert shared_cluster.http.get(f"/v1/buckets/{bucket}/objects/k").json()["code"] == "InvalidRequest"
    assert read(s3, bucket, "k", **OWN) == b"secret"


def test_a_damaged_body_or_a_bad_header_stores_nothing(s3, bucket, url):
    for size in 10, 5 * MIB:
        with refused("BadDigest"):
            s3.put_object(Bucket=bucket, Key="k", Body=bytes(size), ChecksumCRC32="AAAAAQ==", **MANAGED)
    for arguments, code in [
        ({"ServerSideEncryption": "aws:kms"}, "NotImplemented"),
        ({"ServerSideEncryption": "DES"}, "InvalidArgument"),
        (MANAGED | OWN, "InvalidArgument"),
        (OWN | {"SSECustomerAlgorithm": "DES"}, "InvalidEncryptionAlgorithmError"),
        (OWN | {"SSECustomerKey": "short"}, "InvalidArgument"),
    ]:
        with refused(code):
            s3.put_object(Bucket=bucket, Key="k", **arguments)
    proxied = {"x-amz-server-side-encryption-customer-algorithm": "AES256", "x-forwarded-proto": "https"}
    assert b"--tls-proxy" in send_signed("PUT", f"{url}/k", b"", proxied).body
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
