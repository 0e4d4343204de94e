"""A goal over stored edges as a MongoDB filter.

A dotted path passes through any array on its way, so it can only say "some node". Two conditions on one node need the
node pinned down: by `$elemMatch` at the last array on the path, and by ruling arrays out below it. The summary says
which of these layouts occur. Arrays are ruled out even where it has seen none, since one may be written at any time.
"""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple

from rewriting.base.limits import Budget
from rewriting.filters import clauses
from rewriting.filters.clauses import NOTHING, Clause
from rewriting.filters.read_filter import is_position
from rewriting.filters.write_expression import ExpressionWriter
from rewriting.logic import goals, kinds
from rewriting.logic.goals import (
    All,
    Candidate,
    Either,
    Given,
    Goal,
    Joint,
    Kind,
    Literal,
    Nesting,
    Not,
    Stored,
    Test,
    Verbatim,
)
from rewriting.logic.summary import ANYTHING, SummaryNode
from rewriting.unfolding import alternatives

_GUESSED_CHANCE: Final = {"$eq": 0.01, "$in": 0.03, "$regex": 0.1}
_UNCOUNTED_PATH_CHANCE: Final = 0.3


class _NeedsExpression(Exception):
    """The query language cannot say this exactly, but the slower `$expr` can."""


class _Site(NamedTuple):
    """A dotted path from the root or from the element of an `$elemMatch`."""

    keys: tuple[str, ...]
    nodes: tuple[SummaryNode, ...]
    """The starting node, then one for each key."""
    pinned: int
    """How many of the first keys are known not to hold arrays."""
    in_element: bool
    path: str
    """The keys, with dots."""


def write_filter(goal: Goal, root: SummaryNode, budget: Budget, *, ordered: bool = True) -> Clause:
    return _Writer(budget, ordered).at(_Site((), (root,), 0, False, ""), goals.assuming(goal, kinds.OBJECT))


def addressable(key: str, *, first: bool) -> bool:
    """Whether a key means itself in a dotted path. After the first, digits may mean a position as well."""
    return bool(key) and "." not in key and not key.startswith("$") and (first or not is_position(key))


def condition_of(test: Test) -> dict[str, Any]:
    return {test.operator: _operand(test)}


def _operand(test: Test) -> Any:
    return test.operand.value if isinstance(test.operand, Literal) else test.operand


class _Writer:
    def __init__(self, budget: Budget, ordered: bool) -> None:
        self._budget = budget
        self._ordered = ordered
        self._elements: dict[tuple[_Site, Goal], Clause] = {}

    def at(self, site: _Site, goal: Goal) -> Clause:
        """The goal at a path that is assumed to exist, and is known to pass through no array."""
        if type(goal) is All:
            return clauses.both([self.at(site, part) for part in goal.parts], ordered=self._ordered)
        if type(goal) is Either:
            return clauses.either([self.at(site, part) for part in goal.parts])
        if type(goal) is Not:
            return clauses.negated(self.at(site._replace(nodes=(*site.nodes[:-1], ANYTHING)), goal.goal))
        if type(goal) is Verbatim:
            return Clause({"$and": [goal.condition]})
        if site.keys or site.in_element:
            return self._some(site, goal)
        try:
            return self._some(site, goal)
        except _NeedsExpression:
            exact = Clause({"$expr": ExpressionWriter(self._budget).holds(goal, "$$ROOT")}, 5.0 * goal.size)
            implied = goals.assuming(_implied(goal, first=True), kinds.OBJECT)
            return (
                exact if implied is goals.TRUE else clauses.both([self.at(site, implied), exact], ordered=self._ordered)
            )

    def _some(self, site: _Site, goal: Goal) -> Clause:
        """The goal at some node of the site."""
        self._budget.step()
        # By `type`, because `isinstance` is slow on classes that have a metaclass.
        if type(goal) is Stored:
            return self._below(site, goal)
        if type(goal) is Either:
            return self._any(site, goal)
        if goal is goals.TRUE:
            return clauses.exists(site.path)
        if isinstance(goal, Test):
            return clauses.test(site.path, condition_of(goal), _chance(goal, site.nodes[-1]))
        if isinstance(goal, Kind):
            return _of_kind(site, goal.kinds)
        if isinstance(goal, Given):
            if site.in_element:
                raise _NeedsExpression
            constant = Clause({"$expr": ExpressionWriter(self._budget).holds(goal, "$$ROOT")}, 0.0)
            return clauses.both([clauses.exists(site.path), constant], ordered=False) if site.keys else constant
        return clauses.either(self._pinned_forms(site, goal))

    def _below(self, site: _Site, goal: Stored) -> Clause:
        parent = site.nodes[-1]
        node = parent.child(goal.key)
        if node is None:
            return NOTHING
        if not addressable(goal.key, first=not site.keys and not site.in_element):
            raise _NeedsExpression
        path = f"{site.path}.{goal.key}" if site.keys else goal.key
        child = _Site((*site.keys, goal.key), (*site.nodes, node), site.pinned, site.in_element, path)
        chance = _UNCOUNTED_PATH_CHANCE
        if node.count is not None and parent.count:
            chance = min(1.0, node.count / parent.count)
        return clauses.under(path, chance, self._some(child, goal.goal), ordered=self._ordered)

    def _any(self, site: _Site, goal: Either) -> Clause:
        equal = [p for p in goal.parts if type(p) is Test and p.operator == "$eq" and p.kinds != kinds.REGEX]
        if len(equal) < 2:
            return clauses.either([self._some(site, part) for part in goal.parts])
        chance = min(1.0, sum(_chance(test, site.nodes[-1]) for test in equal))
        merged, done = clauses.test(site.path, {"$in": [_operand(test) for test in equal]}, chance), set(equal)
        return clauses.either([merged, *(self._some(site, part) for part in goal.parts if part not in done)])

    def _pinned_forms(self, site: _Site, goal: Goal) -> Iterator[Clause]:
        """One clause for each key that may be the last array on the path, and one for a path with no array."""
        node = site.nodes[-1]
        if any(type(atom) is not Stored and isinstance(atom, Nesting | Candidate) for atom in goals.atoms(goal)):
            raise _NeedsExpression
        if node.kinds & kinds.EMPTY and (on_empty := goals.assuming(goal, kinds.EMPTY)) is not goals.FALSE:
            yield clauses.both([clauses.test(site.path, {"$size": 0}, 0.01), self.at(site, on_empty)], ordered=False)
        for last in range(len(site.keys), site.pinned, -1):
            if site.nodes[last].in_array:
                array = ".".join(site.keys[:last])
                rest = _Site(site.keys[last:], site.nodes[last:], 0, True, ".".join(site.keys[last:]))
                for element in [self._element(rest, goal)] if rest.keys else self._members(rest, goal):
                    if element is not NOTHING:
                        yield clauses.element_match(array, element)
            if not site.nodes[last].bare:
                return
        yield self._without_arrays(site, goal)

    def _element(self, site: _Site, goal: Goal) -> Clause:
        if (site, goal) not in self._elements:
            self._elements[site, goal] = self._without_arrays(site, goal)
        return self._elements[site, goal]

    def _without_arrays(self, site: _Site, goal: Goal) -> Clause:
        if site.keys:
            goal = goals.assuming(goal, kinds.ANY & ~(kinds.ARRAY | kinds.EMPTY))
        pinned = site._replace(pinned=len(site.keys))
        parts = [self.at(pinned, part) for part in goals.conjuncts(goal)]
        if site.keys and not any(isinstance(part, Stored | Test | Kind) for part in goals.conjuncts(goal)):
            parts.append(clauses.exists(site.path))
        parts += [clauses.not_an_array(".".join(site.keys[: end + 1])) for end in range(site.pinned, len(site.keys))]
        return clauses.both(parts, ordered=self._ordered)

    def _members(self, site: _Site, goal: Goal) -> Iterator[Clause]:
        """`$elemMatch` takes either conditions on keys or a conjunction of value tests."""
        present = site.nodes[-1].kinds
        if present & kinds.OBJECT:
            as_document = goals.assuming(goal, kinds.OBJECT)
            # `$elemMatch` on keys also matches an array inside the array, as if it were a document without those keys.
            if goals.assuming(as_document, kinds.ARRAY) not in (goals.FALSE, goals.assuming(goal, kinds.ARRAY)):
                raise _NeedsExpression
            yield self._element(site, as_document)
        others = kinds.ANY & ~(kinds.OBJECT | kinds.EMPTY)
        for literals in self._normal_form(goals.assuming(goal, others)):
            if (operators := _value_operators(literals, others & present)) is not None:
                yield Clause(operators, chance=0.1)

    def _normal_form(self, goal: Goal, positive: bool = True) -> alternatives.Alternatives[Goal]:
        if isinstance(goal, Not):
            return self._normal_form(goal.goal, not positive)
        if isinstance(goal, All | Either):
            join = alternatives.product if isinstance(goal, All) == positive else alternatives.union
            return join([self._normal_form(part, positive) for part in goal.parts], self._budget)
        if not isinstance(goal, Test | Kind):
            raise _NeedsExpression
        return alternatives.only(goal if positive else goals.negation(goal))


def _implied(goal: Goal, *, first: bool = False) -> Goal:
    """A weaker goal that needs no `$expr`. It is tested first, because it is quicker and an index can serve it."""
    if isinstance(goal, All | Either):
        return (goals.all_of if isinstance(goal, All) else goals.any_of)(_implied(part) for part in goal.parts)
    if isinstance(goal, Joint):
        return _implied(goal.goal)
    if isinstance(goal, Stored) and addressable(goal.key, first=first):
        return _each_on_its_own(goal.key, _implied(goal.goal))
    return goal if isinstance(goal, Test | Kind) else goals.TRUE


def _each_on_its_own(key: str, goal: Goal) -> Goal:
    if isinstance(goal, All | Either) and goal.parts:
        parts = tuple(_each_on_its_own(key, part) for part in goal.parts)
        # Not `any_of`, which would put the alternatives under one key again.
        return goals.all_of(parts) if isinstance(goal, All) else Either(parts)
    return goals.stored(key, goal)


def _value_operators(literals: frozenset[Goal], possible: int) -> dict[str, Any] | None:
    operators: dict[str, Any] = {}
    asked = implied = kinds.ANY
    for literal in sorted(literals, key=lambda goal: goal.serial):
        if isinstance(literal, Kind):
            asked &= literal.kinds
            continue
        test = literal.goal if isinstance(literal, Not) else literal
        assert isinstance(test, Test)
        condition = condition_of(test) if test is literal else {"$not": condition_of(test)}
        if not operators.keys().isdisjoint(condition):
            raise _NeedsExpression
        operators |= condition
        implied &= test.kinds if test is literal else kinds.ANY
    if not asked & implied & possible:
        return None
    if implied & ~(asked & ~kinds.OBJECT):
        operators["$type"] = kinds.aliases(asked & possible)
    return operators


def _of_kind(site: _Site, mask: int) -> Clause:
    present = site.nodes[-1].kinds
    mask &= present
    chance = 0.5 if present & ~mask & ~kinds.DEPRECATED else 0.99
    parts = []
    if names := kinds.aliases(mask & ~kinds.ARRAY):
        parts.append(clauses.test(site.path, {"$type": names}, chance))
    if site.pinned < len(site.keys):
        if mask & kinds.ARRAY:
            parts.append(clauses.test(site.path, {"$elemMatch": {"$type": "array"}}, 0.01))
        if mask & kinds.EMPTY:
            parts.append(clauses.test(site.path, {"$size": 0}, 0.01))
    return clauses.either(parts)


def _chance(test: Test, node: SummaryNode) -> float:
    if test.operator == "$eq" and isinstance(test.operand, Literal) and node.count:
        found = node.matching("$eq", test.operand.value)
        if found is not None:
            return min(1.0, found / node.count)
    return _GUESSED_CHANCE.get(test.operator, 0.3)
