"""From a read of the twin to the command that gives its answer from stored documents. No I/O."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, TypeVar

from proxy.base.errors import CommandError
from proxy.mongo.operation import Command, document_at, fields_of, whole_number
from proxy.moving import special_indexes
from rewriting.base.errors import Unsupported
from rewriting.filters.sharding import FROM_EVERY_SHARD
from rewriting.moves.conditions import Filter, every
from rewriting.moves.expressions import at, flattened, is_plain, values_along
from rewriting.moves.move_set import Stage
from rewriting.moves.reach import EVERY_KEY, read_by_filter, read_by_stages
from rewriting.moves.reads.pipelines import Translator
from rewriting.moves.reads.pushdown import push_down
from rewriting.moves.reads.stored import StoredCollection
from rewriting.results.find import find_as_stages, showing, sort_direction
from rewriting.results.matching import DISTANCE, matching_stage

FILTER_FIELDS: Final = {"find": "filter", "count": "query", "distinct": "query"}
Result = TypeVar("Result")

_CANNOT_WALK: Final = 3994302
_KEPT: Final = ("collation", "let", "allowDiskUse", "comment")


@dataclass(frozen=True)
class TwinRead:
    """A read as stages on current forms."""

    stages: list[Stage]
    options: Command
    noting: Sequence[Stage] = ()
    """Must follow the first stage that is sent."""

    @property
    def may_walk(self) -> bool:
        return not self.noting and "hint" not in self.options

    def sent(self, collection: Any, stored: StoredCollection | None, translator: Translator) -> Command:
        pipeline = (translator if self.may_walk else replace(translator, may_walk=False)).pipeline(stored, self.stages)
        if self.noting:
            place = int(bool(pipeline) and next(iter(pipeline[0])) in ("$match", "$geoNear"))
            pipeline[place:place] = self.noting
        view = {"collation": stored.collation} if stored and stored.collation else {}
        return {"aggregate": stored.name if stored else collection, "pipeline": pipeline, **self.options, **view}

    async def walked_or_sorted(self, translator: Translator, run: Callable[[Translator], Awaitable[Result]]) -> Result:
        """MongoDB's planner can fail on a walk's `$expr` bound once the index is multikey. The read must then sort."""
        try:
            return await run(translator)
        except CommandError as error:
            writes = any("$merge" in stage for stage in self.stages)
            if error.code != _CANNOT_WALK or not translator.may_walk or writes:
                raise
        return await run(replace(translator, may_walk=False))


def as_stored(name: str, command: Command, stored: StoredCollection) -> Command | None:
    """The command in its own form, if only its filter concerns moves and that has an exact one on stored keys."""
    moves = stored.moves
    if stored.view or name == "aggregate" or (name == "distinct" and moves.affect(command["key"])):
        return None
    if name == "find":
        projection, sort = document_at(command, "projection"), document_at(command, "sort")
        if any(map(moves.affect, sort)) or "$where" in repr(command.get("filter")):
            return None
        if any(key.endswith(".$") for key in projection) or moves.groups_of(read_by_stages([{"$project": projection}])):
            return None
    hint = special_indexes.read_hint(stored, command.get("hint"))
    if hint.hint is None and "hint" in command and ("min" in command or "max" in command or command.get("returnKey")):
        return None
    field = FILTER_FIELDS[name]
    found = push_down(every([document_at(command, field), hint.members]), moves, stored.indexes)
    if found.recheck:
        return None
    kept = {key: value for key, value in command.items() if key != "hint" or hint.hint is not None}
    return kept | {field: found.stored} if found.stored or field in command else kept


def as_stages(name: str, command: Command, stored: StoredCollection | None, *, across_shards: bool) -> TwinRead:
    """`across_shards` is for a transaction through mongos."""
    sort = document_at(command, "sort")
    wanted = sort if "$natural" in sort else command.get("hint")
    hint = special_indexes.read_hint(stored, wanted) if stored and wanted else special_indexes.Hint(wanted or None)
    options = {} if hint.hint is None else {"hint": hint.hint}
    if name == "aggregate":
        own = {key: value for key, value in command.items() if key not in ("aggregate", "pipeline", "hint")}
        members: list[Stage] = [{"$match": hint.members}] if hint.members else []
        return TwinRead([*members, *command["pipeline"]], own | options)
    filter = document_at(command, FILTER_FIELDS[name])
    first = matching_stage(every([filter, hint.members]) if hint.members else filter)
    after: list[Stage] = [{"$unset": DISTANCE}] if "$geoNear" in first else []
    options |= fields_of(command, *_KEPT) | {"cursor": fields_of(command, "batchSize")}
    skip, limit = whole_number(command.get("skip")) or 0, _limit(command)
    if name == "count":
        window: list[Stage] = [{"$skip": skip}, {"$limit": limit}]
        return TwinRead([first, *(each for each in window if all(each.values())), {"$count": "n"}], options)
    if name == "distinct":
        return TwinRead([first, *_distinct(command["key"])], options)
    if command.get("returnKey"):
        raise Unsupported("returnKey gives an index's stored keys, so it cannot go with keys that moves affect")
    projection, last = showing(command)
    if stored and (bounds := _within_bounds(command, stored)):
        after, sort = [*after, {"$match": bounds[0]}], sort or bounds[1]
    order = {key: sort_direction(way) or way for key, way in sort.items()}
    pipeline = find_as_stages(filter, projection, order, skip, limit)
    if pipeline.noting and EVERY_KEY in read_by_filter(filter):
        raise Unsupported("with moves, $meta and showRecordId cannot go with a filter that reads whole documents")
    if across_shards and "$geoNear" not in first and order.keys() <= {"$natural"}:
        after.append(FROM_EVERY_SHARD)
    return TwinRead([first, *after, *pipeline.ordering, *pipeline.projecting, *last], options, pipeline.noting)


def _limit(command: Command) -> int:
    limit = command.get("limit")
    return whole_number(abs(limit) if isinstance(limit, int | float) else limit) or 0


def _distinct(key: str) -> list[Stage]:
    """They give one document, `{values: [...]}`, unless there are none."""
    path = tuple(key.split("."))
    if not is_plain(path):
        raise Unsupported(f"distinct on {key!r}, which has an empty key or one with a '$', cannot go with moves")
    return [
        {"$project": {"_id": 0, "value": flattened(values_along({path[0]: f"${path[0]}"}, path))}},
        {"$unwind": "$value"},
        {"$group": {"_id": "$value"}},
        {"$sort": {"_id": 1}},
        {"$group": {"_id": None, "values": {"$push": "$_id"}}},
    ]


def _within_bounds(command: Command, stored: StoredCollection) -> tuple[Filter, Mapping[str, Any]] | None:
    """`min` and `max` as a filter and an order. MongoDB has already checked them against the hint."""
    given = {name: bound for name in ("min", "max") if (bound := document_at(command, name))}
    index = special_indexes.hinted_index(stored, command.get("hint")) if given else None
    if not given:
        return None
    if index is None or len({*index["key"].values()}) > 1 or isinstance(way := next(iter(index["key"].values())), str):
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
