"""What versions cost: `python -m benchmarks.versions`. The exit status is 1 if a target is missed.

`history` gives one key many versions and one folder as many deleted objects, all through the API. A client then makes
each call there and in a plain bucket in turn, so that both meet the same noise.

`patches` makes many versions of one large object, and reads them back after each thing that moves their bytes.
"""

import argparse
import random
import shutil
import statistics
import sys
import tempfile
import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from datetime import UTC, datetime
from functools import partial
from http.client import HTTPConnection
from itertools import islice

from awscrt.checksums import crc64nvme

from benchmarks.faults import timed_s
from tests.chaos.checks import fsck
from tests.cluster.disks import files_of, wait_backed_up
from tests.harness import BUCKET, KIB, MIB, Cluster, Process, random_bytes, wait_for
from tests.postgres import Postgres
from zigzag_client import LifecycleRule

MOST_RATIO, MOST_SPACE_RATIO = 2, 1.05
PAGE, PATCH_BYTES = 1000, 4 * KIB
_PATIENCE_S = 3600
_BODY = random_bytes(4 * KIB)


class Caller:
    """Far lighter than the SDK, whose own time would hide a difference."""

    def __init__(self, cluster):
        self._address, self._local = cluster.endpoint.removeprefix("http://"), threading.local()
        self._headers = {
            "authorization": "Basic " + b64encode(f"{cluster.access_key}:{cluster.secret_key}".encode()).decode()
        }

    def __call__(self, method, path, body=None):
        if not hasattr(self._local, "connection"):
            self._local.connection = HTTPConnection(self._address, timeout=60)
        self._local.connection.request(method, f"/v1/buckets/{path}", body, self._headers)
        reply = self._local.connection.getresponse()
        content = reply.read()
        assert reply.status < 300, content
        return content

    def each(self, method, paths, body=None):
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(lambda path: self(method, path, body), paths))


def history(cluster, count, calls):
    client, call = cluster.client, Caller(cluster)
    client.create_bucket("plain")
    client.set_versioning(BUCKET, True)
    deleted = [f"{BUCKET}/objects/folder/{number:07}" for number in range(count)]
    call.each("PUT", [f"{BUCKET}/objects/key"] * count + deleted, b"x")
    before = datetime.now(UTC)
    call.each("DELETE", deleted)
    for bucket in BUCKET, "plain":
        call.each("PUT", [f"{bucket}/objects/folder/live{number}" for number in range(PAGE)], _BODY)
        call("PUT", f"{bucket}/objects/key", b"x")  # As small as the versions, so that the catalog's share is largest.
    middle = next(islice(client.versions(BUCKET, key="key"), count // 2, None)).version_id
    wait_for(lambda: cluster.status().backup_lag == 0, "the backup", _PATIENCE_S)

    plain_get, plain_page = ("GET", "plain/objects/key"), ("GET", "plain/objects?prefix=folder/")
    plain_versions = "GET", "plain/versions?prefix=folder/"
    pairs = {
        "GET of the key": (plain_get, ("GET", f"{BUCKET}/objects/key")),
        "GET of a version in the middle": (plain_get, ("GET", f"{BUCKET}/versions/key?version_id={middle}")),
        "PUT of the key": (("PUT", "plain/objects/key", _BODY), ("PUT", f"{BUCKET}/objects/key", _BODY)),
        "PUT in the folder": tuple(("PUT", f"{each}/objects/folder/0000000", _BODY) for each in ("plain", BUCKET)),
        "A page of the folder's objects": (plain_page, ("GET", f"{BUCKET}/objects?prefix=folder/")),
        "The bucket's top level": tuple(("GET", f"{each}/objects?delimiter=/") for each in ("plain", BUCKET)),
        "A page of the folder's versions": (plain_versions, ("GET", f"{BUCKET}/versions?prefix=folder/")),
        "A page of the key's versions, from the middle": (
            plain_versions,
            ("GET", f"{BUCKET}/versions?key=key&after=key&after_version_id={middle}"),
        ),
    }
    print("| Call | Plain, ms | With versions, ms | Ratio |\n|---|---|---|---|")
    ratios = []
    for name, pair in pairs.items():
        rounds = [[timed_s(partial(call, *each)) for each in pair] for _ in range(calls)]
        plain_ms, versioned_ms = (1000 * statistics.median(each) for each in zip(*rounds, strict=True))
        ratios.append(versioned_ms / plain_ms)
        print(f"| {name} | {plain_ms:.2f} | {versioned_ms:.2f} | {ratios[-1]:.2f} |", flush=True)
    restore_s = timed_s(lambda: client.restore(BUCKET, "folder/", at=before))
    assert sum(1 for _ in client.list(BUCKET, "folder/")) == count
    print(f"Restoring the folder's {count:,} objects took {restore_s:.1f} s.")
    return max(ratios) <= MOST_RATIO


class Patched:
    """An object's versions. The patches are kept, from which any version's bytes follow."""

    def __init__(self, cluster, size_mib):
        self._client, self._random = cluster.client, random.Random(0)
        self._first = b"".join(random_bytes(MIB, seed) for seed in range(size_mib))
        self.ids, self._patches = [self._client.put(BUCKET, "key", self._first).version_id], []

    def patch(self):
        offset, data = self._random.randrange(len(self._first) - PATCH_BYTES), self._random.randbytes(PATCH_BYTES)
        self._patches.append((offset, data))
        self.ids.append(self._client.patch(BUCKET, "key", offset, data).version_id)

    def check(self, whole_every):
        """Each version around its own patch and the next; and some, or all, whole."""
        expected = bytearray(self._first)
        for number, version_id in enumerate(self.ids):
            for offset, data in self._patches[number - 1 : number] if number else ():
                expected[offset : offset + len(data)] = data
            for offset, _ in self._patches[max(0, number - 1) : number + 1]:
                start = max(0, offset - KIB)
                found = self._client.get(BUCKET, "key", offset=start, length=6 * KIB, version_id=version_id)
                assert found == expected[start : start + 6 * KIB], number
            if number % whole_every == 0:
                with self._client.stream(BUCKET, "key", version_id=version_id) as reader:
                    assert reader.info.crc64nvme == f"{crc64nvme(expected):016x}", number
                    assert sum(map(len, reader)) == len(expected)  # The SDK checks them against that CRC.


def patches(cluster, size_mib, count, whole_every, server):
    client, coordinator = cluster.client, cluster.coordinator
    client.set_versioning(BUCKET, True)
    patched = Patched(cluster, size_mib)
    one_bytes = sum(files_of(cluster.nodes).values())

    def space():
        return sum(files_of(cluster.nodes).values()) / one_bytes

    def settle():
        """Folds, the compaction of what they leave, and collection."""
        while client.collect().counts.keys() & {
            "folds_derived",
            "folds_copied",
            "segments_compacted",
            "segments_deleted",
        }:
            pass
        return space()

    def report(stage, every):
        patched.check(every)
        print(f"| {stage} | {space():.3f} | All exact; {count // every + 1:,} read whole |", flush=True)
        return space()

    print("| After | Space, beside one version | Versions |\n|---|---|---|")
    for number in range(1, count + 1):
        patched.patch()
        if number == count // 2:
            settle()
    ratios = [report(f"{count:,} patches, with folds halfway", 100)]
    settle()
    ratios.append(report("Folds and compaction", 100))
    cluster.lose(cluster.holders("key")[0])
    cluster.nodes = [node for node in cluster.nodes if node.running]
    ratios.append(report("The repair of a lost node", 100))

    wait_backed_up(cluster)
    coordinator.kill()
    shutil.rmtree(coordinator.dir, ignore_errors=True)
    coordinator.options |= {"lifecycle_day": 1} | ({"database": server.url(server.create_database())} if server else {})
    place = {
        name: coordinator.options[name] for name in ("dir", "secret_file", "database") if name in coordinator.options
    }
    assert (
        Process("recover", "recover", cluster.root, coordinator.options["port"], place).start().popen.wait(_PATIENCE_S)
        == 0
    )
    cluster.start()
    ratios.append(report("`zigzag recover`", whole_every))
    assert fsck(cluster) == []

    client.put(BUCKET, "key", b"")
    client.set_lifecycle(BUCKET, [LifecycleRule(noncurrent_days=1)])
    wait_for(lambda: len(client.versions_page(BUCKET, limit=2).versions) == 1, "the versions to expire", _PATIENCE_S)
    print(f"| A PUT of nothing over it, and their expiry | {(left := settle()):.3f} | Gone |")
    return max(ratios) <= MOST_SPACE_RATIO and left == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["history", "patches"])
    parser.add_argument("--versions", type=int, help="by default 100,000 for history, and 1,000 for patches")
    parser.add_argument("--calls", type=int, default=200, help="for each median")
    parser.add_argument("--mib", type=int, default=1024, help="the patched object's size")
    parser.add_argument("--whole-every", type=int, default=1, help="at the end, read every so many versions whole")
    parser.add_argument("--postgres", action="store_true", help="instead of SQLite")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as root, Postgres() if given.postgres else nullcontext() as server:
        options = {"database": server.url(server.create_database())} if server else {}
        if given.part == "history":
            with Cluster(root, dead_after=3600, log_level="warning", **options) as cluster:
                is_met = history(cluster, given.versions or 100_000, given.calls)
        else:
            with Cluster(root, dead_after=15, collect_grace=0, **options) as cluster:
                is_met = patches(cluster, given.mib, given.versions or 1000, given.whole_every, server)
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
