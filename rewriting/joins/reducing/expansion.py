"""Apply the rules that are not linear backwards, until a union of queries needs only the linear ones.

Each step takes pieces of a query that one application of such a rule makes true, and puts the rule's body in their
place. A query is dropped if, under the linear rules, another has all its answers. That loses nothing because a step
may take several pieces at once: whatever query matches after n applications, one of its steps matches after n - 1.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Final

from rewriting.base.errors import LimitExceeded, Problem, Unsupported
from rewriting.base.limits import Budget
from rewriting.joins.chase.breadth_first import inferences
from rewriting.joins.decomposing.pieces import Piece, find_pieces
from rewriting.joins.formulas.limits import MAX_QUERY_ATOMS, MAX_UNION
from rewriting.joins.formulas.ontology import ConjunctiveQuery, NonLinearRule, without_idle_tops
from rewriting.joins.formulas.terms import (
    Atom,
    Predicate,
    Substitution,
    Term,
    Terms,
    match,
    renaming,
    substitute,
    unify,
)
from rewriting.joins.formulas.vocabulary import ALWAYS
from rewriting.joins.reducing.live import LiveOntology, Trigger

_MAX_STEPS: Final = 8 * MAX_UNION
_MODEL_ATOMS: Final = 2_000
"""Cutting a model at this size is safe: at worst a redundant query is kept."""
_RULES_NAMED: Final = 10

_Model = Mapping[Predicate, Sequence[Terms]]


class Expansion:
    def __init__(self, live: LiveOntology, budget: Budget) -> None:
        self._live = live
        self._budget = budget
        self._suspects: Counter[NonLinearRule] = Counter()

    def union(self, query: ConjunctiveQuery) -> list[ConjunctiveQuery]:
        """Queries whose answers under the linear rules are together this one's. Raises as `refusal` describes."""
        if not self._live.allows(query.atoms):
            return []
        if not self._live.triggers or not self._suspect_rules_of(query):
            return [query]
        kept, pending, steps = {query: self._model(query)}, deque([query]), 0
        while pending:
            if (current := pending.popleft()) not in kept:
                continue
            for rule, found in self._steps(current):
                model, steps = self._model(found), steps + 1
                if not any(self._matches(other, found.answers, model) for other in kept):
                    if rule.unsupported_reason:
                        message = (
                            f"this statement could change the answers, and cannot be applied: {rule.unsupported_reason}"
                        )
                        raise Unsupported(str(Problem(rule.position, message)))
                    self._suspects[rule] += 1
                    kept = {other: its for other, its in kept.items() if not self._matches(found, other.answers, its)}
                    kept[found] = model
                    pending.append(found)
                if len(kept) > MAX_UNION or steps > _MAX_STEPS or len(found.atoms) > MAX_QUERY_ATOMS:
                    raise LimitExceeded("unions", f"{MAX_UNION} queries of {MAX_QUERY_ATOMS} atoms")
        return list(kept)

    def refusal(self, error: LimitExceeded) -> Exception:
        """What to raise for a limit: it names the rules that are not linear, if they had a part in it."""
        if not self._suspects:
            return error
        rules = self._suspects.most_common(_RULES_NAMED)
        message = "this rule is not linear, and could change the answers"
        lines = [str(Problem(rule.position, message)) for rule, uses in rules if uses or not rules[0][1]]
        return Unsupported("\n".join([*lines, f"the query cannot be answered exactly: {error}"]))

    def _suspect_rules_of(self, query: ConjunctiveQuery) -> bool:
        sources = self._live.linear.sources_of(atom.predicate for atom in query.atoms)
        rules = [trigger.rule for predicate, trigger in self._live.triggers.items() if predicate in sources]
        self._suspects.update(dict.fromkeys(rules, 0))
        return bool(rules)

    def _steps(self, query: ConjunctiveQuery) -> Iterator[tuple[NonLinearRule, ConjunctiveQuery]]:
        by_trigger = defaultdict(list)
        for piece in find_pieces(query, self._live.linear, self._budget):
            if piece.cause.predicate in self._live.triggers:
                by_trigger[piece.cause.predicate].append(piece)
        for predicate, pieces in by_trigger.items():
            trigger = self._live.triggers[predicate]
            for found in self._replacements(query, trigger, pieces):
                yield trigger.rule, found

    def _replacements(
        self, query: ConjunctiveQuery, trigger: Trigger, pieces: Sequence[Piece]
    ) -> Iterator[ConjunctiveQuery]:
        """For each set of pieces that one application can make true, the smallest sets first."""
        apart = renaming((term for atom in trigger.rule.body for term in atom.terms), "#r")
        frontier, body = substitute(trigger.frontier, apart), [atom.substitute(apart) for atom in trigger.rule.body]
        pending: deque[tuple[int, frozenset[int], list[tuple[Term, Term]]]] = deque([(0, frozenset(), [])])
        while pending:
            start, covered, pairs = pending.popleft()
            for index, piece in enumerate(pieces[start:], start):
                self._budget.step()
                own = renaming(piece.cause.terms, f"#{index}.")
                terms = substitute(piece.cause.terms + piece.boundary, own)
                more = [*pairs, *zip(terms, frontier + query.boundary(piece.part), strict=True)]
                if covered.isdisjoint(piece.part) and (unifier := unify(more)) is not None:
                    pending.append((index + 1, part := covered | piece.part, more))
                    rest = [atom for place, atom in enumerate(query.atoms) if place not in part]
                    yield self._tidied(query, [atom.substitute(unifier) for atom in rest + body], unifier)

    def _tidied(self, query: ConjunctiveQuery, atoms: list[Atom], unifier: Substitution) -> ConjunctiveQuery:
        answers = substitute(query.answers, unifier)
        needed = without_idle_tops(atoms, answers, self._live.linear.top) or (Atom(ALWAYS, ()),)
        names = renaming(chain(answers, *(atom.terms for atom in needed)), "V")
        return replace(query, answers=substitute(answers, names), atoms=tuple(a.substitute(names) for a in needed))

    def _model(self, query: ConjunctiveQuery) -> _Model:
        """What follows from the query's atoms, with its variables as values."""
        model = defaultdict(list)
        for inference in islice(
            inferences(self._live.linear, [Atom(ALWAYS, ()), *query.atoms], self._budget), _MODEL_ATOMS
        ):
            model[inference.atom.predicate].append(inference.atom.terms)
        return model

    def _matches(self, query: ConjunctiveQuery, answer: Terms, model: _Model) -> bool:
        """Whether the query has this answer in the model."""
        start = match(query.answers, answer)
        if start is None or any(atom.predicate not in model for atom in query.atoms):
            return False
        return self._extends(start, query.atoms, model)

    def _extends(self, bound: Substitution, atoms: Iterable[Atom], model: _Model) -> bool:
        rest = sorted(atoms, key=lambda atom: sum(term in bound for term in atom.terms))
        if not rest:
            return True
        atom = rest.pop()
        for terms in model[atom.predicate]:
            self._budget.step()
            if (more := match(atom.terms, terms, bound)) is not None and self._extends(more, rest, model):
                return True
        return False
