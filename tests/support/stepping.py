"""A collection behind a proxy whose commands a test can count, and come between, with its twin."""

import itertools
from contextlib import contextmanager

from pymongo import UpdateMany, UpdateOne
from pymongo.errors import OperationFailure

from tests.support.orders import by_id

MOVES = """
[*.c]
mail => email
st => state
{n_text: $t} => {n: toInt($t)}
"""
_STEPS = (b"find", b"aggregate", b"count", b"update", b"delete", b"findAndModify", b"bulkWrite", b"insert")
_COUNTS = "mongoreason: counts of moves"
_IN_THE_BACKGROUND = (_COUNTS.encode(), b"$documents\0", b"$collStats\0", b"$changeStream\0", b"$sample\0")
"""What the proxy counts moves and keeps statistics with, whenever their time has come."""
_NAME_START = 26
"""Where an OP_MSG whose body comes first has its command's name."""


def _messages(data):
    """Commands that the proxy sends without waiting may arrive together."""
    while (size := int.from_bytes(data[:4], "little")) > _NAME_START:
        yield data[:size]
        data = data[size:]


def current(number):
    return {"_id": number, "email": f"user{number}", "state": "open", "n": number, "seq": number, "tenant": 1}


def old(number):
    return {"_id": number, "mail": f"user{number}", "st": "open", "n_text": str(number), "seq": number, "tenant": 1}


def mixed(number):
    return current(number) if number % 2 else old(number)


class Twins:
    """`seen` is through the proxy, and `stored` the same collection without it."""

    def __init__(self, proxied, direct, database, relay=None):
        self.seen, self.stored, self.twin = proxied[database].c, direct[database].c, direct[f"{database}_twin"].c
        self._relay = relay

    def fill(self, size, form=mixed, **extra):
        for collection, document in ((self.stored, form), (self.twin, current)):
            collection.delete_many({})
            collection.insert_many(document(number) | extra for number in range(size))
        return self

    def index(self, *keys):
        """With a mirror at the old places."""
        places = {"email": "mail", "state": "st", "n": "n_text"}
        self.twin.create_index(list(keys))
        self.seen.create_index(list(keys))
        self.stored.create_index([places.get(key, key) for key in keys])

    def age(self, filter=None):
        """As an older application would, this stores the same documents in their old form."""
        back = {"mail": "$email", "st": "$state", "n_text": {"$toString": "$n"}}
        self.stored.update_many(
            {"n": {"$exists": True}} | (filter or {}), [{"$set": back}, {"$unset": ["email", "state", "n"]}]
        )

    def migrate(self):
        forth = {"email": "$mail", "state": "$st", "n": {"$toInt": "$n_text"}}
        self.stored.update_many({"n_text": {"$exists": True}}, [{"$set": forth}, {"$unset": ["mail", "st", "n_text"]}])

    def assert_same(self):
        assert by_id(self.seen.find()) == by_id(self.twin.find())

    def agree(self, action):
        expected = action(self.twin)
        assert action(self.seen) == expected
        self.assert_same()
        return expected

    @contextmanager
    def steps(self, before=lambda number: None):
        """A list of the reads and writes that the proxy sends for this collection. `before` precedes each."""
        names, database = [], self.stored.database.name.encode()

        def note(data):
            for message in _messages(data):
                name = message[_NAME_START : message.find(0, _NAME_START)]
                if name in _STEPS and database in message and not any(map(message.__contains__, _IN_THE_BACKGROUND)):
                    before(len(names))
                    names.append(name.decode())

        self._relay.on_request = note
        try:
            yield names
        finally:
            self._relay.on_request = None

    @contextmanager
    def examined(self):
        """A list that ends up with the index entries or documents, whichever are more, of each command."""
        database, counts = self.stored.database, []
        database.command("profile", 0)
        database.create_collection("system.profile", capped=True, size=2**25)
        database.command("profile", 2)
        try:
            yield counts
        finally:
            database.command("profile", 0)
        own = {"ns": self.stored.full_name, "docsExamined": {"$exists": True}, "command.comment": {"$ne": _COUNTS}}
        entries = database.system.profile.find(own)
        counts += [max(entry["docsExamined"], entry["keysExamined"]) for entry in entries]
        database.system.profile.drop()


MOVED, UNMOVED = {"$inc": {"n": 1000, "k": 1}}, {"$inc": {"k": 1}}
OPEN = {"state": "open"}
A_FEW = {"_id": {"$lt": 5}}


def counts(result):
    return result.matched_count, result.modified_count, result.upserted_id


def upserts(numbers):
    return [UpdateOne({"email": f"user{n}"}, MOVED | {"$setOnInsert": {"_id": n}}, upsert=True) for n in numbers]


def in_transaction(c):
    with c.database.client.start_session() as session:
        bulk = [UpdateMany(OPEN, MOVED), UpdateOne({"n": 1002}, MOVED)]
        return session.with_transaction(lambda _: c.bulk_write(bulk, session=session).bulk_api_result)


WRITES = {
    "by id": lambda c: counts(c.update_one({"_id": 2}, MOVED)),
    "upsert by id": lambda c: counts(c.update_one({"_id": 2}, MOVED, upsert=True)),
    "upsert": lambda c: counts(c.update_one({"email": "user2"}, MOVED, upsert=True)),
    "claim": lambda c: c.find_one_and_update(OPEN, {"$set": {"state": "taken"}}, sort=[("n", 1)]),
    "many": lambda c: counts(c.update_many(OPEN, MOVED)),
    "many, of an unmoved key": lambda c: counts(c.update_many(OPEN, UNMOVED)),
    "many, in a transaction of the proxy's": lambda c: counts(c.update_many({"n": {"$gte": 1}}, MOVED)),
    "bulk of upserts": lambda c: c.bulk_write(upserts([0, 1, 2, 900, 3])).bulk_api_result,
    "mixed bulk": lambda c: (
        c.bulk_write([UpdateMany(OPEN, MOVED), UpdateOne({"n": 1002}, {"$set": {"x": 1}})]).bulk_api_result
    ),
    "delete": lambda c: c.delete_many({"n": {"$gte": 2}}).deleted_count,
    "delete one": lambda c: c.delete_one({"n": 2}).deleted_count,
    "remove": lambda c: c.find_one_and_delete(OPEN, sort=[("seq", 1)]),
    "transaction": in_transaction,
}


def at_each_step(twins, name, interfere):
    """Yields, for each step, once the write has run on both with `interfere` called before that step."""
    for step in itertools.count():
        twins.fill(210 if "proxy's" in name else 5)
        expected = WRITES[name](twins.twin)
        with twins.steps(lambda number, step=step: number == step and interfere()) as names:
            try:
                outcome = WRITES[name](twins.seen)
            except OperationFailure as error:
                outcome = error
        if len(names) <= step:
            assert step and outcome == expected
            return
        yield outcome, expected
