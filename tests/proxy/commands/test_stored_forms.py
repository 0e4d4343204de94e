"""Commands that reach a collection with moves from the side. Each gives the twin's value, or names why it cannot."""

from datetime import datetime

import pytest
from pymongo import MongoClient
from pymongo.errors import OperationFailure
from pymongo.server_api import ServerApi

from proxy.commands.relayed import RELAYED
from proxy.commands.table import REFUSED, TRANSLATED
from tests.support.cli import Proxy
from tests.support.command_classes import assert_all_classed
from tests.support.faults import failing
from tests.support.mongod import Mongod
from tests.support.orders import by_id

MOVES = "[*.c*]\nmail => email\n{n_text: $t} => {n: toInt($t)}"
CURRENT = [{"_id": number, "email": f"u{number % 2}", "n": 100 + number, "k": -number} for number in range(6)]
OPT_OUT = {"reasoning": False}


def old(document):
    return {key: value for key, value in document.items() if key not in ("email", "n")} | {
        "mail": document["email"],
        "n_text": str(document["n"]),
    }


STORED = [old(each) if each["_id"] < 4 else each for each in CURRENT]


class Sides:
    """A database as the application sees it, as it is stored, and migrated. Only `c` is under `--always`."""

    def __init__(self, proxied, direct, name):
        self.seen, self.stored, self.twin = proxied[name], direct[name], direct[f"{name}_twin"]
        for database, documents in ((self.stored, STORED), (self.twin, CURRENT)):
            database.c.insert_many(documents)
            database.people.insert_one({"_id": 1, "email": "u1"})
            database.command("create", "view", viewOn="c", pipeline=[{"$match": {"email": "u1"}}])
            database.command("create", "joining", viewOn="people", pipeline=[join("c")])

    def agree(self, action):
        expected = action(self.twin)
        assert expected and in_order(action(self.seen)) == in_order(expected)


def in_order(value):
    if isinstance(value, dict):
        return {key: in_order(value[key]) for key in sorted(value)}
    return sorted(map(in_order, value), key=repr) if isinstance(value, list) else value


def join(name, **more):
    return {"$lookup": {"from": name, "localField": "email", "foreignField": "email", "as": "found", **more}}


def refusal(attempt):
    with pytest.raises(OperationFailure) as failure:
        attempt()
    assert failure.value.code == 115, failure.value
    return failure.value.details["errmsg"]


@pytest.fixture(scope="module")
def proxy(mongod, start_module_proxy):
    running = start_module_proxy(mongod, MOVES, "--always", "*.c", "--always", "*.c_*")
    running.client = running.connect(appname="stored-forms")
    return running


@pytest.fixture
def sides(proxy, mongod, database_name):
    return Sides(proxy.client, mongod.client, database_name)


@pytest.fixture(scope="module")
def still(proxy, mongod):
    """For the tests that leave `c` as it is."""
    return Sides(proxy.client, mongod.client, "stored_forms")


_ONE = {"$documents": [{"_id": 1, "email": "u1"}]}
_GRAPH = {"from": "c", "startWith": "$email", "connectFromField": "no", "connectToField": "email", "as": "found"}
_SIZE = [{"$collStats": {"count": {}}}, {"$project": {"_id": "size", "count": 1}}]
PIPELINES = {
    "$lookup": ("people", [join("c")]),
    "$lookup of a view": ("people", [join("view")]),
    "$graphLookup": ("people", [{"$graphLookup": _GRAPH}]),
    "$facet": ("people", [{"$facet": {"all": [join("c")]}}, {"$set": {"_id": 1}}]),
    "$unionWith": ("people", [{"$set": {"_id": -1}}, {"$unionWith": "c"}]),
    "a view": ("view", []),
    "a view that joins": ("joining", []),
    "$lookup of a view that joins": ("people", [join("joining")]),
    "$documents": (1, [_ONE, join("c")]),
    "$documents and a view": (1, [_ONE, join("view")]),
    "nested $documents": ("people", [{"$set": {"_id": -1}}, {"$unionWith": {"pipeline": [_ONE, join("c")]}}]),
    "after $collStats": ("c", [*_SIZE, {"$unionWith": "c"}]),
    "after another's $collStats": ("people", [*_SIZE, {"$unionWith": "c"}]),
    "after $indexStats": ("c", [{"$indexStats": {}}, {"$project": {"_id": "$name"}}, {"$unionWith": "view"}]),
    "nested $collStats": ("c", [{"$unionWith": {"coll": "c", "pipeline": _SIZE}}]),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_a_pipeline_from_outside_reads_and_stores_current_forms(still, name):
    source, stages = PIPELINES[name]

    def run(database, *last):
        return list((database if source == 1 else database[source]).aggregate([*stages, *last]))

    def stored_by(database, stage):
        database.target.delete_many({})
        run(database, {stage: "target"})
        return list(database.target.find())

    still.agree(run)
    still.agree(lambda database: stored_by(database, "$merge"))
    if name in ("$lookup", "a view", "$documents"):  # Each `$out` creates a collection, which is slow.
        still.agree(lambda database: stored_by(database, "$out"))
    assert by_id(still.stored.c.find()) == STORED


_ADD = [{"$set": {"n": {"$add": ["$n", "$$new.n"]}}}]
MERGES = [
    {},
    {"whenMatched": _ADD},
    {"whenMatched": [{"$set": {"n": {"$add": ["$n", "$$more"]}}}], "let": {"more": "$n"}},
    {"whenMatched": [{"$unset": "email"}], "whenNotMatched": "discard"},
    {"whenMatched": "replace"},
    {"whenMatched": "keepExisting"},
]


def test_a_merge_from_outside_changes_current_forms(sides):
    def merge(database, options):
        news = [{"_id": number, "n": 5} for number in (0, 5, 9)]
        database.aggregate([{"$documents": news}, {"$merge": {"into": "c", **options}}])
        into = {"db": database.name, "coll": "c"}
        database.client.elsewhere.aggregate(
            [{"$documents": [{"_id": 1, "n": 5}]}, {"$merge": {"into": into, **options}}]
        )
        return list(database.c.find())

    for options in MERGES:
        for database, documents in ((sides.stored, STORED), (sides.twin, CURRENT)):
            database.c.delete_many({})
            database.c.insert_many(documents)
        sides.agree(lambda database, options=options: merge(database, options))


def test_a_pipeline_cannot_store_duplicates_of_a_moved_unique_key(sides):
    sides.seen.c.create_index("n", unique=True)
    twice = {"$documents": [{"_id": 8, "n": 1}, {"_id": 9, "n_text": "1"}]}
    assert "cannot keep n_1" in refusal(lambda: sides.seen.aggregate([twice, {"$merge": "c"}]))
    for target in ("c", {"db": sides.seen.name, "coll": "c"}):
        with pytest.raises(OperationFailure, match="duplicate key"):
            sides.seen.aggregate([twice, {"$out": target}])
    assert by_id(sides.seen.c.find()) == CURRENT
    sides.seen.aggregate([twice, {"$skip": 1}, {"$out": "c"}])
    assert list(sides.seen.c.find()) == [{"_id": 9, "n": 1}]


def test_data_size_is_refused_by_a_moved_key_only(still):
    def size(database, key, **options):
        bounds = {"keyPattern": {key: 1}, "min": {key: 0}, "max": {key: 3}}
        return database.command("dataSize", database.c.full_name, **bounds, **options)["numObjects"]

    still.agree(lambda database: size(database, "_id"))
    assert "stored key 'n'" in refusal(lambda: size(still.seen, "n"))
    assert size(still.seen, "_id", comment=OPT_OUT) == 3


@pytest.mark.parametrize(
    "write",
    [
        {"update": "c", "updates": [{"q": {"email": "u1"}, "u": {"$set": {"x": 1}}, "multi": True}]},
        {"delete": "c", "deletes": [{"q": {"email": "u1"}, "limit": 0}]},
        {"findAndModify": "c", "query": {"email": "u1"}, "remove": True},
        {"mapReduce": "c", "map": "function () {}", "reduce": "function () {}", "out": {"inline": 1}},
    ],
)
def test_explain_of_a_write_does_not_count_stored_forms(still, write):
    name = next(iter(write))
    assert f"explain of {name} cannot see the current forms" in refusal(lambda: still.seen.command("explain", write))
    assert "queryPlanner" in str(still.seen.command("explain", write | {name: "people"}))
    assert "queryPlanner" in str(still.seen.command("explain", write, comment=OPT_OUT))


@pytest.mark.parametrize("command", ["listIndexes", "listCollections"])
@pytest.mark.parametrize("code", [8, 13, 50, 166])
def test_a_failed_look_at_the_catalog_never_passes_for_an_answer(still, mongod, command, code):
    for source, stages in (("view", []), ("people", [join("view")])):
        expected = in_order(list(still.twin[source].aggregate(stages)))
        with failing(mongod.client, [command], {"times": 1}, errorCode=code, appName="stored-forms"):
            try:
                assert in_order(list(still.seen[source].aggregate(stages))) == expected
            except OperationFailure as error:
                assert error.code == code
        assert in_order(list(still.seen[source].aggregate(stages))) == expected


@pytest.mark.parametrize("filter", [{}, {"email": "u1"}, {"n": {"$gt": 101}}, {"$expr": {"$gt": ["$n", 101]}}])
@pytest.mark.parametrize("key", ["k", "n"])
def test_a_sort_key_is_the_twins_or_refused(still, filter, key):
    shown = {"email": 1, "key": {"$meta": "sortKey"}}

    def read(database):
        return list(database.c.aggregate([{"$match": filter}, {"$sort": {key: 1}}, {"$project": shown}]))

    if key == "n":
        assert '{$meta: "sortKey"}' in refusal(lambda: read(still.seen))
    else:
        still.agree(read)
    assert '{$meta: "sortKey"}' in refusal(lambda: list(still.seen.c.find(filter, shown).sort(key)))


def test_rows_of_a_time_series_with_one_id_are_joined_apart(still):
    rows = [{"_id": 1, "at": datetime(2024, 1, day), "email": "u1", "n": day} for day in (1, 2, 3)]
    for database, documents in ((still.stored, [*map(old, rows[:2]), rows[2]]), (still.twin, rows)):
        database.create_collection("c_series", timeseries={"timeField": "at"}).insert_many(documents)
    still.agree(lambda database: list(database.people.aggregate([join("c_series")])))
    still.agree(lambda database: list(database.c_series.find({"email": "u1"}).sort("n").limit(5)))
    still.agree(lambda database: database.c_series.count_documents({"email": "u1"}))


def test_the_stable_api_refuses_what_it_refuses_on_the_twin(still, proxy, mongod):
    strict = ServerApi("1", strict=True)
    reads = [
        {"distinct": "c", "key": "email"},
        {"distinct": "c", "key": "k", "query": {"email": "u1"}},
        {"distinct": "view", "key": "n"},
        {"count": "c", "query": {"n": 101}},
        {"find": "c", "filter": {"email": "u1"}, "sort": {"n": -1}, "limit": 2},
        {"find": "c", "filter": {"email": "u1"}, "showRecordId": False},
        {"aggregate": "people", "pipeline": [join("c")], "cursor": {}},
        {"aggregate": "people", "pipeline": [{"$graphLookup": _GRAPH}], "cursor": {}},
    ]

    def outcome(database, read):
        reply = database.command(read, check=False)
        return reply.get("code"), in_order(
            reply.get("values") or reply.get("n") or reply.get("cursor", {}).get("firstBatch")
        )

    seen = proxy.connect(server_api=strict)[still.seen.name]
    with MongoClient(mongod.uri, server_api=strict) as direct:
        for read in reads * 2:
            assert outcome(seen, read) == outcome(direct[still.twin.name], read), read


def test_a_new_name_never_bares_old_forms(sides):
    for name in ("plain", "covered_by_the_heading_alone"):
        assert "would bare the old forms" in refusal(lambda name=name: sides.seen.c.rename(name))
    clone = {"cloneCollectionAsCapped": "c", "toCollection": "plain", "size": 2**16}
    assert "would bare the old forms" in refusal(lambda: sides.seen.command(clone))
    sides.seen.c.rename("c_renamed")
    assert by_id(sides.seen.c_renamed.find()) == CURRENT
    sides.seen.c_renamed.rename("plain", comment=OPT_OUT)
    assert by_id(sides.seen.plain.find()) == STORED
    sides.seen.plain.rename("c")
    assert by_id(sides.seen.c.find()) == CURRENT
    assert sides.seen.view.count_documents({}) == 3


def test_what_a_dump_reads_restores_as_the_twin(sides):
    """The commands of mongodump and mongorestore."""
    sides.stored.c.create_index("n_text", unique=True, partialFilterExpression={"n_text": {"$exists": True}})
    sides.seen.c.create_index("n", unique=True)
    sides.seen.c.create_index([("email", 1), ("k", -1)])
    (listed,) = sides.seen.list_collections(filter={"name": "c"})
    restored = sides.twin.create_collection("restored", **listed["options"])
    restored.insert_many(sides.seen.c.find())
    sides.twin.command("createIndexes", "restored", indexes=list(sides.seen.c.list_indexes()))
    assert by_id(restored.find()) == CURRENT
    assert restored.index_information()["n_1"] == {"v": 2, "key": [("n", 1)], "unique": True}


@pytest.mark.parametrize("stage", ["$rankFusion", "$scoreFusion"])
@pytest.mark.parametrize("source", ["c", "view"])
def test_a_stage_that_reads_by_itself_is_refused_by_name(still, stage, source):
    fusion = {stage: {"input": {"pipelines": {"one": [{"$match": {"email": "u1"}}, {"$sort": {"n": 1}}]}}}}
    assert stage in refusal(lambda: still.seen[source].aggregate([fusion]))
    assert stage in refusal(
        lambda: still.seen.people.aggregate([{"$unionWith": {"coll": source, "pipeline": [fusion]}}])
    )


def test_a_role_may_read_a_view_and_not_its_collection(tmp_path):
    with (
        Mongod(tmp_path / "mongod", replica_set="views", auth=True) as server,
        Proxy(tmp_path / "proxy", server.uri, MOVES + "\n[*.people]\nemail -> contact", "--always", "*") as proxy,
    ):
        sides = Sides(server.client, server.client, "shop")
        for database in (sides.stored, sides.twin):
            database.other.insert_one({"_id": 1, "email": "u1", "secret": 1})
            database.command("create", "plain", viewOn="other", pipeline=[{"$unset": "secret"}])
        sides.stored.command("create", "ruled", viewOn="people", pipeline=[{"$unset": "email"}])
        names = ("view", "plain", "ruled")
        privileges = [{"resource": {"db": "shop", "collection": name}, "actions": ["find"]} for name in names]
        sides.stored.command("createRole", "viewer", privileges=privileges, roles=[])
        sides.stored.command("createUser", "viewer", pwd="secret", roles=["viewer"], mechanisms=["SCRAM-SHA-1"])
        sides.seen = proxy.connect(username="viewer", password="secret", authSource="shop").shop
        for name in ("plain", "view"):
            sides.agree(lambda database, name=name: list(database[name].find({"email": "u1"}, batch_size=1)))
            sides.agree(lambda database, name=name: database[name].count_documents({"email": "u1"}))
            sides.agree(lambda database, name=name: database[name].estimated_document_count())
            sides.agree(lambda database, name=name: database[name].distinct("email"))
        sides.agree(lambda database: list(database.plain.aggregate([join("plain")])))
        assert sides.seen.ruled.find_one({"_id": 1}) == {"_id": 1}
        for attempt, cause in (
            (lambda: sides.seen.c.find_one(), "not authorized"),
            (lambda: sides.seen.view.aggregate([join("c")]), "not authorized"),
            (lambda: sides.seen.plain.aggregate([join("view")]), "the view shop.view"),
            (lambda: sides.seen.ruled.find_one({"contact": "u1"}), "the view shop.ruled"),
        ):
            with pytest.raises(OperationFailure, match=cause) as failure:
                attempt()
            assert failure.value.code == 13


def test_every_command_of_the_server_is_in_one_class(mongod):
    assert_all_classed(mongod.client)
    assert len({*RELAYED, *TRANSLATED, *REFUSED}) == len(RELAYED) + len(TRANSLATED) + len(REFUSED)


def test_a_command_that_is_not_known_is_refused_wherever_it_names_moves(still):
    whole = still.seen.c.full_name
    for command in (
        {"futureCommand": "c"},
        {"futureCommand": "view"},
        {"futureCommand": 1, "ns": whole},
        {"futureCommand": 1, "steps": [{"on": {"db": still.seen.name, "coll": "c"}}]},
        {"_internalCommand": whole},
    ):
        assert f"current forms of {whole}" in refusal(lambda command=command: still.seen.command(command))
        assert still.seen.command(command | {"comment": OPT_OUT}, check=False)["code"] == 59
    from_elsewhere = {"futureCommand": 1, "into": {"db": still.seen.name, "coll": "c"}}
    assert whole in refusal(lambda: still.seen.client.admin.command(from_elsewhere))
    assert still.seen.command("futureCommand", "people", comment="c", check=False)["code"] == 59
