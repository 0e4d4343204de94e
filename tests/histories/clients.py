"""A client that records what it does, and the older application that writes beside it."""

import itertools
import threading
import time
from dataclasses import dataclass

from pymongo import ReplaceOne
from pymongo.errors import BulkWriteError, ConnectionFailure, NetworkTimeout, PyMongoError

from tests.histories.history import Operation, Outcome

_DUPLICATE_KEY = 11000
_INTERRUPTIONS = frozenset({6, 7, 43, 89, 91, 133, 175, 189, 237, 262, 9001, 10107, 11600, 11601, 11602, 13435, 13436})
"""The codes for a lost host, primary, cursor or session."""
_FIRST_TOKEN = 1_000_000
"""Tokens also serve as `_id`s, beyond those of the initial documents."""


class Rejection(Exception):
    """Raised by an operation that certainly had no effect."""


@dataclass(frozen=True)
class Phase:
    """What may happen at once. `direction` is how stored forms may change: "forward", "backward" or "both"."""

    direction: str = "both"
    reads: bool = True
    writes: bool = True
    writes_may_skip: bool = False


class Recorder:
    def __init__(self, history):
        self.history, self.tokens = history, itertools.count(_FIRST_TOKEN)
        self.progress = threading.Condition()
        self._began = time.monotonic()

    def now(self):
        return time.monotonic() - self._began

    def add(self, operation):
        with self.progress:
            self.history.operations.append(operation)
            self.progress.notify_all()

    def __len__(self):
        return len(self.history.operations)


@dataclass
class Client:
    collection: object
    schema: object
    random: object
    recorder: Recorder
    phase: Phase
    old_writer: "OldWriter"
    server: str

    def token(self):
        return next(self.recorder.tokens)

    def do(self, name, action, token=None, **arguments):
        """Runs `action()` and records it, with the `arguments` that the checker needs."""
        operation = Operation(token or self.token(), name, arguments, self.recorder.now(), 0)
        operation.may_skip = self.phase.writes_may_skip
        try:
            operation.result = action()
        except Rejection:
            operation.outcome = Outcome.REJECTED
        except PyMongoError as error:
            operation.outcome, operation.result = outcome_of(error, self.recorder.history.unique), repr(error)
        operation.end = self.recorder.now()
        self.recorder.add(operation)
        return operation

    def in_any_form(self, facts):
        return self.schema.stored(facts, self.schema.draw_release(self.random))

    def touch(self, identity):
        """Writes a key that no index, filter or check knows, which makes the document current."""
        change = {"$inc": {"touched": 1}}
        self.do("touch", lambda: self.collection.update_one({"_id": identity}, change).matched_count, id=identity)


def outcome_of(error, unique=False):
    codes = {getattr(error, "code", None)}
    if isinstance(error, BulkWriteError):
        codes = {each["code"] for each in error.details["writeErrors"] + error.details["writeConcernErrors"]}
    if unique and codes == {_DUPLICATE_KEY}:
        return Outcome.REJECTED
    lost = isinstance(error, ConnectionFailure) and not isinstance(error, NetworkTimeout)
    labelled = any(map(error.has_error_label, ("RetryableWriteError", "UnknownTransactionCommitResult")))
    return Outcome.INTERRUPTED if lost or labelled or codes <= _INTERRUPTIONS else Outcome.FAILED


class OldWriter:
    """Connected to MongoDB itself. It reads a document, and stores it in another form if it is still as it was."""

    def __init__(self, collection, schema):
        self._collection, self._schema = collection, schema

    def change_forms(self, identities, direction, random):
        """Returns how many documents changed. Going one way only, it changes no document twice."""
        writes = []
        for document in self._collection.find({"_id": {"$in": identities}}):
            facts = self._schema.load(document)
            if document == self._schema.stored(facts):
                if direction != "forward":
                    writes.append(self._swap(document, facts, self._schema.draw_release(random, old_share=1)))
            elif direction != "backward":
                release = self._schema.draw_release(random) if direction == "both" else None
                writes.append(self._swap(document, facts, release))
        return self._collection.bulk_write(writes, ordered=False).modified_count if writes else 0

    def update(self, identity, change, random):
        """Stores `change(facts)` in an old form."""
        document = self._collection.find_one({"_id": identity})
        write = self._swap(
            document, change(self._schema.load(document)), self._schema.draw_release(random, old_share=1)
        )
        if not self._collection.bulk_write([write]).matched_count:
            raise Rejection

    def _swap(self, document, facts, release):
        unchanged = {"_id": document["_id"], "$expr": {"$eq": ["$$ROOT", {"$literal": document}]}}
        return ReplaceOne(unchanged, self._schema.stored(facts, release))
