"""Atomic canonical models: what one application of an existential rule leads to.

The chase of linear rules is a forest. A node is a rule applied to a frontier, and owns the nulls it invents. All that
holds of those nulls follows from that rule's head, so each rule is explored once, with its frontier left variable.
A body such as `p(X, X)` or `p(X, a)` may match only for some frontiers: every finding carries the frontier it needs.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rewriting.base.limits import Budget
from rewriting.joins.formulas.ontology import LinearRule, Ontology
from rewriting.joins.formulas.terms import Atom, Null, Substitution, Term, Terms, renaming, substitute, unify


class Lineage(NamedTuple):
    """A derivation: its last rule, the index of the head atom that it goes on from, and the steps before."""

    rule: LinearRule
    place: int
    before: "Lineage | None"

    def in_order(self) -> list["Lineage"]:
        steps = [self]
        while steps[-1].before:
            steps.append(steps[-1].before)
        return steps[::-1]


class Fact(NamedTuple):
    frontier: Terms
    """The atom holds when the frontier is an instance of this."""
    atom: Atom


@dataclass(frozen=True, slots=True)
class Child:
    """An existential rule that fires on a null of its parent, and hands it on."""

    frontier: Terms
    rule: LinearRule
    passed: Terms
    """The terms that the parent passes to the child, as the child's frontier."""
    steps: Lineage = field(compare=False)


class Node(NamedTuple):
    facts: list[Fact]
    """The atoms over the frontier and the node's own nulls that hold one of those nulls."""
    children: list[Child]


class Models:
    def __init__(self, ontology: Ontology, budget: Budget) -> None:
        self._ontology = ontology
        self._budget = budget
        self._nodes: dict[LinearRule, Node] = {}

    def node(self, rule: LinearRule) -> Node:
        if rule not in self._nodes:
            self._nodes[rule] = self._explore(rule)
        return self._nodes[rule]

    def unfold(self, rule: LinearRule) -> Iterator[Fact]:
        """The atoms with nulls in the model that the rule generates, level by level. There may be no end to them."""
        general = substitute(rule.frontier, renaming(rule.frontier, "#m"))
        pending = deque([(rule, general, general)])
        unfolded = 0
        while pending:
            current, root, passed = pending.popleft()
            unfolded += 1
            own: dict[Term, Term] = {null: Null((unfolded, null.name)) for null in current.invents.values()}
            facts, children = self.node(current)
            for frontier, atom in facts:
                self._budget.step()
                if (unifier := specialise(frontier, passed)) is not None:
                    yield Fact(substitute(root, unifier), atom.substitute(own).substitute(unifier))
            for child in children:
                if (unifier := specialise(child.frontier, passed)) is not None:
                    handed_on = substitute(substitute(child.passed, own), unifier)
                    pending.append((child.rule, substitute(root, unifier), handed_on))

    def _explore(self, rule: LinearRule) -> Node:
        own = set(rule.invents.values())
        derivations: dict[Fact, Lineage] = {}
        children: dict[Child, None] = {}
        pending: deque[Fact] = deque()

        def reach(frontier: Terms, atom: Atom, steps: Lineage) -> None:
            if own.isdisjoint(atom.terms):
                return
            names = renaming(frontier)
            # Nulls invented further down keep only which of them are equal, so that the search is finite.
            deeper = dict.fromkeys(term for term in atom.terms if isinstance(term, Null) and term not in own)
            names.update((null, Null(number)) for number, null in enumerate(deeper))
            fact = Fact(substitute(frontier, names), atom.substitute(names))
            if fact not in derivations:
                derivations[fact] = steps
                pending.append(fact)

        def is_local(terms: Terms) -> bool:
            return all(term in own for term in terms if isinstance(term, Null))

        for index, atom in enumerate(rule.consequences):
            reach(rule.frontier, atom, Lineage(rule, index, None))
        while pending:
            fact = pending.popleft()
            for fired in self._ontology.triggered_by(fact.atom.predicate):
                self._budget.step()
                if (unifier := specialise(fired.body.terms, fact.atom.terms)) is None:
                    continue
                frontier, passed = substitute(fact.frontier, unifier), substitute(fired.frontier, unifier)
                if fired.invents and is_local(passed) and not own.isdisjoint(passed):
                    names = renaming(frontier)
                    child = Child(substitute(frontier, names), fired, substitute(passed, names), derivations[fact])
                    children.setdefault(child)
                fresh = dict(unifier)
                fresh.update((variable, Null((variable,))) for variable in fired.invents)
                for index, atom in enumerate(fired.head):
                    reach(frontier, atom.substitute(fresh), Lineage(fired, index, derivations[fact]))
        return Node([fact for fact in derivations if is_local(fact.atom.terms)], list(children))


def specialise(pattern: Terms, terms: Terms) -> Substitution | None:
    """Unify, given that the variables in `terms` stand for individuals older than its nulls."""
    unifier = unify(zip(pattern, terms, strict=True))
    if unifier is None or any(isinstance(unifier.get(term), Null) for term in terms):
        return None
    return unifier
