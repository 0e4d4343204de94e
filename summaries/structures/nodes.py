"""One path of a path summary."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterator
from typing import Final

from bson import DatetimeMS, Decimal128, Int64, ObjectId

from rewriting.logic import kinds
from rewriting.logic.summary import Anything, Comparison
from summaries.structures.values import Prefixes, Span, as_float, as_milliseconds

# A comparison with one of these types matches only values of the same bracket. Other types get no estimate.
_BRACKETS: Final[dict[type, int]] = {
    str: kinds.TEXT,
    int: kinds.NUMBER,
    Int64: kinds.NUMBER,
    float: kinds.NUMBER,
    Decimal128: kinds.NUMBER,
    datetime.datetime: kinds.DATE,
    DatetimeMS: kinds.DATE,
    bool: kinds.BOOL,
    ObjectId: kinds.OBJECT_ID,
}


class PathNode:
    """A `SummaryNode`. A widened one may have keys that `children` lacks; those that it lists are still complete."""

    __slots__ = (
        "bare",
        "children",
        "count",
        "dates",
        "height",
        "in_array",
        "kinds",
        "nans",
        "numbers",
        "prefixes",
        "unchecked_paths",
        "widened",
    )

    def __init__(self) -> None:
        self.kinds = self.height = self.count = self.nans = 0
        self.unchecked_paths = 0
        """The paths added below this node since the last check of whether its keys are data."""
        self.bare = self.in_array = self.widened = False
        self.children: dict[str, PathNode] | None = None
        self.prefixes: Prefixes | None = None
        self.numbers: Span | None = None
        self.dates: Span | None = None

    def child(self, key: str) -> PathNode | Anything | None:
        children = self.children
        found = children.get(key) if children else None
        if found is None and self.widened:
            return Anything(max(0, self.height - 1))
        return found

    def keys(self) -> Collection[str] | None:
        # Read the children before `widened`: the writing thread sets that flag before it drops any child.
        listed = tuple(self.children or ())
        return None if self.widened else listed

    def matching(self, comparison: Comparison, value: object) -> int | None:
        bracket = _BRACKETS.get(type(value))
        if bracket is None:
            return None
        if not self.kinds & bracket:
            return 0
        if isinstance(value, str):
            return None if self.prefixes is None else self.prefixes.matching(comparison, value)
        if isinstance(value, datetime.datetime | DatetimeMS):
            return None if self.dates is None else self.dates.matching(comparison, as_milliseconds(value))
        if bracket == kinds.NUMBER and isinstance(value, int | float | Decimal128) and (self.numbers or self.nans):
            number = as_float(value)
            if math.isnan(number):
                return self.nans
            return 0 if self.numbers is None else self.numbers.matching(comparison, number)
        return None

    def walk(self, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], PathNode]]:
        """This node and all below it, parents first."""
        pending = [(path, self)]
        while pending:
            path, node = pending.pop()
            yield path, node
            if node.children:
                pending.extend(((*path, key), child) for key, child in reversed(node.children.copy().items()))
