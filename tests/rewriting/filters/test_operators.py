"""Each operator on each BSON type: a renamed key must answer as MongoDB answers for the stored one."""

import datetime

import pytest
from bson import Code, Decimal128, MaxKey, MinKey, Regex
from pymongo.errors import OperationFailure

from rewriting import InvalidQuery, Unsupported, parse_rules
from rewriting.logic.kinds import ALIASES
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.value_tests import COMPARISONS, passes
from summaries.structures.builder import summarize
from tests.oracle.random_rules import COMMON_VALUES, RARE_VALUES

VALUES = [*COMMON_VALUES, *RARE_VALUES, -0.0, 2**62, Decimal128("NaN"), Code("f()"), datetime.datetime(1960, 1, 1)]
COMPARABLE = [value for value in [*VALUES, None] if not isinstance(value, Regex)]
CONDITIONS = [
    *({name: value} for name in [*COMPARISONS, "$ne"] for value in COMPARABLE),
    *({name: [value, "y"]} for name in ("$in", "$nin") for value in [*VALUES, None]),
    *({"$type": name} for name in [*sorted(ALIASES.keys() - {"array"}), "number", 16, [1, 2]]),
    *({"$mod": numbers} for numbers in ([2, 0], [2, -1], [2.9, 1.2], [-3, 1])),
    *({"$exists": value} for value in (True, False, 0, 1, None, "no")),
    {"$eq": Regex("^x")},
    {"$regex": "^x", "$options": "i"},
    {"$regex": Regex("^xylo")},
    {"$not": Regex("^x")},
    {"$not": {"$gt": 1, "$lt": 3}},
    {"$all": [1, "y"]},
    {"$all": []},
    Regex("^X", "i"),
]


# A key with a dot cannot be named in a filter, so the second rewriting runs as an expression.
@pytest.mark.parametrize("stored_key", ["old", "a.b"])
@pytest.mark.parametrize("summarised", [True, False])
def test_conditions_agree_with_mongodb(collection, stored_key, summarised):
    held = [*VALUES, None, {"k": 1}, *([value, "y"] for value in [*VALUES, None])]
    documents = [{"plain": value, stored_key: value} for value in held] + [{}]
    collection.insert_many(documents)
    rewriter = parse_rules(f'"{stored_key}" -> new').for_collection("a.b")
    target = PlanningContext(summarize(documents) if summarised else None)
    for condition in CONDITIONS:
        rewritten = rewriter.prepare({"new": condition}).rewrite(target).or_never
        assert collection.distinct("_id", rewritten) == collection.distinct("_id", {"plain": condition}), condition


def test_constants_of_heads_are_compared_as_mongodb_would(collection):
    collection.insert_many([{"_id": number, "k": value} for number, value in enumerate(VALUES)])
    for name in COMPARISONS:
        for operand in (value for value in COMPARABLE if not isinstance(value, MinKey | MaxKey | None)):
            decided = [number for number, value in enumerate(VALUES) if passes(value, name, operand)]
            assert decided == collection.distinct("_id", {"k": {name: operand}}), (name, operand)


@pytest.mark.parametrize(
    ("filter", "named"),
    [
        ({"new": {"$size": 1}}, r"\$size on the inferable key 'new'"),
        ({"new": {"k": 1}}, "whole document.*'new'"),
        ({"new": {"$in": [[1]]}}, r"\$in.*whole array.*'new'"),
        ({"new.0": 1}, "position.*'new.0'"),
        ({"new": {"$type": "array"}}, r"\$type.*'new'"),
        ({"a": {"$elemMatch": {"new": {"$bitsAllSet": 1}}}}, r"\$bitsAllSet.*'a.new'"),
        ({"new": {"$geoWithin": {"$center": [[0, 0], 1]}}}, r"\$geoWithin.*'new'"),
        ({"$where": "this['ne' + 'w'] == 1"}, r"\$where may read any key"),
        ({"$jsonSchema": {"maxProperties": 2}}, r"\$jsonSchema may read any key"),
        ({"$or": [{"a": 1}, {"$where": "this.new == 1"}]}, r"\$where.*'new'"),
        ({"$jsonSchema": {"required": ["new"]}}, r"\$jsonSchema.*'new'"),
    ],
)
def test_what_cannot_be_exact_is_refused_by_name(filter, named):
    with pytest.raises(Unsupported, match=named):
        parse_rules("old -> new").for_collection("a.b").rewrite(filter)


@pytest.mark.parametrize(
    "condition",
    [
        {"$nonsense": 1},
        {"$in": 1},
        {"$mod": [0, 1]},
        {"$type": "text"},
        {"$not": 1},
        {"$not": {}},
        {"$regex": 1},
        {"$regex": "("},
        {"$options": "i"},
        {"$elemMatch": 1},
        {"$gt": 1, "k": 2},
    ],
)
def test_what_mongodb_rejects_is_rejected_even_if_nothing_could_match(collection, condition):
    with pytest.raises(OperationFailure):
        collection.count_documents({"plain": condition})
    with pytest.raises((InvalidQuery, OperationFailure)):
        query = parse_rules("old -> new").for_collection("a.b").prepare({"new": condition})
        collection.count_documents(query.rewrite(PlanningContext(summarize([{"other": 1}]))).or_never)


def test_other_operators_work_beside_an_inferable_key(reason):
    orders = reason("old -> new", {"old": 1}, {"tags": [1, 2]}, {"tags": [1], "old": 2})
    assert orders.ids({"$or": [{"new": 1}, {"tags": {"$size": 2}}]}) == [0, 1]
    assert orders.ids({"new": {"$exists": True}, "$expr": {"$isArray": "$tags"}}) == [2]


def test_values_that_look_like_fields_stay_text(reason):
    found = reason(
        '{"a.b": $x} -> {new: $x, note: "$secret"}', {"a.b": "$secret", "secret": 7}, {"a.b": 7, "secret": 7}
    )
    assert found.ids({"new": "$secret"}) == [0]
    assert found.distinct("note") == ["$secret"]


@pytest.mark.parametrize("rule_test", ['"Mail"', '{$in: ["Mail", 7]}', '{$gte: "Mail", $lt: "Mb"}'])
def test_a_collation_applies_to_the_query_and_not_to_the_rules(collection, rule_test):
    documents = [{"_id": 0, "kind": "Mail", "to": "ANNABEL"}, {"_id": 1, "kind": "mail", "to": "annabel"}]
    collection.insert_many(documents)
    rewriter = parse_rules(f'{{kind: {rule_test}, to: $x}} -> {{email: $x, via: "Post"}}').for_collection("a.b")
    for filter in ({"email": "annabel"}, {"via": "post"}):
        rewritten = rewriter.prepare(filter).rewrite(PlanningContext(summarize(documents), collated=True)).or_never
        assert collection.distinct("_id", rewritten, collation={"locale": "en", "strength": 2}) == [0]
