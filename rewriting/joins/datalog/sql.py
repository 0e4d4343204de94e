"""A program as portable SQL: one temporary table or view per predicate.

No value of a user's is in the text. Tables hold numbers: column `vN` identifies a value up to MongoDB's equality and
is what joins compare, and `sN` identifies its spelling (1, 1.0 or Long(1)), which travels along to the answer.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Final, NamedTuple

from rewriting.joins.datalog.join_order import Step
from rewriting.joins.datalog.program import Datalog, HornClause
from rewriting.joins.formulas.terms import Atom, Constant, Predicate, Term, Terms

GOAL_TABLE: Final = "goal"
_MAX_SELECTIONS: Final = 8


@dataclass(frozen=True, eq=False, slots=True)
class StoredTable:
    """A relation that the script expects, with columns v0, s0, v1, s1 and so on."""

    name: str
    predicate: str
    arity: int
    selections: Sequence[dict[int, object]]
    """The script reads only rows that have the values of one of these, by column."""
    facts: Sequence[Terms]
    """The rows that the ontology gives. A null among them joins as a value does, and no answer may hold one."""


@dataclass(frozen=True, slots=True)
class Script:
    tables: Sequence[StoredTable]
    constants: Sequence[object]
    """The values that the numbers 1, 2, ... stand for, both as a value and as a spelling."""
    queries: Mapping[str, str]
    """By the name of their results, in order. The last is `GOAL_TABLE`, whose columns s0, s1, ... are the answers.

    There are none if no answer is possible.
    """

    @property
    def statements(self) -> list[str]:
        return [f"CREATE TEMPORARY TABLE {name} AS{query}" for name, query in self.queries.items()]

    def __str__(self) -> str:
        return "\n".join(f"{statement};" for statement in self.statements)


class _Column(NamedTuple):
    value: str
    spelling: str


def write_sql(
    program: Datalog, steps: Mapping[HornClause, Step], facts: Mapping[str, Sequence[Terms]], differing: bool
) -> Script:
    """If `differing`, the goal keeps only the rows whose two values differ."""
    stored: dict[str, list[Atom]] = defaultdict(list)
    constants: dict[Term, int] = {}
    for head, body in program.clauses:
        for atom in body:
            if isinstance(atom.predicate, str):
                stored[atom.predicate].append(atom)
        for term in (*head, *(term for atom in body for term in atom.terms)):
            if isinstance(term, Constant):
                constants.setdefault(term, len(constants) + 1)
    tables = [
        StoredTable(
            _table_name(number, predicate), predicate, len(atoms[0].terms), _selections(atoms), facts.get(predicate, ())
        )
        for number, (predicate, atoms) in enumerate(stored.items(), 1)
    ]
    names: dict[Predicate, str] = {table.predicate: table.name for table in tables}
    names.update(program.names().items())
    # Going down from the goal, each statement records which columns of the tables below must keep their spelling.
    spelled: dict[Predicate, set[int]] = defaultdict(set)
    queries: dict[str, str] = {}
    for predicate, clauses in reversed(list(program.definitions.items())):
        is_goal = not queries
        if is_goal:
            spelled[predicate].update(range(len(clauses[0].head)))
        ordered = [(clause.head, steps[clause]) for clause in clauses]
        queries[names[predicate]] = _Statement(names, constants, spelled).query(
            predicate, ordered, differing and is_goal
        )
    values = [term.value for term in constants if isinstance(term, Constant)]
    return Script(tables, values, dict(reversed(queries.items())))


def _table_name(number: int, predicate: str) -> str:
    return f"t{number}_{re.sub(r'[^A-Za-z0-9]', '_', predicate)[-30:]}"


def _selections(atoms: Iterable[Atom]) -> list[dict[int, object]]:
    fixed = [{place: term for place, term in enumerate(atom.terms) if isinstance(term, Constant)} for atom in atoms]
    widest: list[dict[int, Constant]] = []
    for selection in sorted(fixed, key=len):
        if not any(wider.items() <= selection.items() for wider in widest):
            widest.append(selection)
    # Each selection may cost a scan of the collection.
    if len(widest) > _MAX_SELECTIONS:
        return [{}]
    return [{place: constant.value for place, constant in selection.items()} for selection in widest]


class _Statement:
    def __init__(
        self, names: Mapping[Predicate, str], constants: Mapping[Term, int], spelled: dict[Predicate, set[int]]
    ) -> None:
        self._names = names
        self._constants = constants
        self._spelled = spelled
        self._subqueries: dict[str, str] = {}

    def query(self, predicate: int, clauses: Sequence[tuple[Terms, Step]], differing: bool) -> str:
        spelled = self._spelled[predicate]
        if len(clauses) == 1:
            query = self._select(clauses[0][1], clauses[0][0], spelled)
        else:
            branches = (self._select(step, head, spelled, distinct=False) for head, step in clauses)
            union = self._named("\n    UNION ALL ".join(branches))
            columns = [_Column(f"v{place}", f"s{place}") for place in range(len(clauses[0][0]))]
            query = _project(columns, spelled, f"FROM {union}", distinct=True)
        if differing:
            query = f"SELECT * FROM {self._named(query)} WHERE v0 <> v1"
        subqueries = ",\n".join(f"  {name} AS ({text})" for text, name in self._subqueries.items())
        prelude = f" WITH\n{subqueries}" if subqueries else ""
        return f"{prelude}\n{query}"

    def _named(self, query: str) -> str:
        return self._subqueries.setdefault(query, f"j{len(self._subqueries) + 1}")

    def _select(self, step: Step, output: Terms, spelled: set[int], distinct: bool = True) -> str:
        wanted = {output[place] for place in spelled}
        inputs = [step] if isinstance(step.inputs, Atom) else step.inputs
        bound = {constant: _Column(str(number), str(number)) for constant, number in self._constants.items()}
        sources, conditions = [], []
        for alias, source in zip("ab", inputs, strict=False):
            terms = tuple(source.distinct)
            if isinstance(source.inputs, Atom) and (source is step or not source.projects):
                table, terms = self._names[source.inputs.predicate], source.inputs.terms
                self._spelled[source.inputs.predicate].update(_first_places(terms, wanted - bound.keys()))
            else:
                table = self._named(self._select(source, terms, _first_places(terms, wanted - bound.keys())))
            sources.append(f"{table} {alias}")
            for place, term in enumerate(terms):
                column = _Column(f"{alias}.v{place}", f"{alias}.s{place}")
                if bound.setdefault(term, column) is not column:
                    conditions.append(f"{column.value} = {bound[term].value}")
        rest = f"FROM {', '.join(sources)}" + (f" WHERE {' AND '.join(conditions)}" if conditions else "")
        return _project([bound[term] for term in output], spelled, rest, distinct and step.projects)


def _first_places(terms: Terms, wanted: set[Term]) -> set[int]:
    return {terms.index(term) for term in wanted if term in terms}


def _project(columns: Sequence[_Column], spelled: set[int], rest: str, distinct: bool) -> str:
    values = [f"{_value_at(place, columns)} AS v{place}" for place in range(len(columns))] or ["1 AS holds"]
    # Engines disagree on what a number means in GROUP BY, and a constant needs no grouping.
    groups = ", ".join(dict.fromkeys(column.value for column in columns if not column.value.isdigit()))
    if distinct and spelled and groups:
        spellings = [f"MIN({columns[place].spelling}) AS s{place}" for place in sorted(spelled)]
        return f"SELECT {', '.join(values + spellings)} {rest} GROUP BY {groups}"
    spellings = [f"{columns[place].spelling} AS s{place}" for place in sorted(spelled)]
    return f"SELECT {'DISTINCT ' if distinct else ''}{', '.join(values + spellings)} {rest}"


def _value_at(place: int, columns: Sequence[_Column]) -> str:
    """Flink fails on grouping by the same column twice, so a repeated column is disguised as an expression."""
    value = columns[place].value
    return f"{value} + {place} - {place}" if columns[place] in columns[:place] and not value.isdigit() else value
