import pytest
from botocore.exceptions import ClientError

from tests.harness import MIB, random_bytes
from tests.s3.clients import read, send_signed


def test_an_append_must_name_the_end_of_the_object(s3, bucket):
    def append(offset, body):
        return s3.put_object(Bucket=bucket, Key="log", Body=body, WriteOffsetBytes=offset)

    large = random_bytes(MIB)
    first = append(0, b"one")
    assert append(3, large)["Size"] == 3 + MIB
    for offset in 0, 3, 4 + MIB:
        with pytest.raises(ClientError, match="InvalidWriteOffset"):
            append(offset, b"lost")
    assert append(3 + MIB, b"two")["ETag"] != first["ETag"]
    assert read(s3, bucket, "log") == b"one" + large + b"two"


def test_only_a_plain_put_can_append(s3, bucket, url):
    s3.put_object(Bucket=bucket, Key="log", Body=b"one")
    headers = {"x-amz-write-offset-bytes": "3", "x-amz-copy-source": f"{bucket}/log"}
    assert send_signed("PUT", f"{url}/log", b"", headers=headers).error == (501, "NotImplemented")


def test_a_patch_leaves_copies_alone_and_drops_the_parts_and_their_checksum(s3, bucket, shared_cluster):
    name, data = {"Bucket": bucket, "Key": "image"}, random_bytes(MIB)
    upload = {**name, "UploadId": s3.create_multipart_upload(**name, ChecksumAlgorithm="CRC32")["UploadId"]}
    part = s3.upload_part(**upload, PartNumber=1, Body=data)
    parts = [{"PartNumber": 1, "ETag": part["ETag"], "ChecksumCRC32": part["ChecksumCRC32"]}]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=name)

    shared_cluster.client.patch(bucket, "image", 10, b"new")
    shared_cluster.client.collect()
    assert len(shared_cluster.client.layout(bucket, "image").extents) == 1
    assert (read(s3, bucket, "image"), read(s3, bucket, "copy")) == (data[:10] + b"new" + data[13:], data)
    described = s3.get_object_attributes(**name, ObjectAttributes=["Checksum", "ObjectParts"])
    assert "ChecksumCRC32" not in described["Checksum"]
    assert "ObjectParts" not in described
