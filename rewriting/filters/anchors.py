"""The most selective `$or` of indexed tests that a goal implies, to show to MongoDB's planner."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Final

from rewriting.filters.indexes import Index, serves
from rewriting.filters.write_filter import addressable, condition_of
from rewriting.logic import goals, kinds
from rewriting.logic.constants import estimate
from rewriting.logic.goals import All, Either, Goal, Kind, Parameter, Stored, Test
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import SummaryNode
from rewriting.logic.value_tests import operand_value

Serves = Callable[[str, Goal], bool]
"""Whether an index finds the documents where a test, or existence, holds at a path."""

_GUESSED_SHARE: Final = {"$eq": 0.01, "$in": 0.03}
_UNCOUNTED: Final = 1_000_000


@dataclass(frozen=True, slots=True)
class Lookup:
    path: str
    tests: tuple[Test, ...]
    """One, or the two ends of a range. With none, the path only has to exist."""
    node: SummaryNode

    @property
    def filter(self) -> dict[str, Any]:
        condition = {name: operand for test in self.tests for name, operand in condition_of(test).items()}
        return {self.path: condition or {"$exists": True}}


@dataclass(frozen=True, slots=True)
class Choice:
    """Lookups that cover a goal: all of the parts together, or else any one of them."""

    parts: tuple[Choice | Lookup, ...]
    together: bool


@dataclass(frozen=True, slots=True)
class Anchor:
    lookups: list[Lookup]
    documents: float


def cover(goal: Goal, node: SummaryNode, served: Serves, path: str = "") -> Choice | Lookup | None:
    """The alternative sets of index look-ups that find every match, whatever the constants."""
    if isinstance(goal, Stored):
        below = _descend(goal, node, path)
        return below and cover(goal.goal, below[0], served, below[1])
    if (ends := _range_in(goal)) and served(path, ends[0]):
        others = cover(goals.all_of(set(goals.conjuncts(goal)) - set(ends)), node, served, path)
        return Choice((Lookup(path, ends, node), *([others] if others else [])), together=False)
    if isinstance(goal, All | Either) and goal.parts:
        found = [cover(part, node, served, path) for part in goal.parts]
        parts = tuple(part for part in found if part is not None)
        together = isinstance(goal, Either)
        return Choice(parts, together) if parts and not (together and len(parts) < len(found)) else None
    asked = goals.TRUE if isinstance(goal, Kind) else goal
    if path and (isinstance(asked, Test) or asked is goals.TRUE) and served(path, asked):
        return Lookup(path, (asked,) if isinstance(asked, Test) else (), node)
    return None


def _descend(goal: Stored, node: SummaryNode, path: str) -> tuple[SummaryNode, str] | None:
    child = node.child(goal.key)
    if child is None or not addressable(goal.key, first=not path):
        return None
    return child, f"{path}.{goal.key}" if path else goal.key


def _range_in(goal: Goal) -> tuple[Test, ...]:
    ends = {part.operator[:3]: part for part in goals.conjuncts(goal) if isinstance(part, Test)}
    return (ends["$gt"], ends["$lt"]) if ends.keys() >= {"$gt", "$lt"} else ()


def certain_lookups(goal: Goal, node: SummaryNode, path: str = "") -> Iterator[Lookup]:
    """The query's tests that have a single stored path each, which MongoDB can plan as if there were no rules."""
    for part in goals.conjuncts(goal):
        if isinstance(part, Stored) and (below := _descend(part, node, path)):
            yield from certain_lookups(part.goal, *below)
        elif isinstance(part, Test) and isinstance(part.operand, Parameter):
            yield Lookup(path, (part,), node)


def best_anchor(option: Choice | Lookup, parameters: Sequence[Any], target: PlanningContext) -> Anchor:
    if isinstance(option, Lookup):
        return Anchor([option], documents_of(option, parameters, target))
    anchors = [best_anchor(part, parameters, target) for part in option.parts]
    if not option.together:
        # Each lookup costs about as much to plan and open as fetching a few documents.
        return min(anchors, key=lambda anchor: anchor.documents + 10 * len(anchor.lookups))
    lookups = {(lookup.path, lookup.tests): lookup for anchor in anchors for lookup in anchor.lookups}
    return Anchor(list(lookups.values()), sum(anchor.documents for anchor in anchors))


def documents_of(lookup: Lookup, parameters: Sequence[Any], target: PlanningContext) -> float:
    """About how many documents a lookup finds."""
    estimates, tests = target.estimates, lookup.tests
    node = estimates.node(lookup.path) if estimates and target.summary is None else lookup.node
    if node is None:
        return 0
    if estimates and len(tests) == 1 and tests[0].operator in ("$eq", "$in"):
        operand = operand_value(tests[0], parameters)
        sampled = estimates.equal(lookup.path, node, operand if tests[0].operator == "$in" else [operand])
        if sampled is not None:
            return sampled
    members: float = _UNCOUNTED if node.count is None else node.count
    found = [estimate(test, node, parameters, target.collated and not estimates) for test in tests]
    if None in found:
        return members * math.prod(_GUESSED_SHARE.get(test.operator, 0.3) for test in tests)
    # Each end of a range excludes different members, so the two exclusions add up.
    return max(0, members - sum(members - (each or 0) for each in found))


def is_union_of_lookups(goal: Goal) -> bool:
    """Whether the index look-ups are equivalent to the goal, so that no other filter is needed."""
    if isinstance(goal, Stored):
        return is_union_of_lookups(goal.goal)
    if isinstance(goal, Either):
        return all(map(is_union_of_lookups, goal.parts))
    return isinstance(goal, Test) or goal is goals.TRUE


def served_by(indexes: Sequence[Index], *, leading: bool = True) -> Serves:
    def served(path: str, goal: Goal) -> bool:
        if not isinstance(goal, Test):
            return serves(indexes, path, "$exists", leading=leading)
        return goal.kinds != kinds.REGEX and serves(indexes, path, goal.operator, leading=leading)

    return served
