from datetime import datetime
from types import SimpleNamespace

import pytest

from tests.applications import store
from tests.support.waiting import prompt_expiry, wait_until


@pytest.fixture(scope="module", params=["twin", "mixed"])
def deployment(request, mongod, start_module_proxy):
    """The application's URI, and the documents that each of its tests starts from."""
    database = mongod.client[f"store_{request.param}_{request.module.__name__.rpartition('_')[2]}"]
    for name, paths in store.INDEXES.items():
        for path in paths:
            database[name].create_index(path)
    if request.param == "twin":
        return SimpleNamespace(uri=mongod.uri, database=database, documents=store.TWIN)
    proxy = start_module_proxy(mongod, store.MOVES, "--always", f"{database.name}.*")
    return SimpleNamespace(uri=proxy.uri, database=database, documents=store.MIXED)


ACCOUNT_MOVES = "[*.accounts]\nmail => email\nprofile.about => bio\nuntil => expiresAt"
BIOS = {"ann": "keeps bees and hens and goats", "bob": "bees", "cat": "paints", "dan": "counts bees", "eve": "has left"}


@pytest.fixture(params=["twin", "mixed"])
def accounts(request, mongod, start_proxy, database_name):
    """Five accounts and no index. All but the fourth are stored in an old form, and the last has expired."""
    collection, uri = mongod.client[database_name].accounts, mongod.uri
    for name, bio in BIOS.items():
        email, until = f"{name}@example.com", datetime(2020 if name == "eve" else 2200, 1, 1)
        old = {"mail": email, "profile": {"about": bio}, "until": until}
        is_old = request.param == "mixed" and name != "dan"
        collection.insert_one(old if is_old else {"email": email, "bio": bio, "expiresAt": until})
    if request.param == "mixed":
        uri = start_proxy(mongod, ACCOUNT_MOVES, "--always", f"{database_name}.*").uri

    def wait_for_expiry():
        """The application has added one account."""
        with prompt_expiry(mongod.client):
            wait_until(lambda: collection.count_documents({}) == len(BIOS), "the last account to expire")

    yield SimpleNamespace(uri=uri, database=collection.database, wait_for_expiry=wait_for_expiry)
    mongod.client.drop_database(database_name)
