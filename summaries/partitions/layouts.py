"""The ways to divide one collection in place.

A layout says the same thing twice: as predicates for MongoDB, and as `place` for the summaries. The two must agree
under the simple collation, so `place` answers None wherever it cannot be sure.
"""

from __future__ import annotations

import itertools
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Final, cast

from bson import Binary, Decimal128, json_util
from bson.binary import OLD_BINARY_SUBTYPE

from rewriting.logic.order import order_key
from rewriting.logic.summary import Summary, SummaryNode
from summaries.base.documents import Decoded, is_valid_text, subdocuments
from summaries.base.options import Partitioning
from summaries.base.snapshot import Document

CATCH_ALL: Final = "other"
ShapeGroups = Sequence[Sequence[str]]


class Layout:
    """One partition, and the base of the other layouts."""

    partitioning: ClassVar[Partitioning] = "none"

    def __init__(self) -> None:
        self.names = ["all"]
        self.predicates: list[Document] = [{}]
        self.collation_sensitive = False

    @property
    def summary_count(self) -> int:
        """One for each partition, or one that they all share."""
        return len(self.names)

    def arguments(self) -> list[Any]:
        """What `restore_layout` needs, in BSON types."""
        return []

    def place(self, document: Decoded) -> int | None:
        """The number of the document's partition; None if it could be in any."""
        return 0

    def hints(self, indexes: Sequence[Document]) -> list[str | None]:
        return [None] * len(self.names)

    def snapshot_predicates(self, summaries: Sequence[Summary]) -> list[Document]:
        return self.predicates


class FieldLayout(Layout):
    """One partition per listed value. A document with several of them belongs to the first."""

    partitioning = "field"

    def __init__(self, key: str, values: Sequence[Any]) -> None:
        self._key = key
        self._steps = key.split(".")
        self._values = list(values)
        self._numbers = {order_key(value): number for number, value in enumerate(values)}
        self.names = [*(f"{key}={json_util.dumps(value, ensure_ascii=False)}" for value in values), CATCH_ALL]
        self.predicates = [
            {key: {"$eq": value, "$nin": self._values[:number]} if number else {"$eq": value}}
            for number, value in enumerate(values)
        ]
        self.predicates.append({key: {"$nin": self._values}})
        self.collation_sensitive = any(isinstance(value, str) for value in values)

    def arguments(self) -> list[Any]:
        return [self._key, self._values]

    def place(self, document: Decoded) -> int | None:
        values: list[Any] = [document]
        for step in self._steps:
            if step.isdigit() and list in map(type, values):  # MongoDB also reads the step as a position.
                return None
            values = [parent[step] for parent in subdocuments(values) if step in parent]
        first = len(self._values)
        for value in values:
            for member in value if type(value) is list else (value,):
                if type(member) is Decimal128:  # MongoDB rounds a double before comparing it with a decimal.
                    return None
                if type(member) not in (dict, list):
                    first = min(first, self._numbers.get(order_key(member), first))
        return first

    def hints(self, indexes: Sequence[Document]) -> list[str | None]:
        usable = [index for index in indexes if next(iter(index["key"])) == self._key and _holds_everything(index)]
        name = min(usable, key=lambda index: len(index["key"]))["name"] if usable else None
        return [name] * len(self.names)


class RangeLayout(Layout):
    """`_id` ranges between bounds of one type. The first range also takes every other type."""

    partitioning = "range"

    def __init__(self, bounds: Sequence[Any], shared: bool) -> None:
        self._bounds = list(bounds)
        self._keys = [order_key(bound) for bound in bounds]
        self._shared = shared
        self.predicates = id_ranges(bounds)
        self.names = [f"range {number + 1}" for number in range(len(self.predicates))]
        self.collation_sensitive = isinstance(bounds[0], str)

    @property
    def summary_count(self) -> int:
        return 1 if self._shared else len(self.names)

    def arguments(self) -> list[Any]:
        return [self._bounds, self._shared]

    def place(self, document: Decoded) -> int | None:
        value = document.get("_id")
        if type(value) is Decimal128 or (type(value) is str and not is_valid_text(value)):
            return None
        if type(value) is Binary and value.subtype == OLD_BINARY_SUBTYPE:  # Decoding shortens it, and length orders.
            return None
        key = order_key(value)
        return bisect_right(self._keys, key) if key[0] == self._keys[0][0] else 0

    def hints(self, indexes: Sequence[Document]) -> list[str | None]:
        names = (index["name"] for index in indexes if list(index["key"]) == ["_id"] and _holds_everything(index))
        return [next(names, None)] * len(self.names)


def id_ranges(bounds: Sequence[Any]) -> list[Document]:
    if not bounds:
        return [{}]
    middle = ({"$gte": low, "$lt": high} for low, high in itertools.pairwise(bounds))
    return [{"_id": test} for test in ({"$not": {"$gte": bounds[0]}}, *middle, {"$gte": bounds[-1]})]


class _ShapeNode:
    """A node of the tree of a shape layout's paths."""

    __slots__ = ("below", "partition")

    def __init__(self, partition: int) -> None:
        self.partition = partition
        self.below: dict[str, _ShapeNode] = {}


class ShapeLayout(Layout):
    """One partition per group of dotted paths. A document belongs to the first group of which it has a path."""

    partitioning = "shape"

    def __init__(self, groups: ShapeGroups) -> None:
        self.groups = [list(group) for group in groups]
        self.names = [group[0] + (f" and {len(group) - 1} more" if group[1:] else "") for group in groups]
        self.names.append(CATCH_ALL)
        self.predicates = self._predicates(lambda earlier, later: True)
        self.collation_sensitive = False
        self._tree = _ShapeNode(len(groups))
        for number, group in enumerate(groups):
            for path in group:
                step = self._tree
                for key in path.split("."):
                    step = step.below.setdefault(key, _ShapeNode(len(groups)))
                step.partition = min(step.partition, number)

    def arguments(self) -> list[Any]:
        return [self.groups]

    def place(self, document: Decoded) -> int:
        return self._first(self._tree, document)

    def _first(self, step: _ShapeNode, document: Decoded) -> int:
        first = len(self.groups)
        for key in step.below.keys() & document.keys():
            below = step.below[key]
            first = min(first, below.partition)
            if below.below:
                value = document[key]
                for child in (value,) if type(value) is dict else subdocuments([value]):
                    first = min(first, self._first(below, child))
        return first

    def hints(self, indexes: Sequence[Document]) -> list[str | None]:
        partial = [index for index in indexes if _is_plain(index)]
        return [
            *(
                next((each["name"] for each in partial if each.get("partialFilterExpression") == any_of(group)), None)
                for group in self.groups
            ),
            None,
        ]

    def snapshot_predicates(self, summaries: Sequence[Summary]) -> list[Document]:
        def overlap(earlier: int, later: int) -> bool:
            root = summaries[earlier].root
            return later == len(self.groups) or any(_may_have(root, path) for path in self.groups[later])

        return self._predicates(overlap)

    def _predicates(self, overlap: Callable[[int, int], bool]) -> list[Document]:
        predicates: list[Document] = []
        for number, group in enumerate([*self.groups, []]):
            earlier = [path for each in range(number) if overlap(each, number) for path in self.groups[each]]
            excluded = {"$nor": [any_of([path]) for path in earlier]} if earlier else {}
            predicates.append({**(any_of(group) if group else {}), **excluded})
        return predicates


def any_of(paths: Sequence[str]) -> Document:
    tests = [{path: {"$exists": True}} for path in paths]
    return tests[0] if len(tests) == 1 else {"$or": tests}


def _may_have(root: SummaryNode, path: str) -> bool:
    node: SummaryNode | None = root
    for key in path.split("."):
        node = node and node.child(key)
    return node is not None


def _is_plain(index: Document) -> bool:
    ordered = all(not isinstance(way, str) and "$**" not in key for key, way in index["key"].items())
    return ordered and not index.get("sparse") and not index.get("clustered")


def _holds_everything(index: Document) -> bool:
    return _is_plain(index) and "partialFilterExpression" not in index and "collation" not in index


def restore_layout(partitioning: str, arguments: Sequence[Any]) -> Layout:
    layouts = {each.partitioning: each for each in (Layout, FieldLayout, RangeLayout, ShapeLayout)}
    return layouts[cast("Partitioning", partitioning)](*arguments)
