"""Commands whose answer depends on an index, which knows stored keys only: hints, `$text` and distances."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rewriting.base.errors import Unsupported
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

    return next((index for index in stored.indexes if is_named(index) and not index.get("hidden")), None)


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


def refuse_moved(stored: StoredCollection | None, stages: object, near: str, resolve: Resolver = no_others) -> None:
    """Raises if the stages search such an index on a moved key. `near` is what the client called `$geoNear`."""
    for stage in [*(stored.view if stored else ()), *(stages if isinstance(stages, list) else ())]:
        for name, argument in stage.items() if isinstance(stage, Mapping) else ():
            if not isinstance(argument, Mapping):
                continue
            if stored and name == "$geoNear":
                _refuse_moved_geometry(stored, near, argument.get("key"))
            elif stored and name == "$match" and uses_operator(argument, "$text"):
                _refuse_moved_text(stored)
            elif name in ("$lookup", "$unionWith"):
                other = resolve(str(argument.get("from", argument.get("coll"))))
                refuse_moved(other, argument.get("pipeline"), "$geoNear", resolve)
            elif name == "$facet":
                for each in argument.values():
                    refuse_moved(None, each, near, resolve)


def _refuse_moved_text(stored: StoredCollection) -> None:
    for index in stored.indexes:
        if "weights" in index:
            keys = [*index["weights"], *index["key"], *index.get("partialFilterExpression", ())]
            moved = [key for key in [*keys, index.get("language_override", "")] if key and stored.moves.affect(key)]
            if "$**" in keys and not all(move.is_rename for move in stored.moves.moves):
                moved.append("$**")
            if moved:
                raise Unsupported(_message("$text", moved[0]))


def _refuse_moved_geometry(stored: StoredCollection, operator: str, key: object) -> None:
    for each in [key] if isinstance(key, str) else _geometric_keys(stored):
        if stored.moves.affect(each):
            raise Unsupported(_message(operator, each))


def _geometric_keys(stored: StoredCollection) -> Iterator[str]:
    return (key for index in stored.indexes for key, kind in index["key"].items() if kind in ("2d", "2dsphere"))


def _message(operator: str, key: str) -> str:
    return (
        f"{operator} reads an index on the stored key {key!r}, which a move affects, so it would miss old documents: "
        "run `mongoreason migrate --apply`, then retire the move"
    )
