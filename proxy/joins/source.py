"""Read the rows of mapped relations, several collections at a time."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple, Protocol

from proxy.joins.plans import JoinPlan
from rewriting import Rules
from rewriting.joins import StoredTable
from rewriting.language.syntax import RelationMapping
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.reads.pushdown import push_down
from rewriting.results import mapping_stages
from rewriting.results.find import Stage

_PARALLEL_READS = 4


class RowSource(Protocol):
    """Reads MongoDB on behalf of one client. Several `rows` streams are open at a time."""

    async def collections(self, database: str) -> list[str]:
        """Every collection and `collections:` name of the database.

        It must include those that the client may not read, so that the query fails instead of giving a short answer.
        """

    def rows(
        self, mapping: RelationMapping, namespace: str, constants: dict[int, object]
    ) -> AsyncIterator[list[bytes]]:
        """Batches of raw `{c0, c1, ...}` documents with every column, including those fixed by `constants`."""


def relation_stages(
    rules: Rules, mapping: RelationMapping, namespace: str, constants: dict[int, object], target: PlanningContext
) -> list[Stage]:
    """The pipeline for `RowSource.rows`. Moves come first, so the target's summary must be of current forms."""
    stages = mapping_stages(rules.for_collection(namespace), mapping, constants, target)
    if not (moves := rules.moves_for(namespace)):
        return stages
    # No index can serve a filter on the current form, so first narrow the documents by their stored keys.
    candidates = push_down(stages[0]["$match"], moves).stored if constants else {}
    return [{"$match": candidates}, *rules.current_form(namespace), *stages]


class RelationRead(NamedTuple):
    """One read of a collection, by one mapping, that fills part of a table."""

    table: StoredTable
    mapping: RelationMapping
    namespace: str
    constants: dict[int, object]


async def reads_of(source: RowSource, plan: JoinPlan) -> list[RelationRead]:
    # A mapping that names its collection needs no right to list the others.
    listed = await source.collections(plan.database) if any("*" in each.scope for each in plan.mappings) else []

    def namespaces(mapping: RelationMapping) -> list[str]:
        if "*" not in mapping.scope:
            return [mapping.scope]
        return [name for collection in listed if mapping.applies_to(name := f"{plan.database}.{collection}")]

    return [
        RelationRead(table, mapping, namespace, constants)
        for table in plan.rewriting.script.tables
        for mapping in plan.by_predicate.get(table.predicate, ())
        for namespace in namespaces(mapping)
        for constants in table.selections
    ]


async def read_relations(
    source: RowSource, plan: JoinPlan, load: Callable[[StoredTable, list[bytes]], Awaitable[None]]
) -> None:
    """Pass every stored row that the plan needs to `load`. The first failure stops the other reads, and is raised."""
    slots = asyncio.Semaphore(_PARALLEL_READS)

    async def read(table: StoredTable, mapping: RelationMapping, namespace: str, constants: dict[int, object]) -> None:
        async with slots:
            batches = source.rows(mapping, namespace, constants)
            try:
                async for batch in batches:
                    await load(table, batch)
            finally:
                if close := getattr(batches, "aclose", None):
                    await close()

    reads = await reads_of(source, plan)
    try:
        async with asyncio.TaskGroup() as tasks:
            for each in reads:
                tasks.create_task(read(*each))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
