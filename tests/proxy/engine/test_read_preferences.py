import pytest
from pymongo import WriteConcern

from tests.support.mongod import ReplicaSet
from tests.support.people import ANN, FLAG, RULES, explained, fill, ids, person
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def trio(tmp_path_factory):
    with ReplicaSet(tmp_path_factory.mktemp("trio")) as trio:
        yield trio


@pytest.fixture(scope="module")
def proxy(trio, start_module_proxy):
    return start_module_proxy(trio, RULES, "--plan", "fanout", "--partition", "spread.people=field:kind")


@pytest.fixture
def people(proxy):
    fill(proxy.connect(w=3).spread, "people", list(map(person, range(12))))
    return proxy.connect(readPreference="secondaryPreferred").spread.people


@pytest.fixture
def secondaries(trio):
    primary = trio.primary()
    return [member for member in trio.members if member is not primary]


def finds(members):
    return [member.client.admin.command("serverStatus")["metrics"]["commands"]["find"]["total"] for member in members]


def test_a_fan_out_is_spread_over_the_secondaries(proxy, people, secondaries):
    def reaches_both():
        before = finds(secondaries)
        assert len(ids(people.find(ANN, **FLAG))) == 9
        return all(after > earlier for after, earlier in zip(finds(secondaries), before, strict=True))

    wait_until(reaches_both, "both secondaries to serve one read")
    assert (
        people.count_documents(ANN, **FLAG) == people.database.command("count", "people", query=ANN, **FLAG)["n"] == 9
    )
    assert people.distinct("user", **FLAG) == ["ann", "bob"]
    assert people.distinct("kind", ANN, **FLAG) == [0, 1, 2]
    assert len(list(people.find(ANN, skip=1, limit=5, batch_size=2, **FLAG))) == 5


def test_a_causal_session_reads_its_own_writes_there(people):
    with people.database.client.start_session() as session:
        for number in range(12, 24):
            people.with_options(write_concern=WriteConcern(1)).insert_one(person(number, "zoe"), session=session)
            assert people.count_documents({"user": "zoe"}, session=session, **FLAG) == number - 11


def test_a_lagging_secondary_is_neither_awaited_nor_pruned_by_a_later_summary(trio, people, secondaries):
    lagging = secondaries[0].client
    entered = lagging.admin.command("configureFailPoint", "rsSyncApplyStop", mode="alwaysOn")["count"]
    try:
        # Until then it may still apply a part of what follows.
        lagging.admin.command("waitForFailPoint", "rsSyncApplyStop", timesEntered=entered + 1, maxTimeMS=60_000)
        fill(people.database, "people", [{"_id": 0, "user": "zoe"}])
        # The summary now knows nothing of Ann. Each secondary's own answer is right, and any other is not.
        everyone = {"user": {"$in": ["ann", "zoe"]}}
        answers = {tuple(ids(people.find(everyone, max_time_ms=30_000, **FLAG))) for _ in range(10)}
        assert answers <= {(0,), (0, 1, 2, 4, 5, 6, 8, 9, 10)}
    finally:
        lagging.admin.command("configureFailPoint", "rsSyncApplyStop", mode="off")


def test_a_secondary_as_the_upstream_is_not_pruned(people, secondaries, start_proxy):
    proxy = start_proxy(secondaries[0].uri_for(directConnection="true"), RULES)
    people = proxy.connect(directConnection=True).spread.people
    assert people.count_documents(ANN, **FLAG) == 9
    assert not explained(people, ANN)["summary"]["used"]
