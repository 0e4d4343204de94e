"""The task that keeps one name's summaries current, and the wait that its readers share."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, Final, TypeVar

from bson.errors import BSONError
from pymongo.errors import PyMongoError

from summaries.base.codes import is_transient, reason_of
from summaries.base.snapshot import SummarySnapshot
from summaries.base.threads import stop, wait_for
from summaries.changes.feed import ChangeFeed, HistoryLost, NoProof
from summaries.scanning.scan import ScanError
from summaries.scanning.survey import Name
from summaries.tracking.summary_set import SummarySet

_ROUND_TRIP_SECONDS: Final = 1.0
_ASK_AGAIN_SECONDS: Final = 0.05
_OUTAGE_SECONDS: Final = 30.0
"""How long a reader with no deadline waits without progress. A driver waits as long for a primary."""
_LONGEST_PAUSE_SECONDS: Final = 30.0
_OUTAGE_PAUSE_SECONDS: Final = 0.5
_ATTEMPTS: Final = 3
_SAVE_SECONDS: Final = 60.0
_QUIET_SAVE_SECONDS: Final = 600.0
# Scans forced by writes of unknown effect take at most a fifth of the time.
_REST_FACTOR: Final = 4

_Answer = TypeVar("_Answer")
OpenFeed = Callable[[Name, asyncio.Event], Awaitable[ChangeFeed]]

_log = logging.getLogger(__name__)


class Tracker:
    def __init__(self, name: Name, summary_set: SummarySet, open_feed: OpenFeed) -> None:
        self.name = name
        self.last_snapshot: SummarySnapshot | None = None
        self._summary_set = summary_set
        self._open_feed = open_feed
        self._feed: ChangeFeed | None = None
        self._covered: int | None = None
        """The position of `last_snapshot`, for as long as the feed is followed."""
        self._confirmed_at = 0.0
        self._reason: str | None = None
        self._refusals = 0
        self._failures = 0
        self._retry_at = 0.0
        self._rebuild = False
        self._is_waiting = False
        """Whether the task waits for changes, with all earlier ones applied."""
        self._wanted = asyncio.Event()
        self._wakeup = asyncio.Event()
        self._published = asyncio.Event()
        self._task = asyncio.create_task(self._run(), name=f"summary of {name}")

    async def current(self, wait: float, after: int = 0, *, fresh: bool = True) -> SummarySnapshot | None:
        """A snapshot at the position `after` or later that, if `fresh`, has every write acknowledged so far."""
        self._wanted.set()
        if time.monotonic() < self._retry_at:
            return None
        refusals, deadline = self._refusals, time.monotonic() + wait
        give_up_at = time.monotonic() + _OUTAGE_SECONDS
        asked: tuple[ChangeFeed, int] | None = None
        while self._refusals == refusals:
            feed, pause = self._feed, _ROUND_TRIP_SECONDS
            if feed is not None and self._covered is not None:
                if asked is not None and asked[0] is feed:
                    if snapshot := self._covering(*asked):
                        return snapshot
                    feed.demand(asked[1])
                else:
                    try:
                        if (position := await _in_time(feed.required(after, fresh=fresh), deadline)) is None:
                            return None
                        asked = feed, position
                        if snapshot := self._covering(*asked) or await self._untouched(*asked, after, deadline):
                            return snapshot
                        continue
                    except (TimeoutError, PyMongoError, NoProof, HistoryLost) as error:
                        self._wakeup.set()
                        if not (is_transient(error) or isinstance(error, HistoryLost)):
                            return None
                        pause = _ASK_AGAIN_SECONDS
            self._wanted.set()
            if asked is not None and self._is_waiting:
                give_up_at = asked[0].progressed_at + _OUTAGE_SECONDS
            elif self._is_working:
                give_up_at = time.monotonic() + _OUTAGE_SECONDS
            if (left := min(deadline, give_up_at) - time.monotonic()) <= 0:
                break
            await wait_for(self._published, min(left, pause))
        return None

    @property
    def _is_working(self) -> bool:
        """Whether the tracker is scanning or applying changes, rather than waiting for MongoDB to recover."""
        return self._summary_set.scan is not None or not (self._is_waiting or self._failures or self._feed is None)

    def _covering(self, feed: ChangeFeed, position: int) -> SummarySnapshot | None:
        self._skip_ahead()
        covers = feed is self._feed and self._covered is not None and self._covered >= position
        return self.last_snapshot if covers else None

    async def _untouched(self, feed: ChangeFeed, position: int, after: int, deadline: float) -> SummarySnapshot | None:
        snapshot, covered = self.last_snapshot, self._covered
        if feed is not self._feed or covered is None or covered < after:
            return None
        return snapshot if await _in_time(feed.untouched(covered, position), deadline) else None

    def _skip_ahead(self) -> None:
        """Advances the bookmark over writes to other collections, without waking the task."""
        feed, summary_set = self._feed, self._summary_set
        if feed is None or not self._is_waiting or self._covered is None or summary_set.has_updates_to_read:
            return
        if (batch := feed.quiet_until(summary_set.bookmark.complete)) and batch.complete > self._covered:
            summary_set.advance_past(batch, feed)
            self._publish(summary_set.snapshot(feed))

    async def refresh(self, *, scan: bool) -> SummarySnapshot | None:
        """Without `scan`, the stored result of another process's scan will do, if it is newer than this one's."""
        if scan:
            self._summary_set.invalidate_earlier_scans()
        self._rebuild = True
        self._covered = None
        self._wakeup.set()
        while True:
            self._retry_at = 0.0
            refusals = self._refusals
            snapshot = await self.current(math.inf)
            # A failure from before the rebuild began is not the result of this refresh, so wait again.
            if not self._rebuild or self._refusals == refusals or self._task.done():
                return snapshot

    async def close(self) -> None:
        """Stops following, and stores the summaries."""
        self._skip_ahead()
        await stop(self._task)
        self._refuse("no longer tracked", math.inf)
        await self._close_feed()
        await self._summary_set.save()

    @property
    def size(self) -> tuple[int, int]:
        """The paths and the prefixes that its summaries hold."""
        summaries = [each for member in self._summary_set.members.values() for each in member.contents.summaries]
        return sum(each.path_count for each in summaries), sum(each.prefix_count for each in summaries)

    @property
    def lag(self) -> float | None:
        """The seconds since the summaries were last known to hold all that MongoDB had reported."""
        if self.last_snapshot is None:
            return None
        self._skip_ahead()
        if self._feed is not None and self._covered is not None and self._is_waiting:
            self._confirmed_at = self._feed.caught_up_at
        return time.monotonic() - self._confirmed_at

    @property
    def is_idle(self) -> bool:
        """Whether the collection cannot be tracked and has no summaries, so that evicting it loses nothing."""
        return self._reason is not None and not self._summary_set.members

    def status(self) -> dict[str, Any]:
        summary_set = self._summary_set
        (paths, prefixes), lag = self.size, self.lag
        status: dict[str, Any] = {
            "namespace": str(self.name),
            "state": self.state,
            "chosen": self.name.spec is None,
            "scans": summary_set.scans,
            "paths": paths,
            "prefixes": prefixes,
        }
        if reason := self._unavailable_reason():
            status["reason"] = reason
        if summary_set.scan is not None:
            status["progress"] = summary_set.scan.progress
        if (snapshot := self.last_snapshot) is not None and lag is not None:
            status["secondsSinceConfirmed"] = round(lag, 3)
            status["clusterTime"] = snapshot.cluster_time
            status["documents"] = snapshot.documents
            status["partitioning"] = snapshot.partitioning
            status["partitions"] = [
                {"name": each.name, "documents": each.documents, "index": each.hint} for each in snapshot.partitions
            ]
        return status

    @property
    def state(self) -> str:
        if self._summary_set.scan is not None:
            return "scanning"
        if self._unavailable_reason() is not None:
            return "unavailable"
        return "catching up" if self._covered is None else "current"

    def _unavailable_reason(self) -> str | None:
        outage = self._feed and self._feed.outage
        return self._reason or (reason_of(outage) if outage else None)

    async def _run(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            try:
                await self._synchronise_and_follow()
            except Exception as error:
                self._covered = None
                await self._recover(error)

    async def _synchronise_and_follow(self) -> None:
        summary_set = self._summary_set
        if self._rebuild:
            self._rebuild = False
            summary_set.forget()
        if self._feed is None:
            await summary_set.check_again()
            self._feed = await self._open_feed(self.name, self._wakeup)
        await summary_set.synchronise(self._feed)
        self._reason = None
        confirmed_at = self._confirmed_at
        await self._follow(self._feed)
        self._publish(None)
        if not summary_set.needs_rescan:
            self._wanted.set()
            return
        rest = summary_set.scan_seconds * _REST_FACTOR
        if self._confirmed_at == confirmed_at:  # The last scan was never published, so do not make readers wait.
            self._refuse("writes of unknown effect, such as updates not by _id, come faster than scans", rest)
        await self._pause(rest)

    async def _follow(self, feed: ChangeFeed) -> None:
        summary_set = self._summary_set
        while not self._rebuild:
            self._wakeup.clear()
            batch = await feed.poll(summary_set.bookmark.complete)
            if not await summary_set.apply(batch, feed) or self._rebuild:
                return
            # After a scan the bookmark is ahead of the feed. Publish only once the feed has reached it.
            self._publish(summary_set.snapshot(feed) if batch.complete >= summary_set.bookmark.complete else None)
            # Even an unchanged summary is saved now and then, so that its position stays within the oplog.
            if time.monotonic() - summary_set.saved_at >= (
                _SAVE_SECONDS if summary_set.unsaved else _QUIET_SAVE_SECONDS
            ):
                await summary_set.save()
            if batch.full:
                continue
            if self._covered is None:
                feed.demand(max(summary_set.floor, summary_set.bookmark.complete))
            self._is_waiting = True
            try:
                await wait_for(self._wakeup, _ROUND_TRIP_SECONDS if summary_set.has_updates_to_read else _SAVE_SECONDS)
            finally:
                self._is_waiting = False

    async def _recover(self, error: Exception) -> None:
        transient = is_transient(error)
        if not transient:  # A feed rides out an election by itself.
            await self._close_feed()
        if isinstance(error, NoProof):
            self.last_snapshot = None
            await self._summary_set.erase()
            self._refuse(str(error), error.retry_seconds)
            return
        self._failures += 1
        # The summaries are still valid up to their bookmark, but only a new scan gets past a change that always fails.
        stuck = self._failures >= _ATTEMPTS and not (transient or isinstance(error, ScanError))
        if stuck or isinstance(error, HistoryLost):
            self._summary_set.forget()
        if self._failures > 1:
            expected = isinstance(error, PyMongoError | BSONError | HistoryLost | ScanError | OSError)
            if (reason := reason_of(error)) != self._reason:
                fields = {"namespace": str(self.name), "reason": reason}
                _log.warning("no summary", extra=fields, exc_info=None if expected else error)
            pause = min(0.05 * 2 ** min(self._failures, 10), _LONGEST_PAUSE_SECONDS)
            if transient:  # Let readers wait, or each would scan the collection while the cluster recovers.
                self._reason, pause = reason, min(pause, _OUTAGE_PAUSE_SECONDS)
            else:
                self._refuse(reason, pause)
            await self._pause(pause)
        if self._failures == 1 or self._summary_set.members:
            self._wanted.set()

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not self._rebuild:
                    self._wakeup.clear()
                    await self._wakeup.wait()

    async def _close_feed(self) -> None:
        feed, self._feed = self._feed, None
        if feed is not None:
            await feed.close()

    def _refuse(self, reason: str, retry_seconds: float) -> None:
        self._reason = reason
        self._refusals += 1
        self._retry_at = time.monotonic() + retry_seconds
        if not self._rebuild:
            self._wanted.clear()
        self._publish(None)

    def _publish(self, snapshot: SummarySnapshot | None) -> None:
        self._covered = None if snapshot is None else self._summary_set.bookmark.complete
        if snapshot is not None and self._feed is not None:
            self.last_snapshot, self._failures = snapshot, 0
            self._confirmed_at = self._feed.caught_up_at
        self._published.set()
        self._published.clear()


async def _in_time(request: Awaitable[_Answer], deadline: float) -> _Answer:
    # Cancelling a request closes its connection, so allow one round trip even if the reader's deadline is nearer.
    async with asyncio.timeout(min(max(deadline - time.monotonic(), _ROUND_TRIP_SECONDS), _OUTAGE_SECONDS)):
        return await request
