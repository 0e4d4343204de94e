"""`find`."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Final

from proxy.base.errors import Code
from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.sorted_merge import Order, SortedMerge, keyed
from proxy.cursors.streams import Merge
from proxy.engine.statements.statement import Check, Scan, Statement, is_count, is_document, is_switch
from proxy.mongo.operation import Command, document_at, whole_number
from rewriting.filters.quirks import FROM_EVERY_SHARD
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.reads.pipelines import Noting
from rewriting.results.find import (
    FindPipeline,
    Stage,
    find_as_stages,
    find_pipeline,
    showing,
    sort_direction,
    sort_value,
)
from rewriting.results.projections import needs_checking

_ONLY_IN_FIND: Final = ("min", "max")


def plain_stages(command: Command) -> list[Stage]:
    """A find's sort, skip, limit and projection, as stages."""
    skip, limit = (whole_number(command.get(name)) or 0 for name in ("skip", "limit"))
    filter, projection, sort = (document_at(command, name) for name in ("filter", "projection", "sort"))
    return find_as_stages(filter, projection, sort, skip, limit).stages


class Find(Statement):
    filter_field = "filter"
    options: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(("filter", "sort", "projection", "let"), is_document),
        **dict.fromkeys(("skip", "limit", "batchSize"), is_count),
        **dict.fromkeys(("singleBatch", "allowDiskUse", "noCursorTimeout"), is_switch),
    }
    has_cursor = True

    @property
    def sort(self) -> Mapping[str, Any]:
        return document_at(self.command, "sort")

    @property
    def _projection(self) -> Mapping[str, Any]:
        return showing(self.command)[0]

    @property
    def _showing(self) -> list[Stage]:
        return showing(self.command)[1]

    @property
    def _order(self) -> Order:
        directions = tuple(sort_direction(way) or 0 for way in self.sort.values())
        return Order(directions, self.count_option("skip"), self.count_option("limit") or None)

    @property
    def needed(self) -> int | None:
        return self._order.needed

    @property
    def needs_dry_run(self) -> bool:
        return super().needs_dry_run or needs_checking(self._projection)

    @property
    def reads_metadata(self) -> bool:
        return super().reads_metadata or bool(self._showing)

    def stages(self, context: PlanningContext) -> list[Stage] | None:
        pipeline = self._inferring(context, self.count_option("skip"), self.count_option("limit"))
        return None if pipeline is None else pipeline.stages

    def _inferring(self, context: PlanningContext, skip: int, limit: int) -> FindPipeline | None:
        if not (self._projection or self.sort or self.binding.options.show):
            return None
        return find_pipeline(
            self.query, context, self._projection, self.sort, skip, limit, show=self.binding.options.show
        )

    def _plain(self, skip: int, limit: int) -> FindPipeline:
        sort = {key: sort_direction(way) or way for key, way in self.sort.items()}
        return find_as_stages(self.query.plain_filter, self._projection, sort, skip, limit)

    def aggregation(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        skip, limit = self.count_option("skip"), self.count_option("limit")
        inferring = self._inferring(context, skip, limit)
        for name in _ONLY_IN_FIND:
            if self.command.get(name):
                cause = "inferable keys in a sort or projection" if inferring else "a view or several collections"
                raise Code.CommandNotSupported.error(f"{name} cannot go with {cause}")
        command = self._aggregation(scans, inferring or self._plain(skip, limit))
        if "$natural" in self.sort:
            command["hint"] = self.sort
        if (size := whole_number(self.command.get("batchSize"))) is not None:
            command["cursor"] = {"batchSize": size}
        return command

    def _aggregation(self, scans: Sequence[Scan], pipeline: FindPipeline, *last: Stage) -> Command:
        may_end_early = self.sort.keys() <= {"$natural"} and not self.mentions(b"$near")
        waiting = [FROM_EVERY_SHARD] if self.is_across_shards and may_end_early else []
        stages = [*waiting, *pipeline.ordering, *pipeline.projecting, *self._showing, *last]
        return self.pipeline(scans, stages, each=list(map(Noting, pipeline.noting)))

    def can_merge(self, context: PlanningContext) -> bool:
        if not self.sort:
            return not (self.count_option("skip") or self.count_option("limit"))
        by_value = all(sort_direction(way) and not key.startswith("$") for key, way in self.sort.items())
        # A sort on computed keys, or after other stages, is done in the pipeline, where MongoDB does not tell its keys.
        stored = all(self.query.rewriter.inferable.isdisjoint(key.split(".")) for key in self.sort)
        return (
            by_value
            and stored
            and not self.reads_metadata
            and not context.collated
            and not self.command.get("apiStrict")
        )

    def branch(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        limit = min(self._order.needed or 0, 2**63 - 1)
        inferring = self._inferring(context, 0, limit)
        if inferring is None and not self.sort and not self.binding.has_moves:
            return self.native(scans[0])
        pipeline = inferring or self._plain(0, limit)
        return self._aggregation(scans, pipeline, *(keyed() if self.sort else ()))

    def ordered_branches(self, scans: Sequence[Scan], context: PlanningContext) -> list[Command]:
        if context.collated or self.command.get("apiStrict"):
            return []
        rewriter, branches = self.query.rewriter, []
        pipeline = self._inferring(context, 0, 0)
        assert pipeline is not None
        for scan in scans:
            if scan.order:
                branches.append(self.pipeline([scan], [*pipeline.projecting, *keyed()]))
                continue
            # MongoDB does not tell computed keys, so they are computed again, from a document that must be whole.
            stored = {key for key in self.sort if rewriter.inferable.isdisjoint(key.split("."))}
            if self._projection or self.binding.options.show or stored - {"_id"}:
                return []
            keys = [
                "$_id" if key in stored else sort_value(rewriter, key, sort_direction(way) == 1, context)
                for key, way in self.sort.items()
            ]
            branches.append(self.pipeline([scan], [*pipeline.ordering, *keyed(keys)]))
        return branches

    def merged(self, state: FanOutState, branches: Sequence[Branch]) -> Merge:
        return SortedMerge(state, branches, self._order) if self.sort else super().merged(state, branches)

    @property
    def cursor_options(self) -> Mapping[str, Any]:
        return self.command
