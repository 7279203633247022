"""The SDK against a healthy cluster."""

import array
import io
import os
import random
import stat
import tarfile

import pytest

import zigzag_client as zigzag
from zigzag_client import Prefix

DATA = random.Random(0).randbytes((2 << 20) + 3)
AWKWARD_KEYS = [
    *("a//b", "a/../b", "b", ".", "..", "./a", "/lead", "dir/", "100%", "%2F", "%2E%2E", "a+b c", "?#", "a&b=c"),
    *("line\nbreak", "end\n", "end", " ", "back\\slash", "nul\0", "ключ/鍵/🔑", "é", "e\u0301", "k" * 1024),
]


def test_bucket_lifecycle(sdk, bucket):
    assert sdk.create_bucket(bucket) in sdk.buckets()
    sdk.put(bucket, "key", b"x")
    with pytest.raises(zigzag.BucketNotEmptyError):
        sdk.delete_bucket(bucket)
    sdk.delete(bucket, "key")
    sdk.delete(bucket, "key")
    sdk.delete_bucket(bucket)
    assert bucket not in [found.name for found in sdk.buckets()]
    with pytest.raises(zigzag.NoSuchBucketError):
        sdk.delete_bucket(bucket)


def test_every_kind_of_source_round_trips(sdk, bucket):
    def positioned():
        file = io.BytesIO(b"skipped" + DATA)
        file.seek(len(b"skipped"))
        return file

    def one_reused_buffer():
        buffer = bytearray()
        for piece in (b"one", b"", b"three"):
            buffer[:] = piece
            yield buffer

    class OnlyReads:
        read = io.BytesIO(DATA).read

    words = array.array("I", range(100))
    for source, expected in [
        (DATA, DATA),
        (b"", b""),
        (bytearray(b"mutable"), b"mutable"),
        (memoryview(words), words.tobytes()),
        (memoryview(b"abcdef")[::-1], b"fedcba"),
        (positioned(), DATA),
        (io.BytesIO(), b""),
        (OnlyReads(), DATA),
        ([b"", DATA, b"", b"tail"], DATA + b"tail"),
        (one_reused_buffer(), b"onethree"),
        (iter([]), b""),
    ]:
        assert sdk.put(bucket, "key", source).size == len(expected)
        assert sdk.get(bucket, "key") == expected


def test_a_source_of_the_wrong_type_stores_nothing(sdk, bucket):
    for source in ["text", io.StringIO("text"), [b"good", None, b"more"], 7]:
        with pytest.raises(TypeError):
            sdk.put(bucket, "key", source)
    assert list(sdk.list(bucket)) == []


def test_keys_are_opaque(sdk, bucket):
    for key in AWKWARD_KEYS:
        assert sdk.put(bucket, key, key.encode()).key == key
    assert [info.key for info in sdk.list(bucket)] == sorted(AWKWARD_KEYS, key=str.encode)
    for key in AWKWARD_KEYS:
        assert sdk.get(bucket, key) == key.encode()
        assert sdk.list_page(bucket, key, limit=1).objects[0].key == key


def test_stat_describes_what_was_put(sdk, bucket):
    metadata = {"Owner": "Zoë 山田", "empty": ""}
    stored = sdk.put(bucket, "key", b"123456789", content_type="text/plain", metadata=metadata)
    assert stored.crc64nvme == "ae8b14860a799888"  # The check value that defines CRC-64/NVME.
    assert stored.content_type == "text/plain"
    assert stored.metadata == {"owner": "Zoë 山田", "empty": ""}
    assert sdk.stat(bucket, "key") == stored.model_copy(update={"modified": stored.modified.replace(microsecond=0)})


def test_ranges(sdk, bucket):
    sdk.put(bucket, "key", DATA)
    size = len(DATA)
    for offset, length in [(0, 1), (5, 70_000), (size - 1, None), (size - 2, 99), (-7, None), (-size - 1, None)]:
        assert sdk.get(bucket, "key", offset=offset, length=length) == DATA[offset:][:length]
    with pytest.raises(zigzag.InvalidRangeError):
        sdk.get(bucket, "key", offset=size)


def test_a_stream_mixes_reads_and_iteration(sdk, bucket):
    stored = sdk.put(bucket, "key", DATA)
    with sdk.stream(bucket, "key") as reader:
        assert (reader.info.etag, reader.length) == (stored.etag, len(DATA))
        assert [reader.read(0), reader.read(3), reader.read(200_000)] == [b"", DATA[:3], DATA[3:200_003]]
        assert b"".join(reader) == DATA[200_003:]
        assert reader.read() == b""
    with sdk.stream(bucket, "key", offset=10) as abandoned:
        assert (abandoned.info.size, abandoned.length, abandoned.read(1)) == (len(DATA), len(DATA) - 10, DATA[10:11])
    with pytest.raises(ValueError, match="closed"):
        abandoned.read()


def test_a_stream_passes_for_a_file(sdk, bucket):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        tar.add(__file__, "member")
    sdk.put(bucket, "key", archive.getvalue())
    with sdk.stream(bucket, "key") as reader, tarfile.open(fileobj=reader, mode="r|gz") as tar:
        assert [member.name for member in tar] == ["member"]


def test_files_round_trip_with_progress(sdk, bucket, tmp_path):
    source, target = tmp_path / "source", tmp_path / ("t" * 255)
    source.write_bytes(DATA)
    up, down = [], []
    stored = sdk.put_file(bucket, "key", source, progress=lambda *report: up.append(report))
    assert sdk.get_file(bucket, "key", target, progress=lambda *report: down.append(report)).etag == stored.etag
    assert target.read_bytes() == DATA
    assert set(tmp_path.iterdir()) == {source, target}
    for reports in (up, down):
        assert len(reports) > 1
        assert reports == sorted(reports)
        assert reports[-1] == (len(DATA), len(DATA))


def test_get_file_keeps_links_permissions_and_pipes(sdk, bucket, tmp_path):
    sdk.put(bucket, "key", b"new")
    private, link, pipe = tmp_path / "private", tmp_path / "link", tmp_path / "pipe"
    private.touch(0o600)
    link.symlink_to(private)
    sdk.get_file(bucket, "key", link)
    assert (link.is_symlink(), private.read_bytes(), stat.S_IMODE(private.stat().st_mode)) == (True, b"new", 0o600)

    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as far_end:
        sdk.get_file(bucket, "key", pipe)
        assert far_end.read() == b"new"


@pytest.mark.parametrize("new_content", [DATA[:-1], DATA[:-1] + b"!"], ids=["truncated", "rewritten"])
def test_a_file_that_changes_under_its_upload_stores_nothing(sdk, bucket, tmp_path, new_content):
    path = tmp_path / "file"
    path.write_bytes(DATA)
    with pytest.raises(zigzag.SourceChangedError):
        sdk.put_file(bucket, "key", path, progress=lambda *_: path.write_bytes(new_content))
    assert list(sdk.list(bucket)) == []


def test_conditions(sdk, bucket):
    first = sdk.put(bucket, "key", b"1", if_none_match="*")
    second = sdk.put(bucket, "key", b"2", if_match=first.etag)
    for refused in [
        lambda: sdk.put(bucket, "key", b"3", if_none_match="*"),
        lambda: sdk.put(bucket, "key", b"3", if_match=first.etag),
        lambda: sdk.put(bucket, "key", b"3", if_match=""),
        lambda: sdk.get(bucket, "key", if_match=first.etag),
        lambda: sdk.delete(bucket, "key", if_match=first.etag),
    ]:
        with pytest.raises(zigzag.PreconditionFailedError):
            refused()
    for read in (sdk.get, sdk.stat):
        with pytest.raises(zigzag.NotModifiedError):
            read(bucket, "key", if_none_match=second.etag)
    assert sdk.get(bucket, "key", if_none_match=first.etag) == b"2"


def test_listing_with_a_delimiter_keeps_key_order(sdk, bucket):
    for key in ["a", "b/1", "b/2", "c", "d/e/f"]:
        sdk.put(bucket, key, b"")
    entries = list(sdk.list(bucket, delimiter="/"))
    assert [entry.key for entry in entries] == ["a", "b/", "c", "d/"]
    assert entries[1::2] == [Prefix("b/"), Prefix("d/")]
    assert [info.key for info in sdk.list(bucket, "b/", after="b/1")] == ["b/2"]


def test_layout_names_the_nodes_of_the_cluster(sdk, bucket):
    sdk.put(bucket, "key", b"x")
    status, [extent] = sdk.cluster(), sdk.layout(bucket, "key").extents
    assert len(extent.chunks) == status.k + 2
    assert {chunk.node for chunk in extent.chunks} <= {node.name for node in status.nodes}


def test_errors_carry_the_reply(sdk, make_client, shared_cluster, bucket):
    for call in (sdk.get, sdk.stat, sdk.layout):
        with pytest.raises(zigzag.NoSuchKeyError) as caught:
            call(bucket, "absent")
        assert (caught.value.status, caught.value.code) == (404, "NoSuchKey")
        assert caught.value.request_id
    with pytest.raises(zigzag.NoSuchBucketError):
        sdk.put("never-made", "key", DATA)
    with pytest.raises(zigzag.InvalidRequestError):
        sdk.create_bucket("Not_A_Bucket")
    with pytest.raises(zigzag.UnauthorizedError):
        make_client(shared_cluster.endpoint, shared_cluster.access_key, "wrong").put(bucket, "key", DATA)
