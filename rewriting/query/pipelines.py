"""A pipeline's stages, and the collections they name. What is malformed is passed over, for MongoDB to reject."""

from collections.abc import Iterator, Mapping
from typing import Any, Final

WRITING: Final = ("$out", "$merge")
JOINING: Final = {"$lookup": "from", "$graphLookup": "from", "$unionWith": "coll"}
"""The stages that read another collection, each with the option that names it."""
_SOURCES: Final = frozenset(
    {"$documents", "$collStats", "$indexStats", "$planCacheStats", "$listSessions", "$listSearchIndexes"}
    | {"$listCatalog"}
)


def makes_own_documents(pipeline: object) -> bool:
    """Whether its first stage gives documents that are not the collection's, so no rule or move applies to them."""
    first = pipeline[0] if isinstance(pipeline, list | tuple) and pipeline else None
    return isinstance(first, Mapping) and not _SOURCES.isdisjoint(first)


def stages_in(pipeline: object) -> Iterator[tuple[str, Any]]:
    """The name and argument of every stage, nested ones included."""
    for stage in pipeline if isinstance(pipeline, list | tuple) else ():
        for name, argument in stage.items() if isinstance(stage, Mapping) else ():
            yield name, argument
            if isinstance(argument, Mapping) and name in ("$facet", *JOINING):
                for nested in argument.values() if name == "$facet" else [argument.get("pipeline")]:
                    yield from stages_in(nested)


def writes(pipeline: object) -> bool:
    return any(name in WRITING for name, _ in stages_in(pipeline))


def other_namespaces(pipeline: object, database: str) -> Iterator[tuple[str, str, str]]:
    """Each stage that names a collection to read or write, with that database and collection."""
    for name, argument in stages_in(pipeline):
        if name in JOINING or name in WRITING:
            field = JOINING.get(name, "into")
            source = argument.get(field, argument) if isinstance(argument, Mapping) else argument
            if isinstance(source, str):
                yield name, database, source
            elif isinstance(source, Mapping) and isinstance(source.get("coll"), str):
                yield name, str(source.get("db", database)), source["coll"]


def joined_names(pipeline: object) -> Iterator[str]:
    """The collections of the pipeline's own database that its stages read, at any depth."""
    return (
        collection for name, database, collection in other_namespaces(pipeline, "") if name in JOINING and not database
    )
