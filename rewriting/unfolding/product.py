"""The product of the automaton with a summary: a goal over stored edges alone.

It is exact on the documents that the summary covers. A document written later may be missed but is never matched
wrongly: pruning only removes ways to match, so under a negation an unseen key counts as a match and nothing is pruned.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Final

from rewriting.base.errors import NeedsSummary, Unsupported
from rewriting.logic import goals, kinds
from rewriting.logic.constants import Question
from rewriting.logic.goals import (
    All,
    Below,
    Bind,
    Candidate,
    Computed,
    Edge,
    Either,
    Given,
    Goal,
    Invented,
    KeyIs,
    Kind,
    Literal,
    Nesting,
    Not,
    Result,
    Stored,
    Test,
    Used,
    Verbatim,
    Wild,
)
from rewriting.logic.key_sets import EVERY_KEY, KeySet
from rewriting.logic.summary import Anything, SummaryNode, any_child, origins
from rewriting.unfolding.automaton import Automaton
from rewriting.unfolding.demands import at_constant
from rewriting.unfolding.places import Place

Decide = Callable[[Question, SummaryNode | None], Goal]
"""Settles what depends on constants. The node is None where the summary must not prune."""

_LARGEST_QUERY: Final = 300_000
_PARTS_PER_STEP: Final = 4
# How deep `**` is written out, as paths that an index can serve and as nested expressions.
_LISTED_LEVELS: Final = 24
_NESTED_LEVELS: Final = 8
_LEAVES: Final = frozenset({Test, Candidate, Kind, Given, Bind, Invented, Used, Verbatim})
_UNSEEN: Final[Any] = object()


def _undecided(goal: Goal, node: SummaryNode | None) -> Goal:
    return goal


class Product:
    """A wildcard becomes the keys that the summary lists for it, unless they are more than `most_keys`."""

    def __init__(self, automaton: Automaton, decide: Decide = _undecided, most_keys: float = math.inf) -> None:
        self._automaton = automaton
        self._decide = decide
        self._most_keys = most_keys
        self._has_contexts = automaton.program.places.has_contexts
        self._has_wildcards = automaton.program.has_wildcards
        self._known: dict[tuple[Place, Goal, SummaryNode, bool], Goal | None] = {}

    def unfold(self, place: Place, goal: Goal, node: SummaryNode) -> Goal:
        self._automaton.budget.allow_for(min(goal.size, _LARGEST_QUERY))
        return self._unfold(place, goal, node, True)

    def _unfold(self, place: Place, goal: Goal, node: SummaryNode, positive: bool) -> Goal:
        # Most of a cold rewriting is spent here, and `isinstance` is slow on classes that have a metaclass.
        if type(goal) is Stored:
            return self._stored(place, goal, node.child(goal.key), node, positive)
        if type(goal) in _LEAVES:
            return self._leaf(place, goal, node, positive)
        state = (place, goal, node, positive)
        result = self._known.get(state, _UNSEEN)
        if result is _UNSEEN:
            self._automaton.budget.add_state()
            self._known[state] = None
            result = self._known[state] = self._compound(place, goal, node, positive)
        if result is None:
            raise NeedsSummary("recursive rules give rewritings of every depth")
        return result

    def _stored(self, place: Place, goal: Stored, child: SummaryNode | None, node: SummaryNode, positive: bool) -> Goal:
        if child is None:
            return goals.FALSE if positive else Stored(goal.key, goals.TRUE)
        if self._has_contexts or self._has_wildcards:
            place = place.child(goal.key, stored=self._is_stored(node))
        inner = goal.goal if goal.goal is goals.TRUE else self._unfold(place, goal.goal, child, positive)
        return goal if inner is goal.goal else goals.stored(goal.key, inner)

    def _leaf(self, place: Place, goal: Goal, node: SummaryNode, positive: bool) -> Goal:
        if isinstance(goal, Test | Candidate):
            if positive and isinstance(goal, Test) and not goal.kinds & node.kinds:
                return goals.FALSE
            return self._decide(goal, node if positive else None)
        if isinstance(goal, Kind):
            return goal if not positive or goal.kinds & node.kinds else goals.FALSE
        if isinstance(goal, Given):
            return self._decide(goal, None)
        return Bind(goal.answer, place) if isinstance(goal, Bind) else goal

    def _either(self, place: Place, goal: Either, node: SummaryNode, positive: bool) -> Goal:
        self._automaton.budget.step(len(goal.parts) // _PARTS_PER_STEP)
        parts = []
        for part in goal.parts:
            if type(part) is not Stored:
                found = self._unfold(place, part, node, positive)
            elif (child := node.child(part.key)) is None and positive:
                continue
            else:
                found = self._stored(place, part, child, node, positive)
            if found is goals.TRUE:
                return found
            if found is not goals.FALSE:
                parts.append(found)
        return parts[0] if len(parts) == 1 and type(parts[0]) is Stored else goals.any_of(parts)

    def _compound(self, place: Place, goal: Goal, node: SummaryNode, positive: bool) -> Goal:
        if type(goal) is Edge:
            return self._unfold(place, self._automaton.transition(place, goal), node, positive)
        if type(goal) is Either:
            return self._either(place, goal, node, positive)
        match goal:
            case Not():
                return goals.negation(self._unfold(place, goal.goal, node, not positive))
            case All():
                self._automaton.budget.step(len(goal.parts) // _PARTS_PER_STEP)
                found = goals.all_of(self._unfold(place, part, node, positive) for part in goal.parts)
                return _at_one_member(found, node) if positive and self._automaton.program.has_functions else found
            case Below():
                if (looped := self._looped(place, goal, node, positive)) is not None:
                    return looped
                return self._unfold(place, Wild(EVERY_KEY, goals.here_or_below(goal.goal)), node, positive)
            case Wild():
                return self._wild(place, goal, node, positive) if self._is_stored(node) else goals.FALSE
            case Computed() if positive and not goal.formula.takes & node.kinds:
                return goals.FALSE
            case Computed() | Result():
                node = Anything(0, goal.formula.gives)
            case KeyIs():
                node = Anything(0, kinds.STRING)
        assert isinstance(goal, Nesting)
        return goal.map(partial(self._unfold, place, node=node, positive=positive))

    def _is_stored(self, node: SummaryNode) -> bool:
        """Only wildcards tell a stored node from one that a head has built."""
        heads = origins(node) if self._has_wildcards else set()
        if None in heads and len(heads) > 1:
            raise Unsupported(
                "inferable keys cannot be returned where a wildcard meets both stored and invented members"
            )
        return heads <= {None}

    def _looped(self, place: Place, goal: Below, node: SummaryNode, positive: bool) -> Goal | None:
        """One test for all the nodes below, where they may lie deep and the same rules apply at each."""
        is_listed = positive and node.keys() is not None and node.count is not None
        if node.height is not None and node.height <= (_LISTED_LEVELS if is_listed else _NESTED_LEVELS):
            return None
        if (below := place.everywhere_below) is None or not self._is_stored(node):
            return None

        def transition(atom: Goal) -> Goal:
            return self._automaton.transition(below, atom) if isinstance(atom, Edge) else atom

        # `Below` is transitive, so the goal's own recursive alternative adds nothing.
        choices = [choice for choice in goals.disjuncts(goals.substitute(goal.goal, transition)) if choice is not goal]
        inner = self._unfold(below, goals.any_of(choices), Anything(node.height and node.height - 1), positive)
        if goals.assuming(inner, kinds.EMPTY) is not goals.assuming(inner, kinds.NULL):
            return None
        return goals.FALSE if inner is goals.FALSE else Below(inner)

    def _wild(self, place: Place, goal: Wild, node: SummaryNode, positive: bool) -> Goal:
        # Under a negation, do not list the summary's keys: a document written later may have another.
        listed = node.keys() if positive else None
        named = [key for key in listed or () if key in goal.keys]
        sets: list[tuple[KeySet, Place]] = []
        if listed is None or len(named) > self._most_keys or not all(map(_is_text, named)):
            named, sets = place.branches(goal.keys)
        self._automaton.budget.step(len(named) + len(sets))
        parts = [self._unfold(place, _at_key(key, place, goal.goal), node, positive) for key in named]
        for keys, below in sets:
            if (child := any_child(node, keys)) is not None:
                parts.append(goals.wild(keys, self._unfold(below, goal.goal, child, positive)))
            elif not positive:
                parts.append(Wild(keys, goals.TRUE))
        return goals.any_of(parts)


def _at_one_member(goal: Goal, node: SummaryNode) -> Goal:
    """Joins the conditions on each key that never holds an array, so that an index sees both ends of a range."""
    by_key: dict[str, list[Stored]] = {}
    for part in goals.conjuncts(goal):
        if isinstance(part, Stored) and any(isinstance(atom, Computed) for atom in goals.atoms(part, below=True)):
            by_key.setdefault(part.key, []).append(part)
    parts = set(goals.conjuncts(goal))
    for key, same in by_key.items():
        if len(same) > 1 and (child := node.child(key)) is not None and not child.in_array:
            parts.difference_update(same)
            parts.add(goals.stored(key, _at_one_member(goals.all_of(part.goal for part in same), child)))
    return goals.all_of(parts) if by_key else goal


def _at_key(key: str, place: Place, goal: Goal) -> Goal:
    def fill_in(atom: Goal) -> Goal:
        return at_constant(Literal.of(key), place, atom.goal) if isinstance(atom, KeyIs) else atom

    return goals.stored(key, goals.substitute(goal, fill_in))


def _is_text(key: str) -> bool:
    """A key that is not UTF-8 cannot be written in a filter."""
    return key.isascii() or not any("\ud800" <= character <= "\udfff" for character in key)
