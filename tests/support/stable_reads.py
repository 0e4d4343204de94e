"""Reads that must stay exact while stored forms change. A test file gives them a `site` for each kind of deployment."""

import itertools
import threading
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from random import Random

import pytest
from pymongo import IndexModel, MongoClient, ReadPreference, WriteConcern

from tests.support.cli import Proxy
from tests.support.forking_cli import ForkingCli
from tests.support.plan_counts import plans_run

RULES = """
[moves_*.*]
st => state
mail => email
within lines: product => sku

[rules_*.*]
st -> state
mail -> email
within lines: product -> sku
"""
SIZE = 600
_INDEXES = [["state", "seq"], ["tenant", "email"], ["state"], ["lines.sku"]]
_ORDER = Random(0).sample(range(SIZE), SIZE)
"""The `_id`s as they are inserted, so that an index does not keep ties in the order of `_id`."""

_OPEN = {"state": "open"}
CURSORS = {
    "equality": lambda c: c.find(_OPEN),
    "sorted and projected": lambda c: c.find(_OPEN, {"seq": 1}).sort("seq"),
    "sorted downwards": lambda c: c.find(_OPEN).sort("seq", -1),
    "equality and range": lambda c: c.find(_OPEN | {"seq": {"$gte": 0}}),
    "range of a moved key": lambda c: c.find({"tenant": 1, "email": {"$gt": ""}}),
    "sorted by a moved key": lambda c: c.find({"tenant": 1}).sort("email"),
    "no moved key": lambda c: c.find({"tenant": 1}),
    "$in": lambda c: c.find({"state": {"$in": ["open", "held"]}}),
    "$or": lambda c: c.find({"$or": [_OPEN, {"lines.sku": "other"}]}),
    "$elemMatch": lambda c: c.find({"lines": {"$elemMatch": {"sku": "bolt", "qty": 1}}}),
    "with a limit": lambda c: c.find(_OPEN).sort("seq").limit(SIZE),
    "pipeline": lambda c: c.aggregate([{"$match": _OPEN}, {"$sort": {"seq": 1}}, {"$project": {"seq": 1}}]),
}
"""Each selects every job."""
FIRST_OPEN = {
    "sorted by an unmoved key": lambda c: c.find_one(_OPEN, sort=[("seq", 1)]),
    "sorted by a moved key": lambda c: c.find_one(_OPEN, sort=[("email", 1)]),
    "sorted by both": lambda c: c.find_one(_OPEN, sort=[("state", 1), ("seq", 1)]),
    "with a negation": lambda c: c.find_one({"state": {"$ne": "taken"}, "tenant": 1}, sort=[("email", 1)]),
    "pipeline": lambda c: next(c.aggregate([{"$match": _OPEN}, {"$sort": {"seq": 1}}, {"$limit": 1}]), None),
}


def job(number, *, old, state="open"):
    state_key, email, sku = ("st", "mail", "product") if old else ("state", "email", "sku")
    moved = {state_key: state, email: f"user{number:04}", "lines": [{sku: "bolt", "qty": 1}]}
    return {"_id": number, "seq": number, "tenant": 1, **moved}


def faults_in(identities, expected=range(SIZE)):
    """Empty if each `_id` came once."""
    found, expected = Counter(identities), Counter(expected)
    return {name: rows.total() for name, rows in (("missed", expected - found), ("extra", found - expected)) if rows}


@dataclass
class Site:
    """A deployment behind a proxy that serves `RULES` with `--always`."""

    direct: MongoClient
    upstream: str
    proxy: Proxy
    cli: ForkingCli
    mongods: list
    on_secondary: bool = False
    members: int = 1
    cluster: object = None

    @contextmanager
    def yielding_often(self):
        """A scan of a few hundred documents would otherwise see no write that is made while it runs."""
        admins = [mongod.client.admin for mongod in self.mongods]
        before = [admin.command("setParameter", internalQueryExecYieldIterations=3)["was"] for admin in admins]
        try:
            yield
        finally:
            for admin, value in zip(admins, before, strict=True):
                admin.command("setParameter", internalQueryExecYieldIterations=value)


class Jobs:
    """A fresh collection with the application's indexes, and those that `mongoreason index --apply` adds."""

    def __init__(self, site, kind, is_old, indexes=_INDEXES, *, mirrored=True):
        self._site, self.kind = site, kind
        database = f"{kind}_{uuid.uuid4().hex[:12]}"
        self.stored = site.direct[database].get_collection("jobs", write_concern=WriteConcern(w=site.members))
        self.written = site.proxy.connect()[database].get_collection("jobs", write_concern=self.stored.write_concern)
        preference = ReadPreference.SECONDARY if site.on_secondary else ReadPreference.PRIMARY
        self.seen = self.written.with_options(read_preference=preference)
        if site.cluster:
            site.cluster.spread(self.stored, "_id", SIZE // 2)
        self.stored.create_indexes([IndexModel(keys) for keys in indexes])
        self.stored.insert_many(job(number, old=is_old(number)) for number in _ORDER)
        if mirrored:
            self.run("index", "--apply")
        self.written.database.command("mongoreason", "refresh", collection="jobs")

    def run(self, command, flag):
        options = "--rules", self._site.proxy.rules_file, "--upstream", self._site.upstream
        code, output = self._site.cli.run(command, self.stored.full_name, flag, *options)
        assert code == 0, output
        self.stored.database.replicated.with_options(write_concern=self.stored.write_concern).insert_one({})

    def rewrite(self, filter, *, old):
        """What another release of the application does, on a connection of its own."""
        keys = [("state", "st"), ("email", "mail"), ("sku", "product")]
        state, email, sku = (pair[old] for pair in keys)
        values = {state: {"$ifNull": ["$state", "$st"]}, email: {"$ifNull": ["$email", "$mail"]}}
        kept = {"_id": "$_id", "seq": "$seq", "tenant": "$tenant", "lines": [{sku: "bolt", "qty": 1}]}
        self.stored.update_many(filter, [{"$replaceWith": kept | values}])

    def make_current(self):
        self.run("migrate", "--apply") if self.kind == "moves" else self.rewrite({}, old=False)

    def make_old(self):
        self.run("migrate", "--undo") if self.kind == "moves" else self.rewrite({}, old=True)

    def write_another_key(self, filter):
        """Under moves this makes documents current. Under rules nothing does, so a newer release rewrites them."""
        if self.kind == "moves":
            self.written.update_many(filter, {"$inc": {"attempts": 1}})
        else:
            self.rewrite(filter, old=False)

    @contextmanager
    def cursors_stay_exact(self):
        """Reads the first batch of each of `CURSORS` before the block, and the rest after it."""
        cursors = {name: opened(self.seen) for name, opened in CURSORS.items()}
        first = {name: next(cursor) for name, cursor in cursors.items()}
        yield
        rows = {name: [first[name]["_id"], *(each["_id"] for each in cursor)] for name, cursor in cursors.items()}
        assert {name: faults for name in rows if (faults := faults_in(rows[name]))} == {}
        assert rows["sorted and projected"] == rows["sorted by a moved key"] == rows["pipeline"] == list(range(SIZE))
        assert rows["sorted downwards"] == list(range(SIZE))[::-1]


@pytest.mark.parametrize("kind", ["moves", "rules"])
class StableReads:
    """Building indexes is most of the cost, so each test takes one collection through several changes."""

    def test_cursors_while_documents_become_current_and_old_again(self, site, kind):
        jobs = Jobs(site, kind, lambda _: True)
        with jobs.cursors_stay_exact():
            jobs.make_current()
        with jobs.cursors_stay_exact():
            jobs.make_old()
        assert jobs.stored.count_documents({"st": "open"}) == SIZE
        with jobs.cursors_stay_exact():
            jobs.write_another_key({})

    def test_a_client_that_updates_what_it_has_read(self, site, kind):
        jobs, found = Jobs(site, kind, lambda _: True), []
        for document in jobs.seen.find({"tenant": 1}):
            found.append(document["_id"])
            if len(found) == 50:
                jobs.write_another_key({"_id": {"$in": found}})
        assert faults_in(found) == {}

    def test_pages_sorted_by_a_key_with_ties(self, site, kind):
        jobs = Jobs(site, kind, lambda number: number % 3)
        for direction in (1, -1):
            pages = (jobs.seen.find().sort("state", direction).skip(skip).limit(30) for skip in range(0, SIZE, 30))
            assert faults_in(document["_id"] for page in pages for document in page) == {}

    @pytest.mark.parametrize("mirrored", [True, False])
    def test_tied_pages_from_different_plans_while_forms_change(self, site, kind, mirrored):
        jobs = Jobs(site, kind, lambda number: number % 3, [["state"]], mirrored=mirrored)

        def found(way, skip):
            return jobs.seen.find().sort("state", way).skip(skip).limit(20)

        def aggregated(way, skip):
            return jobs.seen.aggregate([{"$sort": {"state": way}}, {"$skip": skip}, {"$limit": 20}])

        # Through mongos ties go by `_id`. Elsewhere they go by record id, and each member gives out its own.
        member = jobs.stored.with_options(read_preference=jobs.seen.read_preference)
        order = [each["_id"] for each in member.find().sort("_id" if site.cluster else "$natural")]
        for way in (1, -1):
            rows = []
            for number, read in enumerate([found, aggregated] * 2):
                rows += read(way, 20 * number)
                jobs.rewrite({"_id": {"$mod": [5, number]}}, old=bool(number % 2))
            assert [each["_id"] for each in rows] == order[::way][:80]
            assert not [key for each in rows for key in each if key.startswith("__")]

    def test_the_first_open_job_while_a_worker_takes_them(self, site, kind):
        jobs, turns, taken = Jobs(site, kind, lambda _: False, _INDEXES[:2]), threading.Semaphore(0), [0]
        rounds, each_turn = 40, 5

        def work():
            for number in range(rounds * each_turn):
                assert number % each_turn or turns.acquire(timeout=60)
                jobs.stored.update_one({"_id": number}, {"$set": {"state": "taken"}})
                taken[0] = number + 1

        wrong = []
        with plans_run(jobs.seen.database.client) as run, site.yielding_often(), ThreadPoolExecutor(1) as threads:
            worker = threads.submit(work)
            for name in itertools.islice(itertools.cycle(FIRST_OPEN), rounds):
                turns.release()
                least = taken[0]
                first = FIRST_OPEN[name](jobs.seen)
                if not (first and first["state"] == "open" and least <= first["_id"] <= taken[0] + 1):
                    wrong.append((name, least, first))
            worker.result()
        assert wrong == []
        assert kind == "rules" or run["applyMoves"], f"the proxy applied no move itself: {run}"
