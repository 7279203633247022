import hashlib
import io
from base64 import b64encode

import pytest

from tests.harness import BUCKET, KIB, MIB, random_bytes, wait_for
from tests.s3.clients import PART, Upload, connect, keys_in, read, refused
from tests.s3.test_objects import DIGESTS, checksum

FIRST, LAST = random_bytes(PART), random_bytes(KIB)


def etag_of(*parts):
    return f'"{hashlib.md5(b"".join(hashlib.md5(part).digest() for part in parts)).hexdigest()}-{len(parts)}"'


def test_boto3s_own_transfers_go_both_ways_and_the_object_has_a_true_crc64(s3, shared_cluster, bucket):
    data, fetched = random_bytes(17 * MIB), io.BytesIO()
    s3.upload_fileobj(io.BytesIO(data), bucket, "k")
    s3.copy({"Bucket": bucket, "Key": "k"}, bucket, "copy")
    s3.download_fileobj(bucket, "copy", fetched)
    assert fetched.getvalue() == data
    for key in "k", "copy":
        assert s3.head_object(Bucket=bucket, Key=key)["ETag"] == etag_of(
            data[: 8 * MIB], data[8 * MIB : -MIB], data[-MIB:]
        )
        assert shared_cluster.client.stat(bucket, key).crc64nvme == DIGESTS["CRC64NVME"](data).hex()
    assert shared_cluster.client.layout(bucket, "copy") == shared_cluster.client.layout(bucket, "k")


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [("CRC32", "COMPOSITE"), ("SHA256", "COMPOSITE"), *((name, "FULL_OBJECT") for name in DIGESTS if "CRC" in name)],
)
def test_the_objects_checksum_follows_from_its_parts(s3, bucket, algorithm, kind):
    field, expected = f"Checksum{algorithm}", checksum(algorithm, FIRST + LAST)
    if kind == "COMPOSITE":
        expected = checksum(algorithm, DIGESTS[algorithm](FIRST) + DIGESTS[algorithm](LAST)) + "-2"
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm=algorithm, ChecksumType=kind)
    upload.add(FIRST, LAST, ChecksumAlgorithm=algorithm)
    with refused("BadDigest"):
        upload.complete(**{field: checksum(algorithm, b"other")})
    assert upload.complete(**{field: expected})[field] == expected
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")
    for key in "k", "copy":
        part = s3.get_object(Bucket=bucket, Key=key, PartNumber=2)
        assert (part["Body"].read(), part["PartsCount"], part[field]) == (LAST, 2, checksum(algorithm, LAST))
        about = s3.get_object_attributes(Bucket=bucket, Key=key, ObjectAttributes=["Checksum", "ObjectParts"])
        assert about["Checksum"] == {field: expected, "ChecksumType": kind}
        assert [each["Size"] for each in about["ObjectParts"]["Parts"]] == [PART, KIB]


def test_a_bad_completion_leaves_the_upload_as_it_was_and_a_good_one_can_be_repeated(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = Upload(s3, bucket, "k", Metadata={"a": "1"}).add(FIRST, b"left out", LAST)
    one, two, three = upload.parts
    for code, parts, arguments in [
        ("InvalidPartOrder", [three, one], {}),
        ("InvalidPartOrder", [one, one], {}),
        ("InvalidPart", [one | {"ETag": two["ETag"]}], {}),
        ("InvalidPart", [one | {"PartNumber": 4}], {}),
        ("InvalidPart", [one | {"ChecksumCRC32": b64encode(bytes(4)).decode()}], {}),
        ("EntityTooSmall", [one, two, three], {}),
        ("MalformedXML", [], {}),
        ("InvalidRequest", [one], {"MpuObjectSize": 1}),
        ("PreconditionFailed", [one], {"IfNoneMatch": "*"}),
    ]:
        with refused(code):
            upload.complete(parts, **arguments)
    assert read(s3, bucket, "k") == b"old"
    pages = s3.get_paginator("list_parts").paginate(**upload.name, PaginationConfig={"PageSize": 2})
    assert [[part["Size"] for part in page["Parts"]] for page in pages] == [[PART, 8], [KIB]]

    for _ in range(2):
        assert upload.complete([one, three])["ETag"] == etag_of(FIRST, LAST)
    reply = s3.get_object(Bucket=bucket, Key="k")
    assert (reply["Body"].read(), reply["Metadata"]) == (FIRST + LAST, {"a": "1"})
    with refused("NoSuchUpload"):
        upload.complete([one])
    s3.delete_object(Bucket=bucket, Key="k")
    with refused("NoSuchUpload"):
        upload.complete([one, three])


def test_a_part_copy_takes_a_range_and_writes_nothing(s3, shared_cluster, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=FIRST + LAST)
    upload = Upload(s3, bucket, "k")
    with refused("InvalidRange"):
        upload.copy(f"{bucket}/source", CopySourceRange=f"bytes=0-{PART + KIB}")
    upload.copy(f"{bucket}/source", CopySourceRange=f"bytes=7-{PART + 6}")
    upload.copy(f"{bucket}/source", CopySourceRange="bytes=0-6")
    segments = {extent.segment for extent in shared_cluster.client.layout(bucket, "source").extents}
    s3.delete_object(Bucket=bucket, Key="source")
    parts = (FIRST + LAST)[7 : PART + 7], FIRST[:7]
    assert upload.complete()["ETag"] == etag_of(*parts)
    assert shared_cluster.client.get(bucket, "k") == b"".join(parts)
    assert {extent.segment for extent in shared_cluster.client.layout(bucket, "k").extents} == segments


def test_an_upload_is_reached_only_through_its_own_bucket_and_key(s3, bucket):
    upload = Upload(s3, bucket, "k").add(LAST)
    for elsewhere in {"Bucket": BUCKET}, {"Key": "other"}, {"UploadId": "\0"}:
        for operation in s3.list_parts, s3.abort_multipart_upload:
            with refused("NoSuchUpload", 404):
                operation(**upload.name | elsewhere)
    s3.abort_multipart_upload(**upload.name)
    with refused("NoSuchUpload"):
        upload.add(LAST)
    assert keys_in(s3, bucket) == []


def test_a_stale_upload_expires_and_its_space_is_freed(make_cluster):
    cluster = make_cluster(nodes=4, k=2, collect_grace=0)
    s3 = connect(cluster.endpoint)
    Upload(s3, BUCKET, "k").add(LAST)
    assert all(node.chunk_files() for node in cluster.nodes)
    cluster.coordinator.stop()
    cluster.coordinator.options["upload_expiry"] = 0.1
    cluster.start()
    wait_for(lambda: "Uploads" not in s3.list_multipart_uploads(Bucket=BUCKET), "the upload to expire")
    wait_for(lambda: not any(node.chunk_files() for node in cluster.nodes), "its chunks to go")
