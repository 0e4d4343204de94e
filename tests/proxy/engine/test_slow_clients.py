"""Cursors that are read slowly, or not at all, fail for nobody."""

from functools import partial

import pytest

from tests.support.mongod import Mongod
from tests.support.people import ANN, FLAG, RULES, counter, fill, ids, open_cursors, person
from tests.support.waiting import wait_until

SIZE = 3000


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    window = ["--setParameter", "minSnapshotHistoryWindowInSeconds=2"]
    with Mongod(tmp_path_factory.mktemp("slow"), replica_set="slow", arguments=window) as server:
        server.client.slow.people.insert_many(person(number, "ann", pad="x" * 3000) for number in range(SIZE))
        yield server


def forget_history(server):
    """Returns when MongoDB has no snapshot of the present any more."""
    database = server.client.slow
    past = {"level": "snapshot", "atClusterTime": database.command("ping")["operationTime"]}

    def forgotten():
        database.clock.insert_one({})
        return database.command("find", "people", limit=1, readConcern=past, check=False).get("code") == 239

    wait_until(forgotten, "the snapshot to expire")


def test_cursors_outlive_their_snapshots(server, start_proxy):
    # However slow the machine, the snapshots last until the proxy has had its chance.
    preserve = partial(server.client.admin.command, "configureFailPoint", "WTPreserveSnapshotHistoryIndefinitely")
    preserve(mode="alwaysOn")
    cursors = []
    for plan in ("direct", "fanout"):
        options = ["--plan", plan, "--partition", "slow.people=field:kind", "--max-buffered-bytes", "8MiB"]
        client = start_proxy(server, RULES, *options).connect()
        client.slow.command("mongoreason", "refresh", collection="people")
        for count, sort in ((SIZE, None), (SIZE, {"_id": -1}), (300, None)):
            filter = ANN | {"$expr": {"$lt": ["$_id", count]}}
            cursor = client.slow.people.find(filter, sort=sort, batch_size=50, **FLAG)
            cursors.append((count, next(cursor), cursor))
        assert counter(client, "prunedQueries") >= 3
    wait_until(lambda: not open_cursors(server, "slow"), "no cursor to depend on a snapshot")
    preserve(mode="off")
    forget_history(server)
    for count, first, cursor in cursors:
        assert ids([first, *cursor]) == list(range(count))


def test_idle_cursors_leave_the_buffers_to_others(mongod, start_proxy, database_name):
    options = ["--plan", "fanout", "--partition", f"{database_name}.people=range:3", "--max-buffered-bytes", "4MiB"]
    proxy = start_proxy(mongod, RULES, *options)
    people = fill(proxy.connect()[database_name], "people", [person(n, "ann", pad="x" * 3000) for n in range(600)])
    idle = [people.find(ANN, sort={"_id": 1} if n % 2 else None, batch_size=40, **FLAG) for n in range(30)]
    firsts = list(map(next, idle))
    assert ids(people.find(ANN, **FLAG)) == list(range(600))
    assert proxy.metric("mongoreason_buffered_bytes") <= 4 * 2**20
    rows = [firsts, *zip(*idle, strict=True)]  # Each in turn, so that all are parked again and again.
    for number, documents in enumerate(zip(*rows, strict=True)):
        found = [document["_id"] for document in documents]
        assert (found if number % 2 else sorted(found)) == list(range(600))
    wait_until(lambda: not proxy.metric("mongoreason_buffered_bytes"), "the buffers to empty")
