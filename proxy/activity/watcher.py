"""Gathering the counts in the background, on the proxy's own account, so that no client waits for them."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, Final, NamedTuple

import pymongo
from bson.errors import BSONError
from prometheus_client import REGISTRY
from prometheus_client.core import Metric
from prometheus_client.registry import Collector
from pymongo import AsyncMongoClient
from pymongo.asynchronous.change_stream import AsyncChangeStream
from pymongo.errors import OperationFailure, PyMongoError

from proxy.activity import events
from proxy.activity.counts import PROXY, STREAM, MoveCounts
from proxy.base.errors import Code
from proxy.mongo import raw
from proxy.wire.request import RAW
from rewriting import Rules

log = logging.getLogger(__name__)

_POLL_SECONDS: Final = 5.0
_MOST_EVENTS: Final = 20_000
"""In one poll. Past that, the rest are skipped, so that counting never becomes a load of its own."""
_MOST_HELD_BYTES: Final = 8 * 2**20
_NO_CHANGE_STREAMS: Final = (Code.Unauthorized, 40573)
_INTERNAL: Final = ("system.", "mongoreason.")


class _Seen(NamedTuple):
    namespace: str
    documents: Sequence[bytes]
    are_new: bool
    """Whether they are being inserted. If not, they are about to be made current."""
    at: datetime


class MoveActivity(Collector):
    def __init__(self) -> None:
        self.counts_own_writes = False
        """Whether there is no change stream, so that the write path must tell of its documents."""
        self._counts = MoveCounts()
        self._rules: Callable[[], Rules] = lambda: Rules(())
        self._client: AsyncMongoClient[Any] | None = None
        self._watched: list[tuple[str, str]] | None = []
        """The moves that the streams are for. None if they must be opened again."""
        self._streams: list[AsyncChangeStream[Any]] = []
        self._seen: list[_Seen] = []
        self._held_bytes = 0
        self._polling = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None

    async def start(self, client: AsyncMongoClient[Any], rules: Callable[[], Rules]) -> None:
        self._client, self._rules = client, rules
        await self.poll()
        self._task = asyncio.create_task(self._keep_polling())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
        with suppress(PyMongoError), pymongo.timeout(1):
            await self._close_streams()

    def note(self, namespace: str, documents: Sequence[bytes], *, are_new: bool) -> None:
        if documents and self._held_bytes + (size := sum(map(len, documents))) <= _MOST_HELD_BYTES:
            self._held_bytes += size
            self._seen.append(_Seen(namespace, documents, are_new, datetime.now(UTC)))

    async def status(self) -> list[dict[str, Any]]:
        await self.poll()
        return self._counts.status(self._rules().moves, self._source)

    def describe(self) -> list[Metric]:
        return []

    def collect(self) -> Iterator[Metric]:
        return self._counts.metrics(self._rules().moves, self._source)

    @property
    def _source(self) -> str:
        return PROXY if self.counts_own_writes else STREAM

    async def _keep_polling(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.poll()

    async def poll(self) -> None:
        if (client := self._client) is None:
            return
        async with self._polling:
            rules = self._rules()
            try:
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._count_seen(client, rules)
                    await self._count_events(client, rules)
                    await self._open_streams(client, rules)
            except (PyMongoError, BSONError, TimeoutError) as error:
                log.debug("some writes were not counted for their moves", extra={"reason": str(error)})
                self._watched = None

    async def _open_streams(self, client: AsyncMongoClient[Any], rules: Rules) -> None:
        if (watched := [(move.scope, move.text) for move in rules.moves]) == self._watched:
            return
        await self._close_streams()
        # A stream of one database needs fewer privileges.
        names = {heading.partition(".")[0] for heading, _ in watched}
        databases = ["admin"] if any("*" in name for name in names) else names
        try:
            for name in databases:
                source = client if name == "admin" else client.get_database(name, codec_options=RAW)
                stream = await source.watch(events.stream_stages(rules.moves), max_await_time_ms=1, batch_size=5000)
                self._streams.append(stream)
            self.counts_own_writes = False
        except OperationFailure as error:
            if error.code not in _NO_CHANGE_STREAMS:
                raise
            await self._close_streams()
            self.counts_own_writes = True
        self._watched = watched

    async def _close_streams(self) -> None:
        while self._streams:
            await self._streams.pop().close()

    async def _count_events(self, client: AsyncMongoClient[Any], rules: Rules) -> None:
        for stream in self._streams:
            found: list[events.Event] = []
            while stream.alive and len(found) < _MOST_EVENTS and (event := await stream.try_next()) is not None:
                found += [event] if "id" in event else []
            if len(found) == _MOST_EVENTS or not stream.alive:  # Dropping its database ends a stream.
                self._watched = None
            for (database, name), own in events.by_collection(found).items():
                if not name.startswith(_INTERNAL) and (moves := rules.moves_for(f"{database}.{name}")):
                    with suppress(OperationFailure):  # As for a collection that has been dropped since.
                        await events.count(client[database][name], moves, own, self._counts)

    async def _count_seen(self, client: AsyncMongoClient[Any], rules: Rules) -> None:
        seen, self._seen, self._held_bytes = self._seen, [], 0
        for namespace in {each.namespace for each in seen}:
            own = [(each, document) for each in seen if each.namespace == namespace for document in each.documents]
            if not (moves := rules.moves_for(namespace)):
                continue
            documents = {"$documents": {"$literal": [raw.wrap(document) for _, document in own]}}
            stages = [documents, *moves.survey, {"$project": {"_id": 0, "outcomes": 1}}]
            judged = await (await client[namespace.partition(".")[0]].aggregate(stages)).to_list()
            for (write, _), each in zip(own, judged, strict=True):
                before, after = ((), each["outcomes"]) if write.are_new else (each["outcomes"], ())
                self._counts.add(namespace, moves.moves, before, after, write.at)


move_activity: Final = MoveActivity()
REGISTRY.register(move_activity)
