"""One reader of a deployment's writes, shared by every name that the account may follow with it.

The hub's task polls, puts each change in its name's queue, and rides out elections by itself, so an idle name costs
nothing. A name whose summaries are older than its queue reads the gap with a reader of its own.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Final

from bson import Timestamp

from summaries.base.codes import is_denied, is_transient, reason_of
from summaries.base.snapshot import Document
from summaries.base.threads import stop, wait_for
from summaries.changes.deployment import Deployment
from summaries.changes.feed import Batch, Bookmark, ChangeFeed, HistoryLost
from summaries.changes.oplog import timestamp_of
from summaries.changes.stream import EventFilter, PollResult, Scope, WriteReader
from summaries.scanning.survey import Name

_IDLE_SECONDS: Final = 1.0
_BUSY_SECONDS: Final = 0.05
_PROBE_PAUSE_SECONDS: Final = 0.02
"""So soon after a change another is likely, and a look in the oplog would only put off the wait for it."""
_LONGEST_POLL_SECONDS: Final = 0.25
_RETRY_SECONDS: Final = 0.1
_DENIED_SECONDS: Final = 600.0

_log = logging.getLogger(__name__)


class Hubs:
    """One hub for the deployment. An account that may not follow all of it gets one per database, or per collection."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._hubs: dict[Scope, Hub] = {}
        self._denied_until: dict[Scope, float] = {}

    async def follow(self, name: Name, wakeup: asyncio.Event) -> ChangeFeed:
        *wider, narrowest = Scope(), Scope(name.database), Scope(name.database, name.collection)
        if name.is_virtual:
            narrowest = wider.pop()
        for scope in wider:
            if time.monotonic() >= self._denied_until.get(scope, 0.0):
                try:
                    return await self._join(scope, name, wakeup)
                except Exception as error:
                    if not is_denied(error):
                        raise
                    self._denied_until[scope] = time.monotonic() + _DENIED_SECONDS
        return await self._join(narrowest, name, wakeup)

    async def _join(self, scope: Scope, name: Name, wakeup: asyncio.Event) -> ChangeFeed:
        if scope not in self._hubs or self._hubs[scope].has_ended:
            self._hubs = {key: hub for key, hub in self._hubs.items() if not hub.has_ended}
            self._hubs[scope] = Hub(self._deployment, scope)
        return await self._hubs[scope].join(name, wakeup)

    async def close(self) -> None:
        await asyncio.gather(*(hub.close() for hub in self._hubs.values()))


class Hub:
    """Polls one change stream. It stops when its last feed leaves, or on an error that is not transient."""

    def __init__(self, deployment: Deployment, scope: Scope) -> None:
        self.deployment = deployment
        self.scope = scope
        self.bookmark = Bookmark({}, 0, 0)
        self.failure: Exception | None = None
        self.has_ended = False
        self.outage: Exception | None = None
        """The transient error that currently prevents polling, if any."""
        self.caught_up_at = self.progressed_at = time.monotonic()
        self._start = 0
        self._feeds: set[StreamFeed] = set()
        self._by_name: defaultdict[tuple[str, str | None], set[StreamFeed]] = defaultdict(set)
        self._joining: dict[StreamFeed, asyncio.Future[None]] = {}
        self._waiting: dict[StreamFeed, int] = {}
        self._reader: WriteReader | None = None
        self._event_filter: EventFilter | None = None
        self._wakeup = asyncio.Event()
        self._task = asyncio.create_task(self._run(), name="change stream")

    async def join(self, name: Name, wakeup: asyncio.Event) -> StreamFeed:
        feed = StreamFeed(self, name, wakeup)
        admitted = self._joining[feed] = asyncio.get_running_loop().create_future()
        self._wakeup.set()
        try:
            await admitted
            feed.check()
        except BaseException:
            self.leave(feed)
            raise
        return feed

    def leave(self, feed: StreamFeed) -> None:
        self._joining.pop(feed, None)
        self._waiting.pop(feed, None)
        self._feeds.discard(feed)
        self._by_name[feed.key].discard(feed)
        if not self._by_name[feed.key]:
            del self._by_name[feed.key]

    def wake(self) -> None:
        self._wakeup.set()

    def demand(self, feed: StreamFeed, position: int) -> None:
        if position <= self.bookmark.complete or self.failure:
            feed.wakeup.set()
        else:
            self._waiting[feed] = max(position, self._waiting.get(feed, 0))
            self._wakeup.set()

    async def close(self) -> None:
        await stop(self._task)

    async def _run(self) -> None:
        try:
            while self._feeds or self._joining:
                try:
                    await self._follow()
                except Exception as error:
                    if not is_transient(error):
                        raise
                    if self.outage is None:
                        _log.warning("change stream interrupted", extra={"reason": reason_of(error)})
                    self.outage = error
                    await self._close_reader()
                    await asyncio.sleep(_RETRY_SECONDS)
        except Exception as error:
            self.failure = error
        finally:
            self.has_ended = True
            for feed in self._feeds:
                feed.wakeup.set()
            self._release(list(self._joining))
            await self._close_reader()

    async def _follow(self) -> None:
        behind_since: float | None = None
        while self._feeds or self._joining:
            self._wakeup.clear()
            joining = list(self._joining)
            reader = await self._admit(joining) if joining or self._reader is None else self._reader
            needed = max(self._waiting.values(), default=0)
            # A poll returns early for our own changes only, not when other writes advance the position, so start short.
            waited = 0.0 if behind_since is None else (time.monotonic() - behind_since) / 20
            polled = await reader.poll(min(waited, _LONGEST_POLL_SECONDS), needed)
            self.outage = None
            progressed = polled.complete > self.bookmark.complete
            self._dispatch(polled)
            self._release(joining)
            if progressed or not self._waiting:
                self.progressed_at = time.monotonic()
                self.caught_up_at = self.caught_up_at if polled.full else self.progressed_at
            if polled.full or (self._waiting and progressed):
                behind_since = None
            elif self._waiting:
                behind_since = behind_since or time.monotonic()
            else:
                behind_since = None
                await wait_for(self._wakeup, _BUSY_SECONDS if polled.changes else _IDLE_SECONDS)

    async def _admit(self, joining: list[StreamFeed]) -> WriteReader:
        """Starts queueing changes for new feeds. The reader is replaced if its filter does not cover their names."""
        names = [feed.name for feed in (*self._feeds, *joining)]
        event_filter = EventFilter.for_names(names)
        if self._reader is None or event_filter != self._event_filter:
            await self._close_reader()
            origin = await self.deployment.origin()
            if not self._start:
                self._start = await self.deployment.latest_write(names[0])()
            elif self.bookmark.complete and not await self.deployment.continues(self.bookmark, origin):
                raise HistoryLost("MongoDB may have been restored from a backup, or a shard was removed")
            self.bookmark = Bookmark(origin, self.bookmark.complete, max(self._start, self.bookmark.reached))
            resume = self.bookmark._replace(complete=max(self._start, self.bookmark.complete))
            self._reader = self.deployment.reader(self.scope, event_filter, resume, names[0])
            self._event_filter = event_filter
        for feed in joining:
            if feed in self._joining:
                feed.horizon = self.bookmark.reached
                self._feeds.add(feed)
                self._by_name[feed.key].add(feed)
        return self._reader

    def _release(self, feeds: list[StreamFeed]) -> None:
        for feed in feeds:
            if (admitted := self._joining.pop(feed, None)) and not admitted.done():
                admitted.set_result(None)

    def _dispatch(self, polled: PollResult) -> None:
        complete, reached, now = self.bookmark.complete, self.bookmark.reached, time.monotonic()
        for database, change in polled.changes:
            if change.position > complete:
                for feed in self._feeds_of(database, change.collection):
                    feed.push(change)
                    feed.changed_at = now
        self.bookmark = Bookmark(self.bookmark.origin, max(complete, polled.complete), max(reached, polled.reached))
        if polled.complete > complete:
            for feed in self._waiting:
                feed.wakeup.set()
            self._waiting = {feed: position for feed, position in self._waiting.items() if position > polled.complete}

    def _feeds_of(self, database: str, collection: str | None) -> Iterator[StreamFeed]:
        if collection is None:
            yield from (feed for feed in self._feeds if feed.name.database == database)
        else:
            yield from self._by_name.get((database, collection), ())
            yield from (feed for feed in self._by_name.get((database, None), ()) if feed.name.includes(collection))

    async def _close_reader(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            await reader.close()


class StreamFeed(ChangeFeed):
    def __init__(self, hub: Hub, name: Name, wakeup: asyncio.Event) -> None:
        super().__init__(name, wakeup, horizon=0)
        self.key = name.database, None if name.is_virtual else name.collection
        self._hub = hub
        self._deployment = hub.deployment
        self._latest_write = hub.deployment.latest_write(name)
        self._own_reader: WriteReader | None = None
        self._probing = asyncio.Lock()
        self._quiet = 0, 0
        """The latest span that was found untouched."""
        self.changed_at = 0.0

    @property
    def origin(self) -> Document:
        return self._hub.bookmark.origin

    @property
    def gossip(self) -> Document:
        return self._deployment.gossip

    @property
    def outage(self) -> Exception | None:
        return self._hub.outage

    @property
    def caught_up_at(self) -> float:
        return self._hub.caught_up_at

    @property
    def progressed_at(self) -> float:
        return self._hub.progressed_at

    def check(self) -> None:
        if self._hub.has_ended:
            raise self._hub.failure or HistoryLost("the change stream was closed")

    def _progress(self) -> Batch | None:
        return None if self._hub.has_ended else Batch((), self._hub.bookmark.complete, self._hub.bookmark.reached)

    async def now(self) -> int:
        return max(await self._latest_write(), self._hub.bookmark.reached)

    async def required(self, after: int, *, fresh: bool) -> int | None:
        if self._hub.has_ended:
            raise HistoryLost("the change stream has ended")
        if not fresh:
            return after
        latest = await self._latest_write()
        return max(latest, after) if after <= self._deployment.clock else None

    async def untouched(self, after: int, until: int) -> bool:
        self._hub.wake()
        async with self._probing:
            if not (self._quiet[0] <= after and until <= self._quiet[1]):
                is_busy = self._queued or time.monotonic() < self.changed_at + _PROBE_PAUSE_SECONDS
                if is_busy or not await self._deployment.untouched(self.name, after, until):
                    return False
                self._quiet = after, until
            return True

    def demand(self, position: int) -> None:
        self._hub.demand(self, position)

    async def continues(self, bookmark: Bookmark) -> bool:
        return await self._deployment.continues(bookmark, self.origin)

    async def open(self, after: int) -> None:
        self._rewind()
        await self._close_own_reader()

    async def poll(self, after: int) -> Batch:
        self.check()
        if after < self.horizon:
            return await self._read_gap(after)
        await self._close_own_reader()
        return Batch(self._take(after), self._hub.bookmark.complete, self._hub.bookmark.reached)

    async def _read_gap(self, after: int) -> Batch:
        max_wait = _BUSY_SECONDS / 10
        if self._own_reader is None:
            event_filter, start = EventFilter.for_names([self.name]), Bookmark(self.origin, after, after)
            self._own_reader, max_wait = self._deployment.reader(self._hub.scope, event_filter, start, self.name), 0
        polled = await self._own_reader.poll(max_wait, self.horizon)
        own = (change for database, change in polled.changes if database == self.name.database)
        changes = [each for each in own if each.collection is None or self.name.includes(each.collection)]
        return Batch(changes, polled.complete, polled.reached, full=True)

    def scan_concern(self, position: int) -> Document:
        return {"level": "majority", "afterClusterTime": timestamp_of(position)}

    def snapshot_time(self, position: int) -> Timestamp:
        return timestamp_of(position)

    async def _close_own_reader(self) -> None:
        reader, self._own_reader = self._own_reader, None
        if reader is not None:
            await reader.close()

    async def close(self) -> None:
        self._hub.leave(self)
        await self._close_own_reader()
