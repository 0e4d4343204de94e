"""What `check` finds out about ontologies: their reports, their problems, and the violations of their constraints."""

import asyncio
import gc
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import replace
from typing import Final

from bson import json_util

from proxy.base.errors import CommandError, UserError
from proxy.base.settings import Settings
from proxy.base.text_files import read_text
from proxy.joins.plans import Answers, JoinPlanner
from proxy.joins.service import Joins, ontology_files
from proxy.joins.source import RowSource
from proxy.joins.upstream import open_relations
from proxy.mongo import raw
from rewriting import Rules
from rewriting.base.errors import Problem, RewritingError, RuleError
from rewriting.joins import ConjunctiveQuery, Ontology, OntologyReport, read_ontology, report_on
from rewriting.joins.formulas.limits import SECONDS
from rewriting.joins.formulas.ontology import Constraint
from rewriting.language.syntax import RelationMapping

_LISTED: Final = 100
"""The most violations that are listed for one constraint."""

_Asking = Callable[[ConjunctiveQuery], Answers]


class OntologyCheck:
    """Checks the `files` and the configured ontologies. A file given without a database is tried on each mapped one."""

    def __init__(self, files: Iterable[str], settings: Settings, rules: Rules) -> None:
        self.reports: dict[str, OntologyReport] = {}
        self.errors: list[Problem | str] = []
        self.warnings: list[Problem] = []
        self._settings = settings
        self._rules = rules
        self._ontologies: dict[str, Ontology] = {}
        self._planners: dict[tuple[str, str], JoinPlanner] = {}
        try:
            configured = ontology_files(settings.ontology)
        except UserError as error:
            configured = {}
            self.errors.append(str(error))
        named = {mapping.scope.partition(".")[0] for mapping in rules.mappings} - configured.keys()
        for file in dict.fromkeys([*files, *configured.values()]):
            databases = [database for database, its in configured.items() if its == file]
            try:
                self._read(file, databases or sorted(name for name in named if "*" not in name))
            except UserError as error:
                self.errors.append(str(error))
            except RuleError as error:
                self.errors += error.problems

    def find_violations(self, opened: Settings | None) -> None:
        """Looks for violated constraints among the facts, and in the data too if an upstream is `opened`."""
        asyncio.run(self._find_violations(opened))

    def _read(self, file: str, databases: Sequence[str]) -> None:
        ontology, errors, warnings = read_ontology(read_text(file), file)
        self.errors += errors
        self.warnings += warnings
        if errors:
            # A file with errors gets no report, so its rules that are not linear are listed as warnings.
            joining = (rule for rule in ontology.non_linear if not rule.unsupported_reason)
            self.warnings += (Problem(rule.position, "this rule is not linear") for rule in joining)
            return
        gc.freeze()  # Or garbage collection would use up the time allowed for finding the bound.
        self._ontologies[file], self.reports[file] = ontology, report_on(ontology)
        for database in databases if self._rules.mappings else ():
            self._planners[file, database] = JoinPlanner(database, self._rules, ontology)

    async def _find_violations(self, opened: Settings | None) -> None:
        joins = Joins(self._rules, (), self._settings.join_memory, None)
        async with AsyncExitStack() as stack:
            data = await stack.enter_async_context(open_relations(opened, self._rules)) if opened else None
            for file, ontology in self._ontologies.items():
                planners = {database: each for (its, database), each in self._planners.items() if its == file}
                if not (data and planners):
                    planners = {"": JoinPlanner("", Rules(()), ontology)} if ontology.facts else {}
                for database, planner in planners.items():
                    ask = _asking(joins, planner, data or _NoRows())
                    for constraint in (*ontology.constraints, *ontology.equalities):
                        await self._check(file, constraint, ask, f"in {database}" if database else "by the facts")

    async def _check(self, file: str, constraint: Constraint, ask: _Asking, where: str) -> None:
        try:
            shown, count = await _violations(constraint.query, ask)
        except (RewritingError, CommandError) as error:
            self.warnings.append(Problem(constraint.position, f"this constraint could not be checked: {error}"))
            return
        if count:
            lines = [*shown, f"and {count - len(shown):,} more"] if count > len(shown) else shown
            self.reports[file].violations.extend(f"{constraint.position}: {where}: {line}" for line in lines)
            more = f", and {count - 1:,} more" if count > 1 else ""
            message = f"this constraint is violated {where}: {shown[0]}{more}"
            self.warnings.append(Problem(constraint.position, message))


class _NoRows:
    async def collections(self, database: str) -> list[str]:
        return []

    async def rows(
        self, mapping: RelationMapping, namespace: str, constants: dict[int, object]
    ) -> AsyncIterator[list[bytes]]:
        yield []


def _asking(joins: Joins, planner: JoinPlanner, source: RowSource) -> _Asking:
    seconds = SECONDS

    async def ask(query: ConjunctiveQuery) -> Answers:
        nonlocal seconds
        try:
            plan = planner.plan_violations(query, seconds)
        except RewritingError:
            # One recursive rule can make hundreds of constraints time out, so each failure shortens the next attempt.
            seconds = max(seconds / 2, SECONDS / 16)
            raise
        if plan.rewriting.script.queries:
            async with aclosing(joins.answers(plan, source, None)) as batches:
                async for batch in batches:
                    yield batch

    return ask


async def _violations(query: ConjunctiveQuery, ask: _Asking) -> tuple[list[str], int]:
    """The first violations of a constraint, and their total.

    An unknown individual is never an answer, so a violation shows as many of the variables as have known values.
    """
    if query.differing:
        return await _answers(query, ask)

    def naming(places: Sequence[int]) -> ConjunctiveQuery:
        answers, columns = (tuple(query.answers[n] for n in places), tuple(query.columns[n] for n in places))
        return replace(query, answers=answers, columns=columns)

    named: list[int] = []
    best = await _answers(naming(named), ask)
    for place in range(len(query.answers)) if best[1] else ():
        if (found := await _answers(naming([*named, place]), ask))[1]:
            named, best = [*named, place], found
    return best


async def _answers(query: ConjunctiveQuery, ask: _Asking) -> tuple[list[str], int]:
    first: list[bytes] = []
    count = 0
    async with aclosing(ask(query)) as batches:
        async for batch in batches:
            first += batch[: _LISTED - len(first)]
            count += len(batch)
    return sorted(_described(answer, query) for answer in first), count


def _described(answer: bytes, query: ConjunctiveQuery) -> str:
    values = {name: json_util.dumps(value, ensure_ascii=False) for name, value in raw.decode(answer).items()}
    if query.differing:
        return " = ".join(values.values())
    unknown = "its body holds" if len(query.occurrences) == 0 else "an unknown individual"
    return ", ".join(f"{name} = {value}" for name, value in values.items()) or unknown
