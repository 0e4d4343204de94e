"""Following a sharded cluster: one change stream for each shard, all through mongos, so no shard needs an account.

Chunk migrations are hidden from change streams, and move no document into or out of a collection.

A snapshot at time S sees the writes that each shard logged up to S, and one kind more: a transaction across shards is
visible from the time at which it was prepared, but logged when it commits. So the summaries are complete up to S only
when, after every shard has heard of S, these have happened in turn:

1. The shards are listed. One that joins later writes nothing up to S.
2. The transactions that are prepared are listed, until all of the first list have ended.
3. Each shard's stream passes the latest write that any shard had made by then.

An idle shard logs nothing for ten seconds, so a reader that waits has a no-op logged on all of them. Shards that were
idle give it the same time, so the next reader finds nothing left to wait for.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any, Final, NamedTuple, TypeVar

from pymongo import AsyncMongoClient
from pymongo.errors import OperationFailure

from summaries.base.codes import is_denied
from summaries.base.snapshot import Document
from summaries.changes.deployment import CoalescedRequest, Deployment
from summaries.changes.feed import Bookmark, HistoryLost, NoProof
from summaries.changes.oplog import position_of
from summaries.changes.stream import ChangeStream, EventFilter, PollResult, Scope, WriteReader
from summaries.scanning.survey import Name

_ALL: Final = 2**31 - 1
_RETRY_SECONDS: Final = 10.0
_PRIVILEGES: Final = (
    "on a sharded cluster the upstream account needs the role clusterMonitor and the action appendOplogNote"
)
_PREPARED: Final = [
    {"$currentOp": {"allUsers": True, "idleSessions": True}},
    {"$match": {"$or": [{"transaction.timePreparedMicros": {"$exists": True}}, {"command.prepareTransaction": 1}]}},
    {"$project": {"_id": 0, "key": ["$lsid", "$transaction.parameters.txnNumber"]}},
]

_Result = TypeVar("_Result")


class ShardedCluster(Deployment):
    def __init__(self, client: AsyncMongoClient[Any]) -> None:
        super().__init__(client)
        self._everywhere = CoalescedRequest(self._latest_anywhere)

    async def origin(self) -> Document:
        if not self.clock:  # Check the account's privilege now, so that it is not refused after a long scan.
            await self.log_a_no_op()
        return {"shards": await self.shards(), "processes": self.processes()}

    async def continues(self, bookmark: Bookmark, origin: Document) -> bool:
        return self.shares_a_process(bookmark.origin) and _no_shard_removed(
            bookmark.origin.get("shards"), origin["shards"]
        )

    def latest_write(self, name: Name) -> Callable[[], Awaitable[int]]:
        return self._everywhere if name.is_virtual else CoalescedRequest(partial(self._latest_on_owners, name))

    async def _latest_on_owners(self, name: Name) -> int:
        # mongos asks each shard that has a chunk, each answers from a counter, and the reply has their latest time.
        return position_of((await self.run(name.database, {"count": name.collection}))["operationTime"])

    async def _latest_anywhere(self) -> int:
        return (await self.prepared())[1]

    async def shards(self) -> list[list[Any]]:
        """Each shard's name and `topologyTime`. Removing a shard changes that time on one of the others."""
        find = {"find": "shards", "readConcern": {"level": "majority"}, "batchSize": _ALL, "singleBatch": True}
        reply = await self._privileged("config", find)
        return [[shard["_id"], shard.get("topologyTime")] for shard in reply["cursor"]["firstBatch"]]

    async def prepared(self) -> tuple[set[str], int]:
        """The prepared transactions, and the position of the latest write on any shard after they were listed."""
        reply = await self._privileged("admin", {"aggregate": 1, "pipeline": _PREPARED, "cursor": {"batchSize": _ALL}})
        return {repr(each["key"]) for each in reply["cursor"]["firstBatch"]}, position_of(reply["operationTime"])

    async def log_a_no_op(self) -> int:
        """Logs a no-op on every shard and flushes the journals. Returns the latest of those entries' positions."""
        note = {"appendOplogNote": 1, "data": {"mongoreason": "summaries"}, "writeConcern": {"w": 1, "j": True}}
        return position_of((await self._privileged("admin", note))["operationTime"])

    async def _privileged(self, database: str, command: dict[str, Any]) -> Document:
        try:
            return await self.run(database, command)
        except OperationFailure as error:
            if is_denied(error):
                raise NoProof(_PRIVILEGES, _RETRY_SECONDS) from error
            raise

    def reader(self, scope: Scope, event_filter: EventFilter, bookmark: Bookmark, name: Name) -> WriteReader:
        return _ClusterReader(self, partial(ChangeStream, self._client, scope, event_filter), bookmark)


def _no_shard_removed(before: list[list[Any]] | None, now: list[list[Any]]) -> bool:
    return before is not None and all(shard in now for shard in before)


class _PendingSnapshot(NamedTuple):
    snapshot: int
    """The summaries are complete up to this time once every shard's stream has passed `logged`."""
    logged: int


class _ClusterReader:
    def __init__(self, cluster: ShardedCluster, stream_on: Callable[[str], ChangeStream], bookmark: Bookmark) -> None:
        self._cluster = cluster
        self._stream_on = stream_on
        self._streams: dict[str, ChangeStream] = {}
        self._shards = bookmark.origin["shards"]
        self._complete = 0
        self._start = self._reached = bookmark.complete
        self._snapshot = 0
        self._undecided: set[str] = set()
        self._pending: _PendingSnapshot | None = None
        self._no_op_logged = False
        self._last_no_op = 0

    async def poll(self, max_wait: float, needed: int) -> PollResult:
        waited_for, is_new = needed > self._complete, self._pending is None
        if is_new and (waited_for or not self._streams or self._passed() > self._complete):
            await self._choose_snapshot()
        pending, streams = self._pending, list(self._streams.values())
        target = 0 if pending is None else max(pending.logged, min(needed, pending.snapshot))
        if pending and waited_for:
            streams = [stream for stream in streams if stream.complete < target]
            # If the latest write is our own last no-op, try one poll first: the streams will probably pass it.
            if streams and not self._no_op_logged and not (is_new and target <= self._last_no_op):
                self._no_op_logged, self._last_no_op = True, await self._cluster.log_a_no_op()
        polls = await _together(stream.poll(max_wait) for stream in streams)
        self._reached = max([self._reached, *(each.reached for each in polls)])
        if pending and self._passed() >= target:
            self._complete, self._pending = max(self._complete, min(pending.snapshot, self._passed())), None
        changes = [change for each in polls for change in each.changes]
        return PollResult(changes, self._complete, self._reached, any(each.full for each in polls))

    def _passed(self) -> int:
        return min(stream.complete for stream in self._streams.values())

    async def _choose_snapshot(self) -> None:
        """Steps 1 and 2 above. No snapshot is pending until the transactions that were prepared have ended."""
        begins = not self._undecided
        if begins:
            self._snapshot = self._cluster.clock
            await self._open_new_shards()
        # List twice: MongoDB lists running and idle transactions separately, and can miss one that starts to commit.
        once, _ = await self._cluster.prepared()
        twice, logged = await self._cluster.prepared()
        self._undecided = once | twice if begins else self._undecided & (once | twice)
        if not self._undecided:
            self._pending, self._no_op_logged = _PendingSnapshot(self._snapshot, logged), False

    async def _open_new_shards(self) -> None:
        shards = await self._cluster.shards()
        if not _no_shard_removed(self._shards, shards):
            raise HistoryLost("a shard was removed")
        self._shards = shards
        new = {name: self._stream_on(name) for name, _ in shards if name not in self._streams}
        self._streams |= new
        await _together(stream.open(max(self._start, self._complete)) for stream in new.values())

    async def close(self) -> None:
        await asyncio.gather(*(stream.close() for stream in self._streams.values()))


async def _together(works: Iterable[Awaitable[_Result]]) -> list[_Result]:
    """Like `asyncio.gather`, but none is left running when one fails."""
    results = await asyncio.gather(*works, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return [result for result in results if not isinstance(result, BaseException)]
