"""mongos aborts a transaction whose aggregation ends while a shard is still searching. A find never does."""

import pytest

from tests.support.faults import failing
from tests.support.orders import MOVES, Pair, by_id

# The first shard has its matches at once. The second searches for a while, and has none.
SLOWLY = {"$expr": {"$or": [{"$lt": ["$_id", 9]}, {"$lt": [{"$size": {"$range": [0, {"$add": ["$_id", 9000]}]}}, 0]}]}}
FEW = {"total": {"$gte": 0}, **SLOWLY}
ONE = {"total": {"$in": [1, -1]}, **SLOWLY}
JOIN = {"from": "orders", "localField": "email", "foreignField": "email", "as": "others"}


def close_early(orders):
    with orders.find(FEW, {"_id": 0, "currency": 1}, batch_size=1) as cursor:
        return next(cursor)


def join(orders):
    pipeline = [{"$match": {"_id": 7}}, {"$lookup": JOIN}]
    return [by_id(each["others"]) for _ in range(3) for each in orders.aggregate(pipeline)]


ACTIONS = {
    "find one": lambda c: c.find_one(FEW, {"_id": 0, "currency": 1}),
    "close early": close_early,
    "update": lambda c: c.update_one(ONE, {"$set": {"x": 1}}).modified_count,
    "delete": lambda c: c.delete_one(ONE).deleted_count,
    "lookup": join,
}


@pytest.fixture(scope="module")
def client(cluster, start_module_proxy):
    return start_module_proxy(cluster, f"{MOVES}[*.people]\nmail -> email\n", "--always", "*").connect()


@pytest.fixture(scope="module")
def pair(cluster, client):
    cluster.client.admin.command("enableSharding", "transactions", primaryShard="east")
    pair = Pair(client, cluster.client, "transactions", 600)
    cluster.spread(pair.stored, "_id", 9)
    pair.index()
    return pair


@pytest.fixture(autouse=True)
def late_shard(cluster):
    """The second shard is also late with each batch, so a pipeline that does not wait for it is sure to end first."""
    with failing(
        cluster.shards[1].client, ["getMore"], blockConnection=True, blockTimeMS=20, failInternalCommands=True
    ):
        yield


def in_a_transaction(collection, action):
    """The second read fails if the first has aborted it."""
    with collection.database.client.start_session() as session, session.bind(end_session=False):
        session.start_transaction()
        found = action(collection), collection.count_documents(SLOWLY)
        session.abort_transaction()
    return found


@pytest.mark.parametrize("name", ACTIONS)
def test_under_moves(pair, name):
    assert in_a_transaction(pair.seen, ACTIONS[name]) == in_a_transaction(pair.twin, ACTIONS[name])


def test_under_rules(cluster, client, database_name):
    people = cluster.client[database_name].people
    cluster.spread(people, "_id", 9)
    people.insert_many({"_id": number, "mail": "a"} for number in range(600))
    found = in_a_transaction(client[database_name].people, lambda c: c.find_one(SLOWLY, {"_id": 0, "email": 1}))
    assert found == ({"email": "a"}, 9)
    pipeline = [
        {"$match": {"_id": 7}},
        {"$lookup": JOIN | {"from": "people"}},
        {"$project": {"n": {"$size": "$others"}}},
    ]
    found = in_a_transaction(client[database_name].people, lambda c: list(c.aggregate(pipeline)))
    assert found == ([{"_id": 7, "n": 600}], 9)
