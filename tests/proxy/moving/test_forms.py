"""`when`, `each` and wildcards through the proxy and the command line, on one collection that has them all."""

import datetime

import pytest
from bson import ObjectId
from pymongo import UpdateOne

from tests.support.cli import run_cli

MOVES = """
when {kind: "mail"}: subject => title
when {_id: $i}: {} => {createdAt: toDate($i)}
when {by: ?u}: {} => {lastBy: ?u}
within runs.*: code => key
each crew: $u => toObjectId($u)
each refs: $r => {to: $r}
each columns: {name: "old"} => []
{t: $t, t: {$lt: 5}} => {t: multiply($t, 1000)}
{path: $p, path: /^[^\\/]/} => {path: concat("/", $p)}
"""
INDEXED = ["title", "createdAt", "lastBy", "runs.linux.key", "runs.2024.key", "crew", "refs.to", "columns.name", "t"]
INDEXED += ["path"]


def moment(number):
    return datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=number)


def identity(number):
    return ObjectId.from_datetime(moment(number))


def current(number):
    runs = {"linux": {"key": number}, "2024": {"key": number}, "$3.12": {"key": 0}}
    return {"_id": identity(number), "kind": "mail", "title": number, "createdAt": moment(number), "by": number} | {
        "lastBy": number,
        "runs": runs,
        "crew": [identity(number)],
        "refs": [{"to": number}],
        "columns": [{"name": number}],
        "t": 1000 * (number + 1),
        "path": f"/p{number}",
    }


def old(number):
    runs = {name: {"code": run["key"]} for name, run in current(number)["runs"].items()}
    return {"_id": identity(number), "kind": "mail", "subject": number, "by": number, "runs": runs} | {
        "crew": [str(identity(number))],
        "refs": [number],
        "path": f"p{number}",
        "columns": [{"name": "old"}, {"name": number}],
        "t": (number + 1) * (1 if number < 4 else 1000),
    }


def test_every_form_from_indexes_to_the_migration(mongod, database_name, start_proxy, tmp_path):
    stored, namespace = mongod.client[database_name].items, f"{database_name}.items"
    stored.insert_many(old(number) if number % 2 else current(number) for number in range(200))
    for key in INDEXED:
        stored.create_index(key)
    (tmp_path / "forms.rules").write_text(MOVES)

    def cli(*arguments):
        result = run_cli(*arguments, "--rules", tmp_path / "forms.rules", "--upstream", mongod.uri)
        assert result.returncode == 0, result.stderr
        return result.stdout

    cli("index", namespace, "--apply")
    items = start_proxy(mongod, MOVES, "--always", namespace).connect()[database_name].items
    wanted = {"createdAt": {"$gte": moment(3), "$lt": moment(4)}, "crew": identity(3), "t": 4000, "path": "/p3"}
    stored.database.command("profile", 2)
    for key in INDEXED:
        assert items.find({key: wanted.get(key, 3)}, comment=key).to_list() == [current(3)]
        profiled = stored.database.system.profile.find({"command.comment": key})
        assert 1 <= sum(each.get("docsExamined", 0) for each in profiled) <= 10, key
    assert len(items.find({"title": 3}).explain()["reasoning"]["moves"]) >= 1

    why = cli("why", namespace, '{"refs.to": 3}', str(identity(3)))
    assert "matches" in why and why.count("fires") == MOVES.count("=>")
    assert "runs.linux.code" in cli("explain", namespace, '{"runs.linux.key": 3}')

    with items.watch([{"$match": {"operationType": "insert"}}]) as stream:
        stored.insert_one(old(200))
        assert stream.next()["fullDocument"] == current(200)
    assert items.update_one({"crew": identity(5)}, {"$set": {"kind": "mail"}}).matched_count == 1
    assert stored.find_one(identity(5)) == current(5)
    cli("migrate", namespace, "--apply")
    assert stored.find(sort=[("_id", 1)]).to_list() == list(map(current, range(201)))


@pytest.mark.parametrize("bulk", [False, True])
def test_an_upsert_keeps_its_filter_s_values_under_a_wildcard_at_the_top(mongod, start_proxy, database_name, bulk):
    items = start_proxy(mongod, "within *: a => b", "--always", "*").connect()[database_name].items
    items.insert_one({"_id": 1, "name": "old", "x": {"a": 1}})
    names = ["old", "new"] if bulk else ["new"]
    items.bulk_write([UpdateOne({"name": name}, {"$inc": {"n": 1}}, upsert=True) for name in names])
    items.update_many({"_id": 3}, {"$inc": {"n": 1}}, upsert=True)
    assert items.find_one({"name": "new"}, {"_id": 0}) == {"name": "new", "n": 1}
    assert items.find_one({"_id": 3}) == {"_id": 3, "n": 1}
    assert items.count_documents({}) == 3
