"""One trial: a workload, its moves, indexes and faults, all drawn from a seed, and run on the twin and on the proxy."""

import itertools
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from random import Random

from pymongo import IndexModel, WriteConcern
from pymongo.errors import PyMongoError

from tests.histories import checker, tables
from tests.histories.clients import Client, OldWriter, Phase, Recorder, outcome_of
from tests.histories.history import Anomaly, History, Outcome
from tests.histories.schemas import Schema
from tests.histories.workloads import WORKLOADS

_TWIN_SHARE = 0.1
"""The twin's run is shorter: it tests only the checker, and does so again in every trial."""
_OPERATIONS_PER_REWRITE, _DOCUMENTS_PER_REWRITE = 8, 8
_OPERATIONS_PER_MIGRATION = 300
_ORDER = ("browsing", "jobs", "counters", "upserts", "batches", "transfers", "browsing")

# On a standalone server a read is exact only if no document changes its form twice during it. So reads run while
# forms change one way. While they change both ways there are only writes, and those may skip such a document.
_STANDALONE_PHASES = (
    Phase("forward"),
    Phase("backward", writes=False),
    Phase("both", reads=False, writes_may_skip=True),
)
_MIGRATIONS = {"forward": ["--apply"], "backward": ["--undo"], "both": ["--apply", "--undo"]}


@dataclass
class Result:
    counts: Counter = field(default_factory=Counter)
    anomalies: list[tuple[str, Anomaly]] = field(default_factory=list)
    """Each with its side, "twin" or "proxy"."""


class Trial:
    def __init__(self, seed, server, workload=None, fault="drawn", mode=None):
        """`fault` is "kill", "election" or None, unless it is to be drawn."""
        self.seed, self.server = seed, server
        random = Random(seed)
        usable = [name for name in _ORDER if server != "standalone" or not WORKLOADS[name].needs_transactions]
        self.workload = workload or usable[seed % len(usable)]
        kind = WORKLOADS[self.workload]
        modes = {
            name: each.weight
            for name, each in tables.MODES.items()
            if not (each.inferred and kind.writes_facts) and not (each.stores_old_forms and server == "standalone")
        }
        (drawn_mode,) = random.choices(list(modes), list(modes.values()))
        self.mode_name = mode or drawn_mode
        self.mode = tables.MODES[self.mode_name]
        self.schema = Schema.draw(random, self.mode, kind.facts)
        self.index_source = random.choice(tables.INDEX_SOURCES)
        self.unique = (
            random.random() < tables.UNIQUE_SHARE and kind.unique is not None and not self.mode.stores_old_forms
        )
        self.clients, self.w = random.choice([3, 6, 6, 12]), random.choice([1, 1, "majority"])
        self.migrates = random.random() < 0.6 and not self.mode.inferred
        self.starts_migrated = random.random() < 0.5 and self.migrates and not self.unique
        self.has_old_writer = random.random() < (0.7 if self.migrates else 0.85)
        self.summarised = random.random() < 0.7
        drawn = random.choice([None, None, None, "kill", None if server == "standalone" else "election"])
        drawn = "kill" if self.mode.after_a_kill else drawn
        self.fault = drawn if fault == "drawn" else fault
        # A plan that was made while every document was current must survive the first old one.
        self.old_share = random.choice([0, 0.1, 0.65, 0.65, 1])

    def __str__(self):
        beside = {"migrate": self.migrates, "an old writer": self.has_old_writer, f"one {self.fault}": self.fault}
        indexes = self.new_workload().chosen_indexes
        return (
            f"seed {self.seed}, {self.server}: {self.workload} under {self.mode_name}, {self.clients} clients, "
            f"w: {self.w}, {self.old_share:.0%} old, beside {[name for name, given in beside.items() if given]}\n"
            f"  indexes ({self.index_source}{', unique' * self.unique}): {indexes}\n  "
        ) + self.schema.text().replace("\n", "\n  ")

    def new_workload(self):
        return WORKLOADS[self.workload](Random(self.seed))

    def run(self, testbed, operations):
        result = Result()
        testbed.serve(f"[mixed_{self.seed}.items]\n{self.schema.text()}\n", self.mode.serve)
        for side, share in (("twin", _TWIN_SHARE), ("proxy", 1)):
            with ExitStack() as stack:
                run = _Run(self, testbed, side, stack)
                history = run.record(max(60, round(operations * share)))
                found = [*run.anomalies, *checker.check(self.workload, history)]
            result.anomalies += [(side, anomaly) for anomaly in found]
            result.counts[f"operations on the {side}"] += len(history.operations)
            if side == "proxy":
                result.counts += run.counts + Counter(operation.outcome.value for operation in history.operations)
        result.anomalies += [("proxy", Anomaly("traceback", text)) for text in testbed.new_tracebacks()]
        return result


class _Run:
    """One side of a trial."""

    def __init__(self, trial, testbed, side, stack):
        self._trial, self._testbed, self._is_twin = trial, testbed, side == "twin"
        self._schema = trial.schema.twin() if self._is_twin else trial.schema
        self._workload, self._random = trial.new_workload(), Random(f"{trial.seed} {side}")
        self.anomalies, self.counts = [], Counter()
        database = f"{'twin' if self._is_twin else 'mixed'}_{trial.seed}"
        stack.callback(testbed.client.drop_database, database)
        uri = testbed.uri if self._is_twin else testbed.proxy.uri
        self._served = stack.enter_context(testbed.connect(uri, w=trial.w))[database].items
        self._stored = testbed.client[database].get_collection("items", write_concern=WriteConcern(w=1))
        self._old_writer = OldWriter(self._stored, self._schema)
        self._history = History(self._workload.documents, unique=trial.unique)
        self._recorder = Recorder(self._history)

    def record(self, operations):
        self._load()
        phases = [Phase()]
        if self._trial.server == "standalone":
            phases = [each for each in _STANDALONE_PHASES if each.reads or self._workload.writes_facts]
        if self._trial.unique:
            # A key is not kept unique beside a client that puts it back at an old place.
            phases = [Phase("forward")]
        faulty = self._random.choice(phases)
        for number, phase in enumerate(phases, 1):
            self._run_phase(phase, operations * number // len(phases), phase is faulty)
        self._read_final_state()
        return self._history

    def _load(self):
        trial, schema, workload, testbed = self._trial, self._schema, self._workload, self._testbed
        everywhere = self._stored.with_options(write_concern=WriteConcern(w=testbed.every_member))
        if trial.server == "sharded" and workload.shardable_from and testbed.version >= workload.shardable_from:
            testbed.deployment.spread(self._stored, "_id", workload.size // 2)
        chosen = [index for index in workload.chosen_indexes if not (trial.unique and index == workload.unique)]
        indexes = [IndexModel(list(schema.paths(index).items())) for index in chosen]
        through_proxy = trial.index_source == "proxy" and not self._is_twin
        if indexes and not through_proxy:
            everywhere.create_indexes(indexes)
        releases = (schema.draw_release(self._random, trial.old_share) for _ in workload.documents)
        everywhere.insert_many(map(schema.stored, workload.documents.values(), releases))
        if indexes and through_proxy:
            self._served.create_indexes(indexes)
        if trial.unique:
            self._served.create_index(list(schema.paths(workload.unique).items()), unique=True)
        if not self._is_twin:
            if trial.index_source == "index --apply":
                self._command("index", "--apply")
            if trial.starts_migrated:
                self._command("migrate", "--apply", *trial.mode.migrate)
            if trial.summarised:
                self._served.database.command("mongoreason", "refresh", collection="items")
        # A secondary, and a majority read on either shard, must know the documents and indexes from the start.
        ends = {"_id": {"$in": [0, workload.size - 1]}}
        for w in (testbed.every_member, "majority"):
            everywhere.with_options(write_concern=WriteConcern(w=w)).update_many(ends, {"$inc": {"touched": 1}})

    def _command(self, name, *arguments):
        code, output = self._testbed.command(name, self._stored.full_name, *arguments)
        if code and ("Traceback" in output or not self._history.faults):
            self.anomalies.append(Anomaly("error", f"{name} {' '.join(arguments)}: {output[-400:]}"))

    def _run_phase(self, phase, goal, faulty):
        trial, over, first = self._trial, threading.Event(), len(self._recorder)
        beside = [self._rewrite] * trial.has_old_writer + [self._migrate] * (trial.migrates and not self._is_twin)
        with ThreadPoolExecutor(trial.clients + len(beside)) as threads:
            others = [threads.submit(work, phase, over, Random(self._random.random())) for work in beside]
            clients = [
                threads.submit(self._work, phase, goal, over, self._random.random()) for _ in range(trial.clients)
            ]
            try:
                if faulty and trial.fault and not (self._is_twin and trial.fault == "kill"):
                    self._await_progress(self._random.randrange(first, max(first + 1, (first + goal) // 2)), over)
                    self._history.faults.append(self._recorder.now())
                    if trial.fault == "kill":
                        self._testbed.kill_proxy(self._random, trial.mode.after_a_kill)
                    else:
                        self._testbed.hold_election(self._random)
                    self.counts[f"{trial.fault}s"] += 1
                for client in clients:
                    client.result()
            finally:
                over.set()
                with self._recorder.progress:
                    self._recorder.progress.notify_all()
            for other in others:
                other.result()

    def _await_progress(self, operations, over):
        with self._recorder.progress:
            self._recorder.progress.wait_for(lambda: over.is_set() or len(self._recorder) >= operations, 120)

    def _work(self, phase, goal, over, seed):
        server = self._trial.server
        client = Client(self._served, self._schema, Random(seed), self._recorder, phase, self._old_writer, server)
        while len(self._recorder) < goal and not over.is_set():
            self._workload.step(client)

    def _rewrite(self, phase, over, random):
        while not over.is_set():
            next_turn, contested = len(self._recorder) + _OPERATIONS_PER_REWRITE, self._workload.contested()
            identities = random.sample(contested, min(_DOCUMENTS_PER_REWRITE, len(contested) // 3 + 1, len(contested)))
            try:
                self.counts["rewritten forms"] += self._old_writer.change_forms(identities, phase.direction, random)
            except PyMongoError as error:
                if outcome_of(error, self._trial.unique) is Outcome.FAILED:
                    raise
            self._await_progress(next_turn, over)

    def _migrate(self, phase, over, random):
        flags = _MIGRATIONS[phase.direction]
        for flag in itertools.cycle(flags[::-1] if self._trial.starts_migrated else flags):
            next_turn = len(self._recorder) + _OPERATIONS_PER_MIGRATION
            more = self._trial.mode.migrate if flag == "--apply" else ()
            self._command("migrate", flag, *more, "--batch-size", str(random.choice([10, 30, 100])), "--rate", "300")
            self.counts[f"runs of migrate {flag}"] += 1
            self._await_progress(next_turn, over)
            if over.is_set():
                return

    def _read_final_state(self):
        """What is stored is read without the product, which must then show the same."""
        self._history.final = {document["_id"]: self._schema.load(document) for document in self._stored.find()}
        seen = {document["_id"]: self._schema.seen(document) for document in self._served.find()}
        for identity in seen.keys() | self._history.final.keys():
            if (shown := seen.get(identity)) != (stored := self._history.final.get(identity)):
                self.anomalies.append(Anomaly("wrong document", f"at the end {stored} is shown as {shown}"))


def report(trial, anomalies):
    """The trial, and the first anomaly of each kind. One on the twin is the checker's own fault."""
    groups = {}
    for side, anomaly in anomalies:
        groups.setdefault((side, anomaly.kind, anomaly.operation and anomaly.operation.name), []).append(anomaly)
    lines = [f"  {len(group)} x on the {side}, {group[0]}" for (side, *_), group in groups.items()]
    return "\n".join([str(trial), *lines])
