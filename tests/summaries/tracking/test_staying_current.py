"""On a replica set, a coverage holds every write that was acknowledged before it was asked for."""

import asyncio
import contextlib
import itertools
import logging
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import bson
import pytest
from pymongo import WriteConcern

from summaries import catalog
from summaries.base.options import OptionError
from summaries.changes import feed, hub, stream
from summaries.scanning import scan
from summaries.scanning.once import scan_paths
from summaries.tracking import tracker
from tests.summaries.support import PATIENCE, Summaries, assert_covers, assert_partitions_hold, node_at, random_document
from tests.support.faults import failing
from tests.support.mongod import Mongod
from tests.support.waiting import wait_until

STREAM = "admin.$cmd.aggregate"


def in_transaction(things):
    with things.database.client.start_session() as session, session.start_transaction():
        things.insert_many([{"filler": number} for number in range(25)], session=session)
        things.update_one({"_id": 1}, {"$set": {"new": "value"}}, session=session)


def from_elsewhere(stage):
    def write(things):
        things.database.source.insert_one({"_id": 1, "new": "value"})
        things.database.source.aggregate([{stage: things.name}])

    return write


def renamed_over(things):
    things.database.source.insert_one({"new": "value"})
    things.database.source.rename(things.name, dropTarget=True)


def after(removal):
    def write(things):
        removal(things)
        things.insert_one({"new": "value"})

    return write


WRITES = {
    "insert": lambda things: things.insert_one({"new": "value"}),
    "insert with w=1": lambda things: things.with_options(write_concern=WriteConcern(1)).insert_one({"new": "value"}),
    "replace": lambda things: things.replace_one({"_id": 1}, {"type": "b", "new": "value"}),
    "update many": lambda things: things.update_many({}, {"$set": {"new": "value"}}),
    "pipeline update": lambda things: things.update_one({}, [{"$set": {"new": {"$concat": ["val", "ue"]}}}]),
    "upsert": lambda things: things.find_one_and_update({"new": "value"}, {"$set": {"a": 1}}, upsert=True),
    "applyOps": lambda things: things.database.client.admin.command(
        "applyOps", [{"op": "i", "ns": things.full_name, "o": {"_id": 3, "new": "value"}}]
    ),
    "transaction": in_transaction,
    "$merge": from_elsewhere("$merge"),
    "$out": from_elsewhere("$out"),
    "rename over it": renamed_over,
    "rename away": after(lambda things: things.rename("gone")),
    "drop": after(lambda things: things.drop()),
    "drop the database": after(lambda things: things.database.client.drop_database(things.database)),
    "convert to capped": after(lambda things: things.database.command("convertToCapped", things.name, size=4096)),
}


@pytest.fixture
def followed(summarise, things):
    things.insert_many([{"_id": 1, "type": "a", "onlyA": 1}, {"_id": 2, "type": "b"}])
    summaries = summarise("field:type")
    assert node_at(summaries.current(things).summary, "new") is None
    return summaries


@pytest.mark.parametrize("write", WRITES)
def test_the_very_next_coverage_has_the_write(followed, things, write, monkeypatch):
    monkeypatch.setattr(stream, "_BATCH", 10)
    WRITES[write](things)
    coverage = followed.current(things)
    assert node_at(coverage.summary, "new").matching("$eq", "value")
    assert_partitions_hold(things.database, coverage)


def test_an_update_moves_a_whole_document_to_its_new_partition(followed, things):
    things.update_one({"_id": 1}, {"$set": {"type": "b"}})
    assert node_at(followed.current(things).partitions[1].summary, "onlyA")
    assert followed.status(things)["scans"] == 1


def test_deletes_lower_the_count_and_refresh_forgets_their_paths(followed, things):
    things.update_one({"_id": 1}, {"$set": {"brief": 1}})
    things.delete_one({"_id": 1})
    assert followed.current(things).documents == 1
    assert node_at(followed.refresh(things).summary, "onlyA") is None
    assert followed.status(things)["scans"] == 2


def test_an_open_transaction_neither_blocks_nor_is_missed(followed, things):
    with things.database.client.start_session() as session, session.start_transaction():
        things.insert_one({"new": 1}, session=session)
        assert node_at(followed.refresh(things).summary, "new") is None
    assert node_at(followed.current(things).summary, "new")


def test_writes_elsewhere_are_not_waited_for(followed, mongod, database, things):
    database.elsewhere.insert_one({})
    followed.current(things)
    with failing(mongod.client, ["getMore"], namespace=STREAM, blockConnection=True, blockTimeMS=500):
        database.elsewhere.insert_one({})
        assert followed.ask(things, wait=0)
        things.insert_one({"new": 1})
        database.elsewhere.insert_one({})
        assert node_at(followed.current(things).summary, "new")


def test_a_write_with_w_1_does_not_wait_for_the_journals_own_flush(tmp_path):
    slow_journal = ["--journalCommitInterval", "500"]
    with Mongod(tmp_path, replica_set="own", arguments=slow_journal) as server, Summaries(server.uri) as summaries:
        things = server.client.shop.get_collection("things", write_concern=WriteConcern(1))
        things.insert_one({})
        summaries.current(things)
        before = server.client.admin.command("serverStatus")["metrics"]["commands"]["abortTransaction"]["total"]
        for turn in range(20):
            things.insert_one({f"key{turn}": 1})
            assert node_at(summaries.ask(things).summary, f"key{turn}")
        flushes = server.client.admin.command("serverStatus")["metrics"]["commands"]["abortTransaction"]
        assert (1 <= flushes["total"] - before <= 20, flushes["failed"]) == (True, 0)


def streams(server):
    wanted = {"cursor.tailable": True}
    return list(server.client.admin.aggregate([{"$currentOp": {"idleCursors": True}}, {"$match": wanted}]))


def test_many_names_share_one_stream_and_are_scanned_once(tmp_path):
    with Mongod(tmp_path, replica_set="own") as server, Summaries(server.uri) as summaries:
        client = server.client
        collections = [client[f"db{n % 2}"].get_collection(f"c{n}", write_concern=WriteConcern(1)) for n in range(80)]
        for turn in range(2):
            for number, collection in enumerate(collections):
                collection.insert_one({f"key{turn}_{number}": 1})
            found = [set(summaries.current(each).summary.root.children) for each in collections]
            assert found == [{"_id", *(f"key{each}_{n}" for each in range(turn + 1))} for n in range(80)]
        assert {summaries.status(each)["scans"] for each in collections} == {1}
        assert len(wait_until(lambda: streams(server))) == 1


def test_changes_that_overflow_a_queue_are_read_again(followed, things, monkeypatch):
    monkeypatch.setattr(feed, "_MAX_QUEUED_BYTES", 100)
    things.insert_many({f"key{number}": 1} for number in range(10))
    assert len(followed.current(things).partitions[-1].summary.root.children) == 11
    assert followed.status(things)["scans"] == 1


def test_the_revision_changes_with_every_kind_of_write_and_with_nothing_else(followed, database, things):
    revisions = [followed.current(things).revision]
    database.elsewhere.insert_one({})
    assert followed.current(things).revision == revisions[0]
    for write in (lambda: things.delete_one({}), lambda: things.update_one({}, {"$set": {"type": "c"}})):
        write()
        revisions.append(followed.current(things).revision)
    assert len(set(revisions)) == 3


def test_a_description_needs_no_scan(summarise, database):
    database.create_collection("things", collation={"locale": "fr"}).create_index("a")
    summaries = summarise()
    described = summaries.run(summaries.catalog.describe(database.things.full_name))
    assert [index["name"] for index in described.indexes] == ["_id_", "a_1"]
    assert (described.collation["locale"], described.shard_key, summaries.catalog.status()) == ("fr", None, [])
    assert summaries.run(summaries.catalog.describe(database.absent.full_name)) is None


def test_documents_of_the_largest_size(followed, things):
    things.insert_one({"_id": 3, "new": "x" * (2**24 - 24)})
    assert node_at(followed.current(things).summary, "new")


def test_writers_that_invent_shapes_while_readers_ask(summarise, things):
    things.insert_many({"_id": number, "a": number % 3} for number in range(300))
    summaries = summarise("field:a")

    def work(worker):
        chance = random.Random(worker)
        own = things.with_options(write_concern=WriteConcern(1 if worker == 0 else "majority"))
        for turn in range(20):
            key, value = f"key{worker}_{turn}", chance.randrange(4)
            own.update_one({"_id": chance.randrange(400)}, {"$set": {key: 1, "a": value}}, upsert=True)
            coverage = summaries.current(things)
            assert node_at(coverage.summary, key)
            snapshot = {"level": "snapshot", "atClusterTime": coverage.cluster_time}
            for partition in coverage.partitions:
                assert_covers(
                    partition.summary, things.aggregate([{"$match": partition.predicate}], readConcern=snapshot)
                )

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


def test_readers_share_round_trips(followed, mongod, things):
    async def many():
        return await asyncio.gather(*(followed.catalog.current(things.full_name, PATIENCE) for _ in range(200)))

    def pings():
        return mongod.client.admin.command("serverStatus")["metrics"]["commands"]["ping"]["total"]

    before = pings()
    assert all(followed.run(many()))
    assert 1 <= pings() - before < 20


def test_workers_scan_while_documents_are_written(summarise, things, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "summaries")
    monkeypatch.setattr(scan, "BYTES_PER_WORKER", 1000)
    monkeypatch.setattr(scan, "cores", lambda: 2)
    chance = random.Random(3)
    things.insert_many({"_id": chance.choice([n, str(n)]), **random_document(chance)} for n in range(1500))
    scanned = threading.Event()

    def write():
        for turn in itertools.takewhile(lambda _: not scanned.wait(0.02), range(500)):
            things.update_one({"_id": chance.randrange(1500)}, {"$set": {f"key{turn}": 1}})

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        summaries = summarise("shape:1")
        try:
            summaries.current(things)
        finally:
            scanned.set()
        writer.result()
    assert_partitions_hold(things.database, summaries.current(things))
    events = {record.message: record for record in caplog.records}
    assert (events["scanning"].of, events["scanned"].documents) == (1500, 1500)


def test_no_coverage_until_the_first_scan_ends_and_status_shows_its_progress(summarise, things, monkeypatch):
    monkeypatch.setattr(scan, "_THREAD_BATCH_BYTES", 10 * len(bson.encode({"_id": 1})))
    things.insert_many({"_id": number} for number in range(100))
    go_on, add_raw, batches = threading.Event(), scan.PartitionSummaries.add_raw, itertools.count()
    monkeypatch.setattr(
        scan.PartitionSummaries, "add_raw", lambda *given: (next(batches) < 3 or go_on.wait(60)) and add_raw(*given)
    )
    summaries = summarise()
    assert summaries.ask(things, wait=0) is None
    wait_until(lambda: summaries.status(things).get("progress") == {"read": 30, "of": 100})
    assert summaries.status(things)["state"] == "scanning"
    assert summaries.ask(things, wait=0.01) is None
    go_on.set()
    assert summaries.current(things).documents == 100
    assert bson.decode(bson.encode(summaries.status(things)))["state"] == "current"


@pytest.mark.parametrize(("code", "scans"), [(43, 1), (8, 1), (286, 2)], ids=["cursor lost", "unknown", "history lost"])
def test_a_broken_stream_is_resumed_or_else_replaced_by_a_scan(followed, mongod, things, code, scans):
    with failing(mongod.client, ["getMore"], {"times": 1}, errorCode=code, namespace=STREAM):
        things.insert_one({"new": 1})
        assert node_at(followed.current(things).summary, "new")
    assert followed.status(things)["scans"] == scans


def test_the_lag_grows_while_the_stream_fails_and_readers_give_up_in_the_end(followed, mongod, things, monkeypatch):
    monkeypatch.setattr(tracker, "_OUTAGE_SECONDS", 0.5)
    with failing(mongod.client, ["getMore", "aggregate"], errorCode=6, namespace=STREAM):
        things.insert_one({"new": 1})
        assert followed.ask(things, wait=3600) is None
        wait_until(lambda: followed.status(things)["secondsSinceConfirmed"] > 1.5, "the lag to show")
        assert followed.status(things)["state"] == "unavailable"
    assert node_at(followed.current(things).summary, "new")
    wait_until(lambda: followed.status(things)["secondsSinceConfirmed"] < 1.5, "the lag to fall")
    assert followed.status(things)["scans"] == 1


def test_a_restart_of_mongod_needs_no_scan(tmp_path):
    with Mongod(tmp_path, replica_set="own") as server, Summaries(server.uri) as summaries:
        things = server.client.shop.things
        things.insert_one({"old": 1})
        summaries.current(things)
        server.kill()
        assert summaries.ask(things, wait=0) is None
        server.start()
        wait_until(lambda: server.client.admin.command("hello")["isWritablePrimary"])
        things.insert_one({"new": 1})
        assert node_at(summaries.current(things).summary, "new")
        assert summaries.status(things)["scans"] == 1


def test_the_read_role_is_enough_and_less_gives_a_reason(tmp_path):
    with Mongod(tmp_path, replica_set="own", auth=True) as server:
        things, admin = server.client.shop.things, server.client.admin
        things.insert_one({"old": 1})
        actions = ["find", "listCollections", "listIndexes"]
        privileges = [{"resource": {"db": "shop", "collection": ""}, "actions": actions}]
        admin.command("createRole", "finder", privileges=privileges, roles=[])
        admin.command("createUser", "finder", pwd="secret", roles=["finder"])
        admin.command("createUser", "reader", pwd="secret", roles=[{"role": "read", "db": "shop"}])
        with Summaries(server.uri_for("reader", "secret")) as summaries:
            summaries.current(things)
            things.update_one({}, {"$set": {"new": 1}})
            assert node_at(summaries.current(things).summary, "new")
        with Summaries(server.uri_for("finder", "secret")) as summaries:
            assert summaries.ask(things) is None
            assert "not authorized" in summaries.status(things)["reason"]


@pytest.mark.parametrize(
    ("options", "reason"), [({"viewOn": "source"}, "(view)"), ({"timeseries": {"timeField": "t"}}, "(timeseries)")]
)
def test_no_coverage_of_a_name_that_becomes_a_view(followed, database, things, options, reason):
    things.drop()
    assert followed.ask(things) is None
    assert "does not exist" in followed.status(things)["reason"]
    database.create_collection(things.name, **options)
    assert followed.refresh(things) is None
    assert reason in followed.status(things)["reason"]


def test_names_that_do_not_exist_leave_the_stream_alone(followed, mongod, database, things):
    def aggregations():
        return mongod.client.admin.command("serverStatus")["metrics"]["commands"]["aggregate"]["total"]

    def ask_for_both():
        return [followed.ask(database[name]) for name in ("absent", "missing")]

    ask_for_both()
    before = aggregations()
    assert (ask_for_both(), ask_for_both(), aggregations()) == ([None, None], [None, None], before)
    database.absent.insert_one({"new": 1})
    assert node_at(followed.ask(database.absent).summary, "new")


@pytest.mark.parametrize("namespace", ["admin.system.version", "local.oplog.rs", "no_dot", "a b.c", "a.$cmd"])
def test_no_coverage_of_internal_and_impossible_names(summarise, namespace):
    summaries = summarise()
    assert summaries.run(summaries.catalog.current(namespace, PATIENCE)) is None


def test_closing_ends_a_task_that_swallowed_its_cancellation(mongod, things, monkeypatch):
    entered, now = threading.Event(), hub.StreamFeed.now

    async def deaf_once(own):
        if not entered.is_set():
            entered.set()
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.Event().wait()
        return await now(own)

    monkeypatch.setattr(hub.StreamFeed, "now", deaf_once)
    things.insert_one({})
    with Summaries(mongod.uri, f"{things.full_name}=none") as summaries:
        assert entered.wait(PATIENCE)
    assert summaries.catalog.status() == []


def test_a_scan_for_one_question_reads_views_and_counts_exactly(mongod, database, things):
    database.source.insert_many({"tags": [number, "x"]} for number in range(10))
    database.create_collection(things.name, viewOn="source", pipeline=[{"$project": {"_id": "$tags"}}])
    summary = asyncio.run(scan_paths({"host": mongod.uri}, things.full_name))
    assert (summary.root.count, node_at(summary, "_id").count) == (10, 20)
    with pytest.raises(OptionError, match="does not exist"):
        asyncio.run(scan_paths({"host": mongod.uri}, database.absent.full_name))


def test_the_least_recently_used_name_makes_room(summarise, database, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_TRACKED", 2)
    summaries = summarise()
    for turn, name in enumerate("abacb"):
        database[name].insert_one({f"key{turn}": 1})
        assert node_at(summaries.current(database[name]).summary, f"key{turn}")
    assert [entry["namespace"][-1] for entry in summaries.catalog.status()] == ["b", "c"]
