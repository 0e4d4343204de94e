"""How a tracker hears of writes: from a change stream, or from the proxy itself under `--sole-writer`.

A position is a point in the order of all writes, as an integer.
"""

import asyncio
import enum
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Final, NamedTuple

from bson import Timestamp

from summaries.base.snapshot import Document
from summaries.scanning.survey import Name

_MAX_QUEUED_BYTES: Final = 64 * 2**20
_CHANGE_BYTES: Final = 200


class Effect(enum.Enum):
    INSERTED = enum.auto()
    """`data` holds whole documents."""
    OVERWRITTEN = enum.auto()
    """`data` holds the whole document."""
    UPDATED = enum.auto()
    """`data` holds a filter on `_id`, by which the document must be read again."""
    DELETED = enum.auto()
    ALTERED = enum.auto()
    """The collection was created, or its indexes or options changed."""
    REPLACED = enum.auto()
    """The collection was dropped or renamed, or another took its name."""
    UNKNOWN = enum.auto()
    """Any document may have changed."""


class Change(NamedTuple):
    position: int
    collection: str | None
    """None stands for every collection."""
    effect: Effect
    data: bytes = b""
    documents: int = 0
    """How many more documents the collection now has."""


class Batch(NamedTuple):
    changes: Sequence[Change]
    """Some of the changes may lie after the position `complete`."""
    complete: int
    """Every change that a snapshot at this position sees has now been given."""
    reached: int
    """The position of the latest write seen."""
    full: bool = False
    """Whether the batch was cut at its size limit, so that the next poll need not wait."""


class Bookmark(NamedTuple):
    """The position up to which summaries are complete, and the deployment history that it refers to."""

    origin: Document
    complete: int
    reached: int


class NoProof(Exception):
    """Writes to this name cannot be followed at present, for the reason given."""

    def __init__(self, reason: str, retry_seconds: float = 1.0) -> None:
        super().__init__(reason)
        self.retry_seconds = retry_seconds


class HistoryLost(Exception):
    """Some changes can no longer be read, so the collection must be scanned again."""


class ChangeFeed(ABC):
    """The changes of one name, which wait in a bounded queue for its tracker."""

    def __init__(self, name: Name, wakeup: asyncio.Event, horizon: int) -> None:
        self.name = name
        self.wakeup = wakeup
        """Set when there is something to poll."""
        self.horizon = horizon
        """Every change after this position has been queued, and is still held."""
        self._queued: list[Change] = []
        self._given: list[Change] = []
        self._queued_bytes = 0

    def push(self, change: Change) -> None:
        self._queued.append(change)
        self._queued_bytes += _CHANGE_BYTES + len(change.data)
        if self._queued_bytes > _MAX_QUEUED_BYTES:
            self.horizon = max(self.horizon, *(each.position for each in self._queued))
            self._queued, self._queued_bytes = [], 0
        self.wakeup.set()

    def _take(self, after: int) -> list[Change]:
        taken, self._queued, self._queued_bytes = self._queued, [], 0
        self._given = [change for change in (*self._given, *taken) if change.position > after]
        self.horizon = max(self.horizon, after)
        return taken

    def _rewind(self) -> None:
        self._queued, self._given = self._given + self._queued, []

    def quiet_until(self, after: int) -> Batch | None:
        """What `poll` would give, if that is known to hold no change."""
        if self._queued or after < self.horizon or (batch := self._progress()) is None:
            return None
        self._take(after)
        return batch

    @property
    @abstractmethod
    def origin(self) -> Document:
        """Identifies the history that positions refer to."""

    @abstractmethod
    def _progress(self) -> Batch | None:
        """How far the queue is complete, as a batch without changes. None if the feed is broken."""

    @abstractmethod
    async def now(self) -> int:
        """A position at or after every write acknowledged so far, and every change given."""

    @abstractmethod
    async def required(self, after: int, *, fresh: bool) -> int | None:
        """The position that a reader needs: `after` and, if `fresh`, every write acknowledged so far.

        None if `after` is a time that the server has not heard of.
        """

    async def untouched(self, after: int, until: int) -> bool:
        """Whether the oplog proves that no change lies between two positions. This is quicker than the stream."""
        return False

    def demand(self, position: int) -> None:
        """Asks for the changes up to a position without delay. `wakeup` is set once they are queued."""
        self.wakeup.set()

    @abstractmethod
    async def continues(self, bookmark: Bookmark) -> bool:
        """Whether the bookmark is sure to lie in this feed's history."""

    @abstractmethod
    async def open(self, after: int) -> None:
        """Starts, or starts again, with the changes after a position."""

    @abstractmethod
    async def poll(self, after: int) -> Batch:
        """The next changes. Those up to `after` are not needed again."""

    @abstractmethod
    def scan_concern(self, position: int) -> Document:
        """A read concern that sees every write up to a position, and none that could be rolled back."""

    def snapshot_time(self, position: int) -> Timestamp | None:
        """The time at which a snapshot read sees exactly the writes up to a position, if there is one."""
        return None

    @property
    def gossip(self) -> Document:
        """The `$clusterTime` field, which advances a server's clock past every position given so far."""
        return {}

    @property
    def caught_up_at(self) -> float:
        """When the queue last held every change that had been reported, by `time.monotonic`."""
        return time.monotonic()

    @property
    def progressed_at(self) -> float:
        """When the feed last advanced or had nothing to wait for, by `time.monotonic`."""
        return time.monotonic()

    @property
    def outage(self) -> Exception | None:
        """What keeps changes from arriving for the moment, such as an election."""
        return None

    @abstractmethod
    async def close(self) -> None: ...
