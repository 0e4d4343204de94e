"""A unique index holds over current forms, with the twin's errors, whatever the write."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from bson import Decimal128, Regex
from pymongo import InsertOne, ReplaceOne, UpdateOne
from pymongo.errors import ClientBulkWriteException, DuplicateKeyError, OperationFailure

from tests.proxy.indexes.conftest import MOVES, Sides
from tests.support.faults import failing

PEOPLE = [
    (
        {"mail": "old", "org": 1, "ref": "07", "login": "Old"},
        {"email": "old", "tenant": 1, "number": 7, "login": "old"},
    ),
    ({"email": "new", "tenant": 1, "number": 5, "login": "new", "alt": "old"},) * 2,
    (
        {"mail": "other", "org": 2, "ref": "6", "state": "open"},
        {"email": "other", "tenant": 2, "number": 6, "status": "open"},
    ),
    ({"mail": "apart", "lines": [{"product": "p"}]}, {"email": "apart", "lines": [{"sku": "p"}]}),
]
BYSTANDER = {"_id": 9, "mail": "idle", "org": 9, "ref": "99", "lines": [{"product": "z"}]}
CURRENT_BYSTANDER = {"_id": 9, "email": "idle", "tenant": 9, "number": 99, "lines": [{"sku": "z"}]}
NEW = {"_id": 1}


def update(change, filter=NEW, **options):
    return lambda each: each.update_one(filter, change, **options).modified_count


def in_transaction(action):
    def run(collection):
        with collection.database.client.start_session() as session, session.start_transaction():
            return action(collection, session)

    return run


def insert(document):
    return lambda each: each.insert_one({"_id": 5, **document}).inserted_id


# Each action gives a document a key that an older one holds.
DUPLICATES = {
    ("email", ()): [
        insert({"email": "old"}),
        insert({"email": ["free", "old"]}),
        update({"$set": {"email": "old"}}),
        update({"$max": {"email": "old"}}),
        update({"$rename": {"alt": "email"}}),
        update([{"$set": {"email": "$alt"}}]),
        update([{"$set": {"at": "$$NOW"}}, {"$set": {"email": "old"}}]),
        update([{"$replaceWith": {"_id": 1, "email": {"$concat": ["$$o", "ld"]}}}], let={"o": "o"}),
        update({"$set": {"n": 1}}, {"_id": 5, "email": "old"}, upsert=True),
        update({"$setOnInsert": {"email": "old"}}, {"_id": 5}, upsert=True),
        update([{"$set": {"email": {"$toLower": "$x"}}}], {"_id": 5, "x": "OLD"}, upsert=True),
        lambda each: each.replace_one(NEW, {"email": "old"}),
        lambda each: each.update_many({"number": 5}, {"$set": {"email": "old"}}),
        lambda each: each.find_one_and_update({"tenant": 1}, {"$set": {"email": "old"}}, sort=[("number", 1)]),
        in_transaction(lambda each, session: each.insert_one({"_id": 5, "email": "old"}, session=session)),
        in_transaction(lambda each, session: each.update_one(NEW, {"$max": {"email": "old"}}, session=session)),
    ],
    ("email", (("collation", (("locale", "en"), ("strength", 2))),)): [insert({"email": "OLD"})],
    ("number", (("sparse", True),)): [
        insert({"number": 7.0}),
        update({"$inc": {"number": 2}}),
        update({"$mul": {"number": Decimal128("1.4")}}),
        update({"$bit": {"number": {"or": 2}}}),
        lambda each: each.update_many({"tenant": 1, "number": 5}, {"$inc": {"number": 1}}),
    ],
    (("tenant", "login"), (("sparse", True),)): [
        insert({"tenant": 1, "login": "old"}),
        insert({"tenant": 2}),
        update({"$set": {"login": "old"}}),
        update({"$set": {"tenant": 2}, "$unset": {"login": 1}}),
    ],
    ("tenant", (("partialFilterExpression", (("status", "open"),)),)): [
        insert({"tenant": 2, "status": "open"}),
        update({"$set": {"tenant": 2, "status": "open"}}),
    ],
    ("lines.sku", (("sparse", True),)): [
        insert({"lines": [{"sku": "q"}, {"sku": "p"}]}),
        update({"$push": {"lines": {"sku": "p"}}}),
        update({"$addToSet": {"lines": {"$each": [{"sku": "p"}]}}}),
    ],
}


def declare(sides, key, **options):
    keys = [(path, 1) for path in ([key] if isinstance(key, str) else key)]
    for collection in (sides.seen, sides.twin):
        collection.create_index(keys, unique=True, **options)


def refill(sides):
    for collection, bystander in ((sides.stored, BYSTANDER), (sides.twin, CURRENT_BYSTANDER)):
        collection.delete_many({})
        collection.insert_one(bystander)
    sides.fill(*PEOPLE)


@pytest.mark.parametrize(("index", "actions"), DUPLICATES.items(), ids=lambda each: str(each[0])[:20].strip("<"))
def test_a_key_that_an_older_document_holds_is_refused_as_on_the_twin(people, index, actions):
    key, options = index
    declare(people, key, **{name: dict(value) if isinstance(value, tuple) else value for name, value in options})
    for number, action in enumerate(actions):
        refill(people)
        assert people.agree(action)["code"] == 11000, number
        assert people.stored.find_one(9) == BYSTANDER, number


def test_free_keys_are_accepted_and_touch_no_other_document(people):
    declare(people, "email")
    declare(people, ("tenant", "number"), sparse=True)
    refill(people)
    for action in (
        insert({"email": "$mail"}),
        lambda each: each.insert_many([{"_id": 6, "email": Regex("^")}, {"_id": 7, "email": {"$gt": ""}}]).inserted_ids,
        update({"$inc": {"number": 10}}),
        update({"$set": {"tenant": 3}}),
        update({"$unset": {"email": 1}}),
        update({"$currentDate": {"seen": True}, "$set": {"email": "x"}}, {"_id": 99}),
        update([{"$set": {"email": {"$literal": "$alt"}}}]),
        update({"$inc": {"number": 1}}, {"_id": 8}, upsert=True),
        in_transaction(lambda each, session: each.insert_one({"_id": 4, "email": "y"}, session=session).inserted_id),
    ):
        assert not isinstance(people.agree(action), dict)
    assert people.stored.count_documents({"mail": {"$exists": True}}) == 4
    assert people.agree(update({"$frob": {"email": 1}}))["code"] == 9


@pytest.mark.parametrize("ordered", [True, False])
def test_each_statement_of_a_bulk_has_the_twin_s_outcome(people, ordered):
    declare(people, "email")
    refill(people)
    documents = [{"_id": 10, "email": "a"}, {"_id": 11, "email": "old"}, {"_id": 12, "email": "b"}]
    assert [each["index"] for each in people.agree(lambda each: each.insert_many(documents, ordered))] == [1]
    requests = [
        UpdateOne(NEW, {"$set": {"email": "c"}}),
        UpdateOne({"_id": 13}, {"$set": {"email": "other"}}, upsert=True),
        ReplaceOne(NEW, {"email": "apart"}),
    ]
    assert len(people.agree(lambda each: each.bulk_write(requests, ordered))) == (1 if ordered else 2)
    if people.twin.database.client.server_info()["versionArray"] >= [8]:
        for more in ([], [UpdateOne(NEW, {"$set": {"n": 1}}, namespace=people.seen.full_name)]):
            refill(people)
            with pytest.raises(ClientBulkWriteException) as raised:
                inserts = [InsertOne({"email": "idle"}, namespace=people.seen.full_name)]
                people.seen.database.client.bulk_write([*more, *inserts], ordered=ordered)
            assert [each["code"] for each in raised.value.write_errors] == [11000]


@pytest.mark.parametrize(
    "write",
    [
        lambda each, value: each.insert_one({"_id": 5, "mail": value}),
        lambda each, value: each.replace_one({"_id": 5}, {"mail": value}, upsert=True),
        lambda each, value: each.update_one({"_id": 5, "mail": value}, {"$set": {"n": 1}}, upsert=True),
        lambda each, value: each.update_one(NEW, {"$set": {"mail": value}, "$unset": {"email": 1}}),
        lambda each, value: each.update_one(NEW, [{"$set": {"mail": value}}, {"$unset": "email"}]),
    ],
)
def test_a_key_that_is_written_in_an_old_form_is_judged_and_stored_in_its_current_one(people, write):
    declare(people, "email")
    refill(people)
    for taken in ("old", "apart"):
        with pytest.raises(DuplicateKeyError, match=re.escape(f'index: email_1 dup key: {{ email: "{taken}" }}')):
            write(people.seen, taken)
    write(people.seen, "free")
    assert people.stored.count_documents({"email": "free", "mail": {"$exists": False}}) == 1


def test_a_value_that_a_conflict_held_back_is_judged_when_it_moves(people):
    declare(people, "email", sparse=True)
    people.stored.insert_many([{"_id": 0, "email": "a"}, {"_id": 1, "mail": "a", "email": "b"}])
    with pytest.raises(DuplicateKeyError):
        people.seen.update_one(NEW, {"$unset": {"email": 1}})


def test_a_default_counts_as_the_key(prices):
    prices.fill(({"sku": 1}, {"sku": 1, "currency": "EUR"}), ({"sku": 1, "currency": None},) * 2)
    declare(prices, ("sku", "currency"))
    assert prices.agree(insert({"sku": 1, "currency": "EUR"}))["code"] == 11000
    for write in (insert({"sku": 1}), update({"$unset": {"currency": 1}})):
        with pytest.raises(DuplicateKeyError):
            write(prices.seen)


def test_what_cannot_be_told_or_made_current_is_refused(people):
    declare(people, "lines.sku", sparse=True)
    refill(people)
    with pytest.raises(OperationFailure, match="cannot be told beforehand"):
        people.seen.update_one({"lines.sku": "p"}, {"$set": {"lines.$": {"product": "z"}}})
    with pytest.raises(OperationFailure, match=r"cannot keep lines.sku_1"):
        people.seen.database.others.aggregate([{"$merge": "people"}])
    people.stored.database.command("collMod", "people", validator={"tenant": {"$ne": 9}})
    with pytest.raises(OperationFailure, match=r"same key in lines.sku_1 cannot be made current"):
        people.seen.insert_one({"lines": [{"sku": "z"}]})


@pytest.mark.parametrize("command", ["listIndexes", "find", "update"])
def test_a_step_that_fails_never_lets_a_duplicate_in(people, mongod, command):
    declare(people, "email")
    refill(people)
    with failing(mongod.client, [command], errorCode=8), pytest.raises(OperationFailure) as raised:
        people.seen.insert_one({"email": "old"})
    assert raised.value.code in (8, 11000) and people.seen.count_documents({"email": "old"}) == 1


def test_clients_on_two_proxies_race_for_keys(index_proxy, mongod, start_proxy):
    sides = Sides(index_proxy, mongod, "people")
    other = start_proxy(mongod, MOVES, "--always", "indexed_*.*").connect(w=1)[sides.seen.database.name].people
    sides.stored.insert_many([{"ref": "20", "mail": "0"}, {"_id": "counter", "number": 0}])
    other.insert_one({})  # This proxy now believes that there is no unique index.
    sides.seen.create_index("email", unique=True, sparse=True)
    sides.seen.create_index("number", unique=True, sparse=True)
    barrier = threading.Barrier(4)

    def race(number):
        collection, key = (sides.seen, other)[number % 2], ("mail", "email")[number // 2]
        for value in range(8):
            barrier.wait(60)
            with suppress(DuplicateKeyError):
                collection.insert_one({key: str(value)})
            with suppress(DuplicateKeyError):
                collection.update_one({"_id": "counter"}, {"$inc": {"number": 1}})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(race, range(4)))
    assert sorted(each["email"] for each in other.find({"email": {"$exists": True}})) == list(map(str, range(8)))
    assert other.find_one("counter")["number"] == 19
    sides.drop()


@pytest.mark.parametrize("key", ["email", ("tenant", "email")])
def test_an_insert_reads_no_other_document(people, key):
    forms = [("mail", "org"), ("email", "tenant")]
    people.stored.insert_many(dict(zip(forms[n % 2], (n, 1), strict=True)) for n in range(200))
    declare(people, key)
    database = people.stored.database
    database.command("profile", 2)
    people.seen.insert_one({"email": "new", "tenant": 1})
    database.command("profile", 0)
    reads = list(database.system.profile.find({"command.find": "people"}))
    assert [(each["docsExamined"], each["keysExamined"] <= 3) for each in reads] == [(0, True)]


def test_inserts_that_need_no_check_are_relayed_as_given(people, index_proxy):
    people.seen.create_index("email")
    people.seen.create_index("untouched", unique=True)
    handled = index_proxy.metric("mongoreason_handled_commands_total")
    people.seen.insert_many([{"_id": 1, "mail": "a"}])
    assert index_proxy.metric("mongoreason_handled_commands_total") == handled
    assert people.stored.find_one() == {"_id": 1, "mail": "a"}


def test_a_sparse_index_leaves_out_the_elements_that_lack_its_key(people):
    people.fill(*[({"lines": [{"sku": sku}, {"note": 1}]},) * 2 for sku in "ab"], PEOPLE[3])
    people.agree(lambda each: each.create_index("lines.sku", unique=True, sparse=True))
    assert people.agree(insert({"lines": [{"sku": "c"}, {}]})) == 5
    assert people.agree(update({"$set": {"lines.0.sku": "p"}}))["code"] == 11000
