"""Plan conjunctive queries and stream their answers."""

import asyncio
import threading
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from proxy.base.errors import Code, UserError
from proxy.base.text_files import read_text
from proxy.joins.kept_rows import KeptRows
from proxy.joins.plans import Answers, JoinPlan, JoinPlanner
from proxy.joins.source import RowSource, read_relations
from proxy.joins.spill import remove_abandoned
from rewriting import Rules
from rewriting.base.errors import InvalidQuery, RuleError
from rewriting.joins import Ontology, parse_ontology

if TYPE_CHECKING:
    from proxy.joins.engine import DuckDbEngine

_CACHED_PLANS = 128
_KEPT_SHARE = 4
"""Rows kept for later queries may take a quarter as much memory as DuckDB."""


class Joins:
    """The mappings and ontologies in force. Reading them raises `RuleError` or `UserError`."""

    def __init__(
        self,
        rules: Rules,
        ontology_specs: Sequence[str],
        memory_limit: int,
        spill_dir: Path | None,
        threads: int | None = None,
    ) -> None:
        self.kept_rows = KeptRows(memory_limit // _KEPT_SHARE)
        self._rules = rules
        files = ontology_files(ontology_specs)
        self._ontologies = {database: parse_ontology(read_text(file), file) for database, file in files.items()}
        self._planners = {name: JoinPlanner(name, rules, ontology) for name, ontology in self._ontologies.items()}
        self._engine_options = (memory_limit, spill_dir, threads)
        self._engine: DuckDbEngine | None = None
        self._starting = threading.Lock()
        self._cached_plan = lru_cache(_CACHED_PLANS)(self._plan)
        if spill_dir:
            remove_abandoned(spill_dir)

    def labelled(self, database: str, collection: str) -> str | None:
        """The text of the query that is also a collection of this name."""
        ontology = self._ontologies.get(database)
        query = ontology.queries.get(collection) if ontology else None
        return query.text if query else None

    async def plan(self, database: str, text: str) -> JoinPlan:
        """Rewrite a query off the event loop. Raises `InvalidQuery`, `Unsupported` or `LimitExceeded`."""
        return await asyncio.to_thread(self._cached_plan, database, text)

    def answers(self, plan: JoinPlan, source: RowSource, deadline: float | None) -> Answers:
        """Failures raise `CommandError` or `RewritingError`.

        `source` is read and the answers are computed before the first batch, and by `deadline`, a time on the clock
        of the running event loop. Cancelling or closing the generator stops DuckDB.
        """
        return plan.answered_by(lambda each: self._run(each, source, deadline))

    async def _run(self, plan: JoinPlan, source: RowSource, deadline: float | None) -> Answers:
        run = (await asyncio.to_thread(self._started_engine)).begin(plan.rewriting)
        try:
            try:
                async with asyncio.timeout_at(deadline):
                    await run.prepare()
                    await read_relations(source, plan, run.load)
                    await run.evaluate()
            except TimeoutError:
                raise Code.MaxTimeMSExpired.error("operation exceeded time limit") from None
            while batch := await run.fetch():
                yield batch
        finally:
            run.close()

    def _plan(self, database: str, text: str) -> JoinPlan:
        if planner := self._planners.get(database):
            return planner.plan(text)
        try:
            return JoinPlanner(database, self._rules, Ontology()).plan(text)
        except RuleError as error:
            raise InvalidQuery(str(error)) from error

    def _started_engine(self) -> "DuckDbEngine":
        try:
            from proxy.joins.engine import DuckDbEngine
        except ModuleNotFoundError as error:
            message = f"conjunctive queries need DuckDB: install the joins extra, mongoreason[joins] ({error})"
            raise Code.CommandNotSupported.error(message) from error
        with self._starting:
            if self._engine is None or self._engine.broken:
                try:
                    self._engine = DuckDbEngine(*self._engine_options)
                except OSError as error:
                    raise Code.InternalError.error(f"cannot make a spill folder: {error}") from error
            return self._engine


def ontology_files(specs: Iterable[str]) -> Mapping[str, str]:
    """Each database's ontology file, from options of the form DATABASE=FILE. Raises `UserError`."""
    files: dict[str, str] = {}
    for spec in specs:
        database, _, file = spec.partition("=")
        if not database or not file or "." in database:
            raise UserError(f"--ontology takes DATABASE=FILE, not {spec!r}")
        if database in files:
            raise UserError(f"--ontology names the database {database!r} twice: put its rules in one file")
        files[database] = file
    return files
