"""Reads while stored forms change, on a primary, a secondary and a standalone server. tests/sharded has mongos."""

import itertools
from dataclasses import replace

import pytest
from pymongo import WriteConcern

from tests.support.cli import Proxy, environment
from tests.support.faults import FaultyRelay
from tests.support.forking_cli import ForkingCli
from tests.support.mongod import ReplicaSet
from tests.support.plan_counts import plans_run
from tests.support.stable_reads import CURSORS, FIRST_OPEN, RULES, SIZE, Jobs, Site, StableReads, faults_in, job
from tests.support.waiting import wait_until

_SNAPSHOT_TOO_OLD = 239
_KINDS = pytest.mark.parametrize("kind", ["moves", "rules"])


@pytest.fixture(scope="module")
def cli():
    with ForkingCli(environment()) as running:
        yield running


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with ReplicaSet(tmp_path_factory.mktemp("pair"), size=2, tagged=True) as members:
        yield members


@pytest.fixture(scope="module")
def primary(pair, start_module_proxy, cli):
    return Site(pair.client, pair.uri, start_module_proxy(pair, RULES, "--always", "*"), cli, pair.members, members=2)


class TestOnAPrimary(StableReads):
    @pytest.fixture
    def site(self, primary):
        return primary


class TestOnASecondary(StableReads):
    @pytest.fixture
    def site(self, primary):
        return replace(primary, on_secondary=True)


@pytest.fixture(scope="module")
def alone(standalone, start_module_proxy, cli):
    return Site(
        standalone.client, standalone.uri, start_module_proxy(standalone, RULES, "--always", "*"), cli, [standalone]
    )


class TestOnAStandaloneServer(StableReads):
    @pytest.fixture
    def site(self, alone):
        return alone


@_KINDS
def test_cursors_that_outlive_their_snapshot(pair, primary, kind):
    jobs, admin = Jobs(primary, kind, lambda _: True), pair.client.admin

    def forget_the_past():
        past = {"level": "snapshot", "atClusterTime": admin.command("ping")["operationTime"]}

        def is_forgotten():
            jobs.stored.database.clock.insert_one({})
            reply = jobs.stored.database.command("find", "jobs", limit=1, readConcern=past, check=False)
            return reply.get("code") == _SNAPSHOT_TOO_OLD

        wait_until(is_forgotten, "MongoDB to drop its history")

    # The proxy must read each cursor onto disk within this time, on a busy machine too.
    before = admin.command("setParameter", minSnapshotHistoryWindowInSeconds=4)["was"]
    try:
        for change in (jobs.make_current, jobs.make_old):
            with jobs.cursors_stay_exact():
                change()
                forget_the_past()
    finally:
        admin.command("setParameter", minSnapshotHistoryWindowInSeconds=before)


@_KINDS
def test_reads_see_writes_that_no_majority_has(pair, primary, kind):
    jobs, secondary = Jobs(primary, kind, lambda number: number % 2), pair.members[1].client.admin
    assert jobs.seen.count_documents({"state": "open"}) == SIZE
    secondary.command("configureFailPoint", "stopReplProducer", mode="alwaysOn")
    try:
        for number, target in enumerate([jobs.stored, jobs.written], SIZE):
            target.with_options(write_concern=WriteConcern(w=1)).insert_one(job(number, old=True))
            assert jobs.seen.find_one({"state": "open"}, sort=[("seq", -1)])["_id"] == number
            assert jobs.seen.count_documents({"state": "open"}) == number + 1
            assert faults_in((each["_id"] for each in jobs.seen.find({"state": "open"})), range(number + 1)) == {}
    finally:
        secondary.command("configureFailPoint", "stopReplProducer", mode="off")


@pytest.fixture(scope="module")
def relay(mongod):
    with FaultyRelay(mongod.port) as running:
        yield running


@pytest.fixture(scope="module")
def relayed(mongod, relay, cli, tmp_path_factory):
    with Proxy(tmp_path_factory.mktemp("relayed"), relay.uri, RULES, "--always", "*") as proxy:
        yield Site(mongod.client, mongod.uri, proxy, cli, [mongod])


@pytest.fixture
def before_each_read(relay):
    """`before_each_read(jobs, action)` acts before each command by which the proxy reads the jobs."""

    def arrange(jobs, action):
        words = jobs.stored.database.name.encode(), b"jobs\0"
        relay.on_request = lambda data: all(word in data for word in words) and action()

    yield arrange
    relay.on_request = None


@_KINDS
def test_forms_that_change_between_any_two_commands(relayed, before_each_read, kind):
    jobs, turns = Jobs(relayed, kind, lambda number: number % 2), itertools.count()

    def flip():
        turn = next(turns)
        jobs.rewrite({"_id": {"$mod": [7, turn % 2]}}, old=turn % 4 < 2)

    before_each_read(jobs, flip)
    rows = {name: [each["_id"] for each in opened(jobs.seen)] for name, opened in CURSORS.items()}
    assert {name: faults for name in rows if (faults := faults_in(rows[name]))} == {}
    with plans_run(jobs.seen.database.client) as run:
        for _ in range(4):
            assert jobs.seen.count_documents({"state": "open"}) == SIZE
            assert [each["_id"] for each in jobs.seen.find({"tenant": 1}).sort("email").limit(20)] == list(range(20))
            assert [each["_id"] for each in jobs.seen.find({"email": "user0007"})] == [7]
    assert run["mergeSorted"] and (kind == "rules" or run["applyMoves"]), run
    assert next(turns) > len(CURSORS)


@_KINDS
def test_the_first_open_job_is_taken_between_any_two_commands(relayed, before_each_read, kind):
    jobs, taken = Jobs(relayed, kind, lambda _: False), []

    def take():
        taken.append(
            jobs.stored.find_one_and_update({"state": "open"}, {"$set": {"state": "taken"}}, sort=[("seq", 1)])
        )

    before_each_read(jobs, take)
    wrong = {}
    for name, read in FIRST_OPEN.items():
        least = len(taken)
        first = read(jobs.seen)
        if not (first and first["state"] == "open" and least <= first["_id"] <= len(taken)):
            wrong[name] = first
    assert wrong == {}
