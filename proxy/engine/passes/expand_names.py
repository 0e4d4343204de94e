"""Replaces a view by its definition, and a hint of an index on a moved key by a filter.

Before: `find` on the view `open`, which is `[{$match: {state: "open"}}]` on `orders`, with the filter `{n: 1}`.
After: `find` on `orders`, with the filter `{$and: [{state: "open"}, {n: 1}]}`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import bson

from proxy.engine.binding import NO_RULES
from proxy.engine.statements.aggregate import Aggregate
from proxy.engine.statements.statement import Scan, Statement
from proxy.mongo.operation import Command, document_at
from rewriting.base.errors import Unsupported
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.conditions import Filter, every
from rewriting.moves.expressions import at, flattened, values_along
from rewriting.moves.reads import special_indexes
from rewriting.moves.reads.pipelines import leading_filter
from rewriting.moves.reads.stored import StoredCollection


def expand_view(statement: Statement) -> Statement:
    binding, view = statement.binding, statement.binding.own
    collection = replace(view, view=(), collation=None)
    binding = replace(binding, own=collection, names={**binding.names, view.name: collection})
    filter, stages = leading_filter(view.view)
    if stages or isinstance(statement, Aggregate):
        uninferred = replace(binding, inferring=NO_RULES)
        plain = type(statement)(statement.operation, statement.command, uninferred, statement.encoded)
        command = plain.aggregation([Scan(view.name, statement.filter)], PlanningContext())
        command["pipeline"] = [*([{"$match": filter}] if filter else ()), *stages, *command["pipeline"]]
        kind: type[Statement] = Aggregate
    else:
        command, kind = statement.native(Scan(view.name, every([filter, statement.filter]))), type(statement)
    command["collation"] = view.collation
    encoded = statement.encoded + bson.encode({"": view.view})
    return kind(statement.operation, command, binding, encoded).standing_for(statement)


def expand_hint(statement: Statement) -> Statement:
    """An index on a moved key cannot find old forms, so what the hint means is said by a filter."""
    stored, command = statement.binding.own, dict(statement.command)
    if not stored.moves or not command.get("hint"):
        return statement
    hint, bounds = special_indexes.read_hint(stored, command["hint"]), _within_bounds(command, stored)
    if hint.hint is not None and not bounds:
        return statement
    if command.get("returnKey"):
        raise Unsupported("returnKey gives an index's stored keys, so it cannot go with keys that moves affect")
    for name in ("min", "max", *(["hint"] if hint.hint is None else ())):
        command.pop(name, None)
    if isinstance(statement, Aggregate):
        command["pipeline"] = [*([{"$match": hint.members}] if hint.members else ()), *command["pipeline"]]
    else:
        command[statement.filter_field] = every([statement.filter, hint.members, bounds[0] if bounds else {}])
    if bounds and not statement.sort:
        command["sort"] = bounds[1]
    return type(statement)(statement.operation, command, statement.binding, statement.encoded).standing_for(statement)


def _within_bounds(command: Command, stored: StoredCollection) -> tuple[Filter, Mapping[str, Any]] | None:
    """`min` and `max` as a filter and an order. A dry run has MongoDB check them against the hint."""
    given = {name: bound for name in ("min", "max") if (bound := document_at(command, name))}
    index = special_indexes.hinted_index(stored, command.get("hint"))
    if not given or index is None:
        return None
    if len({*index["key"].values()}) > 1 or isinstance(way := next(iter(index["key"].values())), str):
        raise Unsupported("min and max can go with moves only on an index whose keys all run one way")
    entries: Any = [[]]
    for key in reversed(index["key"]):
        path = tuple(key.split("."))
        found = flattened(values_along({path[0]: at("$$ROOT", path[:1])}, path))
        members = {"$let": {"vars": {"found": found}, "in": {"$cond": [{"$eq": ["$$found", []]}, [None], "$$found"]}}}
        joined = {"$map": {"input": entries, "as": "rest", "in": {"$concatArrays": [["$$member"], "$$rest"]}}}
        entries = flattened({"$map": {"input": members, "as": "member", "in": joined}})
    operators = {"min": "$gte", "max": "$lt"} if way > 0 else {"min": "$lte", "max": "$gt"}
    inside = [{operators[name]: ["$$this", {"$literal": list(bound.values())}]} for name, bound in given.items()]
    filter = {"$expr": {"$anyElementTrue": [{"$map": {"input": entries, "in": {"$and": inside}}}]}}
    return filter, dict.fromkeys(index["key"], 1 if way > 0 else -1)
