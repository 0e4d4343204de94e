import signal

import pytest
from pymongo.errors import OperationFailure

from tests.support.people import ANN, FLAG, RULES, person
from tests.support.waiting import wait_until


def test_status_shows_rules_summaries_cursors_and_counters(people):
    database = people.database
    assert database.command("mongoreason", "refresh", collection="people")["ready"]
    before = database.command("mongoreason", "status")["counters"]["queries"]
    people.find_one(ANN, **FLAG)
    status = database.command("mongoreason", "status")
    assert [rule["rule"] for rule in status["rules"]] == RULES.strip().splitlines()
    (summary,) = (entry for entry in status["summaries"] if entry["namespace"] == people.full_name)
    assert (summary["state"], summary["documents"]) == ("current", 12)
    assert status["cursors"] == {"open": 0, "bufferedBytes": 0}
    assert status["counters"]["queries"] == before + 1


def test_refresh_says_why_there_is_no_summary(people):
    people.database.create_collection("view", viewOn="people")
    reply = people.database.command("mongoreason", "refresh", collection="view")
    assert not reply["ready"]
    assert "view" in reply["reason"]


def test_why_judges_inferred_and_plain_conditions(people):
    def why(filter):
        return people.database.command("mongoreason", "why", collection="people", filter=filter, id=2)

    reply = why(ANN | {"kind": 2, "$reasoning": True})
    assert reply["matches"]
    assert reply["conditions"][0]["stored"] == [{"path": "actor.name", "value": "ann"}]
    assert reply["conditions"][0]["steps"][0]["at"].endswith("test.rules:3:1")
    reply = why(ANN | {"kind": {"$lt": 2}})
    assert not reply["matches"]
    assert [each["condition"] for each in reply["conditions"] if not each["holds"]] == [{"kind": {"$lt": 2}}]


def test_why_follows_the_collections_collation(people):
    loose = people.database.create_collection("loose", collation={"locale": "en", "strength": 2})
    loose.insert_one(person(1, "ANN"))
    for filter, matches in ((ANN, True), ({"user": {"$ne": "ann"}}, False)):
        assert (
            people.database.command("mongoreason", "why", collection="loose", filter=filter, id=1)["matches"] is matches
        )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ({"mongoreason": "stats"}, "takes one of status, reload"),
        ({"mongoreason": {}}, "takes one of"),
        ({"mongoreason": "refresh"}, "needs collection, as a string"),
        ({"mongoreason": "status", "verbose": 1}, "no argument 'verbose'"),
        ({"mongoreason": "why", "collection": "people", "filter": {}}, "needs id"),
        ({"mongoreason": "why", "collection": "people", "filter": {}, "id": 99}, "no document with _id 99"),
        ({"mongoreason": "why", "collection": "people", "filter": {}, "id": {"$gt": 0}}, "no document with _id"),
        ({"mongoreason": "query", "query": 1}, "needs query"),
    ],
)
def test_mistakes_are_named(people, command, message):
    with pytest.raises(OperationFailure, match=message):
        people.database.command(command)


def test_reload_swaps_the_rules_or_keeps_the_old_ones(mongod, start_proxy, database_name):
    proxy = start_proxy(mongod, "", "--slow-ms", "0")
    database = proxy.connect()[database_name]
    database.people.insert_many([person(number) for number in range(12)])
    assert database.people.count_documents(ANN, **FLAG) == 3

    proxy.rules_file.write_text("login -> user")
    assert database.command("mongoreason", "reload")["rules"] == 1
    cursor = database.people.find(ANN, batch_size=2, **FLAG)
    next(cursor)

    proxy.rules_file.write_text("twin -> user\nlogin ->")
    with pytest.raises(OperationFailure, match=r"test\.rules:2"):
        database.command("mongoreason", "reload")
    proxy.rules_file.unlink()
    proxy.process.send_signal(signal.SIGHUP)
    wait_until(lambda: proxy.events("reload failed, and the old rules stay in force"))
    assert database.people.count_documents(ANN, **FLAG) == 6

    proxy.rules_file.write_text(RULES)
    proxy.process.send_signal(signal.SIGHUP)
    wait_until(lambda: database.people.count_documents(ANN, **FLAG) == 9)
    assert len(list(cursor)) == 5

    slow = proxy.events("slow query")[-1]
    assert (slow["command"], slow["namespace"], slow["plan"]) == ("aggregate", f"{database_name}.people", "direct")
    assert '"ann"' not in proxy.log
    assert proxy.metric("mongoreason_query_seconds_count") == proxy.metric("mongoreason_queries_total") >= 4
