"""The other collection of a `$lookup` or a `$unionWith`, of which there is no summary."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Final, TypeVar

import bson

from rewriting.base.errors import LimitExceeded, NeedsSummary, Unsupported
from rewriting.filters.quirks import EACH_ONCE, FROM_EVERY_SHARD
from rewriting.filters.read_filter import is_position
from rewriting.filters.write_expression import ROOT, Expression, choose, flat_map, has_type, members_in
from rewriting.filters.write_filter import addressable
from rewriting.logic import goals
from rewriting.logic.goals import Bind, Goal, Stored
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound
from rewriting.members.answers import AnswerWriter, written
from rewriting.members.materialise import ANSWER
from rewriting.members.operands import Operand, each_member, failure
from rewriting.query.paths import Path
from rewriting.rewriter import Rewriter

Stage = dict[str, Any]
Outcome = TypeVar("Outcome")

LOCAL: Final = "mongoreasonLocal"
"""The variable with the values of the `localField`."""
_MEMBERS: Final = "__mongoreason_members"
_HEIGHTS: Final = (3, 4, 6, 8, 12, 16)
_MOST_BYTES: Final = 100_000
_MOST_INDEXED_PATHS: Final = 8


def without_summary(
    namespace: str, target: PlanningContext, write: Callable[[PlanningContext], tuple[list[Stage], Outcome]]
) -> tuple[list[Stage], Outcome]:
    """Calls `write` with no summary.

    Recursive rules are followed to a fixed depth, and a deeper document is an error.
    """
    no_summary = replace(target, summary=None, indexes=(), estimates=None, most_fetched=math.inf, single={})
    try:
        return write(no_summary)
    except NeedsSummary as error:
        cause = str(error)
    best = None
    for height in _HEIGHTS:
        try:
            stages, outcome = write(replace(no_summary, summary=HeightBound(height)))
        except LimitExceeded as error:
            if error.limit == "time":
                raise
            break
        best = [_no_deeper_than(height, namespace), *stages], outcome
        if len(bson.encode({"": stages})) > _MOST_BYTES // 4:
            break
    if best is None:
        raise Unsupported(f"another stage cannot reason about {namespace}, since {cause}")
    return best


def _no_deeper_than(height: int, namespace: str) -> Stage:
    inner = {"$filter": {"input": members_in("$$pair.v"), "as": "member", "cond": has_type("$$member", "object")}}
    below = flat_map("$$value", "node", flat_map({"$objectToArray": "$$node"}, "pair", inner))
    deepest = {"$reduce": {"input": {"$range": [0, height]}, "initialValue": [ROOT], "in": below}}
    count = {"$size": {"$filter": {"input": deepest, "cond": {"$ne": ["$$this", {"$literal": {}}]}}}}
    message = (
        f"recursive rules are followed {height} keys deep in {namespace}, which another stage reads. Start them with "
        "`within $$ROOT:`. The number of deeper subdocuments in one of its documents is"
    )
    # `$replaceWith` and not `$match`, because MongoDB could move a `$match` behind the next stage.
    return {
        "$replaceWith": {"$let": {"vars": {"count": count}, "in": choose("$$count", failure(message, "$$count"), ROOT)}}
    }


def local_values(path: Path) -> Expression:
    """What a `$lookup` looks for: each value at the path, or null if there is none."""
    if any(map(is_position, path[1:])):
        raise Unsupported(
            "the stage $lookup cannot take an array position in localField with an inferable foreignField"
        )
    values = each_member(Operand("$" + ".".join(path), {(): len(path)}))
    return {"$let": {"vars": {"values": values}, "in": choose({"$eq": ["$$values", []]}, [None], "$$values")}}


def joining(rewriter: Rewriter, collection: Any, path: Path, target: PlanningContext) -> list[Stage]:
    """Stages that select the documents in which a member of the path is one of the `LOCAL` values."""
    if any(is_position(key) and key not in rewriter.inferable for key in path[1:]):
        raise Unsupported(f"an array position in $lookup on the inferable key {'.'.join(path)!r} is not supported")

    def write(writer: AnswerWriter) -> Expression:
        goal = writer.unfold(writer.program.places.root, goals.path(path, Bind(ANSWER, None)), writer.target.root)
        members, sources = writer.nodes(goal, ROOT, ANSWER), list(dict.fromkeys(_sources(goal, ())))
        # MongoDB keeps what the stages before the first use of a variable give, so the members are computed once.
        scanning = [
            {"$set": {_MEMBERS: members}},
            {"$match": {"$expr": _is_joined(f"${_MEMBERS}")}},
            {"$unset": _MEMBERS},
        ]
        if () in sources or len(sources) > _MOST_INDEXED_PATHS or writer.target.summary is not None:
            return scanning
        # The path itself comes last, so that without a snapshot a value that is moved there meanwhile is not missed.
        sources.sort(key=lambda each: each == path)
        held = {".".join(each): writer.nodes(_stored_at(each), ROOT, ANSWER) for each in sources}
        waiting = [FROM_EVERY_SHARD] if target.across_shards else []
        return [*waiting, *_through_indexes(collection, members, held), *(EACH_ONCE if target.without_snapshot else ())]

    key = "lookup", repr(collection), path, target.without_snapshot, target.across_shards
    return list(written(rewriter, target, key, write))


def _sources(goal: Goal, keys: Path) -> Iterator[Path]:
    """The stored paths that hold the members. The empty one stands for members that are found in another way."""
    for atom in goals.atoms(goal):
        if isinstance(atom, Stored) and atom.binds and addressable(atom.key, first=not keys):
            yield from _sources(atom.goal, (*keys, atom.key))
        elif atom.binds:
            yield keys if isinstance(atom, Bind) else ()


def _stored_at(path: Path) -> Goal:
    return Stored(path[0], _stored_at(path[1:])) if path else Bind(ANSWER, None)


def _overlaps(members: Expression) -> Expression:
    return {"$ne": [{"$setIntersection": [members, f"$${LOCAL}"]}, []]}


def _is_joined(members: Expression) -> Expression:
    return {"$let": {"vars": {"found": members}, "in": _overlaps(choose({"$eq": ["$$found", []]}, [None], "$$found"))}}


def _through_indexes(collection: Any, members: Expression, held: dict[str, Expression]) -> list[Stage]:
    """A plain `$lookup` for each stored path. A document comes from the first path that has one of the values."""
    wants_null = {"$in": [None, f"$${LOCAL}"]}
    conditions: list[Expression] = [{"$not": [wants_null]}]
    lookups: list[Stage] = [
        {"pipeline": [{"$match": {"$expr": wants_null}}, {"$match": {"$expr": _is_joined(members)}}]}
    ]
    for path, values in held.items():
        keeping = [{"$match": {"$expr": {"$and": [*conditions, _overlaps(values), _overlaps(members)]}}}]
        lookups.append({"localField": "wanted", "foreignField": path, "pipeline": keeping})
        conditions.append({"$not": [_overlaps(values)]})
    return [
        {"$limit": 1},
        {"$replaceWith": {"wanted": f"$${LOCAL}"}},
        *({"$lookup": {"from": collection, **each, "as": f"found{number}"}} for number, each in enumerate(lookups)),
        {"$replaceWith": {"found": {"$concatArrays": [f"$found{number}" for number in range(len(lookups))]}}},
        {"$unwind": "$found"},
        {"$replaceWith": "$found"},
    ]
