"""`check`, `serve`, `index --apply` and `migrate --finish`, from an older application's indexes to the twin's."""

import asyncio
import itertools
import json

import pytest
from pymongo.errors import DuplicateKeyError

from proxy.indexes.audit import examine
from proxy.indexes.upkeep import IndexedCollection
from rewriting import parse_rules
from tests.proxy.indexes.conftest import MOVES
from tests.proxy.indexes.test_declaring import ANN, BOB, DECLARATIONS, EVE
from tests.support.cli import run_cli


def indexed(collection):
    return IndexedCollection.of(collection, parse_rules(MOVES).moves_for(collection.full_name))


def problems(collection):
    return [f"{each.message}: {each.hint}" for each in asyncio.run(examine(indexed(collection), thoroughly=True))]


def mend(collection):
    asyncio.run(indexed(collection).apply(asyncio.run(indexed(collection).whole_plan())))


@pytest.mark.parametrize(
    ("key", "options", "said", "is_mended"),
    [
        ("mail", {"unique": True}, "duplicate null", True),
        ("email", {"unique": True}, "files older documents under null", True),
        ("email", {"unique": True, "sparse": True}, "each write of its key reads the whole collection", True),
        ("email", {}, "queries on its key read the whole collection", True),
        ("meta.until", {"expireAfterSeconds": 9}, "does not expire older documents", True),
        ([("title", "text")], {}, "searches are refused", True),
        ([("place", "2dsphere")], {}, "searches are refused", True),
        ("mail", {"unique": True, "sparse": True}, "createIndex({ email: 1 }, { unique: true", False),
        ("expires", {"expireAfterSeconds": 9}, "never expires once it is current", False),
        ("madeAt", {"expireAfterSeconds": 9}, "judges older documents by their stored keys", False),
        ([("login", "text")], {}, "cannot be searched", False),
    ],
)
def test_an_index_that_does_not_fit_is_reported_with_its_mend(people, key, options, said, is_mended):
    people.fill(ANN)
    people.stored.create_index(key, **options)
    assert said in problems(people.stored)[0]
    assert ("mongoreason index" in problems(people.stored)[0]) == is_mended
    shown = people.seen.index_information()
    mend(people.stored)
    assert (problems(people.stored) == [], people.seen.index_information()) == (is_mended, shown)


@pytest.mark.parametrize(
    ("validator", "said"),
    [
        ({"$jsonSchema": {"required": ["mail"]}}, "requires the old key mail"),
        ({"mail": {"$type": "string"}}, "requires the old key mail"),
        ({"$jsonSchema": {"required": ["email"]}}, "requires the new key email"),
        ({"$jsonSchema": {"properties": {"mail": {"maxLength": 9}}}}, "tests the old key mail and not email"),
        ({"$jsonSchema": {"patternProperties": {"^t": {"bsonType": "string"}}}}, "refuses the current form of"),
        ({"$jsonSchema": {"anyOf": [{"required": ["mail"]}, {"required": ["email"]}]}}, None),
    ],
)
def test_a_validator_that_does_not_fit_is_reported(people, validator, said):
    people.fill(ANN)
    people.stored.database.command("collMod", "people", validator=validator)
    found = problems(people.stored)
    assert [said in each and "collMod" in each for each in found] == ([True] if said else [])


def test_duplicates_that_an_older_writer_left_are_reported(people):
    people.seen.create_index("email", unique=True)
    people.stored.insert_many([{"_id": 1, "mail": "a"}, {"_id": 2, "email": "a"}])
    (problem,) = problems(people.stored)
    assert 'holds { email: "a" } twice' in problem and "{ _id: 1 } or { _id: 2 }" in problem


class Killed(BaseException):
    pass


@pytest.mark.parametrize("step", ["replace", "finish"])
def test_a_key_stays_unique_wherever_a_replacement_is_killed(people, step):
    key = "mail" if step == "replace" else "email"
    people.stored.insert_one({key: "a"})
    (people.stored if step == "replace" else people.seen).create_index(key, unique=True)
    shown, whole = people.seen.index_information(), indexed(people.stored)
    for fatal in itertools.count(1):
        changes = itertools.count()

        async def run(command, changes=changes, fatal=fatal):
            if next(iter(command)) in ("createIndexes", "dropIndexes") and next(changes) == fatal:
                raise Killed
            reply = await whole.run(command)
            with pytest.raises(DuplicateKeyError):
                people.stored.insert_one({key: "a"})
            assert people.seen.index_information() == shown
            return reply

        mortal = IndexedCollection(run, whole.namespace, whole.moves)
        try:
            if step == "replace":
                asyncio.run(mortal.apply(asyncio.run(mortal.whole_plan())))
            else:
                asyncio.run(mortal.store_as_declared())
                asyncio.run(mortal.drop_undeclared())
            break
        except Killed:
            continue
    assert fatal > 1
    if step == "finish":
        assert people.stored.index_information() == shown
    else:
        people.stored.insert_many([{"email": "b"}, {"email": "c"}])


def test_serve_and_check_report_and_finish_leaves_the_twin(people, mongod, start_proxy, tmp_path):
    people.fill(ANN, BOB, EVE)
    name, rules = people.stored.full_name, tmp_path / "people.rules"
    rules.write_text(MOVES.replace("*.people*", name).partition("[*.prices]")[0])
    people.stored.create_index("mail", unique=True)

    def cli(*arguments, code=0):
        result = run_cli(*arguments, "--rules", rules, "--upstream", mongod.uri, "--json")
        assert result.returncode == code, result.stderr
        return json.loads(result.stdout)

    (logged,) = start_proxy(mongod, rules.read_text()).events("an index or a validator does not fit the moves")
    assert logged["mend"] == f"run `mongoreason index {name} --apply`"
    assert logged["problem"] in [each["message"] for each in cli("check")["warnings"]]
    assert cli("index", name, "--apply")["dropped"] == [{"collection": "people", "name": "mail_1"}]
    people.agree(lambda each: each.create_indexes(DECLARATIONS))
    before = people.stored_names()
    assert (cli("migrate", name, "--finish", code=1)["ended"], people.stored_names()) == (False, before)
    cli("migrate", name, "--apply")
    assert cli("migrate", name, "--finish")["ended"]
    people.agree(lambda each: each.create_indexes(DECLARATIONS))
    assert people.stored.index_information() == people.twin.index_information()
    assert list(people.stored.find()) == list(people.twin.find())
    assert people.stored.database.list_collection_names() == ["people"]
