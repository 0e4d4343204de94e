"""Aggregation stages that list a unique index's entries, and find the current forms that would share one."""

from collections.abc import Iterator, Mapping
from typing import Any, Final

from bson import json_util

from proxy.base.errors import Code, CommandError
from proxy.indexes import places
from proxy.indexes.stored_forms import membership
from rewriting.filters.indexes import Index
from rewriting.moves.move_set import MoveSet, Stage
from rewriting.query.paths import split

_EMPTY: Final = "_mongoreason_empty"


def stages_for(index: Index, moves: MoveSet) -> list[Stage]:
    """Those of the moves that the index can tell of."""
    keys = {split(path)[0] for path in places.moved_paths(index, moves)}
    return [stage for group in moves.groups_of(keys) for stage in group.stages]


def entries(index: Index, **fields: Any) -> Iterator[Stage]:
    """They give `{_id, key: {k0: ..., k1: ...}}` for each entry of the index, with the constant `fields`."""
    paths = list(index["key"])
    yield from ({"$match": condition} for condition in membership(index))
    steps = [path.split(".") for path in paths]
    key: dict[str, Any] = {f"k{number}": {"$ifNull": [f"${path}", None]} for number, path in enumerate(paths)}
    for prefix in sorted({".".join(keys[:end]) for keys in steps for end in range(1, len(keys) + 1)}, key=len):
        if prefix in paths:
            # An index tells an empty array from a missing key, and `$unwind` does not.
            flag = f"{_EMPTY}{paths.index(prefix)}"
            key[flag] = f"${flag}"
            yield {"$set": {flag: {"$eq": [f"${prefix}", []]}}}
        yield {"$unwind": {"path": f"${prefix}", "preserveNullAndEmptyArrays": True}}
    if index.get("sparse"):  # It has no entry for an element that lacks all its keys.
        present = [{path: {"$exists": True}} for path in paths]
        yield {"$match": {"$or": [*present, *({name: True} for name in key if name.startswith(_EMPTY))]}}
    yield {"$project": {"key": key, **{name: {"$literal": value} for name, value in fields.items()}}}


def first_duplicate(index: Index, moves: MoveSet) -> list[Stage]:
    """They give `{_id: KEY, first: ID, last: ID}` for one key that two current forms share."""
    holders = {"$group": {"_id": "$key", "first": {"$min": "$_id"}, "last": {"$max": "$_id"}}}
    shared = {"$match": {"$expr": {"$ne": ["$first", "$last"]}}}
    return [*stages_for(index, moves), *entries(index), holders, shared, {"$limit": 1}]


def key_value(index: Index, key: Mapping[str, Any]) -> dict[str, Any]:
    return {path: key[f"k{number}"] for number, path in enumerate(index["key"])}


def shown(value: Mapping[str, Any]) -> str:
    """`{ email: "a" }`, as in MongoDB's messages."""
    return (
        "{ " + ", ".join(f"{path}: {json_util.dumps(each, ensure_ascii=False)}" for path, each in value.items()) + " }"
    )


def failed_build(namespace: str, index: Index, value: Mapping[str, Any]) -> CommandError:
    cause = f"E11000 duplicate key error collection: {namespace} index: {index['name']} dup key: {shown(value)}"
    code = Code.DuplicateKey
    message = f"Index build failed: Collection {namespace} :: caused by :: {cause}"
    details = {"keyPattern": index["key"], "keyValue": value}
    return CommandError.from_reply({"errmsg": message, "code": int(code), "codeName": code.name, **details})
