"""All that `check` finds out."""

import bisect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from proxy.authoring.checking.idle_rules import idle_rules
from proxy.authoring.checking.keys import false_wildcards
from proxy.authoring.checking.moves import IndexScan, try_moves
from proxy.authoring.checking.pitfalls import pitfalls
from proxy.authoring.checking.versions import RoundTrips, missing_ways_back
from proxy.authoring.stored import StoredData
from proxy.base.errors import UserError
from proxy.base.settings import Settings
from proxy.base.text_files import read_text
from proxy.migrating.survey import MoveEffect
from rewriting import RuleError, Rules, parse_rules
from rewriting.base.errors import Problem
from rewriting.language.move_syntax import Move
from rewriting.language.syntax import Implication, Rule

if TYPE_CHECKING:
    from proxy.joins.checking import OntologyCheck
    from rewriting.joins import OntologyReport

_ONTOLOGY_SUFFIXES = (".dlgp", ".dlp")


@dataclass
class CheckReport:
    rules: Rules = field(default_factory=lambda: Rules(()))
    ontologies: dict[str, "OntologyReport"] = field(default_factory=dict)
    errors: list[Problem | str] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)
    effects: dict[Move, MoveEffect] = field(default_factory=dict)
    lost: RoundTrips = field(default_factory=dict)
    scans: list[IndexScan] = field(default_factory=list)
    saw_data: bool = False
    joins: "OntologyCheck | None" = None

    @contextmanager
    def collecting_errors(self) -> Iterator[None]:
        try:
            yield
        except RuleError as error:
            self.errors += error.problems
        except UserError as error:
            self.errors.append(str(error))

    def try_on(self, data: StoredData) -> None:
        """Adds what the stored documents show."""
        tried = try_moves(self.rules, data)
        self.errors += tried.errors
        self.effects, self.lost, self.scans, self.saw_data = tried.effects, tried.lost, tried.scans, True
        if not self.errors:
            found = [*idle_rules(self.rules, data), *tried.warnings]
            self.warnings = _merged(self.doubtful_keys, found, self.statements) + self.doubtful_moves
            self.warnings.sort(key=lambda each: (each.position.source, each.position.line))

    def check_constraints(self, opened: Settings | None) -> None:
        """Adds the ontologies' warnings, and the constraints that their facts or, if it is open, the upstream break."""
        if self.joins:
            if not self.errors:
                self.joins.find_violations(opened)
            self.warnings += self.joins.warnings

    @property
    def doubtful_keys(self) -> list[Problem]:
        return [problem for each in self.statements for problem in false_wildcards(each)]

    @property
    def doubtful_moves(self) -> list[Problem]:
        return [*(problem for move in self.rules.moves for problem in pitfalls(move)), *missing_ways_back(self.rules)]

    @property
    def statements(self) -> list[Implication | Move]:
        statements: list[Implication | Move] = [*self.rules.rules, *self.rules.mappings, *self.rules.moves]
        return sorted(statements, key=lambda each: (each.position.source, each.position.line))


def check_files(settings: Settings) -> CheckReport:
    """Reads the rule files and ontologies together, as `serve` would, and gathers every error."""
    report = CheckReport()
    files = list(dict.fromkeys(settings.rules))
    ontologies = [file for file in files if file.suffix.lower() in _ONTOLOGY_SUFFIXES]
    parts = []
    for file in files:
        if file not in ontologies:
            with report.collecting_errors():
                parts.append(parse_rules(read_text(file), str(file)))
    with report.collecting_errors():
        report.rules = Rules.combine(parts)
    report.warnings = report.doubtful_keys + report.doubtful_moves
    if ontologies or settings.ontology or report.rules.mappings:
        _read_ontologies(report, ontologies, settings)
    return report


def _read_ontologies(report: CheckReport, files: list[Path], settings: Settings) -> None:
    # Imported here, because the main path does without joins.
    from proxy.joins.checking import OntologyCheck

    report.joins = OntologyCheck(map(str, files), settings, report.rules)
    report.ontologies = report.joins.reports
    report.errors += report.joins.errors


def _merged(doubts: list[Problem], found: list[Problem], statements: list[Implication | Move]) -> list[Problem]:
    """Combines the warnings about false wildcards (`doubts`) with those that the data gave (`found`).

    If such a rule never fires, the false wildcard is the likely cause and replaces that warning. If it fires, the key
    was meant as written, and the doubt is dropped.
    """
    starts = sorted((each.position.source, each.position.line) for each in statements)

    def statement_of(problem: Problem) -> int:
        return bisect.bisect_right(starts, (problem.position.source, problem.position.line))

    idle = {statement_of(each) for each in found if "never fires" in each.message} & set(map(statement_of, doubts))
    return [each for each in doubts if statement_of(each) in idle] + [
        each for each in found if statement_of(each) not in idle
    ]


def kind_of(statement: Implication | Move) -> str:
    if isinstance(statement, Move):
        return f"move: {statement.kind}"
    return statement.kind if isinstance(statement, Rule) else "mapping"
