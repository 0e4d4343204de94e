"""From a read and what is known of its documents to the commands that answer it. No I/O, so it can run in a thread."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, Literal

from proxy.engine.planning.ordered_scans import OrderedScans, plan_ordered_scans
from proxy.engine.reads import SIMPLE_COLLATION, Read, Scan
from proxy.metadata import costs
from proxy.metadata.statistics import Statistics
from proxy.mongo.operation import Command, document_at
from rewriting.base import limits
from rewriting.filters.read_filter import has_operators
from rewriting.logic.estimates import Estimates
from rewriting.logic.planning_context import PlanningContext
from rewriting.results.find import sort_direction, sources_of
from rewriting.rewriter import Rewritten, conjunction
from summaries.base.snapshot import Document, Partition, SummarySnapshot

Route = Literal["direct", "fanout", "nothing"]

_UNBOUNDED: Final = {"_id": {"$type": "regex"}}
"""No document passes this, and MongoDB takes no bounds from an `$or` that has it."""
_SCAN: Final = {"$natural": 1}


@dataclass(frozen=True, slots=True)
class Plan:
    route: Route
    parts: Sequence[Scan]
    target: PlanningContext
    direct: Command
    """Gives the whole answer, whatever the route."""
    branches: Sequence[Command] = ()
    skipped: Sequence[str] = ()
    """The partitions in which nothing can match."""
    free: Sequence[Mapping[str, Any]] | None = None
    """The reasoned conditions whose constants it only passes on. None if any constant may have shaped it."""
    fetched: float = math.inf
    """About how many documents it finds, if it is a look-up that needs no summary."""

    @property
    def seconds(self) -> float:
        return sum(part.seconds for part in self.parts)


@dataclass(frozen=True, slots=True)
class PlannerOptions:
    """What a plan may do."""

    mode: str
    """The value of `--plan`."""
    can_fan_out: bool
    thorough: bool = False
    """Whether partitions are looked at even where that cannot pay."""


def make_plan(
    read: Read, collections: Sequence[str], known: Statistics, freedom: PlannerOptions, seconds: float
) -> Plan:
    """`collections` are the real ones."""
    return _Planner(read, collections, known, freedom, seconds).plan()


def lookup_plan(read: Read, last: SummarySnapshot, estimates: Estimates, most_fetched: float) -> Plan | None:
    """A plan that needs no summary and so no proof, if the last known indexes make it quick."""
    indexes = _usable(last.indexes, _collation_of(read, last))
    target = PlanningContext(None, True, indexes, read.asking.bare, costs.INLINE_SECONDS, estimates, most_fetched)
    whole = read.query.rewrite(target)
    if whole.filter is None or not whole.anchored:
        return None
    parts = [Scan(read.collection, whole.filter)]
    free = _if_all_equalities(read, target)
    return Plan("direct", parts, target, read.direct(parts, target), free=free, fetched=whole.fetched)


def _if_all_equalities(read: Read, target: PlanningContext) -> list[Mapping[str, Any]] | None:
    reasoned = [condition for condition, _ in read.query.tree.reasoned]
    return reasoned if all(_is_equality_on_renamed_key(read, each, target) for each in reasoned) else None


def _is_equality_on_renamed_key(read: Read, condition: Mapping[str, Any], target: PlanningContext) -> bool:
    ((key, test),) = condition.items()
    equality = not key.startswith("$") and (not has_operators(test) or test.keys() <= {"$eq", "$in"})
    return equality and bool(sources_of(read.query.rewriter, key, target))


def target_for(read: Read, known: Statistics, seconds: float) -> PlanningContext:
    coverage = known.coverage
    collation = _collation_of(read, coverage)
    collated = collation != SIMPLE_COLLATION if collation else coverage is None
    if coverage is None or "hint" in read.command:
        return PlanningContext(known.summary, collated, (), read.asking.bare, seconds)
    indexes = _usable(coverage.indexes, collation)
    return PlanningContext(known.summary, collated, indexes, read.asking.bare, seconds, known.estimates)


def _collation_of(read: Read, coverage: SummarySnapshot | None) -> Mapping[str, Any] | None:
    return document_at(read.command, "collation") or (coverage.collation if coverage else None)


def _usable(indexes: Sequence[Document], collation: Mapping[str, Any] | None) -> list[Document]:
    wanted = (collation or SIMPLE_COLLATION).items()
    return [index for index in indexes if wanted <= index.get("collation", SIMPLE_COLLATION).items()]


class _Planner:
    def __init__(
        self, read: Read, collections: Sequence[str], known: Statistics, freedom: PlannerOptions, seconds: float
    ) -> None:
        self._read = read
        self._collections = collections
        self._known = known
        self._freedom = freedom
        self._mode = freedom.mode
        self._started = time.thread_time()
        self._target = target_for(read, known, seconds)

    def plan(self) -> Plan:
        read, coverage = self._read, self._known.coverage
        if read.is_virtual and coverage is not None:
            survivors, skipped = self._survivors(coverage)
            return self._finish(survivors, survivors, None, skipped)
        if self._known.stored_at is not None:
            return self._walking(
                plan_ordered_scans(read, *self._known.stored_at, self._target, still=self._known.snapshot is not None)
            )
        whole = read.query.rewrite(self._target)
        partitions = () if coverage is None else coverage.partitions
        if whole.filter is None:
            return self._finish([], [], None, [partition.name for partition in partitions])
        ids = self._known.candidates
        filter = whole.filter if ids is None else conjunction([whole.filter, {"_id": {"$in": ids}}])
        if coverage is None:
            parts = [Scan(collection, filter, seconds=costs.UNKNOWN_SCAN) for collection in self._collections]
            return self._finish(parts, parts, None, [])
        if self._may_scan_clustered_backwards(coverage) and "_id" in read.query.explain(self._target).paths:
            filter = filter if read.has_special_index else {"$or": [filter, _UNBOUNDED]}
        direct_seconds = costs.read_seconds(coverage.documents, whole.cost)
        parts = [Scan(read.collection, filter, seconds=0.0 if whole.anchored else direct_seconds)]
        if not whole.anchored and self._is_misled_by_index():
            parts = [replace(parts[0], hint=_SCAN)]
        is_short = whole.general and whole.fetched <= costs.WORTH_WALKING
        if is_short and self._mode != "fanout" and not self._freedom.thorough:
            return replace(self._finish(parts, [], None, []), free=_if_all_equalities(read, self._target))
        if len(partitions) < 2 or (coverage.collation_sensitive and self._target.collated):
            return self._finish(parts, [], None, [])
        splits = self._may_split(coverage, whole) and (
            self._mode == "fanout" or direct_seconds >= costs.WORTH_SPLITTING
        )
        if not (splits or self._freedom.thorough):
            return self._finish(parts, [], None, [])
        survivors, skipped = self._survivors(coverage)
        if not survivors:
            return self._finish([], [], None, skipped)
        if splits and len(survivors) == 1 and (self._mode == "fanout" or survivors[0].seconds < direct_seconds):
            parts = survivors
        return self._finish(parts, survivors if splits else [], direct_seconds, skipped)

    def _may_scan_clustered_backwards(self, coverage: SummarySnapshot) -> bool:
        """MongoDB then exchanges the inclusive and the exclusive bound of `_id`, so no bound of ours may show."""
        read = self._read
        if not any(index.get("clustered") for index in coverage.indexes):
            return False
        return -1 in (sort_direction(read.sort.get(key)) for key in ("_id", "$natural")) or read.names(b"$sort\0")

    def _is_misled_by_index(self) -> bool:
        """MongoDB uses an index for a plain condition however many documents pass it."""
        read, target = self._read, self._target
        if target.estimates is None or read.sort or read.needed or read.has_special_index or not read.is_ordinary:
            return False
        return costs.scan_is_quicker(read.query.tree.plain, target.indexes, target.estimates)

    def _may_split(self, coverage: SummarySnapshot, whole: Rewritten) -> bool:
        """Whether a partition's predicate and hint may be added to the read."""
        read = self._read
        # A document keeps its `_id`, but can move between other partitions while they are being read.
        stays_put = self._known.snapshot is not None or coverage.partitioning == "range"
        if not stays_put or self._mode == "direct" or not read.is_ordinary or "hint" in read.command:
            return False
        if self._may_scan_clustered_backwards(coverage):
            return False
        if (
            read.has_special_index
            or "$natural" in read.sort
            or costs.is_served(read.query.tree.plain, coverage.indexes)
        ):
            return False
        sorted_by_index = costs.is_sorted_by_index(read.sort, coverage.indexes)
        return self._mode == "fanout" or not (whole.anchored or sorted_by_index)

    def _survivors(self, coverage: SummarySnapshot) -> tuple[list[Scan], list[str]]:
        survivors, skipped = [], []
        rewritings: dict[int, Rewritten] = {}
        for partition in coverage.partitions:
            if not partition.empty and id(partition.summary) not in rewritings:
                rewritings[id(partition.summary)] = self._rewrite_for(partition)
            if partition.empty or (rewritten := rewritings[id(partition.summary)]).filter is None:
                skipped.append(partition.name)
                continue
            predicate = partition.snapshot_predicate if self._known.snapshot else partition.predicate
            filter = conjunction([predicate, rewritten.filter]) if predicate else rewritten.filter
            seconds = costs.read_seconds(partition.documents, rewritten.cost, indexed=partition.hint is not None)
            if rewritten.anchored:
                seconds = 0.0
            elif predicate and partition.hint is None:
                seconds += costs.read_seconds(coverage.documents, len(coverage.partitions) / 2)
            survivors.append(Scan(partition.collection, filter, partition.name, partition.hint, seconds=seconds))
        return survivors, skipped

    def _rewrite_for(self, partition: Partition) -> Rewritten:
        seconds = self._target.seconds
        if seconds < limits.DEFAULT_SECONDS:  # On the event loop, all partitions share one allowance.
            seconds -= time.thread_time() - self._started
        read = self._read
        indexes = _usable(partition.indexes, _collation_of(read, self._known.coverage)) if read.is_virtual else ()
        target = replace(self._target, summary=partition.summary, indexes=indexes, seconds=seconds, estimates=None)
        return self._read.query.rewrite(target)

    def _walking(self, walks: OrderedScans) -> Plan:
        read, target = self._read, walks.target
        whole = [Scan(read.collection, walks.whole)]
        free = [*walks.local, *(each for each in walks.general if _is_equality_on_renamed_key(read, each, target))]
        if any(part.limit for part in walks.parts):
            return Plan("direct", walks.parts, target, read.direct(walks.parts, target), free=free)
        direct = read.direct(whole, target)
        many = walks.matches is None or walks.matches > costs.WORTH_MERGING
        can_merge = self._mode != "direct" and self._freedom.can_fan_out and read.can_leave_connection
        # Only at a snapshot does no document move from one walk to another.
        can_merge &= self._known.snapshot is not None
        if walks.parts and many and can_merge and (branches := read.walking(walks.parts, target)):
            return Plan("fanout", walks.parts, target, direct, branches)
        return Plan("direct", whole, target, direct, free=None if walks.parts else free)

    def _finish(
        self, parts: Sequence[Scan], survivors: Sequence[Scan], direct_seconds: float | None, skipped: list[str]
    ) -> Plan:
        """Choose between reading `parts` in one command, and fanning out over `survivors`."""
        read, target = self._read, self._target
        if not parts:
            parts = [read.nothing(self._collections[0])]
            return Plan("nothing", parts, target, read.direct(parts, target), skipped=skipped)
        direct = read.direct(parts, target)
        packs = read.is_virtual and read.only_counts and self._mode != "fanout"
        groups = costs.packed(survivors, lambda part: part.seconds) if packs else [[part] for part in survivors]
        if self._fans_out([sum(part.seconds for part in group) for group in groups], direct_seconds):
            return Plan("fanout", survivors, target, direct, [read.branch(group, target) for group in groups], skipped)
        return Plan("direct", parts, target, direct, skipped=skipped)

    def _fans_out(self, branches: Sequence[float], direct_seconds: float | None) -> bool:
        read = self._read
        if len(branches) < 2 or self._mode == "direct" or not read.can_leave_connection:
            return False
        if not read.can_merge(self._target) or read.has_special_index:
            return False
        if not self._freedom.can_fan_out:
            return False
        direct_seconds = sum(branches) if direct_seconds is None else direct_seconds
        coverage, merges_all = self._known.coverage, read.sort and not read.count_option("limit")
        merging = coverage.documents * costs.SORTED_MERGE if coverage and merges_all else 0.0
        return (
            self._mode == "fanout" or costs.fan_out_seconds(branches) + merging < costs.FAN_OUT_SHARE * direct_seconds
        )
