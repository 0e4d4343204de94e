"""Learning what is worth knowing about the documents of one read, and planning it with that.

A look-up that indexes serve needs no summary. Anything else asks for one, and waits a little for the proof that it is
current. That proof costs a round trip, so where nobody has written lately a read is planned on the last summary, to
be confirmed afterwards. Plans are kept, so that the next read of the same form only fills its constants in.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Final

from proxy.base.tracing import Trace
from proxy.engine.planning.candidates import candidates_of
from proxy.engine.planning.ordered_scans import InterestingKeys
from proxy.engine.planning.planner import Plan, PlannerOptions, lookup_plan, make_plan, target_for
from proxy.engine.planning.shapes import CommandTemplates
from proxy.engine.reads import Read
from proxy.engine.threads import RewritingThreads
from proxy.metadata import costs, statistics
from proxy.metadata.statistics import Statistics, StatisticsProvider
from proxy.mongo import access
from proxy.mongo.pool import Pool
from rewriting.base.errors import LimitExceeded, NeedsSummary, RewritingError
from rewriting.filters.sources import KeySource
from rewriting.logic.estimates import Estimates
from rewriting.logic.planning_context import PlanningContext
from summaries.base.snapshot import SummarySnapshot

_NO_STATISTICS: Final = Statistics()


@dataclass(frozen=True, slots=True)
class Prepared:
    plan: Plan
    known: Statistics
    collections: Sequence[str]
    """The real collections behind the name, skipped ones included."""
    served: str | None = None
    """Why no summary was asked for."""


class Preparer:
    def __init__(self, mode: str, provider: StatisticsProvider, threads: RewritingThreads, pool: Pool) -> None:
        """`mode` is the value of `--plan`."""
        self._mode = mode
        self._provider = provider
        self._threads = threads
        self._pool = pool
        self._kept: CommandTemplates[tuple[Prepared, object]] = CommandTemplates()

    def recall(self, read: Read) -> Prepared | None:
        """The kept plan of the read's form, with the read's constants."""
        last, collector = self._provider.catalog.peek(read.namespace), self._provider.collector
        if last is None or not read.is_small or (found := self._kept.recall(read, self._common(read))) is None:
            return None
        (kept, basis), commands = found
        known = kept.known
        if not kept.served:
            if (optimistic := self._provider.optimistic(read.operation, read.collection)) is None:
                return None
            stored_at = known.stored_at
            if (
                stored_at
                and collector.path_statistics(read.namespace, stored_at[2].keys, last, time.monotonic())
                is not stored_at[2]
            ):
                return None
            known = replace(optimistic, stored_at=stored_at)
        if basis != self._basis(read, last, kept) or self.no_statistics(read).members:
            return None
        plan = replace(kept.plan, direct=commands[0], branches=commands[1:])
        return Prepared(plan, known, kept.collections)

    def _common(self, read: Read) -> frozenset[object]:
        return self._provider.collector.common_values(read.namespace)

    def _basis(self, read: Read, last: SummarySnapshot, prepared: Prepared) -> object:
        """What a kept plan depends on."""
        sampled = self._provider.collector.sampled_at(read.namespace)
        return sampled, last.indexes if prepared.served else last.revision

    def _keep(self, read: Read, last: SummarySnapshot, prepared: Prepared) -> Prepared:
        plan, known = prepared.plan, prepared.known
        if read.is_ordinary and read.is_small:
            # Summaries are large, and must not be kept alive by a plan.
            bare = replace(plan, target=PlanningContext(), direct={}, branches=())
            kept = replace(prepared, plan=bare, known=Statistics(stored_at=known.stored_at))
            commands = [plan.direct, *plan.branches]
            self._kept.keep(read, self._common(read), commands, plan.free, (kept, self._basis(read, last, prepared)))
        return prepared

    async def prepare(self, read: Read, trace: Trace, *, thorough: bool = False, optimism: bool = False) -> Prepared:
        await access.admit(read.operation, read.collection, self._provider.names.members)
        known, interesting = self.no_statistics(read), InterestingKeys.of(read)
        last = None if read.is_virtual else self._provider.catalog.peek(read.namespace)
        estimates = await self._provider.collector.estimates(read.namespace, last) if last else None
        most_fetched = costs.WORTH_WALKING if interesting else math.inf
        if not read.is_virtual and costs.is_quick(read.query.tree.plain, last, estimates, most_fetched):
            prepared = await self.plan(read, known, trace, snapshot=may_read_snapshot(read), thorough=thorough)
            return replace(prepared, served="an index serves a plain condition")
        lookup = None
        if last and estimates and (plan := self._lookup(read, last, estimates, most_fetched)):
            trace.end_phase("rewriting")
            lookup = Prepared(plan, known, [read.collection], "indexes serve every stored path of a condition")
            if plan.free is not None or plan.fetched <= costs.WORTH_PRUNING:
                return self._keep(read, last, lookup)
        if optimism and may_read_snapshot(read) and not known.members:
            with suppress(RewritingError):  # A current summary may not cause it.
                if (optimistic := await self._optimistic(read, interesting, estimates)) is not None:
                    trace.end_phase("summary")
                    prepared = await self.plan_with(read, optimistic, trace)
                    return self._keep(read, optimistic.coverage, prepared) if optimistic.coverage else prepared
        if read.can_use_snapshot:
            patient = thorough or self._mode == "fanout"
            wait = costs.PATIENT_WAIT if patient else costs.worthwhile_wait(self.documents(read))
            wait = min(wait, costs.LOOKUP_WAIT) if lookup and not patient else wait
            known = await self.learn(read, interesting, known, max(wait, costs.LONGEST_WAIT) if interesting else wait)
        trace.end_phase("summary")
        if lookup and known.summary is None:
            return lookup
        return await self.plan(read, known, trace, snapshot=may_read_snapshot(read), thorough=thorough)

    def documents(self, read: Read) -> int:
        last = self._provider.catalog.peek(read.namespace)
        return last.documents if last else 0

    def no_statistics(self, read: Read) -> Statistics:
        preference, address = read.operation.read_preference, read.operation.client.address
        members = self._pool.preferred_members(preference) if preference else []
        # A driver that has reached a secondary, or a member that it prefers, has made its choice.
        chosen = self._mode != "fanout" and bool(members) and (address in members or self._pool.is_secondary(address))
        if not members or chosen or not read.can_leave_connection:
            return _NO_STATISTICS
        return Statistics(members=members)

    def _lookup(self, read: Read, last: SummarySnapshot, estimates: Estimates, most_fetched: float) -> Plan | None:
        if self._mode == "fanout" or len(last.indexes) < 2 or "hint" in read.command:
            return None
        if read.query.is_plain or not read.is_small:
            return None
        unbounded, failed = read.asking.unbounded, ("lookup", read.shape)
        if unbounded.get(failed):
            return None
        try:
            return lookup_plan(read, last, estimates, most_fetched)
        except (NeedsSummary, LimitExceeded):
            unbounded.put(failed, True)
            return None

    async def _optimistic(
        self, read: Read, interesting: InterestingKeys | None, estimates: Estimates | None
    ) -> Statistics | None:
        known = self._provider.optimistic(read.operation, read.collection)
        if known is None or (coverage := known.coverage) is None:
            return None
        known = replace(known, estimates=estimates)
        if interesting is None or not (sources := await self._sources(read, interesting, known)):
            return known
        keys = tuple(sources.values())
        path_statistics = self._provider.collector.path_statistics(read.namespace, keys, coverage, time.monotonic())
        return replace(known, stored_at=(interesting, list(sources), path_statistics)) if path_statistics else None

    async def _sources(
        self, read: Read, interesting: InterestingKeys, known: Statistics
    ) -> dict[str, tuple[KeySource, ...]]:
        if known.coverage is None or known.coverage.documents < costs.WORTH_WALKING:
            return {}
        return await self._threads.run(
            read.operation,
            lambda seconds: interesting.sources(read, target_for(read, known, seconds)),
            inline=read.is_small,
        )

    async def learn(
        self, read: Read, interesting: InterestingKeys | None, default: Statistics, wait: float
    ) -> Statistics:
        """The summaries if they are current in time, with what else a plan can use."""
        collector, namespace = self._provider.collector, read.namespace
        if read.asking.unbounded.get(read.shape):
            wait = max(wait, costs.PATIENT_WAIT)
        for attempt in range(2):
            asked_at = time.monotonic()
            known = await self._provider.within(read.operation, read.collection, wait, default)
            if (coverage := known.coverage) is None:
                break
            estimates = None if read.is_virtual else await collector.estimates(namespace, coverage)
            known = replace(known, estimates=estimates, snapshot=None if read.reads_others else known.snapshot)
            if interesting is None or not (sources := await self._sources(read, interesting, known)):
                break
            keys = tuple(sources.values())
            if path_statistics := collector.path_statistics(namespace, keys, coverage, asked_at):
                return replace(known, stored_at=(interesting, list(sources), path_statistics))
            patience = min(costs.LONGEST_WAIT + coverage.documents * costs.SURVEY, read.operation.seconds_left() / 2)
            if attempt or not await collector.prepare(namespace, keys, coverage, max(wait, patience)):
                break
        return known

    async def plan(
        self, read: Read, known: Statistics, trace: Trace, *, snapshot: bool, thorough: bool = False
    ) -> Prepared:
        unbounded = read.asking.unbounded
        if known.summary is not None or not unbounded.get(read.shape):
            try:
                return await self.plan_with(read, known, trace, thorough)
            except RewritingError as error:
                if known.summary is not None or not statistics.needs_summary(error):
                    raise
            unbounded.put(read.shape, True)
        among = await self._threads.run(read.operation, partial(candidates_of, read), inline=read.is_small)
        known = await self._provider.at_any_cost(read.operation, read.collection, snapshot=snapshot, among=among)
        trace.end_phase("summary")
        return await self.plan_with(read, known, trace, thorough)

    async def plan_with(self, read: Read, known: Statistics, trace: Trace, thorough: bool = False) -> Prepared:
        if read.is_virtual and known.coverage and known.coverage.partitions:
            collections = list(dict.fromkeys(partition.collection for partition in known.coverage.partitions))
        else:
            collections = await self._provider.names.members(read.operation, read.collection)
        try:
            can_fan_out = not self._pool.is_router(read.operation.client.address)
            work = partial(make_plan, read, collections, known, PlannerOptions(self._mode, can_fan_out, thorough))
            return Prepared(await self._threads.run(read.operation, work, inline=read.is_small), known, collections)
        finally:
            trace.end_phase("rewriting")


def may_read_snapshot(read: Read) -> bool:
    return read.can_use_snapshot and not read.reads_others
