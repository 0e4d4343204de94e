"""The alternating tree automaton of a query under rules, built as far as it is asked for.

A state is an `Edge` goal at a place. It holds by a stored edge, or by a rule whose head has the key and whose body,
specialised with what the goal asks of the head's variables, holds at the same node. Two least fixpoints make that a
transition: one for what a goal asks of a head, since rules fire on invented nodes too, and one for the cycles among
goals at a single node.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Final, TypeVar

import networkx as nx

from rewriting.base.errors import LimitExceeded, NeedsSummary
from rewriting.base.limits import Budget
from rewriting.language.functions import kinds_given
from rewriting.language.syntax import Blank, Call, Pattern, Tree, Variable, calls, walk
from rewriting.logic import goals, kinds
from rewriting.logic.goals import (
    All,
    Answer,
    Below,
    Bind,
    Edge,
    Either,
    Goal,
    Invented,
    Joint,
    Literal,
    Not,
    Stored,
    Used,
    Wild,
)
from rewriting.logic.key_sets import keys_like
from rewriting.unfolding import alternatives
from rewriting.unfolding.alternatives import Alternatives, only
from rewriting.unfolding.demands import Demand, at_constant, specialised, succeeding, through_head
from rewriting.unfolding.places import Place, Production
from rewriting.unfolding.program import Program

Demands = Alternatives[Demand]
Question = tuple[Tree | Blank, Place, Edge]
"""When does this goal hold at this invented node?"""
Result = TypeVar("Result")

_NEVER: Final[Demands] = frozenset()
_MAX_ANSWER_NESTING: Final = 16


class Automaton:
    """Not thread-safe, and not to be used again after it has raised.

    `height` bounds the stored documents, which only deepening rules need. With `trace`, transitions name their rules.
    """

    def __init__(self, program: Program, budget: Budget, height: int | None, *, trace: bool = False) -> None:
        self.program = program
        self.budget = budget
        self._trace = trace
        self._longest_descent = None if height is None else height + program.termination.slack
        self._transitions: dict[tuple[Place, Goal], Goal] = {}
        self._answers: dict[Question, Demands] = {}
        self._readers: dict[Question, set[Question]] = defaultdict(set)
        # By depth of negation, which is the order in which they have to be finished.
        self._unsettled: dict[int, dict[Question, None]] = defaultdict(dict)
        self._reader: Question | None = None
        self._revision = 0

    @property
    def states(self) -> int:
        return len(self._transitions) + len(self._answers)

    def transition(self, place: Place, goal: Edge) -> Goal:
        """The goal in terms of the node's kind and its stored edges, whose own goals may still need rules."""
        if (place, goal) not in self._transitions:
            self._resolve(place, goal)
        return self._transitions[place, goal]

    def _resolve(self, place: Place, start: Edge) -> None:
        expansions: dict[Goal, Goal] = {}
        needs: dict[Goal, list[Edge]] = {}
        pending = [start]
        while pending:
            goal = pending.pop()
            if goal in expansions:
                continue
            self.budget.add_state()
            expansions[goal] = self._when_settled(goal.negations, partial(self._expand, place, goal))
            inner = (atom for atom in goals.atoms(expansions[goal]) if isinstance(atom, Edge))
            needs[goal] = [atom for atom in inner if (place, atom) not in self._transitions]
            pending += needs[goal]
        for group in _in_dependency_order(needs):
            if len(group) == 1 and group[0] not in needs[group[0]]:
                self._transitions[place, group[0]] = self._with_transitions(place, expansions[group[0]])
            else:
                self._resolve_cycle(place, {goal: expansions[goal] for goal in group})

    def _with_transitions(self, place: Place, goal: Goal) -> Goal:
        return goals.substitute(goal, lambda atom: self._transitions.get((place, atom), atom))

    def _resolve_cycle(self, place: Place, expansions: dict[Goal, Goal]) -> None:
        solutions: dict[Goal, Alternatives[Goal]] = dict.fromkeys(expansions, frozenset())

        def solve(goal: Goal) -> Alternatives[Goal]:
            if isinstance(goal, All):
                return alternatives.product(map(solve, goal.parts), self.budget)
            if isinstance(goal, Either):
                return alternatives.union(map(solve, goal.parts), self.budget)
            return solutions[goal] if goal in solutions else only(goal)

        changed = True
        while changed:
            before = dict(solutions)
            for goal, expansion in expansions.items():
                solutions[goal] = solve(expansion)
            changed = solutions != before
        for goal, solution in solutions.items():
            self._transitions[place, goal] = self._with_transitions(place, goals.any_of(map(goals.all_of, solution)))

    def _expand(self, place: Place, goal: Edge) -> Goal:
        """One step of rewriting, by what is known so far about invented nodes."""
        if self._longest_descent is not None and self._descent(goal) > self._longest_descent:
            return goals.FALSE
        choices = []
        for key, inclusions in place.sources(goal.key).items():
            self.budget.step()
            found: list[Goal] = [
                Stored(key, goal.goal) if isinstance(key, str) else Wild(keys_like(key.glob), goal.goal)
            ]
            for production in place.productions(key) if isinstance(key, str) else ():
                found += self._bodies(production, place.child(production.key, stored=False), goal.goal)
            choices += [goals.all_of([choice, *map(Used, inclusions)]) for choice in found] if self._trace else found
        # `any_of` would merge the alternatives into new goals, and so could make endlessly many states.
        return Either(tuple(dict.fromkeys(choices)))

    def _bodies(self, production: Production, place: Place, goal: Goal) -> Iterator[Goal]:
        for demands in self._at_head(production.pattern, place, goal):
            self.budget.step()
            if self._longest_descent is None and production in self.program.termination.deepening:
                raise NeedsSummary(f"the rule at {production.rule.position} gives rewritings of every depth")
            rule = production.rule
            traced = [(None, Used(rule))] if self._trace else []
            yield specialised(rule.body, [*demands, *succeeding(calls(rule.head)), *traced])

    def _descent(self, goal: Goal) -> int:
        """How long a path of descending keys the goal needs."""
        if isinstance(goal, Edge):
            return 1 + self._descent(goal.goal) if goal.key in self.program.termination.descending_keys else 0
        if isinstance(goal, Wild | Below):
            return 1 + self._descent(goal.goal)
        if isinstance(goal, All | Either):
            return (max if isinstance(goal, All) else min)(map(self._descent, goal.parts), default=0)
        return 0

    def _at_head(self, pattern: Pattern, place: Place, goal: Goal) -> Demands:
        """What the head's variables must satisfy for the goal to hold at a node of the head."""
        if isinstance(pattern, Variable):
            return _demand(pattern, goal if pattern.shares else goals.assuming(goal, kinds.VALUE))
        if isinstance(pattern, Call):
            return _demand(pattern, goals.assuming(goal, kinds_given(pattern)))
        if isinstance(pattern, Literal):
            return _demand(None, at_constant(pattern, place, goal))
        assert isinstance(pattern, Tree | Blank)
        match goal:
            case All():
                return alternatives.product((self._at_head(pattern, place, part) for part in goal.parts), self.budget)
            case Either():
                return alternatives.union((self._at_head(pattern, place, part) for part in goal.parts), self.budget)
            case Not():
                return self._refute(pattern, place, goal.goal)
            case Edge():
                return self._ask((pattern, place, goal))
            case Stored():
                children = (
                    [child for key, child in pattern.edges if key == goal.key] if isinstance(pattern, Tree) else []
                )
                found = (self._at_head(child, place.child(goal.key, stored=False), goal.goal) for child in children)
                return alternatives.union(found, self.budget)
            case Wild() | Below():
                return _NEVER
            case Joint():
                return frozenset(through_head(goal, choice) for choice in self._at_head(pattern, place, goal.goal))
            case Bind():
                return _as_answer(pattern, place, goal)
        return _demand(None, goals.assuming(goal, kinds.OBJECT if isinstance(pattern, Tree) else kinds.EMPTY))

    def _refute(self, pattern: Tree | Blank, place: Place, goal: Goal) -> Demands:
        # Rules hold no negation, so the negated goal never waits for the one that asks, and can be finished first.
        choices = self._when_settled(goal.negations, partial(self._at_head, pattern, place, goal))
        failures = (
            frozenset(frozenset({(name, goals.negation(part))}) for name, part in choice if not isinstance(part, Used))
            for choice in choices
        )
        return alternatives.product(failures, self.budget)

    def _ask(self, question: Question) -> Demands:
        if question not in self._answers:
            self.budget.add_state()
            self._answers[question] = _NEVER
            self._unsettled[question[2].negations][question] = None
        if self._reader is not None:
            self._readers[question].add(self._reader)
        return self._answers[question]

    def _when_settled(self, negations: int, compute: Callable[[], Result]) -> Result:
        """Computes again until the answers that were read are final."""
        while True:
            revision = self._revision
            result = compute()
            self._settle(negations)
            if revision == self._revision:
                return result

    def _settle(self, negations: int) -> None:
        """Answers the open questions up to a depth of negation."""
        outer = self._reader
        while queue := next(filter(None, map(self._unsettled.get, range(negations + 1))), None):
            self.budget.step()
            question, _ = queue.popitem()
            self._reader = pattern, place, goal = question
            found = self._at_head(pattern, place, self._expand(place, goal))
            found = alternatives.union((found, self._answers[question]), self.budget)
            if found != self._answers[question]:
                self._answers[question] = found
                self._revision += 1
                for reader in self._readers[question]:
                    self._unsettled[reader[2].negations][reader] = None
        self._reader = outer


def _demand(variable: Variable | Call | None, goal: Goal) -> Demands:
    return _NEVER if goal is goals.FALSE else only() if goal is goals.TRUE else only((variable, goal))


def answers_inside(pattern: Pattern, answer: Answer) -> dict[Variable | Call, Answer]:
    """The names under which the variables and calls of an invented answer are bound."""
    terms = dict.fromkeys(node for _, node in walk(pattern) if isinstance(node, Variable | Call))
    return {term: (*answer, f"{id(pattern)}.{number}") for number, term in enumerate(terms)}


def _as_answer(pattern: Tree | Blank, place: Place, goal: Bind) -> Demands:
    if len(goal.answer) > _MAX_ANSWER_NESTING:
        raise LimitExceeded("nesting", f"inferred members more than {_MAX_ANSWER_NESTING} rules deep, perhaps endless")
    inside: list[Demand] = [(term, Bind(answer, None)) for term, answer in answers_inside(pattern, goal.answer).items()]
    return only((None, Invented(goal.answer, pattern, place)), *inside)


def _in_dependency_order(needs: dict[Goal, list[Edge]]) -> list[list[Goal]]:
    """The strongly connected groups of goals, each after those it needs."""
    if len(needs) == 1:
        return [list(needs)]
    graph: nx.DiGraph[Goal] = nx.DiGraph()
    graph.add_nodes_from(needs)
    graph.add_edges_from((goal, needed) for goal in needs for needed in needs[goal])
    # A component is found only after all that it reaches.
    return [list(group) for group in nx.strongly_connected_components(graph)]
