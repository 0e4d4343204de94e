import datetime

import bson
import pytest
from bson import Int64

from rewriting import RuleError, parse_rules
from rewriting.moves.reads.pushdown import push_down

CASE_BLIND = {"locale": "en", "strength": 2}
DAY = datetime.datetime(2024, 3, 2)
SAME = object()

CASES = {
    "mail => email": [
        ({"mail": "a"}, {"email": "a"}),
        ({"mail": [9, 3, 9]}, {"email": [9, 3, 9]}),
        ({"mail": []}, {"email": []}),
        ({"mail": None}, {"email": None}),
        ({"mail": None, "email": "b"}, {"email": "b"}),
        ({"mail": "a", "email": None}, {"email": "a"}),
        ({"mail": {"x": "a"}, "email": {"x": "a"}}, {"email": {"x": "a"}}),
        ({"mail": "a", "email": "b"}, SAME),
        ({"mail": "a", "email": "A"}, SAME),
        ({"mail": {"x": "a"}, "email": {"x": "A"}}, SAME),
        ({"mail": 2.1, "email": 2.2}, SAME),
        ({"deep": {"mail": "a"}}, SAME),
    ],
    "a.b.c => d": [
        ({"a": {"b": {"c": 1}}}, {"d": 1}),
        ({"a": {"b": {"c": 1}, "e": {}}}, {"a": {"e": {}}, "d": 1}),
        ({"a": [{"b": {"c": 1}}]}, SAME),
        ({"a": {"b": {}}}, SAME),
    ],
    "city => address.city": [
        ({"city": "x"}, {"address": {"city": "x"}}),
        ({"city": "x", "address": {"zip": 1}}, {"address": {"zip": 1, "city": "x"}}),
        ({"city": "x", "address": None}, SAME),
        ({"city": "x", "address": [{}]}, SAME),
    ],
    "items => lines\nwithin lines: product => sku": [
        ({"items": [{"product": 1}, 2, [{"product": 3}]]}, {"lines": [{"sku": 1}, 2, [{"product": 3}]]}),
        ({"lines": {"product": 1}}, {"lines": {"sku": 1}}),
        ({"lines": None}, SAME),
    ],
    "within a.b: {old: _} => {}": [({"a": [{"b": [{"old": 1}]}, {"c": 1}]}, {"a": [{"b": [{}]}, {"c": 1}]})],
    "{created: $t} => {placedAt: toDate($t)}": [
        ({"created": "2024-03-02"}, {"placedAt": DAY}),
        ({"created": "2024-03-02", "placedAt": DAY}, {"placedAt": DAY}),
        ({"created": "soon"}, SAME),
        ({"created": None}, SAME),
        ({"created": ["2024-03-02"]}, SAME),
    ],
    "{total: $n} => {total: toInt($n)}": [
        ({"total": "5"}, {"total": 5}),
        ({"total": Int64(5)}, {"total": 5}),
        ({"total": 5}, SAME),
    ],
    "{e: $e} => {e: toLower(trim($e))}": [({"e": " Ab"}, {"e": "ab"}), ({"e": "Ab"}, {"e": "ab"}), ({"e": "ab"}, SAME)],
    '{status: "PAID"} => {status: "$paid"}': [
        ({"status": "PAID"}, {"status": "$paid"}),
        ({"status": "Paid"}, SAME),
        ({"status": ["PAID"]}, SAME),
    ],
    '{n: {$lt: 5}, s: {$gte: "b"}} => {small: true}': [
        ({"n": 1, "s": "c"}, {"small": True}),
        ({"n": float("nan"), "s": "c"}, SAME),
        ({"n": 1, "s": "C"}, SAME),
        ({"n": None, "s": "c"}, SAME),
    ],
    '{first: $f, last: $l} => {name: concat($f, " ", $l)}': [
        ({"first": "a", "last": "b"}, {"name": "a b"}),
        ({"first": "a", "last": 1}, SAME),
        ({"first": "a"}, SAME),
    ],
    "{e: 1} => {e: true}": [({"e": 1}, {"e": True}), ({"e": True}, SAME)],
    "{tag: $t} => {tags: [$t]}": [({"tag": "a"}, {"tags": ["a"]}), ({"tag": ["a"]}, SAME)],
    "{at: $s} => {at.street: $s}": [({"at": "x"}, {"at": {"street": "x"}}), ({"at": {"street": "x"}}, SAME)],
    "{p.v: $v} => {p: $v}": [({"p": {"v": 1}}, {"p": 1}), ({"p": {"v": 1, "w": 2}}, SAME)],
    "{s: ?s} => {all: [{street: ?s, n.m: 1}]}": [({"s": "x"}, {"all": [{"street": "x", "n": {"m": 1}}]})],
    '{} => {currency: "EUR"}': [({}, {"currency": "EUR"}), ({"currency": None}, SAME), ({"currency": "USD"}, SAME)],
    "{} => {tags: [], meta: {}}": [({}, {"tags": [], "meta": {}}), ({"tags": [], "meta": {}}, SAME)],
    "{legacy: _} => {}": [({"legacy": None, "a": 1}, {"a": 1})],
    '"a.b"."$c" => d': [({"a.b": {"$c": 1}}, {"d": 1}), ({"a": {"b": 1}}, SAME), ({"a.b": 1}, SAME)],
}


@pytest.mark.parametrize("collation", [None, CASE_BLIND])
@pytest.mark.parametrize("text", CASES)
def test_the_current_form(collection, text, collation):
    rules, cases = parse_rules(text), CASES[text]
    collection.insert_many({"_id": number, **stored} for number, (stored, _) in enumerate(cases))
    found = collection.aggregate(rules.current_form("d.c"), collation=collation)
    expected = [{"_id": number, **(old if new is SAME else new)} for number, (old, new) in enumerate(cases)]
    assert list(map(bson.encode, found)) == list(map(bson.encode, expected))
    moves = rules.moves_for("d.c")
    old = {number for number, (_, new) in enumerate(cases) if new is not SAME}
    assert set(collection.distinct("_id", moves.not_current, collation=collation)) == old
    for number, document in enumerate(expected):
        for key in document.keys() - {"a.b"}:
            candidates = push_down({key: {"$eq": document[key]}}, moves).stored
            assert number in collection.distinct("_id", candidates, collation=collation)
    for guard in (moves.plainly_current, moves.surely_current):
        assert old.isdisjoint(collection.distinct("_id", guard, collation=collation))


def test_a_survey_tells_what_each_move_did(collection):
    moves = parse_rules("a => b\nwithin l: {n: $n} => {n: toInt($n)}\n{} => {b: 0}").moves_for("d.c")
    collection.insert_many([{"_id": 1, "a": 1, "b": 2, "l": [{"n": "x"}, {"n": "1"}]}, {"_id": 2, "l": {"n": 1}}])
    outcomes = [list(map(sorted, each["outcomes"])) for each in collection.aggregate(moves.survey)]
    assert outcomes == [[["conflict"], ["failed", "fires"], []], [[], [], ["fires"]]]


def test_the_places_of_a_path():
    moves = parse_rules(
        "a => b\nb => c\nitems => lines\nwithin lines: p => sku\n{t: $t} => {at: toDate($t)}"
    ).moves_for("d.c")
    assert set(moves.places_of("c")) == {"c", "b", "a"}
    assert set(moves.places_of("lines.sku")) == {"lines.sku", "items.sku", "lines.p", "items.p"}
    assert moves.places_of("at") == ["at", "t"]
    assert moves.places_of("other") == ["other"]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("b => c\na => b", 2, "put this move before that one"),
        ("within lines: product => sku\nitems => lines", 2, "put this move before"),
        ("{total: $n} => {total: toInt($n)}\namount => total", 2, "put this move before"),
        ("{} => {a: 1}\na => b", 2, "earlier one at f:1:1"),
        ("within m: {} => {a: 1}\nx => m.x", 2, "earlier one"),
        ("a => b\nb => a", 2, "in either order"),
        ('{s: "b"} => {s: "c"}\n{s: "a"} => {s: "b"}', 2, "put this move before"),
        ("[d.*]\nb => c\n[*.c]\na => b", 4, "put this move before"),
        ("{n: $n} => {n: multiply($n, 100)}", 1, "again on its own result"),
        ('{s: $s} => {s: concat($s, "!")}', 1, "again on its own result"),
        ("{a: $x, b: $y} => {a: $y, b: $x}", 1, "again on its own result"),
        ("{tags: ?t} => {tags: [?t]}", 1, "again on its own result"),
        ("a => a.b", 1, "again on its own result"),
        ("a.b => a", 1, "again on its own result"),
        ("id => _id", 1, "cannot touch _id"),
        ("within _id: a => b", 1, "cannot touch _id"),
        ("{a: $x} => {b: $y}", 1, "$y does not occur in the body"),
        ("{a: $x} => {b: toInteger($x)}", 1, "did you mean toInt?"),
        ("{a: $x} => {b: divide($x)}", 1, "takes 2 arguments"),
        ("{a: $x} => {b: divide($x, 0)}", 1, "divide by 0"),
        ("{a: $x} => {b: concat($x, 1)}", 1, "concat cannot take int"),
        ('{a: $x} => {b: parseDate($x, "%Q")}', 1, "format of parseDate"),
        ("{a: ?x} => {b: toInt(?x)}", 1, "write $x"),
        ("{a: toInt(1)} => {b: 1}", 1, "functions go in a head"),
        ("{a: $x} => {b: 1, b.c: 2}", 1, "sets b twice"),
        ("{a: _, a.b: _} => {}", 1, "takes both a and a.b"),
        ("{a: [1]} => {}", 1, "cannot look into an array"),
        ("{a: 1} => {b: _}", 1, "something unknown"),
        ("a => {}", 1, "to drop a key"),
        ("{} => {}", 1, "does nothing"),
        ("{a: $x} => r($x)", 1, "cannot lead to a relation"),
    ],
)
def test_a_move_that_cannot_be_used_is_refused_with_the_mend(text, line, words):
    with pytest.raises(RuleError) as raised:
        parse_rules(text, "f")
    (problem,) = raised.value.problems
    assert (problem.position.line, words in str(problem)) == (line, True), problem


@pytest.mark.parametrize(
    "text",
    [
        "a => b\nb => c",
        '{s: "A"} => {s: "a"}\n{s: "B"} => {s: "b"}',
        "{v: 1, a: ?x} => {v: 2, b: ?x}\n{v: 2, b: ?x} => {v: 3, c: ?x}",
        '{kind: "x", a: ?v} => {kind: "x", b: ?v}\n{kind: "x", c: ?v} => {kind: "x", d: ?v}',
        '{n: $n, n: {$type: "int"}} => {n: toDouble(divide($n, 100))}',
        '{d: $d} => {d: parseDate($d, "%d/%m/%Y")}\n{d: $d} => {d: toDate($d)}',
        "{tags: $t} => {tags: [$t]}\n{} => {tags: []}",
        "{e: $e} => {e: $e, key: toLower($e)}",
        "[d.one]\nb => c\n[d.two]\na => b",
    ],
)
def test_moves_that_settle_are_accepted(text):
    assert len(parse_rules(text).moves) == text.count("=>")
