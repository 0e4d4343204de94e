"""A write's filter under `->` rules."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from proxy.engine.threads import RewritingThreads
from proxy.metadata.statistics import needs_summary
from proxy.mongo.operation import Operation
from proxy.moving.reads import TwinReads
from proxy.moving.twin_client import TwinClient, TwinProvider
from proxy.writes.statements import WriteStatement
from rewriting import Rules
from rewriting.base.errors import RewritingError
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import Summary
from rewriting.moves.conditions import Filter
from rewriting.rewriter import Query


class WriteInference:
    def __init__(self, provider: TwinProvider, reads: TwinReads, threads: RewritingThreads) -> None:
        self._provider = provider
        self._reads = reads
        self._threads = threads

    async def rewrite(
        self, operation: Operation, rules: Rules, statement: WriteStatement
    ) -> tuple[Filter, Filter] | None:
        """The statement's filter under the rules, and its conditions that they leave alone. None if that is all."""
        query = rules.for_collection(statement.namespace).prepare(statement.filter)
        if query.is_plain:
            return None
        try:
            found = await self._threads.run(operation, partial(_rewritten, query, None))
        except RewritingError as error:
            if not needs_summary(error):
                raise
            reader = Operation(TwinClient(operation.client, self._reads, rules), operation.command)
            known = await self._provider.at_any_cost(reader, statement.collection, snapshot=False)
            found = await self._threads.run(operation, partial(_rewritten, query, known.summary))
        return dict(found), query.plain_filter


def _rewritten(query: Query, summary: Summary | None, seconds: float) -> Mapping[str, Any]:
    return query.rewrite(PlanningContext(summary, collated=True, seconds=seconds)).or_never
