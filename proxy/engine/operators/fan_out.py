"""Commands on the proxy's own connections, concatenated, summed or merged as the client reads."""

import asyncio
import random
from collections.abc import Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Final

from bson.raw_bson import RawBSONDocument

from proxy.base.errors import CommandError
from proxy.base.tracing import counters, plans
from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.registry import Cursors
from proxy.cursors.streams import Concatenation
from proxy.engine.statements.statement import Statement
from proxy.metadata.statistics import Statistics
from proxy.mongo import access, raw
from proxy.mongo.operation import API_FIELDS, SESSION_FIELDS, Command, Operation
from proxy.mongo.pool import MemberAddress, Pool
from proxy.mongo.replies import Page, times_of
from rewriting.filters.templates import Fill

_CLIENTS_OWN: Final = frozenset({*SESSION_FIELDS, "batchSize", "singleBatch", "cursor", "noCursorTimeout"})
_WINDOW: Final = "minSnapshotHistoryWindowInSeconds"
_DEFAULT_WINDOW_SECONDS: Final = 300
_BRIEF_SECONDS: Final = 0.2
"""Most cursors end within this time, and so never cost the `getParameter` for the snapshot window."""


async def dry_run(statement: Statement, collection: str) -> RawBSONDocument:
    """Run the client's own command on no documents. MongoDB checks its login, session and options."""
    assert not statement.writes
    command = statement.native(statement.nothing(collection))
    if "min" not in command and "max" not in command:
        command.pop("hint", None)  # It would force a scan.
    reply = await statement.operation.read(command)
    if statement.has_cursor:
        await statement.operation.kill(Page.of(reply))
    return reply


def for_pool(operation: Operation, command: Command, known: Statistics) -> Command:
    own = {name: value for name, value in command.items() if name not in _CLIENTS_OWN}
    return own | operation.fields("readConcern", *API_FIELDS) | known.read_concern | operation.time_limit()


@dataclass(frozen=True)
class FanOut:
    branches: Sequence[Fill]
    is_whole: bool = False
    """Whether its one branch is the whole command, sent there for a read preference or to outlast its snapshot."""

    def describe(self, constants: Sequence[Any]) -> dict[str, Any]:
        return {"operator": "fanOut", "commands": [branch(constants) for branch in self.branches]}

    async def run(
        self,
        statement: Statement,
        constants: Sequence[Any],
        known: Statistics,
        collections: Sequence[str],
        pool: Pool,
        cursors: Cursors,
    ) -> bytes:
        """A dry run on the client's connection comes first, so that MongoDB checks its privileges and options."""
        operation, original = statement.operation, statement.original
        readable = [original.collection] if original.binding.own.view else collections
        times = times_of(await dry_run(original, readable[0]))
        await access.require_all(operation, readable)
        commands = [for_pool(operation, branch(constants), known) for branch in self.branches]
        members = random.sample(known.members, len(known.members)) or [operation.client.address]
        counters["fan_outs"] += 1
        counters["branches"] += len(commands)
        plans["sendElsewhere" if self.is_whole else "fanOut"] += 1
        if not original.has_cursor and "aggregate" not in commands[0]:
            return raw.bytes_of(await pool.run(members[0], operation.database, commands[0]))
        state = FanOutState(pool, cursors.buffers, operation.database, len(commands), times)
        branches = [Branch(state, members[number % len(members)], command) for number, command in enumerate(commands)]
        stream = Concatenation(state, branches) if self.is_whole else statement.merged(state, branches)
        if not original.has_cursor:
            async with aclosing(stream.drain()) as batches:
                return original.reply_of([each async for batch in batches for each in batch], stream.times)
        if known.snapshot:
            stream.outlive_snapshot(partial(_until_snapshot_ages, pool, members[0]))
        return await cursors.open(operation, stream, original.collection, readable, original.cursor_options)


async def _until_snapshot_ages(pool: Pool, member: MemberAddress) -> None:
    """Waits for a fifth of the time that MongoDB keeps a snapshot. The rest is left for spooling the results."""
    await asyncio.sleep(_BRIEF_SECONDS)
    window = _DEFAULT_WINDOW_SECONDS
    with suppress(CommandError):  # The account need not be allowed to ask.
        window = (await pool.run(member, "admin", {"getParameter": 1, _WINDOW: 1})).get(_WINDOW, window)
    await asyncio.sleep(window / 5)
