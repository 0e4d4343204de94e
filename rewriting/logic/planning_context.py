"""What a rewriting may assume about the collection it is for."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from rewriting.base import limits
from rewriting.base.errors import LimitExceeded, NeedsSummary
from rewriting.logic.estimates import Estimates
from rewriting.logic.summary import ANYTHING, Summary, SummaryNode


@dataclass(frozen=True, slots=True)
class PlanningContext:
    summary: Summary | None = None
    """Give a summary only if it is known to be current."""
    collated: bool = False
    """Whether strings may compare under a collation. True is always exact."""
    indexes: Sequence[Mapping[str, Any]] = ()
    """Those that the query's collation can use, as `listIndexes` gives them."""
    bare: bool = False
    """Whether results take the form that an unchanged application expects."""
    seconds: float = limits.DEFAULT_SECONDS
    estimates: Estimates | None = None
    most_fetched: float = math.inf
    """A look-up through indexes is not used if it would fetch more documents than this."""
    single: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The keys that have one scalar at most in each document, with the stored paths at which it may be."""
    repeats: bool = False
    """Whether projections and `$unwind` keep every occurrence of a member, and not each distinct one."""
    without_snapshot: bool = False
    """Whether a join could meet a document at two stored paths, and can tell that by its `_id`."""
    across_shards: bool = False
    """Whether it runs in a transaction through mongos, where a `$limit` needs `quirks.FROM_EVERY_SHARD` before it."""

    @property
    def root(self) -> SummaryNode:
        return ANYTHING if self.summary is None else self.summary.root

    @property
    def version(self) -> Hashable:
        """Read this before the summary. If the summary grows meanwhile, the result is cached under a dead version."""
        return None if self.summary is None else self.summary.version

    @contextmanager
    def budget(self) -> Iterator[limits.Budget]:
        """Meters one rewriting, and says whether a summary might save one that is too large."""
        try:
            try:
                yield limits.Budget(self.seconds)
            except RecursionError:
                raise limits.too_deep() from None
        except LimitExceeded as error:
            if self.summary is None and error.limit != "time":
                raise NeedsSummary(str(error)) from error
            raise
        except NeedsSummary as error:
            if self.summary is not None:
                raise LimitExceeded("states", f"{error}, and the summary sets no depth") from error
            raise
