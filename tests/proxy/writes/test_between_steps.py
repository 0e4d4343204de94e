"""Another client, or a fault, between any two steps of a write."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo import MongoClient, UpdateOne
from pymongo.errors import ExecutionTimeout, NetworkTimeout, OperationFailure

from tests.support.cli import Proxy
from tests.support.faults import FaultyRelay, failing
from tests.support.orders import by_id
from tests.support.stepping import A_FEW, MOVED, MOVES, OPEN, UNMOVED, WRITES, Twins, at_each_step, current, old
from tests.support.waiting import wait_until

COMMANDS = ["find", "aggregate", "update", "delete", "findAndModify", "commitTransaction"]


@pytest.mark.parametrize("change", ["age", "migrate"])
@pytest.mark.parametrize("name", [name for name in WRITES if name != "transaction"])
def test_a_change_of_stored_form_makes_no_difference(twins, name, change):
    for outcome, expected in at_each_step(
        twins, name, twins.migrate if change == "migrate" else lambda: twins.age(A_FEW)
    ):
        assert outcome == expected
        twins.assert_same()


def test_nor_on_a_standalone_server(standalone, tmp_path, database_name):
    with FaultyRelay(standalone.port) as relay, Proxy(tmp_path, relay.uri, MOVES, "--always", "*.c") as proxy:
        twins = Twins(proxy.connect(), standalone.client, database_name, relay)
        for name in ("upsert", "many", "many, in a transaction of the proxy's"):
            for outcome, expected in at_each_step(twins, name, lambda: twins.age(A_FEW)):
                assert outcome == expected
                twins.assert_same()


@pytest.mark.parametrize(
    ("name", "times"),
    [
        *((name, 1) for name in ("many", "mixed bulk", "bulk of upserts", "delete", "transaction")),
        ("mixed bulk", 4),
        ("transaction", 4),
    ],
)
def test_a_shed_step_applies_nothing_twice(twins, mongod, name, times):
    """Four times in a row is more than the proxy itself tries again."""
    fault = {"failCommands": COMMANDS, "errorCode": 462, "errorLabels": ["RetryableError", "SystemOverloadedError"]}

    def shed():
        mongod.client.admin.command("configureFailPoint", "failCommand", mode={"times": times}, data=fault)

    try:
        for outcome, expected in at_each_step(twins, name, shed):
            mongod.client.admin.command("configureFailPoint", "failCommand", mode="off")
            assert all(
                each.get("k", 0) <= 1 + (name == "transaction" and each["_id"] == 2) for each in twins.stored.find()
            )
            if not isinstance(outcome, OperationFailure):
                assert outcome == expected
                twins.assert_same()
            elif outcome.has_error_label("RetryableError"):
                assert by_id(twins.seen.find()) == list(map(current, range(5)))
    finally:
        mongod.client.admin.command("configureFailPoint", "failCommand", mode="off")


def test_a_write_finishes_after_its_client_has_gone(twins, relayed_proxy, mongod):
    twins.fill(150)
    with (
        MongoClient(relayed_proxy.uri, socketTimeoutMS=200, retryWrites=False) as client,
        failing(mongod.client, ["update"], {"times": 1}, blockConnection=True, blockTimeMS=700),
        pytest.raises((NetworkTimeout, ExecutionTimeout)),
    ):
        client[twins.seen.database.name].c.update_many({}, MOVED)
    wait_until(lambda: twins.stored.count_documents({"k": 1}) == 150, "the update")


@pytest.mark.parametrize("change", [MOVED, UNMOVED], ids=["moved", "unmoved"])
def test_an_upsert_whose_matches_are_deleted_inserts(twins, change):
    for step in range(3):
        twins.fill(3)
        with twins.steps(lambda number, step=step: number == step and twins.stored.delete_many({})):
            result = twins.seen.update_many(OPEN, change, upsert=True)
        assert result.upserted_id is not None
        assert twins.seen.count_documents(OPEN | {"k": 1}) == 1


def test_an_upsert_in_a_bulk_inserts_anew_if_its_match_is_deleted(twins):
    twins.fill(3)
    bulk = [UpdateOne({"email": f"user{number}"}, MOVED, upsert=True) for number in range(3)]
    with twins.steps(lambda number: number == 2 and twins.stored.delete_one({"_id": 1})):
        result = twins.seen.bulk_write(bulk)
    assert (result.matched_count, list(result.upserted_ids)) == (2, [1])
    assert result.upserted_ids[1] != 1


def test_a_document_that_stops_matching_is_left_alone(twins):
    for name in ("many", "many, of an unmoved key", "delete"):
        twins.fill(5)
        closed = {"_id": 3, "st": "closed", "n_text": "0"}
        with twins.steps(lambda number, closed=closed: number == 1 and twins.stored.replace_one({"_id": 3}, closed)):
            WRITES[name](twins.seen)
        assert twins.seen.find_one({"_id": 3}) == {"_id": 3, "state": "closed", "n": 0}


def test_no_document_is_updated_twice_while_its_indexed_key_rises(twins):
    twins.fill(1500, score=0).index("score")
    with ThreadPoolExecutor(1) as pool:
        update = pool.submit(twins.seen.update_many, {"score": {"$gte": 0}}, {"$inc": {"score": 1, "n": 1, "k": 1}})
        while not update.done():
            twins.stored.update_many({"_id": {"$lt": 20}}, {"$inc": {"score": 1}})
    assert update.result().modified_count == 1500
    assert twins.stored.distinct("k") == [1]


def test_claims_take_jobs_in_order_while_they_are_put_back_in_an_old_form(twins):
    twins.fill(200, old).index("state", "seq")

    def work(_):
        claim = {"$set": {"state": "taken"}}
        return [twins.seen.find_one_and_update(OPEN, claim, sort=[("seq", 1)])["seq"] for _ in range(10)]

    with (
        ThreadPoolExecutor(4) as pool,
        twins.steps(lambda number: number % 7 == 0 and twins.age({"seq": {"$mod": [2, 0]}})),
    ):
        claimed = list(pool.map(work, range(4)))
    assert all(each == sorted(each) for each in claimed)
    assert sorted(itertools.chain(*claimed)) == list(range(40))


@pytest.mark.parametrize(
    ("key", "extra"),
    [("n", {}), ("used", {}), ("uses.at", {"uses": [{"at": 1}, {"at": 2}]})],
    ids=["moved", "missing", "array"],
)
def test_a_document_that_another_client_sends_to_the_back_is_not_taken(twins, key, extra):
    back = {"$set": {"uses": [{"at": 99}]} if extra else {key: 99}}
    twins.fill(3, current, **extra)
    with twins.steps(lambda number: number == 1 and twins.stored.update_one({"_id": 0}, back)):
        assert twins.seen.find_one_and_update({}, back, sort=[(key, 1), ("_id", 1)])["_id"] == 1


def test_workers_that_send_their_document_to_the_back_each_get_their_own(twins):
    twins.fill(64, old)

    def take(_):
        return twins.seen.find_one_and_update(OPEN, MOVED, sort=[("n", 1)])["_id"]

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(take, range(64))) == list(range(64))
