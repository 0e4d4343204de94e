"""A read that repeats an earlier one's shape skips the planner. Whatever has changed meanwhile must still show."""

import datetime

import bson
import pytest
from pymongo.errors import OperationFailure

from tests.support.faults import failing
from tests.support.mongod import Mongod
from tests.support.plan_counts import plans_run
from tests.support.raw_wire import RawConnection, body, msg
from tests.support.waiting import wait_until

MOVES = "mail => email\n{made: $t} => {at: toDate($t)}\n{owner: $o} => {ownerId: toObjectId($o)}"
SIZE = 400
OPENING = datetime.datetime(2024, 1, 1)


def current(number):
    at, owner = OPENING + datetime.timedelta(hours=number), bson.ObjectId(f"{number % 50:024x}")
    return {"_id": number, "email": f"user{number:03}", "at": at, "ownerId": owner}


def old(number):
    _, email, at, owner = current(number).values()
    return {"_id": number, "mail": email, "made": f"{at.isoformat()}.000Z", "owner": str(owner)}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its own, since a read that depends on a summary is prepared only while nobody writes."""
    with Mongod(tmp_path_factory.mktemp("prepared"), replica_set="prepared") as running:
        yield running


@pytest.fixture(scope="module")
def proxy(server, start_module_proxy):
    return start_module_proxy(server, MOVES, "--always", "*.people")


@pytest.fixture(scope="module")
def client(proxy):
    return proxy.connect(appname="prepared")


@pytest.fixture
def people(server, client, database_name):
    stored = server.client[database_name].people
    stored.insert_many((old if number % 2 else current)(number) for number in range(SIZE))
    for key in ("email", "mail", "at", "made", "ownerId", "owner"):
        stored.create_index(key)
    return client[database_name].people


def when_prepared(client, warm, then):
    """What `then` gives straight after `warm`, in a round where both were prepared."""

    def attempt():
        warm()
        with plans_run(client) as run:
            warm()
            found = then()
        return run["prepared"] == 2 and [found]

    return wait_until(attempt, "two prepared reads")[0]


def prepare(client, read):
    when_prepared(client, read, read)


def latest(people):
    return list(people.find().sort("at", -1).limit(3))


READS = {
    "_id": (lambda c, n: list(c.find({"_id": n})), lambda n: [current(n)]),
    "a renamed key": (lambda c, n: list(c.find({"email": f"user{n:03}"})), lambda n: [current(n)]),
    "a converted key": (
        lambda c, n: sorted(each["_id"] for each in c.find({"ownerId": current(n)["ownerId"]})),
        lambda n: list(range(n % 50, SIZE, 50)),
    ),
    "a page of a range": (
        lambda c, n: list(c.find({"at": {"$gte": current(n)["at"]}}).sort("at").limit(2)),
        lambda n: [current(n), current(n + 1)],
    ),
    "a count": (lambda c, n: c.count_documents({"email": {"$lte": f"user{n:03}"}}), lambda n: n + 1),
    "distinct": (lambda c, n: c.distinct("email", {"_id": n}), lambda n: [f"user{n:03}"]),
}


@pytest.mark.parametrize("name", READS)
def test_each_read_gets_its_own_constants(client, people, name):
    read, expected = READS[name]
    for number in (301, 3, 8):
        assert when_prepared(client, lambda: read(people, 310), lambda n=number: read(people, n)) == expected(number)


@pytest.mark.parametrize("text", ["$email\0", "a\0\x02b\0\0\0", "$$ROOT "])
def test_a_constant_stays_text(server, client, people, text):
    server.client[people.database.name].people.insert_one({"_id": "odd", "mail": text})
    found = when_prepared(
        client, lambda: people.find_one({"email": "user007"}), lambda: people.find_one({"email": text})
    )
    assert found == {"_id": "odd", "email": text}


def test_strings_that_share_their_total_length_are_told_apart(server, client, people):
    server.client[people.database.name].people.insert_many(
        [{"_id": "a", "mail": "abc", "name": "de"}, {"_id": "b", "mail": "ab", "name": "cde"}]
    )
    prepare(client, lambda: people.find_one({"email": "abc", "name": "de"}))
    assert people.find_one({"email": "ab", "name": "cde"})["_id"] == "b"


def test_a_write_since_the_summary_is_seen(server, client, people):
    prepare(client, lambda: latest(people))
    server.client[people.database.name].people.insert_one({"_id": "odd", "made": "March 5 2031"})
    assert latest(people) == [{"_id": "odd", "at": datetime.datetime(2031, 3, 5)}, current(399), current(398)]


def test_a_conflict_is_left_to_mongodb(server, client, people):
    prepare(client, lambda: people.find_one({"email": "user007"}))
    server.client[people.database.name].people.update_one({"_id": 7}, {"$set": {"email": "user999"}})
    assert people.find_one({"email": "user007"}) is None
    assert people.find_one({"email": "user999"})["mail"] == "user007"


def test_reloaded_moves_apply_at_once(server, start_proxy, people):
    proxy = start_proxy(server, MOVES, "--always", "*.people")
    client = proxy.connect()
    own = client[people.database.name].people
    prepare(client, lambda: own.find_one({"_id": 301}, {"made": 0, "owner": 0, "at": 0, "ownerId": 0}))
    proxy.rules_file.write_text("mail => address")
    client.admin.command("mongoreason", "reload")
    found = own.find_one({"_id": 301}, {"made": 0, "owner": 0, "at": 0, "ownerId": 0})
    assert found == {"_id": 301, "address": "user301"}


def test_a_collection_that_has_become_a_view_is_read_as_one(server, client, people):
    prepare(client, lambda: people.find_one({"_id": 301}))
    server.client[people.database.name].others.insert_one({"_id": 301, "mail": "kept"})
    people.drop()
    people.database.create_collection("people", viewOn="others", pipeline=[{"$project": {"to": "$email"}}])
    assert people.find_one({"_id": 301}) == {"_id": 301, "to": "kept"}


def test_clients_of_two_versions_share_no_plan(server, start_proxy, people):
    proxy = start_proxy(server, "mail => email")
    newest, oldest = (proxy.connect(appname=f"reasoning-v{n}")[people.database.name].people for n in (2, 1))
    projection = {"mail": 1, "email": 1}
    prepare(newest.database.client, lambda: newest.find_one({"_id": 301}, projection))
    assert oldest.find_one({"_id": 301}, projection) == {"_id": 301, "mail": "user301"}


def test_a_cursor_belongs_to_the_session_that_opened_it(client, people):
    def first_and_rest():
        with client.start_session(causal_consistency=False) as session:
            found = people.find({"email": {"$gte": "user390"}}, batch_size=3, session=session)
            return sorted(each["_id"] for each in found)

    with client.start_session(causal_consistency=False) as other:
        found = when_prepared(
            client,
            lambda: list(people.find({"email": {"$gte": "user399"}}, batch_size=3, session=other)),
            first_and_rest,
        )
    assert found == list(range(390, SIZE))


def test_an_answer_that_has_grown_long_is_whole(server, client, people):
    prepare(client, lambda: list(people.find({"email": "user007"})))
    server.client[people.database.name].people.insert_many({"mail": "user007"} for _ in range(1500))
    assert [each["email"] for each in people.find({"email": "user007"})] == ["user007"] * 1501


@pytest.mark.parametrize("read", [lambda c: c.find_one({"email": "user007"}), latest], ids=["a look-up", "a page"])
def test_a_killed_read_is_not_made_again(server, client, people, read):
    prepare(client, lambda: read(people))
    killing = failing(server.client, ["find"], {"times": 1}, errorCode=11601, appName="prepared")
    with killing, pytest.raises(OperationFailure) as raised:
        read(people)
    assert raised.value.code == 11601


def test_text_that_is_not_utf_8_is_refused_as_ever(proxy, client, people):
    find = msg(body({"find": "people", "filter": {"email": "user007"}}, people.database.name))
    with RawConnection(proxy.port) as connection:
        prepare(client, lambda: connection.ask(find))
        assert "not UTF-8" in connection.ask(find.replace(b"user007", b"user00\xff")).body["errmsg"]
