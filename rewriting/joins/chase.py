"""The plain semi-oblivious chase: slow and evidently right, as the oracle for the rewriting."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

from rewriting.joins.ontology import LinearRule, Ontology, Query
from rewriting.joins.terms import Atom, Null, Predicate, Substitution, Term, Terms, match, substitute


class Chase(NamedTuple):
    facts: set[Atom]
    complete: bool
    """False if the chase was cut short, so that answers may be missing."""


def chase(ontology: Ontology, data: Iterable[Atom], max_facts: int) -> Chase:
    """Apply the rules breadth first, each once per frontier, until nothing is new or there are too many facts."""
    queue = list(dict.fromkeys(data))
    facts = set(queue)
    applied: set[tuple[LinearRule, Terms]] = set()
    numbers = count()
    for fact in queue:
        if len(facts) > max_facts:
            return Chase(facts, complete=False)
        for rule in ontology.triggered_by(fact.predicate):
            binding = match(rule.body.terms, fact.terms)
            if binding is None or (trigger := (rule, substitute(rule.frontier, binding))) in applied:
                continue
            applied.add(trigger)
            extended = {**binding, **{variable: Null(next(numbers)) for variable in rule.invents}}
            for atom in rule.head:
                if (new := atom.substitute(extended)) not in facts:
                    facts.add(new)
                    queue.append(new)
    return Chase(facts, complete=True)


def certain_answers(query: Query, facts: Iterable[Atom]) -> set[Terms]:
    """The query's answers that hold no null."""
    rows: dict[Predicate, list[Terms]] = defaultdict(list)
    for fact in facts:
        rows[fact.predicate].append(fact.terms)
    bindings: list[Substitution] = [{}]
    for done, atom in enumerate(query.atoms, 1):
        needed = query.boundary(frozenset(range(done)))
        extended = (match(atom.terms, row, binding) for binding in bindings for row in rows[atom.predicate])
        distinct = {substitute(needed, binding) for binding in extended if binding is not None}
        bindings = [dict[Term, Term](zip(needed, terms, strict=True)) for terms in distinct]
    answers = (substitute(query.answers, binding) for binding in bindings)
    return {answer for answer in answers if not any(isinstance(term, Null) for term in answer)}
