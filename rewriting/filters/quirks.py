"""Ways round the habits of MongoDB's planner. Each names the releases that need it, and the test that shows it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final

FROM_EVERY_SHARD: Final[dict[str, Any]] = {"$sort": {"_id": 1}}
"""Makes mongos wait for each shard, as it does for a find. An aggregation that ends before a shard has answered kills
that shard's cursor, which aborts its transaction. 6.0 to 8.0: tests/sharded/test_transactions.py."""

CLASSIC_ENGINE: Final[dict[str, Any]] = {"$jsonSchema": {}}
"""Every document passes this condition, and only the classic engine runs it. Before `COMPILED_STAGES` the slot-based
engine would compile the filter on every run, which a short read does not repay.
8.0: tests/proxy/engine/test_planning.py."""
COMPILED_STAGES: Final = frozenset({"$group", "$count", "$sortByCount", "$bucket", "$lookup"})

UNSIMPLIFIED: Final[dict[str, Any]] = {"$jsonSchema": {"minProperties": 0}}
"""Every document passes this condition, and MongoDB leaves a filter that has it as it is. Otherwise it would take a
condition that is repeated in a branch of an `$or` out of that branch. 8.0: tests/costs/test_cliffs.py."""

NO_ID_BOUNDS: Final[dict[str, Any]] = {"_id": {"$type": "regex"}}
"""No document passes this, and MongoDB takes no bounds from an `$or` that has it. In a backward scan of a clustered
collection it would exchange the inclusive and the exclusive bound. 6.0 to 8.0: tests/differential/rules."""

CANNOT_PLAN_BOUND: Final = 3994302
"""The error for an `$expr` bound on a multikey index that is also to give the order. The read must then sort.
8.0: tests/proxy/moving/test_reads.py."""

HAS_A_VALUE: Final[dict[str, Any]] = {"$ne": None, "$not": {"$type": "undefined"}}
"""An undefined value no longer equals null. 8.0: tests/proxy/engine/test_ordered_scans.py."""

EACH_ONCE: Final[tuple[dict[str, Any], ...]] = (
    {"$group": {"_id": ["$_id", {"$toHashedIndexKey": "$_id"}], "it": {"$first": "$$ROOT"}}},
    {"$replaceWith": "$it"},
    {"$sort": {"_id": 1}},
)
"""Drops repeated documents. Under a collation `$group` would take different `_id`s for one, but not their hashes.
6.0 to 8.0: tests/differential/moves."""

_POSITION: Final = "__mongoreason_position"
_ON_KEYS: Final = frozenset({"$type", "$mod"})
_BLIND_TO_TEXT: Final = _ON_KEYS | {"$exists", "$size", "$elemMatch"}


def stable_sort(sort: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Keeps ties in the order of their input, which MongoDB's sort does not. Pages would overlap otherwise.

    The documents are numbered by their `_id`s, since gathering them whole could pass the limit on memory.
    6.0 to 8.0: tests/histories/test_stable_reads.py.
    """
    if "_id" in sort:
        return [{"$sort": sort}]
    return [
        {"$setWindowFields": {"output": {_POSITION: {"$push": "$_id"}}}},
        {"$set": {_POSITION: {"$indexOfArray": [f"${_POSITION}", "$_id"]}}},
        {"$sort": {**sort, _POSITION: 1}},
        {"$unset": _POSITION},
    ]


def spacer(number: int = 1) -> dict[str, Any]:
    """Keeps a `$nor` from having one child, which the server would turn into a `$not` and sort elsewhere.

    No array is this long. MongoDB 8.0 drops a test that it knows to fail, and factors out one that is repeated.
    """
    return {"_id": {"$size": 2**31 - number}}


def hidden_nor(*filters: Mapping[str, Any]) -> dict[str, Any]:
    """With one branch, MongoDB would look for an index to serve it. 8.0: tests/proxy/engine/test_ordered_scans.py."""
    return {"$nor": [*filters, spacer()]}


def total_order(sort: Mapping[str, Any]) -> dict[str, Any]:
    """`{state: 1}` as `{state: 1, _id: 1}`. A sort in memory cuts ties differently for each limit, so pages would
    overlap where the twin's, which come from an index, do not. 6.0 to 8.0: tests/histories/test_stable_reads.py."""
    first = next(iter(sort.values()))
    return {**sort, "_id": sort.get("_id", first if isinstance(first, int) else 1)}


def kept_apart(branches: Sequence[Mapping[str, Any]]) -> list[Any]:
    """The branches of an `$or`, in a form that MongoDB answers rightly from an index with a collation.

    MongoDB gives branches on one path a single scan. If one is a `$type` or a `$mod`, it tests them all on the index's
    keys, where a string is its collation key and no longer equals itself. A branch of two tests gets a scan of its
    own. 6.0 to 8.0: tests/proxy/commands/test_planner_faults.py.
    """
    tests = [test for branch in branches for test in _tests(branch)]
    paths = {path for path, condition in tests if _is_on_keys(condition)}
    if paths:
        paths &= {path for path, condition in tests if _may_compare_text(condition)}
    return [_doubled(branch, paths) for branch in branches] if paths else list(branches)


def _tests(filter: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """MongoDB may factor the rest of a branch out, so any of its tests may come to stand alone."""
    for key, value in filter.items():
        if _is_a_conjunction(key, value):
            yield from (test for part in value for test in _tests(part))
        elif not key.startswith("$"):
            yield key, value


def _doubled(filter: Mapping[str, Any], paths: set[str]) -> dict[str, Any]:
    doubled = dict(filter)
    for key, value in filter.items():
        if _is_a_conjunction(key, value):
            doubled[key] = [_doubled(part, paths) for part in value]
        elif key in paths and _is_on_keys(value):
            doubled[key] = {**value, "$exists": True}
    return doubled


def _is_a_conjunction(key: str, value: object) -> bool:
    return key == "$and" and isinstance(value, list) and all(isinstance(part, Mapping) for part in value)


def _is_on_keys(condition: object) -> bool:
    return isinstance(condition, Mapping) and len(condition) == 1 and _ON_KEYS.issuperset(condition)


def _may_compare_text(condition: object) -> bool:
    return not (isinstance(condition, Mapping) and _BLIND_TO_TEXT.issuperset(condition))
