"""Running reads on the proxy's own connections. MongoDB first lets the client in, on the client's connection."""

import asyncio
import random
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Final

from bson.raw_bson import RawBSONDocument

from proxy.base.errors import CommandError
from proxy.base.tracing import counters
from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.registry import Cursors
from proxy.cursors.streams import Concatenation
from proxy.engine.planning.planner import Plan
from proxy.engine.reads import Read
from proxy.metadata.statistics import Statistics
from proxy.mongo import access, raw
from proxy.mongo.operation import API_FIELDS, SESSION_FIELDS, Command, Operation
from proxy.mongo.pool import Host, Pool
from proxy.mongo.replies import Page, times_of

_CLIENTS_OWN: Final = frozenset({*SESSION_FIELDS, "batchSize", "singleBatch", "cursor", "noCursorTimeout"})
_WINDOW: Final = "minSnapshotHistoryWindowInSeconds"
_DEFAULT_WINDOW_SECONDS: Final = 300
_BRIEF_SECONDS: Final = 0.2
"""Most cursors have ended by then."""


async def dry_run(read: Read, collection: str) -> RawBSONDocument:
    """Run the client's own command on no documents. MongoDB checks its login, session and options."""
    command = read.native(read.nothing(collection))
    if "min" not in command and "max" not in command:
        command.pop("hint", None)  # It would force a scan.
    reply = await read.operation.read(command)
    if read.has_cursor:
        await read.operation.kill(Page.of(reply))
    return reply


def for_pool(operation: Operation, command: Command, known: Statistics) -> Command:
    own = {name: value for name, value in command.items() if name not in _CLIENTS_OWN}
    return own | operation.fields("readConcern", *API_FIELDS) | known.read_concern | operation.time_limit()


class FanOut:
    def __init__(self, pool: Pool, cursors: Cursors) -> None:
        self.pool = pool
        self.cursors = cursors

    @property
    def has_room(self) -> bool:
        return self.cursors.buffers.roomy and not self.cursors.full

    async def run(self, read: Read, plan: Plan, known: Statistics, collections: Sequence[str]) -> bytes:
        """A plan without branches goes whole to one of the preferred members."""
        operation = read.operation
        times = times_of(await dry_run(read, collections[0]))
        await access.require_all(operation, collections)
        commands = [for_pool(operation, command, known) for command in plan.branches or [plan.direct]]
        members = random.sample(known.members, len(known.members)) or [operation.client.address]
        counters["fan_outs"] += 1
        counters["branches"] += len(commands)
        if not read.has_cursor and "aggregate" not in commands[0]:
            return raw.bytes_of(await self.pool.run(members[0], operation.database, commands[0]))
        trunk = FanOutState(self.pool, self.cursors.buffers, operation.database, len(commands), times)
        branches = [Branch(trunk, members[number % len(members)], command) for number, command in enumerate(commands)]
        feed = read.merged(trunk, branches) if plan.branches else Concatenation(trunk, branches)
        if known.snapshot and read.has_cursor:
            feed.outlive_snapshot(partial(self._until_snapshot_ages, members[0]))
        return await read.reply(feed, collections, self.cursors)

    async def _until_snapshot_ages(self, member: Host) -> None:
        """MongoDB keeps a snapshot for a time, of which most is left for reading it onto disk."""
        await asyncio.sleep(_BRIEF_SECONDS)
        window = _DEFAULT_WINDOW_SECONDS
        with suppress(CommandError):  # The account need not be allowed to ask.
            window = (await self.pool.run(member, "admin", {"getParameter": 1, _WINDOW: 1})).get(_WINDOW, window)
        await asyncio.sleep(window / 5)
