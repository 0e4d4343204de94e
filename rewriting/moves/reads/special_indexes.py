"""Commands whose answer depends on an index, which knows stored keys only: hints, `$text` and distances."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rewriting.filters.indexes import Index
from rewriting.moves.conditions import ALWAYS, Filter, every, some
from rewriting.moves.reads.pipelines import uses_operator
from rewriting.moves.reads.pushdown import is_affected
from rewriting.moves.reads.stored import Resolver, StoredCollection, no_others


class Hint(NamedTuple):
    hint: Any
    """None if MongoDB is to choose."""
    members: Filter = ALWAYS
    """Where the hint is dropped, the current forms that its index would hold."""


def hinted_index(stored: StoredCollection, hint: Any) -> Index | None:
    def is_named(index: Index) -> bool:
        return list(index["key"].items()) == list(hint.items()) if isinstance(hint, Mapping) else index["name"] == hint

    return next((index for index in stored.declared if is_named(index) and not index.get("hidden")), None)


def read_hint(stored: StoredCollection, hint: Any) -> Hint:
    """An index on a moved key cannot find old forms, so the indexes on all its places are used instead."""
    index = hinted_index(stored, hint)
    if index is None:
        return Hint(hint)
    keys, partial = list(index["key"]), index.get("partialFilterExpression", {})
    is_wild = any(key.endswith("$**") for key in keys)
    if not (is_wild or any(map(stored.moves.affect, keys)) or is_affected(partial, stored.moves)):
        return Hint(hint)
    sparse = some({key: {"$exists": True}} for key in keys) if index.get("sparse") else ALWAYS
    return Hint(None, every([sparse, partial]))


def may_be_used(encoded: bytes) -> bool:
    """Whether a command might search a text or geospatial index."""
    return b"$text\0" in encoded or b"$near" in encoded or b"$geoNear\0" in encoded


class Search(NamedTuple):
    stored: StoredCollection
    operator: str
    """As the client wrote it."""
    argument: Mapping[str, Any]
    """The filter that has `$text`, or the options of `$geoNear`."""


def searches_in(
    stored: StoredCollection | None, stages: object, near: str, resolve: Resolver = no_others
) -> Iterator[Search]:
    """The searches of collections with moves, at any depth. `near` is what the client called `$geoNear`."""
    for stage in [*(stored.view if stored else ()), *(stages if isinstance(stages, list) else ())]:
        for name, argument in stage.items() if isinstance(stage, Mapping) else ():
            if not isinstance(argument, Mapping):
                continue
            if name == "$geoNear" or (name == "$match" and uses_operator(argument, "$text")):
                if stored and stored.moves:
                    yield Search(stored, near if name == "$geoNear" else "$text", argument)
            elif name in ("$lookup", "$unionWith"):
                other = resolve(str(argument.get("from", argument.get("coll"))))
                yield from searches_in(other, argument.get("pipeline"), "$geoNear", resolve)
            elif name == "$facet":
                for each in argument.values():
                    yield from searches_in(None, each, near, resolve)
