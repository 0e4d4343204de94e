"""A `collections:` name answers as one collection with all the documents would."""

import pytest
from pymongo.errors import OperationFailure

from tests.support.people import ANN, FLAG, PLAIN_ANN, RULES, explained, ids, person

TAGS = [None, [], [1, [2]], {"of": [3, 4]}, [{"of": 5}, [{"of": 6}], {"of": None}], 1.0]


@pytest.fixture(scope="module", params=["replica set", "standalone", "standalone, fanned out"])
def sets(request, default_proxy, standalone, start_module_proxy):
    client = default_proxy.client
    if request.param != "replica set":
        options = ["--partition", "sets.all=collections:part_*", "--partition", "sets.none=collections:no_*"]
        plan = "direct" if request.param == "standalone" else "fanout"
        client = start_module_proxy(standalone, RULES, "--plan", plan, *options).connect()
    client.drop_database("sets")
    for number in range(30):
        for name in ("whole", f"part_{number % 3}"):
            client.sets[name].insert_one(person(number, tags=TAGS[number % 6]))
    client.sets.command("mongoreason", "refresh", collection="all")
    return client.sets


def test_reads_equal_those_of_one_collection(sets):
    def reads(collection, filter, **flag):
        return [
            ids(collection.find(filter, batch_size=4, **flag)),
            list(collection.find(filter, {"kind": 1}, **flag).sort("_id", -1).skip(3).limit(9).batch_size(2)),
            len(list(collection.find(filter, **flag).skip(3).limit(9))),
            collection.count_documents(filter, skip=2, **flag),
            sets.command("count", collection.name, query=filter, **flag)["n"],
            collection.distinct("tags", filter, **flag),
            collection.distinct("tags.of", filter, **flag),
            list(collection.aggregate([{"$match": filter}, {"$sortByCount": "$twin"}], **flag)),
        ]

    assert reads(sets.all, ANN, **FLAG) == reads(sets.whole, PLAIN_ANN)
    assert reads(sets.all, ANN) == reads(sets.whole, ANN)
    assert reads(sets.all, {}) == reads(sets.whole, {})
    assert sets.all.distinct("user", **FLAG) == ["ann", "bob"]
    assert sets.command("mongoreason", "why", collection="all", filter=ANN, id=2)["matches"]
    assert list(sets.none.find(ANN, **FLAG)) == []


def test_a_new_member_is_read_at_once(sets):
    sets.part_new.insert_one({"_id": "new", "login": "zoe"})
    assert ids(sets.all.find({"user": "zoe"}, **FLAG)) == ["new"]
    reasoning = explained(sets.all, {"user": "zoe"})
    assert reasoning["partitions"]["skipped"] == (
        ["part_0", "part_1", "part_2"] if reasoning["summary"]["used"] else []
    )
    sets.part_new.drop()
    assert ids(sets.all.find({"user": "zoe"}, **FLAG)) == []


@pytest.mark.parametrize(
    "attempt",
    [
        lambda sets: sets.all.insert_one({}),
        lambda sets: sets.all.delete_many({}),
        lambda sets: sets.all.create_index("kind"),
        lambda sets: sets.all.watch(),
        lambda sets: sets.whole.rename("all"),
        lambda sets: sets.whole.aggregate([{"$out": "all"}]),
        lambda sets: sets.whole.aggregate([{"$merge": {"into": {"db": "sets", "coll": "all"}}}]),
        lambda sets: sets.whole.aggregate([{"$facet": {"a": [{"$unionWith": "all"}]}}]),
        lambda sets: sets.create_collection("view", viewOn="all"),
    ],
)
def test_mongodb_is_never_handed_the_name(sets, attempt):
    with pytest.raises(OperationFailure, match="read-only name"):
        attempt(sets)
    assert "all" not in sets.list_collection_names()
