"""`$out` and `$merge` store what the pipeline before them would have returned."""

import pytest

from tests.oracle.worlds import Refused

RULES = "[rewriting.scratch]\nlogin -> user\nqty -> quantity\n[rewriting.ruled]\nname -> who"
EVENTS = [{"login": "ann", "qty": [2, 2]}, {"user": "bob", "qty": 1}]
PROJECTED = {"$project": {"user": 1, "quantity": 1}}


@pytest.fixture
def events(reason):
    return reason(RULES, *EVENTS)


@pytest.fixture
def stored(collection):
    collection.database.stored.drop()
    return collection.database.stored


@pytest.mark.parametrize("last", [{"$out": "stored"}, {"$merge": "stored"}, {"$merge": {"into": {"coll": "stored"}}}])
@pytest.mark.parametrize(
    ("stages", "show"),
    [([], False), ([], True), ([PROJECTED], False), ([{"$set": {"n": {"$sum": "$quantity"}, "who": "$user"}}], False)],
)
def test_what_is_stored_is_what_would_be_returned(events, stored, stages, show, last):
    assert events.aggregate([*stages, last], show=show) == []
    assert list(stored.find()) == events.aggregate(stages, show=show)


def test_the_variables_of_a_merge_hold_members(events, stored):
    stored.insert_many([{"_id": 0, "user": "old"}, {"_id": 1, "user": "old"}])
    change = [{"$set": {"a": {"$concat": ["$user", "$$name"]}, "b": {"$eq": ["$$new.user", "ann"]}}}]
    merge = {"into": "stored", "let": {"name": {"$toUpper": "$user"}}, "whenMatched": change}
    events.aggregate([PROJECTED, {"$merge": merge}])
    assert [(each["a"], each["b"]) for each in stored.find()] == [("oldANN", True), ("oldBOB", False)]


def test_a_computed_field_may_have_the_name_of_an_inferable_key(events, stored):
    stored.create_index("user", unique=True)
    totals = [{"$group": {"_id": {"$first": "$user"}, "n": {"$sum": "$quantity"}}}]
    totals += [{"$project": {"_id": 0, "user": "$_id", "quantity": "$n"}}]
    change = [{"$set": {"quantity": {"$sum": ["$quantity", "$$new.quantity"]}}}]
    for _ in range(2):
        events.aggregate([*totals, {"$merge": {"into": "stored", "on": "user", "whenMatched": change}}])
    assert {each["user"]: each["quantity"] for each in stored.find()} == {"ann": 8, "bob": 2}


@pytest.mark.parametrize(
    ("stages", "merge", "message"),
    [
        ([], {"into": "ruled", "on": ["_id", "who"]}, "rewriting.ruled, where 'who' is inferable"),
        ([], {"into": "ruled", "whenMatched": [{"$set": {"a": "$who"}}]}, "where 'who' is inferable"),
        ([], {"whenMatched": [{"$set": {"a": "$$new.user"}}]}, "compute the value in a"),
        ([], {"let": {"u": "$user"}, "whenMatched": [{"$set": {"a": "$$u"}}]}, "compute the value in a"),
        ([PROJECTED], {"whenMatched": [{"$set": {"a": {"$sum": "$$new.quantity"}}}]}, "compute the value in a"),
    ],
)
def test_a_merge_that_would_have_to_infer_keys_itself_is_refused(events, stages, merge, message):
    with pytest.raises(Refused, match=message):
        events.aggregate([*stages, {"$merge": {"into": "stored", **merge}}])
