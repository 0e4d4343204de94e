"""Several summaries read as one, without copying them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Final

from rewriting.logic.summary import Comparison, Summary, SummaryNode, keys_of_all

_REMEMBERED_KEYS: Final = 50_000


class UnionNode:
    __slots__ = ("_children", "_parts", "_union", "bare", "height", "in_array", "kinds")

    def __init__(self, union: Union, parts: Sequence[SummaryNode]) -> None:
        self._union = union
        self._parts = parts
        self._children: dict[str, SummaryNode | None] = {}
        self.kinds = 0
        self.bare = self.in_array = False
        self.height: int | None = 0
        for part in parts:
            self.kinds |= part.kinds
            self.bare |= part.bare
            self.in_array |= part.in_array
            self.height = None if self.height is None or part.height is None else max(self.height, part.height)

    @property
    def count(self) -> int | None:
        total = 0
        for part in self._parts:
            if (count := part.count) is None:
                return None
            total += count
        return total

    def child(self, key: str) -> SummaryNode | None:
        if key in self._children:
            return self._children[key]
        below = [child for part in self._parts if (child := part.child(key)) is not None]
        found = self._union.node_of(tuple(below)) if len(below) > 1 else below[0] if below else None
        if self._union.remembered < _REMEMBERED_KEYS:
            self._union.remembered += 1
            self._children[key] = found
        return found

    def keys(self) -> Collection[str] | None:
        return keys_of_all(self._parts)

    def matching(self, comparison: Comparison, value: object) -> int | None:
        total = 0
        for part in self._parts:
            if (count := part.matching(comparison, value)) is None:
                return None
            total += count
        return total


class Union:
    """The union of summaries as they were when it was made. Make a new one when `version_of(parts)` changes."""

    def __init__(self, parts: Sequence[Summary]) -> None:
        self.version = version_of(parts)
        self.remembered = 0
        self._nodes: dict[tuple[SummaryNode, ...], UnionNode] = {}
        self.root = UnionNode(self, [part.root for part in parts])

    def node_of(self, parts: tuple[SummaryNode, ...]) -> UnionNode:
        """Equal parts give one node, so that the rewriting shares its work as it does on a single summary."""
        return self._nodes.get(parts) or self._nodes.setdefault(parts, UnionNode(self, parts))


def version_of(parts: Sequence[Summary]) -> Hashable:
    return tuple(part.version for part in parts)
