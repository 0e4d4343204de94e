"""The part of an ontology that can act on given relations, as linear rules and facts."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

from rewriting.joins.formulas.ontology import Constraint, LinearRule, NonLinearRule, Ontology
from rewriting.joins.formulas.terms import Atom, Constant, Null, Predicate, Terms, Var, variables_of
from rewriting.joins.formulas.vocabulary import ALWAYS


class Trigger(NamedTuple):
    """A rule that is not linear is cut in two: its body gives this predicate of its frontier, which gives its head."""

    rule: NonLinearRule
    frontier: Terms


@dataclass(frozen=True, eq=False)
class LiveOntology:
    linear: Ontology
    """The linear rules that can fire, those from the triggers, and those that make the top predicate hold."""
    triggers: Mapping[Predicate, Trigger]
    equalities: Sequence[Constraint]
    facts: Mapping[str, Sequence[Terms]]
    given: Set[Predicate]
    """The predicates that have rows or facts."""
    possible: Set[Predicate]
    """The predicates that can hold."""

    def allows(self, atoms: Iterable[Atom]) -> bool:
        return all(atom.predicate in self.possible for atom in atoms)


def live_part(ontology: Ontology, stored: Mapping[str, int], asks_for_top: bool) -> LiveOntology:
    """`stored` has the arity of each relation that may have rows."""
    facts: dict[str, Sequence[Terms]] = {**ontology.facts, ALWAYS: [()]}
    possible = _possible(ontology, {*stored, *facts, ontology.top})
    rules = [rule for rule in ontology.rules if rule.body.predicate in possible]
    triggers: dict[Predicate, Trigger] = {}
    for number, rule in enumerate(ontology.non_linear, 1):
        if all(atom.predicate in possible for atom in rule.body):
            in_body = set(variables_of(rule.body))
            frontier = tuple(variable for variable in variables_of(rule.head) if variable in in_body)
            triggers[f"#rule{number}"] = Trigger(rule, frontier)
            rules.append(LinearRule(rule.head, Atom(f"#rule{number}", frontier), rule.position))
    if asks_for_top or _reads_top(ontology):
        arities = {**ontology.vocabulary.arities, **stored}
        rules += top_rules(ontology, {name: arity for name, arity in arities.items() if name in possible})
        # Something exists even if nothing is stored, and so does whatever a rule names.
        facts[ontology.top] = [*facts.get(ontology.top, ()), (Null("top"),), *_named_in_rules(ontology)]
    equalities = [each for each in ontology.equalities if all(atom.predicate in possible for atom in each.query.atoms)]
    return LiveOntology(replace(ontology, rules=tuple(rules)), triggers, equalities, facts, {*stored, *facts}, possible)


def _reads_top(ontology: Ontology) -> bool:
    bodies = (
        *(rule.body for rule in ontology.rules),
        *(atom for rule in ontology.non_linear if not rule.unsupported_reason for atom in rule.body),
        *(atom for equality in ontology.equalities for atom in equality.query.atoms),
    )
    return any(atom.predicate == ontology.top for atom in bodies)


def top_rules(ontology: Ontology, arities: Mapping[str, int]) -> Iterator[LinearRule]:
    """The rules by which the top predicate holds of every term in every atom."""
    for predicate, arity in arities.items():
        terms = tuple(Var(f"X{place}") for place in range(1, arity + 1))
        if terms and predicate != ontology.top:
            head = tuple(Atom(ontology.top, (term,)) for term in terms)
            yield LinearRule(head, Atom(predicate, terms), ontology.top_position)


def _named_in_rules(ontology: Ontology) -> list[Terms]:
    atoms = (
        *(atom for rule in ontology.rules for atom in (*rule.head, rule.body)),
        *(atom for rule in ontology.non_linear for atom in (*rule.head, *rule.body)),
    )
    return list({(term,): None for atom in atoms for term in atom.terms if isinstance(term, Constant)})


def _possible(ontology: Ontology, given: set[Predicate]) -> set[Predicate]:
    missing = {rule: {atom.predicate for atom in rule.body} for rule in ontology.non_linear}
    waiting = defaultdict(list)
    for rule, predicates in missing.items():
        for predicate in predicates:
            waiting[predicate].append(rule)
    pending = [*given, *(atom.predicate for rule in ontology.non_linear if not rule.body for atom in rule.head)]
    possible: set[Predicate] = set()
    while pending:
        if (predicate := pending.pop()) not in possible:
            possible.add(predicate)
            pending += (atom.predicate for rule in ontology.triggered_by(predicate) for atom in rule.head)
            for rule in waiting.get(predicate, ()):
                missing[rule].remove(predicate)
                pending += () if missing[rule] else (atom.predicate for atom in rule.head)
    return possible
