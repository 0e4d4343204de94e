"""Following a replica set: one change stream, and a `ping` to the primary for the time of the latest write."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, Final

from pymongo import AsyncMongoClient, ReadPreference, WriteConcern
from pymongo.errors import PyMongoError
from pymongo.read_concern import ReadConcern

from summaries.base.snapshot import Document
from summaries.changes.deployment import CoalescedRequest, Deployment
from summaries.changes.feed import Bookmark, Change, Effect
from summaries.changes.oplog import Oplog, position_of
from summaries.changes.stream import ChangeStream, EventFilter, PollResult, Scope, WriteReader
from summaries.scanning.survey import Name

_MONGODB_6_0: Final = 17


class ReplicaSet(Deployment):
    def __init__(self, client: AsyncMongoClient[Any], hello: Document) -> None:
        super().__init__(client)
        self._oplog = Oplog(client)
        self._misses_apply_ops = hello["maxWireVersion"] == _MONGODB_6_0
        self._ping = CoalescedRequest(self._operation_time)

    async def origin(self) -> Document:
        hello = await self._client.admin.command("hello", read_preference=ReadPreference.PRIMARY_PREFERRED)
        process, term = hello["topologyVersion"]["processId"], hello["lastWrite"]["opTime"]["t"]
        return {"process": process, "term": term, "processes": self.processes()}

    async def continues(self, bookmark: Bookmark, origin: Document) -> bool:
        if "term" not in bookmark.origin:
            return False
        if bookmark.origin["process"] == origin["process"]:
            return True
        # A server restored from a backup has the same collections, and resumes a stream across the writes it lacks.
        if await self._oplog.holds(bookmark.reached, bookmark.origin["term"]):
            return True
        # A stream can outlast an election, and so pass the term in which it began.
        return self.shares_a_process(bookmark.origin) and (
            await self._oplog.holds(bookmark.reached, origin["term"]) or self._oplog.denied
        )

    def latest_write(self, name: Name) -> Callable[[], Awaitable[int]]:
        return self._ping

    async def _operation_time(self) -> int:
        return position_of((await self.run("admin", {"ping": 1}))["operationTime"])

    async def untouched(self, name: Name, after: int, until: int) -> bool:
        return await self._oplog.untouched(name, after, until)

    def reader(self, scope: Scope, event_filter: EventFilter, bookmark: Bookmark, name: Name) -> WriteReader:
        oplog = self._oplog if self._misses_apply_ops else None
        return _ReplicaSetReader(
            self._client, ChangeStream(self._client, scope, event_filter), bookmark.complete, name, oplog
        )


class _ReplicaSetReader:
    def __init__(
        self, client: AsyncMongoClient[Any], stream: ChangeStream, after: int, name: Name, oplog: Oplog | None
    ) -> None:
        self._client = client
        self._stream = stream
        self._reached = after
        self._name = name
        self._oplog = oplog
        self._opened = False
        self._stuck_before = self._flushed = 0

    async def poll(self, max_wait: float, needed: int) -> PollResult:
        if not self._opened:
            await self._stream.open(self._reached)
            self._opened = True
        if self._flushed < self._stuck_before:
            self._flushed = self._stuck_before
            await self._flush_journal()
        polled = await self._stream.poll(max_wait)
        if polled.reached < needed and not polled.full:
            self._stuck_before = needed
        if self._oplog is not None and polled.reached > self._reached:
            unknown = Change(polled.reached, None, Effect.UNKNOWN)
            polled.changes.extend(
                (each, unknown) for each in await self._oplog.applied_to(self._reached, polled.reached)
            )
        self._reached = max(self._reached, polled.reached)
        return polled

    async def _flush_journal(self) -> None:
        """A write with `w: 1` reaches no change stream until the journal is flushed, which may be 100 ms away.

        Aborting a transaction that has only read flushes it, writes nothing, and needs no more than the `read` role.
        """
        if not self._client.topology_description.has_writable_server():
            return
        with contextlib.suppress(PyMongoError):
            async with self._client.start_session(causal_consistency=False) as session:
                await session.start_transaction(ReadConcern("local"), WriteConcern(1, j=True), ReadPreference.PRIMARY)
                nothing = {"find": self._name.collection, "filter": {"_id": {"$in": []}}}
                await self._client[self._name.database].command(nothing, session=session)
                await session.abort_transaction()

    async def close(self) -> None:
        await self._stream.close()
