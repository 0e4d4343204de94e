"""What MongoDB does once for a statement or a command, it does once through the proxy."""

import datetime
import uuid

import pytest
from bson import Binary, Int64
from pymongo.errors import OperationFailure

from tests.support.cli import Proxy, run_cli
from tests.support.faults import failing
from tests.support.mongod import Mongod
from tests.support.orders import by_id
from tests.support.raw_wire import RawConnection, body, msg, sequence
from tests.support.stepping import MOVES, Twins, current, mixed, old

INC = {"$inc": {"n": 100}}
BULK = [{"q": {"n": 2}, "u": INC}, {"q": {"state": "open"}, "u": INC, "multi": True}]


def has_bulk_write(server):
    return server.client.server_info()["versionArray"][0] >= 8


def both(twins, command):
    """The replies through the proxy and from the twin. `command` takes the database's name."""
    for collection in (twins.seen, twins.twin):
        with RawConnection(collection.database.client.address[1]) as client:
            made = command(collection.database.name)
            yield client.command(made, "admin" if "bulkWrite" in made else collection.database.name)


@pytest.mark.parametrize("size", [60, 2100])
def test_the_time_and_a_random_variable_have_one_value(twins, size):
    twins.fill(size)
    change = [{"$set": {"at": "$$NOW", "draw": "$$draw", "since": "$$since", "text": {"$literal": "$$NOW"}}}]
    twins.seen.update_many({}, change, let={"draw": {"$rand": {}}, "since": "$$NOW"})
    (at,), (draw,) = twins.stored.distinct("at"), twins.stored.distinct("draw")
    assert isinstance(at, datetime.datetime) and 0 <= draw < 1
    assert twins.stored.count_documents({"since": at, "text": "$$NOW"}) == size


@pytest.mark.parametrize("draw", [{"$sampleRate": 0.5}, {"$expr": {"$lt": [{"$rand": {}}, 0.5]}}], ids=["rate", "rand"])
def test_a_sample_is_drawn_once(twins, draw):
    """The bounds are six standard deviations from a half, and further from a quarter."""
    twins.fill(1000)
    assert 400 < twins.seen.update_many(draw | {"state": "open"}, INC).modified_count < 600
    assert 400 < twins.seen.delete_many(draw | {"n": {"$gte": 0}}).deleted_count < 600


FIRST = {
    "update": lambda c, filter: c.update_one(filter, INC).modified_count,
    "delete": lambda c, filter: c.delete_one(filter).deleted_count,
    "modify": lambda c, filter: c.find_one_and_update(filter, INC),
    "remove": lambda c, filter: c.find_one_and_delete(filter),
}


@pytest.mark.parametrize("name", FIRST)
def test_the_nearest_document_is_taken_though_it_is_old(twins, name):
    for collection, near in ((twins.stored, old), (twins.twin, current)):
        collection.insert_many([current(1) | {"at": [9, 9]}, near(2) | {"at": [1, 1]}])
        collection.create_index([("at", "2d")])
    for filter in ({"at": {"$near": [0, 0]}, "n": {"$gte": 0}}, {"at": {"$near": [0, 0]}}):
        assert twins.agree(lambda c, filter=filter: FIRST[name](c, filter))


@pytest.mark.parametrize("name", FIRST)
def test_the_oldest_document_of_a_capped_collection_is_taken(twins, name):
    for collection, form in ((twins.stored, mixed), (twins.twin, current)):
        collection.database.create_collection("c", capped=True, size=2**16).insert_many(map(form, (4, 3, 2, 1)))
    assert twins.agree(lambda c: FIRST[name](c, {"n": {"$gte": 0}}))


@pytest.mark.parametrize("validator", [{}, {"n": {"$exists": False}}], ids=["made current", "kept as stored"])
def test_a_removed_document_is_projected_as_on_the_twin(twins, validator):
    caseless = {"locale": "en", "strength": 2}
    twins.stored.database.create_collection("c", collation=caseless, validator=validator)
    twins.twin.database.create_collection("c", collation=caseless)
    twins.fill(3, old, tags=[{"name": "a"}, {"name": "B"}])
    fields = {"email": 1, "tags": {"$elemMatch": {"name": "b"}}}
    assert twins.agree(lambda c: c.find_one_and_delete({"n": 1}, fields))["tags"] == [{"name": "B"}]


@pytest.mark.parametrize("validator", [{}, {"n": {"$exists": False}}], ids=["made current", "kept as stored"])
def test_no_step_can_fail_once_the_document_is_removed(twins, validator):
    twins.stored.database.create_collection("c", validator=validator)
    twins.fill(3, old)
    present = []
    with twins.steps(lambda _: present.append(twins.stored.count_documents({"_id": 1}))):
        assert twins.seen.find_one_and_delete({"n": 1}) == current(1)
    assert set(present) == {1} and not twins.stored.count_documents({"_id": 1})


def test_a_removed_document_has_its_text_score(twins):
    twins.fill(3, old, title="green tea")
    for collection in (twins.stored, twins.twin):
        collection.create_index([("title", "text")])
    search = {"$text": {"$search": "tea"}, "n": 1}
    assert twins.agree(lambda c: c.find_one_and_delete(search, {"score": {"$meta": "textScore"}}))["score"] > 0


REFUSED = {
    "snapshot": {"readConcern": {"level": "snapshot"}},
    "another collection": {"collectionUUID": Binary.from_uuid(uuid.uuid4())},
    "a malformed option": {"ordered": "yes"},
    "a malformed last statement": {"updates": [*BULK, {"q": {}, "u": INC, "arrayFilters": 1}]},
    "an unknown write concern": {"writeConcern": {"w": 1, "bogus": 1}},
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize("statements", [BULK[:1], BULK[1:], BULK], ids=["one", "many", "bulk"])
def test_what_mongodb_refuses_is_not_applied(twins, name, statements):
    twins.fill(4)
    ours, theirs = both(twins, lambda _: {"update": "c", "updates": statements} | REFUSED[name])
    assert ours.get("writeErrors", [ours])[0]["code"] == theirs.get("writeErrors", [theirs])[0]["code"]
    assert by_id(twins.seen.find()) == list(map(current, range(4)))


def test_a_bulk_write_for_another_collection_is_not_applied(twins, mongod):
    twins.fill(4)

    def command(database):
        names = [{"ns": f"{database}.c", "collectionUUID": Binary.from_uuid(uuid.uuid4())}]
        return {"bulkWrite": 1, "nsInfo": names, "ops": [{"update": 0, "filter": {"n": 2}, "updateMods": INC}]}

    replies = [each.get("cursor", {"firstBatch": [each]})["firstBatch"][0]["code"] for each in both(twins, command)]
    # 6.0 does not know the command, and 7.0 has it switched off.
    assert replies == [{6: 59, 7: 115}.get(mongod.client.server_info()["versionArray"][0], 361)] * 2
    twins.assert_same()


def test_too_many_statements_and_unknown_options_are_refused(twins, relayed_proxy):
    twins.fill(4)
    with RawConnection(relayed_proxy.port) as client:
        statements = sequence("deletes", [{"q": {"n": 2}, "limit": 1}] * 100_001)
        assert client.ask(msg(body({"delete": "c"}, twins.seen.database.name), statements)).body["code"] == 16
    with pytest.raises(OperationFailure, match="'encryptionInformation' of update cannot go with reasoning"):
        twins.seen.database.command("update", "c", updates=BULK, encryptionInformation={"type": 1, "schema": {}})
    twins.assert_same()


@pytest.mark.parametrize(
    "fault",
    [
        {"writeConcernError": {"code": 11602, "errmsg": "interrupted"}},
        {"writeConcernError": {"code": 189, "errmsg": "stepped down"}},
        {"writeConcernError": {"code": 189, "errmsg": "stepped down"}, "errorLabels": []},
        {"errorCode": 189, "errorLabels": []},
        {"errorCode": 189},
    ],
    ids=str,
)
@pytest.mark.parametrize("retryable", [True, False])
def test_labels_are_mongodbs(twins, mongod, fault, retryable):
    twins.fill(4)
    command = {"update": "c", "updates": [{"q": {"n": {"$in": [number]}}, "u": INC} for number in (1, 2)]}

    def in_a_session(_):
        return (
            command | {"lsid": {"id": Binary.from_uuid(uuid.uuid4())}} | ({"txnNumber": Int64(1)} if retryable else {})
        )

    with failing(mongod.client, ["update"], **fault):
        ours, theirs = both(twins, in_a_session)
    keys = ("ok", "code", "n", "errorLabels", "writeConcernError")
    assert [ours.get(key) for key in keys] == [theirs.get(key) for key in keys]
    twins.assert_same()


def test_each_statement_needs_only_its_own_privilege(tmp_path):
    with (
        Mongod(tmp_path / "mongod", replica_set="roles", auth=True) as server,
        Proxy(tmp_path / "proxy", server.uri, MOVES, "--always", "*.c") as proxy,
    ):
        shop = server.client.shop
        shop.c.insert_many(map(old, range(4)))
        roles = {"clerk": {"c": ["find", "update"], "log": ["insert"]}, "cleaner": {"c": ["find", "remove"]}}
        for user, actions in roles.items():
            privileges = [
                {"resource": {"db": "shop", "collection": name}, "actions": actions[name]} for name in actions
            ]
            shop.command("createRole", user, privileges=privileges, roles=[])
            shop.command("createUser", user, pwd="secret", roles=[user], mechanisms=["SCRAM-SHA-1"])
        clerk, cleaner = (proxy.connect(username=user, password="secret", authSource="shop") for user in roles)
        assert cleaner.shop.c.find_one_and_delete({"n": 3}) == current(3)
        if has_bulk_write(server):
            update, names = {"update": 0, "filter": {"n": 1}, "updateMods": INC}, [{"ns": "shop.c"}, {"ns": "shop.log"}]
            with pytest.raises(OperationFailure, match="not authorized"):
                clerk.admin.command("bulkWrite", 1, ops=[update, {"delete": 1, "filter": {}}], nsInfo=names)
            assert shop.c.find_one({"_id": 1}) == old(1)
            reply = clerk.admin.command("bulkWrite", 1, ops=[update, {"insert": 1, "document": {}}], nsInfo=names)
            assert (reply["nModified"], reply["nInserted"]) == (1, 1)


def test_as_many_moves_as_may_be_loaded(mongod, start_proxy, database_name):
    """A debug build of MongoDB takes 200 stages in a pipeline."""
    chain = [f"link{number} => link{number + 1}" for number in range(10)]
    moves = "\n".join(["[*.c]", *chain, *(f"old{number} => new{number}" for number in range(290))])
    proxy = start_proxy(mongod, moves, "--always", "*.c")
    stored, seen = mongod.client[database_name].c, proxy.connect()[database_name].c
    stored.insert_one({"_id": 0})
    with seen.watch() as stream:
        stored.insert_many({"_id": id, "link0": 1, "old0": 2, "old289": id} for id in (1, 2))
        expected = {"_id": 1, "link10": 1, "new0": 2, "new289": 1}
        assert stream.next()["fullDocument"] == expected
    assert list(seen.aggregate([{"$match": {"new289": 1}}])) == [expected]
    assert seen.update_one({"new289": 1}, {"$inc": {"new0": 1}}).modified_count == 1
    assert stored.find_one({"_id": 1}) == expected | {"new0": 3}
    migrated = run_cli("migrate", stored.full_name, "--apply", "--rules", proxy.rules_file, "--upstream", mongod.uri)
    assert migrated.returncode == 0, migrated.stderr
    assert stored.find_one({"_id": 2}) == expected | {"_id": 2, "new289": 2}


def test_a_command_that_grows_too_large_works_or_says_so(twins, relayed_proxy):
    twins.fill(4)
    filter = {"email": {"$in": ["user2", *(letter * 2**20 for letter in "abcdefghi")]}}
    for action, expected in [
        (lambda: len(list(twins.seen.find(filter))), 1),
        (lambda: twins.seen.delete_many(filter).deleted_count, 1),
    ]:
        before = len(relayed_proxy.events("a rewritten command is too large to send"))
        try:
            assert action() == expected
        except OperationFailure as error:
            assert error.code == 10334 and "send a long list in several parts" in str(error)
            assert len(relayed_proxy.events("a rewritten command is too large to send")) > before
            twins.assert_same()


def test_a_time_series_is_written_unless_a_move_is_in_the_way(relayed_proxy, mongod, database_name):
    twins, at = Twins(relayed_proxy.client, mongod.client, database_name), datetime.datetime(2024, 1, 1)
    for collection, form in ((twins.stored, mixed), (twins.twin, current)):
        collection.database.create_collection("c", timeseries={"timeField": "at", "metaField": "tenant"})
        collection.insert_many(form(number) | {"at": at, "tenant": number // 2} for number in range(4))
    assert twins.agree(lambda c: c.update_many({"tenant": 1}, {"$set": {"tenant": 5}}).acknowledged)
    with pytest.raises(OperationFailure, match="is a time series, whose documents cannot be made current"):
        twins.seen.update_many({"tenant": 0}, INC)
    assert twins.agree(lambda c: c.delete_many({"tenant": 0}).acknowledged)
    assert twins.seen.distinct("tenant") == [5]
