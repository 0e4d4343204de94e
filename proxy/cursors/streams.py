"""A stream is what a cursor of the proxy's own reads from. Documents stay raw from end to end."""

import asyncio
import pickle
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from typing import Any, Final

from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.buffers import Buffers, Extent, Spool
from proxy.mongo import raw
from proxy.mongo.replies import MAX_BATCH_BYTES

COUNT_FIELD: Final = "n"
_ENOUGH_BYTES: Final = 2 * 2**20
_WHOLE_BATCH_BYTES: Final = 128 * 2**10
_ELEMENT_BYTES: Final = 10
"""The most that an array adds to a member."""


class ResultStream(ABC):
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

    def park(self) -> None:  # noqa: B027
        """Moves its buffered results to disk until `resume`, to make room for other cursors."""

    def resume(self) -> None:  # noqa: B027
        pass

    async def prime(self) -> bool:
        """Wait until there is a document to take, or the end."""
        while not self._ready and not self.exhausted:
            documents = await self._more()
            self.exhausted = documents is None
            self._ready.extend(documents or ())
        return bool(self._ready)

    async def drain(self) -> AsyncGenerator[list[bytes], None]:
        """All the documents, in batches. Closing the generator closes the stream."""
        try:
            while await self.prime():
                documents = list(self._ready)
                self._ready.clear()
                yield documents
        finally:
            await self.close()

    async def batch(self, size: int | None) -> bytes:
        """A raw array of `size` documents, or as many as are left or fit. None leaves the size to the stream."""
        taken: list[bytes] = []
        ready, room = self._ready, MAX_BATCH_BYTES if size else _ENOUGH_BYTES
        while len(taken) != size and (ready or await self.prime()):
            room -= len(ready[0]) + _ELEMENT_BYTES
            if room < 0 and taken:
                break
            taken.append(ready.popleft())
        return raw.array_of(taken)


class GeneratorStream(ResultStream):
    def __init__(self, batches: AsyncGenerator[list[bytes], None]) -> None:
        super().__init__()
        self._batches = batches

    async def _more(self) -> list[bytes] | None:
        return await anext(self._batches, None)

    async def close(self) -> None:
        await self._batches.aclose()


class Remainder(ResultStream):
    """The last batch of one of MongoDB's cursors."""

    def __init__(self, array: bytes, buffers: Buffers) -> None:
        super().__init__()
        buffers.claim(len(array))
        self._array: bytes | Extent = array
        self._buffers = buffers
        self._claimed = len(array)
        self._spool = Spool()

    async def batch(self, size: int | None) -> bytes:
        if size is None and not self._ready and isinstance(self._array, bytes) and self._array:
            self.exhausted = True
            return self._array
        batch = await super().batch(size)
        self.exhausted = not self._ready
        return batch

    async def _more(self) -> list[bytes] | None:
        assert isinstance(self._array, bytes)
        array, self._array = self._array, b""
        return raw.documents_in(array) if array else None

    def park(self) -> None:
        if isinstance(self._array, bytes) and (extent := self._spool.write(self._array or raw.array_of(self._ready))):
            self._array = extent
            self._ready.clear()
            self._release()

    def resume(self) -> None:
        if isinstance(self._array, Extent):
            self._array = self._spool.read(self._array)
            self._buffers.claim(len(self._array))
            self._claimed = len(self._array)

    def _release(self) -> None:
        self._buffers.used -= self._claimed
        self._claimed = 0

    async def close(self) -> None:
        self._release()
        self._spool.close()


class Merge(ResultStream):
    """The documents of several branches, which it closes."""

    def __init__(self, state: FanOutState, branches: Sequence[Branch]) -> None:
        super().__init__()
        self._state = state
        self._branches = branches
        self._parked: tuple[Extent, list[int]] | None = None
        self._timer: asyncio.Task[None] | None = None

    @property
    def _held(self) -> list[Any]:
        """The lists and queues of documents that were taken from the branches and not yet sent."""
        return [self._ready]

    def park(self) -> None:
        if extent := self._state.spool.write(pickle.dumps(self._held)):
            for each in self._held:
                each.clear()
            self._state.parked = True
            self._parked = extent, [branch.park() for branch in self._branches]

    def resume(self) -> None:
        if self._parked is not None:
            (extent, lent), self._parked, self._state.parked = self._parked, None, False
            for each, content in zip(self._held, pickle.loads(self._state.spool.read(extent)), strict=True):
                each.extend(content)
            for branch, size in zip(self._branches, lent, strict=True):
                branch.resume(size)

    def outlive_snapshot(self, until_aged: Callable[[], Awaitable[None]]) -> None:
        """Once `until_aged` returns, what the client has not read yet is read onto disk."""

        async def drain() -> None:
            await until_aged()
            self._state.draining = True
            for branch in self._branches:
                branch.read_ahead()

        self._timer = asyncio.create_task(drain())

    @property
    def times(self) -> Mapping[str, Any]:
        return self._state.times

    async def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        try:
            await asyncio.gather(*(branch.close() for branch in self._branches))
        finally:
            self._state.spool.close()


class Concatenation(Merge):
    """One branch after another, while all of them read ahead."""

    def __init__(self, state: FanOutState, branches: Sequence[Branch]) -> None:
        super().__init__(state, branches)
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

    def __init__(self, state: FanOutState, branches: Sequence[Branch], present: Callable[[int], list[bytes]]) -> None:
        super().__init__(state, branches)
        self._present = present

    async def _more(self) -> list[bytes] | None:
        if not self._unread:
            return None
        total = 0
        while (documents := await super()._more()) is not None:
            total += sum(raw.decode(document)[COUNT_FIELD] for document in documents)
        return self._present(total)
