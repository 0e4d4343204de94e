"""The differential cases pass on two shards, while their collections' chunks move and others write."""

import itertools
import random
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from pymongo import MongoClient
from pymongo.errors import OperationFailure

from tests.differential.answers import Read
from tests.differential.moves import worlds as under_moves
from tests.differential.moves.pair import Pair
from tests.differential.rules import worlds as under_rules
from tests.differential.runner import Deployment
from tests.differential.sides import Side


def exact(command):
    """Without a condition, MongoDB counts both copies of a document that is moving."""
    query = command.get("query", {})
    if "count" in command and isinstance(query, dict) and query.keys() <= {"$reasoning", "$comment"}:
        return command | {"query": query | {"_id": {"$exists": True}}}
    return command


class Truce:
    """Holds migrations back during the commands to which MongoDB itself then gives varying answers.

    Those are transactions, which a migration may abort, and writes to many documents, which it may cut short.
    """

    def __init__(self, monkeypatch):
        self.moving = threading.Lock()
        self._held, self._sides = False, weakref.WeakSet()
        run, spread = Side.run, Deployment.spread
        monkeypatch.setattr(Side, "run", lambda side, command: self._before(side, command) or run(side, exact(command)))
        monkeypatch.setattr(Deployment, "spread", lambda *arguments: self.hold(True) or spread(*arguments))

    def _before(self, side, command):
        self._sides.add(side)
        statements = [each for field in ("updates", "deletes", "ops") for each in command.get(field, ())]
        many = any(each.get("multi") or each.get("limit") == 0 for each in statements)
        self.hold(many or any(each.in_transaction for each in self._sides))

    def hold(self, wanted):
        if wanted != self._held:
            (self.moving.acquire if wanted else self.moving.release)()
            self._held = wanted


def has_documents(cluster, namespace):
    database, _, collection = namespace.partition(".")
    with suppress(OperationFailure):
        return cluster.client[database][collection].find_one() is not None


def move_a_middle_chunk(cluster, collection):
    """Both shards keep a chunk, since mongos words some replies differently for a collection on one shard."""
    admin, chunks, own = cluster.client.admin, cluster.client.config.chunks, {"uuid": collection["uuid"]}
    if chunks.count_documents(own) == 2:
        admin.command("split", collection["_id"], middle={"_id": 1})
    ordered = list(chunks.find(own, sort=[("min", 1)]))
    if len(ordered) != 3:
        return False
    bounds, other = [ordered[1]["min"], ordered[1]["max"]], "east" if ordered[1]["shard"] == "west" else "west"
    admin.command("moveChunk", collection["_id"], bounds=bounds, to=other)
    return True


def move_chunks(cluster, moving, done):
    """Returns how many it moved. The cases drop and make their collections meanwhile, so a move may fail."""
    chance, moved, config = random.Random(0), 0, cluster.client.config
    while not done.wait(0.1):
        collections = list(config.collections.find({"_id": {"$regex": "^(moves|rules)_"}}))
        # One that is still empty is being set up.
        collections = [each for each in collections if has_documents(cluster, each["_id"])]
        for collection in chance.sample(collections, min(1, len(collections))):
            with moving, suppress(OperationFailure):
                moved += move_a_middle_chunk(cluster, collection)
    return moved


def write(cluster, database_name, done):
    """Returns how many times it wrote. Every other write is a transaction across the shards."""
    with MongoClient(cluster.uri, w=1) as client, client.start_session() as session:
        noise = client[database_name].noise
        for turn in itertools.count():
            if done.wait(0.03):
                return turn
            if turn % 2:
                session.with_transaction(lambda own: noise.insert_many([{"k": 0}, {"k": 1}], session=own))
            else:
                noise.insert_one({"k": turn % 4 // 2})


@contextmanager
def unrest(cluster, database_name, truce):
    cluster.spread(cluster.client[database_name].noise, "k", 1)
    done = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        mover = pool.submit(move_chunks, cluster, truce.moving, done)
        writer = pool.submit(write, cluster, database_name, done)
        try:
            yield
        finally:
            done.set()
            truce.hold(False)
    assert (mover.result() >= 3, writer.result() >= 10) == (True, True)


@pytest.fixture(autouse=True)
def same_commands_each_time(monkeypatch):
    """Commands are drawn from the documents, and mongos writes any match that it meets. So each write is undone."""
    perform = Pair.perform

    def perform_and_undo(pair, operation):
        before = list(pair.stored.values())
        try:
            return perform(pair, operation)
        finally:
            if not isinstance(operation, Read):
                pair.load(before)

    monkeypatch.setattr(Pair, "perform", perform_and_undo)


@pytest.mark.parametrize("cases", [under_rules, under_moves], ids=["rules", "moves"])
def test_differential_cases(cluster, tmp_path, database_name, monkeypatch, cases):
    with unrest(cluster, database_name, Truce(monkeypatch)):
        tally = cases.run(Deployment.at(cluster.uri), tmp_path, 200, seed=0)
    assert not tally.complaints(), "\n".join(tally.complaints())
