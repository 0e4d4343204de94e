"""How many commands a write takes, and how much MongoDB examines for it."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo import ReplaceOne, UpdateOne

from tests.support.raw_wire import RawConnection, body, msg, sequence
from tests.support.stepping import current, mixed, old

INC = {"$inc": {"n": 100_000}}


@pytest.mark.parametrize(
    "write",
    [
        lambda c: c.update_one({"_id": 1}, INC),
        lambda c: c.update_one({"_id": 99}, INC, upsert=True),
        lambda c: c.update_one({"email": "user1"}, INC, upsert=True),
        lambda c: c.find_one_and_update({"_id": 1}, INC),
        lambda c: c.find_one_and_delete({"_id": 1}),
        lambda c: c.delete_one({"email": "user1"}),
    ],
)
def test_a_current_document_takes_one_command(twins, write):
    twins.fill(4, current)
    with twins.steps() as names:
        write(twins.seen)
    write(twins.twin)
    twins.assert_same()
    assert len(names) == 1


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(
    "upsert",
    [
        lambda n: UpdateOne({"email": f"user{n}"}, INC | {"$setOnInsert": {"_id": n}}, upsert=True),
        lambda n: UpdateOne({"n": n, "seq": n}, {"$set": {"n": n, "state": "x", "_id": n}}, upsert=True),
        lambda n: ReplaceOne({"email": f"user{n}"}, current(n) | {"seq": -1}, upsert=True),
        lambda n: UpdateOne({"_id": n}, INC),
    ],
)
def test_a_bulk_takes_a_constant_number_of_commands(twins, upsert, ordered):
    twins.fill(300).index("email")
    bulk = list(map(upsert, range(150, 350)))
    with twins.steps() as names:
        result = twins.seen.bulk_write(bulk, ordered)
    assert result.bulk_api_result == twins.twin.bulk_write(bulk, ordered).bulk_api_result
    twins.assert_same()
    assert names.count("update") == 2 and len(names) <= 5


def test_statements_that_change_each_others_matches_are_not_sent_together(twins):
    twins.fill(2)
    bulk = [UpdateOne({"email": "user0"}, {"$rename": {"email": "was"}, "$set": {"mail": "new"}})]
    twins.seen.bulk_write([*bulk, UpdateOne({"email": "new"}, INC, upsert=True)])
    assert [each["n"] for each in twins.seen.find({"email": "new"})] == [100_000]


@pytest.mark.parametrize("change", [INC, {"$inc": {"seq": 1}}], ids=["moved", "unmoved"])
@pytest.mark.parametrize("matches", [100, 1500])
def test_an_update_by_a_long_list(twins, relayed_proxy, change, matches):
    twins.fill(matches).index("email")
    filter, sizes = {"email": {"$in": [f"user{number}" for number in range(3000)]}}, []
    with twins.steps() as names:
        note = relayed_proxy.relay.on_request
        relayed_proxy.relay.on_request = lambda data: (sizes.append(len(data)), note(data))
        assert twins.seen.update_many(filter, change).modified_count == matches
    twins.twin.update_many(filter, change)
    twins.assert_same()
    assert len(names) <= 7 and sum(sizes) < 2**20


def test_an_update_of_one_does_not_pass_over_the_old_matches(twins):
    twins.fill(3000, old).index("tenant")
    with twins.examined() as counts:
        assert twins.seen.update_one({"tenant": 1}, INC).modified_count == 1
    assert 0 < sum(counts) <= 10


@pytest.mark.parametrize(("form", "key"), [(current, "seq"), (old, "seq"), (mixed, "email")])
def test_claims_among_sixteen_workers(twins, form, key):
    twins.fill(1500, form).index("state", key)
    if key == "email":
        twins.stored.create_index(["state", "mail"])
        twins.stored.create_index(["st", "email"])

    def work(claims):
        claim = {"$set": {"state": "taken"}}
        return [twins.seen.find_one_and_update({"state": "open"}, claim, sort=[(key, 1)])[key] for _ in range(claims)]

    # Path statistics take one scan for each collection, which `explain` waits for.
    twins.seen.find({"state": "open"}).sort(key).limit(1).explain()
    first = work(2)
    with twins.examined() as counts, twins.steps() as names, ThreadPoolExecutor(16) as pool:
        claimed = list(pool.map(work, [5] * 16))
    assert all(each == sorted(each) for each in claimed)
    assert sorted(itertools.chain(first, *claimed)) == sorted(current(number)[key] for number in range(1500))[:82]
    assert names.count("update") + names.count("findAndModify") <= 2.2 * 80
    assert len(names) <= 4 * 80 and sum(counts) <= 50 * 80


def test_other_clients_are_served_while_a_large_bulk_is_read(twins, relayed_proxy):
    """The last statement has the bulk refused, so the proxy reads it all and sends nothing."""
    statements = [{"q": {"email": "user1"}, "u": INC}] * 99_999 + [{"q": {}, "u": INC, "unknown": 1}]
    message = msg(body({"update": "c"}, twins.seen.database.name), sequence("updates", statements))
    with RawConnection(relayed_proxy.port) as bulk, RawConnection(relayed_proxy.port) as other:
        other.command({"ping": 1})
        bulk.send(message)
        with ThreadPoolExecutor(1) as pool:
            reply, served = pool.submit(bulk.receive), 0
            while not reply.done():
                served += other.command({"ping": 1})["ok"]
    assert "'unknown'" in reply.result().body["errmsg"]
    assert served > 100
