"""The parts of a query that one atom entails, found backwards from the query.

A piece is a set of query atoms that a single atom makes true, with their inner variables possibly on nulls. These are
the fragments of the canonical models that the query can see, and there are finitely many even if the models are
infinite. For a piece of one atom they are its closure under the rules, which makes a rewriting right on any data.

The search is a chart: a *landing* is a piece matched with a consequence of a rule. While one of its boundary
variables is on a null, it must merge with landings, in the same rule, of the other atoms that hold that variable.
Once none is, the rule's body entails all of them, and is a new piece.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from rewriting.base.limits import Budget
from rewriting.joins.formulas.ontology import ConjunctiveQuery, LinearRule, Ontology
from rewriting.joins.formulas.terms import Atom, Null, Terms, renaming, substitute, unify


class Piece(NamedTuple):
    """`cause` entails the query atoms at the indexes in `part`, with `boundary` for their boundary variables."""

    part: frozenset[int]
    boundary: Terms
    cause: Atom


class _Landing(NamedTuple):
    rule: LinearRule
    part: frozenset[int]
    boundary: Terms
    frontier: Terms


def find_pieces(query: ConjunctiveQuery, ontology: Ontology, budget: Budget, merging: bool = True) -> Iterator[Piece]:
    """Every piece, each once. Without `merging`, only those of one atom."""
    return _Chart(query, ontology, budget, merging).run()


class _Chart:
    def __init__(self, query: ConjunctiveQuery, ontology: Ontology, budget: Budget, merging: bool) -> None:
        self._query = query
        self._ontology = ontology
        self._budget = budget
        self._merging = merging
        self._boundary = cache(query.boundary)
        self._seen: set[Piece | _Landing] = set()
        self._agenda: deque[Piece | _Landing] = deque()
        self._covering: dict[tuple[LinearRule, int], list[_Landing]] = defaultdict(list)
        self._waiting: dict[tuple[LinearRule, int], list[_Landing]] = defaultdict(list)

    def run(self) -> Iterator[Piece]:
        for index, atom in enumerate(self._query.atoms):
            part = frozenset([index])
            self._add_piece(part, self._boundary(part), atom)
        while self._agenda:
            item = self._agenda.popleft()
            if isinstance(item, Piece):
                yield item
                self._land(item)
            else:
                self._wait(item)

    def _land(self, piece: Piece) -> None:
        for rule, consequence in self._ontology.deriving(piece.cause.predicate):
            self._budget.step()
            unifier = unify(zip(piece.cause.terms, consequence.terms, strict=True))
            if unifier is None:
                continue
            frontier = substitute(rule.frontier, unifier)
            if landing := self._add_landing(rule, piece.part, substitute(piece.boundary, unifier), frontier):
                for index in landing.part:
                    self._covering[rule, index].append(landing)
                    for waiting in self._waiting[rule, index]:
                        self._merge(waiting, landing)

    def _wait(self, landing: _Landing) -> None:
        boundary = zip(self._boundary(landing.part), landing.boundary, strict=True)
        variable = next(variable for variable, term in boundary if isinstance(term, Null))
        key = (landing.rule, min(self._query.occurrences[variable] - landing.part))
        self._waiting[key].append(landing)
        for other in self._covering[key]:
            self._merge(landing, other)

    def _merge(self, first: _Landing, second: _Landing) -> None:
        self._budget.step()
        if not first.part.isdisjoint(second.part):
            return
        apart = renaming(second.boundary + second.frontier, "#s")
        left = dict(zip(self._boundary(first.part), first.boundary, strict=True))
        right = dict(zip(self._boundary(second.part), substitute(second.boundary, apart), strict=True))
        pairs = list(zip(first.frontier, substitute(second.frontier, apart), strict=True))
        unifier = unify(pairs + [(term, right[variable]) for variable, term in left.items() if variable in right])
        if unifier is not None:
            part, terms = first.part | second.part, left | right
            boundary = tuple(terms[variable] for variable in self._boundary(part))
            self._add_landing(first.rule, part, substitute(boundary, unifier), substitute(first.frontier, unifier))

    def _add_landing(self, rule: LinearRule, part: frozenset[int], boundary: Terms, frontier: Terms) -> _Landing | None:
        """Records a landing. Returns it if it is possible and still has to merge with others."""
        if any(isinstance(term, Null) for term in frontier):
            return None
        on_nulls = [name for name, term in zip(self._boundary(part), boundary, strict=True) if isinstance(term, Null)]
        names = renaming(boundary + frontier)
        boundary, frontier = substitute(boundary, names), substitute(frontier, names)
        if not on_nulls:
            self._add_piece(part, boundary, rule.body.substitute(dict(zip(rule.frontier, frontier, strict=True))))
            return None
        if not self._merging or any(variable in self._query.answers for variable in on_nulls):
            return None
        landing = _Landing(rule, part, boundary, frontier)
        self._schedule(landing)
        return landing

    def _add_piece(self, part: frozenset[int], boundary: Terms, cause: Atom) -> None:
        names = renaming(boundary + cause.terms)
        self._schedule(Piece(part, substitute(boundary, names), cause.substitute(names)))

    def _schedule(self, item: Piece | _Landing) -> None:
        if item not in self._seen:
            self._seen.add(item)
            self._agenda.append(item)
