"""The engine's entry point: a read on current forms and inferred keys goes in, and its reply comes out."""

from collections.abc import Mapping
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any, Final

import bson

from proxy.base.errors import Code, CommandError
from proxy.base.settings import Settings
from proxy.base.tracing import traced
from proxy.cursors.registry import Cursors
from proxy.engine.binding import ResultOptions, bind
from proxy.engine.executor import Executor
from proxy.engine.explain import Explainer
from proxy.engine.passes.expand_names import expand_hint, expand_view
from proxy.engine.planner import Planner
from proxy.engine.prepared import Prepare
from proxy.engine.statements import views
from proxy.engine.statements.aggregate import Aggregate
from proxy.engine.statements.count import Count
from proxy.engine.statements.distinct import Distinct
from proxy.engine.statements.find import Find
from proxy.engine.statements.statement import Statement
from proxy.engine.threads import RewritingThreads
from proxy.indexes.declarations import by_name
from proxy.indexes.searches import require_exact
from proxy.metadata.statistics import StatisticsProvider, needs_summary
from proxy.mongo import access, raw
from proxy.mongo.operation import SESSION_FIELDS, Command, Operation
from proxy.mongo.pool import Pool
from proxy.mongo.replies import Page
from rewriting import Rules
from rewriting.base.errors import RewritingError
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import Summary
from rewriting.moves.reads.special_indexes import may_be_used, searches_in
from rewriting.query.pipelines import joined_names
from rewriting.results.matching import matching_stage

STATEMENTS: Final[Mapping[str, type[Statement]]] = {
    "find": Find,
    "count": Count,
    "distinct": Distinct,
    "aggregate": Aggregate,
}
_INHERITED: Final = frozenset({*SESSION_FIELDS, "startTransaction", "readConcern"})
_BATCH_SIZE: Final = 5000


class Engine:
    def __init__(
        self, settings: Settings, provider: StatisticsProvider, threads: RewritingThreads, pool: Pool, cursors: Cursors
    ) -> None:
        self.catalog = provider.collections
        self._slow_ms = settings.slow_ms
        self._threads = threads
        self._cursors = cursors
        self._planner = Planner(settings.plan, provider, threads, pool)
        self._executor = Executor(settings.plan, self._planner, provider, pool, cursors)
        self._explainer = Explainer(self._planner, self._executor, threads, provider.catalog, settings.summary)

    async def statement(
        self, operation: Operation, command: Command, encoded: bytes, rules: Rules, options: ResultOptions | None
    ) -> Statement:
        """Without `options`, only the moves apply."""
        binding = await bind(self.catalog, operation, command, encoded, rules, options)
        if "hint" in command and binding.own.moves:
            command["hint"] = by_name(command["hint"], binding.own.indexes)
        return STATEMENTS[next(iter(command))](operation, command, binding, encoded)

    async def answer(self, statement: Statement, prepare: Prepare | None = None) -> bytes | None:
        """None if the client's command can go to MongoDB as it is."""
        operation, binding = statement.operation, statement.binding
        if not statement.is_readable:
            return None
        if binding.is_virtual and "hint" in statement.command:
            raise Code.CommandNotSupported.error(
                f"a hint cannot be given for {statement.namespace}, a set of collections"
            )
        with traced(statement.name, statement.namespace, self._slow_ms) as trace:
            try:
                if binding.has_moves and statement.has_special_index:
                    await _check_searches(statement)
                may_expand = binding.has_views or "hint" in statement.command
                expanded = await self._expanded(statement) if may_expand else statement
                if operation.name == "explain" or statement.command.get("explain") is True:
                    return await self._explainer.explain(expanded, trace)
                return await self._executor.execute(expanded, trace, prepare if _may_be_prepared(statement) else None)
            except RewritingError:
                # The message reveals rules, and perhaps stored keys, so only a client that may read is given it.
                if isinstance(statement.collection, str):
                    await access.require_read(operation, await self.catalog.members(operation, statement.collection))
                await access.require_read(operation, list(joined_names(statement.command.get("pipeline"))))
                raise
            except CommandError as error:
                if error.code == Code.Unauthorized and binding.has_views:
                    await views.raise_for_hidden_collection(statement)
                raise

    async def _expanded(self, statement: Statement) -> Statement:
        binding, operation = statement.binding, statement.operation
        inherits = binding.own.view and views.inherits_rules(binding, operation.database, statement.collection)
        expanded = views.with_joined_views(expand_view(statement) if inherits else statement)
        if expanded is not statement:
            try:
                await views.admit_behind_views(expanded, self.catalog)
            except CommandError as error:
                if error.code != Code.Unauthorized:
                    raise
                await access.require_read(operation, views.named_by(statement))
                if not views.have_own_rules(expanded) and await self._threads.run(operation, expanded.infers):
                    raise
                expanded = statement
        await views.check_joined_views(expanded)
        return expand_hint(expanded)

    async def documents(
        self, operation: Operation, rules: Rules, read: Command, wants_stored: bool = False
    ) -> list[bytes]:
        """All that a `find` or an `aggregate` on current forms returns, read at one moment."""
        command = read | {name: value for name, value in operation.command.items() if name in _INHERITED}
        command |= operation.time_limit()
        if operation.has_read and "startTransaction" in command:
            del command["startTransaction"]
            command.pop("readConcern", None)
        operation.has_read = True
        own = Operation(operation.client, command)
        statement = await self.statement(own, command, bson.encode(command), rules, None)
        if wants_stored:
            statement.binding = replace(statement.binding, wants_stored=True)
        reply = await self.answer(statement)
        if reply is None:
            async with aclosing(own.scan(command)) as batches:
                return [document async for batch in batches for document in batch]
        page = Page.of(raw.wrap(reply))
        found = raw.documents_in(page.batch)
        while page.cursor_id:
            if page.cursor_id in self._cursors:
                page = Page.of(raw.wrap(await self._cursors.get_more(own, page.cursor_id, page.collection, None)))
            else:
                page = await own.more(page, _BATCH_SIZE)
            found += raw.documents_in(page.batch)
        return found

    async def unfolded(
        self, operation: Operation, rules: Rules, collection: str, filter: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """A write's filter under `->` rules, and its conditions that they leave alone. None if that is all of them."""
        find = {"find": collection, "filter": filter}
        statement = await self.statement(operation, find, bson.encode(find), rules, ResultOptions())
        query = statement.query
        if query.is_plain:
            return None

        def rewritten(summary: Summary | None, seconds: float) -> dict[str, Any]:
            return dict(query.rewrite(PlanningContext(summary, collated=True, seconds=seconds)).or_never)

        try:
            return await self._threads.run(operation, partial(rewritten, None)), query.plain_filter
        except RewritingError as error:
            if not needs_summary(error):
                raise
        known = await self.summary_of(operation, rules, collection)
        return await self._threads.run(operation, partial(rewritten, known)), query.plain_filter

    async def summary_of(self, operation: Operation, rules: Rules, collection: str) -> Summary | None:
        """A summary of all of a collection's current forms, however long it takes to get."""
        find = {"find": collection}
        statement = await self.statement(operation, find, bson.encode(find), rules, ResultOptions())
        return (await self._planner.summary_at_any_cost(statement, snapshot=False)).summary


def _may_be_prepared(statement: Statement) -> bool:
    """Not if its binding is asked of MongoDB each time, or its session has chosen the moment to read."""
    binding, operation = statement.binding, statement.operation
    if not binding.is_cached or may_be_used(statement.encoded) or statement.writes or "hint" in statement.command:
        return False
    return "txnNumber" not in operation.command and operation.read_concern.keys() <= {"level"}


async def _check_searches(statement: Statement) -> None:
    """Refuses a text or geospatial search that could miss old forms. It depends on the data, so it is not cached."""
    own, names = statement.binding.own, statement.binding.names
    if statement.name == "aggregate":
        stages, near = statement.command["pipeline"], "$geoNear"
    else:
        stages, near = [matching_stage(statement.filter)], "$near"
    collections = names.values() if statement.binding.is_virtual else [own]
    searches = [search for each in collections for search in searches_in(each, stages, near, names.get)]
    await require_exact(statement.operation, searches, reads_score=statement.mentions(b"textScore"))
