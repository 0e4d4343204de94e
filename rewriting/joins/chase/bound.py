"""The least k for which terminating linear rules are k-bounded: the greatest depth of their breadth-first chase.

Each atom of the chase descends from one stored atom, and more data can only lower its rank. So the deepest chase
starts from a single atom. Making its values equal can only lower ranks too, unless it lets another rule fire: the
starts to try are each predicate's most general atom, and the instances of those that some rule's body asks for.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

from rewriting.base.limits import Budget
from rewriting.joins.chase.breadth_first import Inference, inferences
from rewriting.joins.chase.models import specialise
from rewriting.joins.chase.termination import Heights
from rewriting.joins.formulas.ontology import Ontology
from rewriting.joins.formulas.terms import Atom, Predicate, Var, match, renaming


def ever_deeper(ontology: Ontology, heights: Heights, budget: Budget) -> Iterator[Inference]:
    """Inferences of growing rank. The rank of the last one is the bound, which is 0 if there is none."""
    at_most, deepest = dict(heights), 0
    bodies = dict.fromkeys(rule.body.predicate for rule in ontology.rules)
    highest_first = sorted((each for each in bodies if each in heights), key=lambda each: -heights[each])
    for predicate in chain(highest_first, _heads_first(ontology, bodies, set(heights))):
        # A chase goes at most one step deeper than those of the heads that it leads to, so most need not be run.
        if predicate not in at_most:
            at_most[predicate] = 1 + max(at_most.get(head, math.inf) for head in _heads(ontology, predicate))
        if at_most[predicate] > deepest:
            at_most[predicate] = 0
            for inference in _chases_from(ontology, predicate, budget):
                at_most[predicate] = max(at_most[predicate], inference.rank)
                if inference.rank > deepest:
                    deepest = inference.rank
                    yield inference


def _heads(ontology: Ontology, predicate: Predicate) -> Iterator[Predicate]:
    return (atom.predicate for rule in ontology.triggered_by(predicate) for atom in rule.head)


def _heads_first(ontology: Ontology, predicates: Iterable[Predicate], seen: set[Predicate]) -> Iterator[Predicate]:
    """The predicates not yet seen, each after those that it leads to, as far as cycles allow."""
    path: list[tuple[Predicate | None, Iterator[Predicate]]] = [(None, iter(predicates))]
    while path:
        if (following := next((each for each in path[-1][1] if each not in seen), None)) is not None:
            seen.add(following)
            path.append((following, _heads(ontology, following)))
        elif (finished := path.pop()[0]) is not None:
            yield finished


def _chases_from(ontology: Ontology, predicate: Predicate, budget: Budget) -> Iterator[Inference]:
    arity = len(ontology.triggered_by(predicate)[0].body.terms)
    starts = [Atom(predicate, tuple(Var(f"#{place}") for place in range(arity)))]
    tried = set(starts)
    for start in starts:
        for inference in inferences(ontology, [start], budget):
            yield inference
            for instance in _instances_asked_for(ontology, start, inference.atom):
                if instance not in tried:
                    tried.add(instance)
                    starts.append(instance)


def _instances_asked_for(ontology: Ontology, start: Atom, atom: Atom) -> Iterator[Atom]:
    for rule in ontology.triggered_by(atom.predicate):
        if match(rule.body.terms, atom.terms) is None and (unifier := specialise(rule.body.terms, atom.terms)):
            instance = start.substitute(unifier)
            yield instance.substitute(renaming(instance.terms))
