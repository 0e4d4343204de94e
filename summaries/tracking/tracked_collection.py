"""One real collection behind a name: its description, its summaries and its partitions."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Final

from summaries.base.options import PartitionSpec
from summaries.base.snapshot import Document, Partition
from summaries.partitions.contents import PartitionSummaries
from summaries.partitions.layouts import ShapeLayout
from summaries.scanning.survey import SMALL_COLLECTION, Description, indexed_shape
from summaries.structures.union import version_of

_GROWTH_IGNORED: Final = 16


@dataclass(slots=True)
class TrackedCollection:
    description: Description
    contents: PartitionSummaries
    since: int
    """The scan saw every write up to this position."""
    scanned: int
    documents: int
    updated: dict[bytes, int] = field(default_factory=dict)
    """The `_id` filters of documents to read again, with the position of their latest update."""
    _shortened: tuple[Hashable, list[Document]] = (None, [])

    def needs_new_layout(self, spec: PartitionSpec | None) -> bool:
        """Whether shape indexes have come or gone, or the collection has doubled since its layout was chosen."""
        layout = self.contents.layout
        if groups := indexed_shape(self.description, spec):
            return not isinstance(layout, ShapeLayout) or layout.groups != groups
        if spec is None and isinstance(layout, ShapeLayout):
            return True
        if self.description.capped or self.documents <= 2 * self.scanned + _GROWTH_IGNORED:
            return False
        if spec is None:
            return self.documents >= SMALL_COLLECTION and self.description.shard_key is None
        return spec.partitioning not in ("collections", "none")

    def partitions(self, *, named_by_collection: bool) -> Iterator[Partition]:
        layout, description = self.contents.layout, self.description
        summaries = self.contents.summaries * (len(layout.names) // layout.summary_count)
        if self._shortened[0] != (version := version_of(summaries)):
            self._shortened = version, layout.snapshot_predicates(summaries)
        # Roots count every version of a document that was added, so they only give the proportions.
        counts = [summary.root.count or 0 for summary in summaries]
        scale = max(0, self.documents) / max(1, sum(counts))
        for number, hint in enumerate(layout.hints(description.indexes)):
            yield Partition(
                name=description.name if named_by_collection else layout.names[number],
                collection=description.name,
                predicate=layout.predicates[number],
                snapshot_predicate=self._shortened[1][number],
                summary=summaries[number],
                documents=round(counts[number] * scale),
                empty=counts[number] == 0,
                hint=hint,
                indexes=description.indexes,
                collation=description.collation,
            )
