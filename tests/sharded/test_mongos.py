from collections import Counter
from functools import reduce

import pytest

from tests.end_to_end.test_against_chase import Proxied
from tests.oracle.worlds import World, assert_meaningful
from tests.support.command_classes import assert_all_classed
from tests.support.library import accepts
from tests.support.people import ANN, FLAG, PLAIN_ANN, RULES, ids, person


@pytest.fixture(scope="module", params=["auto", "fanout"])
def proxy(request, cluster, start_module_proxy):
    options = ["--plan", request.param, "--partition", "sets.all=collections:part_*"]
    return start_module_proxy(cluster, RULES, *options)


@pytest.fixture
def people(cluster, proxy, database_name):
    cluster.spread(cluster.client[database_name].people, "kind", 1)
    collection = proxy.connect()[database_name].people
    collection.insert_many([person(number) for number in range(60)])
    return collection


def test_each_kind_of_read_agrees_with_a_plain_one(people):
    assert people.database.client.is_mongos
    window = {"sort": [("_id", -1)], "skip": 3, "limit": 30, "batch_size": 4}
    assert list(people.find(ANN, **window, **FLAG)) == list(people.find(PLAIN_ANN, **window))
    assert people.count_documents(ANN, **FLAG) == 45
    assert people.database.command("count", "people", query=ANN, **FLAG)["n"] == 45
    assert sorted(people.distinct("user", **FLAG)) == ["ann", "bob"]
    by_user = people.find({}, {"_id": 1}, sort=[("user", -1), ("_id", 1)], batch_size=7, **FLAG)
    assert list(by_user) == list(people.find({}, {"_id": 1}, sort=[("twin", -1), ("_id", 1)]))
    groups = people.aggregate([{"$unwind": "$user"}, {"$sortByCount": "$user"}], **FLAG)
    assert list(groups) == [{"_id": "ann", "count": 45}, {"_id": "bob", "count": 15}]


def test_a_condition_on_the_shard_key_reaches_one_shard(people):
    def shards(filter):
        plan = people.find(filter, **FLAG).explain()["queryPlanner"]["winningPlan"]
        return sorted(shard["shardName"] for shard in plan["shards"])

    assert shards(ANN) == ["east", "west"]
    assert shards(ANN | {"kind": 2}) == ["west"]
    assert ids(people.find(ANN | {"kind": 2}, **FLAG)) == ids(people.find(PLAIN_ANN | {"kind": 2}))


def test_a_direct_write_of_a_new_shape_is_seen_at_once(cluster, people):
    assert people.count_documents({"ancestor": "eve"}, **FLAG) == 0
    deep = {"_id": 100, "kind": 2, "parent": {"parent": {"parent": {"ancestor": "eve"}}}}
    cluster.client[people.database.name].people.insert_one(deep)
    assert list(people.find({"ancestor": "eve"}, **FLAG)) == [deep]


def test_a_transaction_across_shards_reads_its_own_writes(people):
    with people.database.client.start_session() as session, session.start_transaction():
        people.insert_many([person(number, "zoe") for number in (60, 61, 62)], session=session)
        assert ids(people.find({"user": "zoe"}, session=session, batch_size=2, **FLAG)) == [60, 61, 62]
        assert people.count_documents({"user": "zoe"}, **FLAG) == 0
    assert people.count_documents({"user": "zoe"}, **FLAG) == 3


def test_a_set_of_collections_is_read_as_one(cluster, proxy):
    cluster.client.drop_database("sets")
    cluster.spread(cluster.client.sets.part_0, "kind", 1)
    database, everyone = proxy.connect().sets, [person(number) for number in range(24)]
    database.part_0.insert_many(everyone[::2])
    database.part_1.insert_many(everyone[1::2])
    found = database.all.find(ANN, sort=[("_id", 1)], batch_size=4, **FLAG)
    assert list(found) == [document for document in everyone if document["twin"] == "ann"]
    assert database.all.count_documents(ANN, **FLAG) == 18


def test_random_rules_agree_with_the_chase(cluster, start_proxy, database_name):
    worlds, tally = {f"c{seed}": World(seed, accepts) for seed in range(1000, 1060)}, Counter()
    for name, world in worlds.items():
        collection = cluster.client[database_name][name]
        cluster.spread(collection, "_id", world.documents[len(world.documents) // 2]["_id"])
        collection.insert_many(world.documents)
    rules = "\n".join(f"[{database_name}.{name}]\n{world.text}" for name, world in worlds.items())
    database = start_proxy(cluster, rules).connect()[database_name]
    for name, world in worlds.items():
        world.check(Proxied(database[name]), tally)
    assert_meaningful(tally)


def test_recursive_look_ups_use_the_summary_through_either_of_two_routers(cluster, start_proxy, database_name):
    orders = cluster.client[database_name].orders
    cluster.spread(orders, "_id", 10)
    orders.insert_many({"_id": number, "email": number} for number in range(20))
    both = cluster.uri.rstrip("/") + "," + cluster.start_router().removeprefix("mongodb://")
    proxy = start_proxy(both, "{customer.email: $e} -> {email: $e}", "--workers", "2")
    clients = [proxy.connect() for _ in range(3)]
    with clients[0].start_session() as session:
        for number in range(1, 7):
            nested = reduce(lambda inner, _: {"customer": inner}, range(number), {"email": "ann"})
            clients[0][database_name].orders.insert_one(
                {"_id": number * (-1) ** number * 100, **nested}, session=session
            )
            counts = [each[database_name].orders.count_documents({"email": "ann"}, **FLAG) for each in clients]
            counts.append(len(list(clients[0][database_name].orders.find({"email": "ann"}, session=session, **FLAG))))
            assert counts == [number] * 4
    assert (proxy.metric("mongoreason_private_scans_total"), len(proxy.events("scanned"))) == (0, 1)
    plan = clients[0][database_name].orders.find({"email": 15, "_id": 15}, **FLAG).explain()
    assert plan["reasoning"]["summary"]["used"]
    assert [shard["shardName"] for shard in plan["queryPlanner"]["winningPlan"]["shards"]] == ["west"]


def test_every_command_of_mongos_is_classed(cluster):
    assert_all_classed(cluster.client)
