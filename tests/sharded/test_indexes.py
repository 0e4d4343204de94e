"""Declared indexes through mongos."""

import pytest
from pymongo.errors import DuplicateKeyError

from tests.support.cli import run_cli


def test_a_key_stays_unique_on_each_shard_until_the_migration_ends(cluster, start_proxy, database_name):
    stored = cluster.client[database_name].people
    cluster.spread(stored, "shop", 5)
    stored.insert_many([{"_id": number, "shop": number, "mail": "a", "ref": number} for number in range(10)])
    proxy = start_proxy(cluster.uri, f"[{stored.full_name}]\nmail => email\nsubject => title", "--always", "test_*")
    seen = proxy.connect()[database_name].people
    seen.create_index([("shop", 1), ("email", 1)], unique=True)
    seen.create_index([("title", "text")])
    for shop in (1, 8):
        for key in ("email", "mail"):
            with pytest.raises(DuplicateKeyError):
                seen.insert_one({"shop": shop, key: "a"})
    seen.insert_one({"_id": 10, "shop": 7, "email": "b", "other": "a", "subject": "bees"})
    with pytest.raises(DuplicateKeyError):
        seen.update_one({"_id": 10, "shop": 7}, {"$rename": {"other": "email"}})
    assert seen.find_one({"$text": {"$search": "bee"}})["title"] == "bees"
    declared = seen.index_information()
    assert sorted(declared) == ["_id_", "shop_1", "shop_1_email_1", "title_text"]
    for flag in ("--apply", "--finish"):
        result = run_cli("migrate", stored.full_name, flag, "--rules", proxy.rules_file, "--upstream", cluster.uri)
        assert result.returncode == 0, result.stderr
    assert stored.index_information() == declared
