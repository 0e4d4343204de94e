"""Whether the semi-oblivious chase of linear rules ends on all data, which is whether they are bounded.

Nodes of the chase with the same rule, and frontiers of the same pattern, have the same descendants. So the chase is
infinite on some data exactly when a pattern can descend from itself: the unboundedness witness.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import NamedTuple

from rewriting.base.limits import Budget
from rewriting.joins.chase.breadth_first import Inference
from rewriting.joins.chase.models import Lineage, Models, specialise
from rewriting.joins.formulas.ontology import LinearRule, Ontology
from rewriting.joins.formulas.terms import Null, Predicate, Term, Terms, Var, renaming, substitute

Heights = Mapping[Predicate, float]
"""For each predicate that leads to no cycle of rules, the longest chain of rules that starts from it."""


class _Pattern(NamedTuple):
    rule: LinearRule
    frontier: Terms


def heights_of(ontology: Ontology) -> Heights:
    bodies = defaultdict(list)
    for rule in ontology.rules:
        for atom in rule.head:
            bodies[atom.predicate].append(rule.body.predicate)
    unmeasured = Counter(body for each in bodies.values() for body in each)
    heights = {predicate: 0 for predicate in bodies if predicate not in unmeasured}
    # Predicates are finished in order of height, so the last head of a body to finish is its highest.
    finished = list(heights)
    for head in finished:
        for body in bodies.get(head, ()):
            unmeasured[body] -= 1
            if not unmeasured[body]:
                heights[body] = heights[head] + 1
                finished.append(body)
    return heights


def find_witness(ontology: Ontology, heights: Heights, budget: Budget) -> Inference | None:
    """A derivation that goes twice round a cycle which could repeat for ever, or None if there is no such cycle."""
    models = Models(ontology, budget)

    def children(parent: _Pattern) -> Iterator[tuple[_Pattern, Lineage]]:
        for child in models.node(parent.rule).children:
            budget.step()
            unifier = specialise(child.frontier, parent.frontier)
            if unifier is not None and child.rule.body.predicate not in heights:
                yield _pattern(child.rule, substitute(child.passed, unifier)), child.steps

    finished: set[_Pattern] = set()
    for rule in ontology.rules:
        budget.step()
        if rule.body.predicate in heights or not rule.invents:
            continue
        root = _pattern(rule, rule.frontier)
        # Depth first, so that a large ontology shows a cycle long before all of it is explored.
        path, taken = {root: children(root)}, dict[_Pattern, Lineage]()
        while path:
            parent = next(reversed(path))
            child, steps = next(path[parent], (None, None))
            if child is None or steps is None:
                finished.add(path.popitem()[0])
            elif child not in finished:
                taken[parent] = steps
                if child in path:
                    cycle = list(path)[list(path).index(child) :]
                    return _replay(child, [taken[pattern] for pattern in cycle] * 2)
                path[child] = children(child)
    return None


def _pattern(rule: LinearRule, frontier: Terms) -> _Pattern:
    names = renaming(frontier, "#p")
    nulls = dict.fromkeys(term for term in frontier if isinstance(term, Null))
    names.update((null, Null(number)) for number, null in enumerate(nulls))
    return _Pattern(rule, substitute(frontier, names))


def _replay(first: _Pattern, laps: Sequence[Lineage]) -> Inference:
    body = first.rule.body.substitute(dict(zip(first.rule.frontier, first.frontier, strict=True)))
    last = Inference(body.substitute({term: Var(f"#{term}") for term in body.terms if isinstance(term, Null)}))
    numbers = count(1)
    for rule, place, _ in (step for steps in laps for step in steps.in_order()):
        # A step that needed two values to be equal would leave fewer of them, so it could not lie on a cycle.
        binding: dict[Term, Term] = dict(zip(rule.body.terms, last.atom.terms, strict=True))
        binding.update((variable, Null(next(numbers))) for variable in rule.invents)
        last = Inference(rule.head[place].substitute(binding), last.rank + 1, rule, last)
    return last
