"""Rules, constraints, conjunctive queries, and the ontology that holds them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from rewriting.base.errors import Position
from rewriting.joins.formulas.terms import Atom, Null, Predicate, Term, Terms, Var, variables_of
from rewriting.joins.formulas.vocabulary import TOP, Vocabulary


@dataclass(frozen=True, eq=False)
class LinearRule:
    head: tuple[Atom, ...]
    body: Atom
    position: Position

    @cached_property
    def frontier(self) -> Terms:
        """The variables that the body hands to the head."""
        return tuple(variable for variable in variables_of(self.head) if variable in self.body.terms)

    @cached_property
    def invents(self) -> Mapping[Var, Null]:
        """The existential variables, each with a null of its name."""
        return {variable: Null(variable.name) for variable in variables_of(self.head) if variable not in self.frontier}

    @cached_property
    def consequences(self) -> tuple[Atom, ...]:
        """The head, with nulls in place of existential variables."""
        return tuple(atom.substitute(dict(self.invents.items())) for atom in self.head)

    def __str__(self) -> str:
        return f"{', '.join(map(str, self.head))} :- {self.body}."


@dataclass(frozen=True, eq=False)
class NonLinearRule:
    head: tuple[Atom, ...]
    body: tuple[Atom, ...]
    position: Position
    unsupported_reason: str = ""
    """Why the statement cannot be applied, if so. This rule then derives all that the statement could, and more."""


@dataclass(frozen=True)
class ConjunctiveQuery:
    answers: Terms
    """A Boolean query has none. An equality can leave a constant here, or one variable twice."""
    atoms: tuple[Atom, ...]
    text: str = ""
    columns: tuple[str, ...] = ()
    """The names of the answers."""
    differing: bool = False
    """Whether it asks only for the answers whose two values differ."""

    def boundary(self, part: frozenset[int]) -> tuple[Var, ...]:
        """The variables of the atoms at these indexes that the other atoms, or the answer, also use."""
        return tuple(
            variable
            for variable, indexes in self.occurrences.items()
            if not indexes.isdisjoint(part) and (variable in self.answers or not indexes <= part)
        )

    @cached_property
    def occurrences(self) -> Mapping[Var, frozenset[int]]:
        """The indexes of the atoms that hold each variable."""
        return {
            variable: frozenset(index for index, atom in enumerate(self.atoms) if variable in atom.terms)
            for variable in variables_of(self.atoms)
        }


@dataclass(frozen=True, eq=False)
class Constraint:
    """A negative constraint, or an equality in a rule's head. Each answer of its query violates it."""

    query: ConjunctiveQuery
    position: Position


@dataclass(frozen=True, eq=False)
class Ontology:
    rules: tuple[LinearRule, ...] = ()
    non_linear: tuple[NonLinearRule, ...] = ()
    facts: Mapping[str, Sequence[Terms]] = field(default_factory=dict)
    """By predicate, with a null for each variable."""
    constraints: tuple[Constraint, ...] = ()
    equalities: tuple[Constraint, ...] = ()
    queries: Mapping[str, ConjunctiveQuery] = field(default_factory=dict)
    """The labelled queries."""
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    """The predicates of every statement but the queries."""
    prefixes: Mapping[str, str] = field(default_factory=dict)
    base: str = ""
    top: str = TOP
    """The predicate that holds of everything."""
    top_position: Position = field(default=Position("@top", 1, 1))
    unique_names: bool = False
    """Whether it declares `@una`."""

    def triggered_by(self, predicate: Predicate) -> Sequence[LinearRule]:
        return self._by_body.get(predicate, ())

    def deriving(self, predicate: Predicate) -> Sequence[tuple[LinearRule, Atom]]:
        """Each rule that can derive the predicate, with the consequence by which it does."""
        return self._by_head.get(predicate, ())

    def sources_of(self, predicates: Iterable[Predicate]) -> set[Predicate]:
        """The predicates from which any of these can follow, themselves included."""
        found = set(predicates)
        pending = list(found)
        while pending:
            for rule, _ in self.deriving(pending.pop()):
                if rule.body.predicate not in found:
                    found.add(rule.body.predicate)
                    pending.append(rule.body.predicate)
        return found

    @cached_property
    def _by_body(self) -> Mapping[Predicate, Sequence[LinearRule]]:
        index = defaultdict(list)
        for rule in self.rules:
            index[rule.body.predicate].append(rule)
        return index

    @cached_property
    def _by_head(self) -> Mapping[Predicate, Sequence[tuple[LinearRule, Atom]]]:
        index = defaultdict(list)
        for rule in self.rules:
            for atom in rule.consequences:
                index[atom.predicate].append((rule, atom))
        return index


def without_idle_tops(body: Iterable[Atom], needed: Iterable[Term], top: str) -> tuple[Atom, ...]:
    """The atoms, each once. One of `top` stays only if it alone gives a `needed` variable its values."""
    atoms = dict.fromkeys(body)
    unbound = set(needed).difference(*(atom.terms for atom in atoms if atom.predicate != top))
    return tuple(
        atom for atom in atoms if atom.predicate != top or (atom.terms[0] in unbound and isinstance(atom.terms[0], Var))
    )
