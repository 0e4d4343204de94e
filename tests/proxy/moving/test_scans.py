"""`check` and `explain` name the reads that no index narrows under the user's moves."""

import datetime

import pytest

from rewriting import parse_rules
from rewriting.moves.scans import of_key
from tests.support.cli import run_cli

EVERY_USE = ["equality", "range", "sort", "$lookup"]
MOVES = """
{created: $t} => {at: toDate($t)}
{number: $n} => {seq: toInt($n)}
{raw: $t} => {title: trim($t)}
{fee: $f} => {price: multiply($f, 100)}
"""
START = datetime.datetime(2024, 1, 1)


@pytest.mark.parametrize(
    ("move", "uses"),
    [
        ("old => k", []),
        ('when {kind: "a"}: old => k', []),
        ("{old: $v} => {k: toDate($v)}", []),
        ("{old: $v} => {k: toObjectId($v)}", []),
        ("{old: $v} => {k: toInt($v)}", ["range", "sort"]),
        ('when {kind: "a"}: {old: $v} => {k: toDate($v)}', ["sort", "$lookup"]),
        ('{a: $a, b: $b} => {k: concat($a, " ", $b)}', ["range", "sort"]),
        ("{k: $v} => {k: toLower($v)}", ["range", "sort", "$lookup"]),
        ("{old: $v} => {k: [$v]}", ["sort"]),
        ("{old: $v} => {k: trim($v)}", EVERY_USE),
        ("{a: $v} => {b: trim($v)}\nb => k", EVERY_USE),
    ],
)
def test_the_uses_of_a_key_that_may_scan(move, uses):
    assert [each.use for each in of_key("k", parse_rules(move).moves_for("any.things"))] == uses


@pytest.fixture(scope="module")
def things(mongod):
    direct = mongod.client["scans"].things
    direct.drop()
    days = ((number, START + datetime.timedelta(days=number)) for number in range(400))
    direct.insert_many({"created": f"{day:%Y-%m-%d}", "number": str(n), "raw": f" {n}", "price": 1} for n, day in days)
    for key in ("at", "created", "seq", "number", "price"):
        direct.create_index(key)
    yield direct
    mongod.client.drop_database(direct.database)


def test_check_lists_the_indexed_keys_that_older_documents_have(mongod, things, tmp_path):
    rules = tmp_path / "things.rules"
    rules.write_text(f"[{things.full_name}]{MOVES}")
    lines = run_cli("check", rules, "--upstream", mongod.uri).stdout.partition("may scan")[2].splitlines()
    assert (lines[1].split()[-4:], lines[2]) == ([things.full_name, "seq", "range,", "sort"], "")
    shown = run_cli("explain", things.full_name, '{title: "7"}', "--rules", rules, "--upstream", mongod.uri)
    assert "no index narrows the filter on title" in shown.stdout


def test_explain_tells_what_this_read_scans(mongod, things, start_proxy):
    proxied = start_proxy(mongod, MOVES, "--always", things.full_name).connect()[things.database.name].things

    def scans(filter, **options):
        found = proxied.find(filter, **options).explain()["reasoning"]["scans"]
        return [(each["key"], each["use"]) for each in found]

    assert scans({"at": {"$gte": START}}) == scans({"seq": 7}) == scans({}, sort=[("at", 1)], limit=5) == []
    assert scans({"at": {"$gte": START}}, collation={"locale": "fr"}) == [("at", "filter")]
    assert scans({"seq": {"$gt": 7}, "title": "7"}) == [("seq", "filter"), ("title", "filter")]
    assert scans({}, sort=[("seq", -1)], limit=5) == [("seq", "sort")]
