"""The ways in which each query atom can be true, by the term types of its variables.

A variable is either on a stored value, or has an anonymous term type: a certain null under a certain generator. A
generator is a predicate whose rows each stand for one copy of a canonical model, so a null is identified by its type
and such a row. Datalog therefore holds a variable on a null as that row's columns.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Final, NamedTuple

from rewriting.base.limits import Budget
from rewriting.joins.chase.models import Fact, Models, specialise
from rewriting.joins.datalog.program import HornClause, ProgramBuilder
from rewriting.joins.decomposing.pieces import Piece, find_pieces
from rewriting.joins.formulas.ontology import ConjunctiveQuery, LinearRule, Ontology
from rewriting.joins.formulas.terms import Atom, Null, Predicate, Term, Terms, Var, substitute

_MAX_MODEL_ATOMS: Final = 1_000


class Anonymous(NamedTuple):
    model: Hashable
    null: Hashable
    width: int
    """The arity of the model's generator."""


TermType = Anonymous | None


class Placement(NamedTuple):
    """One way for a query atom to hold."""

    atom: int
    """Its index in the query."""
    types: tuple[TermType, ...]
    """The term type of each of the atom's boundary variables."""
    clause: HornClause
    """Its head has the columns of those variables."""


def columns(variables: Iterable[Var], types: Iterable[TermType]) -> Terms:
    """The Datalog variables that hold query variables of these types."""
    result: list[Term] = []
    for variable, kind in zip(variables, types, strict=True):
        result += [Var(f"{variable}#{slot}") for slot in range(kind.width)] if kind else [variable]
    return tuple(result)


class Placer:
    def __init__(
        self,
        query: ConjunctiveQuery,
        ontology: Ontology,
        stored: Container[Predicate],
        builder: ProgramBuilder,
        budget: Budget,
    ) -> None:
        self._query = query
        self._ontology = ontology
        self._stored = stored
        self._builder = builder
        self._budget = budget
        self._boundaries = [query.boundary(frozenset([index])) for index in range(len(query.atoms))]

    def on_values(self) -> list[Placement]:
        """Each atom with all its boundary variables on values. It may be stored, or follow from any stored atom."""
        pieces = _by_part(find_pieces(self._query, self._ontology, self._budget, merging=False))
        return [
            Placement(index, (None,) * len(clause.head), clause)
            for (index,), causes in pieces.items()
            for clause in self._clauses(causes)
        ]

    def on_nulls(self) -> list[Placement]:
        """The other placements, in whichever of two forms is smaller.

        Whole models, if they are finite, give a number of types that does not depend on the query. The pieces of
        them that the query sees are always finite and mostly fewer, but a query that branches can see very many.
        """
        whole = self.in_models()
        cut = self.in_pieces(limit=None if whole is None else len(whole))
        return (whole or []) if cut is None else cut

    def in_models(self) -> list[Placement] | None:
        """Placements in whole atomic canonical models, unless those are infinite or very large."""
        models = Models(self._ontology, self._budget)
        relevant = self._ontology.sources_of(atom.predicate for atom in self._query.atoms)
        rules = [rule for rule in self._ontology.rules if rule.invents and rule.body.predicate in relevant]
        facts = list(islice(((rule, fact) for rule in rules for fact in models.unfold(rule)), _MAX_MODEL_ATOMS))
        if len(facts) == _MAX_MODEL_ATOMS:
            return None
        generators: dict[LinearRule, int] = {}
        placements = []
        for rule, fact in facts:
            for index, types, head, frontier in self._matches(rule, fact):
                if rule not in generators:
                    generators[rule] = self._generator(rule)
                placements.append(Placement(index, types, HornClause(head, (Atom(generators[rule], frontier),))))
        return placements

    def in_pieces(self, limit: int | None = None) -> list[Placement] | None:
        """Placements in pieces, each a small model of its own, unless more than `limit` would be needed."""
        pieces, parts, size = [], set(), 0
        for piece in find_pieces(self._query, self._ontology, self._budget):
            if len(piece.part) > 1:
                pieces.append(piece)
                size += 0 if piece.part in parts else len(piece.part)
                parts.add(piece.part)
                if limit is not None and size > limit:
                    return None
        placements = []
        for part, causes in _by_part(pieces).items():
            slots = self._query.boundary(part)
            generator = Atom(self._builder.define(self._clauses(causes)), slots)
            for index in sorted(part):
                variables = self._boundaries[index]
                types = tuple(None if name in slots else Anonymous(part, name, len(slots)) for name in variables)
                placements.append(Placement(index, types, HornClause(_head(variables, types, slots), (generator,))))
        return placements

    def _matches(self, rule: LinearRule, fact: Fact) -> Iterator[tuple[int, tuple[TermType, ...], Terms, Terms]]:
        for index, atom in enumerate(self._query.atoms):
            self._budget.step()
            if atom.predicate != fact.atom.predicate or (unifier := specialise(atom.terms, fact.atom.terms)) is None:
                continue
            variables, frontier = self._boundaries[index], substitute(fact.frontier, unifier)
            terms = substitute(variables, unifier)
            types = tuple(Anonymous(rule, term, len(frontier)) if isinstance(term, Null) else None for term in terms)
            on_nulls = {variable for variable, kind in zip(variables, types, strict=True) if kind}
            if on_nulls and on_nulls.isdisjoint(self._query.answers):
                yield index, types, _head(terms, types, frontier), frontier

    def _generator(self, rule: LinearRule) -> int:
        """The frontiers of values to which the rule applies."""
        trigger = ConjunctiveQuery(tuple(term for term in rule.frontier if isinstance(term, Var)), (rule.body,))
        order = trigger.boundary(frozenset([0]))
        return self._builder.define(
            HornClause(substitute(rule.frontier, dict(zip(order, clause.head, strict=True))), clause.body)
            for clause in self._clauses(find_pieces(trigger, self._ontology, self._budget))
        )

    def _clauses(self, pieces: Iterable[Piece]) -> list[HornClause]:
        return [HornClause(piece.boundary, (piece.cause,)) for piece in pieces if piece.cause.predicate in self._stored]


def _by_part(pieces: Iterable[Piece]) -> dict[frozenset[int], list[Piece]]:
    groups = defaultdict(list)
    for piece in pieces:
        groups[piece.part].append(piece)
    return groups


def _head(terms: Terms, types: Sequence[TermType], generator_row: Terms) -> Terms:
    pairs = zip(terms, types, strict=True)
    return tuple(column for term, kind in pairs for column in (generator_row if kind else (term,)))
