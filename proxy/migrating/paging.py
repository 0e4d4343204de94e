"""Going through a collection in batches, at a chosen pace, and through elections."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple, TypeVar

from bson.raw_bson import RawBSONDocument
from pymongo import ReadPreference, WriteConcern
from pymongo.collection import Collection
from pymongo.errors import BulkWriteError, ConnectionFailure, OperationFailure
from pymongo.read_concern import ReadConcern

from proxy.base.errors import CommandError
from summaries.base.documents import RAW

RawCollection = Collection[RawBSONDocument]
T = TypeVar("T")

DEFAULT_BATCH: Final = 500
_BATCH_BYTES: Final = 4 * 2**20
_ELECTION_SECONDS: Final = 120.0
_PAUSE_SECONDS: Final = 0.5
TRANSIENT: Final = frozenset({6, 7, 89, 91, 133, 134, 189, 262, 462, 9001, 10107, 11600, 11602, 13435, 13436})
"""The codes of a server that is stepping down, stopping, out of reach or overloaded."""


@dataclass(slots=True)
class Pace:
    batch: int = DEFAULT_BATCH
    rate: float | None = None
    """The most documents to write in a second."""
    advance: Callable[[int], None] = lambda documents: None
    """Told of each batch that is done."""
    _ready_at: float = field(default=0.0, init=False)

    @property
    def documents(self) -> int:
        """In one batch. A throttled one is no burst."""
        return self.batch if self.rate is None else max(1, min(self.batch, int(self.rate)))

    def wait_to_write(self, documents: int) -> None:
        if self.rate is not None:
            time.sleep(max(0.0, self._ready_at - time.monotonic()))
            self._ready_at = time.monotonic() + documents / self.rate


class Listed(NamedTuple):
    id: Any
    size: int


def durably(collection: Collection[Any]) -> RawCollection:
    """The collection as bytes, on the primary. Unless the URI says otherwise, writes wait for a majority."""
    concern = collection.write_concern
    if "w" not in concern.document or not concern.acknowledged:
        concern = WriteConcern("majority", wtimeout=concern.document.get("wtimeout"))
    return collection.with_options(RAW, ReadPreference.PRIMARY, concern, ReadConcern("local"))


def persistently(step: Callable[[], T]) -> T:
    """Repeats a step that lost its server, as in an election. The step may have taken effect the first time."""
    give_up = None
    while True:
        try:
            return step()
        except (ConnectionFailure, OperationFailure, CommandError) as error:
            give_up = give_up or time.monotonic() + _ELECTION_SECONDS
            if not _is_transient(error) or time.monotonic() >= give_up:
                raise
        time.sleep(_PAUSE_SECONDS)


def _is_transient(error: ConnectionFailure | OperationFailure | CommandError) -> bool:
    if isinstance(error, BulkWriteError):
        faults = [*error.details["writeConcernErrors"], *error.details["writeErrors"]]
        return any(fault["code"] in TRANSIENT for fault in faults)
    return isinstance(error, ConnectionFailure) or error.code in TRANSIENT


def run(collection: RawCollection, stages: list[Any]) -> list[RawBSONDocument]:
    return persistently(lambda: collection.aggregate(stages).to_list())


def listed(collection: RawCollection, page: int) -> Iterator[Listed]:
    """Each document up to the one that is now the last, so that inserts cannot keep it going. No cursor stays open."""
    last = run(collection, [{"$sort": {"_id": -1}}, {"$limit": 1}, {"$project": {"_id": 1}}])
    # Unlike the query operators, these compare across types, as the index does.
    bounds = {"$lte": last[0]["_id"]} if last else {}
    while bounds:
        within = {"$and": [{"$expr": {operator: ["$_id", {"$literal": id}]}} for operator, id in bounds.items()]}
        sizes = {"$project": {"size": {"$bsonSize": "$$ROOT"}}}
        found = run(collection, [{"$match": within}, {"$sort": {"_id": 1}}, {"$limit": page}, sizes])
        yield from (Listed(each["_id"], each["size"]) for each in found)
        bounds = bounds | {"$gt": found[-1]["_id"]} if len(found) == page else {}


def id_batches(collection: RawCollection, pace: Pace) -> Iterator[list[Any]]:
    for ids in batched(listed(collection, pace.documents), pace.documents):
        yield ids
        pace.advance(len(ids))


def batched(items: Iterable[tuple[T, int]], most: int) -> Iterator[list[T]]:
    """Items, given with their sizes, in batches that fit in a command. A large one goes alone."""
    batch: list[T] = []
    total = 0
    for item, size in items:
        if batch and (len(batch) == most or total + size > _BATCH_BYTES):
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size
    if batch:
        yield batch
