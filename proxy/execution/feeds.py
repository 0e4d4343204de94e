"""A feed is what a cursor of the proxy's own reads from. Documents stay raw from end to end."""

import asyncio
import heapq
import secrets
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

from proxy.errors import CommandError
from proxy.execution import raw
from proxy.execution.branches import Branch, Trunk
from proxy.execution.caller import Caller, Command
from proxy.execution.replies import MAX_BATCH_BYTES, times_of
from proxy.wire.frames import INT32
from rewriting.values import OrderKey, order_key

COUNT_FIELD: Final = "n"
_SORT_KEY: Final = f"_sortKey{secrets.token_hex(6)}"
SORT_KEY_FIELD: Final = {_SORT_KEY: {"$meta": "sortKey"}}
"""Makes MongoDB append the key by which it sorted a document, under a name that no stored field has."""

_SORT_KEY_HEAD: Final = bytes(raw.Element(raw.ARRAY, _SORT_KEY.encode(), b""))
_EMPTY_ARRAY_KEY: Final[OrderKey] = (0,)
"""`[]` sorts as undefined, between MinKey and null."""
_ENOUGH_BYTES: Final = 2 * 2**20
_WHOLE_BATCH_BYTES: Final = 128 * 2**10
_ELEMENT_BYTES: Final = 10
"""The most that an array adds to a member."""
_MERGE_STEP: Final = 1000


class NoSortKey(CommandError):
    """MongoDB tells a sort key only if its query layer did the sort, which a pipeline cannot insist on."""

    def __init__(self) -> None:
        super().__init__("MongoDB gave no sort key to merge by", 96, "OperationFailed")


class Feed(ABC):
    def __init__(self) -> None:
        self._ready: deque[bytes] = deque()
        self.exhausted = False

    @property
    def times(self) -> Mapping[str, Any]:
        return {}

    @abstractmethod
    async def _more(self) -> list[bytes] | None:
        """The next documents, perhaps none; None at the end."""

    @abstractmethod
    async def close(self) -> None: ...

    async def prime(self) -> bool:
        """Wait until there is a document to take, or the end."""
        while not self._ready and not self.exhausted:
            documents = await self._more()
            self.exhausted = documents is None
            self._ready.extend(documents or ())
        return bool(self._ready)

    async def drain(self) -> AsyncGenerator[list[bytes], None]:
        """All the documents, in batches. Closing the generator closes the feed."""
        try:
            while await self.prime():
                documents = list(self._ready)
                self._ready.clear()
                yield documents
        finally:
            await self.close()

    async def batch(self, size: int | None) -> bytes:
        """A raw array of `size` documents, or as many as are left or fit. None leaves the size to the feed."""
        taken: list[bytes] = []
        ready, room = self._ready, MAX_BATCH_BYTES if size else _ENOUGH_BYTES
        while len(taken) != size and (ready or await self.prime()):
            room -= len(ready[0]) + _ELEMENT_BYTES
            if room < 0 and taken:
                break
            taken.append(ready.popleft())
        return raw.array_of(taken)


class Stream(Feed):
    def __init__(self, batches: AsyncGenerator[list[bytes], None]) -> None:
        super().__init__()
        self._batches = batches

    async def _more(self) -> list[bytes] | None:
        return await anext(self._batches, None)

    async def close(self) -> None:
        await self._batches.aclose()


class Scan(Stream):
    """A read on the client's own connection, to be drained before the client is answered."""

    def __init__(self, caller: Caller, command: Command) -> None:
        super().__init__(caller.scan(command))
        self._caller = caller

    @property
    def times(self) -> Mapping[str, Any]:
        return times_of(self._caller.last_reply)


class _Merge(Feed):
    def __init__(self, trunk: Trunk, branches: Sequence[Branch]) -> None:
        super().__init__()
        self._trunk = trunk
        self._branches = branches

    @property
    def times(self) -> Mapping[str, Any]:
        return self._trunk.times

    async def close(self) -> None:
        await asyncio.gather(*(branch.close() for branch in self._branches))


class Concatenation(_Merge):
    """One branch after another, while all of them read ahead."""

    def __init__(self, trunk: Trunk, branches: Sequence[Branch]) -> None:
        super().__init__(trunk, branches)
        self._unread = deque(branches)

    async def batch(self, size: int | None) -> bytes:
        if size is None and self._ready:
            size = len(self._ready)
        elif size is None and (array := await self._next_array()):
            if len(array) >= _WHOLE_BATCH_BYTES:
                return array
            # Small batches are gathered, to save the client a round trip for each.
            self._ready.extend(raw.documents_in(array))
        return await super().batch(size)

    async def _more(self) -> list[bytes] | None:
        array = await self._next_array()
        return None if array is None else raw.documents_in(array)

    async def _next_array(self) -> bytes | None:
        while self._unread:
            if array := await self._unread[0].next():
                return array
            self._unread.popleft()
        return None


class Total(Concatenation):
    """The one document that `present` makes of the branches' counts, or none."""

    def __init__(self, trunk: Trunk, branches: Sequence[Branch], present: Callable[[int], list[bytes]]) -> None:
        super().__init__(trunk, branches)
        self._present = present

    async def _more(self) -> list[bytes] | None:
        if not self._unread:
            return None
        total = 0
        while (documents := await super()._more()) is not None:
            total += sum(raw.decode(document)[COUNT_FIELD] for document in documents)
        return self._present(total)


@dataclass(frozen=True)
class Order:
    directions: tuple[int, ...]
    skip: int = 0
    limit: int | None = None

    @property
    def needed(self) -> int | None:
        """The most documents that one branch can contribute, skipped ones included."""
        return None if self.limit is None else self.skip + self.limit


@dataclass(slots=True)
class _Descending:
    key: OrderKey

    def __lt__(self, other: "_Descending") -> bool:
        return other.key < self.key


class SortedMerge(_Merge):
    """Merges sorted branches whose documents carry `SORT_KEY_FIELD`, under the simple collation."""

    def __init__(self, trunk: Trunk, branches: Sequence[Branch], order: Order) -> None:
        super().__init__(trunk, branches)
        self._order = order
        self._merged = 0
        self._heads: list[tuple[list[Any], int, bytes]] = []
        self._tails: list[deque[bytes]] = [deque() for _ in branches]
        self._headless = list(range(len(branches)))

    async def _more(self) -> list[bytes] | None:
        if self._merged == self._order.needed:
            return None
        await asyncio.sleep(0)  # A long merge must leave time for other clients.
        while self._headless:
            await self._refill(self._headless.pop())
        if not self._heads:
            return None
        documents: list[bytes] = []
        start = self._merged
        while not self._headless and len(documents) < _MERGE_STEP and self._merged != self._order.needed:
            _, index, document = heapq.heappop(self._heads)
            documents.append(document)
            self._merged += 1
            if self._tails[index]:
                self._advance(index)
            else:
                self._headless.append(index)
        return documents[max(0, self._order.skip - start) :]

    async def _refill(self, index: int) -> None:
        while array := await self._branches[index].next():
            self._tails[index].extend(raw.documents_in(array))
            if self._tails[index]:
                return self._advance(index)

    def _advance(self, index: int) -> None:
        keyed = self._tails[index].popleft()
        start = keyed.rindex(_SORT_KEY_HEAD)
        array = start + len(_SORT_KEY_HEAD)
        end = array + INT32.unpack_from(keyed, array)[0]
        parts = list(raw.elements(keyed[array:end]))
        if len(parts) != len(self._order.directions):
            raise NoSortKey
        keys = [_EMPTY_ARRAY_KEY if part.kind == raw.UNDEFINED else order_key(part.value) for part in parts]
        directed = [key if way > 0 else _Descending(key) for key, way in zip(keys, self._order.directions, strict=True)]
        heapq.heappush(self._heads, (directed, index, raw.enclose(keyed[INT32.size : start], keyed[end:-1])))
