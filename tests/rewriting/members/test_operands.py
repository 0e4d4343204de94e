"""Expressions on inferable keys: what they read, and what they make of an array of members."""

import pytest
from pymongo.errors import OperationFailure

from rewriting import parse_rules
from rewriting.logic.planning_context import PlanningContext
from tests.oracle.worlds import Refused

RULES = "cost -> price\nlogin -> user\nok -> fine"
ORDERS = [
    {"cost": 4, "qty": 2, "login": "ann", "ok": False, "budget": 5},
    {"price": 6, "cost": 10, "qty": 1, "ok": True, "budget": 8},
    {"price": "free", "items": [{"cost": 1}, {"price": 2}]},
    {"qty": 3},
]


@pytest.fixture
def orders(reason):
    return reason(RULES, *ORDERS)


def computed(orders, expression, ids=(0, 1, 2, 3)):
    """The same in a pipeline and in a find's projection."""
    chosen = {"_id": {"$in": list(ids)}}
    found = orders.aggregate([{"$match": chosen}, {"$project": {"r": expression}}])
    assert orders.find(chosen, {"r": expression}) == found
    return [document.get("r", "missing") for document in found]


def test_accumulators_take_each_member(orders):
    totals = {name: {f"${name}": "$price"} for name in ("sum", "avg", "min", "max")}
    expected = {"sum": 20, "avg": 20 / 3, "min": 4, "max": "free"}
    assert orders.aggregate([{"$group": {"_id": None, **totals}}]) == [{"_id": None, **expected}]
    bucket = {"groupBy": "$_id", "boundaries": [0, 3, 9], "output": totals}
    nothing = {"sum": 0, "avg": None, "min": None, "max": None}
    assert orders.aggregate([{"$bucket": bucket}]) == [{"_id": 0, **expected}, {"_id": 3, **nothing}]
    running = {"sortBy": {"_id": 1}, "output": {"r": {"$avg": "$price", "window": {"documents": ["unbounded", 0]}}}}
    assert orders.aggregate([{"$setWindowFields": running}]) == [
        {"_id": n, **order, "r": 20 / 3 if n else 4} for n, order in enumerate(ORDERS)
    ]


@pytest.mark.parametrize(
    ("stages", "total"),
    [
        ([{"$project": {"p": "$price"}}], 20),
        ([{"$set": {"p": {"$ifNull": ["$price", 100]}}}], 120),
        ([{"$group": {"_id": "$qty", "p": {"$first": "$price"}}}], 20),
        ([{"$group": {"_id": 0, "p": {"$push": "$price"}}}], 20),
        ([{"$group": {"_id": 0, "all": {"$push": "$$ROOT"}}}, {"$set": {"p": "$all.price"}}], 20),
        ([{"$replaceWith": {"p": "$items.price"}}], 3),
        ([{"$unwind": "$items"}, {"$set": {"p": "$items.price"}}], 3),
        ([{"$set": {"p": {"$map": {"input": "$items", "in": "$$this.price"}}}}], 3),
        ([{"$facet": {"some": [{"$limit": 2}]}}, {"$project": {"p": "$some.price"}}], 20),
        ([{"$set": {"p": {"$getField": "price"}}}], 20),
    ],
)
def test_members_are_followed_through_stages(orders, stages, total):
    assert orders.aggregate([*stages, {"$group": {"_id": 0, "n": {"$sum": "$p"}}}]) == [{"_id": 0, "n": total}]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ({"$sum": ["$price", "$qty"]}, [6, 17, 0, 3]),
        ({"$sum": "$items.price"}, [0, 0, 3, 0]),
        ({"$eq": ["$user", "ann"]}, [True, False, False, False]),
        ({"$eq": ["$user", ["ann"]]}, [True, False, False, False]),
        ({"$ne": ["$price", 6]}, [True, False, True, True]),
        ({"$gt": ["$price", "$budget"]}, [False, True, True, False]),
        ({"$lt": ["$price", 5]}, [True, False, False, True]),
        ({"$in": ["$price", [4, 10]]}, [True, True, False, False]),
        ({"$in": [2, "$items.price"]}, [False, False, True, False]),
        ({"$cond": ["$fine", "yes", "no"]}, ["no", "yes", "no", "no"]),
        ({"$switch": {"branches": [{"case": "$fine", "then": 1}], "default": 0}}, [0, 1, 0, 0]),
        ({"$not": "$fine"}, [True, False, True, True]),
        ({"$size": {"$ifNull": ["$price", []]}}, [1, 2, 1, 0]),
        ({"$toUpper": "$user"}, ["ANN", "", "", ""]),
    ],
)
def test_operators_see_members(orders, expression, expected):
    assert computed(orders, expression) == expected


@pytest.mark.parametrize(
    ("expression", "alone"),
    [
        ({"$multiply": ["$price", "$qty"]}, 8),
        ({"$convert": {"input": "$price", "to": "string", "onError": "?"}}, "4"),
        ({"$isNumber": "$price"}, True),
        ({"$indexOfArray": [[9, 4], "$price"]}, 1),
        ({"$cmp": ["$price", 4]}, 0),
        ({"$let": {"vars": {"held": "$price"}, "in": {"$add": ["$$held", 1]}}}, 5),
    ],
)
def test_an_operator_on_scalars_takes_the_only_member_and_fails_on_several(orders, expression, alone):
    assert computed(orders, expression, [0]) == [alone]
    with pytest.raises(OperationFailure, match=r"takes one value.*members in '\$.* is: 2"):
        computed(orders, expression, [1])


def test_a_bucket_is_that_of_the_member(orders):
    bucket = {"$bucket": {"groupBy": "$price", "boundaries": [0, 5], "default": "other"}}
    assert orders.aggregate([{"$limit": 1}, bucket]) == [{"_id": 0, "count": 1}]


@pytest.mark.parametrize(
    ("expression", "ids"),
    [
        ({"$eq": ["$user", "ann"]}, [0]),
        ({"$eq": ["ann", "$user"]}, [0]),
        ({"$gt": ["$price", "$budget"]}, [1, 2]),
        ({"$and": [{"$eq": ["$price", 6]}, {"$eq": ["$qty", 1]}, {"$lt": ["$qty", "$price"]}]}, [1]),
        ({"$ne": ["$price", "$cost"]}, [2]),
        ({"$eq": [{"$size": {"$ifNull": ["$price", []]}}, 2]}, [1]),
        ({"$eq": ["$items.price", 1]}, [2]),
        ("$fine", [1]),
    ],
)
def test_expr_in_a_filter(orders, expression, ids):
    assert orders.ids({"$expr": expression}) == ids
    assert orders.ids({"$nor": [{"$expr": expression}, {"user": "nobody"}]}) == sorted({0, 1, 2, 3} - {*ids})
    later = orders.aggregate([{"$set": {"z": 1}}, {"$match": {"$expr": expression}}, {"$unset": "z"}])
    assert later == [{"_id": number, **ORDERS[number]} for number in ids]


PAIRS = {"$filter": {"input": {"$objectToArray": "$$ROOT"}, "cond": {"$eq": ["$$this.k", "user"]}}}
SCRIPT = "function (d) { return d['us' + 'er'] || null }"


@pytest.mark.parametrize(
    "expression",
    [
        {"$getField": {"field": {"$concat": ["us", "er"]}, "input": "$$ROOT"}},
        {"$getField": {"field": {"$const": "user"}, "input": "$$CURRENT"}},
        {"$getField": {"field": "v", "input": {"$first": PAIRS}}},
        {"$let": {"vars": {"d": {"$arrayToObject": {"$objectToArray": "$$ROOT"}}}, "in": "$$d.user"}},
        {"$let": {"vars": {"d": {"$setField": {"field": "k", "input": {}, "value": "$$ROOT"}}}, "in": "$$d.k.user"}},
        {"$function": {"body": SCRIPT, "args": ["$$ROOT"], "lang": "js"}},
    ],
)
def test_a_key_that_is_read_without_being_named_is_seen(reason, collection, expression):
    if "$concat" in repr(expression) and collection.database.client.server_info()["versionArray"] < [7, 2]:
        expression = {"$getField": "user"}
    people = reason(RULES, {"login": "bob"})
    assert computed(people, expression) == [["bob"]]
    assert people.aggregate([{"$set": {"r": expression}}]) == [{"_id": 0, "login": "bob", "r": ["bob"]}]
    assert people.ids({"$expr": {"$eq": [expression, ["bob"]]}}) == [0]


def test_what_is_not_known_here_reads_everything(orders):
    for stage in ({"$newStage": {}}, {"$set": {"r": {"$newOperator": 1}}}):
        sent = orders.stages([stage])
        assert any("login" in repr(each) and "cost" in repr(each) for each in sent)
        with pytest.raises(OperationFailure, match=r"(?i)unrecognized"):
            orders.aggregate([stage])
    with pytest.raises(Refused, match=r"\$fill"):
        orders.aggregate([{"$fill": {"output": {"r": {"value": {"$objectToArray": "$$ROOT"}}}}}])


def test_explain_names_the_rules_and_paths_behind_an_expr():
    explained = (
        parse_rules(RULES)
        .for_collection("a.b")
        .prepare({"$expr": {"$gt": ["$price", "$qty"]}})
        .explain(PlanningContext())
    )
    assert ([rule.text for rule in explained.rules], explained.unindexed) == (["cost -> price"], ("cost", "price"))
