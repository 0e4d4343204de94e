"""The feed of a standalone server under `--sole-writer`: the writes that passed through this proxy.

A position counts finished writes. The count carries over a restart only after a clean shutdown.
"""

from __future__ import annotations

import asyncio
import contextlib
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, Final

from pymongo import AsyncMongoClient

from summaries.base.snapshot import Document
from summaries.changes.feed import Batch, Bookmark, Change, ChangeFeed, Effect, HistoryLost, NoProof
from summaries.changes.writes import Write, WriteScope
from summaries.scanning.survey import Name, database_on

_MAX_TARGETS: Final = 10_000
_EVERYWHERE: Final = WriteScope(None, None)


def _concerns(target: WriteScope, name: Name) -> bool:
    return target.database in (None, name.database) and (target.collection is None or name.includes(target.collection))


class Journal:
    def __init__(self, handover: Document | None = None) -> None:
        self.run: str = handover["run"] if handover else uuid.uuid4().hex
        self.position: int = handover["position"] if handover else 0
        self.feeds: set[JournalFeed] = set()
        self._last_writes = {_EVERYWHERE: self.position}
        self._running: dict[asyncio.Future[None], set[WriteScope]] = {}
        # Targets of writes that may take effect at any time: unacknowledged, or cut off before their reply.
        self._unsettled: set[WriteScope] = set()

    def handover(self) -> Document | None:
        """The state from which the next run can continue. None while a write may be unfinished."""
        return None if self._running or self._unsettled else {"run": self.run, "position": self.position}

    @contextlib.contextmanager
    def recording(self, writes: Sequence[Write], *, ends_with_reply: bool) -> Iterator[None]:
        finished: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        targets = self._running[finished] = {write.target for write in writes}
        settled = False
        try:
            yield
            settled = ends_with_reply
        finally:
            if not settled:
                self._unsettled |= targets
                if len(self._unsettled) > _MAX_TARGETS:
                    self._unsettled = {_EVERYWHERE}
            self._record(writes)
            del self._running[finished]
            finished.set_result(None)

    def _record(self, writes: Sequence[Write]) -> None:
        self.position += 1
        for target, effect, data, documents in writes:
            self._last_writes[target] = self.position
            for feed in self.feeds:
                if _concerns(target, feed.name):
                    feed.push(Change(self.position, target.collection, effect, data, documents))
        if len(self._last_writes) > _MAX_TARGETS:
            self._last_writes = {_EVERYWHERE: self.position}

    def last_write(self, name: Name) -> int:
        return max(position for target, position in self._last_writes.items() if _concerns(target, name))

    async def wait_for_writes(self, name: Name) -> None:
        running = [end for end, targets in self._running.items() if any(_concerns(each, name) for each in targets)]
        if running:
            await asyncio.wait(running)
        if any(_concerns(target, name) for target in self._unsettled):
            raise NoProof("a write got no reply and may still be running; refresh the collection once it is over")

    def settle(self, name: Name) -> None:
        """Treats a name's unanswered writes as finished, because the operator has asked for a refresh."""
        if targets := {target for target in self._unsettled if _concerns(target, name)}:
            self._unsettled -= targets
            self._record([Write(target, Effect.UNKNOWN) for target in targets])


class JournalFeed(ChangeFeed):
    def __init__(
        self, client: AsyncMongoClient[Any], name: Name, wakeup: asyncio.Event, hello: Document, journal: Journal
    ) -> None:
        super().__init__(name, wakeup, horizon=journal.last_write(name))
        self._process = hello["topologyVersion"]["processId"]
        self._database = database_on(client, name.database)
        self._journal = journal
        self._restarted = False
        journal.feeds.add(self)

    @property
    def origin(self) -> Document:
        return {"process": self._process, "run": self._journal.run}

    def _progress(self) -> Batch | None:
        return None if self._restarted else Batch((), self._journal.position, self._journal.position)

    async def now(self) -> int:
        await self._journal.wait_for_writes(self.name)
        hello = await self._database.command("hello")
        # A crash undoes the latest writes, which may bring back documents that the scan never saw.
        self._restarted |= hello["topologyVersion"]["processId"] != self._process
        if self._restarted:
            raise HistoryLost("MongoDB was restarted")
        return self._journal.position

    async def required(self, after: int, *, fresh: bool) -> int | None:
        return None if after else await self.now()

    async def continues(self, bookmark: Bookmark) -> bool:
        return bookmark.origin == self.origin and self.horizon <= bookmark.complete <= self._journal.position

    async def open(self, after: int) -> None:
        self._rewind()

    async def poll(self, after: int) -> Batch:
        if self._restarted or after < self.horizon:
            raise HistoryLost("MongoDB was restarted" if self._restarted else "writes came faster than they were read")
        return Batch(self._take(after), self._journal.position, self._journal.position)

    def scan_concern(self, position: int) -> Document:
        return {"level": "local"}

    async def close(self) -> None:
        self._journal.feeds.discard(self)
