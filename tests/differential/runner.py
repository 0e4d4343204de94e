"""What the long runs share: their options, their servers and their report."""

import argparse
import math
import multiprocessing
import os
import re
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pymongo.errors import ConnectionFailure

from tests.differential.sides import connect
from tests.support.cli import Proxy
from tests.support.cluster import Cluster
from tests.support.mongod import Mongod
from tests.support.plan_counts import plan_counts

_SERVERS = {"replica": lambda folder: Mongod(folder, replica_set="solo"), "standalone": Mongod, "sharded": Cluster}
_SEEDS_PER_JOB = 1_000_000


@dataclass
class Tally:
    outcomes: Counter = field(default_factory=Counter)
    """Of each command: "answered", "empty", "failed" (both), "refused", "differing", "undefined" or "restated"."""
    features: Counter = field(default_factory=Counter)
    """What occurred in the commands that were answered."""
    refusals: Counter = field(default_factory=Counter)
    differences: list = field(default_factory=list)
    verbose: bool = False

    @property
    def total(self):
        return self.outcomes.total()

    def refuse(self, message):
        self.refusals[re.sub(r"'[^']*'|\d+", "_", message)[:150]] += 1

    def report(self, text):
        self.differences.append(text)
        if self.verbose:
            print(text, end="\n\n", flush=True)

    def add(self, other):
        self.outcomes += other.outcomes
        self.features += other.features
        self.refusals += other.refusals
        self.differences += other.differences

    def complaints(self, wanted=(), most_refused=0.03):
        """A run fails on a difference, and also when it proves too little."""
        found = list(self.differences)
        if self.outcomes["answered"] <= 0.5 * self.total:
            found.append(f"most results were empty, failed or refused: {dict(self.outcomes)}")
        if self.outcomes["refused"] > most_refused * self.total:
            found.append(f"too many commands were refused: {dict(self.refusals)}")
        if self.outcomes["restated"] > 1 + self.total / 5000:
            found.append(f"{self.outcomes['restated']} reads agreed only with their restated form")
        if missing := [name for name in wanted if not self.features[name]]:
            found.append(f"no answered command had {missing}")
        return found

    def __str__(self):
        outcomes = self.outcomes | Counter()
        names = dict.fromkeys(["answered", "empty", "failed", "refused", "differing", *outcomes])
        lines = [f"{self.total:,} commands: " + ", ".join(f"{outcomes[name]:,} {name}" for name in names)]
        return "\n".join(lines + [f"  {count:,} x {message}" for message, count in self.refusals.most_common(25)])


def plan_features(*names):
    return [f"plan {name}" for name in names]


def words_in(command):
    """The names of a command's options, operators and stages."""
    if isinstance(command, dict):
        return {word for key, value in command.items() for word in (key, *words_in(value))}
    return set().union(*map(words_in, command)) if isinstance(command, list) else set()


@dataclass(frozen=True)
class Deployment:
    uri: str
    kind: str
    version: tuple
    takes_faults: bool
    """Whether it is one mongod on loopback with fail points, in front of which a relay can stand."""

    @classmethod
    def at(cls, uri):
        with connect(uri) as client:
            hello, version = client.admin.command("hello"), tuple(client.server_info()["versionArray"][:3])
            has_fail_points = "configureFailPoint" in client.admin.command("listCommands")["commands"]
            is_plain = re.fullmatch(r"mongodb://127\.0\.0\.1:\d+/?", uri) and len(hello.get("hosts", ())) < 2
        kind = "sharded" if "msg" in hello else "replica" if "setName" in hello else "standalone"
        return cls(uri, kind, version, bool(has_fail_points and is_plain and kind != "sharded"))

    def spread(self, client, namespace, middle):
        """On a cluster, puts the `_id`s from `middle` on to another shard than the rest."""
        if self.kind != "sharded":
            return
        first, second, *_ = (shard["_id"] for shard in client.admin.command("listShards")["shards"])
        database = namespace.partition(".")[0]
        client.admin.command("enableSharding", database)
        other = second if client.config.databases.find_one({"_id": database})["primary"] == first else first
        client.admin.command("shardCollection", namespace, key={"_id": 1})
        client.admin.command("split", namespace, middle={"_id": middle})
        client.admin.command("moveChunk", namespace, find={"_id": middle}, to=other)


@contextmanager
def serving(tally, *arguments, low_thresholds):
    """A `Proxy` whose tracebacks are reported as differences, each once, and do not end the run.

    Some plans begin at hundreds of documents, and with `low_thresholds` at a few. The tally gets the plans that ran.
    """
    proxy = Proxy(*arguments, env={"MONGOREASON_TEST_THRESHOLD": "4"} if low_thresholds else {}).__enter__()
    try:
        yield proxy
        with connect(proxy.uri) as client:
            tally.features.update(plan_features(*plan_counts(client).elements()))
    finally:
        proxy.stop()
        lines = [line for line in proxy.log.splitlines() if "Traceback" in line]
        for text in dict.fromkeys(line.replace("\\n", "\n")[-700:] for line in lines):
            tally.report(f"a traceback in the proxy's log: ...{text}")


@contextmanager
def _server(options, folder):
    if options.upstream:
        yield options.upstream
        return
    if options.mongod:
        os.environ["PATH"] = f"{options.mongod.resolve().parent}{os.pathsep}{os.environ['PATH']}"
    with _SERVERS[options.server](folder) as server:
        try:
            yield server.uri
        except ConnectionFailure as error:
            lines = (line for log in folder.rglob("*.log") for line in log.read_text(errors="replace").splitlines())
            error.add_note(
                "\n".join([line[:600] for line in lines if '"s":"F"' in line][:3]) or "MongoDB did not crash"
            )
            raise


def main(run, description, commands, wanted, plans=None):
    """`run(deployment, folder, commands, seed, most_differences, verbose, seconds)` gives a `Tally`.

    `plans` holds, for each kind of deployment, the kinds of plan that must have run.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--commands", "--operations", type=int, default=commands, help="how many (%(default)s)")
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after so long")
    parser.add_argument("--seed", type=int, default=0, help="of the first world; a difference names its own")
    parser.add_argument("--server", choices=list(_SERVERS), default="replica", help="what to start (%(default)s)")
    parser.add_argument("--mongod", type=Path, help="the program to start, in place of the one on PATH")
    parser.add_argument("--upstream", metavar="URI", help="a scratch deployment to use instead of starting one")
    parser.add_argument("--jobs", type=int, default=1, help="processes, each with its own proxy (%(default)s)")
    parser.add_argument("--differences", type=int, default=5, help="each job stops after this many (%(default)s)")
    parser.add_argument("--features", action="store_true", help="also count what the answered commands held")
    options = parser.parse_args()
    if options.mongod and not (options.mongod.name == "mongod" and options.mongod.is_file()):
        parser.error(f"{options.mongod} is not a mongod")
    tally, started = Tally(), time.monotonic()
    with tempfile.TemporaryDirectory() as scratch, _server(options, Path(scratch, "server")) as uri:
        deployment, share = Deployment.at(uri), -(-options.commands // options.jobs)
        with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
            seconds = 60 * options.minutes
            seeds = range(options.seed, options.seed + options.jobs * _SEEDS_PER_JOB, _SEEDS_PER_JOB)
            limits = options.differences, True, seconds
            jobs = [pool.submit(run, deployment, Path(scratch, str(seed)), share, seed, *limits) for seed in seeds]
            for job in jobs:
                tally.add(job.result())
    version = ".".join(map(str, deployment.version))
    print(f"MongoDB {version}, {deployment.kind}, {time.monotonic() - started:.0f} s\n{tally}")
    if options.features:
        print(dict(sorted(tally.features.items())))
    wanted = [*wanted, *(plans or {}).get(deployment.kind, ())]
    complaints = tally.complaints(wanted if tally.total >= 10_000 else ())
    print(*complaints[len(tally.differences) :], sep="\n", end="")
    sys.exit(1 if complaints else 0)
