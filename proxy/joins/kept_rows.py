"""A cache of the rows of relations. An entry is valid while its collection's revision is unchanged."""

from collections import OrderedDict
from collections.abc import AsyncGenerator, Hashable
from contextlib import aclosing
from typing import Final, NamedTuple

from proxy.joins.rows import split_batch

_FIRST_WAIT_SECONDS: Final = 2.0
_WAIT_SECONDS: Final = 0.25
_ENTRY_BYTES: Final = 1_000


class _Kept(NamedTuple):
    revision: Hashable
    batches: list[bytes]
    size: int


class KeptRows:
    """Holds up to `most_bytes` of rows, and evicts the least recently used."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._entries: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._size = 0
        self._waited_for: set[str] = set()

    def patience(self, namespace: str) -> float:
        """Seconds to wait for a collection's revision. The first query waits longer, since that needs a scan."""
        seconds = _WAIT_SECONDS if namespace in self._waited_for else _FIRST_WAIT_SECONDS
        self._waited_for.add(namespace)
        return seconds

    async def rows(
        self, key: Hashable, revision: Hashable, read: AsyncGenerator[list[bytes], None]
    ) -> AsyncGenerator[list[bytes], None]:
        """The cached rows, if they are of this revision. Otherwise those of `read`, cached once it is exhausted."""
        async with aclosing(read):
            if (kept := self._entries.get(key)) and kept.revision == revision:
                self._entries.move_to_end(key)
                for joined in kept.batches:
                    yield split_batch(joined)
                return
            self._forget(key)
            batches: list[bytes] = []
            size = _ENTRY_BYTES
            async for batch in read:
                size += sum(map(len, batch))
                if size <= self._most_bytes:
                    batches.append(b"".join(batch))
                else:
                    batches.clear()
                yield batch
        if size <= self._most_bytes:
            self._forget(key)
            self._entries[key] = _Kept(revision, batches, size)
            self._size += size
            while self._size > self._most_bytes:
                self._forget(next(iter(self._entries)))

    def _forget(self, key: Hashable) -> None:
        if kept := self._entries.pop(key, None):
            self._size -= kept.size
