"""`{mongoreason: "query", query}`: a conjunctive query, as a cursor or explained."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from typing import Any, Final

from proxy.base.tracing import traced
from proxy.commands.verbs.arguments import accept_only, argument
from proxy.commands.verbs.relations import Relations
from proxy.cursors.registry import Cursors
from proxy.cursors.streams import GeneratorStream
from proxy.metadata.rule_snapshot import RulesInForce, RuleSnapshot
from proxy.mongo import access
from proxy.mongo.operation import Operation, document_at
from proxy.server.exchange import Reply

_CURSOR_COLLECTION: Final = "$cmd.mongoreason"


class Conjunctive:
    """One query of one client."""

    def __init__(self, snapshot: RuleSnapshot, relations: Relations, operation: Operation, text: str) -> None:
        self._operation = operation
        self._text = text
        self._snapshot = snapshot
        self._relations = relations
        self.collections: list[str] = []

    async def prepare(self) -> None:
        """Rewrite the query, and check the client's access to what it reads."""
        await access.require_login(self._operation)
        self._plan = await self._operation.in_time(self._snapshot.joins.plan(self._operation.database, self._text))
        self.collections = await self._relations.require_read(self._plan.mappings)

    def explanation(self) -> dict[str, Any]:
        return {"reasoning": self._plan.describe(), "ok": 1.0}

    def answers(self) -> AsyncGenerator[list[bytes], None]:
        operation = self._operation
        deadline = None if operation.deadline is None else asyncio.get_running_loop().time() + operation.seconds_left()
        return self._snapshot.joins.answers(self._plan, self._relations, deadline)


@dataclass(frozen=True)
class Queries:
    """Begins conjunctive queries, and keeps their cursors."""

    rules: RulesInForce
    relations: Callable[[Operation, RuleSnapshot], Relations]
    cursors: Cursors
    slow_ms: int

    def begin(self, operation: Operation, text: str) -> Conjunctive:
        snapshot = self.rules.snapshot
        return Conjunctive(snapshot, self.relations(operation, snapshot), operation, text)


async def query(queries: Queries, operation: Operation, *, explain: bool = False) -> Reply:
    accept_only(operation, "query", "explain", "cursor", "batchSize")
    conjunctive = queries.begin(operation, argument(operation, "query", str))
    with traced("query", operation.database, queries.slow_ms) as trace:
        trace.plan = "join"
        await conjunctive.prepare()
        trace.end_phase("rewriting")
        if argument(operation, "explain", bool, explain):
            return conjunctive.explanation()
        options = operation.fields("batchSize") | dict(document_at(operation.command, "cursor"))
        feed = GeneratorStream(conjunctive.answers())
        return await queries.cursors.open(operation, feed, _CURSOR_COLLECTION, conjunctive.collections, options)
