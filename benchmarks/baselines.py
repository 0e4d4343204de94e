"""The published method (Rodriguez, Ulliana and Mugnier, 2023): the union of a query's rewritings as one `$or`.

It is given every advantage: filters are ready before the clock starts, and go straight to mongod.
"""

from concurrent.futures import Executor

from pymongo.collection import Collection

from rewriting.explaining.tree_queries import tree_queries
from rewriting.logic.planning_context import PlanningContext
from rewriting.rewriter import Rewriter, conjunction

_NOT_AN_ARRAY = {"$not": {"$type": "array"}}


def union(rewriter: Rewriter, filter: dict, summary) -> tuple[dict | None, int]:
    """The filter, which is None if no rewriting survives the summary, and the number of rewritings."""
    query = rewriter.prepare(filter)
    found = [_for_still_data(each, summary.root) for each in tree_queries(rewriter.program, query.tree, _on(summary))]
    return (conjunction([*query.tree.plain, {"$or": found}]) if found else None), len(found)


def count_rewritings(rewriter: Rewriter, filter: dict, summary) -> int:
    return rewriter.prepare(filter).explain(_on(summary)).tree_queries


def _on(summary) -> PlanningContext:
    return PlanningContext(summary, seconds=60)


def _for_still_data(filter: dict, node) -> dict:
    """Without the tests by which mongoreason allows for arrays that are written later."""
    kept = {}
    for key, condition in filter.items():
        if key in ("$and", "$or", "$nor"):
            parts = [_for_still_data(part, node) for part in condition]
            kept[key] = ([part for part in parts if part] or [{}]) if key == "$and" else parts
            continue
        below = node
        for part in key.split("."):
            below = below and below.child(part)
        if below and "$elemMatch" in condition:
            kept[key] = {"$elemMatch": _for_still_data(condition["$elemMatch"], below)}
        elif condition != _NOT_AN_ARRAY or not below or below.in_array:
            kept[key] = condition
    return kept


def count(collection: Collection, filter: dict | None, **options) -> int:
    return 0 if filter is None else collection.database.command("count", collection.name, query=filter, **options)["n"]


def count_partitions(parts: list[tuple[Collection, dict]], threads: Executor | None) -> int:
    return sum((threads.map if threads else map)(lambda part: count(*part), parts))
