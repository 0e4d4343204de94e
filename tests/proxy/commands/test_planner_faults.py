"""Forms of `$or` whose matches MongoDB loses on some indexes. No rewriting may have one."""

import pytest
from bson import MinKey

RULES = """
[*.moved]
{code: $x} => {text: toString($x)}
old => new
{size: $x} => {size: toInt($x)}

[*.inferred]
within $$ROOT: {code: $x} -> {text: toString($x)}
within $$ROOT: old -> new
"""
FILTERS = [
    {"text": "A9"},
    {"text": {"$in": ["A9", "8"]}},
    {"text": {"$gte": "A", "$lt": "B"}},
    {"$or": [{"old": {"$mod": [2, 1]}}, {"new": "A9"}]},
    {"$or": [{"new": {"$mod": [2, 1]}}, {"new": "A9"}]},
    {"$or": [{"new": {"$type": "long"}}, {"new": "A9"}]},
    {"$or": [{"new": {"$type": "long"}, "kind": 1}, {"new": "A9", "kind": 1}]},
]


@pytest.fixture(scope="module")
def client(mongod, start_module_proxy):
    return start_module_proxy(mongod, RULES, "--always", "*", "--reason-writes", "*").connect()


@pytest.mark.parametrize("name", ["moved", "inferred"])
@pytest.mark.parametrize("filter", FILTERS, ids=str)
def test_a_string_is_found_beside_a_test_of_numbers(client, database_name, name, filter):
    """On an index with a collation, beside a `$type` or a `$mod`."""
    collection = client[database_name].create_collection(name, collation={"locale": "en", "strength": 2})
    for key in ("code", "text", "old", "new"):
        collection.create_index(key)
    others = ({"_id": number, "code": f"z{number}", "old": f"z{number}", "kind": 1} for number in range(1, 200))
    collection.insert_many([{"_id": 0, "code": "a9", "old": "a9", "kind": 1}, *others])
    for _ in ("without a summary", "with one"):
        assert [each["_id"] for each in collection.find(filter)] == [0]
        assert [each["_id"] for each in collection.find(filter).sort("new").limit(3)] == [0]
        assert collection.count_documents(filter) == 1
        collection.database.command("mongoreason", "refresh", collection=name)
    assert collection.update_many(filter, {"$set": {"seen": True}}).modified_count == 1
    assert collection.delete_many(filter).deleted_count == 1


@pytest.mark.parametrize("indexes", [["$**"], ["size", "old", "new"]], ids=["wildcard", "sparse"])
@pytest.mark.parametrize(
    ("comparison", "expected"),
    [
        ({"$lt": ["$size", 5]}, [1, 2]),
        ({"$lte": ["$size", None]}, [1]),
        ({"$gt": ["$size", MinKey()]}, [1, 2, 3]),
        ({"$gte": ["$size", "$$least"]}, [1, 2, 3]),
        ({"$lt": ["$old", 5]}, [1, 2, 3]),
    ],
    ids=str,
)
def test_a_missing_key_passes_a_comparison(client, mongod, database_name, indexes, comparison, expected):
    """In `$expr`, on a sparse index, beside another test of the path."""
    collection = client[database_name].moved
    collection.insert_many([{"_id": 1}, {"_id": 2, "size": "3"}, {"_id": 3, "size": 9, "old": 7}])
    assert collection.count_documents({"size": 3}) == 1
    for key in indexes:
        mongod.client[database_name].moved.create_index(key, **{} if key == "$**" else {"sparse": True})
    for _ in ("before the proxy knows of the indexes", "after"):
        for filter in ({"$expr": comparison}, {"$or": [{"$expr": comparison}, {"size": "x"}]}):
            assert sorted(each["_id"] for each in collection.find(filter, let={"least": MinKey()})) == expected
        collection.database.command("mongoreason", "refresh", collection="moved")
