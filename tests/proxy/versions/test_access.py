"""Under `--store`, a role needs what the manual says, and no more."""

import pytest
from pymongo import UpdateOne
from pymongo.errors import OperationFailure

from tests.support.cli import Proxy
from tests.support.mongod import Mongod

ROLES = {"clerk": ["find", "insert", "update"], "reader": ["find"]}


def test_writes_under_access_control(tmp_path, rules):
    with (
        Mongod(tmp_path / "server", replica_set="guarded", auth=True) as server,
        Proxy(tmp_path / "proxy", server.uri, rules, "--always", "*.c", "--store", "1") as proxy,
    ):
        shop = server.client.shop
        shop.c.insert_many({"_id": n, "credits": 1, "state": "OPEN"} for n in range(300))
        for user, actions in ROLES.items():
            privilege = {"resource": {"db": "shop", "collection": "c"}, "actions": actions}
            shop.command("createRole", user, privileges=[privilege], roles=[])
        for user in (*ROLES, "readWrite"):
            shop.command("createUser", user, pwd="secret", roles=[user], mechanisms=["SCRAM-SHA-1"])
        clerk, reader, owner = (
            proxy.connect(username=user, password="secret", authSource="shop").shop.c for user in (*ROLES, "readWrite")
        )
        close, double = {"$set": {"status": "closed"}}, [{"$set": {"balance": {"$multiply": ["$balance", 2]}}}]
        for write in (reader.update_one, reader.update_many):
            with pytest.raises(OperationFailure, match="not authorized"):
                write({}, close)
        assert clerk.update_many({}, close).modified_count == 300
        upserts = [UpdateOne({"_id": n}, {"$set": {"status": "open"}}, upsert=True) for n in (0, 300)]
        assert clerk.bulk_write(upserts).upserted_ids == {1: 300}
        with pytest.raises(OperationFailure, match=r"mongoreason\.scratch, so the role needs"):
            clerk.update_one({"_id": 1}, double)
        assert owner.update_one({"_id": 1}, double).modified_count == 1
        assert shop.c.find({"_id": {"$in": [0, 1, 2, 300]}}).to_list() == [
            {"_id": 0, "credits": 1, "state": "OPEN"},
            {"_id": 1, "credits": 2, "state": "DONE"},
            {"_id": 2, "credits": 1, "state": "DONE"},
            {"_id": 300, "state": "OPEN"},
        ]
