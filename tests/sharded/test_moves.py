import pytest
from bson import Int64
from pymongo import UpdateOne
from pymongo.errors import OperationFailure

from tests.support import stepping
from tests.support.cli import Proxy, run_cli
from tests.support.faults import FaultyRelay, failing
from tests.support.orders import MOVES, Pair, by_id, order, stored

MORE = {"$inc": {"total": 100}}
JOIN = {"from": "orders", "localField": "email", "foreignField": "email", "as": "others"}


def test_reads_and_writes_through_mongos(cluster, start_proxy, database_name):
    cluster.client.admin.command("enableSharding", database_name, primaryShard="east")
    pair = Pair(start_proxy(cluster, MOVES, "--always", "*").connect(), cluster.client, database_name, 400)
    cluster.spread(pair.stored, "_id", 200)
    pair.index()
    for action in [
        lambda c: list(c.find({"status": "open"}).sort("placedAt", -1).limit(60)),
        lambda c: list(c.find().sort("placedAt").limit(3)),
        lambda c: [by_id(each["others"]) for each in c.aggregate([{"$match": {"_id": 200}}, {"$lookup": JOIN}])],
        lambda c: c.update_one({"_id": 301, "email": "user100"}, MORE).modified_count,
        lambda c: c.bulk_write([UpdateOne({"_id": number}, MORE) for number in (1, 2, 302)]).modified_count,
        lambda c: c.find_one_and_delete({"_id": 4}),
        lambda c: c.update_many({"status": "paid"}, MORE).modified_count,
        lambda c: c.delete_many({"total": {"$gt": 350}}).deleted_count,
    ]:
        assert pair.agree(action)


@pytest.mark.parametrize("change", [{"remove": True}, {"update": {"$set": {"status": "done"}}}])
def test_a_retry_finds_its_record_on_whichever_shard(cluster, start_proxy, database_name, change):
    if cluster.client.server_info()["versionArray"][0] < 8:
        change |= {"query": {"_id": 5}}  # Earlier releases need the shard key.
    cluster.client.admin.command("enableSharding", database_name, primaryShard="east")
    pair = Pair(start_proxy(cluster, MOVES, "--always", "*").connect(), cluster.client, database_name, 6)
    cluster.spread(pair.stored, "_id", 5)
    command = {"findAndModify": "orders", "query": {"status": "paid"}, "sort": {"placedAt": -1}, "txnNumber": Int64(9)}
    with pair.seen.database.client.start_session() as session:
        replies = [pair.seen.database.command(command | change, session=session)["value"] for _ in range(2)]
    assert replies == [order(5), order(5)]
    assert by_id(pair.stored.find({"_id": {"$lt": 5}})) == list(map(stored, range(5)))


def test_a_retry_is_not_applied_to_an_old_match_on_a_quicker_shard(cluster, start_proxy, database_name):
    cluster.client.admin.command("enableSharding", database_name, primaryShard="east")
    jobs = cluster.client[database_name].jobs
    jobs.insert_many([{"_id": 1, "open": True}, {"_id": 8}])
    cluster.spread(jobs, "_id", 5)
    client = start_proxy(cluster, "mail => email", "--always", "*").connect()
    # Releases before 8.0 need the shard key.
    filter = {"open": True} | ({"_id": 1} if cluster.client.server_info()["versionArray"][0] < 8 else {})
    command = {"update": "jobs", "updates": [{"q": filter, "u": {"$set": {"open": False}}}], "txnNumber": Int64(9)}
    with client.start_session() as session:
        assert client[database_name].command(command, session=session)["n"] == 1
        jobs.insert_one({"_id": 9, "open": True, "mail": "a"})
        slow = {"blockConnection": True, "blockTimeMS": 500, "failInternalCommands": True, "namespace": jobs.full_name}
        with failing(cluster.shards[0].client, ["find"], {"times": 1}, **slow):
            assert client[database_name].command(command, session=session)["n"] == 1
    assert jobs.find_one({"_id": 9})["open"] is True


def test_a_move_of_a_shard_key_is_refused_on_loading(cluster, start_proxy, database_name):
    cluster.client.admin.command("enableSharding", database_name, primaryShard="east")
    people = cluster.client[database_name].people
    people.insert_one({"zone": 1})
    people.create_index("zone")
    cluster.spread(people, "zone", 5)
    proxy = start_proxy(cluster, "mail => email")
    proxy.rules_file.write_text(f"[{database_name}.people]\narea => zone")
    with pytest.raises(OperationFailure, match="cannot touch zone, the shard key"):
        proxy.connect().admin.command("mongoreason", "reload")
    assert proxy.connect()[database_name].people.count_documents({"zone": 1}, comment="reasoning") == 1
    started = run_cli("serve", "--rules", proxy.rules_file, "--upstream", cluster.uri, "--listen", "127.0.0.1:0")
    assert started.returncode == 1 and "cannot touch zone, the shard key" in started.stderr


def test_a_change_of_form_between_the_steps_of_a_write(cluster, tmp_path, database_name):
    cluster.client.admin.command("enableSharding", database_name, primaryShard="east")
    with (
        FaultyRelay(cluster.client.address[1]) as relay,
        Proxy(tmp_path, relay.uri, stepping.MOVES, "--always", "*.c") as proxy,
    ):
        twins = stepping.Twins(proxy.connect(), cluster.client, database_name, relay).fill(5)
        cluster.spread(twins.stored, "_id", 2)
        names = ["by id", "upsert by id", "many", "many, of an unmoved key", "many, in a transaction of the proxy's"]
        if cluster.client.server_info()["versionArray"][0] >= 8:  # Earlier releases need the shard key.
            names += ["upsert", "claim", "bulk of upserts", "delete one", "remove"]
        for name in [*names, "delete"]:
            for outcome, expected in stepping.at_each_step(twins, name, lambda: twins.age(stepping.A_FEW)):
                assert outcome == expected, name
                twins.assert_same()
