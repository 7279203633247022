"""Runs the model test for as long as asked: `python -m tests.chaos --faults 1000`."""

import argparse
import math
import secrets
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

from tests.chaos.run import Chaos


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description="Run the model test.")
    parser.add_argument("--faults", type=int, help="stop after this many faults (default: 1000, without --minutes)")
    parser.add_argument("--minutes", type=float, help="stop after this long")
    parser.add_argument("--seed", type=int, default=secrets.randbits(32), help="default: a random one")
    parser.add_argument("--dead-after", type=float, default=1, help="seconds; raise it on a busy machine (default: 1)")
    options = parser.parse_args()
    faults = options.faults or (math.inf if options.minutes else 1000)

    root, began_at = Path(tempfile.mkdtemp(prefix="zigzag-chaos-")), time.monotonic()
    chaos = Chaos(root, options.seed, dead_after=options.dead_after, report=partial(print, flush=True))
    try:
        chaos.run(faults, 60 * (options.minutes or math.inf))
    except BaseException:
        print(f"FAILED with seed {options.seed}. The disks and logs are in {root}.")
        raise
    shutil.rmtree(root)
    for name, count in (*chaos.struck.most_common(), *sorted(chaos.witness.counts.items())):
        print(f"{count:8,}  {name}")
    minutes = (time.monotonic() - began_at) / 60
    print(f"Passed: {chaos.struck.total():,} faults in {minutes:.1f} minutes, with seed {options.seed}.")


if __name__ == "__main__":
    main()
