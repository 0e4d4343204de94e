"""From a conjunctive query and an ontology to nonrecursive Datalog and SQL."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from rewriting.base.errors import LimitExceeded, Problem, Unsupported
from rewriting.base.limits import Budget
from rewriting.joins.datalog.join_order import Schedule, schedule
from rewriting.joins.datalog.program import Datalog, ProgramBuilder, too_many_clauses, union_of
from rewriting.joins.datalog.simplify import simplify
from rewriting.joins.datalog.sql import Script, write_sql
from rewriting.joins.decomposing.placements import Placer
from rewriting.joins.decomposing.splitters import candidate_splitters, define_goal
from rewriting.joins.formulas.limits import MAX_CLAUSES, MAX_QUERY_ATOMS, SECONDS
from rewriting.joins.formulas.ontology import ConjunctiveQuery, Ontology
from rewriting.joins.formulas.terms import Constant
from rewriting.joins.formulas.vocabulary import ALWAYS, NEVER
from rewriting.joins.reducing.equalities import Identifications
from rewriting.joins.reducing.expansion import Expansion
from rewriting.joins.reducing.live import LiveOntology, live_part


@dataclass(frozen=True, slots=True)
class Rewriting:
    columns: tuple[str, ...]
    """The names of the answer variables."""
    program: Datalog
    script: Script
    seconds: float
    provisos: Sequence[tuple["Rewriting", Problem]] = ()
    """The answers are exact only if each of these has none. Otherwise the query must be refused, with its problem."""


class QueryRewriter:
    """For one ontology. `stored` has the arity of each predicate that may have rows besides the ontology's facts."""

    def __init__(self, ontology: Ontology, stored: Mapping[str, int]) -> None:
        self._ontology = ontology
        self._live = cache(lambda asks_for_top: live_part(ontology, stored, asks_for_top))
        self._identifications = cache(Identifications)

    def rewrite(
        self, query: ConjunctiveQuery, seconds: float = SECONDS, *, ignoring_equalities: bool = False
    ) -> Rewriting:
        """A program whose answers on any data are the query's certain answers.

        Raises `LimitExceeded`, or `Unsupported` with the line of a statement that could change them.
        """
        if len(query.atoms) > MAX_QUERY_ATOMS:
            raise LimitExceeded("atoms", f"{MAX_QUERY_ATOMS} atoms in a query")
        started = time.perf_counter()
        live = self._live(any(atom.predicate == self._ontology.top for atom in query.atoms))
        if live.equalities and not ignoring_equalities:
            self._identifications(live).refuse_if_affected(query)
        budget = Budget(seconds)
        rewriting = _rewritten(query, live, budget)
        provisos = () if ignoring_equalities or self._ontology.unique_names else tuple(_provisos(live, budget))
        return replace(rewriting, provisos=provisos, seconds=time.perf_counter() - started)


def rewrite(
    query: ConjunctiveQuery, ontology: Ontology, stored: Mapping[str, int] | None = None, seconds: float = SECONDS
) -> Rewriting:
    """One query, as by `QueryRewriter`. Without `stored`, any predicate may have rows."""
    if stored is None:
        asked = {str(predicate): len(terms) for predicate, terms in query.atoms if predicate not in (ALWAYS, NEVER)}
        stored = {**ontology.vocabulary.arities, **asked}
    return QueryRewriter(ontology, stored).rewrite(query, seconds)


def _provisos(live: LiveOntology, budget: Budget) -> Iterator[tuple[Rewriting, Problem]]:
    message = "on this data the equality makes two different values one, which could change the answers"
    hint = "`mongoreason check` lists the values; under @una this is a violated constraint, and changes no answer"
    for equality in live.equalities:
        try:
            yield _rewritten(equality.query, live, budget), Problem(equality.position, message, hint)
        except (LimitExceeded, Unsupported) as error:
            unchecked = Problem(equality.position, "this equality could change the answers, and cannot be checked")
            raise Unsupported(f"{unchecked}\n{error}") from None


def _rewritten(query: ConjunctiveQuery, live: LiveOntology, budget: Budget) -> Rewriting:
    expansion = Expansion(live, budget)
    try:
        programs = [_cheapest_program(each, live, budget) for each in expansion.union(query)]
        if len(programs) == 1:
            [(program, order)] = programs
        else:
            program = simplify(union_of([program for program, _ in programs], len(query.answers)), budget)
            if len(program.clauses) > MAX_CLAUSES:
                raise too_many_clauses()
            order = schedule(program, budget)
    except LimitExceeded as error:
        raise expansion.refusal(error) from None
    facts, top = live.facts, live.linear.top
    if top in facts:
        named = [(term,) for atom in query.atoms for term in atom.terms if isinstance(term, Constant)]
        facts = {**facts, top: [*facts[top], *named]}
    return Rewriting(query.columns, program, write_sql(program, order.steps, facts, query.differing), 0.0)


def _cheapest_program(query: ConjunctiveQuery, live: LiveOntology, budget: Budget) -> tuple[Datalog, Schedule]:
    """The program with the least estimated cost that answers the query under the linear rules."""
    generators = ProgramBuilder()
    placer = Placer(query, live.linear, live.given, generators, budget)
    placements = placer.on_values() + placer.on_nulls()

    candidates = []
    refusal = too_many_clauses()
    # The balanced splitter has the widest boundaries, so it is the likeliest to use up the time: it goes last.
    for splitter in reversed(candidate_splitters(query)):
        builder = generators.copy()
        try:
            program = simplify(builder.program(define_goal(query, splitter, placements, builder, budget)), budget)
            if len(program.clauses) <= MAX_CLAUSES:
                candidates.append((program, schedule(program, budget)))
        except LimitExceeded as error:
            refusal = error
            break
    if not candidates:
        raise refusal
    return min(candidates, key=lambda candidate: candidate[1].work)
