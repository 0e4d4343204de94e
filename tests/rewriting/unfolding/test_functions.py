"""Functions in heads, and conditions on their results as conditions on stored keys."""

import datetime
import itertools
import math

import pytest
from bson import Decimal128, Int64, ObjectId

from rewriting import RuleError, parse_rules
from rewriting.explaining.derivation import NeedsResults, why
from rewriting.logic.planning_context import PlanningContext
from summaries.structures.builder import summarize
from tests.oracle.chase import Chase
from tests.oracle.evaluate import matches
from tests.oracle.functions import Calculator
from tests.oracle.rules import read_rules
from tests.oracle.worlds import Refused
from tests.support.library import Library

RULES = """
{cents: $c} -> {price: divide($c, 100)}
{created: $t} -> {at: toDate($t), dated: true}
{mail: $m} -> {email: toLower(trim($m))}
{price: $p, qty: $q} -> {total: multiply($p, $q)}
{item: {cents: $c, n: $n}} -> {line: {cents: $c, qty: $n}}
"""
DAY = datetime.datetime(2024, 5, 6)
ID = ObjectId("0123456789abcdef01234567")
ORDERS = [
    {"cents": 250, "qty": 2, "created": "2024-05-06", "mail": " Ann@X.org"},
    {"price": 3, "qty": [1, 10], "created": "soon"},
    {"cents": "many", "created": DAY, "item": [{"cents": 100, "n": 3}, {"cents": 900, "n": 1}]},
]


def test_filters_and_results(reason):
    orders = reason(RULES, *ORDERS)
    for filter, ids in [
        ({"price": 2.5}, [0]),
        ({"price": {"$not": {"$gte": 3}}}, [0, 2]),
        ({"price": None}, [2]),
        ({"at": DAY}, [0, 2]),
        ({"dated": {"$exists": False}}, [1]),
        ({"email": "ann@x.org"}, [0]),
        ({"total": {"$elemMatch": {"$gt": 4, "$lt": 6}}}, [0]),
        ({"line": {"$elemMatch": {"total": 9, "qty": 1}}}, [2]),
        ({"line.total": 27}, []),
    ]:
        assert orders.ids(filter) == ids, filter
    assert orders.find({}, {"_id": 0, "total": 1}, {"price": -1}) == [{"total": [3, 30]}, {"total": [5]}, {}]
    assert sorted(orders.distinct("line.total")) == [3, 9]


def test_why_has_mongodb_evaluate_the_functions(standalone):
    rewriter, results = parse_rules(RULES).for_collection("a.b"), {}
    tree = rewriter.prepare({"total": 5}).tree
    for _ in range(2):
        with pytest.raises(NeedsResults) as raised:
            why(rewriter.program, {"cents": 250, "qty": 2}, tree, results)
        computing = [{"$documents": [{}]}, {"$set": {"r": raised.value.expression}}]
        results = raised.value.given(standalone.client.a.aggregate(computing).next()["r"])
    (condition,) = why(rewriter.program, {"cents": 250, "qty": 2}, tree, results)["conditions"]
    assert [step["at"] for step in condition["steps"]] == ["<rules>:2:1", "<rules>:5:1"]


@pytest.mark.parametrize("summarised", [True, False])
@pytest.mark.parametrize(
    ("call", "store", "condition"),
    [
        ("divide($x, 100)", lambda n: n, 2.07),
        ("subtract(1, multiply($x, 3))", lambda n: n, {"$lt": -1193}),
        ("toInt($x)", lambda n: n * 3 + 0.5, {"$in": [21]}),
        ("add($x, 1000)", lambda n: DAY + datetime.timedelta(n), DAY + datetime.timedelta(7, 1)),
        ("toDate($x)", lambda n: Int64(n * 1000), datetime.datetime(1970, 1, 1, 0, 0, 7)),
        ("toString($x)", lambda n: n, "207"),
        ("toObjectId($x)", lambda n: f"{n:03X}" * 8, ObjectId("0cf" * 8)),
        ("toLower($x)", lambda n: f"{n}.Ann@X.org", "207.ann@x.org"),
        ("toUpper(trim($x))", lambda n: f"a{n:03} ", "A207"),
        ("toLower(trim($x))", lambda n: f"{n}.Ann@X.org\n", "207.ann@x.org"),
        ('concat("id-", $x)', str, "id-207"),
        ("year($x)", lambda n: DAY.replace(year=1900 + n), 2107),
        ('split($x, " ", 0)', lambda n: f"{n} Ann", "207"),
    ],
)
def test_an_index_on_the_stored_key_serves_the_result(standalone, database_name, call, store, condition, summarised):
    things = standalone.client[database_name].things
    documents = [{"old": store(number)} for number in range(400)]
    things.insert_many(documents)
    things.create_index("old")
    things.create_index("new")
    target = (
        PlanningContext(summarize(documents), indexes=list(things.list_indexes())) if summarised else PlanningContext()
    )
    query = parse_rules(f"{{old: $x}} -> {{new: {call}}}").for_collection("a.b").prepare({"new": condition})
    statistics = things.find(query.rewrite(target).filter).explain()["executionStats"]
    assert statistics["nReturned"] == 1
    assert statistics["totalDocsExamined"] <= 4


def test_both_ends_of_a_range_narrow_an_index_unless_an_array_could_meet_them_apart(standalone, database_name):
    things, documents = standalone.client[database_name].things, [{"cents": number} for number in range(400)]
    things.insert_many(documents)
    things.create_index("cents")
    query = parse_rules(RULES).for_collection("a.b").prepare({"price": {"$gte": 2.07, "$lt": 2.08}})

    def found():
        target = PlanningContext(summarize(things.find()), indexes=list(things.list_indexes()))
        return things.find(query.rewrite(target).filter).explain()["executionStats"]

    assert (found()["nReturned"], found()["totalDocsExamined"]) == (1, 2)
    things.insert_one({"cents": [0, 300]})
    assert found()["nReturned"] == 2


STORED = [
    *(0, -0.0, 1, -1, 7, 207, 0.1, 2.5, -2.5, 1234567.0, 1e-320, 1e308, math.inf, math.nan),
    *(Int64(2**53 + 1), Int64(2**63 - 1), str(ID).upper()),
    *(Decimal128("0.1"), Decimal128("1E-400"), Decimal128("7.00"), True, DAY, datetime.datetime(1969, 12, 31), ID),
    *("", "7", "2.5", "1e3", "Ann", "aNNabelle", " ann\u2003", "\u00a0ann", "\0ann", "É", "K", "2024-05-06"),
]  # fmt: skip
CALLS = [
    *(f"to{name}($x)" for name in ("String", "Int", "Long", "Double", "Decimal", "Date", "ObjectId", "Lower", "Upper")),
    *("trim($x)", 'concat("a", $x, "a")', "add($x, 0.1)", "add(1000000000000000, $x)", "subtract($x, 7)"),
    *("subtract(7, $x)", "multiply($x, -0.1)", "multiply($x, 0)", "divide($x, 3)", "divide(3, $x)"),
    *("toLower(trim($x))", "toInt(divide($x, -2))", "toString(add($x, 1))", "toDate(multiply($x, 1000))"),
    *("year($x)", "year(toDate($x))", 'split($x, "-", 0)'),
]


@pytest.mark.parametrize("call", CALLS)
def test_an_inverse_loses_no_value(reason, standalone, call):
    text, calculator = f"{{old: $x}} -> {{new: {call}}}", Calculator(standalone.client)
    things = reason(text, *({"old": value} for value in STORED))
    roots = [Chase(read_rules(text), {"old": value}, calculator).root for value in STORED]
    results = {repr(member.value): member.value for root in roots for member in root.members("new")}
    assert results
    for result, operator in zip(
        [*results.values()] * 3, itertools.cycle(["$eq", "$eq", "$gte", "$eq", "$lte", "$gt", "$lt"])
    ):
        filter = {"new": {operator: result}}
        assert things.ids(filter) == [number for number, root in enumerate(roots) if matches(root, filter)], filter


@pytest.mark.parametrize(
    "text",
    [
        "{n: $n} -> {n: add($n, 1)}",
        "{a: $x} -> {b: toInt($x)}\nb -> a",
        "{a: $x, go: _} -> {b: toInt($x)}\n{b: _} -> {go: 1}",
        "{a: $x} -> {wrapped.a: add($x, 1)}",
        "within $$ROOT: {a.n: $x} -> {a.n: add($x, 1)}",
    ],
)
def test_a_function_on_a_cycle_is_refused(text):
    with pytest.raises(RuleError, match="a rule with a function may lie on no cycle"):
        parse_rules(text)


def test_a_shared_key_is_no_cycle(reason):
    rules = "{price.cents: $c} -> {price.euros: divide($c, 100)}\nwithin $$ROOT: {old.at: $t} -> {new.at: toDate($t)}"
    things = reason(rules, {"price": {"cents": 50}, "old": {"at": "2024-05-06"}})
    assert things.ids({"price.euros": 0.5, "new.at": DAY}) == [0]


def test_arguments_from_inside_a_wrapped_subdocument_are_refused(reason):
    things = reason("{o: ?o} -> {w.inner: ?o}\n{inner.a: $a, inner.b: $b} -> {sum: add($a, $b)}", {"o": {"a": 1}})
    with pytest.raises(Refused, match="a function of several variables"):
        things.ids({"w.sum": 1})


@pytest.mark.parametrize("summarised", [True, False])
def test_arguments_that_every_document_has_by_a_rule(collection, summarised):
    rules = "{} -> {fee: 1}\n{} -> {net: 10}\n{net: $n, fee: $f} -> {gross: add($n, $f)}"
    documents = [{"_id": 0}, {"_id": 1, "net": 20}, {"_id": 2, "fee": 5, "order": {"net": 20}}]
    collection.insert_many(documents)
    things = Library(collection, rules, PlanningContext(summarize(documents) if summarised else None))
    assert things.ids({"gross": 11}) == [0, 1, 2]
    assert things.ids({"gross": 21}) == [1]
    assert things.ids({"gross": {"$ne": 15}}) == [0, 1]
    assert things.ids({"order.gross": 21}) == [2]
