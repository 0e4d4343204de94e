"""The summaries of one collection, one for each partition of its layout."""

from collections.abc import Sequence
from typing import Any

from summaries.base.documents import Decoded, decode_batch
from summaries.partitions.layouts import Layout
from summaries.structures.builder import new_summary
from summaries.structures.growing import Allowance


class PartitionSummaries:
    def __init__(self, kind: str, layout: Layout, budget: Allowance) -> None:
        self.layout = layout
        self.summaries = [new_summary(kind, budget) for _ in range(layout.summary_count)]

    def add_raw(self, batch: bytes) -> int:
        """Adds concatenated BSON documents, and returns their number."""
        documents, unreadable = decode_batch(batch)
        for summary, own in zip(self.summaries, self._divide(documents), strict=True):
            summary.add_decoded(own, unreadable)
        return len(documents) + unreadable

    def _divide(self, documents: list[Decoded]) -> list[list[Decoded]]:
        if len(self.summaries) == 1:
            return [documents]
        divided: list[list[Decoded]] = [[] for _ in self.summaries]
        for document, number in zip(documents, map(self.layout.place, documents), strict=True):
            for own in divided if number is None else (divided[number],):
                own.append(document)
        return divided

    def state(self) -> list[Any]:
        return [summary.state() for summary in self.summaries]

    def merge(self, states: Sequence[Any]) -> None:
        for summary, state in zip(self.summaries, states, strict=True):
            summary.merge(state)

    def release(self) -> None:
        for summary in self.summaries:
            summary.release()
