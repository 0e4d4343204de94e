"""The summaries of every name in use, each kept current by its own tracker."""

import asyncio
import contextlib
import dataclasses
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Mapping
from typing import Any, Final

from bson import Timestamp
from pymongo import AsyncMongoClient
from pymongo.errors import InvalidName

from rewriting.base.caches import Cache
from summaries.base.options import OptionError, SummaryOptions, split_namespace
from summaries.base.snapshot import Document, SummarySnapshot
from summaries.base.threads import in_thread
from summaries.changes.cluster import ShardedCluster
from summaries.changes.deployment import OneServer, following_options
from summaries.changes.feed import ChangeFeed, NoProof
from summaries.changes.hub import Hubs
from summaries.changes.journal import Journal, JournalFeed
from summaries.changes.oplog import position_of
from summaries.changes.replica_set import ReplicaSet
from summaries.changes.writes import WRITE_COMMANDS, Sequences, ends_with_reply, writes_of
from summaries.scanning.scan import Scanner
from summaries.scanning.survey import Description, Name, database_on, describe, list_members
from summaries.tracking.store import Store
from summaries.tracking.summary_set import SummarySet
from summaries.tracking.tracker import Tracker

MAX_TRACKED: Final = 10_000
MAX_PATHS_IN_ALL: Final = 1_000_000
MAX_PREFIXES_IN_ALL: Final = 8_000_000
_MEASURE_SECONDS: Final = 1.0
_MONGODB_6: Final = 17
_SERVER_RETRY_SECONDS: Final = 10.0
_LAST_CHANGES_SECONDS: Final = 2.0
_INTERNAL_DATABASES: Final = ("admin", "config", "local")


class Catalog:
    def __init__(
        self, client: AsyncMongoClient[Any], client_options: Mapping[str, Any], options: SummaryOptions
    ) -> None:
        """`client` serves one-off requests, such as `describe`. Change streams use the catalog's own connections."""
        self._client = client
        self._options = options
        pinned = {**client_options, "server_selector": OneServer()}
        self._follower: AsyncMongoClient[Any] = AsyncMongoClient(**following_options(pinned))
        self._scanner = Scanner(pinned, options.kind)
        self._store = None if options.state_dir is None else Store(options.state_dir, options.kind)
        self._journal = Journal()
        self._hubs: Hubs | None = None
        self._trackers: OrderedDict[str, Tracker] = OrderedDict()
        self._descriptions: Cache[str, tuple[float, Description | None]] = Cache(MAX_TRACKED)
        self._evictions: set[asyncio.Task[None]] = set()
        self._measured_at = 0.0
        self._closed = False

    async def start(self) -> None:
        """Begins to summarise the names that have a `--partition`. Call it before relaying any write."""
        if self._store is not None:
            await in_thread(self._store.remove_abandoned)
            self._journal = Journal(await in_thread(self._store.take_handover))
        for namespace in list(self._options.partitions)[:MAX_TRACKED]:
            await self.current(namespace, wait=0)

    async def close(self) -> None:
        """Stores the summaries. Call it after the last relayed write, and before closing the client."""
        self._closed = True
        trackers = list(self._trackers.values())
        self._trackers.clear()
        # Under --sole-writer, changes not yet applied would be lost at exit, so apply them before saving.
        journaled = {feed.name for feed in self._journal.feeds}
        await asyncio.gather(*(each.current(_LAST_CHANGES_SECONDS) for each in trackers if each.name in journaled))
        await asyncio.gather(*(each.close() for each in trackers), *self._evictions)
        if self._hubs is not None:
            await self._hubs.close()
        await self._follower.close()
        if self._store is not None:
            await in_thread(self._store.leave_handover, self._journal.handover() if self.tracks_writes else None)

    async def current(
        self, namespace: str, wait: float, *, after: Timestamp | None = None, fresh: bool = True
    ) -> SummarySnapshot | None:
        """Summaries that cover every write acknowledged before this call; None if there is no proof.

        It costs one round trip, and up to `wait` seconds more if changes or the first scan are outstanding. The first
        call for a name starts that scan, which goes on whatever `wait` is. The result says what is covered.

        They also cover the writes up to `after`. Unless `fresh`, that is all that they must cover, which needs no
        primary and often no round trip: `after` must then be a time that a server has reported.
        """
        tracker = self._tracker(namespace)
        return None if tracker is None else await tracker.current(wait, position_of(after) if after else 0, fresh=fresh)

    async def describe(self, namespace: str, max_age: float = 1.0) -> Description | None:
        """A collection's indexes, default collation and shard key, as they were at most `max_age` seconds ago.

        None if it does not exist. It needs no scan, and works on every kind of server. Raises pymongo's errors.
        """
        asked_at, known = time.monotonic(), self._descriptions.get(namespace)
        if known is not None and asked_at - known[0] <= max_age:
            return known[1]
        name = dataclasses.replace(self._name(namespace), spec=None)
        database = database_on(self._client, name.database)
        entries = await list_members(database, name)
        description = await describe(database, entries[0]) if entries else None
        self._descriptions.put(namespace, (asked_at, description))
        return description

    def peek(self, namespace: str) -> SummarySnapshot | None:
        """The last snapshot. It may be stale, so use it only for estimates."""
        tracker = self._trackers.get(namespace)
        return None if tracker is None else tracker.last_snapshot

    async def refresh(self, namespace: str, *, scan: bool = True) -> SummarySnapshot | None:
        """Chooses the partitions and scans again. If there can be no snapshot, `status` gives the reason.

        Without `scan`, it takes what another process with this state folder has just scanned, if it follows the name.
        """
        if not scan and namespace not in self._trackers:
            return None
        self._journal.settle(self._name(namespace))
        tracker = self._tracker(namespace)
        return None if tracker is None else await tracker.refresh(scan=scan)

    def status(self) -> list[dict[str, Any]]:
        """One BSON-ready entry per tracked name, each with its "namespace"."""
        return [{**tracker.status(), "kind": self._options.kind} for _, tracker in sorted(self._trackers.items())]

    def lags(self) -> list[tuple[str, float | None]]:
        """Each tracked name's state, and by how many seconds its summaries may be behind if it has any."""
        return [(tracker.state, tracker.lag) for tracker in self._trackers.values()]

    def is_virtual(self, namespace: str) -> bool:
        return namespace in self._options.partitions and self._name(namespace).is_virtual

    async def members(self, namespace: str) -> list[str] | None:
        """The collections now behind a `collections:` name, without their database; None for other names."""
        if not self.is_virtual(namespace):
            return None
        name = self._name(namespace)
        return [entry["name"] for entry in await list_members(database_on(self._client, name.database), name)]

    @property
    def tracks_writes(self) -> bool:
        return self._options.sole_writer

    def may_write(self, command_name: str) -> bool:
        """Whether a relayed command of this name must be run inside `writing`."""
        return self.tracks_writes and command_name in WRITE_COMMANDS

    @contextlib.asynccontextmanager
    async def writing(
        self, database: str, command_name: str, body: Document, sequences: Sequences
    ) -> AsyncIterator[None]:
        """Wraps a relayed command, from before it is sent until its reply has come and before that is passed on.

        Leave by an exception only if no reply came: the write is then taken to be still running.
        """
        writes = writes_of(database, command_name, body, sequences)
        if not writes:
            yield
            return
        with self._journal.recording(writes, ends_with_reply=ends_with_reply(command_name, body)):
            yield

    def _name(self, namespace: str) -> Name:
        database, _, collection = namespace.partition(".")
        return Name(database, collection, self._options.partitions.get(namespace))

    def _tracker(self, namespace: str) -> Tracker | None:
        if namespace in self._trackers:
            self._trackers.move_to_end(namespace)
            return self._trackers[namespace]
        try:
            split_namespace(namespace)
            name = self._name(namespace)
            database = database_on(self._follower, name.database)
        except (OptionError, InvalidName):
            return None
        if self._closed:
            return None
        self._make_room()
        summary_set = SummarySet(name, database, self._options.kind, self._scanner, self._store)
        tracker = self._trackers[namespace] = Tracker(name, summary_set, self._open_feed)
        return tracker

    def _make_room(self) -> None:
        if len(self._trackers) >= MAX_TRACKED:
            idle = (namespace for namespace, tracker in self._trackers.items() if tracker.is_idle)
            self._evict(next(idle, next(iter(self._trackers))))
        if time.monotonic() - self._measured_at >= _MEASURE_SECONDS:
            self._measured_at = time.monotonic()
            paths = prefixes = 0
            for namespace, tracker in reversed(list(self._trackers.items())):
                paths, prefixes = paths + tracker.size[0], prefixes + tracker.size[1]
                if paths > MAX_PATHS_IN_ALL or prefixes > MAX_PREFIXES_IN_ALL:
                    self._evict(namespace)

    def _evict(self, namespace: str) -> None:
        closing = asyncio.create_task(self._trackers.pop(namespace).close())
        self._evictions.add(closing)
        closing.add_done_callback(self._evictions.discard)

    async def _open_feed(self, name: Name, wakeup: asyncio.Event) -> ChangeFeed:
        if name.database in _INTERNAL_DATABASES:
            raise NoProof("MongoDB writes to this database without reporting it", _SERVER_RETRY_SECONDS)
        if self._hubs is None:
            async with self._scanner.surveys:
                hello = await database_on(self._follower, name.database).command("hello")
            sharded = hello.get("msg") == "isdbgrid"
            if not (sharded or "setName" in hello):
                if self.tracks_writes:
                    return JournalFeed(self._follower, name, wakeup, hello, self._journal)
                reason = "a standalone server has no change streams: make it a replica set, or see --sole-writer"
                raise NoProof(reason, _SERVER_RETRY_SECONDS)
            if hello["maxWireVersion"] < _MONGODB_6:
                raise NoProof("following index changes needs MongoDB 6.0", _SERVER_RETRY_SECONDS)
            deployment = ShardedCluster(self._follower) if sharded else ReplicaSet(self._follower, hello)
            self._hubs = self._hubs or Hubs(deployment)
        return await self._hubs.follow(name, wakeup)
