"""What encryption costs: `python -m benchmarks.encryption`. The exit status is 1 if a target is missed.

One cluster has a plain bucket and one that encrypts. A client moves a large object to and from each in turn, so that
both meet the same noise, and the figure is the median of the rounds' ratios.
"""

import argparse
import statistics
import sys
import tempfile
from functools import partial

from benchmarks.store.ours import Ours, SdkSession
from tests.harness import BUCKET, KIB, MIB
from zigzag_cli.load import generator
from zigzag_cli.load.apis import S3, Native
from zigzag_cli.load.http import Connection

LEAST_RATIO = 0.8
ENCRYPTED = "encrypted"


def compare(session_for, size_bytes, count, clients, rounds):
    """By method: each round's bytes a second, plain and encrypted."""
    speeds, objects = {"PUT": [], "GET": []}, generator.Objects(size_bytes)
    for round_ in range(rounds + 1):  # The first only warms up.
        for method, found in speeds.items():
            pair = {}
            for bucket in (BUCKET, ENCRYPTED)[:: 1 if round_ % 2 else -1]:
                connect = partial(session_for, bucket)
                pair[bucket] = (
                    size_bytes * generator.run(connect, method, objects, range(count), clients).requests_per_s
                )
            found += [(pair[BUCKET], pair[ENCRYPTED])] if round_ else []
    return speeds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    rounds, is_met = parser.parse_args().rounds, True
    with tempfile.TemporaryDirectory() as root, Ours(root, collect_grace=0) as cluster:
        cluster.client.create_bucket(ENCRYPTED)
        cluster.client.set_encryption(ENCRYPTED, True)

        def bare(api, bucket):
            return Connection(api(cluster.endpoint, bucket, cluster.access_key, cluster.secret_key))

        native, s3, sdk = partial(bare, Native), partial(bare, S3), partial(SdkSession, cluster.client)
        print("| Work | Plain, MB/s | Encrypted, MB/s | Ratio |\n|---|---:|---:|---:|")
        for title, session_for, size_bytes, count, clients in [
            ("256 MiB, SDK", sdk, 256 * MIB, 1, 1),
            ("256 MiB, native", native, 256 * MIB, 1, 1),
            ("256 MiB, S3", s3, 256 * MIB, 1, 1),
            ("64 MiB, 4 clients, S3", s3, 64 * MIB, 4, 4),
            ("4 KiB, 16 clients, S3", s3, 4 * KIB, 1000, 16),
        ]:
            for method, pairs in compare(session_for, size_bytes, count, clients, rounds).items():
                plain, encrypted = (statistics.median(each) / 1e6 for each in zip(*pairs, strict=True))
                ratio = statistics.median(second / first for first, second in pairs)
                is_met &= ratio >= LEAST_RATIO or size_bytes < MIB
                print(f"| {method} {title} | {plain:.3g} | {encrypted:.3g} | {ratio:.2f} |", flush=True)
    sys.exit(0 if is_met else 1)


if __name__ == "__main__":
    main()
