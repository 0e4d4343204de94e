"""One-off scans and index proposals, for commands that exit afterwards and so do not follow writes."""

from collections.abc import Mapping
from typing import Any, cast

from pymongo import AsyncMongoClient

from summaries.base.options import OptionError, PartitionSpec, split_namespace
from summaries.base.snapshot import Document
from summaries.partitions.contents import PartitionSummaries
from summaries.partitions.layouts import FieldLayout, Layout
from summaries.partitions.shapes import shape_indexes
from summaries.scanning.scan import CollectionScan, Scanner, SummaryScan
from summaries.scanning.survey import SMALL_COLLECTION, Name, database_on, describe, estimate, list_members
from summaries.structures.growing import Allowance
from summaries.structures.paths import PathSummary


async def scan_paths(
    client_options: Mapping[str, Any], namespace: str, spec: PartitionSpec | None = None
) -> PathSummary:
    """Reads every document of a collection, a view or a `collections:` name, on any kind of server."""
    name = Name(*split_namespace(namespace), spec)
    contents = PartitionSummaries("prefix", Layout(), Allowance())
    client: AsyncMongoClient[Any]
    async with AsyncMongoClient(**client_options) as client:
        database = database_on(client, name.database)
        parts = []
        for entry in _required(await list_members(database, name), name):
            collection = database[entry["name"]]
            size = await estimate(collection, divisible=entry["type"] == "collection")
            parts.append(CollectionScan(collection, size, contents))
        await Scanner(client_options, "prefix").run(SummaryScan(namespace, parts, {"level": "local"}))
    return cast("PathSummary", contents.summaries[0])


async def partition_indexes(
    client_options: Mapping[str, Any], namespace: str, spec: PartitionSpec | None = None
) -> list[Document]:
    """The `createIndexes` specifications that a collection's partitions still lack. It creates nothing.

    With no `spec`, they are those of a partitioning by shape, which the proxy chooses once they exist.
    """
    name = Name(*split_namespace(namespace), spec)
    if spec is not None and spec.partitioning not in ("field", "shape"):
        return []
    client: AsyncMongoClient[Any]
    async with AsyncMongoClient(**client_options) as client:
        database = database_on(client, name.database)
        (entry,) = _required(await list_members(database, name), name)
        if entry["type"] != "collection" or (description := await describe(database, entry)).capped:
            return []
        collection = database[name.collection]
        if spec is not None and spec.partitioning == "field":
            served = description.collation or FieldLayout(spec.text, []).hints(description.indexes)[0]
            return [] if served else [{"key": {spec.text: 1}, "name": f"mongoreason_field_{spec.text}"}]
        if spec is None and await collection.estimated_document_count() < SMALL_COLLECTION:
            return []
        return await shape_indexes(collection, description.indexes, spec.number if spec else None)


def _required(entries: list[dict[str, Any]], name: Name) -> list[dict[str, Any]]:
    if not entries:
        raise OptionError(f"no collection matches {name.spec}" if name.is_virtual else f"{name} does not exist")
    return entries
