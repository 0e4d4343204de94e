"""`aggregate`. It fans out if its stages take one document at a time, or only count them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Final, NamedTuple

import bson

from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.streams import COUNT_FIELD, Merge, Total
from proxy.engine.statements.count import window
from proxy.engine.statements.statement import Check, Scan, Statement, is_count, is_document, is_switch
from proxy.mongo.operation import Command, document_at, whole_number
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.reads.pipelines import is_pipeline, needed
from rewriting.query.pipelines import makes_own_documents, other_namespaces, writes
from rewriting.results import pipeline_stages
from rewriting.results.find import Stage
from rewriting.results.matching import DISTANCE
from rewriting.results.views import View

_PER_DOCUMENT: Final = frozenset(
    {"$match", "$project", "$set", "$addFields", "$unset", "$unwind", "$replaceRoot", "$replaceWith"}
)
_WRITTEN_BY_NEAR: Final = {"distanceField": DISTANCE, "includeLocs": f"{DISTANCE}_to"}
_MUST_LEAD: Final = frozenset({"$geoNear", "$search", "$searchMeta", "$vectorSearch"})
"""These cannot follow the `$match` of a dry run."""


class _Counting(NamedTuple):
    """A pipeline such as drivers send for `countDocuments`."""

    skip: int
    limit: int
    constants: dict[str, Any]
    field: str

    def present(self, total: int) -> list[bytes]:
        count = window(total, self.skip, self.limit)
        return [bson.encode(self.constants | {self.field: count})] if count else []


def _counting(stages: Sequence[Stage]) -> _Counting | None:
    rest, bounds = list(stages), []
    for name in ("$skip", "$limit"):
        bounds.append(whole_number(rest.pop(0)[name]) if rest and name in rest[0] else 0)
    skip, limit = bounds
    if skip is None or limit is None:
        return None
    match rest:
        case [{"$count": str(name)}]:
            return _Counting(skip, limit, {}, name)
        case [{"$group": {"_id": None | int() as key, **fields}}] if len(fields) == 1:
            ((field, accumulator),) = fields.items()
            if accumulator == {"$sum": 1} and type(accumulator["$sum"]) is int:
                return _Counting(skip, limit, {"_id": key}, str(field))
    return None


def _is_cursor(value: object) -> bool:
    return isinstance(value, Mapping) and all(name == "batchSize" and is_count(size) for name, size in value.items())


class Aggregate(Statement):
    filter_field = "pipeline"
    options: ClassVar[Mapping[str, Check]] = {
        "pipeline": is_pipeline,
        "cursor": _is_cursor,
        "let": is_document,
        "allowDiskUse": is_switch,
    }
    has_cursor = True

    @property
    def _near(self) -> Mapping[str, Any]:
        """The options of a leading `$geoNear`, if they are well-formed enough to be taken apart."""
        stages = self.command["pipeline"]
        near = document_at(stages[0], "$geoNear") if stages else {}
        named = all(isinstance(near.get(option, ""), str) for option in _WRITTEN_BY_NEAR)
        return near if named and is_document(near.get("query", {})) else {}

    def leading(self, scan: Scan) -> Stage:
        if near := self._near:
            return {"$geoNear": {**near, **_WRITTEN_BY_NEAR, "query": scan.filter}}
        return {"$match": scan.filter}

    @property
    def after_distance(self) -> list[Stage]:
        return []

    @property
    def reads_others(self) -> bool:
        return any(other_namespaces(self.presentation, self.operation.database))

    @cached_property
    def _split(self) -> tuple[Mapping[str, Any], list[Stage]]:
        """The filter of the leading `$match` or `$geoNear`, and the other stages."""
        stages = self.command["pipeline"]
        if near := self._near:
            # Written by a stage of their own, these fields are not taken for stored ones.
            written = {near[option]: f"${field}" for option, field in _WRITTEN_BY_NEAR.items() if option in near}
            moved: list[Stage] = [{"$set": written}] if written else []
            return document_at(near, "query"), [*moved, {"$unset": list(_WRITTEN_BY_NEAR.values())}, *stages[1:]]
        if stages and isinstance(stages[0].get("$match"), Mapping):
            return stages[0]["$match"], stages[1:]
        return {}, stages

    @property
    def is_readable(self) -> bool:
        return is_pipeline(self.command.get("pipeline"))

    @property
    def filter(self) -> Mapping[str, Any]:
        return self._split[0]

    def with_filter(self, filter: object) -> Command:
        stages = self.command["pipeline"]
        leads = stages and stages[0].get("$match") is self.filter
        return self.command | {"pipeline": [{"$match": filter}, *stages[1:]]} if leads else self.command

    @property
    def presentation(self) -> list[Stage]:
        return self._split[1]

    @property
    def sort(self) -> Mapping[str, Any]:
        return document_at(self.presentation[0], "$sort") if self.presentation else {}

    @property
    def needed(self) -> int | None:
        return needed(self.presentation[1:])

    @property
    def writes(self) -> bool:
        return writes(self.presentation)

    @property
    def unknown_option(self) -> None:
        """An aggregation's options are all passed on, so none can be dropped."""

    @property
    def can_use_summary(self) -> bool:
        return super().can_use_summary and not makes_own_documents(self.command["pipeline"])

    @property
    def needs_dry_run(self) -> bool:
        return super().needs_dry_run and not makes_own_documents(self.command["pipeline"])

    @property
    def can_leave_connection(self) -> bool:
        if makes_own_documents(self.command["pipeline"]):
            return False
        if any(_MUST_LEAD.intersection(stage) for stage in self.presentation):
            return False
        # The client's access to other collections could not be checked again at each `getMore`.
        return super().can_leave_connection and not self.reads_others

    def stages(self, context: PlanningContext) -> list[Stage] | None:
        binding = self.binding
        rules, show = binding.inferring, binding.options.show
        if not rules.rules:
            return None
        views = {name: View(each.name, each.view) for name, each in binding.names.items() if name in binding.inheriting}
        stages = pipeline_stages(rules, self.namespace, self.presentation, context, show=show, views=views)
        return None if stages == self.presentation else stages

    def native(self, scan: Scan) -> Command:
        return self._with([scan], self.presentation)

    def aggregation(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        if scans[1:] and len(self.presentation) == 1 and "$group" in self.presentation[0] and self.only_counts:
            # Each scan is counted by itself, since a union of whole documents takes twice as long.
            total = {
                name: value if name == "_id" else {"$sum": f"${COUNT_FIELD}"}
                for name, value in self.presentation[0]["$group"].items()
            }
            return self._with(scans, [{"$group": total}], each=[{"$count": COUNT_FIELD}])
        return self._with(scans, self.stages(context) or self.presentation)

    def _with(self, scans: Sequence[Scan], stages: Sequence[Stage], each: Sequence[Stage] = ()) -> Command:
        translated = self.pipeline(scans, stages, each)
        del translated["cursor"]
        return self.command | translated

    def can_merge(self, context: PlanningContext) -> bool:
        stages = self.presentation
        return all(_PER_DOCUMENT.issuperset(stage) for stage in stages) or _counting(stages) is not None

    @property
    def only_counts(self) -> bool:
        return _counting(self.presentation) is not None

    def branch(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        if counting := _counting(self.presentation):
            enough: list[Stage] = [{"$limit": min(counting.skip + counting.limit, 2**63 - 1)}] if counting.limit else []
            return self._with(scans, [], each=[*enough, {"$count": COUNT_FIELD}])
        return self.aggregation(scans, context)

    def merged(self, state: FanOutState, branches: Sequence[Branch]) -> Merge:
        counting = _counting(self.presentation)
        return Total(state, branches, counting.present) if counting else super().merged(state, branches)

    @property
    def cursor_options(self) -> Mapping[str, Any]:
        return document_at(self.command, "cursor")
