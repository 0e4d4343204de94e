"""The long run. Each job has its own servers and proxy, and runs one trial after another."""

import argparse
import itertools
import math
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.histories.tables import MODES
from tests.histories.testbed import SERVERS, Testbed, scratch_folder
from tests.histories.trials import Trial, report
from tests.histories.workloads import WORKLOADS

_COUNTED = "operations on the proxy"


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.histories", description=__doc__)
    parser.add_argument("--operations", type=int, default=200_000, help="through the proxy (%(default)s)")
    parser.add_argument("--server", choices=list(SERVERS), default="replica", help="what to start (%(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="of the first trial; an anomaly names its own")
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after so long")
    parser.add_argument("--jobs", type=int, default=1, help="processes (%(default)s)")
    parser.add_argument("--mongod", type=Path, help="the program to start, in place of the one on PATH")
    parser.add_argument("--length", type=int, default=2000, help="operations in a trial (%(default)s)")
    parser.add_argument("--workload", choices=list(WORKLOADS), help="only this one")
    parser.add_argument("--mode", choices=list(MODES), help="only this one")
    parser.add_argument("--failures", type=int, default=5, help="a job stops after so many failed trials (%(default)s)")
    parser.add_argument("--verbose", action="store_true", help="print a line for each trial")
    options = parser.parse_args()
    mode = MODES.get(options.mode)
    if mode and mode.inferred and (not options.workload or WORKLOADS[options.workload].writes_facts):
        parser.error("only --workload browsing runs under rules")
    if mode and mode.stores_old_forms and options.server == "standalone":
        parser.error("this mode does not run on a standalone server")
    if options.mongod:
        if not (options.mongod.name == "mongod" and options.mongod.is_file()):
            parser.error(f"{options.mongod} is not a mongod")
        os.environ["PATH"] = f"{options.mongod.resolve().parent}{os.pathsep}{os.environ['PATH']}"
    return options


def _job(options, number):
    counts, deadline = Counter(), time.monotonic() + 60 * options.minutes
    share = math.ceil(options.operations / options.jobs)
    with scratch_folder() as folder, Testbed(folder, options.server) as testbed:
        for seed in itertools.count(options.seed + number, options.jobs):
            if counts[_COUNTED] >= share or counts["failed trials"] >= options.failures or time.monotonic() > deadline:
                return counts
            trial, started = Trial(seed, options.server, options.workload, mode=options.mode), time.monotonic()
            try:
                result = trial.run(testbed, min(options.length, share))
            except Exception as error:
                error.add_note(f"in the trial of {trial}")
                raise
            counts += result.counts + Counter({"trials": 1, "failed trials": bool(result.anomalies)})
            if result.anomalies:
                print(report(trial, result.anomalies), end="\n\n", flush=True)
            if options.verbose:
                seconds = time.monotonic() - started
                print(f"seed {seed}, {trial.workload}, {seconds:.1f} s: {dict(result.counts)}", flush=True)


def main():
    options, started = _options(), time.monotonic()
    with ProcessPoolExecutor(options.jobs) as pool:
        counts = sum(pool.map(_job, itertools.repeat(options), range(options.jobs)), Counter())
    print(f"{options.server}, {time.monotonic() - started:.0f} s")
    print(*(f"{count:>9,} {name}" for name, count in sorted(counts.items())), sep="\n")
    if counts["done"] <= 0.7 * counts[_COUNTED]:
        sys.exit("too few operations succeeded for the run to prove anything")
    sys.exit(1 if counts["failed trials"] else 0)


if __name__ == "__main__":
    main()
