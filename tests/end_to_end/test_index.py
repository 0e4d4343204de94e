"""`mongoreason index`, and the proxy's use of what it creates."""

import json

import pytest

from tests.support.cli import run_cli
from tests.support.waiting import wait_until

RULES = '{actor.login: $u} -> {user: $u}\n{kind: "person", name: $u} -> {user: $u}\npurchase -> order'


@pytest.fixture
def index(mongod, database_name, tmp_path):
    (tmp_path / "test.rules").write_text(RULES)
    options = ["--rules", tmp_path / "test.rules", "--upstream", mongod.uri, "--state-dir", tmp_path]
    return lambda *arguments: run_cli("index", f"{database_name}.events", *options, *arguments)


def proposed(result):
    return [each["index"] for each in json.loads(result.stdout)["indexes"]]


def test_a_few_paths_get_an_index_each_and_only_when_asked(mongod, database_name, index):
    events = mongod.client[database_name].events
    events.insert_many([{"actor": {"login": "ann", "id": 1}}, {"by": {"kind": "person", "name": "bo"}, "note": "x"}])
    events.create_index("by.name")
    assert "queries on user" in index().stdout
    assert len(events.index_information()) == 2
    created = proposed(index("--apply", "--json"))
    assert [each["key"] for each in created] == [{"actor.login": 1}, {"by.kind": 1}]
    assert {each["name"] for each in created} < events.index_information().keys()
    assert "no further index" in index().stdout


def test_many_paths_share_a_wildcard_index_that_a_running_proxy_uses(mongod, database_name, index, start_proxy):
    documents = [{"purchase": {f"k{n % 20}": f"{n:05}"}, "note": "x"} for n in range(400)]
    mongod.client[database_name].events.insert_many(documents)
    events = start_proxy(mongod, RULES).connect()[database_name].events

    def examined():
        return events.find({"order.k7": "00027"}, comment="reasoning").explain()["executionStats"]["totalDocsExamined"]

    assert examined() == 400
    (wildcard,) = proposed(index("--apply", "--json"))
    assert wildcard["wildcardProjection"] == {"purchase": 1}
    wait_until(lambda: examined() == 1, "the index to be used")
    assert events.count_documents({"order.k7": "00027"}, comment="reasoning") == 1
    assert proposed(index("--json")) == []


def test_an_unselective_query_reads_no_more_than_it_did(mongod, database_name, index, start_proxy):
    logins = [{"actor": {"login": "ann" if n else "bo"}} for n in range(500)]
    mongod.client[database_name].events.insert_many(logins + [{"kind": "person", "name": "ann"} for _ in range(500)])
    index("--apply")
    events = start_proxy(mongod, RULES).connect()[database_name].events
    events.database.command("mongoreason", "refresh", collection="events")

    def examined(user):
        statistics = events.find({"user": user}, comment="reasoning").explain()["executionStats"]
        return statistics["totalKeysExamined"], statistics["totalDocsExamined"]

    assert (examined("ann"), examined("bo")[1]) == ((0, 1000), 1)


def test_partitions_by_shape_get_partial_indexes(mongod, database_name, index):
    mongod.client[database_name].events.insert_many([{f"shape{n % 2}": {}} for n in range(200)])
    found = proposed(index("--json", "--partition", f"{database_name}.events=shape"))
    assert sorted(key for each in found for key in each["partialFilterExpression"]) == ["shape0", "shape1"]


def test_mistakes_are_named(mongod, database_name, index):
    result = index()
    assert (result.returncode, "there is no collection" in result.stderr) == (1, True)
    mongod.client[database_name].create_collection("events", viewOn="other")
    assert "is a view" in index().stderr


def test_under_moves_the_mirrors_serve_the_applications_queries(mongod, database_name, index, start_proxy, tmp_path):
    (tmp_path / "test.rules").write_text(moves := "mail => email\ncustomer.email => email\ncreated => at")
    forms = [
        lambda email, at: {"email": email, "at": at},
        lambda email, at: {"mail": email, "created": at},
        lambda email, at: {"customer": {"email": email}, "at": at},
    ]
    database = mongod.client[database_name]
    database.events.insert_many([forms[n % 3](f"user{n % 4}", n) for n in range(600)])
    database.events.create_index([("email", 1), ("at", -1)])
    assert len(proposed(index("--apply", "--json"))) == 2
    events = start_proxy(mongod, moves, "--always", f"{database_name}.*").connect()[database_name].events

    def most_examined():
        database.system.profile.drop()
        database.command("profile", 2)
        within = events.find({"email": "user1", "at": {"$gte": 100, "$lt": 120}})
        assert sorted(each["at"] for each in within) == list(range(101, 120, 4))
        assert [each["at"] for each in events.find({"email": "user1"}).sort("at", -1).limit(3)] == [597, 593, 589]
        database.command("profile", 0)
        of_the_client = {"docsExamined": {"$exists": True}, "appName": {"$exists": False}}
        reads = database.system.profile.find({"ns": events.full_name, **of_the_client})
        return max(each["docsExamined"] for each in reads)

    # Only the stored combinations have mirrors, and the sort learns which those are from path statistics.
    wait_until(lambda: 0 < most_examined() <= 30, "reads that examine at most 30 documents")
