"""The SDK against a real cluster, over a network that cuts connections and flips bits."""

import random
import socket

import pytest

import zigzag_client as zigzag
from tests.client.proxy import Damage

DATA = random.Random(1).randbytes(600_000)
CUT_IN_BODY = Damage(cut_at=150_000)
FLIP_IN_BODY = Damage(flip_at=150_000)
LOST = Damage(cut_at=0)


def test_calls_share_one_connection(connect, proxy, bucket):
    sdk = connect(proxy.endpoint)
    for data in (DATA, b""):
        sdk.put(bucket, "key", data)
        assert sdk.get(bucket, "key") == data
        assert sdk.stat(bucket, "key").size == len(data)
    sdk.delete(bucket, "key")
    assert proxy.connection_count == 1


@pytest.mark.parametrize(("offset", "length"), [(0, None), (1000, 500_000), (-500_000, None)])
def test_a_download_resumes_for_as_long_as_it_gains_ground(sdk, connect, proxy, bucket, offset, length):
    sdk.put(bucket, "key", DATA)
    for _ in range(2):
        proxy.next_connection(reply=CUT_IN_BODY)
    assert connect(proxy.endpoint, retries=1).get(bucket, "key", offset=offset, length=length) == DATA[offset:][:length]
    assert proxy.connection_count == 3


@pytest.mark.parametrize("change", ["replace", "delete"])
def test_a_download_never_joins_two_versions(client, connect, proxy, bucket, change):
    changes = {"replace": lambda: client.put(bucket, "key", DATA[::-1]), "delete": lambda: client.delete(bucket, "key")}
    client.put(bucket, "key", DATA)
    proxy.next_connection(reply=Damage(cut_at=150_000, before_cut=changes[change]))
    with pytest.raises(zigzag.ObjectChangedError):
        connect(proxy.endpoint).get(bucket, "key")


def test_damage_before_a_resume_is_caught_before_the_last_piece(sdk, connect, proxy, bucket):
    sdk.put(bucket, "key", DATA)
    proxy.next_connection(reply=Damage(flip_at=10_000, cut_at=150_000))
    pieces = []
    with connect(proxy.endpoint).stream(bucket, "key") as reader:
        with pytest.raises(zigzag.ChecksumError):
            pieces.extend(reader)
        with pytest.raises(zigzag.ChecksumError):
            reader.read()
    assert 0 < sum(map(len, pieces)) < len(DATA)


@pytest.mark.parametrize(
    ("damage", "error"), [(FLIP_IN_BODY, zigzag.ChecksumError), (CUT_IN_BODY, zigzag.TransportError)]
)
def test_a_failed_download_leaves_the_old_file(sdk, connect, proxy, bucket, tmp_path, damage, error):
    sdk.put(bucket, "key", DATA)
    target = tmp_path / "target"
    target.write_bytes(b"old")
    proxy.next_connection(reply=damage)
    with pytest.raises(error):
        connect(proxy.endpoint, retries=0).get_file(bucket, "key", target)
    assert [(path, path.read_bytes()) for path in tmp_path.iterdir()] == [(target, b"old")]


def test_a_file_is_sent_again_until_it_arrives_intact(sdk, connect, proxy, bucket, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(DATA)
    proxy.next_connection(request=CUT_IN_BODY)
    proxy.next_connection(request=FLIP_IN_BODY)
    connect(proxy.endpoint).put_file(bucket, "key", path)
    assert sdk.get(bucket, "key") == DATA


def test_a_damaged_upload_stores_nothing(sdk, connect, proxy, bucket):
    proxy.next_connection(request=FLIP_IN_BODY)
    with pytest.raises(zigzag.ChecksumError):
        connect(proxy.endpoint, retries=0).put(bucket, "key", DATA)
    assert list(sdk.list(bucket)) == []


def test_damage_to_a_one_shot_stream_is_reported(connect, proxy, bucket):
    proxy.next_connection(request=FLIP_IN_BODY)
    with pytest.raises(zigzag.ChecksumError):
        connect(proxy.endpoint).put(bucket, "key", iter([DATA]))


def test_a_one_shot_stream_is_never_replayed(sdk, connect, proxy, bucket):
    sdk.put(bucket, "key", b"old")
    proxy.next_connection(request=CUT_IN_BODY)
    with pytest.raises(zigzag.TransportError):
        connect(proxy.endpoint).put(bucket, "key", iter([DATA] * 20))
    assert (proxy.connection_count, sdk.get(bucket, "key")) == (1, b"old")


def test_a_source_that_raises_leaves_the_old_version(sdk, bucket):
    def failing():
        yield DATA
        raise OSError("the disk failed")

    sdk.put(bucket, "key", b"old")
    with pytest.raises(OSError, match="the disk failed"):
        sdk.put(bucket, "key", failing())
    assert sdk.get(bucket, "key") == b"old"


def test_plain_writes_survive_a_lost_reply(sdk, connect, proxy, bucket):
    proxy.next_connection(reply=LOST)
    assert connect(proxy.endpoint).put(bucket, "key", b"x").etag == sdk.stat(bucket, "key").etag
    sdk.delete(bucket, "key")
    proxy.next_connection(reply=LOST)
    connect(proxy.endpoint).delete_bucket(bucket)
    assert bucket not in [found.name for found in sdk.buckets()]


def test_a_conditional_write_that_won_unheard_is_not_told_that_it_lost(sdk, connect, proxy, bucket):
    proxy.next_connection(reply=LOST)
    with pytest.raises(zigzag.OutcomeUnknownError):
        connect(proxy.endpoint).put(bucket, "lock", b"mine", if_none_match="*")
    assert sdk.get(bucket, "lock") == b"mine"


def test_an_append_whose_reply_was_lost_is_not_sent_again(sdk, connect, proxy, bucket):
    sdk.put(bucket, "log", b"one ")
    proxy.next_connection(reply=LOST)
    with pytest.raises(zigzag.OutcomeUnknownError):
        connect(proxy.endpoint).append(bucket, "log", b"two ")
    assert sdk.get(bucket, "log") == b"one two "


def test_fail_over_spares_an_unread_stream_and_sticks(connect, shared_cluster, proxy, refusing_endpoint, bucket):
    assert connect([refusing_endpoint, shared_cluster.endpoint], retries=0).put(
        bucket, "key", iter([DATA])
    ).size == len(DATA)

    proxy.next_connection(reply=CUT_IN_BODY)
    sdk = connect(f"{proxy.endpoint}, {shared_cluster.endpoint}", retries=0)
    assert [sdk.get(bucket, "key") for _ in range(3)] == [DATA] * 3
    assert proxy.connection_count == 1


def test_a_refused_write_is_known_to_have_failed(make_client, refusing_endpoint):
    with pytest.raises(zigzag.TransportError, match=refusing_endpoint) as caught:
        make_client(refusing_endpoint, "access", "secret", retries=1).put("bucket", "key", b"")
    assert not isinstance(caught.value, zigzag.OutcomeUnknownError)


def test_a_silent_server_times_out(make_client):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        sdk = make_client(f"http://127.0.0.1:{silent.getsockname()[1]}", "access", "secret", timeout=0.05, retries=0)
        with pytest.raises(zigzag.TransportError, match="timed out"):
            sdk.buckets()
