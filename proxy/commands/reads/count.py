"""`count`. MongoDB's own cannot read a snapshot or several collections, so there it becomes an aggregation."""

from collections.abc import Mapping, Sequence
from contextlib import aclosing
from typing import ClassVar

import bson

from proxy.cursors.registry import Cursors
from proxy.cursors.streams import COUNT_FIELD, ResultStream
from proxy.engine.reads import Check, Read, Scan, is_count, is_document
from proxy.mongo import raw
from proxy.mongo.operation import Command, whole_number
from proxy.mongo.replies import success
from rewriting.logic.planning_context import PlanningContext
from rewriting.results.find import Stage


def window(total: int, skip: int, limit: int) -> int:
    """How many of so many documents are left by a skip and a limit, of which 0 is none."""
    left = max(0, total - skip)
    return min(left, limit) if limit else left


class Count(Read):
    filter_field = "query"
    options: ClassVar[Mapping[str, Check]] = {"query": is_document, "skip": is_count, "limit": is_count}
    has_cursor = False

    @property
    def _limit(self) -> int:
        limit = self.command.get("limit")
        return whole_number(abs(limit) if isinstance(limit, int | float) else limit) or 0

    @property
    def needs_dry_run(self) -> bool:
        """MongoDB refuses a `count` in a snapshot session."""
        return super().needs_dry_run or self.operation.reads_snapshot

    def direct(self, parts: Sequence[Scan], target: PlanningContext) -> Command:
        at_snapshot = target.summary is not None and self.operation.name != "explain"
        if len(parts) == 1 and not at_snapshot:
            return self.native(parts[0])
        return self._counting(parts)

    def can_merge(self, target: PlanningContext) -> bool:
        return True

    @property
    def only_counts(self) -> bool:
        return True

    def branch(self, parts: Sequence[Scan], target: PlanningContext) -> Command:
        return self._counting(parts)

    def _counting(self, parts: Sequence[Scan]) -> Command:
        enough = min(self.count_option("skip") + self._limit, 2**63 - 1)
        stages: list[Stage] = [{"$limit": enough}] if self._limit else []
        # Each part is counted by itself, since a union of whole documents takes twice as long.
        return self.pipeline(parts, [], each=[*stages, {"$count": COUNT_FIELD}])

    async def reply(self, feed: ResultStream, collections: Sequence[str], cursors: Cursors) -> bytes:
        total = 0
        async with aclosing(feed.drain()) as batches:
            async for batch in batches:
                total += sum(raw.decode(document)[COUNT_FIELD] for document in batch)
        return bson.encode({"n": window(total, self.count_option("skip"), self._limit)} | success(feed.times))
