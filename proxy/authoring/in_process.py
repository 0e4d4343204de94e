"""The proxy's handler without its server, so that a command gets the very answers that a client would."""

import asyncio
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from typing import Any, Final

import bson
from bson.raw_bson import RawBSONDocument
from pymongo import AsyncMongoClient, ReadPreference
from pymongo.asynchronous.client_session import AsyncClientSession

from proxy.base.settings import Settings
from proxy.commands.dispatcher import Dispatcher
from proxy.mongo import raw
from proxy.mongo.operation import checked
from proxy.wire import op_msg
from proxy.wire.request import RAW, Request
from summaries.base.documents import LENIENT, Decoded
from summaries.changes.deployment import OneServer
from summaries.scanning.survey import Name

_BATCH_DOCUMENTS: Final = 1000
_PATIENCE_SECONDS: Final = 24 * 3600.0


class _Upstream:
    """A `proxy.server.exchange.Client` that is logged in on the upstream account."""

    app_name: str | None = None
    login_epoch = 0
    is_open = True

    def __init__(self, session: AsyncClientSession, address: tuple[str, int | None]) -> None:
        self._session = session
        self.address = address
        self.turn = asyncio.Lock()
        """A connection runs its commands in the order in which they were given."""

    async def run(
        self, command: Mapping[str, Any] | bytes, sequences: op_msg.RawSequences | None = None
    ) -> RawBSONDocument:
        body = raw.decode(command) if isinstance(command, bytes) else dict(command)
        body |= {name: list(map(raw.wrap, documents)) for name, documents in (sequences or {}).items()}
        database = self._session.client[body.pop("$db")]
        body.pop("$readPreference", None)
        async with self.turn:
            return await database.command(body, check=False, codec_options=RAW, session=self._session)

    async def forward(self, request: Request) -> RawBSONDocument:
        return await self.run(request.raw)


class LocalProxy:
    def __init__(self, handler: Dispatcher, client: _Upstream) -> None:
        self.catalog = handler.catalog
        self._handler = handler
        self._client = client

    async def command(self, database: str, command: Mapping[str, Any]) -> dict[str, Any]:
        """Raises `CommandError`."""
        request = Request(op_msg.encode(bson.encode({**command, "$db": database}), request_id=1))
        reply = await self._handler.handle(self._client, request) or await self._client.forward(request)
        encoded = reply if isinstance(reply, bytes) else bson.encode(reply)
        return bson.decode(checked(raw.wrap(encoded)).raw, LENIENT)


@asynccontextmanager
async def local_proxy(settings: Settings, name: Name) -> AsyncIterator[LocalProxy]:
    """Starts a handler that summarises only `name`. `settings` must come from `open_upstream`."""
    partition = (f"{name}={name.spec}",) if name.spec else ()
    # A running `serve` may be using the state folder's summaries, so commands keep their own. `--sole-writer` is off,
    # because that proxy's writes do not pass through this process.
    own = replace(settings, state_dir=settings.state_dir / "commands", sole_writer=False, partition=partition)
    handler = Dispatcher(own, own.client_options()["host"], serves=False)
    async with AsyncExitStack() as opened:
        # A `getMore` must reach the mongos that opened its cursor.
        client: AsyncMongoClient[Any] = AsyncMongoClient(**own.client_options(), server_selector=OneServer())
        await opened.enter_async_context(client)
        await client.admin.command("ping", read_preference=ReadPreference.PRIMARY_PREFERRED)
        session = await opened.enter_async_context(client.start_session(causal_consistency=False))
        opened.push_async_callback(handler.close)
        await handler.start()
        upstream = _Upstream(session, await client.primary or min(client.nodes))
        opened.push_async_callback(upstream.turn.acquire)  # The abort of a read's transaction may still be on its way.
        yield LocalProxy(handler, upstream)


class BlockingProxy:
    """A `LocalProxy` on one database, for code that is not asynchronous."""

    def __init__(self, runner: asyncio.Runner, proxy: LocalProxy, name: Name) -> None:
        self._runner = runner
        self._proxy = proxy
        self._name = name

    def command(self, command: Mapping[str, Any]) -> dict[str, Any]:
        return self._runner.run(self._proxy.command(self._name.database, command))

    def batches(self, command: Mapping[str, Any]) -> Iterator[list[Decoded]]:
        """The documents of a `find` or an `aggregate`. A cursor that is left open is closed with the proxy."""
        cursor = self.command(command)["cursor"]
        more = {"getMore": cursor["id"], "collection": cursor["ns"].partition(".")[2], "batchSize": _BATCH_DOCUMENTS}
        yield cursor["firstBatch"]
        while cursor["id"]:
            cursor = self.command(more)["cursor"]
            yield cursor["nextBatch"]

    def summary_status(self) -> dict[str, Any]:
        """The name's entry in the reply of `status`, once it is summarised. It needs no privilege but `find`."""
        catalog, namespace = self._proxy.catalog, str(self._name)
        self._runner.run(catalog.current(namespace, _PATIENCE_SECONDS))
        return next((entry for entry in catalog.status() if entry["namespace"] == namespace), {})


@contextmanager
def blocking_proxy(settings: Settings, name: Name) -> Iterator[BlockingProxy]:
    """`settings` must come from `open_upstream`."""
    with asyncio.Runner() as runner:
        opened = AsyncExitStack()
        try:
            yield BlockingProxy(runner, runner.run(opened.enter_async_context(local_proxy(settings, name))), name)
        finally:
            runner.run(opened.aclose())
