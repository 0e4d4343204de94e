"""Ranges and sorts give what MongoDB gives on a copy that holds each key's members, and read little to do so."""

import datetime
import itertools
import random
from contextlib import contextmanager

import pytest
from bson import MinKey
from pymongo.write_concern import WriteConcern

from tests.support.people import FLAG, counter, explained, fill

RULES = """
within $$ROOT: created -> at
within $$ROOT: {meta.created: $t} -> {at: $t}
within $$ROOT: state -> status
within $$ROOT: mail -> email
within $$ROOT: {shelf: 1, created: $t} -> {due: $t}
within $$ROOT: {shelf: {$gte: 1}, meta.created: $t} -> {due: $t}
"""
SIZE = 4000
PLACES = ("at", "created", "meta.created")
STATUSES = ["open", *["shipped"] * 5]


def order(number):
    status, email = STATUSES[number // 3 % 6], f"customer{number % 997}@example.com"
    return [
        {"_id": number, "at": 10 * number, "status": status, "email": email},
        {"_id": number, "created": 10 * number, "state": status, "mail": email},
        {"_id": number, "meta": {"created": 10 * number}, "state": status, "mail": email},
    ][number % 3] | {"shelf": number % 4}


def members(value):
    return (value or [None]) if isinstance(value, list) else [value]


def materialised(document):
    found = [member for key in ("at", "created") if key in document for member in members(document[key])]
    for meta in members(document.get("meta")):
        if isinstance(meta, dict):
            found += [each for each in members(meta.get("created")) if not isinstance(each, dict | type(None))]
    status, email = (document.get(new, document.get(old)) for new, old in (("status", "state"), ("email", "mail")))
    copy = {"_id": document["_id"], "status": status, "email": email, "shelf": document.get("shelf")}
    return {key: value for key, value in (copy | {"at": found or None}).items() if value is not None}


IRREGULAR = [
    {"at": 5, "created": 10**6},
    {"created": [20_005, 15], "state": "open"},
    {"meta": [{"created": 35}, {"created": 39_985}]},
    {"meta": {"created": [None, 25_005]}},
    {"at": None, "created": 19_995},
    {"created": {"day": 1}},
    {"created": []},
]
UNUSUAL = [
    *({"created": value} for value in ("yesterday", datetime.datetime(2020, 1, 1), True, 20_000.5, MinKey(), None)),
    {"meta": {"created": None}, "at": 20_015},
    {"at": 39_995, "created": 39_995, "state": "open"},
    {"meta": {"created": 3}, "created": 3},
    {"meta": 7, "status": "open"},
    {},
]
FILTERS = [
    {},
    {"status": "open"},
    {"at": {"$gte": 19_000, "$lt": 21_000}},
    {"$and": [{"at": {"$gt": 100}}, {"at": {"$lte": 39_000}}], "status": {"$in": ["open"]}, "shelf": {"$ne": 1}},
    {"at": {"$lt": 20_010}},
    {"$or": [{"at": {"$lt": 20_000}}, {"at": 20_000, "_id": {"$lt": 10**6}}]},
    {"at": {"$ne": 39_990}, "status": {"$exists": True}},
    {"at": {"$gte": "a", "$lt": "zz"}},
    {"email": "customer7@example.com"},
]


@pytest.fixture(scope="module")
def client(mongod, start_module_proxy):
    return start_module_proxy(mongod, RULES).connect()


class Orders:
    """Written past the proxy, and read through it."""

    def __init__(self, mongod, client, name):
        self.server, self.proxied = mongod.client[name], client[name].orders
        self.stored = self.server.orders.with_options(write_concern=WriteConcern(w=1))
        for place in (*PLACES, "email", "mail"):
            self.stored.create_index([(place, 1), ("_id", 1)], sparse=place == "created")
        documents = list(map(order, range(SIZE)))
        self.server.copy.insert_many(map(materialised, documents))
        fill(client[name], "orders", documents)
        self._next = SIZE

    def add(self, *documents):
        numbered = [{"_id": number, **each} for number, each in enumerate(documents, self._next)]
        self._next += len(numbered)
        self.server.copy.insert_many(map(materialised, numbered))
        self.stored.insert_many(numbered)

    def assert_same(self, filter, direction, **window):
        sort = {"at": direction, "_id": direction}
        expected = [each["_id"] for each in self.server.copy.find(filter, sort=sort, **window)]
        assert [each["_id"] for each in self.proxied.find(filter, sort=sort, **window, **FLAG)] == expected
        return expected

    def assert_all_same(self):
        for filter in FILTERS:
            assert self.proxied.count_documents(filter, **FLAG) == self.server.copy.count_documents(filter)
            for direction in (1, -1):
                self.assert_same(filter, direction)
                page = self.assert_same(filter, direction, skip=2, limit=20)
                stages = [
                    {"$match": filter},
                    {"$sort": {"at": direction, "_id": direction}},
                    {"$skip": 2},
                    {"$limit": 20},
                ]
                assert [each["_id"] for each in self.proxied.aggregate(stages, **FLAG)] == page

    @contextmanager
    def profiled(self):
        """Gives a list that is filled, at the end, with MongoDB's record of the flagged commands."""
        found = []
        self.server.system.profile.drop()
        self.server.command("profile", 2)
        try:
            yield found
        finally:
            self.server.command("profile", 0)
        found += self.server.system.profile.find({"command.comment": "reasoning"})

    def settle(self):
        """`explain` waits for summaries, however busy the machine."""
        explained(self.proxied, {}, sort={"at": 1})

    def examined(self, read):
        self.settle()
        read()
        with self.profiled() as commands:
            read()
        assert commands
        return max(sum(each.get(name, 0) for each in commands) for name in ("keysExamined", "docsExamined"))

    def examined_for_page(self, filter, direction=-1):
        return self.examined(lambda: self.assert_same(filter, direction, limit=20))


@pytest.fixture
def orders(mongod, client, database_name):
    return Orders(mongod, client, database_name)


def assert_little_is_read(orders, most):
    day = {"at": {"$gte": 20_000, "$lt": 20_500}}
    assert orders.examined(lambda: list(orders.proxied.find(day, **FLAG))) <= most
    assert orders.examined(lambda: orders.proxied.count_documents(day, **FLAG)) <= most
    for filter, direction in (({}, 1), ({}, -1), ({"at": {"$lt": 20_000}}, -1), (day, 1)):
        assert orders.examined_for_page(filter, direction) <= most


def test_regular_documents(orders):
    orders.assert_all_same()
    assert_little_is_read(orders, 70)
    stages = [{"$sort": {"at": -1}}, {"$limit": 20}, {"$project": {"at": 1}}]
    assert orders.examined(lambda: list(orders.proxied.aggregate(stages, **FLAG))) <= 70


def test_a_few_documents_with_two_members_or_none_do_not_bring_scans_back(orders):
    assert_little_is_read(orders, 70)
    orders.add(IRREGULAR[0], *UNUSUAL)
    assert_little_is_read(orders, 150)


def test_nor_do_arrays_for_the_latest_documents(orders):
    orders.add(*IRREGULAR, {"at": [1, 2]})
    assert orders.examined_for_page({}) <= 100


@pytest.mark.parametrize("refreshed", [False, True])
def test_answers_are_exact_right_after_each_outside_write(orders, refreshed):
    orders.assert_same(FILTERS[2], 1, limit=20)
    for document in [*UNUSUAL, *IRREGULAR]:
        orders.add(document)
        if not refreshed:
            for filter, direction in ((FILTERS[2], 1), ({}, 1), ({}, -1), (FILTERS[4], -1)):
                orders.assert_same(filter, direction, limit=20)
    if refreshed:
        orders.proxied.database.command("mongoreason", "refresh", collection="orders")
    orders.assert_all_same()


def test_an_update_that_gives_a_document_a_second_member(orders):
    for number in range(0, 30, 3):
        orders.assert_same(FILTERS[2], -1, limit=20)
        orders.server.copy.update_one({"_id": number}, {"$push": {"at": 30_000 + number}})
        orders.stored.update_one({"_id": number}, {"$set": {"created": 30_000 + number}})
        assert number in orders.assert_same(FILTERS[2], -1, limit=20)


@pytest.mark.parametrize(
    "document",
    [
        lambda chance: {"state": "open"},
        lambda chance: dict.fromkeys(("at", "created"), chance.randrange(50_000)),
        lambda chance: {"at": chance.randrange(50_000), "created": [chance.randrange(50_000)]},
    ],
    ids=["none", "the same twice", "several"],
)
def test_more_such_documents_than_are_listed(orders, document):
    orders.assert_same({}, 1, limit=20)
    chance = random.Random(1)
    orders.add(*(document(chance) for _ in range(400)))
    orders.assert_all_same()


def test_a_compound_index_serves_its_prefix(orders):
    assert orders.examined_for_page({"status": "open"}) > 200
    for prefix, place in zip(("status", "state", "state"), PLACES, strict=True):
        orders.stored.create_index([(prefix, 1), (place, -1), ("_id", -1)])
        orders.stored.create_index([("shelf", 1), (place, 1), ("_id", 1)])
    assert orders.examined_for_page({"status": "open"}) <= 70
    assert orders.examined_for_page({"shelf": 2}) <= 70
    orders.add(*UNUSUAL, *IRREGULAR)
    orders.assert_all_same()


def test_a_sort_without_a_limit_streams(orders):
    before = counter(orders.proxied.database.client, "fanOuts")
    assert orders.examined(lambda: next(orders.proxied.find(sort={"at": -1}, **FLAG))) < SIZE + 10
    assert counter(orders.proxied.database.client, "fanOuts") == before + 2
    assert [each["sort"] for each in explained(orders.proxied, {}, sort={"at": -1})["filters"]] == [
        {place: -1} for place in PLACES
    ]


def _is_retry(first, second):
    query = [[each["command"].get(name) for name in ("filter", "pipeline")] for each in (first, second)]
    return "autocommit" in second["command"] and query[0] == query[1]


def test_an_indexed_look_up_is_one_command_with_no_proof(orders):
    client = orders.proxied.database.client
    orders.settle()
    before = counter(client, "prunedQueries")
    orders.add({"mail": "new@example.com"})
    with orders.profiled() as commands:
        assert len(list(orders.proxied.find({"email": "new@example.com"}, {"status": 1}, **FLAG))) == 1
        orders.assert_same({"email": "customer7@example.com"}, -1, limit=20)
    # A read of the latest snapshot is made again in a transaction if it proves not to have been the present.
    retried = [a for a, b in itertools.pairwise(commands) if "readConcern" in a["command"] and _is_retry(a, b)]
    assert [each["docsExamined"] for each in commands if each not in retried] == [1, 5]
    assert not any("atClusterTime" in each["command"].get("readConcern", {}) for each in commands)
    assert counter(client, "prunedQueries") == before


def test_an_index_is_not_used_for_a_common_value(orders):
    for place in ("status", "state"):
        orders.stored.create_index(place)
    orders.settle()
    with orders.profiled() as commands:
        for status in ("open", "shipped"):
            assert orders.proxied.find_one({"status": status, "shelf": 9}, **FLAG) is None
    assert [each["planSummary"].split()[0] for each in commands] == ["IXSCAN", "COLLSCAN"]


def test_nor_for_a_common_value_of_a_plain_key(orders):
    orders.stored.drop_indexes()
    orders.stored.create_index("shelf")
    orders.settle()
    with orders.profiled() as commands:
        for shelves in ([7], [0, 1, 2]):
            filter = {"status": {"$regex": "en$"}, "shelf": {"$in": shelves}}
            assert orders.proxied.count_documents(filter, **FLAG) == orders.server.copy.count_documents(filter)
    assert [each["planSummary"].split()[0] for each in commands] == ["IXSCAN", "COLLSCAN"]


def test_a_kept_plan_takes_each_reads_own_constants(orders):
    chance = random.Random(2)
    orders.add({"created": 12_345, "state": "rare", "mail": "rare@example.com"})
    orders.settle()
    for _ in range(25):
        time, email = 10 * chance.randrange(-50, SIZE + 50), f"customer{chance.randrange(400)}@example.com"
        status = chance.choice(["absent", "rare", "open", "shipped"])
        for filter in (
            {"at": {"$lt": time}},
            {"at": {"$gte": time, "$lte": chance.choice([time, time + 300, 12_345])}},
            {"at": {"$gt": time}, "status": status},
            {"email": chance.choice([email, "rare@example.com", 300, None])},
            {"email": {"$in": [email, chance.choice([email, "customer1@example.com"])]}, "_id": {"$gte": time // 10}},
        ):
            orders.assert_same(filter, -1, limit=20)
            assert orders.proxied.count_documents(filter, **FLAG) == orders.server.copy.count_documents(filter)


def test_a_write_that_ends_a_quiet_time_is_seen_at_once(orders):
    for document in ({"created": 20_001}, IRREGULAR[0], {"state": "new", "at": 20_002}):
        for _ in range(5):
            orders.assert_same(FILTERS[2], 1, limit=200)
            orders.assert_same({"status": "new"}, -1, limit=20)
        orders.add(document)
    assert orders.assert_same({"status": "new"}, -1, limit=20) == [SIZE + 2]


def test_a_range_on_a_key_whose_rules_have_conditions(orders):
    def due(**options):
        return [
            each["_id"] for each in orders.proxied.find({"due": {"$gte": 20_000, "$lt": 20_200}}, **options, **FLAG)
        ]

    expected = [n for n in range(2000, 2020) if (n % 3, n % 4) == (1, 1) or (n % 3 == 2 and n % 4)]
    assert orders.examined(due) <= 20
    assert due(sort={"due": -1}, limit=20) == due(sort={"at": -1, "_id": -1}, limit=20) == expected[::-1]
    orders.add(*({"shelf": shelf, "created": 5, "meta": {"created": 30_000}} for shelf in (1, 2)))
    assert sorted(due()) == [*expected, SIZE]
