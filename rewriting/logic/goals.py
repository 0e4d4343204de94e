"""Goals: conditions on one node of a document tree, and the states of the automaton.

Goals are hash-consed, so equal goals are one object and compare by identity. Build conjunctions, disjunctions,
negations and edges with the functions below, which simplify; the classes are for matching.
"""

from __future__ import annotations

import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Final, Protocol

import bson

from rewriting.logic import kinds
from rewriting.logic.key_sets import KeySet

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Any] = weakref.WeakValueDictionary()
_interning = threading.Lock()
_serials = itertools.count()


class _Interned(type):
    def __call__(cls, *arguments: Hashable) -> Any:
        key = (cls, *arguments)
        goal = _interned.get(key)
        if goal is None:
            goal = super().__call__(*arguments)
            goal.serial = next(_serials)
            with _interning:
                goal = _interned.setdefault(key, goal)
        return goal


class Goal(metaclass=_Interned):
    serial: int
    size = 1
    """Keys and tests, were the goal written out as a tree."""
    height = 0
    """Keys on its longest path."""
    negations = 0
    """How deeply negations nest."""
    binds = False
    """Whether the goal yields answers as well as a verdict."""

    def _measure(self, parts: tuple[Goal, ...]) -> None:
        size = 0
        for part in parts:
            size += part.size
            if part.height > self.height:
                self.height = part.height
            if part.negations > self.negations:
                self.negations = part.negations
            if part.binds:
                self.binds = True
        self.size = size


@dataclass(frozen=True, slots=True)
class Parameter:
    """The place of a query's constant, so that queries that differ in constants alone share a plan."""

    index: int


@dataclass(frozen=True, slots=True)
class Literal:
    """A rule's constant. Literals are equal when their BSON is."""

    value: Any = field(compare=False)
    encoded: bytes = field(repr=False)

    @classmethod
    def of(cls, value: object) -> Literal:
        return cls(value, bson.encode({"": value}))


@dataclass(eq=False)
class All(Goal):
    parts: tuple[Goal, ...]

    def __post_init__(self) -> None:
        self._measure(self.parts)


@dataclass(eq=False)
class Either(Goal):
    parts: tuple[Goal, ...]

    def __post_init__(self) -> None:
        self._measure(self.parts)


@dataclass(eq=False)
class Not(Goal):
    goal: Goal

    def __post_init__(self) -> None:
        self.size, self.height = self.goal.size, self.goal.height
        self.negations = self.goal.negations + 1


class Nesting(Goal):
    """An atom that asks a goal of another node."""

    goal: Goal

    @property
    def inner(self) -> tuple[Goal, ...]:
        return (self.goal,)

    def __post_init__(self) -> None:
        goal = self.goal
        self.size, self.height, self.negations, self.binds = goal.size + 1, goal.height + 1, goal.negations, goal.binds

    def map(self, change: Callable[[Goal], Goal]) -> Goal:
        """The same atom around changed goals."""
        goal = change(self.goal)
        others = (getattr(self, name) for name in self.__match_args__[:-1])  # type: ignore[attr-defined]
        make: Callable[..., Goal] = type(self)
        return FALSE if goal is FALSE else make(*others, goal)


@dataclass(eq=False)
class _Step(Nesting):
    key: str
    goal: Goal


class Edge(_Step):
    """A stored or inferred edge `key` leads to a node where `goal` holds."""


class Stored(_Step):
    """The same, for a stored edge."""


@dataclass(eq=False)
class Wild(Nesting):
    """A stored edge with any of these keys leads to a node where `goal` holds."""

    keys: KeySet
    goal: Goal


@dataclass(eq=False)
class Below(Nesting):
    """`goal` holds at the end of one or more stored edges."""

    goal: Goal


@dataclass(eq=False)
class KeyIs(Nesting):
    """Under a `Wild`: `goal` holds of the key that it followed, as a string."""

    goal: Goal


@dataclass(eq=False)
class Kind(Goal):
    kinds: int


@dataclass(eq=False)
class Test(Goal):
    """The node is a value that passes `$eq $gt $gte $lt $lte $in $regex` or `$mod`.

    A parameter compares under the query's collation, and a literal never does: rules do not depend on the query.
    """

    operator: str
    operand: Parameter | Literal
    kinds: int
    """Only values of these kinds can pass."""


class Free(Goal):
    """A goal that does not depend on the node."""


@dataclass(eq=False)
class Given(Free):
    """A constant in a rule's head passes a test."""

    constant: Literal
    test: Test


@dataclass(eq=False)
class Used(Free):
    """Always true: marks, for `explain`, the rule that an alternative comes from."""

    rule: Hashable
    size = 0


@dataclass(eq=False)
class Verbatim(Goal):
    """A condition on the root that goes to MongoDB as written."""

    condition: Parameter


Answer = tuple[str, ...]
"""An answer variable. The variables inside an invented answer extend its name."""


@dataclass(eq=False)
class Bind(Goal):
    """The node is an answer. The product fills in the node's `Place`."""

    answer: Answer
    place: Hashable
    binds = True


@dataclass(eq=False)
class Invented(Free):
    """An answer is a constant or an invented node: a piece of a rule's head, at a `Place`."""

    answer: Answer
    pattern: Any
    place: Hashable
    binds = True


class Formula(Protocol):
    """A function of some values, which MongoDB evaluates."""

    @property
    def takes(self) -> int:
        """The kinds of argument on which it can succeed."""

    @property
    def gives(self) -> int: ...

    def expression(self, arguments: Sequence[Any]) -> Any:
        """An aggregation expression, which is null where the function fails."""

    def candidates(self, goal: Goal, parameters: Sequence[Any], collated: bool) -> Goal:
        """Tests that the only argument passes wherever the result meets `goal`."""


@dataclass(eq=False)
class Computed(Nesting):
    """A formula succeeds on this node, and `goal` holds of its result."""

    formula: Formula
    goal: Goal


@dataclass(eq=False)
class Candidate(Goal):
    """A weaker form of the `Computed` beside it. With a query's constants it becomes tests that an index can serve."""

    formula: Formula
    goal: Goal
    size = 0


@dataclass(eq=False)
class Result(Nesting, Free):
    """A formula succeeds on these answers of a `Joint`, or on none, and `goal` holds of its result."""

    formula: Formula
    arguments: tuple[Answer, ...]
    goal: Goal


@dataclass(eq=False)
class Joint(Nesting):
    """`goal` holds with some `arguments`, answers of its own, that pass the `checks`: results of several values."""

    arguments: tuple[Answer, ...]
    goal: Goal
    checks: Goal

    @property
    def inner(self) -> tuple[Goal, ...]:
        return self.goal, self.checks

    def __post_init__(self) -> None:
        self._measure(self.inner)
        self.size += 1
        self.height += 1
        self.binds = bool(answers_in(self))

    def map(self, change: Callable[[Goal], Goal]) -> Goal:
        return joint(self.arguments, change(self.goal), change(self.checks))


TRUE: Final[Goal] = All(())
FALSE: Final[Goal] = Either(())

_by_serial = attrgetter("serial")


def edge(key: str, goal: Goal) -> Goal:
    return FALSE if goal is FALSE else Edge(key, goal)


def stored(key: str, goal: Goal) -> Goal:
    return FALSE if goal is FALSE else Stored(key, goal)


def wild(keys: KeySet, goal: Goal) -> Goal:
    return FALSE if goal is FALSE else Wild(keys, goal)


def here_or_below(goal: Goal) -> Goal:
    return FALSE if goal is FALSE else any_of((goal, Below(goal)))


def computed(formula: Formula, goal: Goal) -> Goal:
    return FALSE if goal is FALSE else Computed(formula, goal)


def result(formula: Formula, arguments: tuple[Answer, ...], goal: Goal) -> Goal:
    return FALSE if goal is FALSE else Result(formula, arguments, goal)


def joint(arguments: tuple[Answer, ...], goal: Goal, checks: Goal) -> Goal:
    return FALSE if goal is FALSE or checks is FALSE else Joint(arguments, goal, checks)


def path(keys: Iterable[str], goal: Goal) -> Goal:
    for key in reversed(tuple(keys)):
        goal = edge(key, goal)
    return goal


def kind(mask: int) -> Goal:
    return FALSE if not mask else TRUE if mask == kinds.ANY else Kind(mask)


def truth(holds: object) -> Goal:
    return TRUE if holds else FALSE


def negation(goal: Goal) -> Goal:
    if goal is TRUE or goal is FALSE:
        return truth(goal is FALSE)
    if isinstance(goal, Kind):
        return kind(kinds.ANY & ~goal.kinds)
    return goal.goal if isinstance(goal, Not) else Not(goal)


def conjuncts(goal: Goal) -> tuple[Goal, ...]:
    return goal.parts if type(goal) is All else (goal,)


def disjuncts(goal: Goal) -> tuple[Goal, ...]:
    return goal.parts if type(goal) is Either else (goal,)


def all_of(goals: Iterable[Goal]) -> Goal:
    parts: set[Goal] = set()
    for goal in goals:
        if goal is FALSE:
            return FALSE
        parts.update(conjuncts(goal))
    if len(parts) > 1:
        asked = implied = kinds.ANY
        for part in tuple(parts):
            if isinstance(part, Kind):
                asked &= part.kinds
                parts.remove(part)
            elif isinstance(part, Test):
                implied &= part.kinds
            elif isinstance(part, Wild | Below):
                implied &= kinds.OBJECT
            elif isinstance(part, Computed):
                implied &= part.formula.takes
            elif isinstance(part, _Step):
                implied &= kinds.OBJECT if isinstance(part, Stored) else ~kinds.VALUE
                if part.goal is not TRUE:
                    parts.discard(type(part)(part.key, TRUE))
        if not asked & implied:
            return FALSE
        if implied & ~asked:
            parts.add(Kind(asked))
    return _joined(All, parts)


def any_of(goals: Iterable[Goal]) -> Goal:
    parts: set[Goal] = set()
    for goal in goals:
        if goal is TRUE:
            return TRUE
        if type(goal) is Either:
            parts.update(goal.parts)
        else:
            parts.add(goal)
    # Edges with different keys, the usual case, leave nothing to simplify.
    if len(parts) > 1 and len({part.key for part in parts if type(part) is Stored}) < len(parts):
        mask = 0
        by_key: dict[str | KeySet, list[Stored | Wild]] = {}
        for part in tuple(parts):
            if isinstance(part, Kind):
                mask |= part.kinds
                parts.remove(part)
            elif isinstance(part, Stored | Wild):
                by_key.setdefault(part.key if isinstance(part, Stored) else part.keys, []).append(part)
            elif isinstance(part, All) and not parts.isdisjoint(part.parts):
                parts.remove(part)
        if mask == kinds.ANY:
            return TRUE
        if mask:
            parts.add(Kind(mask))
        for key, same in by_key.items():
            if len(same) > 1:
                parts.difference_update(same)
                parts.add(type(same[0])(key, any_of(part.goal for part in same)))  # type: ignore[arg-type]
    return _joined(Either, parts)


def _joined(connective: Callable[[tuple[Goal, ...]], Goal], parts: set[Goal]) -> Goal:
    return parts.pop() if len(parts) == 1 else connective(tuple(sorted(parts, key=_by_serial)))


def substitute(goal: Goal, replace: Callable[[Goal], Goal]) -> Goal:
    """Replaces the atoms of a goal: what stands at its own node, under connectives."""
    if type(goal) is All:
        return all_of(substitute(part, replace) for part in goal.parts)
    if type(goal) is Either:
        return any_of(substitute(part, replace) for part in goal.parts)
    if type(goal) is Not:
        return negation(substitute(goal.goal, replace))
    return replace(goal)


def atoms(goal: Goal, *, below: bool = False) -> Iterator[Goal]:
    """Each atom at the goal's own node once, and with `below` those under its edges as well."""
    seen = {goal}
    pending = [goal]
    while pending:
        current = pending.pop()
        inner: tuple[Goal, ...] = ()
        if type(current) is All or type(current) is Either:
            inner = current.parts
        elif type(current) is Not:
            inner = (current.goal,)
        else:
            yield current
            if below and isinstance(current, Nesting):
                inner = current.inner
        if inner:
            pending += [part for part in inner if part not in seen]
            seen.update(inner)


def answers_in(goal: Goal) -> set[Answer]:
    """The answers that a goal yields."""
    found: set[Answer] = set()
    for atom in atoms(goal) if goal.binds or isinstance(goal, Joint) else ():
        if isinstance(atom, Bind | Invented):
            found.add(atom.answer)
        elif isinstance(atom, Nesting):
            own = atom.arguments if isinstance(atom, Joint) else ()
            found |= set().union(*map(answers_in, atom.inner)).difference(own)
    return found


def assuming(goal: Goal, mask: int) -> Goal:
    """The goal simplified for a node whose kind is one of `mask`."""

    def settle(atom: Goal) -> Goal:
        if type(atom) is Stored:
            return atom if mask & kinds.OBJECT else FALSE
        if isinstance(atom, Kind):
            return TRUE if not mask & ~atom.kinds else atom if mask & atom.kinds else FALSE
        if isinstance(atom, Test):
            return atom if mask & atom.kinds else FALSE
        if isinstance(atom, Computed):
            return atom if mask & atom.formula.takes else FALSE
        if isinstance(atom, Wild | Below):
            return atom if mask & kinds.OBJECT else FALSE
        if isinstance(atom, Edge | Joint):
            return atom if mask & ~kinds.VALUE else FALSE
        return atom

    return substitute(goal, settle)
