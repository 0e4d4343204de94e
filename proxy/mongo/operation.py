"""A client in the course of one command: its connection, its session or transaction, and the time it has left."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Awaitable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Final, TypeVar

from bson import Decimal128
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError, out_of_time
from proxy.mongo import raw
from proxy.mongo.replies import Page, times_of
from proxy.server.exchange import Client

Command = dict[str, Any]

API_FIELDS: Final = ("apiVersion", "apiStrict", "apiDeprecationErrors")
SESSION_FIELDS: Final = ("$db", "lsid", "txnNumber", "autocommit", "$clusterTime", "$readPreference", *API_FIELDS)
_INHERITED: Final = (*SESSION_FIELDS, "startTransaction", "readConcern", "maxTimeMS")
_MAX_TIME_MS: Final = 2**31 - 1
_SCAN_BATCH_SIZE: Final = 5000
_DOCUMENTS: Final = (dict, Mapping)
"""The first is much quicker to test for."""

T = TypeVar("T")


def whole_number(value: object) -> int | None:
    """A count, as MongoDB reads one from any numeric type. None for anything else."""
    if value is None:
        return None
    if isinstance(value, Decimal128):
        value = float(value.to_decimal())
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 2**63:
        return None
    return int(value)


def document_at(command: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """A field that should be a document. If it is not, MongoDB will say so."""
    value = command.get(name)
    return value if value is not None and isinstance(value, _DOCUMENTS) else {}


def fields_of(command: Mapping[str, Any], *names: str) -> Command:
    return {name: command[name] for name in names if name in command}


def checked(reply: RawBSONDocument) -> RawBSONDocument:
    if not reply.get("ok"):
        raise CommandError.from_reply(reply)
    return reply


class Operation:
    def __init__(self, client: Client, command: Command) -> None:
        self.client = client
        self.command = command
        self.name = next(iter(command))
        self.database: str = command["$db"]
        self.in_transaction = "autocommit" in command
        self.read_concern = document_at(command, "readConcern")
        self.reads_snapshot = self.read_concern.get("level") == "snapshot" and not self.in_transaction
        """Whether the client itself asks for a snapshot, outside a transaction."""
        self.read_preference = document_at(command, "$readPreference")
        limit = whole_number(command.get("maxTimeMS"))
        self.deadline = time.monotonic() + limit / 1000 if limit and limit <= _MAX_TIME_MS else None
        self._last_reply: Mapping[str, Any] = {}
        self._last_read: Mapping[str, Any] = {}
        self._snapshot: Command = {}
        self.has_read = False

    @property
    def times(self) -> Command:
        """What a reply that the proxy builds must pass on from MongoDB's, because drivers act on it."""
        return times_of(self._last_reply) | times_of(self._last_read) | self._snapshot

    @property
    def clock(self) -> object:
        """The server's cluster time, as its latest reply in the course of this command tells it."""
        gossip = self._last_reply.get("$clusterTime")
        return gossip and gossip["clusterTime"]

    def seconds_left(self) -> float:
        """Raises MongoDB's error for `maxTimeMS` if there are none."""
        left = math.inf if self.deadline is None else self.deadline - time.monotonic()
        if left <= 0:
            raise out_of_time()
        return left

    def time_limit(self) -> Command:
        return {} if self.deadline is None else {"maxTimeMS": math.ceil(self.seconds_left() * 1000)}

    async def in_time(self, work: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(None if self.deadline is None else self.deadline - time.monotonic()):
                return await work
        except TimeoutError:
            raise out_of_time() from None

    def fields(self, *names: str) -> Command:
        return fields_of(self.command, *names)

    async def read(self, command: Command) -> RawBSONDocument:
        """Run a read in the client's session or transaction, with its read concern and the time left."""
        return self._note_read(await self.client.run(self._in_session(command)))

    async def read_all(self, commands: Sequence[Command]) -> list[RawBSONDocument]:
        """Several reads in one round trip. MongoDB answers them in turn."""
        if len(commands) == 1:
            return [await self.read(commands[0])]
        if self.reads_snapshot and not self._snapshot:
            return [await self.read(command) for command in commands]
        replies = await asyncio.gather(*[self.client.run(self._in_session(command)) for command in commands])
        return list(map(self._note_read, replies))

    def _in_session(self, command: Command) -> Command:
        own = self.command
        command = command | {name: own[name] for name in _INHERITED if name in own and name not in command}
        if self.has_read and "startTransaction" in command:
            # Only a transaction's first command may carry these.
            del command["startTransaction"]
            command.pop("readConcern", None)
        self.has_read = True
        if self._snapshot:  # All the reads for one command share the moment that MongoDB chose for the first.
            command["readConcern"] = {"level": "snapshot", **self._snapshot}
        return command if self.deadline is None else command | self.time_limit()

    def _note_read(self, reply: RawBSONDocument) -> RawBSONDocument:
        self._last_read = self.accept(reply)
        if self.reads_snapshot:
            self._snapshot = fields_of(reply.get("cursor", reply), "atClusterTime") or self._snapshot
        return reply

    async def ask(self, command: Command, database: str | None = None) -> RawBSONDocument:
        """Run a command under the client's login, but outside its session."""
        anywhere = {"$db": database or self.database, "$readPreference": {"mode": "primaryPreferred"}}
        return await self._run(command | anywhere | self.fields("apiVersion"))

    async def scan(self, command: Command) -> AsyncGenerator[list[bytes], None]:
        """The raw results of a read, batch by batch. Close the iterator, so that its cursor is killed."""
        page = Page.of(await self.read(command))
        try:
            yield raw.documents_in(page.batch)
            while page.cursor_id:
                page = await self.more(page, _SCAN_BATCH_SIZE)
                yield raw.documents_in(page.batch)
        finally:
            await self.kill(page)

    async def more(self, page: Page, size: int) -> Page:
        self.seconds_left()
        command = {"getMore": page.cursor_id, "collection": page.collection, "batchSize": size}
        self._last_read = await self._run(command | self.fields(*SESSION_FIELDS))
        return Page.of(self._last_read)

    async def kill(self, page: Page) -> None:
        if page.cursor_id:
            with suppress(CommandError):
                command = {"killCursors": page.collection, "cursors": [page.cursor_id]}
                await self._run(command | self.fields(*SESSION_FIELDS))

    async def _run(self, command: Command) -> RawBSONDocument:
        return self.accept(await self.client.run(command))

    def accept(self, reply: RawBSONDocument) -> RawBSONDocument:
        """Notes a reply to one of the commands that stand for the client's, and raises its error if it has one."""
        self._last_reply = reply
        if raw.bytes_of(reply).startswith(b"\3cursor\0", 4):  # Only a success begins so.
            return reply
        if reply.get("code") == Code.Unauthorized and "to execute command" in reply["errmsg"]:
            # MongoDB quotes the command, and a rewritten one would reveal the rules and the stored keys.
            message = f"not authorized on {self.database} to execute command {self.name}"
            raise CommandError.from_reply({**reply, "errmsg": message})
        return checked(reply)
