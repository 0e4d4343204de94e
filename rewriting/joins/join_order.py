"""Order the joins of each clause so that variables are projected away early, and estimate the work.

A SQL engine does not remove duplicates between the joins of one SELECT, so a path of n atoms would enumerate every
walk of n steps. No statistics exist when a query is planned: the estimates only know that constants and relations of
low arity are selective, and DuckDB still picks the sides of each join from real sizes.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations
from typing import Final, NamedTuple

from rewriting.joins.datalog import Clause, Program
from rewriting.joins.limits import Budget
from rewriting.joins.terms import Atom, Predicate, Variable, variables_of

_VALUES: Final = 1_000.0
"""The assumed number of distinct values."""
_DEGREE: Final = 10.0
"""The assumed number of rows of a wider relation per value, and of values per row of a unary one."""


class Step(NamedTuple):
    """An atom, or the join of two steps, reduced to the variables that are still needed."""

    inputs: Atom | tuple["Step", "Step"]
    variables: tuple[Variable, ...]
    projects: bool
    """Whether a variable was dropped, so that rows may repeat."""
    rows: float
    work: float


class Schedule(NamedTuple):
    steps: Mapping[Clause, Step]
    work: float


def schedule(program: Program, budget: Budget) -> Schedule:
    sizes: dict[Predicate, float] = {}
    steps = {}
    for predicate, clauses in program.definitions.items():
        for clause in clauses:
            steps[clause] = _order(clause, sizes, budget)
        sizes[predicate] = min(sum(steps[clause].rows for clause in clauses), _all_rows(len(clauses[0].head)))
    return Schedule(steps, sum(step.work for step in steps.values()))


def _order(clause: Clause, sizes: Mapping[Predicate, float], budget: Budget) -> Step:
    """Greedily make the smallest join next, and cross products last."""
    needs = Counter([*clause.head, *(variable for atom in clause.body for variable in variables_of([atom]))])

    def reduced(inputs: Atom | tuple[Step, Step], seen: tuple[Variable, ...], rows: float, work: float) -> Step:
        kept = tuple(variable for variable, times in Counter(seen).items() if needs[variable] > times)
        return Step(inputs, kept, len(kept) < len(set(seen)), min(rows, _all_rows(len(kept))), work + rows)

    def scan(atom: Atom) -> Step:
        variables = variables_of([atom])
        size = sizes.get(atom.predicate, _VALUES * _DEGREE if len(atom.terms) > 1 else _VALUES / _DEGREE)
        return reduced(atom, variables, max(1.0, size / _all_rows(len(atom.terms) - len(variables))), 0.0)

    def cost(pair: tuple[Step, Step]) -> tuple[bool, float]:
        budget.step()
        left, right = pair
        shared = sum(variable in right.variables for variable in left.variables)
        return not shared, max(1.0, left.rows * right.rows / _all_rows(shared))

    steps = list(map(scan, clause.body))
    while len(steps) > 1:
        left, right = pair = min(combinations(steps, 2), key=cost)
        joined = reduced(pair, left.variables + right.variables, cost(pair)[1], left.work + right.work)
        needs.subtract(variable for variable in left.variables if variable in right.variables)
        steps = [step for step in steps if step is not left and step is not right] + [joined]
    return steps[0]


def _all_rows(arity: int) -> float:
    return _VALUES ** min(arity, 40)
