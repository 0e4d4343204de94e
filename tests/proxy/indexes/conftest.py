"""A collection as its application sees it, as it is stored, and its twin."""

import itertools

import pytest
from pymongo.errors import BulkWriteError, OperationFailure

from tests.support.cli import Proxy

MOVES = """
[*.people*]
mail => email
org => tenant
state => status
expires => meta.until
subject => title
post.text => body
pos => place
within lines: product => sku
{ref: $r} => {number: toInt($r)}
{login: $l} => {login: toLower($l)}
{made: $t} => {madeAt: toDate($t)}
[*.prices]
{} => {currency: "EUR"}
{series: $s, serial: $n} => {label: concat($s, "-", $n)}
when {kind: "a"}: {label: $l} => {codes: toLower(trim($l))}
{codes: $c} => {codes: [$c]}
"""
_numbers = itertools.count()


@pytest.fixture(scope="session")
def index_proxy(mongod, tmp_path_factory):
    with Proxy(tmp_path_factory.mktemp("indexes"), mongod.uri, MOVES, "--always", "indexed_*.*") as proxy:
        proxy.client = proxy.connect()
        yield proxy


def outcome(action, collection):
    """What the action returns, or what an application could tell of its error."""
    try:
        return action(collection)
    except BulkWriteError as error:
        return [_described(each, collection) | {"index": each["index"]} for each in error.details["writeErrors"]]
    except OperationFailure as error:
        return _described(error.details, collection)


def _described(error, collection):
    told = {key: error[key] for key in ("code", "keyPattern", "keyValue") if key in error}
    return told | {"message": error["errmsg"].partition(collection.full_name + " index")[2]}


class Sides:
    def __init__(self, proxy, mongod, collection):
        name = f"indexed_{next(_numbers)}"
        self.seen, self.stored = proxy.client[name][collection], mongod.client[name][collection]
        self.twin = mongod.client[f"twin_{name}"][collection]

    def fill(self, *pairs):
        """Each is a stored document and its current form. Their `_id`s count from 0."""
        self.stored.insert_many({"_id": id, **stored} for id, (stored, _) in enumerate(pairs))
        self.twin.insert_many({"_id": id, **current} for id, (_, current) in enumerate(pairs))

    def agree(self, action):
        """Runs the action on both, and returns its outcome."""
        expected = outcome(action, self.twin)
        assert outcome(action, self.seen) == expected
        assert list(self.seen.find().sort("_id")) == list(self.twin.find().sort("_id"))
        assert self.seen.index_information() == self.twin.index_information()
        return expected

    def stored_names(self):
        return set(self.stored.index_information()) - {"_id_"}

    def drop(self):
        for collection in (self.stored, self.twin):
            collection.database.client.drop_database(collection.database)


@pytest.fixture
def people(index_proxy, mongod):
    yield (sides := Sides(index_proxy, mongod, "people"))
    sides.drop()


@pytest.fixture
def prices(index_proxy, mongod):
    yield (sides := Sides(index_proxy, mongod, "prices"))
    sides.drop()
