"""Ranges, sorts and joins on converted keys give the twin's answer however values are spelled, and use the mirrors."""

import datetime
import itertools
import random

import pytest
from bson import Int64, ObjectId

from tests.support.cli import run_cli
from tests.support.plan_counts import plans_run
from tests.support.waiting import wait_until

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


def fewest_examined(direct, read, enough=SIZE // 10):
    """Of a few tries, since the first ones may run before the proxy has its statistics."""
    counts = []
    while len(counts) < 40 and min(counts, default=enough + 1) > enough:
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


@pytest.mark.parametrize("own", [{}, {"pipeline": [{"$project": {"ownerId": 1}}]}], ids=["plain", "with a pipeline"])
def test_a_join_uses_the_index_although_many_documents_lack_the_key(desk, own):
    proxied, direct = desk
    lacking = range(-400, -100)
    direct.tickets.insert_many({"_id": n} | [{}, {"assignee": None}, {"ownerId": None}][n % 3] for n in lacking)
    direct.twin.insert_many(proxied.tickets.find({"_id": {"$in": list(lacking)}}))

    def joined(database, source, local, **options):
        lookup = {"from": source, "localField": local, "foreignField": "ownerId", "as": "tickets"} | own
        rows = database.users.aggregate(
            [{"$match": {"_id": {"$in": [owner(1), owner(2)]}}}, {"$lookup": lookup}], **options
        )
        return {row["_id"]: sorted(each["_id"] for each in row["tickets"]) for row in rows}

    def read():
        assert joined(proxied, "tickets", "_id", comment="measured") == joined(direct, "twin", "_id")

    try:
        assert 0 < fewest_examined(direct, read) <= SIZE // 10
        assert joined(proxied, "tickets", "missing") == {owner(n): list(lacking) for n in (1, 2)}
    finally:
        for collection in (direct.tickets, direct.twin):
            collection.delete_many({"_id": {"$lt": 0}})


@pytest.mark.parametrize("in_transaction", [False, True], ids=["with statistics", "without"])
def test_a_join_reads_odd_spellings_once_for_all_rows(desk, in_transaction):
    proxied, direct = desk
    odd = [{"_id": -n, "assignee": str(owner(n)).upper() if n % 2 else "nobody"} for n in range(1, 41)]
    direct.tickets.insert_many(odd)
    direct.twin.insert_many(proxied.tickets.find({"_id": {"$lt": 0}}))

    def joined(database, source, **options):
        lookup = {"from": source, "localField": "_id", "foreignField": "ownerId", "as": "tickets"}
        rows = database.users.aggregate([{"$sort": {"_id": 1}}, {"$limit": 50}, {"$lookup": lookup}], **options)
        return [sorted(row["tickets"], key=lambda each: each["_id"]) for row in rows]

    def read():
        with proxied.client.start_session() as session:
            if in_transaction:
                session.start_transaction()
            assert joined(proxied, "tickets", comment="measured", session=session) == joined(direct, "twin")

    try:
        most = 2 * SIZE if in_transaction else SIZE // 3
        assert 0 < fewest_examined(direct, read, most) <= most
    finally:
        for collection in (direct.tickets, direct.twin):
            collection.delete_many({"_id": {"$lt": 0}})


def test_a_join_right_after_an_odd_spelling_was_stored_does_not_scan(desk):
    proxied, direct = desk
    numbers = itertools.count(-1000, -1)
    lookup = {"from": "tickets", "localField": "_id", "foreignField": "ownerId", "as": "tickets"}

    def joined(**options):
        (row,) = proxied.users.aggregate([{"$match": {"_id": owner(1)}}, {"$lookup": lookup}], **options)
        return [each["_id"] for each in row["tickets"]]

    def read():
        joined()
        direct.tickets.insert_one({"_id": (number := next(numbers)), "assignee": str(owner(1)).upper()})
        assert number in joined(comment="measured")

    try:
        assert 0 < fewest_examined(direct, read) <= SIZE // 10
    finally:
        direct.tickets.delete_many({"_id": {"$lt": 0}})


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


def test_a_conversion_under_a_condition_or_into_a_subdocument_is_found_by_index(mongod, database_name, start_proxy):
    direct = mongod.client[database_name]
    moves = 'when {kind: "a"}: {created: $t} => {at: toDate($t)}\n{sent: $t} => {mail.at: toDate($t)}'
    for number in range(600):
        text, kind = (ODD_SPELLINGS if number % 50 == 0 else SPELLINGS)[number % 2](moment(number)), "aab"[number % 3]
        mail = {"mail": "blocked", "sent": text} if number % 7 == 0 else {"mail": {"at": moment(number)}}
        twin = {"_id": number, "kind": kind} | ({"at": moment(number)} if kind == "a" else {"created": text}) | mail
        old = {"_id": number, "kind": kind, "created": text, "sent": text} | (mail if number % 7 == 0 else {})
        direct.twin.insert_one(twin)
        direct.tickets.insert_one(old if number % 5 else twin)
    for key in ("at", "created", "mail.at", "sent"):
        direct.tickets.create_index(key)
    proxied = start_proxy(mongod, moves, "--always", direct.tickets.full_name).connect()[database_name].tickets
    for key in ("at", "mail.at"):
        filter = {key: day(90)["createdAt"]}

        def read(filter=filter):
            ours = sorted(proxied.find(filter, comment="measured"), key=lambda each: each["_id"])
            assert ours == direct.twin.find(filter).to_list()

        assert 0 < fewest_examined(direct, read) <= SIZE // 10
        later, first = {key: {"$gte": moment(90)}}, {"sort": [(key, 1)], "limit": 15}
        assert proxied.find(later, **first).to_list() == direct.twin.find(later, **first).to_list()


@pytest.mark.parametrize("key", ["name", "path", "tags"])
def test_a_join_on_a_computed_key_finds_what_the_twins_does(mongod, database_name, start_proxy, key):
    direct = mongod.client[database_name]
    moves = """
    {first: $f, last: $l} => {name: concat($f, "--", $l)}
    {page: $p} => {path: concat("$é", $p, "é")}
    {tag: $t} => {tags: [$t]}
    """
    texts = ["", "a", "a-", "-a", "é--ü", "$é", "é"]
    for number, (one, other) in enumerate((one, other) for one in texts for other in texts):
        direct.tickets.insert_one({"_id": number, "first": one, "last": other, "page": one, "tag": other})
        direct.twin.insert_one({"_id": number, "name": f"{one}--{other}", "path": f"$é{one}é", "tags": [other]})
    values = [*direct.twin.distinct(key), None, 5, "$é", "x", [["a"]], ["a", "a---a", "$éaé"], ["a", None], {"a": 1}]
    direct.users.insert_many({"_id": number, "value": value} for number, value in enumerate(values))
    proxied = start_proxy(mongod, moves, "--always", f"{database_name}.*").connect()[database_name]

    def joined(database, source):
        lookup = {"from": source, "localField": "value", "foreignField": key, "as": "found"}
        return [sorted(each["_id"] for each in row["found"]) for row in database.users.aggregate([{"$lookup": lookup}])]

    assert joined(proxied, "tickets") == joined(direct, "twin")


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("filter", [{}, {"tenant": 3, "status": "closed"}], ids=["all", "one status"])
def test_deep_pages(desk, filter, way):
    proxied, direct = desk

    def is_merged(skip):
        with plans_run(proxied.client) as run:
            ours, twins = (
                list(side.find(filter, skip=skip, limit=7).sort("createdAt", way))
                for side in (proxied.tickets, direct.twin)
            )
        assert ours == twins
        return run["mergeSorted"]

    for skip in (15, 16, 100, 203, 270, 1999):
        wait_until(lambda skip=skip: is_merged(skip), "a merge of ordered scans")


@pytest.mark.parametrize("way", [1, -1])
def test_deep_pages_cut_ties_between_forms_as_the_twin_does(mongod, start_proxy, database_name, way):
    direct, numbers = mongod.client[database_name], random.Random(way)
    times = [moment(numbers.randrange(250)) for _ in range(600)]
    twins = [{"_id": id, "createdAt": at} for id, at in enumerate(times)]
    old = [{"_id": id, "created": SPELLINGS[0](at)} for id, at in enumerate(times)]
    direct.twin.insert_many(twins)
    direct.tickets.insert_many(map(numbers.choice, zip(twins, old, strict=True)))
    for collection, key in ((direct.twin, "createdAt"), (direct.tickets, "createdAt"), (direct.tickets, "created")):
        collection.create_index(key)
    tickets = start_proxy(mongod, MOVES, "--always", "*.tickets").connect()[database_name].tickets
    with plans_run(tickets.database.client) as run:
        for skip in range(5, 125):
            ours, twin = (list(each.find(skip=skip, limit=2).sort("createdAt", way)) for each in (tickets, direct.twin))
            assert ours == twin, skip
    assert run["mergeSorted"]


FILLING = MOVES + "{tag: $t} => {tags: [$t]}\n{} => {priority: 3}"
FILLED = [
    ({"state": "OPEN", "tag": "a"}, {"status": "open", "tags": ["a"], "priority": 3}),
    ({"state": "OPEN", "status": None, "tag": "a", "tags": None}, {"status": "open", "tags": ["a"], "priority": 3}),
    ({"state": "DONE", "tag": "b", "priority": None}, {"status": "closed", "tags": ["b"], "priority": None}),
    ({"state": "OPEN", "status": "closed", "tag": "a", "tags": [], "priority": 1},) * 2,
    ({"state": ["OPEN"], "tag": ["a"], "priority": [3]},) * 2,
    ({"state": "open", "status": ["open"], "tags": "a", "priority": 3.0},) * 2,
]


def test_a_count_through_value_maps_wraps_and_defaults_applies_no_move(mongod, start_proxy, database_name):
    direct = mongod.client[database_name]
    for name, forms in zip(("tickets", "twin"), zip(*FILLED, strict=True), strict=True):
        direct[name].insert_many(map(dict, forms))
    proxied = start_proxy(mongod, FILLING, "--always", "*.tickets").connect()[database_name]
    tests = {"status": ["open", "closed", {"$in": ["x", "open"]}], "tags": ["a", {"$gte": "a"}], "priority": [3, 1]}
    for filter in ({key: test} for key, each in tests.items() for test in each):
        assert proxied.tickets.count_documents(filter) == direct.twin.count_documents(filter) > 0, filter
        explained = proxied.command("explain", {"count": "tickets", "query": filter}, verbosity="queryPlanner")
        assert "$replaceWith" not in str(explained["reasoning"]["commands"]), filter
