"""Two releases of an application go through every step of docs/versions.md, and all the way back."""

import itertools
import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from pymongo import MongoClient
from pymongo.errors import DuplicateKeyError

from tests.support.cli import Proxy, environment
from tests.support.forking_cli import ForkingCli
from tests.support.mongod import Mongod
from tests.support.node import run_node

PAGE = (Path(__file__).parents[2] / "docs/versions.md").read_text()
OLD, NEW, NEW_ON_MONGODB = (1, False), (2, True), (2, False)
RUNNING = [[OLD], [OLD, NEW], [NEW], [NEW], [NEW], [NEW], [NEW_ON_MONGODB]]
"""Before the first step and after each: the releases, and whether they go through the proxy."""


def _steps():
    """Each step's commands, and those of its way back."""
    sections = re.findall(r"^### \d.*?(?=^##)", PAGE, re.M | re.S)
    return [[re.findall(r"^mongoreason (.*)", part, re.M) for part in each.split("**Way back:**")] for each in sections]


def _with_pymongo(version, uri, name):
    address, account = ("mail", "credits") if version == 1 else ("email", "balance")
    names = {"first": "Ann", "last": name} if version == 1 else {"name": f"Ann {name}"}
    with MongoClient(uri) as client:
        users, added = client.shop.users, 0
        users.create_index(address, unique=True)
        users.insert_one({address: name, account: 0, **names})
        with pytest.raises(DuplicateKeyError):
            users.insert_one({address: "ann", account: 0, **names})
        for user in users.find().to_list():
            assert user.keys() == {"_id", address, account, *names}
            for change in ({}, {"$set": names}):
                added += users.update_one({address: user[address]}, {"$inc": {account: 1}, **change}).modified_count
    return added


def _with_mongoose(version, uri, name):
    return int(run_node(Path(__file__).with_name("mongoose_release.mjs"), str(version), uri, name))


@pytest.mark.parametrize("release", [_with_pymongo, pytest.param(_with_mongoose, marks=pytest.mark.clients)])
def test_no_acknowledged_increment_is_lost(release, tmp_path):
    rules, names, added = re.search(r"```rules\n(.*?)```", PAGE, re.S)[1], itertools.count(), 0
    (rules_file := tmp_path / "shop.rules").write_text(rules)
    forward, back = zip(*_steps(), strict=True)
    stages = [([], RUNNING[0]), *zip(forward, RUNNING[1:], strict=True), *zip(back[::-1], RUNNING[-2::-1], strict=True)]
    with ExitStack() as stack, ExitStack() as serving:
        server = stack.enter_context(Mongod(tmp_path / "server", replica_set="shop"))
        cli, threads = stack.enter_context(ForkingCli(environment())), stack.enter_context(ThreadPoolExecutor(2))
        users = server.client.shop.users
        users.insert_one({"mail": "ann", "credits": 0, "first": "Ann", "last": "Lee"})
        for commands, running in stages:
            for verb, *words in map(shlex.split, commands):
                if verb == "serve":
                    serving.close()
                    proxy = serving.enter_context(Proxy(tmp_path / "proxy", server.uri, rules, *words[2:]))
                else:
                    words = [rules_file if word == "shop.rules" else word for word in words]
                    code, output = cli.run(verb, *words, "--upstream", server.uri)
                    assert code == 0, output
            if NEW_ON_MONGODB in running:
                serving.close()
                assert sorted(users.index_information()) == ["_id_", "email_1"]
                assert users.database.list_collection_names() == ["users"]
            runs = [
                (version, proxy.uri if through else server.uri, f"user{next(names)}") for version, through in running
            ]
            added += sum(threads.map(lambda run: release(*run), runs))
            assert sum(each.get("credits", 0) + each.get("balance", 0) for each in users.find()) == added, commands
        assert users.count_documents({"mail": {"$exists": True}}) == users.count_documents({}) == 1 + next(names)
    assert added > 100
