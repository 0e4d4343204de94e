"""Ranges, sorts and joins on converted keys give the twin's answer however values are spelled, and use the mirrors."""

import datetime
import random

import pytest
from bson import Int64, ObjectId

from tests.support.cli import run_cli

MOVES = """
org => tenant
{state: "OPEN"} => {status: "open"}
{state: "DONE"} => {status: "closed"}
{created: $t} => {createdAt: toDate($t)}
{assignee: $a} => {ownerId: toObjectId($a)}
"""
SIZE = 2400
START = datetime.datetime(2024, 1, 1)
SPELLINGS = [
    lambda at: f"{at:%Y-%m-%dT%H:%M:%S}.000Z",
    lambda at: f"{at:%Y-%m-%d %H:%M:%S}",
    lambda at: Int64((at - datetime.datetime(1970, 1, 1)).total_seconds() * 1000),
]
ODD_SPELLINGS = [
    lambda at: f"{at:%B} {at.day} {at:%Y %H:%M:%S}",
    lambda at: f"{at + datetime.timedelta(hours=2):%Y-%m-%dT%H:%M:%S}+02:00",
]


def moment(number):
    return START + datetime.timedelta(minutes=37 * number)


def owner(number):
    return ObjectId(f"5fab{number % 300:020x}")


def current(number):
    status = "open" if number % 5 == 0 else "closed"
    return {
        "_id": number,
        "tenant": number % 7,
        "status": status,
        "createdAt": moment(number),
        "ownerId": owner(number),
    }


def stored(number):
    if number % 2:
        return current(number)
    is_odd = number % 202 == 0
    spell = ODD_SPELLINGS[number // 202 % 2] if is_odd else SPELLINGS[number // 2 % 3]
    assignee = str(owner(number))
    return {"_id": number, "org": number % 7, "state": "OPEN" if number % 5 == 0 else "DONE"} | {
        "created": spell(moment(number)),
        "assignee": assignee.upper() if is_odd else assignee,
    }


@pytest.fixture(scope="module")
def desk(mongod, start_module_proxy, tmp_path_factory):
    direct = mongod.client["converted_keys"]
    mongod.client.drop_database(direct)
    direct.users.insert_many({"_id": owner(number)} for number in range(300))
    for collection, form in ((direct.twin, current), (direct.tickets, stored)):
        collection.insert_many(map(form, range(SIZE)))
        for keys in (["createdAt"], ["ownerId"], ["tenant", "status", "createdAt"]):
            collection.create_index(keys)
    rules = tmp_path_factory.mktemp("converted") / "desk.rules"
    rules.write_text(MOVES)
    made = run_cli("index", direct.tickets.full_name, "--apply", "--rules", rules, "--upstream", mongod.uri)
    assert made.returncode == 0, made.stderr
    yield start_module_proxy(mongod, MOVES, "--always", direct.tickets.full_name).connect()[direct.name], direct
    mongod.client.drop_database(direct)


def fewest_examined(direct, read):
    """Of a few tries, since the first ones may run before the proxy has its statistics."""
    counts = []
    while len(counts) < 40 and min(counts, default=SIZE) > SIZE // 10:
        direct.system.profile.drop()
        direct.command("profile", 2)
        read()
        direct.command("profile", 0)
        profiled = direct.system.profile.find({"command.comment": "measured"})
        counts.append(sum(max(each.get("docsExamined", 0), each.get("keysExamined", 0)) for each in profiled))
    return min(counts)


def day(number):
    return {"createdAt": {"$gte": moment(number), "$lt": moment(number) + datetime.timedelta(days=1)}}


READS = {
    "a day": lambda n: (day(n), None, 0),
    "a day in order": lambda n: (day(n), [("createdAt", 1)], 0),
    "one moment": lambda n: ({"createdAt": moment(n)}, None, 0),
    "the latest": lambda n: ({}, [("createdAt", -1)], 20),
    "the oldest": lambda n: ({}, [("createdAt", 1)], 20),
    "the next page": lambda n: ({"createdAt": {"$gt": moment(n)}}, [("createdAt", 1)], 20),
    "a tenant's latest open": lambda n: ({"tenant": n % 7, "status": "open"}, [("createdAt", -1)], 10),
    "an owner": lambda n: ({"ownerId": owner(n)}, None, 0),
    "ten owners": lambda n: ({"ownerId": {"$in": [owner(n + each) for each in range(10)]}}, None, 0),
}


@pytest.mark.parametrize("name", READS)
def test_a_find_gives_the_twins_answer_for_each_constant_and_reads_little(desk, name):
    proxied, direct = desk
    numbers = random.Random(name)

    def read():
        filter, sort, limit = READS[name](numbers.choice([202, 404, numbers.randrange(SIZE)]))
        ours, twins = (
            side.find(filter, sort=sort, limit=limit, comment=comment).to_list()
            for side, comment in ((proxied.tickets, "measured"), (direct.twin, "twin"))
        )
        assert twins and (ours if sort else sorted(ours, key=lambda each: each["_id"])) == (
            twins if sort else sorted(twins, key=lambda each: each["_id"])
        )

    assert 0 < fewest_examined(direct, read) <= SIZE // 10
    for _ in range(10):
        read()


def test_a_join_on_a_converted_id_finds_every_spelling_by_index(desk):
    proxied, direct = desk

    def joined(database, source, **options):
        lookup = {"from": source, "localField": "_id", "foreignField": "ownerId", "as": "tickets"}
        first = {"_id": {"$in": [owner(number) for number in (0, 1, 202, 404)]}}
        rows = database.users.aggregate([{"$match": first}, {"$lookup": lookup}], **options)
        return {row["_id"]: sorted(row["tickets"], key=lambda each: each["_id"]) for row in rows}

    def read():
        assert joined(proxied, "tickets", comment="measured") == joined(direct, "twin")

    assert 0 < fewest_examined(direct, read) <= SIZE // 10


def test_a_spelling_that_another_client_has_just_stored_is_found(desk):
    proxied, direct = desk
    for number, spell in enumerate([lambda at: f"{at:%Y-%m-%d}", *ODD_SPELLINGS], 1):
        at = datetime.datetime(2030, 1, number)
        for _ in range(3):
            assert proxied.tickets.find_one({"createdAt": {"$gte": at}}) is None
            assert proxied.tickets.find_one(sort=[("createdAt", -1)])["createdAt"] < at
        direct.tickets.insert_one({"_id": -number, "created": spell(at)})
        assert proxied.tickets.find({"createdAt": {"$gte": at}}).to_list() == [{"_id": -number, "createdAt": at}]
        assert proxied.tickets.find_one(sort=[("createdAt", -1)])["_id"] == -number
    direct.tickets.delete_many({"_id": {"$lt": 0}})


def test_sparse_indexes_do_not_hide_a_half_moved_document(mongod, database_name, start_proxy):
    direct = mongod.client[database_name].tickets
    forms = [{tenant: 1} | status for tenant in ("org", "tenant") for status in ({"state": "OPEN"}, {"status": "open"})]
    direct.insert_many([*forms, *({"tenant": 5, "status": number} for number in range(50))])
    for keys in (["tenant", "status"], ["tenant"], ["status"]):
        direct.create_index(keys, sparse=True)
    proxied = start_proxy(mongod, MOVES, "--always", direct.full_name).connect()[database_name].tickets
    assert proxied.count_documents({"tenant": 1, "status": "open"}) == len(forms)
