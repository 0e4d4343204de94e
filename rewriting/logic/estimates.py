"""How many documents a test will find. Estimates may be stale: they choose between exact plans, and prove nothing."""

import datetime
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Final, Self

from bson import Int64, ObjectId

from rewriting.logic.summary import SummaryNode

INDEXED_SHARE: Final = 0.2
"""An index pays if it finds at most this share of the documents: a fetch costs about four steps of a scan."""

_SAMPLED_TYPES: Final = frozenset({str, int, Int64, float, bool, ObjectId, datetime.datetime})
_COMMON: Final = 3
"""A value must occur this often in a sample for its share to be trusted."""
_RANGE: Final = ("$gt", "$gte", "$lt", "$lte")


@dataclass(frozen=True, slots=True)
class ValueShares:
    """What share of a path's members equals a value. A summary cannot tell for strings that begin alike."""

    common: Mapping[object, float]
    other: float
    """The share of any value that is not listed. It is an upper bound, unless the path is `diverse`."""
    diverse: bool
    """Whether most of the sample's values were different."""

    @classmethod
    def of(cls, sample: Iterable[object]) -> Self:
        counts = Counter(value for value in sample if type(value) in _SAMPLED_TYPES)
        size = max(1, counts.total())
        common = {value: count / size for value, count in counts.items() if count >= _COMMON}
        if 2 * len(counts) <= size:
            return cls(common, _COMMON / size, diverse=False)
        equal_pairs = sum(count * (count - 1) for count in counts.values() if count < _COMMON)
        return cls(common, equal_pairs / size**2, diverse=True)

    def share(self, value: object) -> float:
        return self.common.get(value, self.other) if type(value) in _SAMPLED_TYPES else self.other


@dataclass(frozen=True, slots=True)
class Estimates:
    root: SummaryNode
    """The root of the last known summary, which may be stale."""
    shares: Mapping[str, ValueShares] = field(default_factory=dict)
    """For the indexed paths of a sample of the documents."""

    def node(self, path: str) -> SummaryNode | None:
        node: SummaryNode | None = self.root
        for key in path.split("."):
            node = node and node.child(key)
        return node

    def equal(self, path: str, node: SummaryNode, values: list[Any]) -> float | None:
        """The members that equal one of the values, if the sample has the path."""
        shares = self.shares.get(path)
        if shares is None or node.count is None:
            return None
        found = [node.count * shares.share(value) for value in values]
        if not shares.diverse:
            # A summary counts the strings that begin alike, and only guesses at numbers.
            bounds = (node.matching("$eq", value) if type(value) is str else None for value in values)
            found = [each if bound is None else min(each, bound) for each, bound in zip(found, bounds, strict=True)]
        return max(len(values), sum(found))

    def passing(self, path: str, condition: Mapping[str, Any]) -> float | None:
        """The members of a stored path that pass a document of operators. None is "cannot say"."""
        node = self.node(path)
        if node is None:
            return 0
        values = [condition["$eq"]] if "$eq" in condition else condition.get("$in")
        if isinstance(values, list):
            if (sampled := self.equal(path, node, values)) is not None:
                return sampled
            equal = [node.matching("$eq", value) for value in values]
            return None if None in equal else sum(filter(None, equal))
        ends = [node.matching(name, condition[name]) for name in _RANGE if name in condition]
        if not ends or None in ends or node.count is None:
            return None
        # Each end of a range excludes different members, so the two exclusions add up.
        return max(0, node.count - sum(node.count - (end or 0) for end in ends))
