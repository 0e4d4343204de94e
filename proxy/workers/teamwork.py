"""A worker's handler. It passes on the commands that concern other workers, such as a `getMore` on their cursors."""

import asyncio
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Final

import bson
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code, CommandError
from proxy.base.metrics import counted_reload
from proxy.base.settings import Settings
from proxy.commands.dispatcher import Dispatcher
from proxy.cursors.registry import ID_MARK
from proxy.metadata.catalog import DEFINING_COMMANDS
from proxy.server.answering import reply_to
from proxy.server.exchange import Client, RawSequences, Reply, Request
from proxy.server.upstream import Host
from proxy.wire.request import DECODED, RAW
from proxy.workers import rule_files
from proxy.workers.calls import Callee, Failed, Gone, call, socket_of
from proxy.workers.totals import total_status
from rewriting.base.caches import Cache

_ON_CURSORS: Final = frozenset({"getMore", "killCursors"})
_ON_SESSIONS: Final = frozenset({"endSessions", "killSessions"})
_NEWS_TO_ALL: Final = _ON_SESSIONS | DEFINING_COMMANDS
_REMEMBERED_CURSORS: Final = 10_000


class Teamwork:
    """Implements `proxy.server.exchange.Handler`."""

    def __init__(self, settings: Settings, own: Dispatcher, folder: Path, number: int) -> None:
        self._settings = settings
        self._own = own
        self._folder = folder
        self._number = number
        self._others = [other for other in range(settings.workers) if other != number]
        self._owners: Cache[int, int] = Cache(_REMEMBERED_CURSORS)
        self._loading = asyncio.Lock()
        self.start, self.reload, self.close = own.start, own.reload, own.close

    def wants(self, client: Client, name: str, message: bytes) -> bool:
        return self._own.wants(client, name, message) or name in _NEWS_TO_ALL or _names_a_cursor(name, message)

    async def handle(self, client: Client, request: Request) -> Reply | None:
        if _names_a_cursor(request.name, request.message):
            return await (self._get_more if request.name == "getMore" else self._kill_cursors)(client, request)
        if request.name in _ON_SESSIONS:
            await self._everywhere(client, request)
            return None
        if request.name in DEFINING_COMMANDS:
            await self._tell_others("notice", client.address, request.message)
            return await self._here(client, request)
        match request.body.get("mongoreason") if request.name == "mongoreason" else None:
            case "status":
                return await self._status(client, request)
            case "reload":
                return await self._reload(client, request)
            case "refresh":
                return await self._refresh(client, request)
        return await self._own.handle(client, request)

    # The methods that other processes call.

    async def handle_for(self, back: Callee, address: Host, message: bytes) -> bytes | None:
        return await self._here(_DistantClient(back, address), Request(message))

    async def notice(self, back: Callee, address: Host, message: bytes) -> None:
        """Makes this worker forget its cached views and indexes, as `wants` does when it sees a defining command."""
        self._own.wants(_DistantClient(back, address), Request(message).name, message)

    async def load(self, _: Callee, contents: rule_files.Contents) -> None:
        async with self._loading:
            rule_files.pin(contents)
            await self._own.reload()

    async def try_files(self, back: Callee, contents: rule_files.Contents) -> None:
        with counted_reload():
            await self.load(back, contents)

    async def take_scan(self, _: Callee, namespace: str) -> None:
        await self._own.catalog.refresh(namespace, scan=False)

    # The commands that involve other workers.

    async def _get_more(self, client: Client, request: Request) -> bytes | None:
        """Finds the worker that has the cursor. None if none has, so that MongoDB gives its own error."""
        cursor_id = request.body["getMore"]
        if not isinstance(cursor_id, int):
            return None
        if (owner := self._owners.get(cursor_id)) is not None:
            return await self._there(owner, client, request)
        if reply := await self._here(client, request):
            return reply
        for other in self._others:
            if reply := await self._there(other, client, request):
                self._owners.put(cursor_id, other)
                return reply
        return None

    async def _kill_cursors(self, client: Client, request: Request) -> Reply | None:
        replies = list((await self._everywhere(client, request)).values())
        if not replies:
            return None
        killed = [each for reply in replies for each in reply["cursorsKilled"]]
        not_found = [each for each in replies[0]["cursorsNotFound"] if each not in killed]
        return replies[0] | {"cursorsKilled": killed, "cursorsNotFound": not_found}

    async def _status(self, client: Client, request: Request) -> Reply | None:
        statuses = await self._everywhere(client, request)
        return total_status(statuses) if statuses else None

    async def _reload(self, client: Client, request: Request) -> Reply | None:
        """This worker checks the client's privilege and loads the files. The supervisor then has the others follow."""
        async with self._loading:
            contents = await asyncio.to_thread(rule_files.read_files, self._settings)
            rule_files.pin(contents)
            reply = await self._own.handle(client, request)
        if reply is not None:
            try:
                await asyncio.shield(call(socket_of(self._folder, None), "spread", contents))
            except (Gone, Failed) as error:
                raise Code.OperationFailed.error(f"not every worker has the new rules: {error}") from error
        return reply

    async def _refresh(self, client: Client, request: Request) -> Reply | None:
        reply = await self._own.handle(client, request)
        if reply is not None:
            namespace = f"{request.database}.{request.body['collection']}"
            await self._tell_others("take_scan", namespace)
        return reply

    async def _tell_others(self, name: str, *arguments: object) -> None:
        calls = (call(socket_of(self._folder, other), name, *arguments) for other in self._others)
        await asyncio.gather(*calls, return_exceptions=True)

    async def _everywhere(self, client: Client, request: Request) -> dict[int, dict[str, Any]]:
        """The reply of each worker that has one. Raises the first failure."""
        replies = {}
        for number in (self._number, *self._others):
            asking = self._here(client, request) if number == self._number else self._there(number, client, request)
            if (encoded := await asking) is not None:
                reply = replies[number] = bson.decode(encoded, DECODED)
                if not reply["ok"]:
                    raise CommandError.from_reply(reply)
        return replies

    async def _here(self, client: Client, request: Request) -> bytes | None:
        wanted = self._own.wants(client, request.name, request.message)
        return await reply_to(self._own, client, request) if wanted else None

    async def _there(self, worker: int, client: Client, request: Request) -> bytes | None:
        async def for_client(command: Any, sequences: RawSequences | None, whole: bool) -> bytes:
            try:
                reply = await (client.forward(Request(command)) if whole else client.run(command, sequences))
            except CommandError as error:
                return bson.encode(error.reply())
            return bytes(reply.raw)

        try:
            path = socket_of(self._folder, worker)
            reply: bytes | None = await call(path, "handle_for", client.address, request.message, back=for_client)
        except Gone:  # The worker died, and its cursors with it.
            return None
        return reply


def _names_a_cursor(name: str, message: bytes) -> bool:
    return name in _ON_CURSORS and ID_MARK in message


class _DistantClient:
    """A `proxy.server.exchange.Client` that is connected to another worker, for the length of one request."""

    app_name: str | None = None
    login_epoch = 0
    is_open = True

    def __init__(self, back: Callee, address: Host) -> None:
        self._back = back
        self.address = address

    async def run(self, command: Mapping[str, Any] | bytes, sequences: RawSequences | None = None) -> RawBSONDocument:
        encoded = command if isinstance(command, bytes) else bson.encode(command)
        return RawBSONDocument(await self._back(encoded, sequences, False), RAW)

    async def forward(self, request: Request) -> RawBSONDocument:
        return RawBSONDocument(await self._back(request.message, None, True), RAW)
