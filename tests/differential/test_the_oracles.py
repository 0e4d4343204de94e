"""The checks themselves: they must be able to fail, and must owe nothing to the product."""

import ast
from collections import Counter
from pathlib import Path

import pytest
from bson import Int64

from tests.differential.answers import Difference, Read, Refusal, check_read
from tests.differential.moves.current_form import Migration, Move, Variable
from tests.differential.moves.restating import restated
from tests.differential.refusals import DOCUMENTED
from tests.differential.runner import Tally

WHOLE, SCALAR = Variable("?x"), Variable("$x")
RENAME = Move({"a.b": WHOLE}, {"c.d": WHOLE})


def test_nothing_is_imported_from_the_product():
    tests = Path(__file__).parent.parent
    files = [*(tests / "differential").rglob("*.py"), *(tests / "oracle").glob("*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    packages = {module.partition(".")[0] for module in modules}
    assert "bson" in packages and packages.isdisjoint({"proxy", "summaries", "rewriting"})


@pytest.mark.parametrize(
    ("move", "stored", "current"),
    [
        (RENAME, {"a": {"b": [2, 1]}}, {"c": {"d": [2, 1]}}),
        (RENAME, {"a": {"b": 1, "e": 2}, "c": {"d": None}}, {"a": {"e": 2}, "c": {"d": 1}}),
        (RENAME, {"a": {"b": None}, "c": {"d": 2}}, {"c": {"d": 2}}),
        (RENAME, {"a": {"b": 1}, "c": {"d": 1.0}}, {"c": {"d": 1.0}}),
        (RENAME, {"a": {"b": 1}, "c": {"d": True}}, None),
        (RENAME, {"a": {"b": 1}, "c": None}, None),
        (RENAME, {"a": [{"b": 1}]}, None),
        (Move({"a": SCALAR}, {"a": [SCALAR]}), {"a": [1]}, None),
        (Move({}, {"a": 1}), {"a": None}, None),
        (Move({}, {"a": 1}, within="b"), {"b": [{}, 2, [{}]]}, {"b": [{"a": 1}, 2, [{}]]}),
    ],
)
def test_the_current_form(move, stored, current):
    assert Migration([move], None).current(stored) == (current or stored)


def _sorted_by_n(command):
    documents = [{"_id": 1, "n": 1}, {"_id": 2, "n": 2}, {"_id": 3, "n": 2}, {"_id": 4, "n": 3}]
    documents.sort(key=lambda each: (each["n"], each["_id"] * command["sort"].get("_id", 1)))
    return {"ok": 1, "documents": documents[: command.get("limit")]}


def _check(*documents, order="ties"):
    read = Read({"find": "main", "sort": {"n": 1}, "limit": 2}, order)
    return check_read(read, {"ok": 1, "documents": list(documents)}, _sorted_by_n)


def test_ties_and_the_order_of_keys_are_free():
    assert _check({"n": 1, "_id": 1}, {"_id": 3, "n": 2}) == "answered"


@pytest.mark.parametrize(
    "documents",
    [
        [{"_id": 1, "n": 1}],
        [{"_id": 2, "n": 2}, {"_id": 1, "n": 1}],
        [{"_id": 2, "n": 2}, {"_id": 3, "n": 2}],
        [{"_id": 1, "n": 1}, {"_id": 4, "n": 3}],
        [{"_id": 1, "n": Int64(1)}, {"_id": 2, "n": 2}],
    ],
)
def test_nothing_else_is(documents):
    with pytest.raises(Difference):
        _check(*documents)


@pytest.mark.parametrize(
    ("code", "message", "raised"),
    [
        (115, "$size on the inferable key 'user' is not supported", Refusal),
        (1, "$size on the inferable key 'user' is not supported", Difference),
        (115, "$eq on the inferable key 'user' is not supported", Difference),
        (96, "MongoDB gave no sort key to merge by", Difference),
    ],
)
def test_only_a_documented_refusal_excuses_an_error(code, message, raised):
    with pytest.raises(raised):
        check_read(Read({"find": "main", "sort": {}}), {"ok": 0, "code": code, "errmsg": message}, _sorted_by_n)


def test_the_manual_names_each_refusal_that_is_excused():
    docs = Path(__file__).parents[2] / "docs"
    texts = {each.page: " ".join((docs / each.page).read_text(encoding="utf-8").split()) for each in DOCUMENTED}
    assert [each for each in DOCUMENTED if each.words not in texts[each.page]] == []


@pytest.mark.parametrize(
    ("outcomes", "passes"),
    [
        ({"answered": 60, "empty": 40}, True),
        ({"answered": 10, "empty": 90}, False),
        ({"answered": 90, "refused": 10}, False),
        ({"answered": 9990, "restated": 10}, False),
        ({}, False),
    ],
)
def test_a_run_that_proves_little_fails(outcomes, passes):
    assert (Tally(Counter(outcomes)).complaints() == []) == passes


def test_a_restated_read_gives_what_the_plain_meaning_does(mongod, database_name):
    collection = mongod.client[database_name].main

    def answer(pipeline):
        return list(collection.aggregate(restated({"pipeline": pipeline})["pipeline"]))

    collection.insert_many([{"_id": 1, "a": [{"y": "a"}, 1]}, {"_id": 2, "a": {"y": 0}, "p": [[]]}])
    find = {"find": collection.name, "sort": {"a.y": 1}, "projection": {"a.y": 1}}
    assert [each["_id"] for each in collection.database.command(restated(find))["cursor"]["firstBatch"]] == [1, 2]
    assert [each["_id"] for each in answer([{"$sort": {"a.y": 1}}, {"$project": {"a.y": 1}}])] == [1, 2]

    nested = {"p": {"$elemMatch": {"a.c": None}}}
    assert answer([{"$match": nested}, {"$group": {"_id": "$_id"}}]) == list(collection.find(nested, {"_id": 1}))

    collection.database.links.insert_many([{"_id": 1, "to": [{"k": None}]}, {"_id": 2, "to": [{}, {"k": 5}]}])
    graph = {"from": "links", "as": "found", "startWith": None, "connectFromField": "x", "connectToField": "to.k"}
    assert [len(each["found"]) for each in answer([{"$graphLookup": graph}])] == [2, 2]
