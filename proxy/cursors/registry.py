"""The cursors that live in the proxy. They outlive the connection that opened them, as MongoDB's do."""

import asyncio
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from bson import Int64

from proxy.base.errors import Code
from proxy.cursors.buffers import Buffers
from proxy.cursors.streams import Remainder, ResultStream
from proxy.mongo import access
from proxy.mongo.operation import Operation, document_at, whole_number
from proxy.mongo.replies import FIRST_BATCH_SIZE, Page

_RANDOM_BITS: Final = 40
ID_MARK: Final = b"rs\x6d"
"""The three high bytes of our cursor ids, by which a message that may concern one is spotted without decoding it."""


@dataclass(eq=False)
class _Cursor:
    id: Int64
    stream: ResultStream
    namespace: str
    collections: Sequence[str]
    """The collections that the client must still be allowed to read at each `getMore`."""
    session: object
    users: access.Users = frozenset()
    times: Mapping[str, Any] = field(default_factory=dict)
    """The cluster times to reply with, if the stream has none of its own."""
    expires: bool = True
    expiry: asyncio.TimerHandle | None = None
    reading: asyncio.Future[bytes] | None = None


def _session_of(operation: Operation) -> object:
    return document_at(operation.command, "lsid").get("id")


class Cursors:
    def __init__(self, limit: int, idle_seconds: float, buffered_bytes: int) -> None:
        self.buffers = Buffers(buffered_bytes, self._park_one)
        self._limit = limit
        self._idle_seconds = idle_seconds
        self._open: dict[int, _Cursor] = {}
        self._unparked: dict[int, _Cursor] = {}
        """The idle cursors that hold memory, longest idle first."""
        self._closing: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._open)

    def __contains__(self, cursor_id: object) -> bool:
        return isinstance(cursor_id, int) and cursor_id in self._open

    @property
    def full(self) -> bool:
        return len(self._open) >= self._limit

    async def open(
        self,
        operation: Operation,
        stream: ResultStream,
        collection: str,
        collections: Sequence[str],
        options: Mapping[str, Any],
    ) -> bytes:
        """Take charge of a stream, and reply with its first batch. `options` are named as in `find`."""
        size, single = whole_number(options.get("batchSize")), bool(options.get("singleBatch"))
        if self.full:
            self.discard(stream)
            raise Code.OperationFailed.error(f"the proxy has as many cursors open as --max-cursors ({self._limit})")
        cursor = _Cursor(
            self._new_id(), stream, f"{operation.database}.{collection}", collections, _session_of(operation)
        )
        cursor.expires = not options.get("noCursorTimeout")
        self._open[cursor.id] = cursor
        try:
            # Even for an empty first batch: whatever can go wrong in starting must go wrong now.
            await stream.prime()
            batch = await stream.batch(FIRST_BATCH_SIZE if size is None else size)
            if not (stream.exhausted or single):
                cursor.times = operation.times
                cursor.users = await access.users_of(operation)
        except BaseException:
            self._drop(cursor)
            raise
        return self._page(cursor, batch, last=single).reply(stream.times or operation.times, first=True)

    @property
    def has_room(self) -> bool:
        return self.buffers.roomy and not self.full

    def can_keep(self, batch: bytes) -> bool:
        return not self.full and self.buffers.used + len(batch) <= self.buffers.limit

    async def adopt(self, operation: Operation, first: Page, last: bytes) -> bytes:
        """Reply with the first batch of a cursor of MongoDB's, and keep its last one for the client."""
        users = await access.users_of(operation)
        stream = Remainder(last, self.buffers)
        cursor = _Cursor(self._new_id(), stream, first.namespace, [first.collection], _session_of(operation), users)
        cursor.times = operation.times
        self._open[cursor.id] = cursor
        return self._page(cursor, first.batch, last=False).reply(cursor.times, first=True)

    def _park_one(self) -> bool:
        if not self._unparked:
            return False
        self._unparked.pop(next(iter(self._unparked))).stream.park()
        return True

    async def get_more(self, operation: Operation, cursor_id: int, collection: object, size: int | None) -> bytes:
        cursor = await self._owned(operation, cursor_id, collection)
        if cursor.session != _session_of(operation):
            raise Code.Unauthorized.error(f"cursor id {cursor_id} was not created in this session")
        if cursor.users:
            await access.require_read(operation, cursor.collections)  # A role may have been revoked since.
        self._find(cursor_id)
        if cursor.reading:
            raise Code.CursorInUse.error(f"cursor id {cursor_id} is already in use")
        if cursor.expiry:
            cursor.expiry.cancel()
        self._unparked.pop(cursor_id, None)
        try:
            cursor.stream.resume()
            reading = cursor.reading = asyncio.ensure_future(cursor.stream.batch(size))
            await asyncio.wait([reading])
            if reading.cancelled():
                raise Code.CursorKilled.error(f"cursor id {cursor_id} was killed")
            batch = reading.result()
        except BaseException:
            # Also when the client vanished: documents taken for this batch are lost, so the rest would be short.
            self._drop(cursor)
            raise
        cursor.reading = None
        return self._page(cursor, batch, last=False).reply(cursor.stream.times or cursor.times, first=False)

    def abandon(self, cursor_id: int) -> None:
        """Closes a cursor whose id no client has seen, and so checks no owner."""
        self._drop(self._find(cursor_id))

    async def kill(self, operation: Operation, cursor_id: int, collection: object) -> None:
        self._drop(await self._owned(operation, cursor_id, collection))

    async def end_sessions(self, operation: Operation, sessions: Iterable[Any]) -> None:
        users, ended = await access.users_of(operation), list(sessions)
        for cursor in list(self._open.values()):
            if cursor.session is not None and cursor.session in ended and cursor.users == users:
                self._drop(cursor)

    def discard(self, stream: ResultStream, reading: asyncio.Future[bytes] | None = None) -> None:
        """Close a stream without making a client wait for it."""

        async def close() -> None:
            if reading:
                reading.cancel()
                await asyncio.gather(reading, return_exceptions=True)
            await stream.close()

        task = asyncio.create_task(close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)

    async def close(self) -> None:
        for cursor in list(self._open.values()):
            self._drop(cursor)
        await asyncio.gather(*self._closing)

    def _new_id(self) -> Int64:
        while True:
            candidate = int.from_bytes(ID_MARK, "little") << _RANDOM_BITS | secrets.randbits(_RANDOM_BITS)
            if candidate not in self._open:
                return Int64(candidate)

    def _find(self, cursor_id: int) -> _Cursor:
        if cursor_id not in self._open:
            raise Code.CursorNotFound.error(f"cursor id {cursor_id} not found")
        return self._open[cursor_id]

    async def _owned(self, operation: Operation, cursor_id: int, collection: object) -> _Cursor:
        users = await access.users_of(operation)
        cursor = self._find(cursor_id)
        if cursor.users != users:
            raise Code.Unauthorized.error(f"cursor id {cursor_id} was not created by the authenticated user")
        if cursor.namespace != f"{operation.database}.{collection}":
            raise Code.Unauthorized.error(f"cursor id {cursor_id} belongs to another namespace")
        return cursor

    def _page(self, cursor: _Cursor, batch: bytes, *, last: bool) -> Page:
        if last or cursor.stream.exhausted:
            self._drop(cursor)
            return Page(Int64(0), cursor.namespace, batch)
        if cursor.id in self._open:
            self._unparked[cursor.id] = cursor
        if cursor.expires:
            cursor.expiry = asyncio.get_running_loop().call_later(self._idle_seconds, self._drop, cursor)
        return Page(cursor.id, cursor.namespace, batch)

    def _drop(self, cursor: _Cursor) -> None:
        if cursor.expiry:
            cursor.expiry.cancel()
        self._unparked.pop(cursor.id, None)
        if self._open.pop(cursor.id, None):
            self.discard(cursor.stream, cursor.reading)
