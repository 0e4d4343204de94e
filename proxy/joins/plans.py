"""A conjunctive query as rewritten for one database, with the mappings that it reads."""

from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any

from rewriting import Rules
from rewriting.base.errors import InvalidQuery, Problem, RuleError, Unsupported
from rewriting.joins import ConjunctiveQuery, Ontology, QueryRewriter, Rewriting, parse_query
from rewriting.language.syntax import RelationMapping

Answers = AsyncGenerator[list[bytes], None]
"""Batches of raw BSON documents, one document per certain answer."""


@dataclass(frozen=True, slots=True)
class JoinPlan:
    database: str
    rewriting: Rewriting
    by_predicate: Mapping[str, Sequence[RelationMapping]]
    """All the mappings of the database."""

    @property
    def mappings(self) -> list[RelationMapping]:
        """The mappings that the query reads."""
        rewritings = [self.rewriting, *(proviso for proviso, _ in self.rewriting.provisos)]
        used = {table.predicate for rewriting in rewritings for table in rewriting.script.tables}
        found = (mapping for predicate in used for mapping in self.by_predicate.get(predicate, ()))
        return sorted(found, key=lambda mapping: (mapping.position.source, mapping.position.line))

    async def answered_by(self, run: Callable[["JoinPlan"], Answers]) -> Answers:
        """Runs the query with `run`. Raises `Unsupported` if the data breaks an equality that the rewriting assumes.

        Each proviso is a query for such violations, and runs first.
        """
        for proviso, problem in self.rewriting.provisos:
            async with aclosing(run(JoinPlan(self.database, proviso, self.by_predicate))) as violations:
                if await anext(violations, None):
                    raise Unsupported(str(problem))
        async with aclosing(run(self)) as batches:
            async for batch in batches:
                yield batch

    def describe(self) -> dict[str, Any]:
        """What `explain` shows, ready for BSON or JSON."""
        return {
            "columns": list(self.rewriting.columns),
            "clauses": len(self.rewriting.program.clauses),
            "datalog": str(self.rewriting.program),
            "sql": str(self.rewriting.script),
            "mappings": [
                {"relation": mapping.predicate, "collections": mapping.scope, "rule": str(mapping.position)}
                for mapping in self.mappings
            ],
            "rewritingMillis": round(self.rewriting.seconds * 1000, 3),
        }


class JoinPlanner:
    """One database's mappings and ontology. Raises `RuleError` if they disagree on an arity."""

    def __init__(self, database: str, rules: Rules, ontology: Ontology) -> None:
        self._database = database
        self._ontology = ontology
        known = ontology.vocabulary.copy()
        by_predicate: dict[str, list[RelationMapping]] = defaultdict(list)
        problems = []
        for mapping in (mapping for mapping in rules.mappings if _may_apply_in(mapping.scope, database)):
            arities = known.arities_of(mapping.predicate)
            if arities and mapping.arity not in arities:
                message = f"{mapping.predicate} has arity {mapping.arity} here, but {arities[0]} in the ontology"
                problems.append(Problem(mapping.position, f"{message} or a mapping"))
            else:
                by_predicate[known.predicate(mapping.predicate, mapping.arity)].append(mapping)
        if problems:
            raise RuleError(problems)
        self._by_predicate = dict(by_predicate)
        self._arities = {each[0].predicate: each[0].arity for each in by_predicate.values()}
        self._rewriter = QueryRewriter(ontology, {name: each[0].arity for name, each in by_predicate.items()})

    def plan(self, text: str) -> JoinPlan:
        """Raises `InvalidQuery`, `Unsupported` or `LimitExceeded`."""
        try:
            query = parse_query(text, self._ontology, self._arities)
        except RuleError as error:
            raise InvalidQuery(str(error)) from error
        return JoinPlan(self._database, self._rewriter.rewrite(query), self._by_predicate)

    def plan_violations(self, query: ConjunctiveQuery, seconds: float) -> JoinPlan:
        """Plans the query that finds a constraint's violations. Raises `Unsupported` or `LimitExceeded`."""
        rewriting = self._rewriter.rewrite(query, seconds, ignoring_equalities=True)
        return JoinPlan(self._database, rewriting, self._by_predicate)


def _may_apply_in(scope: str, database: str) -> bool:
    fixed, wildcard, _ = scope.partition("*")
    return fixed.startswith(f"{database}.") or (bool(wildcard) and f"{database}.".startswith(fixed))
