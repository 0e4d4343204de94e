"""Merging sorted branches by the keys that MongoDB sorted them by, under the simple collation."""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Final

from proxy.base.errors import Code, CommandError
from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.sort_keys import directed, sort_keys
from proxy.cursors.streams import Merge
from proxy.mongo import raw
from proxy.wire.frames import INT32

_KEY_START: Final = INT32.size + len(b"\4key\0")
_WINDOW: Final = 500
"""How many of a branch's documents have their keys decoded at a time. Other clients get a turn in between."""

_Keyed = tuple[list[Any], bytes]
_key_of: Final = itemgetter(0)


class NoSortKey(CommandError):
    """MongoDB tells a sort key only if its query layer did the sort, which a pipeline cannot insist on."""

    def __init__(self) -> None:
        super().__init__("MongoDB gave no sort key to merge by", Code.OperationFailed, Code.OperationFailed.name)


@dataclass(frozen=True)
class Order:
    directions: tuple[int, ...]
    skip: int = 0
    limit: int | None = None

    @property
    def needed(self) -> int | None:
        """The most documents that one branch can contribute, skipped ones included."""
        return None if self.limit is None else self.skip + self.limit


def keyed(key: Any = None) -> list[dict[str, Any]]:
    """Stages that send an array of sort keys ahead of each document: by default, those that MongoDB sorted by.

    Inside the document, they could make it larger than a reply may be.
    """
    pair = [{"key": {"$meta": "sortKey"} if key is None else key}, "$$ROOT"]
    return [{"$project": {"_id": 0, "pair": pair}}, {"$unwind": "$pair"}, {"$replaceWith": "$pair"}]


class _Run:
    """What is left of one branch. `window` is its beginning, and is empty only before `refill` or at the end."""

    def __init__(self, branch: Branch, directions: Sequence[int]) -> None:
        self.window: list[_Keyed] = []
        self._branch = branch
        self._directions = directions
        self.rest: deque[bytes] = deque()

    async def refill(self) -> None:
        await asyncio.sleep(0)
        rest = self.rest
        while len(rest) < 2 and (array := await self._branch.next()):
            rest.extend(raw.documents_in(array))
        self.window = [(self._key(rest.popleft()), rest.popleft()) for _ in range(min(_WINDOW, len(rest) // 2))]

    def _key(self, holder: bytes) -> list[Any]:
        key = sort_keys(holder[_KEY_START:-1])
        if len(key) != len(self._directions):
            raise NoSortKey
        return directed(key, self._directions)


class SortedMerge(Merge):
    """The branches' pipelines must end in `keyed`."""

    def __init__(self, state: FanOutState, branches: Sequence[Branch], order: Order) -> None:
        super().__init__(state, branches)
        self._order = order
        self._runs = [_Run(branch, order.directions) for branch in branches]
        self._merged = 0
        state.reads_ahead = False  # Many sorted cursors are closed after their first batch.

    def resume(self) -> None:
        self._state.reads_ahead = True
        super().resume()

    @property
    def _held(self) -> list[Any]:
        return [self._ready, *(each for run in self._runs for each in (run.window, run.rest))]

    async def _more(self) -> list[bytes] | None:
        needed, before = self._order.needed, self._merged
        if needed is not None and before >= needed:
            return None
        for run in self._runs:
            if not run.window:
                await run.refill()
        self._runs = [run for run in self._runs if run.window]
        if not self._runs:
            return None
        # Nothing unseen can come before the end of the window that ends first.
        bound = min(run.window[-1][0] for run in self._runs)
        settled: list[_Keyed] = []
        for run in self._runs:
            cut = bisect_right(run.window, bound, key=_key_of)
            settled += run.window[:cut]
            del run.window[:cut]
        settled.sort(key=_key_of)
        self._merged += len(settled)
        wanted = slice(max(0, self._order.skip - before), None if needed is None else needed - before)
        return [document for _, document in settled[wanted]]
