"""Mapped relations as a command reads them: straight from MongoDB, on the upstream account."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Final

from pymongo import AsyncMongoClient

from proxy.base.settings import Settings
from proxy.joins.rows import split_batch
from proxy.joins.source import relation_stages
from rewriting import Rules
from rewriting.base.errors import LimitExceeded, NeedsSummary
from rewriting.language.syntax import RelationMapping
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import Summary
from rewriting.results.find import Stage
from summaries.base.options import parse_partitions, split_namespace
from summaries.scanning.survey import Name
from summaries.structures.builder import new_summary

READ_OPTIONS: Final[dict[str, Any]] = {"collation": {"locale": "simple"}}
_REWRITING_SECONDS: Final = 10.0


class UpstreamRelations:
    """Implements `proxy.joins.source.RowSource`."""

    def __init__(self, client: AsyncMongoClient[Any], settings: Settings, rules: Rules) -> None:
        self.client = client
        self.client_options = settings.client_options()
        self._partitions = parse_partitions(settings.partition)
        self._rules = rules
        self._summaries: dict[Name, Summary] = {}

    async def collections(self, database: str) -> list[str]:
        names = (Name(*split_namespace(namespace), spec) for namespace, spec in self._partitions.items())
        virtual = (name.collection for name in names if name.is_virtual and name.database == database)
        return sorted({*await self._real_collections(database), *virtual})

    async def _real_collections(self, database: str) -> list[str]:
        names = await self.client[database].list_collection_names()
        return sorted(name for name in names if not name.startswith("system."))

    async def pipelines(
        self, mapping: RelationMapping, namespace: str, constants: dict[int, object]
    ) -> dict[str, list[Stage]]:
        """The pipeline that gives a mapping's rows, for each real collection behind the namespace."""
        database, _, collection = namespace.partition(".")
        name = Name(database, collection, self._partitions.get(namespace))
        members = [*filter(name.includes, await self._real_collections(database))] if name.is_virtual else [collection]
        try:
            stages = relation_stages(self._rules, mapping, namespace, constants, PlanningContext())
        except (NeedsSummary, LimitExceeded):
            target = PlanningContext(await self._summary(name, members), seconds=_REWRITING_SECONDS)
            stages = relation_stages(self._rules, mapping, namespace, constants, target)
        return dict.fromkeys(members, stages)

    async def _summary(self, name: Name, members: list[str]) -> Summary:
        """A summary of the documents' current forms."""
        if name not in self._summaries:
            summary = new_summary("path")
            for collection in map(self.client[name.database].get_collection, members):
                async with await collection.aggregate_raw_batches(self._rules.current_form(str(name))) as batches:
                    async for batch in batches:
                        summary.add_raw(batch)
            self._summaries[name] = summary
        return self._summaries[name]

    async def rows(
        self, mapping: RelationMapping, namespace: str, constants: dict[int, object]
    ) -> AsyncIterator[list[bytes]]:
        database = self.client[namespace.partition(".")[0]]
        for member, stages in (await self.pipelines(mapping, namespace, constants)).items():
            async with await database[member].aggregate_raw_batches(stages, **READ_OPTIONS) as batches:
                async for batch in batches:
                    yield split_batch(batch)


@asynccontextmanager
async def open_relations(settings: Settings, rules: Rules) -> AsyncIterator[UpstreamRelations]:
    """`settings` are those of an opened upstream."""
    client: AsyncMongoClient[Any]
    async with AsyncMongoClient(**settings.client_options()) as client:
        yield UpstreamRelations(client, settings, rules)
