"""The snapshot of a collection's summaries and partitions, which the catalog gives to a reader."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bson import Timestamp

from rewriting.logic.summary import Summary
from summaries.base.options import Partitioning

Document = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class Partition:
    name: str
    collection: str
    """The real collection to read, without its database."""
    predicate: Document
    """Within one collection, every possible document passes exactly one partition's predicate."""
    snapshot_predicate: Document
    """The predicate less the tests that no covered document needs. Only for a snapshot read at `cluster_time`."""
    summary: Summary
    documents: int
    """An estimate."""
    empty: bool
    """Proves that no covered document is in this partition."""
    hint: str | None
    """A finished, visible index that serves the predicate. Without one, reading the partition scans the collection."""
    indexes: tuple[Document, ...]
    """The collection's finished, visible indexes, as `listIndexes` gives them."""
    collation: Document | None
    """The collection's default collation; None is the simple one."""


@dataclass(frozen=True, slots=True)
class SummarySnapshot:
    """Summaries, with the moment at which they are known to hold.

    They cover the documents exactly as a snapshot read at `cluster_time` sees them. Versions of a document that
    came and went before that moment, and writes after it, may be missing. The summaries go on growing, so they stay
    true of that moment. Under `--sole-writer` there is no such clock: they cover every write that had begun when the
    snapshot was asked for.
    """

    summary: Summary
    partitions: tuple[Partition, ...]
    partitioning: Partitioning
    chosen: bool
    """Whether the partitioning was chosen automatically."""
    collation_sensitive: bool
    """Whether predicates compare strings. If so, partitions may be used only under the simple collation."""
    cluster_time: Timestamp | None
    collation: Document | None
    """The default collation; None is the simple one. Over several collections, the first that has one."""
    indexes: tuple[Document, ...]
    """Finished, visible indexes. Over several collections, those that all of them have."""
    documents: int
    """An estimate."""
    unchanged_since: Timestamp | None = None
    """The summaries also hold at every moment from this one to `cluster_time`."""
    gossip: Document = field(default_factory=dict)
    """Send these fields with a read at `cluster_time`, or a server whose clock is behind will refuse the read."""
    revision: Hashable = field(default_factory=object)
    """Two snapshots of a collection have the same revision only if no write touched it between them."""
