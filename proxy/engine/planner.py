"""Gathers the statistics that are worth having for one statement, runs the passes, and caches the plan.

A look-up that indexes serve needs no summary. Anything else asks for one, and waits a little for the proof that it is
current. That proof costs a round trip, so where nobody has written lately a read is planned optimistically on the last
summary, and confirmed afterwards.
"""

import math
import time
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Final

from proxy.base.tracing import Trace, counters
from proxy.engine.passes import run_passes
from proxy.engine.passes.locate_keys import Sources, joined_keys
from proxy.engine.passes.split_by_path import InterestingKeys
from proxy.engine.passes.unfold_rules import not_passed_on
from proxy.engine.plan import PhysicalPlan, Plan, PlannerOptions, context_for, usable_indexes
from proxy.engine.plan_cache import PlanCache
from proxy.engine.private_scan import candidate_scans
from proxy.engine.readers import Reader
from proxy.engine.shapes import Shape, Templates
from proxy.engine.statements.statement import Statement
from proxy.engine.threads import RewritingThreads
from proxy.metadata import costs
from proxy.metadata.path_statistics import PathStatistics
from proxy.metadata.statistics import Statistics, StatisticsProvider, needs_summary
from proxy.mongo import access
from proxy.mongo.pool import Pool
from rewriting.base.caches import Cache
from rewriting.base.errors import LimitExceeded, NeedsSummary, RewritingError
from rewriting.filters.sources import KeySource
from rewriting.logic.estimates import Estimates
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.summaries import CurrentSummary
from summaries.base.snapshot import SummarySnapshot

NO_STATISTICS: Final = Statistics()
_REMEMBERED_GOALS: Final = 20_000
_REMEMBERED_SHAPE_BYTES: Final = 2**20


@dataclass(slots=True)
class Planned:
    """A plan, ready to run for one statement."""

    statement: Statement
    shape: Shape
    physical: PhysicalPlan
    statistics: Statistics
    logical: Plan | None = None
    """None if the plan came from the cache."""
    without_summary: str | None = None
    """Why no summary was asked for, for `explain`."""
    fixed: tuple[int, ...] = ()
    """The numbers of the constants on which a plan from the cache depends."""
    reader: Reader | None = None
    """The one with which it has last run."""

    @property
    def constants(self) -> list[Any]:
        """What fills the holes of the plan."""
        own, derived = self.shape.constants, self.physical.derived
        return [*own, *(function(own[number]) for function, number in derived)] if derived else own


class Planner:
    def __init__(self, mode: str, provider: StatisticsProvider, threads: RewritingThreads, pool: Pool) -> None:
        """`mode` is the value of `--plan`."""
        self._mode = mode
        self._provider = provider
        self._threads = threads
        self._pool = pool
        self._cache = PlanCache()
        self._unbounded: Cache[Hashable, bool] = Cache(_REMEMBERED_GOALS)
        """The queries that were found to have no rewriting without a summary."""
        self._moved_keys: Cache[Hashable, InterestingKeys] = Cache(_REMEMBERED_SHAPE_BYTES)

    def shape_of(self, statement: Statement) -> Shape:
        return Shape(statement, self._provider.collector.common_values(statement.namespace))

    def is_unbounded(self, statement: Statement) -> bool:
        return bool(self._unbounded.get(statement.rewriting_key))

    def cached(self, statement: Statement, shape: Shape, proved: Statistics | None = None) -> Planned | None:
        """A plan that needs a summary serves if that has just been `proved`, or can be taken to be current."""
        if shape.key is None or (entry := self._cache.get(shape)) is None:
            return None
        known, needed = self.default_statistics(statement), entry.statistics
        if needed is not None and needed.joined:
            if any(self._last_paths(statement, name, paths) is not paths for name, (_, paths) in needed.joined.items()):
                return None
            known = replace(known, joined=needed.joined)
        elif needed is not None:
            current = proved or (None if known.members else self._presumed(statement))
            if current is None or current.summaries is None:
                return None
            paths = (
                current.paths
                if proved
                else needed.paths and self._last_paths(statement, statement.collection, needed.paths)
            )
            if paths is not needed.paths:
                return None
            known = replace(current, paths=paths, keys=needed.keys)
        if entry.version is not None and entry.version != self._version(statement, known):
            return None
        counters["plan_cache_hits"] += 1
        return Planned(statement, shape, entry.physical, known, fixed=entry.fixed)

    def _presumed(self, statement: Statement) -> Statistics | None:
        """The last summaries, taken to be current. Where one write comes others do, so a write would read twice."""
        if statement.selects_for_write:
            return None
        return self._provider.optimistic(statement.operation, statement.collection)

    def _last_paths(self, statement: Statement, collection: str, like: PathStatistics) -> PathStatistics | None:
        namespace = f"{statement.operation.database}.{collection}"
        if (last := self._provider.catalog.peek(namespace)) is None:
            return None
        return self._provider.collector.path_statistics(namespace, like.keys, last, time.monotonic())

    def _version(self, statement: Statement, known: Statistics) -> object:
        """What a cached plan depends on, beside its path statistics."""
        sampled = self._provider.collector.sampled_at(statement.namespace)
        if (summaries := known.summaries) is None:
            last = self._provider.catalog.peek(statement.namespace)
            return sampled, last and last.indexes
        if statement.binding.inferring.for_collection(statement.namespace).inferable or statement.binding.is_virtual:
            return sampled, summaries.revision
        return summaries.summary.version  # Under moves alone, only a new path can change the plan.

    def _keep(self, planned: Planned, *, versioned: bool = True) -> Planned:
        assert planned.logical is not None
        version = self._version(planned.statement, planned.statistics) if versioned else None
        self._cache.put(planned.shape, planned.logical, version)
        return planned

    async def plan(
        self, statement: Statement, shape: Shape, trace: Trace, *, thorough: bool = False, optimism: bool = False
    ) -> Planned:
        known = self.default_statistics(statement)
        infers = await self._threads.run(statement.operation, statement.infers, inline=statement.is_small)
        trace.end_phase("reading")
        interesting, binding = self._interesting_keys(statement, shape), statement.binding
        if not (infers or interesting or binding.is_virtual):
            wanted = (
                joined_keys(statement)
                if binding.has_moves and statement.reads_others and (optimism or thorough)
                else {}
            )
            known = replace(known, joined=await self._joined(statement, wanted)) if wanted else known
            planned = await self.plan_with(statement, shape, known, trace)
            planned.without_summary = "the command names no inferable key"
            is_final = len(known.joined) == len(wanted) and (optimism or not statement.reads_others)
            return self._keep(planned, versioned=False) if is_final else planned
        if isinstance(statement.collection, str):
            await access.admit(statement.operation, statement.collection, self._provider.collections.members)
        last = None if binding.is_virtual else self._provider.catalog.peek(statement.namespace)
        estimates = await self._provider.collector.estimates(statement.namespace, last) if last else None
        most_fetched = costs.FEW_DOCUMENTS if interesting else math.inf
        if (
            not binding.is_virtual
            and infers
            and costs.is_quick(statement.query.tree.plain, last, estimates, most_fetched)
        ):
            planned = await self.plan_or_scan(statement, shape, known, trace, thorough=thorough)
            planned.without_summary = "an index serves a plain condition"
            return planned if planned.statistics.summary else self._keep(planned)
        lookup = None
        if last and estimates and (lookup := self._lookup(statement, shape, known, last, estimates, most_fetched)):
            trace.end_phase("rewriting")
            assert lookup.logical is not None and lookup.logical.rewritten is not None
            reasoned = [condition for condition, _ in statement.query.tree.reasoned]
            only_equalities = not not_passed_on(statement, reasoned, lookup.logical.context)
            if only_equalities or lookup.logical.rewritten.fetched <= costs.WORTH_PRUNING:
                return self._keep(lookup)
        if optimism and may_read_snapshot(statement) and not known.members and self._can_summarise(statement):
            with suppress(RewritingError):  # The error may be due to an outdated summary.
                if (optimistic := await self._optimistic(statement, interesting, estimates)) is not None:
                    trace.end_phase("summary")
                    return self._keep(await self.plan_with(statement, shape, optimistic, trace))
        if statement.can_use_summary and self._can_summarise(statement):
            patient = thorough or self._mode == "fanout"
            wait = costs.PATIENT_WAIT if patient else costs.worthwhile_wait(self.documents(statement))
            wait = min(wait, costs.LOOKUP_WAIT) if lookup and not patient else wait
            if interesting and not patient:
                wait = costs.LONGEST_WAIT if interesting.is_essential else costs.LOOKUP_WAIT
            known = await self.learn(statement, shape, known, wait)
        trace.end_phase("summary")
        if known.snapshot and not (thorough or known.members):
            return self.cached(statement, shape, known) or self._keep(
                await self.plan_with(statement, shape, known, trace)
            )
        if lookup and known.summary is None:
            return lookup
        return await self.plan_or_scan(statement, shape, known, trace, thorough=thorough)

    def _interesting_keys(self, statement: Statement, shape: Shape) -> InterestingKeys | None:
        """Where others write, each read of a shape asks for these. Moved keys do not depend on its constants."""
        found = self._moved_keys.get(shape.key) or InterestingKeys.of(statement)
        if found and found.moved and shape.key is not None:
            self._moved_keys.put(shape.key, found, len(statement.encoded))
        return found

    async def _joined(
        self, statement: Statement, wanted: Mapping[str, Sources]
    ) -> dict[str, tuple[str, PathStatistics]]:
        found = {}
        for name, sources in wanted.items():
            await access.admit(statement.operation, name, self._provider.collections.members)
            if paths := await self._provider.paths_of(statement.operation, name, tuple(sources.values()), proved=False):
                found[name] = next(iter(sources)), paths
        return found

    def _can_summarise(self, statement: Statement) -> bool:
        """A summary is of stored forms, and only that of one collection can be widened by its moves."""
        binding = statement.binding
        return not (binding.has_moves and (binding.is_virtual or binding.own.view))

    def documents(self, statement: Statement) -> int:
        last = self._provider.catalog.peek(statement.namespace)
        return last.documents if last else 0

    def default_statistics(self, statement: Statement) -> Statistics:
        """Statistics without a summary. They name the servers that the read preference picks, if not the client's."""
        preference, address = statement.operation.read_preference, statement.operation.client.address
        members = self._pool.preferred_members(preference) if preference else []
        if not members or not statement.can_leave_connection or statement.binding.has_moves:
            return NO_STATISTICS
        # A driver that has reached a secondary, or a member that it prefers, has made its choice.
        chosen = self._mode != "fanout" and (address in members or self._pool.is_secondary(address))
        return NO_STATISTICS if chosen else Statistics(members=members)

    def _lookup(
        self,
        statement: Statement,
        shape: Shape,
        known: Statistics,
        last: SummarySnapshot,
        estimates: Estimates,
        most_fetched: float,
    ) -> Planned | None:
        """A plan that needs no summary and so no proof, if the last known indexes make it quick."""
        failed = ("lookup", statement.rewriting_key)
        if self._mode == "fanout" or len(last.indexes) < 2 or "hint" in statement.command:
            return None
        if statement.query.is_plain or not statement.is_small or self._unbounded.get(failed):
            return None
        context = replace(
            context_for(statement, NO_STATISTICS, costs.INLINE_SECONDS),
            collated=True,
            indexes=usable_indexes(statement, last.indexes, last),
            estimates=estimates,
            most_fetched=most_fetched,
        )
        try:
            whole = statement.query.rewrite(context)
            if whole.filter is None or not whole.anchored:
                return None
            planned = self._run_passes(statement, shape, known, [statement.collection], False, context)
        except (NeedsSummary, LimitExceeded) as error:
            if not (isinstance(error, LimitExceeded) and error.limit == "time"):  # That may be a busy machine.
                self._unbounded.put(failed, True)
            return None
        planned.without_summary = "indexes serve every stored path of a condition"
        return planned

    async def _optimistic(
        self, statement: Statement, interesting: InterestingKeys | None, estimates: Estimates | None
    ) -> Statistics | None:
        known = self._presumed(statement)
        if known is None or (summaries := known.summaries) is None:
            return None
        known = replace(known, estimates=estimates)
        if interesting is None or not (sources := await self._sources(statement, interesting, known)):
            return known
        keys = tuple(sources.values())
        paths = self._provider.collector.path_statistics(statement.namespace, keys, summaries, time.monotonic())
        return replace(known, paths=paths, keys=list(sources)) if paths else None

    async def _sources(
        self, statement: Statement, interesting: InterestingKeys, known: Statistics
    ) -> dict[str, tuple[KeySource, ...]]:
        if known.summaries is None or known.summaries.documents < costs.FEW_DOCUMENTS:
            return {}
        return await self._threads.run(
            statement.operation,
            lambda seconds: interesting.sources(statement, context_for(statement, known, seconds)),
            inline=statement.is_small,
        )

    async def learn(self, statement: Statement, shape: Shape, default: Statistics, wait: float) -> Statistics:
        """The summaries if they are current in time, with the other statistics that a plan can use."""
        collector, namespace, operation = self._provider.collector, statement.namespace, statement.operation
        interesting = self._interesting_keys(statement, shape)
        if self.is_unbounded(statement):
            wait = max(wait, costs.PATIENT_WAIT)
        for attempt in range(2):
            asked_at = time.monotonic()
            known = await self._provider.within(operation, statement.collection, wait, default)
            if (summaries := known.summaries) is None:
                break
            estimates = None if statement.binding.is_virtual else await collector.estimates(namespace, summaries)
            known = replace(known, estimates=estimates, snapshot=None if statement.reads_others else known.snapshot)
            if interesting is None or not (sources := await self._sources(statement, interesting, known)):
                break
            keys = tuple(sources.values())
            if paths := collector.path_statistics(namespace, keys, summaries, asked_at):
                return replace(known, paths=paths, keys=list(sources))
            scan_wait = min(
                costs.LONGEST_WAIT + summaries.documents * costs.PATH_SCAN_WAIT, operation.seconds_left() / 2
            )
            if attempt or not await collector.prepare(namespace, keys, summaries, max(wait, scan_wait)):
                break
        return known

    async def plan_or_scan(
        self,
        statement: Statement,
        shape: Shape,
        known: Statistics,
        trace: Trace,
        *,
        snapshot: bool = True,
        thorough: bool = False,
    ) -> Planned:
        """If the rewriting needs a summary and `known` has none, it waits or scans for one."""
        if known.summary is not None or not self.is_unbounded(statement):
            try:
                return await self.plan_with(statement, shape, known, trace, thorough)
            except RewritingError as error:
                if known.summary is not None or not needs_summary(error):
                    raise
            self._unbounded.put(statement.rewriting_key, True)
        known = await self.summary_at_any_cost(statement, snapshot=snapshot and may_read_snapshot(statement))
        trace.end_phase("summary")
        return await self.plan_with(statement, shape, known, trace, thorough)

    async def summary_at_any_cost(self, statement: Statement, *, snapshot: bool) -> Statistics:
        operation, binding = statement.operation, statement.binding
        if self._can_summarise(statement) and (
            kept := await self._provider.at_any_wait(operation, statement.collection)
        ):
            if snapshot and kept.snapshot:
                return kept
            assert kept.summary is not None
            return Statistics(CurrentSummary(kept.summary, binding.own.moves) if binding.own.moves else kept.summary)
        members = await self._provider.collections.members(operation, statement.collection)
        scans = await self._threads.run(
            operation, partial(candidate_scans, statement, members), inline=statement.is_small
        )
        return await self._provider.by_scanning(operation, scans)

    async def plan_with(
        self, statement: Statement, shape: Shape, known: Statistics, trace: Trace, thorough: bool = False
    ) -> Planned:
        if statement.binding.is_virtual and known.summaries and known.summaries.partitions:
            collections = list(dict.fromkeys(partition.collection for partition in known.summaries.partitions))
        else:
            collections = await self._provider.collections.members(statement.operation, statement.collection)

        def work(seconds: float) -> Planned:
            return self._run_passes(
                statement, shape, known, collections, thorough, context_for(statement, known, seconds)
            )

        try:
            return await self._threads.run(statement.operation, work, inline=statement.is_small)
        finally:
            trace.end_phase("rewriting")

    def _run_passes(
        self,
        statement: Statement,
        shape: Shape,
        known: Statistics,
        collections: list[str],
        thorough: bool,
        context: PlanningContext,
    ) -> Planned:
        options, names = PlannerOptions(self._mode, thorough), dict(statement.binding.names)
        plan = run_passes(Plan(statement, known, context, options, collections, Templates(shape), names))
        assert plan.physical is not None
        return Planned(statement, shape, plan.physical, known, plan)


def may_read_snapshot(statement: Statement) -> bool:
    return statement.can_use_summary and not statement.reads_others
