"""The long run. It prints the simplest example of each kind of cliff, and fails on a kind that is not listed."""

import argparse
import itertools
import math
import sys
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

from tests.costs.cliffs import MAY_SCAN, OPEN, kind_of, simplest
from tests.costs.measuring import find_cliffs, own_testbed
from tests.histories.testbed import scratch_folder


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.costs", description=__doc__)
    parser.add_argument("--worlds", type=int, default=40, help="how many collections to draw (%(default)s)")
    parser.add_argument("--commands", type=int, default=60, help="for each (%(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="of the first world; a cliff names its own")
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after so long")
    parser.add_argument("--jobs", type=int, default=1, help="processes, each with its own server (%(default)s)")
    parser.add_argument("--strict", action="store_true", help="also list in full, and fail on, the open kinds")
    return parser.parse_args()


def _job(options, number):
    """The cliffs of each world."""
    deadline = time.monotonic() + 60 * options.minutes
    seeds = range(options.seed + number, options.seed + options.worlds, options.jobs)
    with scratch_folder() as folder, own_testbed(folder) as testbed:
        return [find_cliffs(testbed, seed, options.commands) for seed in seeds if time.monotonic() < deadline]


def main():
    options, by_kind = _options(), defaultdict(list)
    with ProcessPoolExecutor(options.jobs) as pool:
        worlds = [each for job in pool.map(_job, itertools.repeat(options), range(options.jobs)) for each in job]
    for cliff in itertools.chain.from_iterable(worlds):
        kind = kind_of(cliff)
        by_kind[None if options.strict and kind in OPEN else kind].append(cliff)
    for title, kinds in (("May scan", MAY_SCAN), ("Open", () if options.strict else OPEN)):
        for kind in kinds:
            print(f"{title}, met {len(by_kind[kind])} times: {kind.name}", *simplest(by_kind[kind])[:1], sep="\n  ")
    print(*(f"\n{cliff}" for cliff in simplest(by_kind[None])), sep="")
    print(f"{len(worlds)} worlds, {len(worlds) * options.commands:,} commands, {len(by_kind[None])} cliffs not let off")
    sys.exit(1 if by_kind[None] else 0)


if __name__ == "__main__":
    main()
