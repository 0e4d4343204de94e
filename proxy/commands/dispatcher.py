"""The server's handler: it picks out the commands that concern reasoning, and sends each to its route."""

from collections.abc import Awaitable
from typing import Final

from proxy.activity.watcher import move_activity
from proxy.base import tracing
from proxy.base.errors import Code, CommandError, UpstreamLost, UserError, as_command_error
from proxy.base.settings import Settings
from proxy.commands import read_only, stored_forms
from proxy.commands.flag import MARK
from proxy.commands.relayed import RELAYED
from proxy.commands.services import Services
from proxy.commands.table import CURSOR_COMMANDS, REFUSED, TRANSLATED, VERB, Route, relay
from proxy.commands.versions import asks_for_reasoning
from proxy.commands.writing import warn_of_unreasoned_writes
from proxy.cursors.registry import ID_MARK
from proxy.engine.engine import STATEMENTS
from proxy.engine.operators.operator import Miss
from proxy.indexes import audit
from proxy.metadata.catalog import DEFINING_COMMANDS
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation
from proxy.server.exchange import Client, Reply, Request
from proxy.writes.commands import WRITES
from proxy.writes.unique import inserts
from rewriting import Rules
from rewriting.base.errors import RewritingError
from rewriting.filters.templates import nesting
from rewriting.query import pipelines
from summaries.base.options import OptionError
from summaries.changes.writes import WRITE_COMMANDS

_MAX_NESTING: Final = 201


class Dispatcher:
    """Implements `proxy.server.exchange.Handler`. Raises `RuleError` or `UserError` for what the settings name."""

    def __init__(self, settings: Settings, upstream_uri: str, *, serves: bool = True) -> None:
        """`serves` is false for a command that asks one question and ends."""
        self._serves = serves
        try:
            self._services = services = Services(settings, upstream_uri)
        except OptionError as error:
            raise UserError(str(error)) from error
        self.catalog = services.summaries
        self._settings = settings
        self._is_implied = bool(settings.always or settings.show_inferred or settings.as_version)
        self._has_own_names = bool(services.catalog.virtual or settings.ontology)
        self._always_wanted = {VERB, *filter(self.catalog.may_write, WRITE_COMMANDS)}
        self._always_wanted |= {*WRITES, "aggregate", "explain"} if settings.reason_writes else set()
        self._always_wanted |= {*WRITES, "insert", "aggregate"} if settings.store else set()
        self._always_wanted |= {*STATEMENTS, "explain", *read_only.COMMANDS} if self._has_own_names else set()
        tracing.open_cursors.set_function(lambda: len(services.cursors))
        tracing.buffered_bytes.set_function(lambda: services.cursors.buffers.used)

    @property
    def rules(self) -> Rules:
        return self._services.rules.snapshot.rules

    async def start(self) -> None:
        await self._services.pool.client.aconnect()
        await self.catalog.start()
        await self._services.catalog.refuse_moved_shard_keys(self.rules)
        warn_of_unreasoned_writes(self._settings, self.rules)
        if self._serves:
            # While an older form is stored, that version's indexes and validators are in nobody's way.
            if self._settings.store in (None, self.rules.newest_version):
                await audit.log_all(self._services.pool.client, self.rules)
            await move_activity.start(self._services.pool.client, lambda: self.rules)

    async def reload(self) -> None:
        await self._services.rules.reload()

    async def close(self) -> None:
        self._services.threads.close()
        await move_activity.close()
        await self._services.cursors.close()
        await self.catalog.close()
        await self._services.pool.client.close()

    def wants(self, client: Client, name: str, message: bytes) -> bool:
        if name in CURSOR_COMMANDS:  # Drivers repeat a read's comment on these, where it asks for nothing.
            return bool(self._services.cursors) and (ID_MARK in message or name.endswith("Sessions"))
        if name in DEFINING_COMMANDS:
            self._services.catalog.forget()
        if name not in RELAYED and (self._is_implied or asks_for_reasoning(client)):
            if name != VERB:
                self._services.versions.note_use(client, self._services.rules.snapshot)
            if name != "insert" or self._wants_insert(client, message):
                return True
        return name in self._always_wanted or MARK in message

    def _wants_insert(self, client: Client, message: bytes) -> bool:
        services = self._services
        snapshot, version = services.rules.snapshot, services.versions.of(client)
        if not snapshot.serves(version):  # The handler says why.
            return True
        names = services.implied.reasoning_names(client)
        return inserts.may_need_checking(services.writer.unique_keys, message, snapshot.at(version), names)

    async def handle(self, client: Client, request: Request) -> Reply | None:
        name, services = request.name, self._services
        if read := services.prepared.find(client, request.message, services.in_force):
            try:
                return await services.prepared.run(read, client, request)
            except Miss:
                pass
        command = _decoded(request)
        if not isinstance(command.get("$db"), str):
            return None
        operation = Operation(client, command)
        try:
            if self._has_own_names and name in read_only.COMMANDS:
                read_only.refuse_misuse(services.catalog, services.rules.snapshot, operation.database, command, name)
            work = (TRANSLATED.get(name) or _untranslated)(services, operation, request)
            if self.catalog.may_write(name) and (name != "aggregate" or pipelines.writes(command.get("pipeline"))):
                work = self._recorded(operation, request, work)
            return await work
        except RewritingError as error:
            raise as_command_error(error) from error
        except RecursionError:
            raise _too_deep() from None
        except UnicodeEncodeError:  # Such as a collection's name, on its way into a question about that collection.
            raw.require_exact(request.raw)
            raise
        finally:
            if name in DEFINING_COMMANDS:  # Another client may have filled the catalog while this one was at work.
                services.catalog.forget()

    async def _recorded(self, operation: Operation, request: Request, work: Awaitable[Reply | None]) -> Reply | None:
        """Under `--sole-writer`, the summaries hear of a write before its client does."""
        sequences = {name: list(map(raw.wrap, documents)) for name, documents in request.sequences.items()}
        async with self.catalog.writing(operation.database, request.name, raw.wrap(request.raw), sequences):
            try:
                return await work or raw.bytes_of(await operation.client.forward(request))
            except (CommandError, RewritingError) as error:
                if isinstance(error, UpstreamLost):
                    raise
                failure = error  # Leaving by an exception would say that the write may still be running.
        raise failure


async def _untranslated(services: Services, operation: Operation, request: Request) -> None:
    if request.name not in RELAYED:
        refuse: Route = REFUSED.get(request.name, stored_forms.refuse_unknown)
        await refuse(services, operation, request)
    await relay(services, operation, request)


def _without_documents(insert: bytes) -> Command:
    return {element.key: element.value for element in raw.elements(insert) if element.name != b"documents"}


def _decoded(request: Request) -> Command:
    """MongoDB would refuse what nests too deeply, but the rewriting might flatten it first."""
    try:
        command = _without_documents(request.raw) if request.name == "insert" else raw.decode(request.raw)
    except RecursionError:
        raise _too_deep() from None
    # Each level starts with the type byte of a document or an array, which is quicker to count.
    if request.raw.count(3) + request.raw.count(4) >= _MAX_NESTING and nesting(command) > _MAX_NESTING:
        raise _too_deep()
    return command


def _too_deep() -> CommandError:
    return Code.Overflow.error("BSONObj exceeds maximum nested object depth")
