"""Encrypted objects under patches, upkeep and faults, and the master key that they depend on."""

import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.cluster.catalog.test_recovery import (
    destroy,
    recover,  # noqa: F401
    succeeded,
)
from tests.cluster.disks import files_of, run_pass, segments_of, unfinished_files, wait_backed_up
from tests.cluster.operating.test_up import zigzag  # noqa: F401
from tests.cluster.raw_http import Connection, object_path
from tests.cluster.requests.test_patch import Twin
from tests.cluster.stock import assert_intact, stock, wait_logged, wait_notice
from tests.harness import BUCKET, KIB, MIB, random_bytes, wait_for
from tests.postgres import postgres_url  # noqa: F401
from tests.s3.clients import PART, Upload, connect, read, refused, send, send_signed
from tests.s3.conftest import no_aws_account  # noqa: F401
from tests.s3.policies import set_policy, statement
from zigzag_client import Client, ZigzagError

MARK = b"plain as day"
OWN = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": b"the customer's own secret key!!!"}
PACKET = 64 * KIB


def marked(size):
    return (MARK * (size // len(MARK) + 1))[:size]


def master_file(cluster):
    return Path(cluster.client.master_key().file)


def wait_first_stripe(cluster):
    def has_block():
        with suppress(FileNotFoundError):  # A piece of the catalog's backup was just finished.
            return any(path.stat().st_size > MIB / 2 for path in unfinished_files(cluster))

    wait_for(has_block, "a stripe")


def files_with(cluster, text):
    found = []
    for path in cluster.root.rglob("*"):
        with suppress(FileNotFoundError, IsADirectoryError):
            found += [path] if text in path.read_bytes() else []
    return found


@pytest.mark.parametrize("versioned", [False, True])
def test_patches_match_a_bytearray_in_every_version(shared_cluster, bucket, versioned):
    client, rng, versions = shared_cluster.client, random.Random(versioned), {}
    client.set_encryption(bucket, True)
    if versioned:
        client.set_versioning(bucket, True)
    twin = Twin(client, bucket, b"")
    for length in [1, PACKET - 1, 7, PACKET, 300 * KIB, 4 * KIB] * 3:
        size = len(twin.data)
        offset = rng.choice([0, size, max(0, size - 3), size // PACKET * PACKET, rng.randint(0, size)])
        info = twin.patch(offset, rng.randbytes(length))
        versions[info.version_id] = bytes(twin.data)
        twin.append(rng.randbytes(rng.choice([0, 5, 270 * KIB]) if length == 7 else 0))
        twin.check()
    assert client.stat(bucket, "key").encryption == "master-key"
    if versioned:
        newest = [each.version_id for each in client.versions(bucket)][:5]
        for version_id in newest + list(versions)[3:6]:
            client.delete(bucket, "key", version_id=version_id)
            versions.pop(version_id, None)
        assert {each: client.get(bucket, "key", version_id=each) for each in versions} == versions


def test_a_patch_crosses_the_ends_of_parts(shared_cluster, bucket):
    twin, parts = Twin(shared_cluster.client, bucket, b""), [random_bytes(PART + 1), random_bytes(PART + 9, 1), b""]
    described = {"ContentType": "image/raw", "Metadata": {"kept": "yes"}, "ServerSideEncryption": "AES256"}
    Upload(connect(shared_cluster.endpoint), bucket, "key", **described).add(*parts).complete()
    twin.data += b"".join(parts)
    for offset, length in (PART - 2, 5), (PART, 1), (PART - 200 * KIB, 400 * KIB), (2 * PART + 5, PACKET + 20):
        twin.patch(offset, random_bytes(length, offset))
    twin.check()


def test_writers_who_share_a_packet_lose_nothing(shared_cluster, bucket):
    client, records = shared_cluster.client, [bytes([number]) * (3000 + number) for number in range(32)]
    client.put(bucket, "log", b"", encrypt=True)
    client.put(bucket, "slots", bytes(32), encrypt=True)
    with ThreadPoolExecutor(16) as pool:
        offsets = list(pool.map(lambda record: client.append(bucket, "log", record).offset, records))
        list(pool.map(lambda number: client.patch(bucket, "slots", number, bytes([number])), range(32)))
    assert client.get(bucket, "log") == b"".join(record for _, record in sorted(zip(offsets, records, strict=True)))
    assert client.get(bucket, "slots") == bytes(range(32))


def test_a_slow_patch_does_not_undo_one_that_came_just_before_its_first_byte(shared_cluster, bucket):
    client = shared_cluster.client
    client.put(bucket, "key", bytes(20 * MIB), encrypt=True)

    def body():
        yield bytes(9 * MIB)
        wait_first_stripe(shared_cluster)
        client.patch(bucket, "key", 0, b"x")

    with pytest.raises(ZigzagError, match="same bytes"):
        client.patch(bucket, "key", 1, body())
    assert client.get(bucket, "key")[:2] == b"x\0"


@pytest.mark.slow
def test_no_plain_byte_reaches_a_disk_and_upkeep_needs_no_key(make_cluster):
    cluster = make_cluster(collect_grace=0)
    client, s3 = cluster.client, connect(cluster.endpoint)
    client.put(BUCKET, "control", marked(KIB))
    assert files_with(cluster, MARK), "The search would find a plain object."
    client.delete(BUCKET, "control")
    run_pass(cluster, "collect")
    wait_for(lambda: not files_with(cluster, MARK), "the plain object to be collected")

    client.set_encryption(BUCKET, True)
    twin, small = Twin(client, BUCKET, marked(40 * MIB + 3)), {f"small{size}": marked(size) for size in (99, 999, MIB)}
    for key, data in small.items():
        client.put(BUCKET, key, data)
    Upload(s3, BUCKET, "own", **OWN).add(marked(PART), marked(99), **OWN).complete()
    cluster.wait_healthy()
    for offset in 5, 4 * MIB, 30 * MIB:
        twin.patch(offset, marked(100))
    for _ in range(3):
        twin.append(marked(100))

    file = master_file(cluster)
    cluster.coordinator.stop()
    away = file.rename(cluster.root / "away")
    cluster.start()
    counts = run_pass(cluster, "collect")
    assert counts["folds_derived"] == 1
    before = wait_for(lambda: _whole(cluster), "every segment to be whole").repair
    (lost := cluster.holders("key")[0]).kill()
    cluster.wait_state([lost], "dead")
    after = wait_for(lambda: _whole(cluster), "the repair").repair
    rebuilt, moved = after.bytes_rebuilt - before.bytes_rebuilt, after.bytes_downloaded - before.bytes_downloaded
    assert rebuilt > 10 * MIB
    assert moved / rebuilt == pytest.approx(2.5, abs=0.05)

    assert not file.exists(), "No other key may take its place."
    with pytest.raises(ZigzagError, match="master key"):
        client.get(BUCKET, "key")
    assert read(s3, BUCKET, "own", **OWN) == marked(PART) + marked(99)
    away.rename(file)
    twin.check()
    assert_intact(cluster, small)
    assert files_with(cluster, MARK) == files_with(cluster, OWN["SSECustomerKey"]) == []
    assert files_with(cluster, file.read_bytes().split()[-1]) == [file]


@pytest.mark.slow
def test_no_plain_byte_reaches_a_spool_file(make_cluster):
    cluster, data = make_cluster(stall_timeout=600, buffer_memory=64 * MIB, dead_after=60), marked(3 * MIB)
    cluster.client.set_encryption(BUCKET, True)

    def spooled():
        found = []
        for descriptor in Path(f"/proc/{cluster.coordinator.popen.pid}/fd").iterdir():
            with suppress(FileNotFoundError):
                if str(descriptor.readlink()).endswith("(deleted)") and descriptor.stat().st_size > 2 * MIB:
                    found.append(descriptor.read_bytes())
        return found

    with ExitStack() as stack:
        slow = {f"slow{number}": stack.enter_context(Connection(cluster)) for number in range(10)}
        for key, connection in slow.items():
            connection.send("PUT", object_path(BUCKET, key), f"content-length: {len(data)}", body=data[:-1])
        assert not any(MARK in held for held in wait_for(spooled, "uploads to be in temporary files"))
        for connection in slow.values():
            connection.socket.sendall(data[-1:])
        assert {connection.reply()[0] for connection in slow.values()} == {200}
    assert_intact(cluster, dict.fromkeys(slow, data))


@pytest.mark.slow
def test_everything_survives_a_rotation_and_a_recovery(make_cluster, recover):  # noqa: F811
    cluster = make_cluster(nodes=4, k=2)
    client, s3, file = cluster.client, connect(cluster.endpoint), master_file(cluster)
    wait_logged(cluster.coordinator, "back it up")
    assert cluster.coordinator.dir not in file.parents
    client.set_encryption(BUCKET, True)
    client.set_quota(BUCKET, max_objects=9)
    set_policy(s3, BUCKET, statement(BUCKET, "s3:GetObject", "old*"))
    objects, upload = stock(cluster, 2, prefix="old"), Upload(s3, BUCKET, "parts").add(b"begun")
    s3.put_object(Bucket=BUCKET, Key="own", Body=b"own", **OWN)
    held = client.create_key("read", prefix="new")
    cluster.wait_healthy()
    chunks, old = files_of(cluster.nodes), client.master_key().in_use

    status = client.rotate_master_key()
    assert (status.held, status.in_use != old) == ([status.in_use, old], True)
    assert files_of(cluster.nodes) == chunks
    file.write_text(file.read_text().splitlines()[1])  # The old key is no longer needed.
    objects |= stock(cluster, 2, prefix="new")
    usage = client.quota(BUCKET)
    wait_backed_up(cluster)
    cluster.wait_healthy()

    destroy(cluster.coordinator)
    succeeded(recover(cluster))
    cluster.start()
    assert_intact(cluster, objects)
    assert (client.quota(BUCKET), usage.used_objects) == (usage, 5)
    upload.complete()
    assert (read(s3, BUCKET, "parts"), read(s3, BUCKET, "own", **OWN)) == (b"begun", b"own")
    assert [send("GET", f"{cluster.endpoint}/{BUCKET}/{key}").status for key in ("old0", "new0")] == [200, 403]
    with refused("AccessDenied"):
        read(connect(cluster.endpoint, held.access_key, held.secret_key), BUCKET, "old0", VersionId="null")


@pytest.mark.slow
def test_a_coordinator_with_another_master_key_refuses_only_what_needs_it(make_cluster, postgres_url):  # noqa: F811
    cluster = make_cluster(nodes=4, k=2, database=postgres_url)
    second = cluster.add_coordinator(master_key_file=(file := cluster.root / "second.key")).start()
    with Client(second.url, cluster.access_key, cluster.secret_key, retries=0) as other:
        wait_for(lambda: other.put(BUCKET, "plain", b"plain"), "the second coordinator")
        cluster.client.put(BUCKET, "first", b"first", encrypt=True)
        for _ in range(2):
            for attempt in lambda: other.put(BUCKET, "second", b"x", encrypt=True), other.rotate_master_key:
                wait_for(lambda attempt=attempt: _lacks_key(attempt), "a refusal")
            assert (other.get(BUCKET, "plain"), "lacks" in other.master_key().problem) == (b"plain", True)
            shutil.copy(master_file(cluster), file)
            other.put(BUCKET, "second", b"second", encrypt=True)
            assert (other.get(BUCKET, "first"), cluster.client.get(BUCKET, "second")) == (b"first", b"second")
            cluster.client.rotate_master_key()


@pytest.mark.slow
def test_a_master_key_that_is_lost_shows_and_can_be_rescued_or_abandoned(make_cluster):
    cluster = make_cluster(nodes=4, k=2)
    client, file, s3 = cluster.client, master_file(cluster), connect(cluster.endpoint)
    client.put(BUCKET, "old", b"old", encrypt=True)
    file.unlink()
    wait_notice(cluster, "without the master key")
    assert cluster.status().health == "degraded"
    wait_for(lambda: _lacks_key(lambda: client.put(BUCKET, "new", b"x", encrypt=True)), "writes to stop")
    client.rotate_master_key()
    cluster.wait_healthy()
    segments = segments_of(cluster, ["old"])
    s3.copy_object(Bucket=BUCKET, Key="old", CopySource=f"{BUCKET}/old", ServerSideEncryption="AES256")
    assert segments_of(cluster, ["old"]) != segments, "It has a new data key."

    cluster.coordinator.stop()
    rescued = file.read_text()
    file.unlink()
    cluster.start()
    assert _lacks_key(client.rotate_master_key)
    assert not file.exists()
    client.rotate_master_key(abandon_lost_key=True)
    client.put(BUCKET, "new", b"new", encrypt=True)
    client.rotate_master_key()
    assert _lacks_key(lambda: client.get(BUCKET, "old"))
    file.write_text(file.read_text() + rescued)
    assert_intact(cluster, {"old": b"old", "new": b"new"})


def _whole(cluster):
    status = cluster.status()
    return status.margin == 2 and not status.repair.queued and status


def _lacks_key(attempt):
    try:
        attempt()
    except ZigzagError as error:
        return error.code == "MasterKeyUnavailable"
    return False


@pytest.mark.slow
def test_a_write_that_began_before_its_bucket_encrypted_is_not_stored_plain(make_cluster):
    cluster = make_cluster(nodes=4, k=2)

    def body():
        yield bytes(9 * MIB)
        wait_first_stripe(cluster)
        cluster.client.set_encryption(BUCKET, True)

    with pytest.raises(ZigzagError, match="began to encrypt"):
        cluster.client.put(BUCKET, "key", body())
    assert cluster.client.list_page(BUCKET).objects == []


@pytest.mark.slow
def test_behind_a_proxy_its_word_counts_and_the_clients_does_not(make_cluster):
    cluster = make_cluster(nodes=4, k=2, tls_proxy=True, workers=2)
    s3, url = connect(cluster.endpoint), f"{cluster.endpoint}/{BUCKET}/k"
    s3.put_object(Bucket=BUCKET, Key="k", Body=b"x")
    within = {"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}, "Bool": {"aws:SecureTransport": "true"}}
    set_policy(s3, BUCKET, statement(BUCKET, "s3:GetObject", Condition=within))
    said = [("1.1.1.1, 10.0.0.1", "https"), ("10.0.0.1, 1.1.1.1", "https"), ("10.0.0.1", "http")]
    replies = [send("GET", url, headers={"x-forwarded-for": who, "x-forwarded-proto": how}) for who, how in said]
    assert [reply.status for reply in replies] == [200, 403, 403]
    sent = {"x-amz-server-side-encryption-customer-algorithm": "AES256", "x-forwarded-for": "10.0.0.1"}
    assert send("GET", url, headers=sent).error == (400, "InvalidArgument"), "It got as far as the missing key."
    for effect, status in [("Deny", 403), ("Allow", 200)] * 5:  # Each worker knows at once.
        set_policy(s3, BUCKET, statement(BUCKET, "s3:GetObject", effect=effect))
        assert {send_signed("GET", url).status for _ in range(6)} == {status}
