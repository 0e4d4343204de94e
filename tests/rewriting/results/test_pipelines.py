"""Documents stay as stored wherever a pipeline passes them on, and other collections have their own rules."""

from random import Random

import pytest
from pymongo.errors import OperationFailure

from rewriting.logic.planning_context import PlanningContext
from tests.support.library import Library

RULES = "login -> user"
ANN, BOB = {"_id": 0, "user": "ann"}, {"_id": 1, "login": "bob"}
PAGE = {"$facet": {"page": [{"$sort": {"user": -1}}, {"$limit": 5}], "total": [{"$count": "n"}]}}
READ = [{"$set": {"z": 1}}, {"$match": {"user": {"$exists": True}}}, {"$unset": "z"}]


@pytest.fixture
def people(reason):
    return reason(RULES, ANN, BOB)


@pytest.fixture
def other(collection):
    collection.database.other.drop()
    return collection.database.other


@pytest.mark.parametrize(
    ("pipeline", "expected"),
    [
        ([PAGE], [{"page": [BOB, ANN], "total": [{"n": 2}]}]),
        ([*READ, PAGE], [{"page": [BOB, ANN], "total": [{"n": 2}]}]),
        ([PAGE, {"$unwind": "$page"}, {"$replaceWith": "$page"}], [BOB, ANN]),
        (
            [{"$facet": {"a": READ, "b": [{"$limit": 1}, {"$project": {"user": 1}}]}}],
            [{"a": [ANN, BOB], "b": [ANN | {"user": ["ann"]}]}],
        ),
        ([*READ, {"$group": {"_id": 0, "all": {"$push": "$$ROOT"}}}], [{"_id": 0, "all": [ANN, BOB]}]),
        ([{"$limit": 1}, {"$group": {"_id": "$user", "one": {"$first": "$$ROOT"}}}], [{"_id": ["ann"], "one": ANN}]),
        ([*READ, {"$replaceWith": {"$mergeObjects": ["$$ROOT", {"n": 1}]}}], [ANN | {"n": 1}, BOB | {"n": 1}]),
        ([{"$set": {"u": {"$getField": "user"}}}], [ANN | {"u": ["ann"]}, BOB | {"u": ["bob"]}]),
        ([*READ, {"$unionWith": "scratch"}], [ANN, BOB, ANN, BOB]),
        ([{"$unionWith": "scratch"}, {"$match": {"user": "bob"}}], [BOB, BOB]),
        (
            [{"$unionWith": {"coll": "scratch", "pipeline": [{"$set": {"user": "bob"}}]}}, {"$match": {"user": "bob"}}],
            [BOB, ANN | {"user": "bob"}, BOB | {"user": "bob"}],
        ),
        (
            [{"$set": {"n": {"$bsonSize": "$$ROOT"}}}, {"$set": {"n": {"$gt": ["$n", 0]}}}],
            [ANN | {"n": True}, BOB | {"n": True}],
        ),
        (
            [{"$project": {"whole": "$$ROOT", "u": "$user", "_id": 0}}],
            [{"whole": ANN, "u": ["ann"]}, {"whole": BOB, "u": ["bob"]}],
        ),
    ],
)
def test_keys_that_were_only_read_come_back_as_stored(people, pipeline, expected):
    assert people.aggregate(pipeline) == expected


def test_a_subdocument_is_passed_on_as_stored(reason):
    events = reason(RULES, {"by": {"login": "bob"}})
    read = [{"$set": {"z": 1}}, {"$match": {"by.user": "bob"}}]
    assert events.aggregate([*read, {"$project": {"by": 1}}]) == [{"_id": 0, "by": {"login": "bob"}}]
    assert events.aggregate([*read, {"$set": {"z": "$by"}}])[0]["z"] == {"login": "bob"}
    assert events.aggregate([*read, {"$group": {"_id": "$by"}}]) == [{"_id": {"login": "bob"}}]
    assert events.find({}, {"_id": 0, "whole": "$$ROOT", "u": "$by.user"}) == [
        {"whole": {"_id": 0, "by": {"login": "bob"}}, "u": ["bob"]}
    ]


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize(
    ("document", "condition"),
    [
        ({"user": "ann", "login": "Ann"}, {"user": {"$regex": "^Ann"}}),
        ({"user": "Ann", "login": "ann"}, {"user": {"$regex": "^ann"}}),
        ({"user": {"name": "ann"}, "login": {"name": "Ann"}}, {"user.name": {"$regex": "^Ann"}}),
        ({"by": {"user": "ann", "login": "Ann"}}, {"by.user": {"$all": ["ann"], "$regex": "^Ann"}}),
        ({"user": 1, "login": 1.0}, {"$and": [{"user": {"$type": "double"}}, {"user": {"$type": "int"}}]}),
    ],
)
def test_members_that_only_compare_as_equal_stay_apart(other, document, condition, bare):
    other.database.create_collection("other", collation={"locale": "en", "strength": 2})
    other.insert_one(document)
    people = Library(other, RULES, PlanningContext(collated=True, bare=bare))
    assert people.aggregate([{"$set": {"z": 1}}, {"$match": condition}]) == [document | {"z": 1}]


VALUES = ["ann", "bob", 1, 1.0, None, {"k": 1}]


@pytest.mark.parametrize(
    "rule", ["", "{old.user: ?u} -> {user: ?u}", "within $$ROOT: old.user -> user", "o*.user -> user"]
)
def test_a_lookup_on_an_inferable_foreign_field_is_that_on_the_migrated_collection(collection, other, rule):
    random, migrated = Random(3), collection.database.migrated
    migrated.drop()
    for number in range(40):
        held = {
            key: random.sample(VALUES, random.choice([1, 1, 2]))
            for key in random.sample(["user", "login", "old"], random.randint(0, 2))
        }
        members = [each for key, values in held.items() for each in values if rule or key != "old"]
        stored = {key: values[0] if len(values) == 1 else values for key, values in held.items()}
        other.insert_one({"_id": number, **stored} | ({"old": {"user": stored["old"]}} if "old" in stored else {}))
        migrated.insert_one({"_id": number} | ({"user": members} if members else {}))
    wanted = [*VALUES, ["ann", 1], ["bob", None], "nobody"]
    collection.insert_many(
        [
            {},
            *({"who": each} for each in wanted),
            *({"who": {"name": each}} for each in wanted),
            {"who": [{"name": "ann"}, {"name": [1]}]},
        ]
    )
    orders = Library(collection, f"[{other.full_name}]\n{RULES}\n{rule}", PlanningContext())
    stored = {document["_id"]: document for document in other.find()}
    for local in ("who", "who.name"):
        lookup = {"localField": local, "foreignField": "user", "as": "found"}
        expected = collection.aggregate([{"$lookup": lookup | {"from": "migrated"}}])
        for joined, plain in zip(orders.aggregate([{"$lookup": lookup | {"from": "other"}}]), expected, strict=True):
            assert sorted(joined["found"], key=lambda each: each["_id"]) == [
                stored[each["_id"]] for each in plain["found"]
            ], joined


def test_a_lookup_uses_the_indexes_of_the_stored_paths(collection, other):
    other.insert_many([{"login" if number % 2 else "user": number} for number in range(200)])
    other.create_index("login")
    other.create_index("user")
    collection.insert_many([{"login": 7}, {"user": 8}])
    lookup = {"$lookup": {"from": "other", "localField": "user", "foreignField": "user", "as": "found"}}
    found = Library(collection, RULES, PlanningContext()).aggregate(
        [lookup, {"$project": {"_id": 0, "n": {"$sum": "$found.user"}}}]
    )
    assert found == [{"n": 7}, {"n": 8}]
    used = {index["name"]: index["accesses"]["ops"] for index in other.aggregate([{"$indexStats": {}}])}
    assert used["login_1"] == used["user_1"] == 2


def test_the_pipeline_of_a_lookup_reasons_on_both_sides(people, other):
    other.insert_many([{"_id": "a", "login": "ann"}, {"_id": "b", "user": "bob"}])
    same = [{"$match": {"$expr": {"$eq": ["$user", "$$who"]}}}, {"$project": {"_id": 1}}]
    whole = [{"$match": {"$expr": {"$eq": ["$user", "$$who.user"]}}}, {"$project": {"_id": 1}}]
    for who, pipeline in (("$user", same), ("$$ROOT", whole)):
        found = people.aggregate([{"$lookup": {"from": "other", "let": {"who": who}, "pipeline": pipeline, "as": "r"}}])
        assert found == [ANN | {"r": [{"_id": "a"}]}, BOB | {"r": [{"_id": "b"}]}]


def test_a_document_deeper_than_recursive_rules_are_followed_in_another_collection_is_an_error(collection, other):
    deep = {"user": "ann"}
    for _ in range(20):
        deep = {"old": deep}
    other.insert_one(deep)
    collection.insert_one({"who": "ann"})
    orders = Library(collection, "{old.user: $u} -> {user: $u}", PlanningContext())
    with pytest.raises(OperationFailure, match=r"recursive rules are followed \d+ keys deep in rewriting.other"):
        orders.aggregate([{"$lookup": {"from": "other", "localField": "who", "foreignField": "user", "as": "r"}}])
