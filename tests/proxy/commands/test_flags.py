import bson
import pytest
from bson import Binary
from bson.raw_bson import RawBSONDocument
from pymongo import CursorType
from pymongo.errors import OperationFailure

from tests.support.people import ANN, FLAG, PLAIN_ANN, ids, person

WAYS = {
    "comment": ({}, FLAG),
    "comment document": ({}, {"comment": {"reasoning": True, "trace": 7}}),
    "$comment": ({"$comment": "reasoning"}, {}),
    "$reasoning": ({"$reasoning": True}, {}),
    "$reasoning in $and": ({"$and": [{"$reasoning": True}]}, {}),
}


def assert_reasons(people, filter, options):
    database = people.database
    assert ids(people.find(filter, **options)) == ids(people.find(PLAIN_ANN))
    assert people.count_documents(filter, **options) == 9
    assert database.command("count", "people", query=filter, **options)["n"] == 9
    assert people.distinct("kind", filter, **options) == [0, 1, 2]
    assert len(list(people.aggregate([{"$match": filter}], **options))) == 9
    for command in (
        {"find": "people", "filter": filter},
        {"count": "people", "query": filter},
        {"distinct": "people", "key": "kind", "query": filter},
        {"aggregate": "people", "pipeline": [{"$match": filter}], "cursor": {}},
    ):
        for reply in (database.command("explain", command | options), database.command("explain", command, **options)):
            assert "queryPlanner" in reply
            assert reply["reasoning"]["paths"] == ["actor.name", "login", "user"]


@pytest.mark.parametrize("way", WAYS)
def test_each_flag_works_on_each_read(people, way):
    in_filter, options = WAYS[way]
    assert_reasons(people, ANN | in_filter, options)


def test_the_app_name_flags_every_read(default_proxy, people):
    assert_reasons(default_proxy.connect(appname="reasoning")[people.database.name].people, ANN, {})


def test_always_flags_the_reads_of_its_namespaces_only(default_proxy, database_name):
    database = default_proxy.client[f"always_{database_name}"]
    for name in ("people", "people2"):
        database[name].insert_many([person(number) for number in range(12)])
    assert_reasons(database.people, ANN, {})
    assert database.people2.count_documents(ANN) == 3
    assert database.people.count_documents(ANN | {"$reasoning": False}) == 3
    assert len(list(database.people.find(ANN, comment={"reasoning": False}))) == 3


@pytest.mark.parametrize("comment", ["no reasoning", "Reasoning", {"reasoning": "later"}, ["reasoning"]])
def test_other_comments_are_left_alone(people, comment):
    assert ids(people.find(ANN, comment=comment)) == [0, 6, 9]
    assert "reasoning" not in people.find(ANN, comment=comment).explain()
    assert people.update_many(ANN, {"$set": {"seen": "reasoning"}}, comment=comment).modified_count == 3


@pytest.mark.parametrize("filter", [{"$reasoning": "yes"}, {"$reasoning": False, "$comment": "reasoning"}])
def test_an_unclear_flag_is_an_error(people, filter):
    with pytest.raises(OperationFailure, match="reasoning") as failure:
        people.find_one(filter)
    assert failure.value.code == 2


@pytest.mark.parametrize(
    "attempt",
    [
        lambda c: c.insert_one({}, **FLAG),
        lambda c: c.watch(**FLAG),
        lambda c: c.find_one(ANN, cursor_type=CursorType.TAILABLE, **FLAG),
        lambda c: c.list_indexes(**FLAG),
        lambda c: c.database.aggregate([{"$documents": [{}]}], **FLAG),
        lambda c: c.database.command("explain", {"delete": "people", "deletes": [{"q": ANN, "limit": 0}]}, **FLAG),
    ],
)
def test_a_flag_that_cannot_be_honoured_is_an_error(people, attempt):
    before = list(people.find())
    with pytest.raises(OperationFailure, match="reasoning cannot be applied to"):
        attempt(people)
    assert list(people.find()) == before


def test_implied_reasoning_leaves_writes_streams_and_tailing_alone(default_proxy, people):
    database = default_proxy.connect(appname="reasoning")[people.database.name]
    with database.people.watch([{"$match": {"fullDocument.user": "ann"}}]) as stream:
        database.people.insert_many([person(13), person(12)])
        assert next(stream)["fullDocument"]["_id"] == 12
    database.people.aggregate([{"$match": ANN}, {"$out": "copy"}])
    assert ids(database.copy.find()) == [0, 6, 9, 12]
    assert database.people.delete_many(ANN).deleted_count == 4
    log = database.create_collection("log", capped=True, size=10_000)
    log.insert_many([person(1), person(0)])
    assert next(log.find(ANN, cursor_type=CursorType.TAILABLE))["_id"] == 0
    assert [index["name"] for index in log.aggregate([{"$indexStats": {}}])] == ["_id_"]


def test_implied_reasoning_gives_the_bare_form(default_proxy, people):
    implied = default_proxy.connect(appname="reasoning")[people.database.name].people
    assert implied.find_one({"_id": 1}, {"user": 1}) == {"_id": 1, "user": "ann"}
    assert implied.find_one({"_id": 1}, {"user": 1}, **FLAG) == {"_id": 1, "user": ["ann"]}


def test_a_repeated_key_is_refused_rather_than_dropped(people):
    twice = bson.encode({"$or": [ANN], "$xx": [{"kind": 1}]}).replace(b"$xx", b"$or")
    with pytest.raises(OperationFailure, match="repeated key"):
        people.database.command("find", "people", filter=RawBSONDocument(twice), **FLAG)


def test_a_write_that_pymongo_could_not_decode_is_relayed(people):
    change = bson.encode({"$set": {"note": "reasoning", "odd": Binary(b"abc", 5)}}).replace(b"\5abc", b"\4abc")
    updates = [{"q": {"_id": 0}, "u": RawBSONDocument(change)}]
    assert people.database.command("update", "people", updates=updates)["nModified"] == 1
