"""What the rewriting asks of a summary.

A summary may claim more than the documents hold, never less. Counts only order tests and choose plans, with one
exception: `matching` returning 0 is a proof.
"""

from __future__ import annotations

from collections.abc import Collection, Container, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from rewriting.logic import kinds as _kinds

Comparison = Literal["$eq", "$gt", "$gte", "$lt", "$lte", "$prefix"]


class SummaryNode(Protocol):
    """The members found at one stored path."""

    @property
    def kinds(self) -> int:
        """The members' kinds, as bits of `rewriting.logic.kinds`."""

    @property
    def bare(self) -> bool:
        """Whether the path's last key may hold something other than an array."""

    @property
    def in_array(self) -> bool:
        """Whether the path's last key may hold an array, empty or not."""

    @property
    def height(self) -> int | None:
        """At least the number of keys on the longest path below a member; None when there is no bound."""

    @property
    def count(self) -> int | None:
        """About how many members there are (at the root, documents); None when they were not counted."""

    def child(self, key: str) -> SummaryNode | None:
        """The node for `key` below this path; None proves that no member has that key."""

    def keys(self) -> Collection[str] | None:
        """Every key that has a child; None when they are not all known."""

    def matching(self, comparison: Comparison, value: object) -> int | None:
        """About how many members pass under the simple collation; 0 proves none does, and None is "cannot say".

        `$prefix` asks for strings that start with `value`.
        """


class Summary(Protocol):
    @property
    def root(self) -> SummaryNode: ...

    @property
    def version(self) -> Hashable:
        """Unique among this process's summaries. It changes whenever any answer but `count` and `matching` does."""


@dataclass(frozen=True, slots=True)
class Anything:
    """A node of which nothing is known, except perhaps its height."""

    height: int | None = None
    kinds: int = _kinds.ANY
    bare: bool = True
    in_array: bool = True
    count: int | None = None

    def child(self, key: str) -> Anything | None:
        if self.height is None:
            return ANYTHING
        return Anything(self.height - 1) if self.height > 0 else None

    def keys(self) -> Collection[str] | None:
        return () if self.height == 0 else None

    def matching(self, comparison: Comparison, value: object) -> None:
        return None


ANYTHING = Anything()


@dataclass(frozen=True, slots=True)
class Merged(Anything):
    """The nodes of several paths as one, of which only the keys are known."""

    parts: tuple[SummaryNode, ...] = ()

    def child(self, key: str) -> Any:
        children = [child for part in self.parts if (child := part.child(key)) is not None]
        return merged(children) if children else None

    def keys(self) -> Collection[str] | None:
        return keys_of_all(self.parts)


@dataclass(frozen=True, slots=True)
class Built(Anything):
    """A node that a rule's head builds. Its keys are not stored ones, so no wildcard matches them."""

    head: Hashable = None
    children: tuple[tuple[str, SummaryNode], ...] = ()

    def child(self, key: str) -> Any:
        children = [child for label, child in self.children if label == key]
        return merged(children) if children else None

    def keys(self) -> Collection[str]:
        return dict(self.children)


def origins(node: SummaryNode) -> set[Hashable]:
    """The heads that may have built a node, and None if it may be a stored one."""
    parts = node.parts if type(node) is Merged else (node,)
    return {part.head if type(part) is Built else None for part in parts if part.kinds & ~_kinds.VALUE}


def merged(nodes: Iterable[SummaryNode]) -> SummaryNode:
    parts = tuple(dict.fromkeys(part for node in nodes for part in (node.parts if type(node) is Merged else [node])))
    if len(parts) == 1 and isinstance(parts[0], Anything):
        return parts[0]
    heights = [part.height for part in parts]
    height = None if None in heights else max(filter(None, heights), default=0)
    return Merged(
        height, _kinds.ANY if any(part.kinds & ~_kinds.VALUE for part in parts) else _kinds.VALUE, parts=parts
    )


def any_child(node: SummaryNode, keys: Container[str]) -> SummaryNode | None:
    """One node for all the children that have one of these keys."""
    listed = node.keys()
    if listed is None:
        return Anything(node.height).child("")
    children = [child for key in listed if key in keys and (child := node.child(key)) is not None]
    return merged(children) if children else None


def keys_of_all(nodes: Iterable[SummaryNode]) -> Collection[str] | None:
    found: dict[str, None] = {}
    for node in nodes:
        if (keys := node.keys()) is None:
            return None
        found |= dict.fromkeys(keys)
    return found


@dataclass(frozen=True, slots=True)
class HeightBound:
    """A summary that knows only how high the documents are."""

    height: int

    @property
    def root(self) -> Anything:
        return Anything(self.height)

    @property
    def version(self) -> Hashable:
        return self
