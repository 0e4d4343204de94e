"""Keys that are data."""

import pytest

from rewriting import RuleError, parse_rules
from rewriting.explaining.derivation import why
from rewriting.explaining.drawing import draw
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound
from rewriting.results import mapping_stages
from summaries.structures import paths
from summaries.structures.builder import summarize
from tests.support.library import Library

RULES = """
{prices.*.amount: $a} -> {amount: $a}
{phone_*: $p} -> {phone: $p}
{**.sku: $s} -> {sku: $s}
{stock.*$site: $n} -> {held: {site: $site, n: $n}}
{"*": $s} -> {star: $s}
within prices.*: amount -> value
fax -> phone_fax
"""
DOCUMENTS = [
    {"prices": {"eur": {"amount": 3}, "usd": {"amount": 4}}, "phone_home": "1", "phone_work": "2"},
    {"prices": {"a.b": [{"amount": 5}]}, "box": [{"bag": {"sku": "x"}}], "phone": "3", "fax": "4"},
    {"stock": {"berlin": 2, "$paris": 0}, "sku": "y", "*": 1},
    {"stock": {"Berlin": 0}, "other": {"amount": 9}},
]


@pytest.fixture(params=["prefix", "depth", "widened", "none"])
def shop(request, collection, monkeypatch):
    numbered = [{"_id": number, **document} for number, document in enumerate(DOCUMENTS)]
    collection.insert_many(numbered)
    if request.param == "widened":
        monkeypatch.setattr(paths, "MAX_KEYS", 2)
    known = PlanningContext(summarize(numbered, "depth" if request.param == "depth" else "prefix"))
    return Library(collection, RULES, *[PlanningContext(collated=True)] * (request.param == "none"), known)


def test_filters(shop):
    for filter, ids in [
        ({"amount": 4}, [0]),
        ({"amount": {"$gt": 3}}, [0, 1]),
        ({"amount": {"$ne": 4}}, [1, 2, 3]),
        ({"phone": {"$all": ["1", "2"]}}, [0]),
        ({"phone": "4"}, []),
        ({"sku": {"$in": ["x", "y"]}}, [1, 2]),
        ({"held": {"$elemMatch": {"site": "berlin", "n": {"$gt": 0}}}}, [2]),
        ({"held": {"$elemMatch": {"site": {"$regex": "^b", "$options": "i"}, "n": 0}}}, [3]),
        ({"held": {"$not": {"$elemMatch": {"site": "$paris"}}}}, [0, 1, 3]),
        ({"star": {"$exists": True}}, [2]),
        ({"prices.eur.value": 3}, [0]),
        ({"other.value": 9}, []),
    ]:
        assert shop.ids(filter) == ids, filter


def test_results(shop):
    assert shop.find({}, {"_id": 0, "amount": 1, "sku": 1, "held": 1}) == [
        {"amount": [3, 4]},
        {"amount": [5], "sku": ["x"]},
        {"sku": ["y"], "held": [{"site": "$paris", "n": 0}, {"site": "berlin", "n": 2}]},
        {"held": [{"site": "Berlin", "n": 0}]},
    ]
    assert [each["_id"] for each in shop.find({}, {"_id": 1}, {"amount": -1, "_id": 1})] == [1, 0, 2, 3]
    assert sorted(shop.distinct("phone")) == ["1", "2", "3"]
    assert shop.aggregate([{"$group": {"_id": 0, "n": {"$sum": "$held.n"}}}]) == [{"_id": 0, "n": 2}]


def test_a_mapping(collection):
    collection.insert_many([dict(each) for each in DOCUMENTS])
    rules = parse_rules("{stock.*$site: $n} -> held(toLower($site), $n)")
    for constants, rows in (
        ({}, [("$paris", 0), ("berlin", 0), ("berlin", 2)]),
        ({0: "berlin", 1: 0}, [("berlin", 0)]),
    ):
        stages = mapping_stages(rules.for_collection("a.b"), rules.mappings[0], constants, PlanningContext())
        assert sorted((row["c0"], row["c1"]) for row in collection.aggregate(stages)) == rows


def test_with_a_summary_it_is_the_rules_written_out(standalone, database_name):
    prices = standalone.client[database_name].prices
    documents = [{"prices": {f"k{number % 20}": {"amount": number}}} for number in range(400)]
    prices.insert_many(documents)
    prices.create_index({"prices.$**": 1})
    target = PlanningContext(summarize(documents), indexes=list(prices.list_indexes()))
    written_out = "\n".join(f"{{prices.k{number}.amount: $a}} -> {{amount: $a}}" for number in range(20))
    wild, named = (parse_rules(text).for_collection("a.b").prepare({"amount": 207}) for text in (RULES, written_out))
    assert wild.explain(target).paths == named.explain(target).paths
    assert sorted(map(str, wild.rewrite(target).filter["$or"])) == sorted(map(str, named.rewrite(target).filter["$or"]))
    assert prices.find(wild.rewrite(target).filter).explain()["executionStats"]["totalDocsExamined"] == 1


def test_explanations_name_the_keys():
    rewriter = parse_rules(RULES).for_collection("a.b")
    query = rewriter.prepare({"amount": 4})
    (condition,) = why(rewriter.program, DOCUMENTS[0], query.tree)["conditions"]
    assert condition["stored"] == [{"path": "prices.usd.amount", "value": 4}]
    assert query.explain(PlanningContext(summarize(DOCUMENTS, "depth"))).unindexed[:2] == ("amount", "prices.*.amount")
    assert 'label=".*"' in draw(rewriter.program, query.tree, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a -> b.*", "a wildcard can stand only after `within` or `each`, or in the body"),
        ("prices.* => amount", "or in the body of a -> rule"),
        ("within a.*: b => c.*", "or in the body of a -> rule"),
        ("{a**: $x} -> {b: $x}", "takes nothing beside it"),
        ("{**$p.a: $x} -> {b: $x}", "takes nothing beside it"),
        ("{*?k: $x} -> {b: $x}", r"write \*\$k"),
        ("{*$k: $k} -> {b: $k}", "occurs twice"),
        ("within *$k: a -> b", "a context cannot bind a key"),
        ("** -> all", "the very node"),
        ("{**: _} -> {a: 1}", "the very node"),
        ("a.** -> a", "cannot be shown to terminate"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(RuleError, match=message):
        parse_rules(text)


def test_a_wildcard_does_not_see_what_a_pipeline_keeps_on_its_way(collection):
    collection.insert_one({"_id": 0, "by": {"login": "ann"}})
    things = Library(collection, "{*$k: _} -> {has: $k}\nlogin -> user", PlanningContext(HeightBound(4)))
    stored = {"_id": 0, "by": {"login": "ann"}}
    assert things.aggregate([{"$set": {"r": "$has"}}]) == [stored | {"r": ["_id", "by"]}]
    assert things.aggregate([{"$set": {"r": {"$gt": [{"$bsonSize": "$$ROOT"}, 0]}}}]) == [stored | {"r": True}]


@pytest.mark.parametrize("kind", ["prefix", "depth", None])
def test_any_path_reaches_the_bottom_of_the_deepest_document(collection, kind):
    deep = {"sku": "x"}
    for level in range(90):
        deep = {f"k{level % 3}": [deep, 1] if level % 9 == 0 else deep}
    documents = [{"_id": 0, **deep}, {"_id": 1, "box": {"sku": "y"}}]
    collection.insert_many(documents)
    shop = Library(collection, "{**.sku: $s} -> {sku: $s}", PlanningContext(kind and summarize(documents, kind)))
    assert (shop.ids({"sku": "x"}), shop.ids({"sku": {"$ne": "x"}})) == ([0], [1])
    assert shop.find({}, {"_id": 0, "sku": 1}) == [{"sku": ["x"]}, {"sku": ["y"]}]
