"""Under `--store 1`, the steps of a write that the proxy works out, and an old release that writes between them."""

import itertools

import pytest
from bson import Timestamp
from pymongo import UpdateOne

from tests.support.cli import Proxy
from tests.support.faults import FaultyRelay
from tests.support.stepping import Twins

RULES = """\
[*.c]
org => tenant
{state: "OPEN"} => {status: "open"}
{state: "HELD"} => {status: "held"}
{code: $c} => {number: toInt($c)}
  back {number: $n} => {code: toString($n)}
{} => {priority: 3}
within notes: text => body
when {_id: 7}: {} => {rank: 10}
"""
MANY = 300
ESCALATE = {"$inc": {"priority": 1}, "$set": {"status": "held"}}


@pytest.fixture(scope="module")
def relayed(mongod, tmp_path_factory):
    with (
        FaultyRelay(mongod.port) as relay,
        Proxy(tmp_path_factory.mktemp("steps"), relay.uri, RULES, "--always", "*.c", "--store", "1") as proxy,
    ):
        yield proxy.connect(w=1), relay


@pytest.fixture
def twins(relayed, mongod, database_name):
    client, relay = relayed
    return Twins(client, mongod.client, database_name, relay)


def fill(twins, count):
    """Every third has a priority of its own."""
    twins.stored.delete_many({})
    twins.stored.insert_many(
        {"_id": n, "org": 1, "state": "OPEN", "code": f"0{n}"} | ({} if n % 3 else {"priority": n % 2})
        for n in range(count)
    )


def escalated(count):
    return [
        {"_id": n, "org": 1, "state": "HELD", "code": f"0{n}", "priority": 4 if n % 3 else n % 2 + 1}
        for n in range(count)
    ]


def stored(twins):
    return list(twins.stored.find().sort("_id"))


def test_documents_that_change_alike_share_a_statement(twins):
    fill(twins, MANY)
    database = twins.stored.database
    with twins.examined():
        result = twins.seen.update_many({"tenant": 1}, ESCALATE)
        statements = database.system.profile.count_documents({"op": "update", "nModified": {"$gt": 0}})
    assert (result.matched_count, result.modified_count, statements) == (MANY, MANY, 3)
    assert stored(twins) == escalated(MANY)


def test_they_do_so_in_the_clients_transaction(twins):
    fill(twins, 30)
    with twins.seen.database.client.start_session() as session:
        result = session.with_transaction(lambda _: twins.seen.update_many({"tenant": 1}, ESCALATE, session=session))
    assert (result.matched_count, result.modified_count) == (30, 30)
    assert stored(twins) == escalated(30)


def test_a_document_in_the_newer_form_gets_the_older_one(twins):
    fill(twins, MANY)
    twins.stored.update_one({"_id": 4}, {"$rename": {"org": "tenant"}})
    assert twins.seen.update_many({"tenant": 1}, ESCALATE).modified_count == MANY
    assert stored(twins) == escalated(MANY)


def test_a_change_that_depends_on_the_id_is_not_shared(twins):
    fill(twins, MANY)
    twins.seen.update_many({}, {"$inc": {"rank": 1}})
    assert [each["rank"] for each in stored(twins)] == [11 if n == 7 else 1 for n in range(MANY)]


def test_each_document_gets_a_timestamp_of_its_own(twins):
    fill(twins, 20)
    twins.seen.update_many({}, {"$inc": {"priority": 1}, "$currentDate": {"at": {"$type": "timestamp"}}})
    assert len({each["at"] for each in stored(twins)} - {Timestamp(0, 0)}) == 20


def test_a_sort_is_refused_for_many_documents(twins):
    fill(twins, 5)
    before, statement = stored(twins), {"q": {}, "u": ESCALATE, "multi": True, "sort": {"_id": 1}}
    replies = [
        each.database.command("update", "c", updates=[statement], check=False) for each in (twins.seen, twins.twin)
    ]
    errors = [reply.get("writeErrors", [reply])[0]["code"] for reply in replies]
    assert errors[0] == errors[1] and stored(twins) == before


@pytest.mark.parametrize("filter", [{"tenant": 1}, {"number": 2}, {"_id": {"$lt": 3}}], ids=str)
def test_a_short_update_takes_one_read_and_one_write(twins, filter):
    for write in (twins.seen.update_many, twins.seen.find_one_and_update):
        fill(twins, 5)
        twins.stored.update_one({"_id": 2}, {"$set": {"code": "2"}})  # The proxy leaves "02" to MongoDB.
        twins.stored.delete_many({"_id": {"$ne": 2}})
        with twins.steps() as names:
            write(filter, ESCALATE)
        assert len(names) == 2 and names[0] == "find"


def test_a_push_takes_one_command(twins):
    twins.stored.insert_one({"_id": 1, "org": 1, "notes": [{"text": "a"}]})
    with twins.steps() as names:
        twins.seen.update_one({"_id": 1}, {"$push": {"notes": {"body": "b"}}, "$setOnInsert": {"number": 5}})
    assert names == ["update"]
    assert stored(twins) == [{"_id": 1, "org": 1, "notes": [{"text": "a"}, {"text": "b"}]}]


def test_the_statements_of_a_bulk_are_worked_out_together(twins):
    fill(twins, 30)
    with twins.steps() as names:
        result = twins.seen.bulk_write([UpdateOne({"_id": n}, {"$max": {"priority": n}}) for n in range(30)])
    priorities = [max(n, 3 if n % 3 else n % 2) for n in range(30)]
    assert [each["priority"] for each in twins.seen.find().sort("_id")] == priorities
    assert result.modified_count == 27 and names.count("insert") == 1


@pytest.mark.parametrize("count", [6, MANY])
@pytest.mark.parametrize("filter", [{"tenant": 1}, {"number": {"$gte": 0}, "tenant": 1}], ids=["exact", "converted"])
def test_an_old_release_writes_between_any_two_steps(twins, count, filter):
    def interfere():
        twins.stored.update_one({"_id": 3}, {"$inc": {"priority": 100}})
        twins.stored.update_one({"_id": 4}, {"$set": {"org": 2}})
        return twins.stored.find_one(4)

    for step in itertools.count():
        fill(twins, count)
        left = []
        with twins.steps(lambda number, step=step, left=left: number == step and left.append(interfere())):
            result = twins.seen.update_many(filter, ESCALATE)
        if not left:
            break
        expected = escalated(count)
        expected[3]["priority"] += 100
        expected[4] = left[0]  # Once it has another tenant, it is not written.
        assert stored(twins) == expected
        assert result.matched_count == result.modified_count == count - (left[0]["state"] == "OPEN")
    assert step >= 2
