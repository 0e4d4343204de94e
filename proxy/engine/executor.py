"""The course of one read: let the client in, learn what can be known in time, plan, run.

A summary is true of one moment, and on a replica set a read that uses one is made at that moment. Under
`--sole-writer`, or when other collections are read too, the present is read instead, and the answer is kept only if
the plan still holds once the answer is complete.

A short read whose summary is only presumed current is made first, since its reply tells whether anything has been
written since.

MongoDB keeps a snapshot for minutes only, so none of its cursors at a snapshot is left with a client. A short one is
read to its end. A long one is begun again: in the present, or on the proxy's own connections, which read it onto disk
if the client is slow.
"""

from dataclasses import replace
from functools import partial
from typing import Final

from proxy.base.errors import Code, CommandError
from proxy.base.settings import Settings
from proxy.base.tracing import Trace, counters
from proxy.cursors.sorted_merge import NoSortKey
from proxy.engine.fan_out import FanOut, dry_run
from proxy.engine.planning.preparer import Prepared, Preparer, may_read_snapshot
from proxy.engine.reads import Read
from proxy.engine.threads import RewritingThreads
from proxy.metadata import costs
from proxy.metadata.statistics import Statistics, StatisticsProvider
from proxy.mongo import access, raw
from proxy.mongo.operation import Operation
from proxy.mongo.replies import Page

POOL_UNUSABLE: Final = frozenset({Code.Unauthorized, Code.AuthenticationFailed, Code.HostUnreachable})
"""The client may still get its answer on its own connection, or else the error that is its own."""
_OUTDATED: Final = frozenset(
    {
        Code.SnapshotTooOld,
        Code.SnapshotUnavailable,
        Code.QueryPlanKilled,
        Code.StaleChunkHistory,
        Code.MigrationConflict,
    }
)
_SHORT_CURSOR: Final = 1000
"""How many documents after the first batch are read at once."""
_MOST_SPOOLED: Final = 5_000_000
"""A collection of more documents might not be read onto disk before its snapshot expires."""


class Executor:
    def __init__(
        self, settings: Settings, provider: StatisticsProvider, threads: RewritingThreads, fan_out: FanOut
    ) -> None:
        self.settings = settings
        self.provider = provider
        self.threads = threads
        self._fan_out = fan_out
        self._preparer = Preparer(settings.plan, provider, threads, fan_out.pool)

    def is_sharded(self, operation: Operation) -> bool:
        return self._fan_out.pool.is_router(operation.client.address)

    def recall(self, read: Read) -> Prepared | None:
        """The plan of a read whose form is known. It takes no rewriting."""
        return self._preparer.recall(read)

    async def prepare(self, read: Read, trace: Trace, *, thorough: bool = False) -> Prepared:
        return await self._preparer.prepare(read, trace, thorough=thorough)

    async def execute(self, read: Read, trace: Trace, recalled: Prepared | None = None) -> bytes:
        prepared = recalled or await self._preparer.prepare(read, trace, optimism=True)
        snapshot = may_read_snapshot(read)
        try:
            reply = await self._run_optimistic(read, prepared, trace) if prepared.known.optimistic else None
            if reply is None:
                prepared = await self._preparer.prepare(read, trace) if prepared.known.optimistic else prepared
                reply = await self._run(read, prepared, trace)
            if (answer := await self._settle(read, prepared, reply, trace)) is not None:
                return answer
        except CommandError as error:
            if not _is_outdated(error, prepared):
                raise
            snapshot = False
        counters["replans"] += 1
        prepared = await self._preparer.plan(read, self._preparer.no_statistics(read), trace, snapshot=snapshot)
        return await self._run(read, prepared, trace)

    async def _run_optimistic(self, read: Read, prepared: Prepared, trace: Trace) -> bytes | None:
        """None if the summaries turn out not to have been current."""
        confirm = partial(self.provider.confirm, read.operation, read.collection, prepared.known)
        if prepared.plan.seconds >= costs.WORTH_PROVING_FIRST:
            return await self._run(read, prepared, trace) if await confirm() else None
        try:
            reply = await self._run(read, prepared, trace)
        except CommandError:
            if await confirm():
                raise
            return None
        confirmed = False
        try:
            confirmed = await confirm()
        finally:
            if not confirmed and read.has_cursor:
                await self._abandon(read, Page.of(raw.wrap(reply)))
        return reply if confirmed else None

    async def _abandon(self, read: Read, page: Page) -> None:
        if page.cursor_id in self._fan_out.cursors:
            self._fan_out.cursors.abandon(page.cursor_id)
        else:
            await read.operation.kill(page)

    async def _run(self, read: Read, prepared: Prepared, trace: Trace) -> bytes:
        plan, known = prepared.plan, prepared.known
        trace.plan = plan.route
        counters["pruned_queries"] += known.summary is not None
        counters["skipped_partitions"] += len(plan.skipped)
        try:
            leaves = plan.branches or (known.members and plan.route != "nothing")
            if leaves and (reply := await self._run_elsewhere(read, prepared)) is not None:
                return reply
            if plan.branches:
                trace.plan = "direct"
            await access.require_all(read.operation, prepared.collections)
            if read.name not in plan.direct and read.needs_dry_run:
                await dry_run(read, prepared.collections[0])
            return await read.run(plan.direct | known.read_concern, self._fan_out.cursors)
        finally:
            trace.end_phase("execution")

    async def _run_elsewhere(self, read: Read, prepared: Prepared) -> bytes | None:
        """On the proxy's own connections. None if the client's own connection must do."""
        # A plan that the proxy chose must not make a read fail for the proxy's limits.
        if self.settings.plan != "fanout" and not self._fan_out.has_room:
            return None
        try:
            running = self._fan_out.run(read, prepared.plan, prepared.known, prepared.collections)
            return await read.operation.in_time(running)
        except CommandError as error:
            if error.code not in POOL_UNUSABLE and not isinstance(error, NoSortKey):
                raise
            return None

    async def _settle(self, read: Read, prepared: Prepared, reply: bytes, trace: Trace) -> bytes | None:
        """The answer, given the first reply of a plan. None if the read must be done again without summaries."""
        known, cursors = prepared.known, self._fan_out.cursors
        if known.coverage is None or prepared.plan.route == "nothing":
            return reply
        page = Page.of(raw.wrap(reply)) if read.has_cursor else None
        if page is None or not page.cursor_id:
            return reply if known.snapshot or await self._still_holds(read, prepared) else None
        # An unchanged application is given MongoDB's own cursor wherever that takes no summary.
        can_do_without = known.stored_at is None and not read.asking.unbounded.get(read.shape)
        does_without = can_do_without and (read.asking.bare or not known.snapshot)
        if page.cursor_id in cursors:
            if does_without:
                cursors.abandon(page.cursor_id)
            return None if does_without else reply
        if known.snapshot and len(prepared.collections) == 1 and self._fan_out.has_room:
            more = await read.operation.more(page, _SHORT_CURSOR)
            if not more.cursor_id and cursors.can_keep(more.batch):
                return await cursors.adopt(read.operation, page, more.batch)
        elif not (known.snapshot or does_without):
            return reply
        await read.operation.kill(page)
        return None if does_without else await self._begin_again(read, prepared, trace)

    async def _begin_again(self, read: Read, prepared: Prepared, trace: Trace) -> bytes:
        """A long cursor that is to keep its summary."""
        spools = read.can_leave_connection and self._preparer.documents(read) <= _MOST_SPOOLED
        spools &= not self.is_sharded(read.operation)
        if spools and not prepared.plan.branches and (reply := await self._run_elsewhere(read, prepared)) is not None:
            return reply
        prepared = await self._preparer.plan_with(read, replace(prepared.known, snapshot=None, members=()), trace)
        return await self._run(read, replace(prepared, plan=replace(prepared.plan, branches=())), trace)

    async def _still_holds(self, read: Read, prepared: Prepared) -> bool:
        stored_at = prepared.known.stored_at
        now = await self._preparer.learn(read, stored_at and stored_at[0], Statistics(), costs.LONGEST_WAIT)
        if now.coverage is None:
            return False
        now = replace(now, snapshot=None, estimates=prepared.known.estimates)
        before, after = prepared.plan, (await self._preparer.plan_with(read, now, Trace())).plan
        return (before.direct, before.branches) == (after.direct, after.branches)


def _is_outdated(error: CommandError, prepared: Prepared) -> bool:
    """Whether the read failed for what the summaries brought: a snapshot, or an index that has just been dropped."""
    hinted = any(part.hint for part in prepared.plan.parts)
    coverage = prepared.known.coverage
    return coverage is not None and (error.code in _OUTDATED or (hinted and error.code == Code.BadValue))
