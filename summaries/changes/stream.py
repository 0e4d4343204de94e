"""One change stream, polled so that it can say how far it has read. A position is a cluster time."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Final, NamedTuple, Protocol

from bson import Int64, Regex
from pymongo import AsyncMongoClient, ReadPreference
from pymongo.errors import OperationFailure, PyMongoError

from summaries.base.codes import HISTORY_LOST
from summaries.base.documents import RAW
from summaries.base.snapshot import Document
from summaries.changes.feed import Change, Effect, HistoryLost
from summaries.changes.oplog import position_of, timestamp_of
from summaries.scanning.survey import Name

_BATCH: Final = 2_000
_MOST_LISTED: Final = 32
"""MongoDB tests each write against each name in a filter. Past this many, it is cheaper to be sent too much."""
_ALTERING: Final = frozenset(
    {"create", "createIndexes", "dropIndexes", "modify", "shardCollection", "refineCollectionShardKey"}
)
_FIELDS: Final = ("operationType", "clusterTime", "ns", "to", "documentKey._id", "fullDocument")


class Scope(NamedTuple):
    """What a stream is opened on: the deployment, a database or a collection."""

    database: str | None = None
    collection: str | None = None


@dataclass(frozen=True, slots=True)
class EventFilter:
    """A filter on events that admits at least those of some names."""

    databases: frozenset[tuple[str, frozenset[Name] | None]] | None
    """Each database with its names. None stands for all."""

    @classmethod
    def for_names(cls, names: Collection[Name]) -> "EventFilter":
        by_database: defaultdict[str, set[Name]] = defaultdict(set)
        for name in names:
            by_database[name.database].add(name)
        if len(by_database) > _MOST_LISTED:
            return cls(None)
        few = max(1, _MOST_LISTED // max(1, len(by_database)))
        return cls(frozenset((key, frozenset(own) if len(own) <= few else None) for key, own in by_database.items()))

    def stages(self) -> list[Document]:
        if self.databases is None:
            return []
        wanted: list[Document] = [{"operationType": {"$in": ["rename", "invalidate"]}}]
        for database, names in self.databases:
            listed = [Regex(name.pattern) if name.is_virtual else name.collection for name in names or ()]
            wanted.append({"ns.db": database} | ({"ns.coll": {"$in": listed}} if listed else {}))
        return [{"$match": {"$or": wanted}}]


class PollResult(NamedTuple):
    """The result of one poll. The fields are those of a `Batch`, but each change comes with its database."""

    changes: list[tuple[str, Change]]
    complete: int
    reached: int
    full: bool


class WriteReader(Protocol):
    """The writes of a whole deployment, from some position on."""

    async def poll(self, max_wait: float, needed: int) -> PollResult:
        """Waits at most `max_wait` seconds, and tries to advance as far as the position `needed`."""

    async def close(self) -> None: ...


class ChangeStream:
    """Through a mongos, `shard` confines it to that shard, which then need not wait for the others."""

    def __init__(
        self, client: AsyncMongoClient[Any], scope: Scope, event_filter: EventFilter, shard: str | None = None
    ) -> None:
        self.complete = 0
        self._scope = scope
        self._event_filter = event_filter
        self._routing = {} if shard is None else {"$_passthroughToShard": {"shard": shard}}
        # A secondary gives the same events, and so keeps summaries current while there is no primary.
        self._preference = ReadPreference.PRIMARY if shard else ReadPreference.PRIMARY_PREFERRED
        self._database = client[scope.database or "admin"]
        self._session = client.start_session(causal_consistency=False)
        self._cursor: tuple[Int64, str] | None = None

    async def open(self, after: int) -> None:
        # Starting at the next instant instead would give a resume token for a time that has not been read.
        await self._start({"startAtOperationTime": timestamp_of(after)})

    async def _start(self, start: Document) -> None:
        breadth = {} if self._scope.database else {"allChangesForCluster": True}
        stream = {"$changeStream": {**start, **breadth, "showExpandedEvents": True}}
        pipeline = [stream, *self._event_filter.stages(), {"$project": dict.fromkeys(_FIELDS, 1)}]
        command = {"aggregate": self._scope.collection or 1, "pipeline": pipeline, "cursor": {"batchSize": 0}}
        cursor = await self._run(command | self._routing)
        self._cursor = Int64(cursor["id"]), cursor["ns"].partition(".")[2]

    async def poll(self, max_wait: float) -> PollResult:
        assert self._cursor is not None
        cursor_id, collection = self._cursor
        # mongos reads a maxTimeMS of 0 as its default of one second.
        milliseconds = max(round(max_wait * 1000), 1 if self._routing else 0)
        cursor = await self._run(
            {"getMore": cursor_id, "collection": collection, "batchSize": _BATCH, "maxTimeMS": milliseconds}
        )
        events = cursor["nextBatch"]
        # A resume token starts with a type byte and the cluster time.
        reached = int(cursor["postBatchResumeToken"]["_data"][2:18], 16)
        # A transaction's events share one time, and the batch may have ended among them.
        unfinished = bool(events) and position_of(events[-1]["clusterTime"]) == reached
        if not cursor["id"]:
            self._cursor = None
            await self._start({"startAfter": cursor["postBatchResumeToken"]})
        self.complete = max(self.complete, reached - unfinished)
        changes = [each for event in events for each in _changes(event)]
        return PollResult(changes, self.complete, reached, full=len(events) == _BATCH)

    async def _run(self, command: dict[str, Any]) -> Document:
        try:
            reply = await self._database.command(
                command, read_preference=self._preference, codec_options=RAW, session=self._session
            )
        except OperationFailure as error:
            if error.code in HISTORY_LOST:
                raise HistoryLost("the oplog no longer goes back far enough") from error
            raise
        cursor: Document = reply["cursor"]
        return cursor

    async def close(self) -> None:
        cursor, self._cursor = self._cursor, None
        if cursor is not None:
            with contextlib.suppress(PyMongoError, TimeoutError):
                async with asyncio.timeout(0.5):
                    kill = {"killCursors": cursor[1], "cursors": [cursor[0]]}
                    await self._database.command(kill, read_preference=self._preference, session=self._session)
        await self._session.end_session()


def _changes(event: Document) -> Iterator[tuple[str, Change]]:
    position, operation = position_of(event["clusterTime"]), event["operationType"]
    if operation == "insert":
        change = Change(position, None, Effect.INSERTED, bytes(event["fullDocument"].raw), 1)
    elif operation == "replace":
        change = Change(position, None, Effect.OVERWRITTEN, bytes(event["fullDocument"].raw))
    elif operation == "update":
        # By `_id` alone, since the update may have changed the shard key.
        change = Change(position, None, Effect.UPDATED, bytes(event["documentKey"].raw))
    elif operation == "delete":
        change = Change(position, None, Effect.DELETED, documents=-1)
    else:
        change = Change(position, None, Effect.ALTERED if operation in _ALTERING else Effect.REPLACED)
    for namespace in (event.get("ns"), event.get("to")):
        if namespace is not None and "coll" in namespace:
            yield namespace["db"], change._replace(collection=namespace["coll"])
