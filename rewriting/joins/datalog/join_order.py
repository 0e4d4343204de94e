"""Order the joins of each clause so that variables are projected away early, and estimate the work.

A SQL engine does not remove duplicates between the joins of one SELECT, so a path of n atoms would enumerate every
walk of n steps. No statistics exist when a query is planned: the estimates only know that constants and unary
relations are selective, and DuckDB still picks the sides of each join from real sizes.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Final, NamedTuple

from rewriting.base.limits import Budget
from rewriting.joins.datalog.program import Datalog, HornClause
from rewriting.joins.formulas.terms import Atom, Predicate, Term, Var, variables_of

_VALUES: Final = 1_000.0
"""The assumed number of distinct values."""
_DEGREE: Final = 30.0
"""The assumed number of rows of a wider relation per value, and of values per row of a unary one."""
_MAX_ROWS: Final = 1e100
_MAX_STARTS: Final = 4


class Step(NamedTuple):
    """An atom, or the join of two steps, reduced to the variables that are still needed."""

    inputs: Atom | tuple["Step", "Step"]
    distinct: Mapping[Term, float]
    """Those variables, each with its estimated number of values."""
    projects: bool
    """Whether a variable was dropped, so that rows may repeat."""
    rows: float
    work: float


class Schedule(NamedTuple):
    steps: Mapping[HornClause, Step]
    work: float


class _Size(NamedTuple):
    rows: float
    distinct: Sequence[float]
    """The estimated number of distinct values in each column."""


def schedule(program: Datalog, budget: Budget) -> Schedule:
    sizes: dict[Predicate, _Size] = {}
    steps = {}
    for predicate, clauses in program.definitions.items():
        for clause in clauses:
            steps[clause] = _cheapest_order(clause, sizes, budget)
        by_clause = [[steps[clause].distinct.get(term, 1.0) for term in clause.head] for clause in clauses]
        distinct = [min(_VALUES, sum(column)) for column in zip(*by_clause, strict=True)]
        sizes[predicate] = _Size(min(sum(steps[clause].rows for clause in clauses), math.prod(distinct)), distinct)
    return Schedule(steps, sum(step.work for step in steps.values()))


def _cheapest_order(clause: HornClause, sizes: Mapping[Predicate, _Size], budget: Budget) -> Step:
    """The best of several greedy orders. Joining small pairs first can leave two large halves to join last."""
    needs = Counter([*clause.head, *(variable for atom in clause.body for variable in variables_of([atom]))])
    scans = [_scan(atom, sizes.get(atom.predicate) or _stored_size(atom), needs) for atom in clause.body]
    selective_first = sorted(scans, key=lambda scan: min(scan.distinct.values(), default=0.0))
    starts = selective_first[:_MAX_STARTS] if len(scans) > 2 else []
    orders = (_join_greedily(scans, start, needs.copy(), budget) for start in [*starts, None])
    return min(orders, key=lambda order: order.work)


def _join_greedily(steps: list[Step], growing: Step | None, needs: Counter[Term], budget: Budget) -> Step:
    """Make the smallest join next, and cross products last. Given a step to grow, every join extends it."""

    def cost(pair: tuple[Step, Step]) -> tuple[bool, float]:
        budget.step()
        return pair[0].distinct.keys().isdisjoint(pair[1].distinct), _joined_rows(*pair)

    while len(steps) > 1:
        pairs = ((growing, step) for step in steps if step is not growing) if growing else combinations(steps, 2)
        left, right = pair = min(pairs, key=cost)
        shared = {
            name: min(count, right.distinct[name]) for name, count in left.distinct.items() if name in right.distinct
        }
        needs.subtract(shared.keys())
        distinct = {**left.distinct, **right.distinct, **shared}
        joined = _reduced(pair, distinct, needs, _joined_rows(left, right), left.work + right.work)
        steps = [step for step in steps if step is not left and step is not right] + [joined]
        growing = growing and joined
    return steps[0]


def _stored_size(atom: Atom) -> _Size:
    rows = _VALUES * _DEGREE if len(atom.terms) > 1 else _VALUES / _DEGREE
    return _Size(rows, [min(rows, _VALUES)] * len(atom.terms))


def _scan(atom: Atom, size: _Size, needs: Counter[Term]) -> Step:
    rows = size.rows
    distinct: dict[Term, float] = {}
    for term, count in zip(atom.terms, size.distinct, strict=True):
        if isinstance(term, Var) and term not in distinct:
            distinct[term] = count
        else:
            rows /= count
    return _reduced(atom, distinct, needs, max(1.0, rows), 0.0)


def _joined_rows(left: Step, right: Step) -> float:
    shared = (max(count, right.distinct[name]) for name, count in left.distinct.items() if name in right.distinct)
    return min(max(1.0, left.rows * right.rows / math.prod(shared)), _MAX_ROWS)


def _reduced(
    inputs: Atom | tuple[Step, Step], distinct: Mapping[Term, float], needs: Counter[Term], rows: float, work: float
) -> Step:
    """`needs` counts the steps, this one included, and the places in the head that hold each variable."""
    kept = {variable: min(count, rows) for variable, count in distinct.items() if needs[variable] > 1}
    return Step(inputs, kept, len(kept) < len(distinct), min(rows, math.prod(kept.values())), work + rows)
