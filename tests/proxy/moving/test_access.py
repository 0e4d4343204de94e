"""Every step runs under the client's own login."""

import pytest
from pymongo.errors import DuplicateKeyError, OperationFailure

from tests.support.cli import Proxy
from tests.support.mongod import ROOT_PASSWORD, Mongod
from tests.support.orders import MOVES, by_id, order, stored

PASSWORD = "secret"
ACTIONS = {"reader": ["find"], "writer": ["find", "update"], "stranger": ["insert"]}


def test_a_client_may_do_what_its_role_allows_and_no_more(tmp_path):
    with (
        Mongod(tmp_path / "mongod", replica_set="access", auth=True) as server,
        Proxy(tmp_path / "proxy", server.uri, MOVES, "--always", "*") as proxy,
    ):
        shop = server.client.shop
        shop.orders.insert_many(map(stored, range(6)))
        for user, actions in ACTIONS.items():
            privilege = {"resource": {"db": "shop", "collection": "orders"}, "actions": actions}
            shop.command("createRole", user, privileges=[privilege], roles=[])
            shop.command("createUser", user, pwd=PASSWORD, roles=[user], mechanisms=["SCRAM-SHA-1"])
        reader, writer, stranger = (
            proxy.connect(username=user, password=PASSWORD, authSource="shop").shop.orders for user in ACTIONS
        )
        for attempt in [
            lambda: stranger.find_one({"email": "user0"}),
            lambda: stranger.find_one({"email": "user0"}, {"email": 1}),
            lambda: stranger.count_documents({"email": "user0"}),
            lambda: reader.update_one({"email": "user0"}, {"$set": {"x": 1}}),
            lambda: reader.update_many({"email": "user0"}, {"$set": {"x": 1}}),
            lambda: writer.delete_many({"total": 1}),
            lambda: writer.find_one_and_delete({"total": 1}),
        ]:
            with pytest.raises(OperationFailure) as failure:
                attempt()
            assert failure.value.code == 13 and "customer" not in str(failure.value)
        assert by_id(shop.orders.find()) == list(map(stored, range(6)))
        assert reader.find_one({"total": 1}) == order(1)
        # The roles have no `listIndexes`, so the proxy's own account tells it of the unique index.
        proxy.connect(username="root", password=ROOT_PASSWORD).shop.orders.create_index("total", unique=True)
        with pytest.raises(OperationFailure, match="a write needs `find` and `update`"):
            stranger.insert_one({"total": 1})
        with pytest.raises(DuplicateKeyError):
            writer.update_one({"_id": 0}, {"$set": {"total": 4}})
        assert writer.update_many({"email": "user0"}, {"$set": {"x": 1}}).modified_count == 3
