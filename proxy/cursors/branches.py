"""A branch is one of a fan-out's queries: a cursor on the proxy's own connections, read a bounded way ahead."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Final

from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError
from proxy.cursors.buffers import Buffers, Extent, Spool
from proxy.mongo.operation import API_FIELDS, Command, fields_of
from proxy.mongo.pool import MemberAddress, Pool
from proxy.mongo.replies import Page, times_of

_CURSOR_BYTES: Final = 16 * 2**20
"""How many bytes one merged cursor reads ahead, over all its branches."""
_FIRST_DOCUMENTS: Final = 256
"""How many documents a merged cursor first asks for, over all its branches, before their size is known."""
_MAX_FETCH_BYTES: Final = 2**20
"""Larger batches take longer for each byte, in the copies that are made of them."""
_CLEANUP_SECONDS: Final = 5


@dataclass
class FanOutState:
    """What the branches of one fan-out share."""

    pool: Pool
    buffers: Buffers
    database: str
    width: int
    times: dict[str, Any] = field(default_factory=dict)
    """The cluster times of the latest reply."""
    failure: Exception | None = None
    """One failed branch fails them all."""
    spool: Spool = field(default_factory=Spool)
    parked: bool = False
    """Whether the cursor is idle, and has moved its buffered results to disk."""
    reads_ahead: bool = True
    draining: bool = False
    """Whether the branches are read to their end and onto disk, before their snapshot expires."""

    @property
    def fetch_bytes(self) -> int:
        return min(_MAX_FETCH_BYTES, min(_CURSOR_BYTES, self.buffers.limit // 8) // self.width)

    def note_times(self, reply: RawBSONDocument) -> None:
        times = times_of(reply)
        if "operationTime" in times and (not self.times or times["operationTime"] > self.times["operationTime"]):
            self.times = times


class Branch:
    """Sends its command as soon as it is made. Its owner must close it."""

    def __init__(self, state: FanOutState, member: MemberAddress, command: Command) -> None:
        self._state = state
        self._member = member
        self._command = command
        self._session = state.pool.session()
        for told in (state.times, command):  # A secondary refuses to wait for a time that it has not heard of.
            if "$clusterTime" in told:
                self._session.advance_cluster_time(told["$clusterTime"])
        self._cursor: Page | None = None
        self._batch_size = max(2, _FIRST_DOCUMENTS // state.width)
        self._batches: deque[bytes | Extent] = deque()
        self._queued = 0
        self._lent = 0
        self._closed = False
        self._fetching: asyncio.Task[None] | None = None
        self._fetch()

    async def next(self) -> bytes | None:
        """The next raw array of results, which counts as buffered until the call after. None at the end."""
        self._state.buffers.used -= self._lent
        self._lent = 0
        while True:
            if self._state.failure:
                raise self._state.failure
            if self._closed:
                raise Code.CursorKilled.error("the cursor was killed")
            if self._batches:
                break
            self._fetch()
            if self._fetching is None:
                return None
            # Unlike a bare await, this leaves the fetch running if we are cancelled: only it can learn the cursor's id.
            await asyncio.wait([self._fetching])
        batch = self._batches.popleft()
        if isinstance(batch, Extent):
            batch = self._state.spool.read(batch)
            self._state.buffers.claim(len(batch))
        else:
            self._queued -= len(batch)
        self._lent = len(batch)
        self.read_ahead()
        return batch

    def park(self) -> int:
        """Moves its batches to disk, and stops counting the one that `next` last gave. Returns that one's size."""
        for number, batch in enumerate(list(self._batches)):
            if isinstance(batch, bytes) and (extent := self._state.spool.write(batch)):
                self._batches[number] = extent
                self._queued -= len(batch)
                self._state.buffers.used -= len(batch)
        lent, self._lent = self._lent, 0
        self._state.buffers.used -= lent
        return lent

    def resume(self, lent: int) -> None:
        self._state.buffers.claim(lent)
        self._lent = lent

    async def close(self) -> None:
        self._closed = True
        self._state.buffers.used -= self._queued + self._lent
        self._queued = self._lent = 0
        self._batches.clear()
        try:
            with suppress(CommandError, TimeoutError):
                async with asyncio.timeout(_CLEANUP_SECONDS):
                    await self._kill()
        finally:
            # pymongo can swallow a cancellation while it connects. A task that never began leaves `_fetching` set.
            while (fetching := self._fetching) and not fetching.done():
                fetching.cancel()
                await asyncio.wait([fetching], timeout=0.1)
            await self._session.end_session()

    async def _kill(self) -> None:
        pool = self._state.pool
        while fetching := self._fetching:
            # Repeated, because the kill may overtake the query that it is meant for.
            if not (await asyncio.wait([fetching], timeout=0.02))[0]:
                await pool.run(self._member, "admin", {"killSessions": [self._session.session_id]})
        if self._cursor and self._cursor.cursor_id:
            command = {"killCursors": self._cursor.collection, "cursors": [self._cursor.cursor_id]}
            await self._run(command)

    def read_ahead(self) -> None:
        state = self._state
        spooled = self._batches and isinstance(self._batches[-1], Extent)
        hungry = self._queued < state.fetch_bytes // 2 and state.reads_ahead and not (state.parked or spooled)
        if state.draining or (hungry and state.buffers.roomy):
            self._fetch()

    def _fetch(self) -> None:
        exhausted = self._cursor is not None and not self._cursor.cursor_id
        if not (self._fetching or exhausted or self._closed or self._state.failure):
            self._fetching = asyncio.create_task(self._receive())

    async def _receive(self) -> None:
        try:
            reply = await (self._open() if self._cursor is None else self._get_more(self._cursor))
            page = Page.of(reply)
            self._cursor = page._replace(batch=b"")
            if not self._closed:
                self._state.note_times(reply)
                self._keep(page.batch)
        except Exception as error:
            if not self._closed:
                self._state.failure = self._state.failure or error
        finally:
            self._fetching = None
        self.read_ahead()

    def _keep(self, batch: bytes) -> None:
        state = self._state
        if (state.parked or state.draining) and (extent := state.spool.write(batch)):
            self._batches.append(extent)
        else:
            state.draining = False
            state.buffers.claim(len(batch))
            self._queued += len(batch)
            self._batches.append(batch)
        self._batch_size = max(1, self._batch_size * self._state.fetch_bytes // len(batch))

    async def _open(self) -> RawBSONDocument:
        size = {"batchSize": self._batch_size}
        return await self._run(self._command | ({"cursor": size} if "aggregate" in self._command else size))

    async def _get_more(self, cursor: Page) -> RawBSONDocument:
        size = min(self._batch_size, _MAX_FETCH_BYTES)
        return await self._run({"getMore": cursor.cursor_id, "collection": cursor.collection, "batchSize": size})

    async def _run(self, command: Command) -> RawBSONDocument:
        api = fields_of(self._command, *API_FIELDS)
        return await self._state.pool.run(self._member, self._state.database, command | api, self._session)
