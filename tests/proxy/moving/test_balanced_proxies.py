"""Under `--plan direct` a cursor stays in MongoDB, so that any proxy behind a balancer can continue it."""

import pytest

from tests.support.raw_wire import RawConnection


@pytest.mark.parametrize("size", [10, 3000])
def test_another_proxy_continues_a_cursor(mongod, database_name, start_proxy, size):
    stored = mongod.client[database_name].people
    stored.insert_many({"_id": number, "mail" if number % 2 else "email": "a"} for number in range(size))
    arguments = (mongod, "mail => email", "--always", stored.full_name, "--plan", "direct")
    with (
        RawConnection(start_proxy(*arguments).port) as first,
        RawConnection(start_proxy(*arguments).port) as second,
    ):
        cursor = first.command({"find": "people", "filter": {"email": "a"}, "batchSize": 2}, database_name)["cursor"]
        rest = second.command({"getMore": cursor["id"], "collection": "people"}, database_name)["cursor"]
    found = sorted(cursor["firstBatch"] + rest["nextBatch"], key=lambda each: each["_id"])
    assert found == [{"_id": number, "email": "a"} for number in range(size)]
