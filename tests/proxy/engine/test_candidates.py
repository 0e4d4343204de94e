"""Where no summary is kept, a look-up under recursive rules reads the collection once."""

import pytest

from tests.support.people import FLAG, explained, ids

RULES = "{customer.email: $e} -> {email: $e}"
SIZE = 500


def nested(depth, email):
    return {"customer": nested(depth - 1, email)} if depth else {"email": email}


@pytest.fixture(scope="module")
def orders(standalone, start_module_proxy):
    orders = start_module_proxy(standalone, RULES).connect().candidates.orders
    orders.insert_many({"_id": number, **nested(number % 2, f"{number}@shop")} for number in range(SIZE))
    orders.insert_many({"_id": -depth, **nested(depth, f"deep{depth % 2}")} for depth in (2, 3, 4, 5, 30, 31))
    orders.create_index("email")
    orders.create_index("customer.email")
    return orders


def examined(standalone, read):
    database = standalone.client.candidates
    database.system.profile.drop()
    database.command("profile", 2)
    result = read()
    database.command("profile", 0)
    return result, sum(each.get("docsExamined", 0) for each in database.system.profile.find())


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        ({"email": "7@shop"}, [7]),
        ({"email": "deep0"}, [-30, -4, -2]),
        ({"customer.email": "deep1"}, [-31, -5, -3]),
        ({"email": {"$not": {"$regex": "shop|1"}}}, [-30, -4, -2]),
        ({"email": "nobody"}, []),
    ],
)
def test_one_scan_finds_matches_at_any_depth(standalone, orders, filter, expected):
    found, documents = examined(standalone, lambda: ids(orders.find(filter, **FLAG)))
    assert found == expected
    assert documents < SIZE + 20


def test_an_index_on_a_plain_condition_saves_the_scan(standalone, orders):
    found = examined(standalone, lambda: orders.find_one({"_id": -5}, {"email": 1}, **FLAG))
    assert found == ({"_id": -5, "email": ["deep1"]}, 2)


def test_explain_says_that_it_scans_and_what_cures_it(orders):
    reasoning = explained(orders, {"email": "7@shop"})
    assert reasoning["summary"]["scans"]
    assert "within $$ROOT:" in reasoning["summary"]["reason"]
    assert {"email", "customer.email", "customer.customer.email"} <= set(reasoning["unindexed"])
