import datetime

import bson
import pytest
from bson import Int64

from rewriting import RuleError, parse_rules
from rewriting.moves.reads.pushdown import push_down
from rewriting.query.reach import read_by_expression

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
    'when {kind: "mail"}: subject => title': [
        ({"kind": "mail", "subject": "a"}, {"kind": "mail", "title": "a"}),
        ({"kind": "Mail", "subject": "a"}, SAME),
        ({"kind": ["mail"], "subject": "a"}, SAME),
        ({"subject": "a"}, SAME),
    ],
    "when {_id: $i}: {} => {code: toString($i)}": [({}, {"code": "0"}), ({"code": None}, SAME)],
    "when {by: ?u}: {} => {last: ?u}": [
        ({"by": [1]}, {"by": [1], "last": [1]}),
        ({"by": None}, {"by": None, "last": None}),
        ({"by": 1, "last": 2}, SAME),
        ({}, SAME),
    ],
    'when {skin: {$exists: false}}: {} => {skin: {kind: "plain", hue: 1}}': [
        ({}, {"skin": {"kind": "plain", "hue": 1}}),
        ({"skin": {}}, SAME),
        ({"skin": None}, SAME),
    ],
    'when {k: {$nin: ["x", null]}}: a => b': [
        ({"k": "X", "a": 1}, {"k": "X", "b": 1}),
        ({"k": "x", "a": 1}, SAME),
        ({"k": None, "a": 1}, SAME),
        ({"a": 1}, SAME),
    ],
    "when {unit: $u}: within l: when {k: 1}: {n: $n} => {m: [$n, $u]}": [
        ({"unit": "g", "l": [{"k": 1, "n": 2}, {"n": 3}]}, {"unit": "g", "l": [{"k": 1, "m": [2, "g"]}, {"n": 3}]}),
        ({"k": 1, "l": {"unit": "g", "k": 1, "n": 2}}, SAME),
    ],
    "within runs.*: code => key": [
        (
            {"runs": {"a.b": {"code": 1}, "$c": [{"code": 2}, 3], "d": 4}},
            {"runs": {"a.b": {"key": 1}, "$c": [{"key": 2}, 3], "d": 4}},
        ),
        ({"runs": [{"7": {"code": 1}}]}, {"runs": [{"7": {"key": 1}}]}),
        ({"runs": {"code": 1}}, SAME),
        ({"runs": {}}, SAME),
    ],
    "within at_*: zip => code": [({"at_a": {"zip": 1}, "AT_b": {"zip": 2}}, {"at_a": {"code": 1}, "AT_b": {"zip": 2}})],
    "each n: $n => toInt($n)": [
        ({"n": ["2", "x", None, "2", ["1"], 1]}, {"n": [2, "x", None, 2, ["1"], 1]}),
        ({"n": "2"}, SAME),
        ({"n": [1]}, SAME),
    ],
    "each m.*: $n => toInt($n)": [({"m": {"a": ["1"], "b": "2"}}, {"m": {"a": [1], "b": "2"}})],
    "each shas: [$s, $m] => {sha: $s, mail: $m}": [
        ({"shas": [["a", "b"], ["a"], ["a", None]]}, {"shas": [{"sha": "a", "mail": "b"}, ["a"], ["a", None]]}),
        ({"shas": ["a", "b"]}, SAME),
    ],
    'each c: {name: "old"} => []': [
        ({"c": [{"name": "old", "w": 1}, {"name": "OLD"}, "old"]}, {"c": [{"name": "OLD"}, "old"]}),
        ({"c": [{"name": "old"}]}, {"c": []}),
        ({"c": {"name": "old"}}, SAME),
    ],
    "each c: {id: $i} => $i": [({"c": [{"id": 1}, {"id": 2, "w": 1}]}, {"c": [1, {"id": 2, "w": 1}]})],
    "each c: {a: $i} => {b: $i}": [({"c": [{"a": 1, "w": 1}]}, {"c": [{"w": 1, "b": 1}]}), ({"c": {"a": 1}}, SAME)],
    "each c: {a: _} => {}": [({"c": [{"a": 1}, 1]}, {"c": [{}, 1]})],
    "each c: {} => {a: 1}": [({"c": [{}, 1, None, {"a": 2}]}, {"c": [{"a": 1}, 1, None, {"a": 2}]})],
    "{shops: []} => {shops: {}}": [({"shops": []}, {"shops": {}}), ({"shops": [[]]}, SAME), ({"shops": None}, SAME)],
    "{at: [$x, ?y]} => {x: $x, y: ?y}": [({"at": [1, [2]]}, {"x": 1, "y": [2]}), ({"at": [1, 2, 3]}, SAME)],
    "{t: $t, t: {$lt: 5000}} => {t: multiply($t, 1000)}": [
        ({"t": 5}, {"t": 5000}),
        ({"t": 4}, SAME),
        ({"t": 5000}, SAME),
    ],
    r'{p: $p, p: /^[^\/]/} => {p: concat("/", $p)}': [({"p": "a"}, {"p": "/a"}), ({"p": "/a"}, SAME)],
    "{e: $e, e: /^a/} => {e: toLower($e)}": [({"e": "aB"}, {"e": "ab"})],
    '{u: "kg", w: $n} => {u: "g", w: multiply($n, 1000)}\n{u: "mg", w: $n} => {u: "g", w: divide($n, 1000)}': [
        ({"u": "kg", "w": 2}, {"u": "g", "w": 2000}),
        ({"u": "mg", "w": 500}, {"u": "g", "w": 0.5}),
    ],
    "{v: 1, n: $n} => {v: 2, n: add($n, 1)}\n{v: 2, n: $n} => {v: 3, n: multiply($n, 10)}": [
        ({"v": 1, "n": 1}, {"v": 3, "n": 20}),
        ({"v": 2, "n": 1}, {"v": 3, "n": 10}),
        ({"v": 3, "n": 1}, SAME),
    ],
    "when {v: 1}: {n: $n} => {n: add($n, 1)}\n{v: 1} => {v: 2}": [
        ({"n": 1, "v": 1}, {"n": 2, "v": 2}),
        ({"n": 1, "v": 2}, SAME),
    ],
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
    assert list(map(bson.encode, collection.aggregate(moves.stages * 2))) == list(map(bson.encode, expected))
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
        ("{a: [{b: 1}]} => {}", 1, "keys inside an array"),
        ("{} => {a: 1}\n{a: _} => {}", 2, "so remove the default"),
        ('{n: $n, n: {$type: "number"}} => {n: multiply($n, 100)}', 1, "again on its own result"),
        ("when {k: 1}: {n: $n} => {n: multiply($n, 100)}", 1, "again on its own result"),
        ("when {n: $m}: {n: _} => {n: add($m, 1)}", 1, "again on its own result"),
        ("when {v: 1}: {n: $n} => {n: add($n, 1)}\n{v: 1, w: 1} => {v: 2}", 1, "again on its own result"),
        ("when {k: 1}: a => b\nkind => k", 2, "put this move before"),
        ("when {k: {$exists: false}}: a => b\n{k: _} => {}", 2, "put this move before"),
        ('when {k: {$ne: "x"}}: a => b\n{k: "x"} => {k: "y"}', 2, "put this move before"),
        ('{u: "kg", w: $n} => {u: "g", w: add($n, 1)}\n{u: "t", w: $n} => {u: "kg", w: add($n, 1)}', 2, "before"),
        ("each a: $n => add($n, 1)", 1, "again on its own result"),
        ("each a: ?n => {b: ?n}", 1, "again on its own result"),
        ("each a: [$x, $y] => [$y, $x]", 1, "again on its own result"),
        ("each a: $s => toLower($s)\n{a: $s} => {a: [$s]}", 2, "put this move before"),
        ("within a: b => c\neach a: $s => {b: $s}", 2, "put this move before"),
        ("within a: {} => {c: 1}\neach a: $s => {b: $s}", 2, "put this move before"),
        ("{a: []} => {}\neach a: null => []", 2, "put this move before"),
        ("within m.*: b => c\nwithin m.x: a => b", 2, "put this move before"),
        ("within m.**: a => b", 1, "every depth"),
        ("within m.*$k: a => b", 1, "cannot bind a key"),
        ("m.*.a => b", 1, "only after `within` or `each`"),
        ("within a: within b: c => d", 1, "one `within`"),
        ("when {}: a => b", 1, "tests nothing"),
        ("when {k: 1}: a -> b", 1, "belongs to a move"),
        ("when {k: $x}: {a: $x} => {b: $x}", 1, "occurs twice"),
        ("{a: {$exists: false}} => {b: 1}", 1, "$exists: false is not allowed"),
        ("each a: b => c", 1, "an element, not a path"),
        ("each _id: $x => toInt($x)", 1, "cannot touch _id"),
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
        "{a: $s} => {a: [$s]}\neach a: $s => toLower($s)",
        "each a: $s => toLower($s)\neach a: null => []\n{a: []} => {}",
        'when {k: "x"}: a => b\nwhen {k: "y"}: b => a',
        "when {n: $n}: {} => {text: $n}\n{n: $n} => {n: toInt($n)}",
        "when {by: ?u}: {} => {lastBy: ?u}\nby => author",
        "within m.x_*: b => c\nwithin m.y_*: a => b",
        "when => each\nback.version => within\nwithin when: each => back\n{version: 3} => {v: 3}",
        "a => version\n3 => back\n{each: 1} => {b: 1}",
        "[d.one]\nb => c\n[d.two]\na => b",
    ],
)
def test_moves_that_settle_are_accepted(text):
    assert len(parse_rules(text).moves) == text.count("=>")


@pytest.mark.parametrize(
    "text",
    [
        "each a.a.a.a.a.a.a.a.a.a.a: {x: $x, x: {$lt: 5}} => {x: add($x, 5)}\n back {x: $x} => {x: add($x, -5)}",
        "within *.*.*.*.*: each a: {x: $x} => {y: $x}",
        "each a: [[[[[[[[[[[$x]]]]]]]]]]] => $x",
    ],
)
def test_the_deepest_moves_stay_within_the_limits_of_mongodb(collection, text):
    collection.insert_one({"a": 1})
    for version in (1, 2):
        moves = parse_rules(text).at_version(version).moves_for("d.c")
        assert len(bson.encode({"": moves.stages})) < 100_000
        assert collection.aggregate(moves.survey).next()["current"]["a"] == 1
        assert "a" in set(read_by_expression(moves.is_old)) or "*" in text
