"""What this process knows of the writes that want the first match of the same filter, as the workers of a queue do.

Left alone they would all read the same document, and all but one would have to read again. So they take turns to
read, and each is given several of the first matches to pick from.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Hashable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import Final

from proxy.mongo.operation import Command, fields_of
from proxy.writes.selection import WriteSelection
from rewriting.base.caches import Cache

_LONGEST_WAIT_SECONDS: Final = 1.0
"""The write whose turn it is may be blocked by another client's transaction."""
_WINDOW: Final = 4
_SHARED_WINDOW: Final = 9
_SHARES: Final = 2
_REMEMBERED_COLLECTIONS: Final = 1000
_CURRENT_IN_A_ROW: Final = 8
_BOUNDS: Final = frozenset({"$lt", "$lte", "$gt", "$gte"})


@dataclass
class _Window:
    query: Hashable
    begun: float
    found: list[Command]
    shares: int
    """How many more writes may use it. The rest of its documents are for writes that are still on their way."""


@dataclass
class Queue:
    writes: int = 0
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    _turns: int = 0
    _last: _Window | None = None

    async def window(self, selection: WriteSelection, since: float) -> tuple[list[Command], bool]:
        """The first few matches at some moment after `since`, and whether they were read just now.

        A write takes the first of them that still matches, so several can use one read.
        """
        options = fields_of(selection.statement.fields, "sort", "collation", "hint")
        query, last = (selection.moves, repr((selection.filter, options, selection.steps.variables))), self._last
        is_common = last is not None and last.query == query
        if last and is_common and last.begun > since and last.shares and last.found:
            last.shares -= 1
            return last.found, False
        begun = time.monotonic()
        found = await selection.first(_SHARED_WINDOW if is_common else _WINDOW)
        self._last = _Window(query, begun, found, _SHARES if is_common else 0)
        return found, True

    @asynccontextmanager
    async def turn(self, seconds_left: float) -> AsyncIterator[None]:
        """Waits for as long as turns go on ending. Writes that gave up for a long line would only lengthen it."""
        acquiring, deadline = asyncio.ensure_future(self._turn.acquire()), time.monotonic() + seconds_left
        try:
            seen = None
            while not acquiring.done() and seen != self._turns:
                seen = self._turns
                await asyncio.wait([acquiring], timeout=min(deadline - time.monotonic(), _LONGEST_WAIT_SECONDS))
            acquiring.cancel()
            yield
        finally:
            if acquiring.done() and not acquiring.cancelled():
                self._turns += 1
                self._turn.release()
            acquiring.cancel()


class Queues:
    def __init__(self) -> None:
        self._queues: dict[Hashable, Queue] = {}
        self._old_lately: Cache[str, int] = Cache(_REMEMBERED_COLLECTIONS)

    @contextmanager
    def joined(self, selection: WriteSelection) -> Iterator[Queue]:
        statement = selection.statement
        # A transaction sees no other write, and must not wait for one that it blocks.
        key = object() if selection.steps.in_transaction else (statement.namespace, _without_bounds(selection.filter))
        queue = self._queues.setdefault(key, Queue())
        queue.writes += 1
        try:
            yield queue
        finally:
            queue.writes -= 1
            if not queue.writes:
                del self._queues[key]

    def expects_old(self, namespace: str) -> bool:
        """If not, the statement is tried before its document is made current, which saves a command."""
        return bool(self._old_lately.get(namespace))

    def note(self, namespace: str, *, met_old: bool) -> None:
        left = self._old_lately.get(namespace) or 1
        self._old_lately.put(namespace, _CURRENT_IN_A_ROW if met_old else left - 1)


def _without_bounds(value: object) -> Hashable:
    """Workers that ask for `{runAt: {$lte: now}}` differ in the time, and still want the same documents."""
    if isinstance(value, Mapping):
        return tuple((key, None if key in _BOUNDS else _without_bounds(inner)) for key, inner in value.items())
    return tuple(map(_without_bounds, value)) if isinstance(value, list) else repr(value)
