"""The server's handler: it picks out the commands that concern reasoning, and sends each to its code."""

from collections.abc import Awaitable, Hashable
from dataclasses import replace
from functools import partial
from typing import Final

from proxy.base import tracing
from proxy.base.errors import Code, CommandError, UpstreamLost, UserError, as_command_error
from proxy.base.settings import Settings
from proxy.commands import pipelines, read_only
from proxy.commands.flag import WORD, Flag, take_flag
from proxy.commands.implied import Implied
from proxy.commands.moved import MovedReads, merge_into_current_forms
from proxy.commands.reading import answer_read, as_plain, obstacle, refusal
from proxy.commands.table import CURSOR_COMMANDS, READS, verbs
from proxy.commands.verbs.query import Queries, query
from proxy.commands.writing import answer_write, warn_of_unreasoned_writes
from proxy.cursors.registry import ID_MARK, Cursors
from proxy.engine.executor import Executor
from proxy.engine.fan_out import FanOut
from proxy.engine.relations import Relations
from proxy.engine.threads import RewritingThreads
from proxy.indexes import audit
from proxy.indexes.table import INDEX_COMMANDS
from proxy.metadata.catalog import DEFINING_COMMANDS, CollectionCatalog
from proxy.metadata.names import Names
from proxy.metadata.rule_snapshot import RulesInForce, RuleSnapshot
from proxy.metadata.statistics import StatisticsProvider
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation
from proxy.mongo.pool import Pool
from proxy.moving.reads import TwinReads
from proxy.moving.sorting import SortedReads
from proxy.moving.twin_client import NoFanOut, TwinProvider
from proxy.server.exchange import Client, Reply, Request
from proxy.writes.commands import WRITES
from proxy.writes.inference import WriteInference
from proxy.writes.reading import WriteReads
from proxy.writes.unique import inserts
from proxy.writes.unique.keys import UniqueKeyCache
from proxy.writes.writer import Writer
from rewriting import Rules
from rewriting.base.errors import RewritingError
from rewriting.filters.templates import nesting
from summaries.base.options import OptionError, SummaryOptions, parse_partitions
from summaries.catalog import Catalog
from summaries.changes.writes import WRITE_COMMANDS

_VERB: Final = "mongoreason"
_MAX_NESTING: Final = 201
_WORD: Final = WORD.encode()
_UNFLAGGED: Final = Flag(None, removed=False)
_READS: Final = frozenset({*READS, "explain"})
_MAP_REDUCE: Final = frozenset({"mapReduce", "mapreduce"})
_IMPLIED: Final = _READS | _MAP_REDUCE | WRITES.keys() | INDEX_COMMANDS.keys()
"""The commands that `--always` and `appName` may concern."""


class Dispatcher:
    """Implements `proxy.server.exchange.Handler`. Raises `RuleError` or `UserError` for what the settings name."""

    def __init__(self, settings: Settings, upstream_uri: str) -> None:
        try:
            partitions = parse_partitions(settings.partition)
        except OptionError as error:
            raise UserError(str(error)) from error
        self._rules = RulesInForce(settings, lambda rules: self._directory.refuse_moved_shard_keys(rules))
        client_options = settings.client_options() | {"host": upstream_uri}
        self._pool = pool = Pool(client_options)
        options = SummaryOptions(settings.summary, partitions, settings.state_dir, settings.sole_writer)
        self.catalog = Catalog(pool.client, client_options, options)
        self._names = names = Names(pool, partitions)
        self._cursors = cursors = Cursors(settings.max_cursors, settings.cursor_timeout, settings.max_buffered_bytes)
        self._threads = threads = RewritingThreads()
        provider, fan_out = StatisticsProvider(self.catalog, pool, names), FanOut(pool, cursors)
        self._executor = Executor(settings, provider, threads, fan_out)
        self._queries = Queries(self._rules, partial(Relations, provider, threads, fan_out), cursors, settings.slow_ms)
        self._settings, self._implied = settings, Implied(settings)
        self._directory = CollectionCatalog(self.catalog, pool, names)
        twin_reads, twin_provider = (
            TwinReads(self._directory, SortedReads(provider)),
            TwinProvider(self.catalog, pool, names),
        )
        self._twin_executor = Executor(
            replace(settings, plan="direct"), twin_provider, threads, NoFanOut(pool, cursors)
        )
        self._moved = MovedReads(twin_reads, names, self._implied, settings.slow_ms)
        self._writer = Writer(
            self._directory,
            WriteReads(twin_reads),
            WriteInference(twin_provider, twin_reads, threads),
            UniqueKeyCache(self._directory),
        )
        self._verbs = verbs(self._rules, self.catalog, names, cursors, threads, self._queries, twin_reads)
        self._has_own_names = bool(names.virtual or settings.ontology)
        self._always_wanted = {
            _VERB,
            *(_IMPLIED if settings.always or settings.show_inferred else ()),
            *(WRITES if settings.reason_writes else ()),
        }
        self._always_wanted.update(filter(self.catalog.may_write, WRITE_COMMANDS))
        if self._has_own_names:
            self._always_wanted |= _READS | read_only.COMMANDS
        tracing.open_cursors.set_function(lambda: len(cursors))
        tracing.buffered_bytes.set_function(lambda: cursors.buffers.used)

    @property
    def rules(self) -> Rules:
        return self._rules.book.rules

    async def start(self) -> None:
        await self._pool.client.aconnect()
        await self.catalog.start()
        await self._directory.refuse_moved_shard_keys(self.rules)
        warn_of_unreasoned_writes(self._settings, self.rules)
        await audit.log_all(self._pool.client, self.rules)

    async def reload(self) -> None:
        await self._rules.reload()

    async def close(self) -> None:
        self._threads.close()
        await self._cursors.close()
        await self.catalog.close()
        await self._pool.client.close()

    def wants(self, client: Client, name: str, message: bytes) -> bool:
        if name in CURSOR_COMMANDS:  # Drivers repeat a read's comment on these, where it asks for nothing.
            return bool(self._cursors) and (ID_MARK in message or name.endswith("Sessions"))
        if name in DEFINING_COMMANDS:
            self._directory.forget()
        if name == "insert" and inserts.may_need_checking(
            self._writer.unique_keys, message, self.rules, self._implied.reasoning_names(client)
        ):
            return True
        return _WORD in message or name in self._always_wanted or (client.app_name == WORD and name in _IMPLIED)

    async def handle(self, client: Client, request: Request) -> Reply | None:
        command = _decoded(request)
        if not isinstance(command.get("$db"), str):
            return None
        operation = Operation(client, command)
        try:
            if request.name in CURSOR_COMMANDS:
                return await CURSOR_COMMANDS[request.name](self._cursors, operation, request)
            if request.name == _VERB:
                return await self._verb(operation)
            return await self._command(operation, request)
        except RewritingError as error:
            raise as_command_error(error) from error
        except RecursionError:
            raise _too_deep() from None

    async def _verb(self, operation: Operation) -> Reply:
        verb = operation.command[_VERB]
        if not isinstance(verb, str) or verb not in self._verbs:
            raise Code.BadValue.error(f"{_VERB} takes one of {', '.join(self._verbs)}, not {verb!r}")
        return await self._verbs[verb](operation)

    async def _command(self, operation: Operation, request: Request) -> Reply | None:
        book, command = self._rules.book, operation.command
        if (route := _route_of(operation, request)) and book.only_moved.get(route):
            return await self._moved.answer(operation, book.rules, command, request.raw, _UNFLAGGED, None)
        if request.name == "explain" and isinstance(command["explain"], dict):
            command = command["explain"]
        if request.name == "explain" and command.get(_VERB) == "query":
            explained = command | operation.fields("$db", "lsid", "maxTimeMS")
            return await query(self._queries, Operation(operation.client, explained), explain=True)
        unsupported = obstacle(command)
        if self._has_own_names:
            read_only.refuse_misuse(self._names, book, operation.database, command, unsupported)
        if request.name in INDEX_COMMANDS and take_flag(operation.fields("comment")).asked is None:
            rules = book.rules.moving_only(self._implied.reasoning_names(operation.client))
            return await self._recorded(operation, request, INDEX_COMMANDS[request.name](operation, rules))
        if request.name == "insert" and take_flag(operation.fields("comment")).asked is None:
            rules = book.rules.moving_only(self._implied.reasoning_names(operation.client))
            insert = inserts.answer_insert(self._writer.unique_keys, operation, request, rules)
            return await self._recorded(operation, request, insert)
        if request.name in WRITES:
            write = answer_write(self._writer, self._implied, operation, request, book.rules)
            return await self._recorded(operation, request, write)
        flag = take_flag(operation.command)
        if unsupported is None:
            return await self._read(operation, request, book, command, flag)
        return await self._recorded(
            operation, request, self._other(operation, request, book.rules, command, flag, unsupported)
        )

    async def _read(
        self, operation: Operation, request: Request, book: RuleSnapshot, command: Command, flag: Flag
    ) -> Reply | None:
        collection = next(iter(command.values()))
        namespace = f"{operation.database}.{collection}"
        reasons = self._implied.reasons(operation.client, namespace) if flag.asked is None else flag.asked
        is_own = read_only.is_own_name(self._names, book, operation.database, collection)
        if self._implied.shows_inferred(namespace):
            flag = replace(flag, show_inferred=True)

        def under_rules(executor: Executor, operation: Operation) -> Awaitable[Reply | None]:
            return answer_read(executor, self._queries, book, operation, command, request.raw, flag, reasons=reasons)

        if (
            reasons
            and not book.labelled(operation.database, collection)
            and await self._moved.concern(operation, book.rules, command)
        ):
            others = pipelines.other_namespaces(command.get("pipeline"), operation.database)
            names = [namespace, *(f"{database}.{name}" for _, database, name in others)]
            infers = is_own or any(book.rules.for_collection(name).inferable for name in names)
            if not infers and book.rules.moves_for(namespace) and (route := _route_of(operation, request)):
                book.only_moved.put(route, True)
            twin = partial(under_rules, self._twin_executor) if infers else None
            return await self._moved.answer(operation, book.rules, command, request.raw, flag, twin)
        if reasons or is_own:
            return await under_rules(self._executor, operation)
        if flag.asked is None and book.rules.moves:
            # It may still reach, through a view or a stage, a collection that always reasons.
            rules = book.rules.moving_only(self._implied.reasoning_names(operation.client))
            if await self._moved.concern(operation, rules, command):
                return await self._moved.answer(operation, rules, command, request.raw, flag, None)
        if flag.removed:
            raw.require_exact(request.raw)
        return await as_plain(operation, flag)

    async def _other(
        self, operation: Operation, request: Request, rules: Rules, command: Command, flag: Flag, unsupported: str
    ) -> Reply | None:
        """A command that cannot infer. Some can still be given current forms."""
        name, collection = next(iter(command.items()), ("", None))
        namespace, stages = f"{operation.database}.{collection}", dict(pipelines.stages_in(command.get("pipeline")))
        reasons = self._implied.reasons(operation.client, namespace) if flag.asked is None else flag.asked
        if request.name == "aggregate" and "$changeStream" in stages:
            if flag.asked is not False and (
                reply := await self._moved.change_stream(operation, rules, request.raw, flag)
            ):
                return reply
        elif reasons and name in _MAP_REDUCE and rules.moves_for(namespace):
            raise Code.CommandNotSupported.error(f"{name} cannot see the current forms of {namespace}: use aggregate")
        elif reasons and name in READS and not (flag.asked and rules.for_collection(namespace).inferable):
            if merge_into_current_forms(operation, rules, command):
                flag = replace(flag, removed=True)
            if await self._moved.concern(operation, rules, command):
                return await self._moved.answer(operation, rules, command, request.raw, flag, None)
        if flag.asked:
            raise refusal(unsupported)
        if flag.removed and request.name in _READS:
            raw.require_exact(request.raw)
            return await as_plain(operation, flag)
        return None

    async def _recorded(self, operation: Operation, request: Request, work: Awaitable[Reply | None]) -> Reply | None:
        """Under `--sole-writer`, the summaries hear of a write before its client does."""
        if not self.catalog.may_write(request.name):
            return await work
        sequences = {name: list(map(raw.wrap, documents)) for name, documents in request.sequences.items()}
        async with self.catalog.writing(operation.database, request.name, raw.wrap(request.raw), sequences):
            try:
                return await work or raw.bytes_of(await operation.client.forward(request))
            except (CommandError, RewritingError) as error:
                if isinstance(error, UpstreamLost):
                    raise
                failure = error  # Leaving by an exception would say that the write may still be running.
        raise failure


def _route_of(operation: Operation, request: Request) -> Hashable:
    """All that decides who answers an ordinary, unflagged `find`. None for any other command."""
    collection = operation.command.get("find")
    if request.name != "find" or type(collection) is not str or "tailable" in operation.command or _WORD in request.raw:
        return None
    return operation.database, collection, operation.client.app_name == WORD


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
