"""Reading the rows of mapped relations for one client's conjunctive query."""

import random
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial

import bson

from proxy.base.errors import CommandError
from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.registry import Cursors
from proxy.cursors.streams import Concatenation
from proxy.engine.engine import Engine
from proxy.engine.executor import POOL_UNUSABLE
from proxy.engine.operators.fan_out import for_pool
from proxy.engine.statements.statement import SIMPLE_COLLATION
from proxy.engine.threads import RewritingThreads
from proxy.metadata import statistics
from proxy.metadata.rule_snapshot import RuleSnapshot
from proxy.metadata.statistics import Statistics, StatisticsProvider
from proxy.mongo import access
from proxy.mongo.operation import Command, Operation
from proxy.mongo.pool import Pool
from rewriting.base.errors import RewritingError
from rewriting.language.syntax import RelationMapping
from rewriting.logic.planning_context import PlanningContext
from rewriting.results.find import Stage


class Relations:
    """Implements `proxy.joins.source.RowSource`."""

    def __init__(
        self,
        provider: StatisticsProvider,
        threads: RewritingThreads,
        engine: Engine,
        pool: Pool,
        cursors: Cursors,
        operation: Operation,
        snapshot: RuleSnapshot,
    ) -> None:
        self._provider = provider
        self._threads = threads
        self._engine = engine
        self._pool = pool
        self._cursors = cursors
        self._operation = operation
        self._snapshot = snapshot

    async def collections(self, database: str) -> list[str]:
        names = self._provider.collections
        virtual = (name.collection for name in names.virtual.values() if name.database == database)
        return sorted({*await names.collections(self._operation), *virtual})

    async def require_read(self, mappings: Sequence[RelationMapping]) -> list[str]:
        """Check the client's access to every real collection that the mappings draw on, and return those."""
        database = self._operation.database
        listed = await self.collections(database) if any("*" in mapping.scope for mapping in mappings) else []
        names = {mapping.scope.partition(".")[2] for mapping in mappings if "*" not in mapping.scope}
        names |= {name for name in listed if any(mapping.applies_to(f"{database}.{name}") for mapping in mappings)}
        real = sorted(
            {member for name in names for member in await self._provider.collections.members(self._operation, name)}
        )
        await access.require_read(self._operation, real)
        return real

    async def rows(
        self, mapping: RelationMapping, namespace: str, constants: dict[int, object]
    ) -> AsyncGenerator[list[bytes], None]:
        name = namespace.partition(".")[2]
        members = await self._provider.collections.members(self._operation, name)
        await access.require_read(self._operation, members)

        kept = self._snapshot.joins.kept_rows
        summaries = (
            await self._provider.within(self._operation, name, kept.patience(namespace), Statistics())
        ).summaries
        if summaries is None or summaries.cluster_time is None:
            batches = self._read(mapping, namespace, constants, members, {})
        else:
            # Rows that a rollback could take away would outlive it under the same revision.
            proof = {
                "readConcern": {"level": "majority", "afterClusterTime": summaries.cluster_time},
                **summaries.gossip,
            }
            key = (mapping, namespace, tuple(members), bson.encode({str(n): value for n, value in constants.items()}))
            batches = kept.rows(key, summaries.revision, self._read(mapping, namespace, constants, members, proof))
        async with aclosing(batches):
            async for batch in batches:
                yield batch

    async def _read(
        self, mapping: RelationMapping, namespace: str, constants: dict[int, object], members: list[str], proof: Command
    ) -> AsyncGenerator[list[bytes], None]:
        from proxy.joins.source import relation_stages  # The main path does without joins.

        def stages_for(known: Statistics, seconds: float) -> list[Stage]:
            target = PlanningContext(known.summary, seconds=seconds)
            return relation_stages(self._snapshot.rules, mapping, namespace, constants, target)

        known = Statistics()
        try:
            stages = await self._threads.run(self._operation, partial(stages_for, known))
        except RewritingError as error:
            if not statistics.needs_summary(error):
                raise
            known = Statistics(
                await self._engine.summary_of(self._operation, self._snapshot.rules, namespace.partition(".")[2])
            )
            stages = await self._threads.run(self._operation, partial(stages_for, known))
        for member in members:
            command = {"aggregate": member, "pipeline": stages, "collation": SIMPLE_COLLATION, "cursor": {}}
            async with aclosing(await self._batches(command | known.read_concern, proof)) as batches:
                async for batch in batches:
                    yield batch

    async def _batches(self, command: Command, proof: Command) -> AsyncGenerator[list[bytes], None]:
        """Reads on the proxy's own connections if possible, because those can read several relations at once."""
        pool, cursors, operation = self._pool, self._cursors, self._operation
        if not proof and (operation.in_transaction or operation.read_concern):
            return operation.scan(command)
        member = random.choice(pool.preferred_members(operation.read_preference) or [operation.client.address])
        state = FanOutState(pool, cursors.buffers, operation.database, width=1)
        stream = Concatenation(state, [Branch(state, member, for_pool(operation, command, Statistics()) | proof)])
        try:
            await stream.prime()
        except BaseException as error:
            cursors.discard(stream)
            if isinstance(error, CommandError) and error.code in POOL_UNUSABLE:
                return operation.scan(command | proof)
            raise
        return stream.drain()
