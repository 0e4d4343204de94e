"""The ways to send a plan's commands on the client's connection. They differ in the moment that is read.

Making a document current moves it from one index to another, and MongoDB lets that happen in the middle of a scan. So
a plan that may use such indexes reads one moment: in a transaction of the proxy's own, or at a snapshot.
"""

import asyncio
import itertools
import struct
import uuid
from collections.abc import Sequence
from typing import Any, ClassVar, Final

from bson import Binary, Int64
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError
from proxy.mongo import raw
from proxy.mongo.operation import API_FIELDS, SESSION_FIELDS, Command, Operation, fields_of
from proxy.mongo.replies import Page
from rewriting.query.pipelines import stages_in

_TRANSACTION_MILLIS: Final = 2000
"""An open transaction holds up index builds, and whatever waits behind them."""
_OF_THE_TRANSACTION: Final = frozenset(
    {
        Code.IllegalOperation,
        Code.LockTimeout,
        Code.MaxTimeMSExpired,
        Code.InvalidOptions,
        Code.WriteConflict,
        Code.TransactionTooOld,
        Code.SnapshotUnavailable,
        Code.NoSuchTransaction,
        Code.OperationNotSupportedInTransaction,
    }
)
_SNAPSHOT: Final = {"level": "snapshot"}
_CLOCK: Final = b"\x11clusterTime\0"
_READ_AT: Final = b"\x11atClusterTime\0"
_TIMESTAMP: Final = struct.Struct("<II")
_TRANSIENT: Final = "TransientTransactionError"


class NoTransaction(Exception):
    """MongoDB would not finish the read in a transaction, which says nothing of the read itself."""


class NotLatest(Exception):
    """Something has been written since the snapshot that was read."""


class Reader:
    """Reads the present, or whatever the client's own session or transaction reads."""

    name: ClassVar[str] = "present"
    keeps_cursors: ClassVar[bool] = True

    def __init__(self, operation: Operation, *, expires: bool = False) -> None:
        self.operation = operation
        self.expires = expires
        """Whether an answer must come in one reply, since a cursor could not be left with the client."""

    async def read(self, commands: Sequence[Command]) -> list[RawBSONDocument]:
        return await self.operation.read_all(commands)

    async def kill(self, page: Page) -> None:
        if self.keeps_cursors:
            await self.operation.kill(page)

    async def kill_all(self, replies: Sequence[RawBSONDocument]) -> None:
        for reply in replies:
            if reply["ok"] and "cursor" in reply:
                await self.kill(Page.of(reply))


class SnapshotReader(Reader):
    """Reads a moment that a majority has committed. MongoDB keeps it for five minutes."""

    name = "snapshot"

    def __init__(self, operation: Operation, moment: Command, *, expires: bool = True) -> None:
        super().__init__(operation, expires=expires)
        self._moment = moment

    async def read(self, commands: Sequence[Command]) -> list[RawBSONDocument]:
        return await self.operation.read_all([command | self._moment for command in commands])


class QuietReader(SnapshotReader):
    """Reads the snapshot of which a summary is true, provided that nothing has been written since."""

    def __init__(self, operation: Operation, moment: Command) -> None:
        super().__init__(operation, moment)
        self._time = moment["readConcern"]["atClusterTime"]

    async def read(self, commands: Sequence[Command]) -> list[RawBSONDocument]:
        try:
            replies = await super().read(commands)
        except CommandError as error:
            if error.code == Code.Interrupted or self.operation.clock in (None, self._time):
                raise
            raise NotLatest from None
        if _timestamp(replies[0], _CLOCK) != _TIMESTAMP.pack(self._time.inc, self._time.time):
            await self.kill_all(replies)
            raise NotLatest
        return replies


class LatestReader(Reader):
    """Reads the newest committed snapshot. That costs less than a transaction, and is the present between writes."""

    name = "latest"

    def __init__(self, operation: Operation) -> None:
        super().__init__(operation, expires=True)

    async def read(self, commands: Sequence[Command]) -> list[RawBSONDocument]:
        operation = self.operation
        each = fields_of(operation.command, *SESSION_FIELDS)
        each["readConcern"], each["maxTimeMS"] = _SNAPSHOT, _millis_for(operation)
        if len(commands) == 1:
            replies = [await operation.client.run(commands[0] | each)]
        else:
            replies = await asyncio.gather(*[operation.client.run(command | each) for command in commands])
        # Every write moves the server's clock on before it is acknowledged.
        clock = _timestamp(replies[0], _CLOCK)
        failures, is_latest = [], bool(clock)
        for reply in replies:
            try:
                is_latest &= _timestamp(operation.accept(reply), _READ_AT) == clock
            except CommandError as error:
                failures.append(error)
        if is_latest and not failures:
            return replies
        await self.kill_all(replies)
        if killed := next((each for each in failures if each.code == Code.Interrupted), None):
            raise killed
        # The document that an expression failed on may have been deleted since.
        if not failures or "executor error" in failures[0].message.lower():
            raise NoTransaction if failures and failures[0].code == Code.MaxTimeMSExpired else NotLatest
        raise _outside_a_transaction(failures[0])


def _timestamp(reply: RawBSONDocument, opening: bytes) -> bytes:
    """The payload of the last such element, which follows the documents. Decoding would take those apart too."""
    encoded = raw.bytes_of(reply)
    start = encoded.rfind(opening) + len(opening)
    return encoded[start : start + 8] if start >= len(opening) else b""


def _millis_for(operation: Operation) -> int:
    if operation.deadline is None:
        return _TRANSACTION_MILLIS
    return int(min(operation.time_limit()["maxTimeMS"], _TRANSACTION_MILLIS))


class TransactionReader(Reader):
    """Reads the primary's newest data, `w: 1` writes included, in a read-only transaction of one round trip."""

    name = "transaction"
    keeps_cursors = False

    _idle_sessions: ClassVar[list[Command]] = []
    _numbers: ClassVar = itertools.count(1)

    def __init__(self, operation: Operation) -> None:
        super().__init__(operation, expires=True)

    @staticmethod
    def can_read(commands: Sequence[Command]) -> bool:
        """MongoDB allows no `$unionWith` in a transaction."""
        return not any(name == "$unionWith" for each in commands for name, _ in stages_in(each.get("pipeline")))

    async def read(self, commands: Sequence[Command]) -> list[RawBSONDocument]:
        if "pipeline" in commands[0] and not self.can_read(commands):
            raise NoTransaction
        operation, sessions = self.operation, self._idle_sessions
        session = sessions.pop() if sessions else {"id": Binary.from_uuid(uuid.uuid4())}
        shared = {"lsid": session, "txnNumber": Int64(next(self._numbers)), "autocommit": False}
        shared |= operation.fields(*API_FIELDS)
        each = shared | {"$db": operation.database, "maxTimeMS": _millis_for(operation)}
        opening: Command = {"startTransaction": True}
        if "afterClusterTime" in operation.read_concern:
            opening |= operation.fields("readConcern", "$clusterTime")
        run = operation.client.run
        sent = [commands[0] | each | opening, *(command | each for command in commands[1:])]
        waiting = [asyncio.ensure_future(run(command)) for command in sent]
        # The abort travels with the reads, so that no transaction stays open if the proxy or its client dies.
        abort = {"abortTransaction": 1, "$db": "admin", **shared, "writeConcern": {"w": 1}}
        asyncio.ensure_future(run(abort)).add_done_callback(_ignore_outcome)
        replies = await asyncio.gather(*waiting) if waiting[1:] else [await waiting[0]]
        sessions.append(session)
        try:
            return [operation.accept(reply) for reply in replies]
        except CommandError as error:
            raise _outside_a_transaction(error) from None


def _outside_a_transaction(error: CommandError) -> Exception:
    """Hides an error that the proxy's transaction may have caused. If the read caused it, the retry will too."""
    if error.code in _OF_THE_TRANSACTION or _TRANSIENT in error.labels or "transaction" in error.message.lower():
        return NoTransaction()
    return error


def _ignore_outcome(future: asyncio.Future[Any]) -> None:
    if not future.cancelled():
        future.exception()
