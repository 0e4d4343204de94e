import threading
import uuid

import pytest
from bson import Binary, Int64
from pymongo import DeleteMany, InsertOne, ReplaceOne, ReturnDocument, UpdateMany, UpdateOne, WriteConcern
from pymongo.errors import BulkWriteError, DuplicateKeyError, InvalidOperation, OperationFailure, WriteError

from tests.support.faults import failing
from tests.support.orders import MOVES, Pair, by_id, order, stored
from tests.support.raw_wire import RawConnection
from tests.support.waiting import wait_until

MORE = {"$inc": {"total": 100}}


def counts(result):
    return result.matched_count, result.modified_count, result.upserted_id


WRITES = {
    "one": lambda c: counts(c.update_one({"total": 7}, MORE)),
    "many": lambda c: counts(c.update_many({"email": "user2"}, MORE)),
    "no change": lambda c: counts(c.update_many({"status": "paid"}, {"$set": {"currency": "EUR"}})),
    "stale value": lambda c: counts(c.update_many({"status": "PAID"}, MORE)),
    "positional": lambda c: counts(c.update_one({"lines.sku": "s7"}, {"$inc": {"lines.$.qty": 1}})),
    "array filters": lambda c: counts(
        c.update_many({}, {"$set": {"lines.$[l].qty": 0}}, array_filters=[{"l.sku": "all"}])
    ),
    "pipeline": lambda c: counts(c.update_many({"status": "open"}, [{"$set": {"note": "$email"}}])),
    "replace": lambda c: counts(c.replace_one({"total": 7}, c.find_one({"_id": 7}))),
    "upsert of an old one": lambda c: counts(c.update_one({"email": "user2", "total": 7}, MORE, upsert=True)),
    "upsert": lambda c: counts(c.update_one({"_id": 99, "email": "x", "currency": "EUR"}, MORE, upsert=True)),
    "delete": lambda c: c.delete_many({"email": {"$in": ["user1", "user2"]}}).deleted_count,
    "delete by null": lambda c: [c.delete_many({"email": None}).deleted_count],
    "delete by a conversion": lambda c: (
        c.delete_many({"total": {"$lt": 9}}).deleted_count,
        c.delete_one({"total": 10}).deleted_count,
    ),
    "delete by the whole document": lambda c: [
        c.delete_many({"_id": {"$lt": 5}, "$jsonSchema": {"minProperties": keys}}).deleted_count for keys in (9, 8)
    ],
    "first in order": lambda c: c.find_one_and_update({"status": "paid"}, MORE, sort=[("placedAt", -1)]),
    "after": lambda c: c.find_one_and_update({"_id": 7}, MORE, {"total": 1}, return_document=ReturnDocument.AFTER),
    "remove": lambda c: c.find_one_and_delete({"status": "paid"}, {"email": 1, "lines.sku": 1}, sort=[("total", 1)]),
    "bulk": lambda c: (
        c.bulk_write(
            [
                UpdateOne({"total": 7}, MORE),
                UpdateMany({"total": {"$gt": 58}}, MORE),
                InsertOne(order(70)),
                DeleteMany({"total": 207}),
            ]
        ).bulk_api_result
    ),
}


@pytest.mark.parametrize("name", WRITES)
def test_a_write_does_what_the_twins_does(pair, name):
    assert pair.agree(WRITES[name])


@pytest.mark.parametrize("name", WRITES)
def test_a_transaction_takes_back_both_steps(pair, name):
    with pair.seen.database.client.start_session() as session, session.bind(end_session=False):
        session.start_transaction()
        found = WRITES[name](pair.seen), by_id(pair.seen.find())
        session.abort_transaction()
    assert found == (WRITES[name](pair.twin), by_id(pair.twin.find()))
    assert by_id(pair.stored.find()) == list(map(stored, range(60)))


def test_an_update_makes_current_what_it_selects_and_no_other(pair):
    pair.seen.update_one({"email": "user2", "_id": {"$gt": 6}}, {"$set": {"x": 1}})
    changed = [each for each in pair.stored.find() if each != stored(each["_id"])]
    assert changed in ([order(7) | {"x": 1}], [order(8) | {"x": 1}])


def test_the_guard_gives_the_positional_operator_no_position(pair):
    def write(orders):
        orders.update_one({"_id": 3}, {"$set": {"currency": ["EUR"]}})
        with pytest.raises(WriteError, match="positional operator"):
            orders.update_one({"_id": 3}, {"$set": {"lines.$.qty": 0}})
        return counts(orders.update_one({"_id": 3, "lines.sku": "all"}, {"$set": {"lines.$.qty": 0}}))

    assert pair.agree(write) == (1, 1, None)


@pytest.mark.parametrize("filter", [{"_id": 7}, {"total": 7}, {"_id": {"$in": [7, 8]}}], ids=str)
@pytest.mark.parametrize("change", [{"remove": True}, {"update": MORE}], ids=["remove", "update"])
def test_a_sort_never_sees_the_stored_form(pair, filter, change):
    """There both keys hold arrays, by which MongoDB cannot sort."""
    for orders in (pair.stored, pair.twin):
        orders.update_many({}, {"$set": {"tags": ["a", "b"]}})
    command = {"findAndModify": "orders", "query": filter, "sort": {"items.qty": 1, "tags": 1, "_id": 1}, **change}
    assert pair.agree(lambda c: c.database.command(command)["value"]) == order(7) | {"tags": ["a", "b"]}


def test_a_document_that_a_conflict_leaves_alone_is_updated(pair):
    left = {"_id": 99, "mail": "old", "email": "new", "amount": "many", "currency": None}
    pair.stored.insert_one(left)
    assert pair.seen.update_one({"email": "old"}, MORE).matched_count == 0
    assert counts(pair.seen.update_one({"email": "new"}, {"$set": {"x": 1}}, upsert=True)) == (1, 1, None)
    assert pair.stored.find_one({"_id": 99}) == left | {"x": 1}


@pytest.mark.parametrize("concern", [WriteConcern(w=1), WriteConcern(w="majority", j=True)])
def test_a_large_update_counts_as_the_twins_does(moving_proxy, mongod, database_name, concern):
    pair = Pair(moving_proxy.client, mongod.client, database_name, 1500)
    change = {"$max": {"total": 1000}}
    assert pair.agree(lambda c: counts(c.with_options(write_concern=concern).update_many({}, change))) == (
        1500,
        1000,
        None,
    )


@pytest.mark.parametrize("trouble", [None, "absent", "conflict", "error", "conflict, error"])
@pytest.mark.parametrize("ordered", [True, False])
def test_a_bulk_of_updates_by_id(pair, trouble, ordered):
    left = {"_id": 60, "mail": "old", "email": "new", "currency": None}
    for collection in (pair.stored, pair.twin):
        collection.insert_one(left if "conflict" in str(trouble) else order(60))
    change = {"$inc": {"email": 1}} if "error" in str(trouble) else MORE
    writes = [UpdateOne({"_id": number}, MORE) for number in range(30)]
    writes[10:10] = [
        UpdateOne({"_id": 61 if trouble == "absent" else 60}, change),
        ReplaceOne({"_id": 70}, order(70), True),
    ]

    def write(orders):
        try:
            return orders.bulk_write(writes, ordered).bulk_api_result
        except BulkWriteError as error:
            return error.details["nModified"], error.details["writeErrors"][0]["index"]

    pair.agree(write)
    if ordered and "error" in str(trouble):
        assert pair.stored.find_one({"_id": 11}) in (stored(11), order(11))
    if trouble is None:
        before = updates_sent(pair)
        write(pair.seen)
        assert updates_sent(pair) - before <= 4


def updates_sent(pair):
    return pair.stored.database.command("serverStatus")["metrics"]["commands"]["update"]["total"]


def test_write_concerns(pair):
    pair.seen.with_options(write_concern=WriteConcern(w=0)).update_many({"email": "user2"}, MORE)
    wait_until(lambda: pair.stored.count_documents({"total": {"$gt": 100}}) == 3, "the unacknowledged write")
    for write in (WRITES["one"], WRITES["many"]):
        with pytest.raises(OperationFailure, match="Not enough data-bearing nodes"):
            write(pair.seen.with_options(write_concern=WriteConcern(w=2)))


@pytest.mark.parametrize("ordered", [True, False])
def test_errors_carry_the_clients_own_indexes(pair, ordered):
    def write(orders):
        bad = {"$inc": {"email": 1}}
        with pytest.raises(BulkWriteError) as failure:
            orders.bulk_write([UpdateOne({"_id": n}, bad if n in (4, 7) else MORE) for n in (1, 4, 5, 7)], ordered)
        details = failure.value.details
        return details["nModified"], [(error["index"], error["code"]) for error in details["writeErrors"]]

    assert pair.agree(write) == ((1, [(1, 14)]) if ordered else (2, [(1, 14), (3, 14)]))


def test_a_first_step_that_breaks_a_constraint_is_an_error_and_loses_nothing(pair):
    pair.stored.create_index("email", unique=True, sparse=True)
    with pytest.raises(DuplicateKeyError):
        pair.seen.update_one({"_id": 1}, MORE)
    with pytest.raises(DuplicateKeyError):
        pair.seen.find_one_and_update({"total": 1}, MORE)
    pair.stored.drop_indexes()
    pair.stored.database.command("collMod", "orders", validator={"total": {"$ne": 2}})
    with pytest.raises(WriteError) as failure:
        pair.seen.update_many({"_id": 2}, MORE)
    assert failure.value.code == 121
    assert by_id(pair.stored.find()) == list(map(stored, range(60)))
    assert pair.seen.find_one_and_delete({"_id": 2}) == order(2)


@pytest.fixture(scope="module")
def other(mongod, start_module_proxy):
    return start_module_proxy(mongod, MOVES, "--always", "*")


@pytest.mark.parametrize(
    "command",
    [
        {"update": "orders", "updates": [{"q": {"total": {"$in": [7, 8]}}, "u": MORE}, {"q": {"_id": 1}, "u": MORE}]},
        {"update": "orders", "updates": [{"q": {"_id": 99}, "u": {"$inc": {"total": 100}}, "upsert": True}]},
        {"findAndModify": "orders", "query": {"_id": 99}, "update": MORE, "upsert": True, "new": True},
        {"delete": "orders", "deletes": [{"q": {"total": {"$in": [7, 8]}}, "limit": 1}]},
        {"findAndModify": "orders", "query": {"status": "paid"}, "sort": {"total": 1}, "update": MORE},
        {"findAndModify": "orders", "query": {"status": "paid"}, "remove": True, "fields": {"total": 1}},
    ],
)
def test_a_retry_through_another_proxy_applies_once(pair, other, command):
    session = {"lsid": {"id": Binary.from_uuid(uuid.uuid4())}, "txnNumber": Int64(1)}
    replies, states = [], []
    for port in (pair.seen.database.client.address[1], other.port):
        with RawConnection(port) as client:
            reply = client.command(command | session, pair.seen.database.name)
        replies.append({key: reply.get(key) for key in ("ok", "n", "nModified", "upserted", "value")})
        states.append(by_id(pair.stored.find()))
    assert replies[0] == replies[1] and replies[0]["ok"]
    assert states[0] == states[1] != list(map(stored, range(60)))


@pytest.mark.parametrize("email", ["user2", "nobody"], ids=["updated", "inserted"])
def test_a_retry_is_answered_though_its_own_write_spoilt_the_sort(pair, email):
    """MongoDB cannot sort by two keys that both hold arrays."""
    change = {"$set": {"total": [1, 2], "tags": [3, 4]}}
    command = {"findAndModify": "orders", "query": {"email": email}, "sort": {"total": 1, "tags": 1}}
    command |= {"update": change, "upsert": True, "lsid": {"id": Binary.from_uuid(uuid.uuid4())}}
    with RawConnection(pair.seen.database.client.address[1]) as client:
        first, again, later = (
            client.command(command | {"txnNumber": Int64(number)}, pair.seen.database.name) for number in (1, 1, 2)
        )
    assert first["lastErrorObject"]["n"] == 1
    assert (again.get("lastErrorObject"), again.get("value")) == (first["lastErrorObject"], first["value"])
    assert "parallel arrays" in later["errmsg"]


def test_a_driver_retries_when_the_first_step_loses_the_primary(pair, mongod):
    with failing(mongod.client, ["findAndModify"], {"times": 1}, errorCode=189):
        assert counts(pair.seen.update_one({"_id": 7}, MORE)) == (1, 1, None)
    assert pair.stored.find_one({"_id": 7}) == order(7) | {"total": 107}


@pytest.mark.parametrize(("size", "rounds"), [(3, 40), (300, 4)])
def test_no_update_is_lost_or_doubled_while_documents_turn_old(moving_proxy, mongod, database_name, size, rounds):
    pair = Pair(moving_proxy.client, mongod.client, database_name, size)
    done = threading.Event()

    def age():
        while not done.is_set():
            pair.stored.update_many({"_id": {"$lt": 3}}, {"$rename": {"status": "state", "email": "mail"}})

    writer = threading.Thread(target=age)
    writer.start()
    try:
        for _ in range(rounds):
            assert pair.seen.update_many({"email": {"$gte": "user"}}, {"$inc": {"n": 1}}).modified_count == size
            assert pair.seen.update_one({"_id": 1, "status": "paid"}, {"$inc": {"m": 1}}, upsert=True).modified_count
    finally:
        done.set()
        writer.join()
    assert pair.seen.distinct("n") == pair.seen.distinct("m") == [rounds]


def test_the_bulk_write_command(pair):
    def write(orders):
        name = {"namespace": orders.full_name}
        operations = [
            InsertOne(order(70), **name),
            UpdateMany({"email": "user2"}, MORE, **name),
            DeleteMany({"total": 4}, **name),
        ]
        result = orders.database.client.bulk_write(
            [*operations, ReplaceOne({"_id": 71}, order(71), True, **name)], verbose_results=True
        )
        return result.inserted_count, result.matched_count, result.deleted_count, result.update_results[3].upserted_id

    if pair.twin.database.client.server_info()["versionArray"][0] >= 8:
        assert pair.agree(write) == (1, 3, 1, 71)
    else:
        with pytest.raises(InvalidOperation):
            write(pair.seen)
