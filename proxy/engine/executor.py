"""The course of one read: find its plan, fix the moment to read at, and run the operators.

A summary is true of one moment, and on a replica set a read that uses one is made at that moment. Under
`--sole-writer`, or when other collections are read too, the present is read instead, and the answer is kept only if
the plan still holds once the answer is complete. A short read whose summary is only taken to be current is made first,
since its reply tells whether anything has been written since.

MongoDB keeps a snapshot for minutes only, so a cursor at one is not left with the client. A short answer comes in one
reply. A long one is begun again on the proxy's own connections, which read it onto disk if the client is slow.
"""

from dataclasses import replace
from functools import partial
from typing import Final

from proxy.base.errors import Code, CommandError
from proxy.base.tracing import Trace, counters, plans
from proxy.cursors.registry import Cursors
from proxy.cursors.sorted_merge import NoSortKey
from proxy.engine import unreplicated
from proxy.engine.operators.fan_out import FanOut, dry_run
from proxy.engine.operators.operator import Backoff, Execution, LongRead, Relay
from proxy.engine.planner import NO_STATISTICS, Planned, Planner
from proxy.engine.prepared import Prepare, ReaderFor
from proxy.engine.readers import (
    LatestReader,
    NotLatest,
    NoTransaction,
    QuietReader,
    Reader,
    SnapshotReader,
    TransactionReader,
)
from proxy.engine.statements.statement import Statement
from proxy.metadata import costs, read_times
from proxy.metadata.statistics import Statistics, StatisticsProvider
from proxy.mongo import access, raw
from proxy.mongo.pool import Pool
from proxy.mongo.replies import Page
from rewriting.base.errors import Unsupported
from rewriting.filters import quirks

POOL_UNUSABLE: Final = frozenset({Code.Unauthorized, Code.AuthenticationFailed, Code.HostUnreachable})
"""Errors of the proxy's own connections, after which the read is tried on the client's."""
_NO_SNAPSHOT: Final = frozenset(
    {Code.SnapshotTooOld, Code.SnapshotUnavailable, Code.StaleChunkHistory, Code.MigrationConflict}
)
_JOIN_TRIES: Final = 3
_MOST_SPOOLED: Final = 5_000_000
"""A collection of more documents might not be read onto disk before its snapshot expires."""


class Executor:
    def __init__(self, mode: str, planner: Planner, provider: StatisticsProvider, pool: Pool, cursors: Cursors) -> None:
        """`mode` is the value of `--plan`."""
        self._mode = mode
        self._keeps_cursors = mode != "direct"
        """Under `--plan direct`, a balancer may send a cursor's `getMore` to another proxy."""
        self._planner = planner
        self._provider = provider
        self._pool = pool
        self._cursors = cursors
        self._quiet = Backoff()
        """Whether the latest snapshot has lately been the present."""

    async def execute(
        self, statement: Statement, trace: Trace, prepare: Prepare | None = None, tries: int = _JOIN_TRIES
    ) -> bytes | None:
        """None if the client's command can go to MongoDB as it is. `prepare` is told of a read that can be repeated."""
        planner, shape = self._planner, self._planner.shape_of(statement)
        planned = planner.cached(statement, shape) or await planner.plan(statement, shape, trace, optimism=True)
        is_relayed = isinstance(planned.physical.root, Relay) and planned.statistics.summaries is None
        if not is_relayed or statement.may_hide_a_key:
            raw.require_exact(statement.original.encoded, statement.operation.command)
        if is_relayed:
            trace.plan = "plain"
            plans[Relay.name] += 1
            if prepare and planned.logical is None:
                prepare(planned, None, trace.plan)
            return None
        snapshot = True
        try:
            reply = await self._run_optimistically(planned, trace) if planned.statistics.optimistic else None
            if reply is None:
                planned = await planner.plan(statement, shape, trace) if planned.statistics.optimistic else planned
                reply = await self._run(planned, trace)
            known = planned.statistics
            if (known.summaries is None and not known.joined) or await self._may_keep(planned, reply):
                if prepare and trace.seconds < costs.WORTH_PREPARING and (reader := _reader_to_repeat(planned)):
                    prepare(planned, reader, trace.plan)
                return reply
            if known.joined and tries > 1:  # A joined collection's statistics have changed, and are now known again.
                counters["replans"] += 1
                return await self.execute(statement, trace, tries=tries - 1)
        except LongRead:
            pass
        except CommandError as error:
            if not _is_outdated(error, planned):
                raise
            snapshot = False
        counters["replans"] += 1
        default = planner.default_statistics(statement)
        return await self._run(await planner.plan_or_scan(statement, shape, default, trace, snapshot=snapshot), trace)

    async def _run_optimistically(self, planned: Planned, trace: Trace) -> bytes | None:
        """None if the summaries turn out not to have been current."""
        statement = planned.statement
        confirm = partial(self._provider.confirm, statement.operation, statement.collection, planned.statistics)
        if planned.physical.seconds >= costs.WORTH_PROVING_FIRST:
            return await self._run(planned, trace) if await confirm() else None
        try:
            reply = await self._run(planned, trace)
        except CommandError:
            if await confirm():
                raise
            return None
        confirmed = False
        try:
            confirmed = await confirm()
        finally:
            if not confirmed:
                await self._abandon(statement, reply)
        return reply if confirmed else None

    async def _abandon(self, statement: Statement, reply: bytes) -> None:
        if not statement.original.has_cursor:
            return
        if (page := Page.of(raw.wrap(reply))).cursor_id in self._cursors:
            self._cursors.abandon(page.cursor_id)
        else:
            await statement.operation.kill(page)

    def execution(self, planned: Planned, reader: Reader) -> Execution:
        return Execution(planned.statement.original, planned.constants, reader, self._cursors, self._keeps_cursors)

    async def _run(self, planned: Planned, trace: Trace) -> bytes:
        """Raises `LongRead` for a long read that had better do without its summary."""
        physical, known, statement = planned.physical, planned.statistics, planned.statement
        operation, original = statement.operation, statement.original
        trace.plan = physical.route if known.summary or not statement.binding.has_moves else "moves"
        if known.summary is not None:
            counters["pruned_queries"] += 1
            counters["skipped_partitions"] += physical.skipped
        try:
            if physical.fan_out or (known.members and physical.route != "nothing"):
                if (reply := await self._run_elsewhere(planned, known)) is not None:
                    return reply
                trace.plan = "direct"
            if physical.collections[1:]:
                await access.require_all(operation, physical.collections)
            if physical.needs_dry_run:
                await dry_run(original, original.collection if original.binding.own.view else physical.collections[0])
            if physical.unknown_option:
                raise Unsupported(f"the option {physical.unknown_option!r} of {original.name} cannot go with reasoning")
            if known.snapshot is not None:
                return await self._at_summary(planned, trace)
            return await (
                self._at_one_moment(planned) if physical.needs_snapshot else self._on(planned, Reader(operation))
            )
        except CommandError as error:
            # A role may read a view and not its collection, which the plan names instead.
            if error.code != Code.Unauthorized or not (statement.binding.own.view and statement.can_leave_connection):
                raise
            if (reply := await self._run_elsewhere(planned, await self._snapshot_for(planned) or known)) is None:
                raise
            return reply
        finally:
            trace.end_phase("execution")

    async def _on(self, planned: Planned, reader: Reader) -> bytes:
        reply = await planned.physical.root.run(self.execution(planned, reader))
        plans[reader.name] += 1
        planned.reader = reader
        return reply

    async def _in_one_reply(self, planned: Planned, reader: Reader) -> bytes | None:
        """Runs the plan for an answer that fits one reply. None if it is too long."""
        short = planned.physical.short
        try:
            reply = await self._on(planned, reader)
        except LongRead:
            short.missed()
            return None
        short.hit()
        return reply

    async def _run_elsewhere(self, planned: Planned, known: Statistics) -> bytes | None:
        """Runs the read on the proxy's own connections. None if it has to run on the client's after all."""
        # A plan that the proxy chose must not make a read fail for the proxy's limits.
        if self._mode != "fanout" and not self._cursors.has_room:
            return None
        physical, statement = planned.physical, planned.statement
        fan_out = physical.fan_out or FanOut([physical.send.command], is_whole=True)
        try:
            running = fan_out.run(statement, planned.constants, known, physical.collections, self._pool, self._cursors)
            return await statement.operation.in_time(running)
        except CommandError as error:
            if error.code not in {*POOL_UNUSABLE, quirks.CANNOT_PLAN_BOUND} and not isinstance(error, NoSortKey):
                raise
            return None

    async def _at_summary(self, planned: Planned, trace: Trace) -> bytes:
        statement, known = planned.statement, planned.statistics
        reader = SnapshotReader(statement.operation, known.read_concern)
        if planned.physical.short.is_due() and (reply := await self._in_one_reply(planned, reader)) is not None:
            return reply
        if self._does_without_summary(planned):
            raise LongRead
        spools = statement.can_leave_connection and self._planner.documents(statement) <= _MOST_SPOOLED
        spools = spools and not planned.physical.fan_out
        if spools and (reply := await self._run_elsewhere(planned, known)) is not None:
            return reply
        present = replace(known, snapshot=None, members=(), optimistic=False)
        planned = await self._planner.plan_with(statement, planned.shape, present, trace)
        return await self._run(replace(planned, physical=replace(planned.physical, fan_out=None)), trace)

    def _does_without_summary(self, planned: Planned) -> bool:
        """Whether a long read is planned again without its summary, so that it does not depend on that snapshot."""
        known, statement = planned.statistics, planned.statement
        can_do_without = known.paths is None and not self._planner.is_unbounded(statement)
        return can_do_without and (statement.binding.options.bare or known.snapshot is None)

    async def _may_keep(self, planned: Planned, reply: bytes) -> bool:
        """Whether the first reply of a plan that used a summary stands. If not, its cursor is closed."""
        statement, known = planned.statement, planned.statistics
        for name, (_, paths) in known.joined.items():
            if await self._provider.paths_of(statement.operation, name, paths.keys, proved=True) is not paths:
                await self._abandon(statement, reply)
                return False
        if (
            known.joined
            or planned.physical.route == "nothing"
            or (known.snapshot is not None and not planned.physical.fan_out)
        ):
            return True
        is_open = statement.original.has_cursor and Page.of(raw.wrap(reply)).cursor_id
        if not is_open:
            return known.snapshot is not None or await self._still_holds(planned)
        if self._does_without_summary(planned):
            await self._abandon(statement, reply)
            return False
        return True

    async def _still_holds(self, planned: Planned) -> bool:
        now = await self._planner.learn(planned.statement, planned.shape, NO_STATISTICS, costs.LONGEST_WAIT)
        if now.summaries is None:
            return False
        now = replace(now, snapshot=None, estimates=planned.statistics.estimates)
        before, after = (
            planned.logical,
            (await self._planner.plan_with(planned.statement, planned.shape, now, Trace())).logical,
        )
        assert before is not None and after is not None
        return (before.command, before.branches) == (after.command, after.branches)

    def first_reader(self, planned: Planned) -> type[Reader]:
        """How a short read with this plan fixes its moment."""
        statement, address = planned.statement, planned.statement.operation.client.address
        if planned.statistics.snapshot is not None:
            return SnapshotReader
        if not planned.physical.needs_snapshot or not read_times.is_ours_to_choose(statement.operation):
            return Reader
        if statement.writes or self._pool.is_standalone(address):
            return unreplicated.RepeatingReader
        return (
            TransactionReader if read_times.can_read_in_transaction(self._pool, statement.operation) else SnapshotReader
        )

    async def _at_one_moment(self, planned: Planned) -> bytes:
        statement, kind = planned.statement, self.first_reader(planned)
        operation = statement.operation
        if kind is Reader:
            return await self._on(planned, Reader(operation))
        may_be_short = planned.physical.short.is_due()
        if kind is TransactionReader and may_be_short:
            try:
                if (reply := await self._at_present(planned)) is not None:
                    return reply
                may_be_short = False
            except NoTransaction:
                pass
        try:
            if kind is not unreplicated.RepeatingReader and (known := await self._snapshot_for(planned)) is not None:
                return await self._at_snapshot(planned, known, may_be_short)
        except CommandError as error:
            if error.code not in _NO_SNAPSHOT:
                raise
        return await unreplicated.answer(self._planner, planned, self._on)

    async def _at_present(self, planned: Planned) -> bytes | None:
        """One moment of a primary's newest data. None if the answer is too long for one reply."""
        statement, operation = planned.statement, planned.statement.operation
        if not (statement.selects_for_write or statement.binding.is_sharded) and self._quiet.is_due():
            try:
                reply = await self._in_one_reply(planned, LatestReader(operation))
            except NotLatest:
                self._quiet.missed()
            else:
                self._quiet.hit()
                return reply
        return await self._in_one_reply(planned, TransactionReader(operation))

    async def _snapshot_for(self, planned: Planned) -> Statistics | None:
        names = list(planned.statement.binding.names or planned.physical.collections)
        moment = await read_times.latest_snapshot(self._pool, planned.statement.operation, names)
        return None if moment is None else replace(planned.statistics, snapshot=moment[0], gossip=moment[1])

    async def _at_snapshot(self, planned: Planned, known: Statistics, may_be_short: bool) -> bytes:
        statement = planned.statement
        reader = SnapshotReader(statement.operation, known.read_concern)
        if (may_be_short or not statement.original.has_cursor) and (reply := await self._in_one_reply(planned, reader)):
            return reply
        spools = self._keeps_cursors and statement.can_leave_connection
        if spools and (reply := await self._run_elsewhere(planned, known)) is not None:
            return reply
        # This cursor is MongoDB's own, and fails with `SnapshotTooOld` if it is read too slowly.
        return await self._on(planned, SnapshotReader(statement.operation, known.read_concern, expires=False))


def _reader_to_repeat(planned: Planned) -> ReaderFor | None:
    """The reader for the next read of this shape, if that needs nothing of the executor but a reader."""
    physical, known, kind = planned.physical, planned.statistics, type(planned.reader)
    if planned.logical or physical.fan_out or physical.collections[1:] or physical.needs_dry_run:
        return None
    if planned.reader is None or known.joined or known.members:
        return None
    if known.summaries is not None:
        statement = planned.statement
        is_quiet = known.optimistic and statement.operation.clock == known.snapshot and not statement.binding.is_sharded
        return partial(QuietReader, moment=known.read_concern) if is_quiet else None
    serving = (LatestReader, TransactionReader) if physical.needs_snapshot else (Reader,)
    return next((each for each in serving if each is kind), None)


def _is_outdated(error: CommandError, planned: Planned) -> bool:
    """Whether the read failed because the summaries' snapshot has expired, or an index they list was dropped."""
    if planned.statistics.summaries is None:
        return False
    is_hinted = "hint" not in planned.statement.command and "hint" in error.message
    return error.code in {*_NO_SNAPSHOT, Code.QueryPlanKilled} or (is_hinted and error.code == Code.BadValue)
