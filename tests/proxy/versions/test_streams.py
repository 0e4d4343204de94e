"""A change stream's `updateDescription` is in the keys of the client's version, or refused."""

from datetime import datetime

import pytest
from pymongo.errors import OperationFailure

OLD = {"_id": 1, "mail": "a", "state": "OPEN", "items": [{"product": "p"}], "first": "A", "last": "B", "pad": "x" * 500}


@pytest.fixture(scope="module")
def proxy(start_module_proxy, mongod, rules):
    return start_module_proxy(mongod, rules + "each crew: $n => toInt($n)\n  back $n => toString($n)", "--store", "1")


def _described(stream):
    description = stream.next()["updateDescription"]
    return description["updatedFields"], description["removedFields"]


def test_the_newest_client_gets_its_own_keys(proxy, stored):
    stored.insert_one(OLD)
    with proxy.connect(appName="reasoning")[stored.database.name].c.watch() as stream:
        for update, expected in [
            ({"$set": {"mail": "b", "note": "$x", "legacy": 1}}, ({"email": "b", "note": "$x"}, [])),
            ({"$set": {"state": "DONE"}, "$unset": {"mail": 1}}, ({"status": "closed"}, ["email"])),
            ({"$set": {"state": "ODD"}}, ({"state": "ODD"}, ["status"])),
            ({"$set": {"created": "2024-03-05"}}, ({"placedAt": datetime(2024, 3, 5)}, [])),
            ({"$set": {"items.0.product": "q"}}, ({"lines.0.sku": "q"}, [])),
            ({"$push": {"items": {"product": "r"}}}, ({"lines.1": {"sku": "r"}}, [])),
            ({"$set": {"items": [{"product": "s"}], "crew": ["1"]}}, ({"lines": [{"sku": "s"}], "crew": [1]}, [])),
            ({"$push": {"crew": "2"}}, ({"crew.1": 2}, [])),
            ({"$rename": {"items": "lines"}}, ({"lines": [{"sku": "s"}]}, [])),
        ]:
            stored.update_one({}, update)
            assert _described(stream) == expected, update
        stored.update_one({}, {"$set": {"first": "C"}})
        with pytest.raises(OperationFailure, match="cannot give the updateDescription of a change to first"):
            stream.next()


def test_a_stream_without_the_description_is_not_refused(proxy, stored):
    stored.insert_one(OLD)
    ours = proxy.connect(appName="reasoning")[stored.database.name]
    with ours.watch([{"$unset": "updateDescription"}], full_document="updateLookup") as stream:
        stored.update_one({}, {"$set": {"first": "C"}})
        assert stream.next()["fullDocument"]["name"] == "C B"


def test_the_oldest_client_gets_its_own_keys(proxy, stored):
    stored.insert_one(OLD)
    with proxy.connect(appName="reasoning-v1")[stored.database.name].watch() as stream:
        stored.update_one({}, {"$set": {"balance": 3, "placedAt": datetime(2024, 3, 5)}})
        assert _described(stream) == ({"credits": 3, "created": "2024-03-05T00:00:00Z"}, [])
        stored.insert_one({"_id": 2, "email": "b"})
        event = stream.next()
        assert event["fullDocument"] == {"_id": 2, "mail": "b"} and "updateDescription" not in event
