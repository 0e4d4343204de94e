"""Each mode of `migrate`, without a terminal. Other writers act between its very commands."""

import datetime
import itertools
import math
from types import SimpleNamespace

import bson
import pytest
from bson import Binary, Decimal128, Int64, MaxKey, MinKey, ObjectId, Timestamp
from bson.raw_bson import RawBSONDocument
from pymongo import MongoClient, monitoring

from proxy.base.errors import UserError
from proxy.migrating import paging
from tests.support.stored_bytes import stored_bytes

MOVES = """
mail => email
within lines: product => sku
{created: $t} => {placedAt: toDate($t)}
{total: $n} => {total: toInt($n)}
{legacy: _} => {}
"""
DAY = datetime.datetime(2024, 3, 2)
# Each document, and its current form.
FORMS = [
    ({"mail": "a", "legacy": Int64(7)}, {"email": "a"}),
    ({"email": "b"}, None),
    ({"mail": "c", "email": "other"}, None),
    ({"created": "soon", "mail": "$d"}, {"created": "soon", "email": "$d"}),
    ({"created": "2024-03-02", "total": "5"}, {"placedAt": DAY, "total": 5}),
    ({"lines": [{"product": "p"}, 3, {"sku": "s"}]}, {"lines": [{"sku": "p"}, 3, {"sku": "s"}]}),
]
OLD = [{"_id": number, **old} for number, (old, _) in enumerate(FORMS)]
CURRENT = [{"_id": number, **(new or old)} for number, (old, new) in enumerate(FORMS)]


def documents(collection):
    return list(collection.find().sort("_id"))


def refusals(migration):
    return {reason: (each.count, each.samples) for reason, each in migration.refused.items() if each}


class Killed(BaseException):
    pass


class Meddler(monitoring.CommandListener):
    """Calls `act` before each command of a client."""

    def __init__(self):
        self.act = lambda command: None

    def started(self, event):
        self.act(event.command)

    def succeeded(self, event):
        pass

    def failed(self, event):
        pass


@pytest.fixture
def watched(standalone, things):
    """The same collection on a client of its own, and what meddles with that client."""
    meddler = Meddler()
    with MongoClient(standalone.uri, event_listeners=[meddler]) as client:
        yield client[things.database.name].things, meddler
        meddler.act = lambda command: None


def test_a_dry_run_counts_and_writes_nothing(things, migrate):
    things.insert_many(OLD)
    survey = migrate("dry run", MOVES, batch=4).survey
    assert (survey.documents, survey.outdated.samples) == (6, [0, 3, 4, 5])
    assert [(each.fires, each.conflicts.samples, each.failures.samples) for each in survey.effects.values()] == [
        (2, [2], []),
        (1, [], []),
        (1, [], [3]),
        (1, [], []),
        (1, [], []),
    ]
    assert (documents(things), things.database.list_collection_names()) == (OLD, ["things"])


@pytest.mark.parametrize("batch", [1, 500])
def test_apply_gives_the_current_forms_and_undo_the_very_bytes(things, migrate, batch):
    things.insert_many(OLD)
    before = stored_bytes(things)
    applied = migrate("apply", MOVES, batch=batch)
    assert (documents(things), applied.changed, list(applied.originals.values())) == (CURRENT, 4, [4])
    assert (migrate("apply", MOVES).changed, migrate("check", MOVES).survey.outdated.count) == (0, 0)
    undone = migrate("undo", batch=batch)
    assert (stored_bytes(things), undone.changed, undone.originals) == (before, 4, {})


def test_every_kind_of_id_and_value_survives_the_round_trip(things, migrate):
    ids = [
        MinKey(),
        None,
        1,
        2.5,
        Int64(2**60),
        "",
        "$a",
        {"a": 1},
        Binary(b"a", 4 + 1),
        ObjectId(),
        True,
        DAY,
        MaxKey(),
    ]
    odd = {"$top": {"$ref": 1, "a.b": [[], {}]}, "": -0.0, "n": [math.nan, Decimal128("1.10"), Timestamp(0, 0)]}
    things.insert_many([{"_id": id, "z": 1, "mail": "a", **odd} for id in ids])
    deprecated = bson.encode({"_id": 9, "mail": "a", "s": "b", "u": None, "bad": "?"})
    deprecated = deprecated.replace(b"\x02s\0", b"\x0es\0").replace(b"\x0au\0", b"\x06u\0").replace(b"?", b"\xff")
    things.insert_one(RawBSONDocument(deprecated))
    before = stored_bytes(things)
    assert migrate("apply", MOVES, batch=2).changed == things.count_documents({"email": "a"}) == len(before)
    assert migrate("undo", batch=2).changed == len(before)
    assert stored_bytes(things) == before


def test_undo_leaves_what_was_written_or_deleted_since(things, migrate):
    things.insert_many([{"_id": number, "mail": "a", "n": Int64(1)} for number in range(5)])
    migrate("apply", MOVES)
    things.update_one({"_id": 1}, {"$inc": {"n": 1}})
    things.update_one({"_id": 2}, {"$set": {"n": 1.0}})
    things.delete_one({"_id": 3})
    written = stored_bytes(things)[1:3]
    undone = migrate("undo").undone
    assert (undone.restored, undone.written_since.samples, undone.deleted_since.samples) == (2, [1, 2], [3])
    assert (stored_bytes(things)[1:3], things.distinct("_id", {"mail": "a"})) == (written, [0, 4])
    assert migrate("discard").discarded == 3
    assert things.database.list_collection_names() == ["things"]


def test_undo_goes_back_through_migrations_as_far_as_the_last_write(things, migrate):
    things.insert_many([{"_id": 0, "a": 1}, {"_id": 1, "a": 1}])
    migrate("apply", "a => b")
    things.update_one({"_id": 1}, {"$set": {"b": 2}})
    migrate("apply", "b => c")
    assert list(migrate("undo", batch=1).originals.values()) == [1]
    assert documents(things) == [{"_id": 0, "a": 1}, {"_id": 1, "b": 2}]


def test_a_move_that_a_later_one_makes_room_for_is_made_too(things, migrate):
    things.insert_one({"_id": 0, "a": 1, "b": 2})
    assert migrate("apply", "a => b\nb => c").changed == 1
    assert not migrate("check", "a => b\nb => c").survey.outdated
    migrate("undo")
    assert stored_bytes(things) == [bson.encode({"_id": 0, "a": 1, "b": 2})]


# Each document, and what it becomes if the old value wins, and if the new one does.
CONFLICTS = [
    ({"mail": "a", "email": "b"}, {"email": "a"}, {"email": "b"}),
    ({"mail": None, "email": "b"}, {"email": "b"}, {"email": "b"}),
    ({"mail": "a", "email": None}, {"email": "a"}, {"email": "a"}),
    ({"created": "2024-03-02", "placedAt": 1}, {"placedAt": DAY}, {"placedAt": 1}),
    ({"created": "soon", "placedAt": 1},) * 3,
    ({"lines": [{"product": 1, "sku": 2}]}, {"lines": [{"sku": 1}]}, {"lines": [{"sku": 2}]}),
    ({"city": "x", "address": [{"city": "y"}]}, {"address": {"city": "x"}}, {"address": [{"city": "y"}]}),
]


@pytest.mark.parametrize(("winner", "column"), [("old", 1), ("new", 2)])
def test_conflicts_are_resolved_and_can_be_undone(things, migrate, winner, column):
    moves = MOVES + 'city => address.city\n{} => {currency: "EUR"}'
    things.insert_many({"_id": id, "currency": "NOK", **each[0]} for id, each in enumerate(CONFLICTS))
    before = stored_bytes(things)
    assert migrate("check", moves).survey.in_conflict == 4
    migrate("apply", moves, winner=winner)
    assert list(things.find({}, {"_id": 0, "currency": 0})) == [each[column] for each in CONFLICTS]
    assert (things.distinct("currency"), migrate("check", moves).is_complete) == (["NOK"], True)
    migrate("undo")
    assert stored_bytes(things) == before


CHANGES = [{"$inc": {"total": 0.25}}, {"$set": {"name": "ANN"}}, {"$set": {"n": 1.0}}]


@pytest.mark.parametrize("change", CHANGES, ids=["a fraction", "letter case", "a type"])
@pytest.mark.parametrize("mode", ["apply", "undo"])
def test_a_write_just_before_ours_is_never_lost(things, migrate, watched, mode, change):
    things.database.create_collection("things", collation={"locale": "en", "strength": 1})
    twin = things.database.twin
    for collection in (things, twin):
        collection.insert_one({"_id": "x", "mail": "a", "total": 2.25, "name": "ann", "n": 1})
    moves = MOVES if mode == "apply" else "mail => email"
    if mode == "undo":
        migrate("apply", moves)
        twin.replace_one({}, things.find_one())
    twin.update_one({}, change)
    collection, meddler = watched
    once = iter([change])
    meddler.act = lambda command: command.get("update") == "things" and [things.update_one({}, each) for each in once]
    assert migrate(mode, moves * (mode == "apply"), collection).changed == (mode == "apply")
    migrate("undo")
    assert stored_bytes(things) == stored_bytes(twin)


def test_a_document_that_is_never_at_rest_is_migrated_too(things, migrate, watched):
    things.insert_one({"_id": 0, "mail": "a", "n": 0})
    collection, meddler = watched
    increments = []
    meddler.act = lambda command: increments.append(things.update_one({}, {"$inc": {"n": 1}}))
    assert migrate("apply", MOVES, collection).changed == 1
    migrate("undo")
    assert things.find_one() == {"_id": 0, "email": "a", "n": len(increments)}


@pytest.mark.parametrize("mode", ["apply", "undo"])
def test_it_may_die_before_any_command(things, migrate, watched, mode):
    things.insert_many(OLD)
    before = stored_bytes(things)
    collection, meddler = watched
    for fatal in itertools.count():
        if mode == "undo":
            migrate("apply", MOVES)
        commands = itertools.count()

        def die(command, commands=commands, fatal=fatal):
            if ("update" in command or "delete" in command) and next(commands) == fatal:
                raise Killed

        meddler.act = die
        try:
            migrate(mode, MOVES * (mode == "apply"), collection, batch=2)
            break
        except Killed:
            if mode == "apply" and fatal % 3:
                migrate("apply", MOVES)
                assert documents(things) == CURRENT
            again = migrate("undo")
            assert (stored_bytes(things), again.originals, again.undone.written_since.count) == (before, {}, 0)
    assert fatal >= 4


@pytest.mark.parametrize("command", ["aggregate", "update"])
def test_a_lost_connection_is_waited_out(standalone, things, migrate, command):
    things.insert_many(OLD)
    with MongoClient(standalone.uri, appname=things.database.name) as client:
        fault = {"failCommands": [command], "closeConnection": True, "appName": things.database.name}
        standalone.client.admin.command("configureFailPoint", "failCommand", mode={"times": 2}, data=fault)
        assert migrate("apply", MOVES, client[things.database.name].things).changed == 4
    assert documents(things) == CURRENT


@pytest.mark.parametrize("mode", ["apply", "undo"])
@pytest.mark.parametrize(
    "fault",
    [
        {"failCommands": ["aggregate", "find", "listCollections", "count"], "errorCode": 189},
        {"failCommands": ["update", "delete"], "errorCode": 11602},
        {"failCommands": ["update", "delete"], "writeConcernError": {"code": 189, "errmsg": "stepped down"}},
    ],
    ids=["a read", "a write", "a write concern"],
)
def test_an_election_is_waited_out_at_any_command(standalone, things, migrate, monkeypatch, mode, fault):
    things.insert_many(OLD)
    name, admin = things.database.name, standalone.client.admin
    clear = {"configureFailPoint": "failCommand", "mode": "off"}
    monkeypatch.setattr(paging, "time", SimpleNamespace(sleep=lambda _: admin.command(clear), monotonic=lambda: 1.0))
    with MongoClient(standalone.uri, appname=name, retryReads=False, heartbeatFrequencyMS=500) as client:
        for skipped in range(3):
            migrate("apply" if mode == "undo" else "undo", MOVES * (mode == "undo"))
            data = fault | {"appName": name}
            admin.command("configureFailPoint", "failCommand", mode={"skip": skipped}, data=data)
            try:
                assert migrate(mode, MOVES * (mode == "apply"), client[name].things).changed == 4
            finally:
                admin.command(clear)
            assert documents(things) == (CURRENT if mode == "apply" else OLD)


def test_what_mongodb_refuses_is_foreseen_listed_and_left_whole(things, migrate):
    things.database.create_collection("things", validator={"email": {"$not": {"$type": "int"}}})
    things.create_index("email", unique=True, sparse=True)
    mails = ["taken", "twice", 7, "twice", ["free", "taken"], "fine"]
    things.insert_many([{"_id": 9, "email": "taken"}, *({"_id": n, "mail": each} for n, each in enumerate(mails))])
    expected = {
        "another document has the same key in the unique index on email": (3, [0, 3, 4]),
        "the collection's validator refuses it": (1, [2]),
    }
    assert refusals(migrate("dry run", MOVES)) == expected
    applied = migrate("apply", MOVES)
    assert (refusals(applied), applied.changed, list(applied.originals.values())) == (expected, 2, [2])
    assert things.distinct("_id", {"mail": {"$exists": True}}) == [0, 2, 3, 4]
    things.database.command("collMod", "things", validator={"mail": {"$ne": "fine"}})
    assert refusals(migrate("undo")) == {"the collection's validator refuses it": (1, [5])}
    assert things.find_one(5) == {"_id": 5, "email": "fine"}


def test_large_documents_go_both_ways_or_are_listed(things, migrate):
    room = 2**24 - len(bson.encode({"_id": 0, "mail": ""}))
    things.insert_many(
        [{"_id": 0, "mail": "x" * 12_000_000, "n": 0.5}, {"_id": 1, "mail": "x" * room}, {"_id": 2, "mail": "a"}]
    )
    before = stored_bytes(things)
    applied = migrate("apply", MOVES)
    assert (applied.changed, [each for _, each in refusals(applied).values()]) == (2, [[1]])
    assert migrate("undo").changed == 2
    assert stored_bytes(things) == before


def test_a_rate_spaces_the_writes(things, migrate, monkeypatch):
    things.insert_many([{"mail": "a"} for _ in range(6)])
    naps = []
    monkeypatch.setattr(paging, "time", type("Clock", (), {"sleep": naps.append, "monotonic": lambda: 50.0}))
    assert migrate("apply", MOVES, rate=2).changed == 6
    assert naps == [0, 1, 1]


def test_each_batch_reads_only_its_own_documents(things, migrate):
    things.insert_many([{"_id": str(number) if number % 2 else number, "mail": "a"} for number in range(200)])
    things.database.command("profile", 2)
    migrate("apply", MOVES, batch=10)
    migrate("undo", batch=10)
    things.database.command("profile", 0)
    paged = things.database.system.profile.find({"command.find": {"$exists": False}, "docsExamined": {"$gt": 0}})
    assert max(max(each["docsExamined"], each["keysExamined"]) for each in paged) <= 25


@pytest.mark.parametrize("mode", ["apply", "undo"])
def test_originals_of_a_later_format_are_not_touched(things, migrate, mode):
    things.insert_one({"_id": 0, "mail": "a"})
    things.database["mongoreason.things.originals"].insert_one({"format": 2})
    with pytest.raises(UserError, match="format 2"):
        migrate(mode, MOVES * (mode == "apply"))
    assert things.find_one() == {"_id": 0, "mail": "a"}


def test_originals_of_format_1_are_read(things, migrate):
    things.insert_one({"_id": 0, "email": "a"})
    became = bytes.fromhex("1bd93410bcef51f9eac4438fe364f721b71cff38f691ba1a1d58571f9bc51b73")
    original = {"_id": {"id": 0, "became": became}, "format": 1, "at": DAY, "original": {"_id": 0, "mail": "a"}}
    things.database["mongoreason.things.originals"].insert_one(original)
    migrate("undo")
    assert things.find_one() == {"_id": 0, "mail": "a"}
