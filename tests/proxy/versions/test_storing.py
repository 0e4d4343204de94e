"""Under `--store 1`, the newest release sees its twin, and MongoDB holds the first release's form."""

from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from bson import Int64
from pymongo import InsertOne, UpdateMany, UpdateOne
from pymongo.errors import DuplicateKeyError, OperationFailure, WriteError

OLD = {
    "mail": "a",
    "credits": 10,
    "state": "OPEN",
    "items": [{"product": "p", "n": 1}, {"product": "q", "n": 2}],
    "legacy": 7,
    "created": "2024-3-5",
    "first": "Mary Ann",
    "last": "Lee",
}
NEW = {
    "email": "a",
    "balance": 10,
    "status": "open",
    "lines": [{"sku": "p", "n": 1}, {"sku": "q", "n": 2}],
    "currency": "EUR",
    "placedAt": datetime(2024, 3, 5),
    "name": "Mary Ann Lee",
}
GONE = object()
UPDATES = [
    ({"$inc": {"balance": 5}}, {"credits": 15}),
    ({"$set": {"note": "$mail"}}, {"note": "$mail"}),
    ({"$set": {"status": "closed"}, "$mul": {"balance": 2}}, {"state": "DONE", "credits": 20}),
    ({"$set": {"status": "open", "currency": "EUR"}}, {}),
    ({"$set": {"name": "Bo Li"}}, {"first": "Bo", "last": "Li"}),
    ({"$set": {"name": "Bo de Li"}}, {"first": GONE, "last": GONE, "name": "Bo de Li"}),
    ({"$max": {"placedAt": datetime(2025, 1, 2)}}, {"created": "2025-01-02T00:00:00Z"}),
    ({"$unset": {"email": 1, "name": 1}}, {"mail": GONE, "first": GONE, "last": GONE}),
    ({"$rename": {"email": "contact"}}, {"mail": GONE, "contact": "a"}),
    ({"$push": {"lines": {"sku": "r"}}}, {"items": [*OLD["items"], {"product": "r"}]}),
    (
        {"$push": {"lines": {"$each": [{"sku": "$r"}, 5], "$position": 0, "$slice": 3}}},
        {"items": [{"product": "$r"}, 5, OLD["items"][0]]},
    ),
    (
        {"$push": {"lines": {"$each": [{"sku": "r"}], "$sort": {"sku": -1}}}},
        {"items": [{"product": "r"}, *OLD["items"][::-1]]},
    ),
    ({"$pull": {"lines": {"sku": "p"}}}, {"items": OLD["items"][1:]}),
    ({"$set": {"lines.$.sku": "z"}}, {"items": [OLD["items"][0], {"product": "z", "n": 2}]}),
    ({"$inc": {"lines.$[big].n": 1}}, {"items": [OLD["items"][0], {"product": "q", "n": 3}]}),
    ([{"$set": {"email": {"$concat": ["$email", "$status"]}}}], {"mail": "aopen"}),
    (NEW | {"balance": 0}, {"credits": 0}),
]


@pytest.fixture(scope="module")
def proxy(start_module_proxy, mongod, rules):
    return start_module_proxy(mongod, rules, "--always", "*.c", "--store", "1")


@pytest.fixture(scope="module")
def client(proxy):
    return proxy.connect(w=1)


@pytest.fixture
def ours(client, database_name):
    return client[database_name].c


def _check_updates(ours, stored, how):
    twin = stored.database.twin
    for number, (update, changes) in enumerate(UPDATES):
        stored.insert_one({"_id": number, **OLD})
        twin.insert_one({"_id": number, **NEW})
        filter = {"_id": number, "email": "a", "lines.sku": "q"}
        options = {"arrayFilters": [{"big.n": {"$gt": 1}}]} if "$[big]" in str(update) else {}

        def send(collection, filter=filter, update=update, options=options):
            if how == "findAndModify":
                return collection.database.command(how, collection.name, query=filter, update=update, **options)[
                    "value"
                ]
            many = how == "many" and (isinstance(update, list) or "email" not in update)
            statement = {"q": filter, "u": update, "multi": many, **options}
            reply = collection.database.command("update", collection.name, updates=[statement])
            return reply["n"], reply["nModified"], reply.get("writeErrors")

        assert send(ours) == send(twin), update
        assert ours.find_one(number) == twin.find_one(number), update
        assert stored.find_one(number, {"_id": 0}) == {k: v for k, v in (OLD | changes).items() if v is not GONE}, (
            update
        )


@pytest.mark.parametrize("how", ["one", "many", "findAndModify"])
def test_an_update_stores_anew_only_what_it_changed(ours, stored, how):
    _check_updates(ours, stored, how)


def test_an_update_that_changes_nothing_is_counted_as_on_the_twin(ours, stored):
    for number, items in enumerate([[None], [], [None, 1], [1]]):
        stored.insert_one({"_id": number, "items": items})
        stored.database.twin.insert_one({"_id": number, "lines": items})
    for collection in (stored.database.twin, ours):
        assert collection.update_one({"_id": 0}, {"$unset": {"lines.0": 1}}).modified_count
        assert collection.update_many({}, {"$unset": {"lines.0": 1}}).modified_count == 3


def test_a_standalone_server_does_the_same(start_proxy, standalone, rules, database_name):
    proxy = start_proxy(standalone, rules, "--always", "*.c", "--store", "1")
    _check_updates(proxy.connect()[database_name].c, standalone.client[database_name].c, "one")
    assert sorted(standalone.client[database_name].list_collection_names()) == ["c", "twin"]


def test_inserts_upserts_and_transactions(client, ours, stored):
    ours.insert_one({"_id": 1, "email": "a", "name": "A B"})
    ours.bulk_write([InsertOne({"_id": 2, "email": "b"}), UpdateMany({}, {"$min": {"balance": 3}})])
    ours.bulk_write(
        [UpdateOne({"email": each}, {"$inc": {"balance": 1}, "$setOnInsert": {"_id": 3}}, upsert=True) for each in "ac"]
    )
    for number, end in ((4, "commit_transaction"), (5, "abort_transaction")):
        with client.start_session() as session:
            session.start_transaction()
            update = {"$addToSet": {"lines": {"sku": "p"}}}
            found = ours.find_one_and_update(
                {"_id": number, "status": "open"},
                update,
                {"status": 1},
                upsert=True,
                return_document=True,
                session=session,
            )
            assert found == {"_id": number, "status": "open"}
            getattr(session, end)()
    assert ours.find_one_and_delete({"email": "b"}) == {"_id": 2, "email": "b", "balance": 3, "currency": "EUR"}
    assert list(stored.find().sort("_id")) == [
        {"_id": 1, "mail": "a", "first": "A", "last": "B", "credits": 4},
        {"_id": 3, "mail": "c", "credits": 1},
        {"_id": 4, "state": "OPEN", "items": [{"product": "p"}]},
    ]


def test_the_old_index_and_validator_keep_guarding(ours, stored):
    schema = {"required": ["mail"], "properties": {"credits": {"minimum": 0}, "balance": {"not": {}}}}
    stored.database.create_collection("c", validator={"$jsonSchema": schema})
    stored.create_index("mail", unique=True)
    ours.insert_many([{"_id": 1, "email": "a", "balance": 1}, {"_id": 2, "email": "b"}])
    ours.update_one({"_id": 1}, [{"$set": {"balance": 2}}])
    for write in (lambda: ours.insert_one({"email": "a"}), lambda: ours.replace_one({"_id": 2}, {"email": "a"})):
        with pytest.raises(DuplicateKeyError):
            write()
    with pytest.raises(WriteError, match="validation"):
        ours.update_one({"_id": 1}, {"$inc": {"balance": -3}})
    assert list(stored.find()) == [{"_id": 1, "mail": "a", "credits": 2}, {"_id": 2, "mail": "b"}]


def test_the_new_unique_index_guards_the_stored_key(ours, stored):
    stored.insert_one({"_id": 1, "email": "a"})
    ours.create_index("email", unique=True)
    ours.insert_one({"email": "b"})
    for collection, document in ((ours, {"email": "a"}), (ours, {"email": "b"}), (stored, {"mail": "b"})):
        with pytest.raises(DuplicateKeyError):
            collection.insert_one(document)
    ours.drop_index("email_1")
    assert list(stored.index_information()) == ["_id_"]


def test_what_cannot_be_kept_is_refused(ours, stored):
    with pytest.raises(OperationFailure, match="name_1 cannot be unique under --store 1"):
        ours.create_index("name", unique=True)
    with pytest.raises(OperationFailure, match=r"\$merge cannot give"):
        ours.database.other.aggregate([{"$merge": "c"}])
    stored.create_index("email", unique=True, sparse=True)
    ours.database.command("collMod", "c")  # The proxy then forgets the indexes that it knows.
    with pytest.raises(OperationFailure, match=r"email_1 .* does not see the version"):
        ours.insert_one({"email": "a"})


def test_a_value_with_no_way_back_is_logged_and_counted(proxy, client, ours, stored):
    before = client.admin.command("mongoreason", "status")["counters"]["newerValuesStored"]
    ours.insert_one({"_id": 1, "email": "a", "placedAt": datetime(2024, 3, 5, microsecond=1000)})
    assert stored.find_one() == {"_id": 1, "mail": "a", "placedAt": datetime(2024, 3, 5, microsecond=1000)}
    assert client.admin.command("mongoreason", "status")["counters"]["newerValuesStored"] == before + 1
    assert f'"{ours.full_name}"' in proxy.log and "a value stays in its newer form" in proxy.log


def test_a_retry_is_applied_once(client, ours, stored):
    stored.insert_one({"_id": 1, **OLD})
    with client.start_session() as session:
        command = {"findAndModify": "c", "query": {"status": "open"}, "new": True}
        command |= {
            "update": [{"$set": {"status": "closed", "balance": {"$add": ["$balance", 1]}}}],
            "txnNumber": Int64(99999),
        }
        values = [ours.database.command(command, session=session)["value"] for _ in range(2)]
        session._server_session.mark_dirty()
    assert values == [{"_id": 1, **NEW, "status": "closed", "balance": 11}] * 2


def test_a_retried_upsert_gets_its_first_reply(client, ours):
    with client.start_session() as session:
        statement = {"q": {"_id": 1}, "u": {"status": "open", "legacy": 1}, "upsert": True}
        command = {"update": "c", "updates": [statement], "txnNumber": Int64(99999)}
        replies = [ours.database.command(command, session=session) for _ in range(2)]
        session._server_session.mark_dirty()
    assert [(each["n"], each["nModified"], len(each["upserted"])) for each in replies] == [(1, 0, 1)] * 2


def test_a_value_goes_back_once_an_older_client_ends_its_conflict(mongod, start_proxy, stored):
    client = start_proxy(mongod, "mail => email", "--store", "1").connect(appname="reasoning-v1")
    stored.insert_one({"_id": 1, "mail": "a", "email": "b"})
    client[stored.database.name].c.update_one({"_id": 1}, {"$unset": {"mail": 1}})
    assert stored.find_one() == {"_id": 1, "mail": "b"}


AWKWARD = {
    "a null that a conflict keeps": (
        ("{f: ?x} => {g: [{x: ?x}]}", 1),
        ({"f": None, "g": [{"x": 1}]}, {"$set": {"n": 1}}, {"f": None, "g": [{"x": 1}], "n": 1}),
    ),
    "an element that can now move": (
        ("each a: {x: $x} => $x", 2),
        ({"a": [{"x": 1, "y": 2}]}, {"$unset": {"a.0.y": 1}}, {"a": [1]}),
    ),
    "a default in the way of a way back": (
        ("b.c => a\n{} => {b: 1}", 1),
        ({}, {"$set": {"a": 5}}, {"b": {"c": 5}}),
    ),
    "a way back in the way of a move": (
        (
            '{d: {$gte: 2}} => {e: "a"}\n  back {} => {}\n'
            "{e: $x} => {f: toInt($x)}\n  back {f: $x} => {e: toString($x)}",
            1,
        ),
        ({"e": "7"}, {"$set": {"d": 4}}, {"e": "a", "f": 7}),
    ),
}


@pytest.mark.parametrize(("served", "case"), AWKWARD.values(), ids=AWKWARD)
def test_what_is_stored_reads_as_the_twin(mongod, start_proxy, stored, served, case):
    (moves, version), (before, update, after) = served, case
    proxy = start_proxy(mongod, moves, "--always", "*.c", "--store", str(version))
    stored.insert_one({"_id": 1, **before})
    proxy.connect()[stored.database.name].c.update_one({"_id": 1}, update)
    assert stored.find_one() == {"_id": 1, **after}


def test_a_retry_is_answered_although_its_own_write_spoils_the_sort(client, ours, stored):
    stored.insert_one({"_id": 1, "items": [{"1": 1}]})
    command = {"findAndModify": "c", "update": {"$set": {"lines.1.sku": 2}}, "sort": {"lines.1.sku": 1}}
    with client.start_session() as session:
        replies = [ours.database.command(command | {"txnNumber": Int64(99999)}, session=session) for _ in range(2)]
        session._server_session.mark_dirty()
    assert [each["value"]["lines"] for each in replies] == [[{"1": 1}]] * 2


def test_no_increment_of_either_release_is_lost(ours, stored):
    stored.insert_one({"_id": 1, **OLD, "credits": 0})
    updates = [
        (stored, {"$inc": {"credits": 1}}),
        (ours, {"$inc": {"balance": 1}}),
        (ours, {"$inc": {"balance": 1}, "$set": {"status": "closed"}}),
        (ours, [{"$set": {"balance": {"$add": ["$balance", 1]}}}]),
    ]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda each: each[0].update_one({"_id": 1}, each[1]), updates * 25))
    assert stored.find_one() == {"_id": 1, **OLD, "credits": 100, "state": "DONE"}


@pytest.mark.parametrize("count", [20, 300])
def test_an_update_of_many_counts_each_form_once(ours, stored, count):
    stored.insert_many({"_id": n, "balance" if n % 10 == 0 else "credits": n, "legacy": 1} for n in range(count))
    result = ours.update_many({"balance": {"$gte": 0}}, {"$inc": {"balance": 1}})
    assert (result.matched_count, result.modified_count) == (count, count)
    assert list(stored.find().sort("_id")) == [{"_id": n, "credits": n + 1, "legacy": 1} for n in range(count)]
