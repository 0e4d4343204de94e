"""Totals, `repeats`, `$out` and `$merge` through the proxy."""

import pytest
from pymongo.errors import OperationFailure

RULES = "[*.orders]\nqty -> quantity\ndirector -> person\nactors -> person"
ORDERS = [
    {"_id": 1, "qty": [2, 2, 1], "director": "Ann", "actors": []},
    {"_id": 2, "quantity": [4, 4], "qty": [4, 7]},
    {"_id": 3, "quantity": 1},
]
REPEATS = {"reasoning": True, "repeats": True}


@pytest.fixture(scope="module", params=["direct", "fanout"])
def orders(request, mongod, start_module_proxy):
    name = f"totals_{request.param}"
    mongod.client[name].orders.insert_many(ORDERS)
    proxy = start_module_proxy(mongod, RULES, "--plan", request.param, "--partition", f"{name}.orders=range:3")
    with proxy.connect() as client:
        assert client[name].command("mongoreason", "refresh", collection="orders")["ready"]
        yield client[name].orders
    mongod.client.drop_database(name)


def test_totals_count_occurrences(orders):
    totals = {name: {f"${name}": "$quantity"} for name in ("sum", "avg", "stdDevPop")}
    (found,) = orders.aggregate([{"$group": {"_id": 0, **totals}}], comment="reasoning")
    assert found == pytest.approx({"_id": 0, "sum": 21, "avg": 3, "stdDevPop": 2})
    assert list(orders.aggregate([{"$unwind": "$person"}, {"$sortByCount": "$person"}], comment="reasoning")) == [
        {"_id": "Ann", "count": 1}
    ]


def test_one_shape_is_answered_with_and_without_repeats(orders):
    for comment, members, rows in [("reasoning", [1, 2], 6), (REPEATS, [1, 2, 2], 7)] * 3:
        assert sorted(orders.find_one({"quantity": 2}, {"quantity": 1}, comment=comment)["quantity"]) == members
        assert list(orders.aggregate([{"$unwind": "$quantity"}, {"$count": "n"}], comment=comment)) == [{"n": rows}]


@pytest.mark.parametrize("last", ["$out", "$merge"])
@pytest.mark.parametrize("comment", ["reasoning", REPEATS, {"reasoning": True, "show": "inferred"}])
def test_what_is_stored_is_what_would_be_returned(orders, last, comment):
    stored = orders.database.stored
    for stages in (
        [{"$match": {"quantity": {"$gt": 1}}}],
        [{"$project": {"quantity": 1, "n": {"$sum": "$quantity"}}}],
        [{"$match": {"person": "nobody"}}],
    ):
        stored.drop()
        stored.insert_one({"_id": 0})
        assert list(orders.aggregate([*stages, {last: "stored"}], comment=comment)) == []
        returned = list(orders.aggregate([*stages, {"$sort": {"_id": 1}}], comment=comment))
        assert list(stored.find().sort("_id")) == [{"_id": 0}] * (last == "$merge") + returned
    assert list(orders.find().sort("_id")) == ORDERS


def test_a_merge_on_an_inferable_key_of_its_target_is_refused(orders):
    with pytest.raises(OperationFailure, match="where 'quantity' is inferable"):
        orders.aggregate([{"$merge": {"into": "orders", "on": "quantity"}}], comment="reasoning")


def test_a_member_that_is_an_array_is_not_taken_apart_under_a_dotted_path(orders):
    nested = [{"_id": 11, "box": {"qty": [[3, 3]]}}, {"_id": 12, "box": [{"qty": [3, 3]}, {"qty": [[9]]}]}]
    orders.insert_many(nested)
    fields = {"sum": {"$sum": "$box.quantity"}, "three": {"$eq": ["$box.quantity", 3]}}
    stages = [{"$match": {"_id": {"$gt": 10}}}, {"$project": fields}, {"$sort": {"_id": 1}}]
    found = list(orders.aggregate(stages, comment="reasoning"))
    orders.delete_many({"_id": {"$gt": 10}})
    assert found == [{"_id": 11, "sum": 0, "three": False}, {"_id": 12, "sum": 6, "three": True}]


def test_a_head_that_repeats_a_variable_counts_its_value_once(mongod, start_proxy, database_name):
    items = start_proxy(mongod, "{a: $v} -> {c: {d: $v, d: $v}}").connect()[database_name].items
    items.insert_one({"a": [2, 2]})
    totals = items.aggregate([{"$group": {"_id": 0, "sum": {"$sum": "$c.d"}}}], comment="reasoning")
    assert list(totals) == [{"_id": 0, "sum": 4}]
