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

from proxy.execution import costs, knowledge
from proxy.execution.knowledge import Informant, Knowledge
from proxy.execution.planning.candidates import candidates_of
from proxy.execution.planning.forms import KeptCommands
from proxy.execution.planning.planner import Freedom, Plan, lookup_plan, make_plan, target_for
from proxy.execution.reads import Read
from proxy.execution.statistics import Trace
from proxy.execution.threads import RewritingThreads
from proxy.execution.walking.walks import Wants
from proxy.mongo import access
from proxy.mongo.pool import Pool
from rewriting.base.errors import LimitExceeded, NeedsSummary, RewritingError
from rewriting.filters.sources import KeySource
from rewriting.logic.estimates import Estimates
from rewriting.logic.target import Target
from summaries.base.coverage import Coverage

_IGNORANT: Final = Knowledge()


@dataclass(frozen=True, slots=True)
class Prepared:
    plan: Plan
    known: Knowledge
    collections: Sequence[str]
    """The real collections behind the name, skipped ones included."""
    served: str | None = None
    """Why no summary was asked for."""


class Preparer:
    def __init__(self, mode: str, informant: Informant, threads: RewritingThreads, pool: Pool) -> None:
        """`mode` is the value of `--plan`."""
        self._mode = mode
        self._informant = informant
        self._threads = threads
        self._pool = pool
        self._kept: KeptCommands[tuple[Prepared, object]] = KeptCommands()

    def recall(self, read: Read) -> Prepared | None:
        """The kept plan of the read's form, with the read's constants."""
        last, surveyor = self._informant.catalog.peek(read.namespace), self._informant.surveyor
        if last is None or not read.is_small or (found := self._kept.recall(read, self._common(read))) is None:
            return None
        (kept, basis), commands = found
        known = kept.known
        if not kept.served:
            if (presumed := self._informant.presumed(read.caller, read.collection)) is None:
                return None
            homes = known.homes
            if homes and surveyor.whereabouts(read.namespace, homes[2].keys, last, time.monotonic()) is not homes[2]:
                return None
            known = replace(presumed, homes=homes)
        if basis != self._basis(read, last, kept) or self.ignorance(read).members:
            return None
        plan = replace(kept.plan, direct=commands[0], branches=commands[1:])
        return Prepared(plan, known, kept.collections)

    def _common(self, read: Read) -> frozenset[object]:
        return self._informant.surveyor.common_values(read.namespace)

    def _basis(self, read: Read, last: Coverage, prepared: Prepared) -> object:
        """What a kept plan depends on."""
        sampled = self._informant.surveyor.sampled_at(read.namespace)
        return sampled, last.indexes if prepared.served else last.revision

    def _keep(self, read: Read, last: Coverage, prepared: Prepared) -> Prepared:
        plan, known = prepared.plan, prepared.known
        if read.is_ordinary and read.is_small:
            # Summaries are large, and must not be kept alive by a plan.
            bare = replace(plan, target=Target(), direct={}, branches=())
            kept = replace(prepared, plan=bare, known=Knowledge(homes=known.homes))
            commands = [plan.direct, *plan.branches]
            self._kept.keep(read, self._common(read), commands, plan.free, (kept, self._basis(read, last, prepared)))
        return prepared

    async def prepare(self, read: Read, trace: Trace, *, thorough: bool = False, presume: bool = False) -> Prepared:
        await access.admit(read.caller, read.collection, self._informant.names.members)
        known, wants = self.ignorance(read), Wants.of(read)
        last = None if read.is_virtual else self._informant.catalog.peek(read.namespace)
        estimates = await self._informant.surveyor.estimates(read.namespace, last) if last else None
        most_fetched = costs.WORTH_WALKING if wants else math.inf
        if not read.is_virtual and costs.is_quick(read.query.tree.plain, last, estimates, most_fetched):
            prepared = await self.plan(read, known, trace, snapshot=may_read_snapshot(read), thorough=thorough)
            return replace(prepared, served="an index serves a plain condition")
        lookup = None
        if last and estimates and (plan := self._lookup(read, last, estimates, most_fetched)):
            trace.end_phase("rewriting")
            lookup = Prepared(plan, known, [read.collection], "indexes serve every stored path of a condition")
            if plan.free is not None or plan.fetched <= costs.WORTH_PRUNING:
                return self._keep(read, last, lookup)
        if presume and may_read_snapshot(read) and not known.members:
            with suppress(RewritingError):  # A current summary may not cause it.
                if (presumed := await self._presume(read, wants, estimates)) is not None:
                    trace.end_phase("summary")
                    prepared = await self.plan_with(read, presumed, trace)
                    return self._keep(read, presumed.coverage, prepared) if presumed.coverage else prepared
        if read.can_use_snapshot:
            patient = thorough or self._mode == "fanout"
            wait = costs.PATIENT_WAIT if patient else costs.worthwhile_wait(self.documents(read))
            wait = min(wait, costs.LOOKUP_WAIT) if lookup and not patient else wait
            known = await self.learn(read, wants, known, max(wait, costs.LONGEST_WAIT) if wants else wait)
        trace.end_phase("summary")
        if lookup and known.summary is None:
            return lookup
        return await self.plan(read, known, trace, snapshot=may_read_snapshot(read), thorough=thorough)

    def documents(self, read: Read) -> int:
        last = self._informant.catalog.peek(read.namespace)
        return last.documents if last else 0

    def ignorance(self, read: Read) -> Knowledge:
        preference, address = read.caller.read_preference, read.caller.client.address
        members = self._pool.preferred_members(preference) if preference else []
        # A driver that has reached a secondary, or a member that it prefers, has made its choice.
        chosen = self._mode != "fanout" and bool(members) and (address in members or self._pool.is_secondary(address))
        if not members or chosen or not read.can_leave_connection:
            return _IGNORANT
        return Knowledge(members=members)

    def _lookup(self, read: Read, last: Coverage, estimates: Estimates, most_fetched: float) -> Plan | None:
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

    async def _presume(self, read: Read, wants: Wants | None, estimates: Estimates | None) -> Knowledge | None:
        known = self._informant.presumed(read.caller, read.collection)
        if known is None or (coverage := known.coverage) is None:
            return None
        known = replace(known, estimates=estimates)
        if wants is None or not (sources := await self._sources(read, wants, known)):
            return known
        keys = tuple(sources.values())
        whereabouts = self._informant.surveyor.whereabouts(read.namespace, keys, coverage, time.monotonic())
        return replace(known, homes=(wants, list(sources), whereabouts)) if whereabouts else None

    async def _sources(self, read: Read, wants: Wants, known: Knowledge) -> dict[str, tuple[KeySource, ...]]:
        if known.coverage is None or known.coverage.documents < costs.WORTH_WALKING:
            return {}
        return await self._threads.run(
            read.caller, lambda seconds: wants.sources(read, target_for(read, known, seconds)), inline=read.is_small
        )

    async def learn(self, read: Read, wants: Wants | None, ignorant: Knowledge, wait: float) -> Knowledge:
        """The summaries if they are current in time, with what else a plan can use."""
        surveyor, namespace = self._informant.surveyor, read.namespace
        if read.asking.unbounded.get(read.shape):
            wait = max(wait, costs.PATIENT_WAIT)
        for attempt in range(2):
            asked_at = time.monotonic()
            known = await self._informant.within(read.caller, read.collection, wait, ignorant)
            if (coverage := known.coverage) is None:
                break
            estimates = None if read.is_virtual else await surveyor.estimates(namespace, coverage)
            known = replace(known, estimates=estimates, snapshot=None if read.reads_others else known.snapshot)
            if wants is None or not (sources := await self._sources(read, wants, known)):
                break
            keys = tuple(sources.values())
            if whereabouts := surveyor.whereabouts(namespace, keys, coverage, asked_at):
                return replace(known, homes=(wants, list(sources), whereabouts))
            patience = min(costs.LONGEST_WAIT + coverage.documents * costs.SURVEY, read.caller.seconds_left() / 2)
            if attempt or not await surveyor.prepare(namespace, keys, coverage, max(wait, patience)):
                break
        return known

    async def plan(
        self, read: Read, known: Knowledge, trace: Trace, *, snapshot: bool, thorough: bool = False
    ) -> Prepared:
        unbounded = read.asking.unbounded
        if known.summary is not None or not unbounded.get(read.shape):
            try:
                return await self.plan_with(read, known, trace, thorough)
            except RewritingError as error:
                if known.summary is not None or not knowledge.needs_summary(error):
                    raise
            unbounded.put(read.shape, True)
        among = await self._threads.run(read.caller, partial(candidates_of, read), inline=read.is_small)
        known = await self._informant.at_any_cost(read.caller, read.collection, snapshot=snapshot, among=among)
        trace.end_phase("summary")
        return await self.plan_with(read, known, trace, thorough)

    async def plan_with(self, read: Read, known: Knowledge, trace: Trace, thorough: bool = False) -> Prepared:
        if read.is_virtual and known.coverage and known.coverage.partitions:
            collections = list(dict.fromkeys(partition.collection for partition in known.coverage.partitions))
        else:
            collections = await self._informant.names.members(read.caller, read.collection)
        try:
            can_fan_out = not self._pool.is_router(read.caller.client.address)
            work = partial(make_plan, read, collections, known, Freedom(self._mode, can_fan_out, thorough))
            return Prepared(await self._threads.run(read.caller, work, inline=read.is_small), known, collections)
        finally:
            trace.end_phase("rewriting")


def may_read_snapshot(read: Read) -> bool:
    return read.can_use_snapshot and not read.reads_others
