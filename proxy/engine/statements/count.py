"""`count`. MongoDB's own cannot read a snapshot or several collections, so there it becomes an aggregation."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import bson

from proxy.cursors.streams import COUNT_FIELD
from proxy.engine.statements.statement import Check, Scan, Statement, is_count, is_document
from proxy.mongo import raw
from proxy.mongo.operation import Command, whole_number
from proxy.mongo.replies import success
from rewriting.logic.planning_context import PlanningContext
from rewriting.results.find import Stage


def window(total: int, skip: int, limit: int) -> int:
    """How many of so many documents are left by a skip and a limit, of which 0 is none."""
    left = max(0, total - skip)
    return min(left, limit) if limit else left


class Count(Statement):
    filter_field = "query"
    options: ClassVar[Mapping[str, Check]] = {"query": is_document, "skip": is_count, "limit": is_count}
    has_cursor = False

    @property
    def _limit(self) -> int:
        limit = self.command.get("limit")
        return whole_number(abs(limit) if isinstance(limit, int | float) else limit) or 0

    @property
    def needs_dry_run(self) -> bool:
        """MongoDB refuses a `count` in a snapshot session and in a transaction."""
        return super().needs_dry_run or self.operation.reads_snapshot or self.operation.in_transaction

    def can_merge(self, context: PlanningContext) -> bool:
        return True

    @property
    def only_counts(self) -> bool:
        return True

    def aggregation(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        enough = min(self.count_option("skip") + self._limit, 2**63 - 1)
        stages: list[Stage] = [{"$limit": enough}] if self._limit else []
        # Each scan is counted by itself, since a union of whole documents takes twice as long.
        return self.pipeline(scans, [], each=[*stages, {"$count": COUNT_FIELD}])

    def reply_of(self, documents: Sequence[bytes], times: Mapping[str, Any]) -> bytes:
        total = sum(raw.decode(document)[COUNT_FIELD] for document in documents)
        return bson.encode({"n": window(total, self.count_option("skip"), self._limit)} | success(times))
