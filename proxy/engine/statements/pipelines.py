"""Looking through a pipeline as a client sent it. What is malformed is passed over, for MongoDB to reject."""

from collections.abc import Iterator, Mapping
from typing import Any, Final

WRITING: Final = ("$out", "$merge")
_JOINING: Final = {"$lookup": "from", "$graphLookup": "from", "$unionWith": "coll"}


def stages_in(pipeline: object) -> Iterator[tuple[str, Any]]:
    """The name and argument of every stage, nested ones included."""
    for stage in pipeline if isinstance(pipeline, list) else ():
        for name, argument in stage.items() if isinstance(stage, Mapping) else ():
            yield name, argument
            if isinstance(argument, Mapping) and name in ("$facet", *_JOINING):
                for nested in argument.values() if name == "$facet" else [argument.get("pipeline")]:
                    yield from stages_in(nested)


def writes(pipeline: object) -> bool:
    return any(name in WRITING for name, _ in stages_in(pipeline))


def other_namespaces(pipeline: object, database: str) -> Iterator[tuple[str, str, str]]:
    """Each stage that names a collection to read or write, with that database and collection."""
    for name, argument in stages_in(pipeline):
        if name in _JOINING or name in WRITING:
            field = _JOINING.get(name, "into")
            source = argument.get(field, argument) if isinstance(argument, Mapping) else argument
            if isinstance(source, str):
                yield name, database, source
            elif isinstance(source, Mapping) and isinstance(source.get("coll"), str):
                yield name, str(source.get("db", database)), source["coll"]
