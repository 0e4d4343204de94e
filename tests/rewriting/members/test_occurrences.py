"""Totals count occurrences, `$unwind` keeps a key's own repeats, and an empty array adds no member."""

import pytest

from rewriting.logic.planning_context import PlanningContext
from tests.oracle.worlds import Refused
from tests.support.library import Library

RULES = """
qty -> quantity
count -> quantity
{lines.qty: $q} -> {units: $q}
{lines.quantity: $q, paid: true} -> {units: $q}
{lines: {qty: $q, cents: $c}} -> {cost: multiply($q, $c), item: {n: $q}}
lines -> line
"""
LINE = {"qty": 2, "cents": 10}
SUM = {"$sum": "$quantity"}


@pytest.mark.parametrize(
    ("document", "path", "total"),
    [
        ({"quantity": [2, 2, 1]}, "quantity", 5),
        ({"qty": [2, 2, 1]}, "quantity", 5),
        ({"qty": 2, "count": 2}, "quantity", 4),
        ({"quantity": [2, 2], "qty": [2, 2.0, 3, 3]}, "quantity", 10),
        *(
            ({"lines": [LINE, LINE, {"qty": 1, "cents": 5}], "paid": True}, path, total)
            for path, total in [("units", 5), ("cost", 45), ("item.n", 5), ("line.quantity", 5), ("lines.quantity", 5)]
        ),
    ],
)
@pytest.mark.parametrize("options", [{}, {"bare": True, "collated": True}])
def test_each_stored_value_is_added_once(reason, document, path, total, options):
    orders, summed = reason(RULES, document, **options), {"$sum": f"${path}"}
    assert orders.aggregate([{"$group": {"_id": 0, "n": summed}}]) == [{"_id": 0, "n": total}]
    assert orders.aggregate([{"$set": {"n": summed}}]) == [{"_id": 0, **document, "n": total}]
    assert orders.find({}, {"n": summed}) == [{"_id": 0, "n": total}]
    assert orders.ids({"$expr": {"$eq": [summed, total]}}) == [0]


COPYING = "{a: $x} -> {m: {p: $x, q: $x}}\np -> r\n"


@pytest.mark.parametrize(("stored", "total"), [({}, 7), ({"m": {"p": 10, "q": 10}}, 27)])
def test_a_value_that_a_head_uses_twice_is_added_once(reason, stored, total):
    copied = reason(f"{COPYING}q -> r", {"a": [2, 2, 3], **stored})
    assert copied.find({}, {"n": {"$sum": "$m.r"}}) == [{"_id": 0, "n": total}]


def test_under_a_condition_such_a_total_is_refused(reason):
    copied = reason(COPYING + "{q: $y, q: {$gt: 2}} -> {r: $y}", {"a": [2, 2, 3]})
    with pytest.raises(Refused, match="uses one variable twice"):
        copied.find({}, {"n": {"$sum": "$m.r"}})


SCORES = [[68, 93, 68], [], [70], [93, "absent", 93, 1.5], [5, 5]]
STATISTICS = {
    **{name: lambda value: value for name in ("$sum", "$avg", "$min", "$stdDevPop", "$stdDevSamp")},
    **{name: lambda value: {"input": value, "n": 3} for name in ("$minN", "$maxN")},
    "$median": lambda value: {"input": value, "method": "approximate"},
    "$percentile": lambda value: {"input": value, "p": [0.2, 0.7], "method": "approximate"},
}


@pytest.mark.parametrize("scores", [SCORES, [[68], [], [93], [68], [1]]], ids=["several", "single"])
def test_statistics_are_those_of_one_document_for_each_occurrence(reason, collection, scores):
    pupils = reason("marks -> score", *({"marks": each} for each in scores))
    names = [*STATISTICS][: None if collection.database.client.server_info()["versionArray"] >= [7] else -2]

    def statistics(value, **window):
        return {name[1:]: {name: STATISTICS[name](value), **window} for name in names}

    def check(found, first, last):
        chosen = [{"$match": {"_id": {"$gte": first, "$lte": last}}}, {"$unwind": "$marks"}]
        (expected,) = collection.aggregate([*chosen, {"$group": {"_id": 0, **statistics("$marks")}}])
        assert found.keys() - {"marks"} == expected.keys()
        for name in expected.keys() - {"_id"}:
            assert found[name] == pytest.approx(expected[name]), name

    check(*pupils.aggregate([{"$group": {"_id": 0, **statistics("$score")}}]), 0, 4)
    bucket = {"groupBy": "$_id", "boundaries": [0, 3, 9], "output": statistics("$score")}
    check(pupils.aggregate([{"$bucket": bucket}])[1], 3, 4)
    check(*pupils.aggregate([{"$bucketAuto": {"groupBy": "$_id", "buckets": 1, "output": bucket["output"]}}]), 0, 4)
    window = {"sortBy": {"_id": 1}, "output": statistics("$score", window={"documents": [-2, 0]})}
    for number, found in enumerate(pupils.aggregate([{"$setWindowFields": window}])):
        check(found, number - 2, number)
    check(pupils.aggregate([{"$project": statistics("$score")}])[3], 3, 3)
    pushed = {"$group": {"_id": 0, "all": {"$push": "$score"}}}
    check(*pupils.aggregate([pushed, {"$project": statistics("$all")}]), 0, 4)


ORDER = {"quantity": [2, 2], "qty": [3, 3]}
DISTINCT, UNWOUND = [2, 3], [{"quantity": n} for n in (2, 2, 3)]
UNWIND = [{"$unwind": "$quantity"}, {"$project": {"_id": 0, "quantity": 1}}]
TOTAL = {"$project": {"_id": 0, "n": SUM}}
BOTH = {"quantity": DISTINCT, "n": 10}


@pytest.mark.parametrize(
    ("pipeline", "expected"),
    [
        (UNWIND, UNWOUND),
        ([*UNWIND, {"$group": {"_id": 0, "n": SUM}}], [{"_id": 0, "n": 7}]),
        ([{"$project": {"quantity": 1}}, *UNWIND], UNWOUND),
        ([{"$project": {"_id": 0, "quantity": 1, "n": SUM}}], [BOTH]),
        ([{"$project": {"_id": 0, "quantity": 1}}, {"$set": {"n": SUM}}], [BOTH]),
        ([{"$project": {"_id": 0, "q": "$quantity"}}, {"$set": {"n": {"$sum": "$q"}}}], [{"q": DISTINCT, "n": 10}]),
        ([{"$set": {"z": 1}}, {"$match": {"quantity": {"$size": 2}}}, TOTAL], [{"n": 10}]),
        ([{"$set": {"z": 1}}, {"$match": {"$expr": {"$eq": [SUM, 10]}}}, *UNWIND], UNWOUND),
        ([{"$set": {"n": SUM, "z": {"$size": "$quantity"}}}], [{"_id": 0, **ORDER, "n": 10, "z": 2}]),
        (
            [{"$project": {"_id": 0, "quantity": 1}}, {"$set": {"n": SUM}}, UNWIND[0]],
            [each | {"n": 10} for each in UNWOUND],
        ),
        (
            [{"$group": {"_id": "$quantity", "n": SUM, "z": {"$sum": {"$size": "$quantity"}}}}],
            [{"_id": DISTINCT, "n": 10, "z": 2}],
        ),
        (
            [{"$group": {"_id": "$quantity", "d": {"$push": "$$ROOT"}}}, {"$project": {"n": {"$sum": "$d.quantity"}}}],
            [{"_id": DISTINCT, "n": 10}],
        ),
        ([{"$group": {"_id": 0, "quantity": {"$push": "$quantity"}}}, UNWIND[0], TOTAL], [{"n": 10}]),
        ([{"$group": {"_id": 0, "quantity": {"$push": "$quantity"}}}, UNWIND[0], *UNWIND], UNWOUND),
        (
            [{"$set": {"z": 1}}, {"$facet": {"a": UNWIND, "b": [TOTAL], "c": UNWIND[1:], "d": [{"$unset": "z"}]}}],
            [{"a": UNWOUND, "b": [{"n": 10}], "c": [{"quantity": DISTINCT}], "d": [{"_id": 0, **ORDER}]}],
        ),
        ([{"$set": {"z": {"$size": "$quantity"}}}, {"$unionWith": "scratch"}, TOTAL], [{"n": 10}] * 2),
        (
            [
                {
                    "$lookup": {
                        "from": "scratch",
                        "let": {"q": "$quantity"},
                        "pipeline": [{"$set": {"n": {"$sum": "$$q"}}}],
                        "as": "r",
                    }
                },
                {"$project": {"_id": 0, "quantity": 1, "n": {"$sum": "$r.quantity"}, "m": "$r.n"}},
            ],
            [BOTH | {"m": [10]}],
        ),
    ],
)
def test_each_reader_gets_the_repeats_that_it_needs(reason, pipeline, expected):
    assert reason(RULES, ORDER).aggregate(pipeline) == expected


@pytest.mark.parametrize(
    "total",
    [
        SUM,
        {"$sum": ["$quantity", "$nothing"]},
        {"$sum": {"$getField": "quantity"}},
        {"$sum": {"$ifNull": ["$quantity", 0]}},
        {"$sum": {"$map": {"input": "$quantity", "in": {"$abs": "$$this"}}}},
        {"$sum": {"$filter": {"input": "$quantity", "cond": True}}},
        {"$let": {"vars": {"q": "$quantity"}, "in": {"$sum": "$$q"}}},
        {"$let": {"vars": {"d": "$$ROOT"}, "in": {"$sum": "$$d.quantity"}}},
        {"$first": {"$map": {"input": ["$$ROOT"], "in": {"$sum": "$$this.quantity"}}}},
    ],
)
def test_a_total_beside_the_distinct_members(reason, total):
    orders = reason(RULES, ORDER)
    assert orders.find({}, {"_id": 0, "n": total}) == [{"n": 10}]
    assert orders.find({}, {"_id": 0, "quantity": 1, "n": total}) == [BOTH]
    assert orders.find({}, {"_id": 0, "quantity": 1, "n": total}, show=True) == [BOTH]
    assert orders.aggregate([{"$set": {"n": total}}], show=True) == [{"_id": 0, **ORDER, **BOTH}]
    assert orders.ids({"$expr": {"$eq": [[total, {"$size": {"$ifNull": ["$quantity", []]}}], [10, 2]]}}) == [0]


@pytest.mark.parametrize("deep", ["**.n", "k.k.k.k.k.k.k.k.k.n", "*.k.k.k.k.k.k.k.k.*"])
def test_a_value_that_two_rules_reach_far_down_is_added_once(reason, deep):
    document = [{"n": [2, 2]}, {"n": 2}, {"n": []}]
    for _ in range(9):
        document = {"k": document}
    rules = [f"{{{deep}: $n}} -> {{all: $n}}", "{k.k.k.k.k.k.k.k.k.n: ?n, on: 1} -> {all: ?n}"]
    things = reason("\n".join(f"within $$ROOT: {rule}" for rule in rules), document | {"on": 1})
    assert things.find({}, {"_id": 0, "all": 1}, repeats=True) == [{"all": [2, 2, 2]}]


def test_members_that_only_a_collation_equates_are_each_counted(collection):
    options = {"collation": {"locale": "en", "strength": 2}}
    collection.insert_one({"_id": 0, "tag": ["a", "a"], "by": {"k": ["A", "a"], "K": ["A"]}})
    things = Library(collection, "{by.*: $t} -> {tag: $t}", PlanningContext(collated=True, repeats=True))
    stages = things.stages([{"$project": {"tag": 1}}])
    assert list(collection.aggregate(stages, **options)) == [{"_id": 0, "tag": ["a", "a", "A", "A"]}]


def test_a_copy_that_is_both_totalled_and_unwound_is_refused_unless_all_repeats_are_kept(reason, collection):
    pipeline = [{"$group": {"_id": 0, "quantity": {"$first": "$quantity"}}}, {"$set": {"n": SUM}}, *UNWIND[:1]]
    with pytest.raises(Refused, match="'quantity' cannot be both totalled and unwound"):
        reason(RULES, ORDER).aggregate(pipeline)
    collection.delete_many({})
    orders = reason(RULES, ORDER, repeats=True)
    assert orders.aggregate(pipeline) == [{"_id": 0, "quantity": n, "n": 10} for n in (2, 2, 3, 3)]


def test_one_rewriter_answers_with_and_without_repeats(reason):
    orders = reason(RULES, ORDER)
    for repeats, members in [(False, DISTINCT), (True, [2, 2, 3, 3]), (False, DISTINCT)]:
        assert orders.find({}, {"_id": 0, "quantity": 1}, repeats=repeats) == [{"quantity": members}]


def test_an_empty_array_adds_no_member(reason):
    rules = "director -> person\nactors -> person\nactors -> cast.name\n{actors: _} -> {hasCast: true}"
    films = reason(rules, {"director": "Bo", "actors": []}, {"person": []}, {"actors": ["Ann"]}, {"actors": [None]})
    assert films.find({}, {"_id": 0, "person": 1}) == [{"person": ["Bo"]}, {}, {"person": ["Ann"]}, {"person": [None]}]
    assert [film["_id"] for film in films.find({}, None, {"person": 1, "_id": 1})] == [1, 3, 2, 0]
    unwound = films.aggregate([{"$unwind": "$person"}, {"$project": {"person": 1}}])
    assert unwound == [{"_id": 0, "person": "Bo"}, {"_id": 2, "person": "Ann"}, {"_id": 3, "person": None}]
    assert films.find({"_id": 0}, {"cast": 1, "hasCast": 1}) == [{"_id": 0, "cast": [{"name": []}], "hasCast": [True]}]
    assert films.ids({"person": {"$exists": True}}) == [0, 1, 2, 3]
