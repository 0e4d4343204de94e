"""From a query's goal to its filter, cached in three layers.

The automaton depends on the filter's shape; its product on the summary too; and the written filter on what the
constants settle. With all three cached, a query only asks the summary about its constants and fills in a template.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Final

import bson

from rewriting.base import limits
from rewriting.base.caches import Cache
from rewriting.base.limits import Budget
from rewriting.filters import anchors, clauses, templates
from rewriting.filters.factor_goal import factor
from rewriting.filters.quirks import kept_apart
from rewriting.filters.write_filter import write_filter
from rewriting.logic import constants, goals
from rewriting.logic.estimates import INDEXED_SHARE
from rewriting.logic.goals import Goal, Test
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import SummaryNode
from rewriting.unfolding.automaton import Automaton
from rewriting.unfolding.product import Decide, Product
from rewriting.unfolding.program import Program

# Without a summary, a filter up to this size is sent in plain form, so that MongoDB can choose indexes for it.
_READABLE_SIZE: Final = 24
# Counted in keys and automaton states, each of which takes a few hundred bytes.
_CACHE_CAPACITY: Final = 60_000
_HIDING_LEVELS: Final = 4
_ENTRY_WEIGHT: Final = 10
_REMEMBERED_INDEX_SETS: Final = 8


@dataclass(frozen=True, slots=True)
class FilterPlan:
    conditions: list[dict[str, Any]] | None
    """To be joined by `$and`; None when nothing can match."""
    anchored: bool = False
    cost: float = 0.0
    fetched: float = math.inf
    """About how many documents its look-ups find."""
    general: bool = False
    """Whether no test was pruned for its constant, so that the plan serves any constants of the same types."""


@dataclass(frozen=True, eq=False, slots=True)
class _Unfolded:
    goal: Goal
    open_questions: list[tuple[constants.Question, SummaryNode | None]]


@dataclass(frozen=True, slots=True)
class _Access:
    certain: list[anchors.Lookup]
    options: anchors.Choice | anchors.Lookup | None


@dataclass(frozen=True, slots=True)
class _Written:
    goal: Goal
    fill: templates.Fill
    cost: float
    readable: bool
    general: bool
    access: list[tuple[object, _Access]]
    """The choice of index look-ups, cached for each set of indexes."""


class FilterPlanner:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._automata: Cache[Hashable, Automaton] = Cache(_CACHE_CAPACITY)
        self._unfolded: Cache[Hashable, _Unfolded] = Cache(_CACHE_CAPACITY)
        self._written: Cache[Hashable, _Written] = Cache(_CACHE_CAPACITY)

    def plan(self, goal: Goal, parameters: Sequence[Any], target: PlanningContext) -> FilterPlan:
        shape = (goal, target.version)
        searches = any(map(_is_search, parameters))
        unfolded = self._unfolded.get(shape)
        written = verdicts = None
        if unfolded is not None:
            verdicts = _verdicts(unfolded, parameters, target)
            written = self._written.get((unfolded, verdicts, target.collated, searches))
        if written is None:
            with target.budget() as budget:
                if unfolded is None:
                    unfolded = self._unfold(goal, target, budget)
                    self._unfolded.put(shape, unfolded, _ENTRY_WEIGHT + unfolded.goal.size)
                verdicts = verdicts or _verdicts(unfolded, parameters, target)
                known = dict(zip(unfolded.open_questions, verdicts, strict=True))
                written = _write(_Draft(self._program, target, budget, known, parameters, searches, unfolded.goal))
            self._written.put(
                (unfolded, verdicts, target.collated, searches), written, _ENTRY_WEIGHT + written.goal.size
            )
        return FilterPlan(None) if written.goal is goals.FALSE else _with_lookups(written, parameters, target)

    def product(self, goal: Goal, target: PlanningContext, budget: Budget, decide: Decide) -> Goal:
        height = target.root.height if self._program.termination.deepening else None
        automaton = self._automata.take((goal, height)) or Automaton(self._program, budget, height)
        automaton.budget = budget
        unfolded = Product(automaton, decide).unfold(self._program.places.root, goal, target.root)
        self._automata.put((goal, height), automaton, _ENTRY_WEIGHT + automaton.states)
        return unfolded

    def _unfold(self, goal: Goal, target: PlanningContext, budget: Budget) -> _Unfolded:
        questions: dict[tuple[constants.Question, SummaryNode | None], None] = {}

        def note(question: constants.Question, node: SummaryNode | None) -> Goal:
            if not isinstance(question, Test) or (node is not None and target.summary is not None):
                questions[question, node] = None
            return question

        return _Unfolded(self.product(goal, target, budget, note), list(questions))


@dataclass(slots=True)
class _Draft:
    """A filter on its way through the passes."""

    program: Program
    target: PlanningContext
    budget: Budget
    verdicts: dict[tuple[constants.Question, SummaryNode | None], constants.Verdict]
    parameters: Sequence[Any]
    searches: bool
    """MongoDB runs `$text` only in a filter that its planner can read."""
    goal: Goal
    clause: clauses.Clause = field(default_factory=lambda: clauses.NOTHING)
    filter: dict[str, Any] = field(default_factory=dict)
    nesting: int = 0
    """An upper bound on how deeply the clause nests."""

    @property
    def is_readable(self) -> bool:
        return self.searches or (self.target.summary is None and self.goal.size <= _READABLE_SIZE)


def _settle_constants(draft: _Draft) -> None:
    """Drop the tests whose outcome the constants decide."""
    collated = draft.target.collated
    if collated or any(verdict is not None for verdict in draft.verdicts.values()):
        product = Product(
            Automaton(draft.program, draft.budget, None),
            lambda question, node: constants.settled(question, draft.verdicts.get((question, node)), collated),
        )
        draft.goal = product.unfold(draft.program.places.root, draft.goal, draft.target.root)
    limits.check_keys(draft.goal.size)


def _factor_goal(draft: _Draft) -> None:
    draft.goal = factor(draft.goal, draft.budget)


def _write_clause(draft: _Draft) -> None:
    draft.clause = write_filter(draft.goal, draft.target.root, draft.budget, ordered=not draft.is_readable)


def _flatten_if_too_deep(draft: _Draft) -> None:
    """Fixing the order of tests takes nesting, of which MongoDB allows only so much."""
    draft.nesting = templates.nesting(draft.clause.filter)
    if draft.nesting > limits.MAX_NESTING - _HIDING_LEVELS:
        draft.clause = write_filter(draft.goal, draft.target.root, draft.budget, ordered=False)
    limits.check_keys(draft.clause.size)


def _hide_from_planner(draft: _Draft) -> None:
    draft.filter = draft.clause.filter if draft.is_readable else clauses.hidden(draft.clause)


_PASSES: Final = (_settle_constants, _factor_goal, _write_clause, _flatten_if_too_deep, _hide_from_planner)
"""From an unfolded goal to a filter, in this order."""


def _write(draft: _Draft) -> _Written:
    for run in _PASSES:
        run(draft)
    fill = templates.compile_template(draft.filter) if draft.parameters else templates.constant(draft.filter)
    if draft.nesting + _HIDING_LEVELS + templates.nesting(list(draft.parameters)) > limits.MAX_NESTING:
        templates.check_limits(fill(draft.parameters))
    limits.check_bytes(len(bson.encode(fill(draft.parameters))))
    goal = goals.FALSE if draft.clause is clauses.NOTHING else draft.goal
    general = all(isinstance(question, Test) and verdict is None for (question, _), verdict in draft.verdicts.items())
    return _Written(goal, fill, draft.clause.cost, draft.is_readable, general, [])


def _is_search(parameter: object) -> bool:
    return type(parameter) is dict and "$text" in parameter


def _verdicts(unfolded: _Unfolded, parameters: Sequence[Any], target: PlanningContext) -> tuple[constants.Verdict, ...]:
    collated = target.collated
    return tuple([constants.verdict(goal, node, parameters, collated) for goal, node in unfolded.open_questions])


def _access(written: _Written, target: PlanningContext) -> _Access:
    """Without a summary or estimates, the indexes are taken to be unknown."""
    indexes = target.indexes if target.summary is not None or target.estimates else None
    for seen, access in written.access:
        if seen == indexes:
            return access
    goal, root = written.goal, target.root
    certain = list(anchors.certain_lookups(goal, root))
    if indexes is not None and all(list(index["key"]) == ["_id"] for index in indexes) and not _tests_id(goal):
        access = _Access([], None)
    elif indexes is not None:
        indexed = anchors.served_by(indexes, leading=False)
        certain = [lookup for lookup in certain if indexed(lookup.path, lookup.tests[0])]
        access = _Access(certain, anchors.cover(goal, root, anchors.served_by(indexes)))
    elif goal.size <= _READABLE_SIZE:
        access = _Access([], None)
    else:
        access = _Access(certain, anchors.cover(goal, root, lambda _, each: isinstance(each, Test)))
    written.access[:] = [(indexes, access), *written.access[: _REMEMBERED_INDEX_SETS - 1]]
    return access


def _tests_id(goal: Goal) -> bool:
    return any(isinstance(atom, goals.Stored) and atom.key == "_id" for atom in goals.atoms(goal))


def _anchor(access: _Access, parameters: Sequence[Any], target: PlanningContext) -> anchors.Anchor | None:
    """Index look-ups that together find every match, or None if they would fetch too many documents."""
    if access.options is None:
        return None
    anchor = anchors.best_anchor(access.options, parameters, target)
    if target.summary is None and len(anchor.lookups) > _READABLE_SIZE:
        return None
    total = (target.estimates.root if target.estimates else target.root).count
    return anchor if anchor.documents <= min(INDEXED_SHARE * (total or math.inf), target.most_fetched) else None


def _is_unselective(
    lookup: anchors.Lookup, beside: Sequence[anchors.Lookup], parameters: Sequence[Any], target: PlanningContext
) -> bool:
    """Whether a look-up finds too many documents to be worth showing. One in a compound index is always shown."""
    total = target.root.count
    if not total or any(len(index["key"]) > 1 and lookup.path in index["key"] for index in target.indexes):
        return False
    tests = tuple(test for each in beside if each.path == lookup.path for test in each.tests)
    return (
        anchors.documents_of(anchors.Lookup(lookup.path, tests, lookup.node), parameters, target)
        > INDEXED_SHARE * total
    )


def _with_lookups(written: _Written, parameters: Sequence[Any], target: PlanningContext) -> FilterPlan:
    """The filter is hidden from MongoDB's planner, so the tests that an index can serve are repeated beside it."""
    access = _access(written, target)
    anchor = _anchor(access, parameters, target)
    lookups = anchor.lookups if anchor else []
    certain = [] if written.readable else [lookup for lookup in access.certain if [lookup] != lookups]
    shown = [lookup.filter for lookup in certain if not _is_unselective(lookup, access.certain, parameters, target)]
    if lookups and not written.readable:
        branches = kept_apart([lookup.filter for lookup in lookups])
        shown.append(branches[0] if len(branches) == 1 else {"$or": branches})
    conditions = templates.compile_template(shown)(parameters) if shown else []
    if not (shown and anchors.is_union_of_lookups(written.goal)):
        conditions = [*conditions, written.fill(parameters)]
    # The cached plan's size was checked with earlier constants, and these may be larger.
    if 2 * written.goal.size * len(bson.encode({"": parameters})) > limits.MAX_FILTER_BYTES:
        with target.budget():
            templates.check_limits({"$and": conditions})
    anchored = bool(anchor and target.estimates) if target.summary is None else bool(shown)
    return FilterPlan(conditions, anchored, written.cost, anchor.documents if anchor else math.inf, written.general)
