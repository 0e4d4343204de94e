"""`->` rules reach through views, and into collections that a pipeline joins after making its own documents."""

import pytest
from pymongo.errors import OperationFailure

from tests.support.waiting import wait_until

RULES = "[*.people]\nmail -> email\n[*_moved.people]\nm => mail\n[*_moved.people*]\nold => kind"
RULES += "\n[*_everywhere.*]\nmail -> email"
PEOPLE = [
    {"_id": number, "mail" if number < 4 else "email": f"u{number % 2}", "kind": number % 3} for number in range(6)
]
_JOIN = {"localField": "wanted", "foreignField": "email", "as": "found"}
VIEWS = {
    "everyone": ("people", []),
    "some": ("people", [{"$match": {"kind": {"$gt": 0}}}]),
    "by_email": ("people", [{"$match": {"email": "u1"}}]),
    "nested": ("some", [{"$match": {"_id": {"$gt": 1}}}]),
    "shaped": ("people", [{"$sort": {"_id": 1}}, {"$limit": 5}, {"$project": {"email": 1, "kind": 1}}]),
    "united": ("asks", [{"$match": {"_id": None}}, {"$unionWith": "by_email"}]),
}


@pytest.fixture(scope="module")
def proxy(mongod, start_module_proxy):
    return start_module_proxy(mongod, RULES, "--reason-writes", "writing.people")


@pytest.fixture(scope="module")
def twin(mongod):
    """Every inferred key is stored."""
    return filled(mongod.client.views_twin, [each | {"email": each.get("mail") or each["email"]} for each in PEOPLE])


@pytest.fixture(scope="module", params=["plain", "moved", "everywhere"])
def seen(request, mongod, proxy):
    renamed = {"mail": "m", "kind": "old"} if request.param == "moved" else {}
    stored = [{renamed.get(key, key) if each["_id"] % 3 else key: each[key] for key in each} for each in PEOPLE]
    return proxy.connect(appname="reasoning")[filled(mongod.client[f"views_{request.param}"], stored).name]


def filled(database, people):
    database.people.insert_many(people)
    database.asks.insert_one({"_id": -1, "wanted": "u1", "kind": 1})
    for name, (source, stages) in VIEWS.items():
        database.command("create", name, viewOn=source, pipeline=stages)
    return database


def ids(documents):
    return sorted(document["_id"] for document in documents)


_FOUND = [{"$unwind": "$found"}, {"$replaceWith": "$found"}]
_WANTED = {"$match": {"email": "u1"}}
_ASK = {"$documents": [{"wanted": "u1"}]}


def found_by(database, **lookup):
    return ids(database.asks.aggregate([{"$lookup": {"as": "found", **lookup}}, *_FOUND]))


READS = {
    "find": lambda database, view: ids(database[view].find({"email": "u1"})),
    "count": lambda database, view: database.command("count", view, query={"email": "u1"})["n"],
    "countDocuments": lambda database, view: database[view].count_documents({"email": "u1"}),
    "distinct": lambda database, view: sorted(database[view].distinct("email", {"_id": {"$lt": 4}})),
    "sort": lambda database, view: [each["_id"] for each in database[view].find().sort([("email", -1), ("_id", 1)])],
    "$unionWith": lambda database, view: ids(database.asks.aggregate([{"$unionWith": view}, _WANTED])),
    "$group after $unionWith": lambda database, view: sorted(
        each["n"]
        for each in database.asks.aggregate(
            [{"$unionWith": view}, {"$unwind": "$email"}, {"$group": {"_id": "$email", "n": {"$sum": 1}}}]
        )
    ),
    "$unionWith a pipeline": lambda database, view: ids(
        database.asks.aggregate([{"$unionWith": {"coll": view, "pipeline": [_WANTED]}}])
    ),
    "$lookup of a pipeline": lambda database, view: found_by(database, pipeline=[_WANTED], **{"from": view}),
    "$lookup in $facet": lambda database, view: ids(
        next(
            database.asks.aggregate(
                [{"$facet": {"all": [{"$lookup": {"from": view, "pipeline": [_WANTED], "as": "found"}}, *_FOUND]}}]
            )
        )["all"]
    ),
}


@pytest.mark.parametrize("name", READS)
def test_a_view_is_read_under_the_rules_of_its_collection(seen, twin, name):
    for view in ["people", *VIEWS] * 2:
        expected = READS[name](twin, view)
        assert expected and READS[name](seen, view) == expected, view


def test_a_join_by_a_key_is_right_or_names_the_view(seen, twin):
    for view in ("everyone", "some", "by_email", "nested"):
        assert found_by(seen, **_JOIN, **{"from": view}) == found_by(twin, **_JOIN, **{"from": view}) != []
    graph = {"startWith": "$kind", "connectFromField": "none", "connectToField": "kind", "as": "found"}
    unaffected = [{"$graphLookup": graph | {"from": "some"}}, *_FOUND]
    assert ids(seen.asks.aggregate(unaffected)) == ids(twin.asks.aggregate(unaffected)) == [1, 4]
    for stage in (
        {"$lookup": _JOIN | {"from": "shaped"}},
        {"$lookup": _JOIN | {"from": "united", "foreignField": "kind"}},
        {"$graphLookup": graph | {"from": "by_email"}},
        {"$graphLookup": graph | {"from": "some", "connectToField": "email"}},
    ):
        with pytest.raises(OperationFailure, match="infer keys in the view") as failure:
            seen.asks.aggregate([stage])
        assert failure.value.code == 115


def test_a_joined_view_keeps_its_collation(seen):
    collation = {"locale": "en", "strength": 1}
    seen.command("create", "caseless", viewOn="people", pipeline=[{"$match": {"email": "U1"}}], collation=collation)
    stages = [{"$unionWith": "caseless"}]
    assert ids(seen.asks.aggregate(stages, collation=collation)) == [-1, 1, 3, 5]
    with pytest.raises(OperationFailure, match="collation"):
        seen.asks.aggregate(stages)


def test_a_pipeline_that_makes_its_own_documents_infers_in_what_it_joins(seen):
    joining = [_ASK, {"$lookup": _JOIN | {"from": "people"}}, *_FOUND]
    size = [{"$collStats": {"count": {}}}, {"$project": {"_id": "$count"}}]
    for flag in ({}, {"comment": "reasoning"}):
        assert ids(seen.aggregate(joining, **flag)) == [1, 3, 5]
        assert ids(seen.asks.aggregate([{"$unionWith": {"pipeline": joining}}], **flag)) == [-1, 1, 3, 5]
        united = {"$unionWith": {"coll": "people", "pipeline": [_WANTED]}}
        assert ids(seen.people.aggregate([*size, united], **flag)) == [1, 3, 5, 6]
        united = {"$unionWith": {"coll": "people", "pipeline": size}}
        assert ids(seen.people.aggregate([_WANTED, united], **flag)) == [1, 3, 5, 6]
    own = [{"$documents": [{"mail": "u1"}]}, {"$unionWith": "by_email"}, _WANTED]
    assert ids(seen.aggregate(own)) == [1, 3, 5]


@pytest.mark.parametrize("last", ["$out", "$merge"])
def test_a_view_is_stored_under_the_rules(seen, last):
    seen.target.delete_many({})
    seen.some.aggregate([_WANTED, {"$project": {"email": 1}}, {last: "target"}], comment="reasoning")
    assert list(seen.target.find({"$reasoning": False}).sort("_id")) == [{"_id": n, "email": ["u1"]} for n in (1, 5)]


@pytest.mark.parametrize("flag", [{"$reasoning": True}, {"$comment": "reasoning"}])
def test_inferred_keys_are_shown_when_the_flag_is_in_the_filter(seen, proxy, flag):
    database, expected = proxy.connect()[seen.name], [PEOPLE[1] | {"email": ["u1"]}]
    for comment in ({"show": "inferred"}, {"reasoning": True, "show": "inferred"}):
        for name in ("people", "some"):
            assert list(database[name].find({"_id": 1, **flag}, comment=comment)) == expected
            assert list(database[name].aggregate([{"$match": {"_id": 1, **flag}}], comment=comment)) == expected
    inside = {"_id": 1, "$comment": {"reasoning": True, "show": "inferred"}}
    assert list(database.people.find(inside)) == expected


def test_explain_of_a_write_that_would_infer_is_refused(proxy):
    client, write = proxy.connect(), {"delete": "people", "deletes": [{"q": {"email": "u1"}, "limit": 0}]}
    with pytest.raises(OperationFailure, match="explain of delete cannot see the inferred keys"):
        client.writing.command("explain", write)
    assert "queryPlanner" in client.views_twin.command("explain", write)


def test_a_flag_with_a_capital_is_logged_as_a_likely_slip(mongod, proxy, database_name):
    mongod.client[database_name].people.insert_many(PEOPLE)
    people = proxy.connect()[database_name].people
    assert ids(people.find({"email": "u1"}, comment="my Reasoning")) == [5]
    assert "differs from" not in proxy.log
    assert ids(people.find({"email": "u1"}, comment="Reasoning")) == [5]
    assert ids(people.find({"email": "u1", "$comment": "Reasoning "})) == [5]
    wait_until(lambda: "only in case or spaces" in proxy.log, "the warning")
