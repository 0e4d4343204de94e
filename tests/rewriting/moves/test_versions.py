import datetime

import pytest
from bson import ObjectId

from rewriting import RuleError, Rules, Unsupported, parse_rules
from rewriting.moves.candidates import Candidates
from rewriting.moves.reads.change_streams import current_events

DAY = datetime.datetime(2024, 3, 2)
ID = ObjectId("65e2f1800000000000000000")
ORDERS = """
mail => email
version 3
{created: $t} => {placedAt: toDate($t)}
  back {placedAt: $d} => {created: formatDate($d, "%Y-%m-%dT%H:%M:%SZ")}
{first: $f, last: $l} => {name: concat($f, " ", $l)}
  back {name: $n} => {first: split($n, " ", 0), last: split($n, " ", -1)}
"""
OLD = {"created": "2024-03-02T00:00:00Z", "first": "A", "last": "B"}
NEW = {"email": "a", "placedAt": DAY, "name": "A B"}
UNFIT = {"placedAt": DAY.replace(microsecond=5000), "name": "A B C"}


def form_of(collection, rules, document):
    collection.replace_one({"_id": 1}, document, upsert=True)
    return collection.aggregate([*rules.current_form("d.c"), {"$unset": "_id"}]).next()


@pytest.mark.parametrize(
    ("text", "version", "stored", "seen"),
    [
        (ORDERS, 1, NEW, {"mail": "a", **OLD}),
        (ORDERS, 2, NEW, {"email": "a", **OLD}),
        (ORDERS, 2, {"mail": "a", "created": "2024-3-2"}, {"email": "a", "created": "2024-3-2"}),
        (ORDERS, 3, {"mail": "a", **OLD}, NEW),
        (ORDERS, 1, UNFIT, UNFIT),
        (ORDERS, 1, {"created": None, "placedAt": DAY}, {"created": None, "placedAt": DAY}),
        (ORDERS, 1, {"mail": None, "email": "a"}, {"mail": "a"}),
        ('{e: $x, g: "a"} => {f: $x}', 1, {"e": 2, "f": 2}, {"e": 2, "f": 2}),
        ("{tag: $t} => {tags: [$t]}", 1, {"tag": None, "tags": ["a"]}, {"tag": None, "tags": ["a"]}),
        ("items => lines\nwithin lines: product => sku", 1, {"lines": [{"sku": 1}]}, {"items": [{"product": 1}]}),
        ("city => address.city", 1, {"address": {"city": 1}}, {"city": 1}),
        ("{tag: $t} => {tags: [$t]}", 1, {"tags": [1]}, {"tag": 1}),
        ("{tag: $t} => {tags: [$t]}", 1, {"tags": [1, 2]}, {"tags": [1, 2]}),
        ('{s: "A"} => {s: "a"}\n{s: "B"} => {s: "b"}', 1, {"s": "b"}, {"s": "B"}),
        ('{s: "A"} => {s: "a"}\n  back {s: "a"} => {s: "A"}\n{s: "B"} => {s: "a"}', 1, {"s": "a"}, {"s": "A"}),
        ("{t: ?t} => {tags: [{name: ?t}]}", 1, {"tags": [{"name": [1]}]}, {"t": [1]}),
        ("{t: ?t} => {tags: [{name: ?t}]}", 1, {"tags": [{"name": 1, "n": 2}]}, {"tags": [{"name": 1, "n": 2}]}),
        (
            "{t: $t} => {l: [{n: toInt($t)}]}\n back {l: [{n: $n}]} => {t: toString($n)}",
            1,
            {"l": [{"n": 1}]},
            {"t": "1"},
        ),
        ("{s: []} => {s: {}}", 1, {"s": {}}, {"s": []}),
        ("{} => {a: 1}\n{b: _} => {}", 1, {"a": 1, "b": 2}, {"a": 1, "b": 2}),
        ("when {k: 1}: a => b", 1, {"k": 2, "b": 1}, {"k": 2, "b": 1}),
        ("when {b: {$exists: false}}: a => b", 1, {"b": 1}, {"a": 1}),
        ("each c: $u => toObjectId($u)\n  back $u => toString($u)", 1, {"c": [ID, 5]}, {"c": [str(ID), 5]}),
        (
            "when {r: $r}: within l: {p: $p} => {q: multiply($p, $r)}\n  back {q: $q} => {p: divide($q, $r)}",
            1,
            {"r": 2, "l": [{"q": 6}]},
            {"r": 2, "l": [{"p": 3}]},
        ),
        ("{n: $n} => {n: toInt($n)}\nversion 3\nn => total", 2, {"total": 2}, {"n": 2}),
        ("{n: $n} => {n: toInt($n)}\nversion 3\nn => total", 2, {"total": 2.5}, {"total": 2.5}),
        (
            "{t: $t, t: {$lt: 50}} => {t: multiply($t, 10)}\n back {t: $t} => {t: divide($t, 10)}",
            1,
            {"t": 70},
            {"t": 7},
        ),
        ("{t: $t, t: {$lt: 50}} => {t: multiply($t, 10)}\n back {t: $t} => {t: divide($t, 10)}", 1, {"t": 7}, {"t": 7}),
    ],
)
def test_the_form_of_a_version(collection, text, version, stored, seen):
    rules = parse_rules(text)
    older = rules.at_version(version)
    assert form_of(collection, older, stored) == seen == form_of(collection, older, seen)
    assert form_of(collection, rules, seen) == form_of(collection, rules, stored)


def test_a_stream_of_a_whole_database_gets_the_same_form(collection):
    older = parse_rules(f"[d.c]\n{ORDERS}\n[d.other]\nx => mail").at_version(1)
    collection.insert_one({"ns": {"db": "d", "coll": "c"}, "fullDocument": NEW})
    stages = current_events({}, older.moves_in("d"), among=".*")
    assert collection.aggregate(stages).next()["fullDocument"] == {"mail": "a", **OLD}


def test_a_renamed_key_is_found_by_its_places_in_every_version():
    rules = parse_rules("a => b\nversion 3\nb => c")
    for version, key in enumerate("abc", 1):
        sources = rules.at_version(version).moves_for("d.c").sources((key,))
        assert (sources.places[0], set(sources.places), sources.doubts) == ((key,), {("a",), ("b",), ("c",)}, ())


def test_the_newest_version():
    texts = ["a -> b", "a => b", "a => b\nversion 5"]
    assert [parse_rules(text).newest_version for text in texts] == [1, 2, 5]
    rules = Rules.combine([parse_rules("[d.one]\nversion 3\na => b"), parse_rules("[d.two]\na => b")])
    assert [move.text for move in rules.at_version(1).at_version(2).moves] == ["a => b", "back b => a"]
    for version in (0, 4):
        with pytest.raises(Unsupported, match=f"no version {version}"):
            rules.at_version(version)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{n: $n} => {m: toInt($n)}", "add a line `back"),
        ("{a: ?x, b: _} => {c: ?x}", "has no way back"),
        ('{s: "A"} => {s: "a"}\n{s: "B"} => {s: "a"}', "gives the same value"),
        ("when {v: 1}: {n: $n} => {n: add($n, 1)}\n back {n: $n} => {n: add($n, -1)}\n{v: 1} => {v: 2}", "never moved"),
    ],
)
def test_only_the_versions_before_a_move_with_no_way_back_are_refused(text, words):
    rules = parse_rules(f"{text}\nversion 3\nx => y")
    assert rules.at_version(2).moves[-1].text == "back y => x"
    with pytest.raises(RuleError, match=words):
        rules.at_version(1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("version 1", "whole number from 2"),
        ("version 2.5", "whole number from 2"),
        ("version 3\na => b\nversion 2\nc => d", "in the order of their versions"),
        ("back b => a", "follows no move"),
        ("a -> b\nback b => a", "follows no move"),
        ("a => b\nback b => a\nback b => a", "follows no move"),
        ("a => b\n[d.c]\nback b => a", "follows no move"),
        ("within l: a => b\nback within m: b => a", "where its move does"),
        ("a => b\nback $x => $x", "names its keys"),
        ("a => b\nback b => _id", "cannot touch _id"),
        ("{a: $x} => {b: $y}\nback b => a", "$y does not occur"),
    ],
)
def test_a_line_that_cannot_be_used_is_refused(text, words):
    with pytest.raises(RuleError) as raised:
        parse_rules(text)
    (problem,) = raised.value.problems
    assert words in str(problem)


PRINTED = """
{created: $t} => {at: toDate($t)}
  back {at: $d} => {created: formatDate($d, "%Y-%m-%dT%H:%M:%SZ")}
{ownerId: $o} => {owner: toObjectId($o)}
  back {owner: $o} => {ownerId: toString($o)}
{code: $n} => {code: toInt($n)}
  back {code: $n} => {code: toString($n)}
code => number
"""


@pytest.mark.parametrize(
    ("filter", "found"),
    [
        ({"created": "2024-03-05T00:00:00Z"}, [3]),
        ({"created": {"$in": ["2024-03-05T00:00:00Z", "2024-03-02T00:00:00Z"]}}, [0, 3]),
        ({"created": {"$gt": "2024-03-31T00:00:00Z", "$lte": "2024-04-02T00:00:00Z"}}, [30, 31]),
        ({"created": {"$gte": "2024-03-30", "$lt": "2024-04"}}, [28, 29]),
        ({"ownerId": f"{171:024x}"}, [171]),
        ({"code": {"$in": ["7", "12"]}}, [7, 12]),
    ],
)
def test_an_older_version_finds_newer_documents_by_an_index(collection, filter, found):
    collection.insert_many(
        {"_id": n, "at": DAY + datetime.timedelta(days=n), "owner": ObjectId(f"{n:024x}"), "number": n}
        for n in range(200)
    )
    for key in ("created", "at", "ownerId", "owner", "code", "number"):
        collection.create_index(key)
    moves = parse_rules(PRINTED).at_version(1).moves_for("d.c")

    def ids(filter, **options):
        stages = [{"$match": Candidates().of_filter(filter, moves.moves)}, *moves.stages, {"$match": filter}]
        return sorted(each["_id"] for each in collection.aggregate(stages, **options))

    assert ids(filter) == found
    explained = collection.find(Candidates().of_filter(filter, moves.moves)).explain()
    assert explained["executionStats"]["totalDocsExamined"] <= len(found) + 2
    assert ids({"ownerId": f"{171:024X}"}, collation={"locale": "en", "strength": 2}) == [171]
