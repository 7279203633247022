"""Runs the model test for as long as asked: `python -m tests.chaos --faults 1000 --jobs 3`."""

import argparse
import math
import secrets
import time
from itertools import cycle

from tests.chaos.faults import FAULTS, KINDS, weights
from tests.chaos.jobs import run_jobs
from tests.chaos.setups import SETUPS
from tests.postgres import find_programs


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description="Run the model test.")
    parser.add_argument("--faults", type=int, help="stop after this many in all (default: 1000, without --minutes)")
    parser.add_argument("--minutes", type=float, help="stop after this long")
    parser.add_argument("--seed", type=int, default=secrets.randbits(32), help="of the first job (default: random)")
    parser.add_argument(
        "--jobs", type=int, help="clusters side by side, with successive seeds (default: one for each setup)"
    )
    parser.add_argument(
        "--setups", type=_among(SETUPS), default=list(SETUPS), help=f"dealt to the jobs in turn: {','.join(SETUPS)}"
    )
    parser.add_argument(
        "--kinds",
        type=_among([*KINDS, *(fault.__name__ for fault in FAULTS)]),
        default=[],
        help=f"only these faults, by their names or kinds: {','.join(KINDS)}",
    )
    parser.add_argument("--dead-after", type=float, default=2, help="seconds; raise it on a busy machine (default: 2)")
    parser.add_argument("--no-versions", action="store_true", help="leave out the bucket with versions and locks")
    options = parser.parse_args()
    if options.jobs is None:
        options.jobs = len(options.setups)
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    if not (setups := [name for name in options.setups if weights(SETUPS[name], options.kinds)][: options.jobs]):
        parser.error("none of those faults can strike those setups")
    if any(SETUPS[name].postgres for name in setups) and not find_programs():
        parser.error("PostgreSQL isn't installed (Debian's package is postgresql). Choose other --setups")

    seeds = range(options.seed, options.seed + options.jobs)
    # Together, the jobs' clients ask about as much of the machine as one job's would.
    common = {"kinds": options.kinds, "dead_after": options.dead_after, "rest_s": 0.2 * options.jobs}
    common["versions"] = not options.no_versions
    jobs = [{"seed": seed, "setup": setup, **common} for seed, setup in zip(seeds, cycle(setups))]
    faults, began_at = options.faults or (math.inf if options.minutes else 1000), time.monotonic()
    struck, counts = run_jobs(jobs, faults, 60 * (options.minutes or math.inf))
    for name, count in (*struck.most_common(), *sorted(counts.items())):
        print(f"{count:8,}  {name}")
    minutes = (time.monotonic() - began_at) / 60
    print(f"Passed: {struck.total():,} faults in {minutes:.1f} minutes, with seeds {', '.join(map(str, seeds))}.")


def _among(choices):
    def names(text):
        if unknown := set(text.split(",")) - set(choices):
            raise argparse.ArgumentTypeError(f"{', '.join(sorted(unknown))}: choose from {', '.join(choices)}")
        return text.split(",")

    return names


if __name__ == "__main__":
    main()
