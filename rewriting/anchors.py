"""The most selective `$or` of indexed tests that a goal implies, to show to MongoDB's planner."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

from rewriting import goals, kinds
from rewriting.constants import estimate
from rewriting.goals import All, Either, Goal, Kind, Stored, Test
from rewriting.summary import SummaryNode
from rewriting.write_filter import addressable, condition_of

Serves = Callable[[str, Goal], bool]
"""Whether an index finds the documents where a test, or existence, holds at a path."""

_GUESSED_SHARE: Final = {"$eq": 0.01, "$in": 0.03}
_UNCOUNTED: Final = 1_000_000


@dataclass(frozen=True, slots=True)
class Lookup:
    path: str
    goal: Goal
    node: SummaryNode

    @property
    def filter(self) -> dict[str, Any]:
        return {self.path: condition_of(self.goal) if isinstance(self.goal, Test) else {"$exists": True}}


@dataclass(frozen=True, slots=True)
class Choice:
    """Lookups that cover a goal: all of the parts together, or else any one of them."""

    parts: tuple[Choice | Lookup, ...]
    together: bool


@dataclass(frozen=True, slots=True)
class Anchor:
    lookups: list[Lookup]
    documents: float


def cover(goal: Goal, node: SummaryNode, serves: Serves, path: str = "") -> Choice | Lookup | None:
    """The ways to find every match through indexes, whatever the constants."""
    if isinstance(goal, Stored):
        child = node.child(goal.key)
        if child is None or not addressable(goal.key, first=not path):
            return None
        return cover(goal.goal, child, serves, f"{path}.{goal.key}" if path else goal.key)
    if isinstance(goal, All | Either) and goal.parts:
        found = [cover(part, node, serves, path) for part in goal.parts]
        parts = tuple(part for part in found if part is not None)
        together = isinstance(goal, Either)
        return Choice(parts, together) if parts and not (together and len(parts) < len(found)) else None
    asked = goals.TRUE if isinstance(goal, Kind) else goal
    if path and (isinstance(asked, Test) or asked is goals.TRUE) and serves(path, asked):
        return Lookup(path, asked, node)
    return None


def best_anchor(option: Choice | Lookup, parameters: Sequence[Any], collated: bool) -> Anchor:
    if isinstance(option, Choice):
        anchors = [best_anchor(part, parameters, collated) for part in option.parts]
        if not option.together:
            # Each lookup costs about as much to plan and open as fetching a few documents.
            return min(anchors, key=lambda anchor: anchor.documents + 10 * len(anchor.lookups))
        lookups = {(lookup.path, lookup.goal): lookup for anchor in anchors for lookup in anchor.lookups}
        return Anchor(list(lookups.values()), sum(anchor.documents for anchor in anchors))
    members: float = _UNCOUNTED if option.node.count is None else option.node.count
    if isinstance(option.goal, Test):
        found = estimate(option.goal, option.node, parameters, collated)
        members = members * _GUESSED_SHARE.get(option.goal.operator, 0.3) if found is None else found
    return Anchor([option], members)


def is_union_of_lookups(goal: Goal) -> bool:
    """Whether an anchor says all that the goal does."""
    if isinstance(goal, Stored):
        return is_union_of_lookups(goal.goal)
    if isinstance(goal, Either):
        return all(map(is_union_of_lookups, goal.parts))
    return isinstance(goal, Test) or goal is goals.TRUE


def served_by(indexes: Sequence[Mapping[str, Any]]) -> Serves:
    """`indexes` are as `listIndexes` gives them."""
    usable = [index for index in indexes if not index.get("hidden")]
    return lambda path, goal: any(_serves(index, path, goal) for index in usable)


def _serves(index: Mapping[str, Any], path: str, goal: Goal) -> bool:
    key, direction = next(iter(index["key"].items()))
    partial = index.get("partialFilterExpression")
    if partial and dict(partial) != {path: {"$exists": True}}:
        return False
    if isinstance(goal, Test) and (goal.operator == "$mod" or goal.kinds == kinds.REGEX):
        return False
    if key == "$**":
        projection = index.get("wildcardProjection") or {}
        named = [bool(include) for prefix, include in projection.items() if _within(path, prefix)]
        by_default = not _within(path, "_id") and not any(on for name, on in projection.items() if name != "_id")
        return named[0] if named else by_default
    if key.endswith(".$**"):
        return _within(path, key.removesuffix(".$**"))
    if key != path:
        return False
    if not isinstance(goal, Test):
        return bool(partial or index.get("sparse"))
    return not isinstance(direction, str) or (direction == "hashed" and goal.operator in ("$eq", "$in"))


def _within(path: str, prefix: str) -> bool:
    return path == prefix or path.startswith(prefix + ".")
