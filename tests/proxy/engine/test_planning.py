"""What `--plan auto` chooses. The collection is large enough, and the rules many enough, for the choice to matter."""

import asyncio
import threading

import pytest
from pymongo.errors import OperationFailure

from proxy.engine.threads import RewritingThreads
from proxy.metadata import costs
from proxy.mongo.operation import Operation
from rewriting import LimitExceeded
from tests.support.people import ANN, FLAG, counter, explained, fill

KINDS, SIZE = 20, 20_000
RULES = "\n".join(f"name{kind} -> user" for kind in range(KINDS))


@pytest.fixture(scope="module")
def proxy(mongod, start_module_proxy):
    return start_module_proxy(mongod, RULES, "--partition", "planning.people=field:kind")


@pytest.fixture(scope="module")
def people(proxy):
    database = proxy.connect().planning
    database.people.create_index("kind")
    documents = [{"_id": n, "kind": n % KINDS, f"name{n % KINDS}": "ann", "age": n % 90} for n in range(SIZE)]
    documents.append({"_id": -1, "kind": 3, "name3": "zoe", "name4": "zoe", "name5": "zoe"})
    documents += [{"_id": -kind, "kind": kind, f"name{kind}": "eve"} for kind in (6, 7)]
    return fill(database, "people", documents)


def test_one_surviving_partition_is_read_directly_through_its_index(people):
    reply = people.find({"user": "zoe"}, **FLAG).explain()
    assert reply["reasoning"]["plan"] == "direct"
    assert reply["executionStats"]["nReturned"] == 1
    assert reply["executionStats"]["totalDocsExamined"] == SIZE // KINDS + 1


def test_a_fan_out_is_chosen_where_it_reads_a_fraction_of_the_documents(mongod, people):
    server = mongod.client.planning
    assert explained(people, {"user": "eve"})["plan"] == "fanout"
    before = counter(people.database.client, "fanOuts")
    server.command("profile", 2)
    assert people.count_documents({"user": "eve"}, **FLAG) == 2
    server.command("profile", 0)
    assert counter(people.database.client, "fanOuts") == before + 1
    branches = list(server.system.profile.find({"command.comment": "reasoning", "docsExamined": {"$gt": 0}}))
    assert [(each["docsExamined"], each.get("queryFramework", "classic")) for each in branches] == [
        (SIZE // KINDS + 1, "classic")
    ] * 2


@pytest.mark.parametrize("options", [{"hint": "_id_"}, {"limit": 5}, {"sort": {"_id": 1}}, {"sort": {"user": 1}}])
def test_what_mongodb_does_best_alone_stays_whole(people, options):
    reasoning = explained(people, ANN, **options)
    assert (reasoning["plan"], len(reasoning["filters"])) == ("direct", 1)


def test_only_a_look_up_that_tests_many_documents_is_pruned(mongod, start_proxy, database_name):
    client = start_proxy(mongod, "login -> user").connect()
    for place in ("login", "user"):
        client[database_name].people.create_index(place)
    # Ann's share is estimated from a random sample, so it is far below the fifth at which an index stops paying.
    documents = [{"login" if n % 2 else "user": f"other{n}" if n % 15 else "ann"} for n in range(60_000)]
    people = fill(client[database_name], "people", documents)
    assert not explained(people, {"user": {"$gte": "z"}})["summary"]["used"]
    assert not explained(people, {"user": "ann"})["summary"]["used"]
    assert explained(people, {"user": {"$lte": "ann"}})["summary"]["used"]
    assert people.count_documents({"user": {"$lte": "ann"}}, **FLAG) == 4000


def test_a_plan_that_one_value_pruned_is_not_kept_for_another(mongod, start_proxy, database_name):
    client = start_proxy(mongod, "{old.login: $u} -> {user: $u}\n{old.made: $t} -> {at: $t}").connect()
    for place in ("old.login", "user", "old.made", "at"):
        client[database_name].people.create_index(place)
    documents = [{"_id": n, "old": {"login": f"{start}{n // 4}", "made": n}} for n, start in enumerate("ab" * 2000)]
    documents += [{"_id": -n - 1, "user": f"{start}{n // 4}", "at": -n - 1} for n, start in enumerate("bc" * 2000)]
    people = fill(client[database_name], "people", documents)
    for start in "aaaaccccbbbbdacb":
        for name in (f"{start}{number}" for number in (7, 70, 700)):
            expected = sorted(each["_id"] for each in documents if name == (each.get("user") or each["old"]["login"]))
            assert sorted(each["_id"] for each in people.find({"user": name}, **FLAG)) == expected
            assert [each["_id"] for each in people.find({"user": name}, **FLAG).sort("at").limit(3)] == expected[:3]
    assert len(explained(people, {"user": "b7"}, sort={"at": 1}, limit=3)["filters"]) == 1


def test_a_rewriting_past_the_limits_is_refused(proxy):
    tower = "ann"
    for _ in range(5):
        tower = {f"name{kind}": tower for kind in range(9)}
    deep = fill(proxy.connect().planning, "deep", [tower])
    filter = {"$or": [{".".join(["user"] * 5): {"$gt": "a" * n}} for n in range(1, 30)]}
    with pytest.raises(OperationFailure, match="passes the limit on"):
        deep.find_one(filter, **FLAG)


def test_a_long_rewriting_leaves_the_event_loop_to_others():
    others_served = threading.Event()

    def rewriting(seconds):
        if seconds == costs.INLINE_SECONDS:
            raise LimitExceeded("time", "its turn")
        return others_served.wait(60)

    async def both():
        threads = RewritingThreads()
        long = asyncio.ensure_future(threads.run(Operation(None, {"find": "deep", "$db": "planning"}), rewriting))
        await asyncio.sleep(0)
        assert not long.done()
        others_served.set()
        assert await long
        threads.close()

    asyncio.run(both())
