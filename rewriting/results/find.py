"""A find's sort and projection as stages, on stored or on inferable keys, and `distinct` on the latter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Final

from rewriting.base.errors import LimitExceeded, NeedsSummary, Unsupported
from rewriting.filters.read_filter import is_position, mentions
from rewriting.filters.sources import KeySource, members_goal, sources_in
from rewriting.filters.write_expression import MISSING, ROOT, Expression, choose
from rewriting.logic import goals
from rewriting.logic.goals import Bind
from rewriting.logic.planning_context import PlanningContext
from rewriting.members.answers import AnswerWriter, as_only_member, written
from rewriting.members.materialise import ANSWER
from rewriting.results.projected import before_projection
from rewriting.results.projections import Notes, Projection, projection_stages, truncated
from rewriting.rewriter import Query, Rewriter

Stage = dict[str, Any]

SCRATCH: Final = "__mongoreason"
"""The prefix of the helper fields that a pipeline adds, and removes before its end."""
_SOURCES_BYTES: Final = 500
_SHOWN: Final = f"{SCRATCH}_shown"


@dataclass(frozen=True, slots=True)
class FindPipeline:
    """What follows a find's filter in an aggregation. Stages that change the documents may go between the three."""

    noting: list[Stage]
    """Must come straight after each collection's first stage, where MongoDB still knows what `$meta` asks for."""
    ordering: list[Stage]
    projecting: list[Stage]

    @property
    def stages(self) -> list[Stage]:
        return [*self.noting, *self.ordering, *self.projecting]


def showing(command: Mapping[str, Any]) -> tuple[Mapping[str, Any], list[Stage]]:
    """A find's projection, and the stages to end with. An aggregation has `returnKey` and `showRecordId` as `$meta`."""
    projection = command["projection"] if isinstance(command.get("projection"), Mapping) else {}
    if command.get("returnKey"):
        key: Stage = {"$replaceWith": {"$ifNull": [f"${_SHOWN}", {"$literal": {}}]}}
        return {"_id": 1, _SHOWN: {"$meta": "indexKey"}}, [key]
    if command.get("showRecordId"):
        record = {"$setField": {"field": {"$literal": "$recordId"}, "input": "$$ROOT", "value": f"${_SHOWN}"}}
        return {**projection, _SHOWN: {"$meta": "recordId"}}, [{"$replaceWith": record}, {"$unset": _SHOWN}]
    return projection, []


def find_as_stages(
    filter: Mapping[str, Any],
    projection: Mapping[str, Any] | None = None,
    sort: Mapping[str, Any] | None = None,
    skip: int = 0,
    limit: int = 0,
) -> FindPipeline:
    """A find's sort, skip, limit and projection, with no regard to rules. `filter` serves the positional `$`.

    `$natural` is left out, to be given as a hint. An aggregation does not notice every mistake in a projection that
    `needs_checking`, so such a find must first be shown to MongoDB as it is.
    """
    notes = Notes()
    order = dict(notes.sorting(key, sign) for key, sign in (sort or {}).items() if key != "$natural")
    ordering: list[Stage] = [{"$sort": order}, {"$skip": skip}, {"$limit": abs(limit)}]
    projecting = projection_stages(projection or {}, filter, notes)
    return FindPipeline(notes.stages, [stage for stage in ordering if all(stage.values())], projecting)


def find_pipeline(
    query: Query,
    target: PlanningContext,
    projection: Mapping[str, Any] | None = None,
    sort: Mapping[str, Any] | None = None,
    skip: int = 0,
    limit: int = 0,
    *,
    show: bool = False,
) -> FindPipeline | None:
    """`find_as_stages` under rules, or None if no stage is needed. With `show`, documents get all inferred keys."""
    rewriter = query.rewriter
    _require_supported(query, projection or {})
    inferring, projection = before_projection(rewriter, projection or {}, target, show=show)
    if not inferring and not any(_is_inferable(rewriter, key) for key in sort or {}):
        return None
    plain = find_as_stages(query.plain_filter, projection, sort)
    order = plain.ordering[0]["$sort"] if plain.ordering else {}
    ordering = sort_stages(rewriter, order, target, skip, abs(limit))
    return FindPipeline(plain.noting, ordering, [*inferring, *plain.projecting])


def find_stages(
    query: Query,
    target: PlanningContext,
    projection: Mapping[str, Any] | None = None,
    sort: Mapping[str, Any] | None = None,
    skip: int = 0,
    limit: int = 0,
) -> list[Stage] | None:
    """What follows the `$match` of a find on one collection, or None if the find can stay a find."""
    pipeline = find_pipeline(query, target, projection, sort, skip, limit)
    return None if pipeline is None else pipeline.stages


def _require_supported(query: Query, projection: Mapping[str, Any]) -> None:
    inferable = query.rewriter.inferable
    parsed = Projection.of(projection)
    if parsed.positional and not query.is_plain:
        path = parsed.positional + ".$"
        raise Unsupported(f"the positional projection {path!r} is not supported with a filter on inferable keys")
    if parsed.positional and _is_inferable(query.rewriter, parsed.positional):
        raise Unsupported(f"the positional projection of the inferable key {parsed.positional!r} is not supported")
    for path, condition in parsed.matches.items():
        if mentions(path, condition, inferable):
            raise Unsupported(f"an $elemMatch projection on the inferable key {path!r} is not supported")


def sort_direction(direction: object) -> int | None:
    """1 or -1, as MongoDB reads a direction of any numeric type."""
    sign = truncated(direction)
    return sign if sign in (1, -1) else None


def sort_stages(
    rewriter: Rewriter, sort: Mapping[str, Any], target: PlanningContext, skip: int = 0, limit: int = 0
) -> list[Stage]:
    order: dict[str, Any] = {}
    computed: dict[str, Any] = {}
    for key, direction in sort.items():
        sign = sort_direction(direction)
        # An invalid direction is passed on, for MongoDB to reject.
        if not _is_inferable(rewriter, key) or sign is None:
            order[key] = direction
            continue
        name = f"{SCRATCH}{len(computed)}"
        order[name] = sign
        computed[name] = _sort_key(rewriter, key, sign == 1, target)
    stages: list[Stage] = [{"$set": computed}, {"$sort": order}, {"$skip": skip}, {"$limit": limit}]
    return [stage for stage in [*stages, {"$unset": list(computed)}] if all(stage.values())]


def sources_of(
    rewriter: Rewriter, key: str, target: PlanningContext, *, conditional: bool = False
) -> tuple[KeySource, ...]:
    """The few stored paths that a key stands for. Unless they may be `conditional`, the rules only rename it."""
    purpose = ("sources", key, target.version)
    sources: tuple[KeySource, ...] | None = rewriter.expressions.get(purpose)
    if sources is None:
        try:
            with target.budget() as budget:
                sources = sources_in(rewriter.planner.product(members_goal(key), target, budget, lambda goal, _: goal))
        except (NeedsSummary, LimitExceeded, Unsupported) as error:
            if isinstance(error, LimitExceeded) and error.limit == "time":
                raise
            sources = ()
        rewriter.expressions.put(purpose, sources, _SOURCES_BYTES)
    return sources if conditional or not any(source.conditional for source in sources) else ()


def sort_value(rewriter: Rewriter, key: str, ascending: bool, target: PlanningContext) -> Expression:
    """The member by which a document sorts, or null."""
    alone = choose({"$isArray": ["$$key"]}, {"$first": "$$key"}, {"$ifNull": ["$$key", None]})
    return {"$let": {"vars": {"key": _sort_key(rewriter, key, ascending, target)}, "in": alone}}


def _sort_key(rewriter: Rewriter, key: str, ascending: bool, target: PlanningContext) -> Expression:
    """The least or greatest member. Sorting by two arrays instead would fail with "parallel arrays"."""
    if paths := target.single.get(key):
        return {"$ifNull": [*(f"${path}" for path in paths), None]}

    def write(writer: AnswerWriter) -> Expression:
        (all_name, members), (name, extreme) = writer.variable(), writer.variable()
        better = choose({"$lt" if ascending else "$gt": ["$$this", "$$value"]}, "$$this", "$$value")
        best = {"$reduce": {"input": members, "initialValue": {"$first": members}, "in": better}}
        found = choose({"$eq": [members, []]}, MISSING, {"$let": {"vars": {name: best}, "in": as_only_member(extreme)}})
        return {"$let": {"vars": {all_name: _members(writer, key, "a sort")}, "in": found}}

    return written(rewriter, target, ("sort", key, ascending), write)


def distinct_stages(rewriter: Rewriter, key: str, target: PlanningContext) -> list[Stage] | None:
    """Stages that give `{_id: value}` for each known member, or None if the key is not inferable."""
    if not _is_inferable(rewriter, key):
        return None
    members = written(rewriter, target, ("distinct", key), lambda writer: _members(writer, key, "distinct"))
    return [
        {"$project": {"_id": 0, "member": members}},
        {"$unwind": "$member"},
        {"$group": {"_id": "$member"}},
        {"$match": {"$expr": {"$ne": [{"$ifNull": ["$_id", None]}, None]}}},
    ]


def _is_inferable(rewriter: Rewriter, key: str) -> bool:
    return not rewriter.inferable.isdisjoint(key.split("."))


def _members(writer: AnswerWriter, key: str, use: str) -> Expression:
    keys = key.split(".")
    if any(is_position(part) and part not in writer.program.inferable for part in keys[1:]):
        raise Unsupported(f"an array position in {use} on the inferable key {key!r} is not supported")
    goal = writer.unfold(writer.program.places.root, goals.path(keys, Bind(ANSWER, None)), writer.target.root)
    return writer.nodes(goal, ROOT, ANSWER)
