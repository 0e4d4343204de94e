"""From a query's goal to its filter, cached in three layers.

The automaton depends on the filter's shape; its product on the summary too; and the written filter on what the
constants settle. With all three cached, a query only asks the summary about its constants and fills in a template.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Final

from rewriting import anchors, clauses, constants, goals, limits, templates
from rewriting.automaton import Automaton
from rewriting.caches import Cache
from rewriting.factor_goal import factor
from rewriting.goals import Given, Goal, Test
from rewriting.limits import Budget
from rewriting.product import Decide, Product
from rewriting.program import Program
from rewriting.summary import SummaryNode
from rewriting.target import Target
from rewriting.write_filter import write_filter

# A fetch through an index costs about twice a scanned document, and the lookup comes on top.
_ANCHOR_SHARE: Final = 0.3
# Without a summary the indexes are unknown, so a filter this small stays readable to the planner, and to people.
_READABLE_SIZE: Final = 24
# In keys and states, each of which holds on to a few hundred bytes.
_CACHE_CAPACITY: Final = 60_000
_ENTRY_WEIGHT: Final = 10


@dataclass(frozen=True, slots=True)
class Plan:
    conditions: list[dict[str, Any]] | None
    """To be joined by `$and`; None when nothing can match."""
    anchored: bool = False
    cost: float = 0.0


@dataclass(frozen=True, eq=False, slots=True)
class _Unfolded:
    goal: Goal
    open_questions: list[tuple[Test | Given, SummaryNode | None]]


@dataclass(frozen=True, slots=True)
class _Written:
    goal: Goal
    fill: templates.Fill
    cost: float
    covers: dict[Hashable, anchors.Choice | anchors.Lookup | None]


class Planner:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._automata: Cache[Hashable, Automaton] = Cache(_CACHE_CAPACITY)
        self._unfolded: Cache[Hashable, _Unfolded] = Cache(_CACHE_CAPACITY)
        self._written: Cache[Hashable, _Written] = Cache(_CACHE_CAPACITY)

    def plan(self, goal: Goal, parameters: Sequence[Any], target: Target) -> Plan:
        # Read first: if the summary grows meanwhile, the entry is filed under a version that nobody asks for again.
        shape = (goal, None if target.summary is None else target.summary.version)
        unfolded = self._unfolded.get(shape)
        written = verdicts = None
        if unfolded is not None:
            verdicts = _verdicts(unfolded, parameters, target)
            written = self._written.get((unfolded, verdicts, target.collated))
        if written is None:
            with target.budget() as budget:
                if unfolded is None:
                    unfolded = self._unfold(goal, target, budget)
                    self._unfolded.put(shape, unfolded, _ENTRY_WEIGHT + unfolded.goal.size)
                verdicts = verdicts or _verdicts(unfolded, parameters, target)
                written = self._write(unfolded, verdicts, parameters, target, budget)
            self._written.put((unfolded, verdicts, target.collated), written, _ENTRY_WEIGHT + written.goal.size)
        if written.goal is goals.FALSE:
            return Plan(None)
        anchor = _anchor(written, parameters, target)
        if anchor is None:
            return Plan([written.fill(parameters)], cost=written.cost)
        rest = [] if anchors.is_union_of_lookups(written.goal) else [written.fill(parameters)]
        return Plan([anchor, *rest], anchored=target.summary is not None, cost=written.cost)

    def product(self, goal: Goal, target: Target, budget: Budget, decide: Decide) -> Goal:
        height = target.root.height if self._program.termination.deepening else None
        automaton = self._automata.take((goal, height)) or Automaton(self._program, budget, height)
        automaton.budget = budget
        unfolded = Product(automaton, decide).unfold(self._program.places.root, goal, target.root)
        self._automata.put((goal, height), automaton, _ENTRY_WEIGHT + automaton.states)
        return unfolded

    def _unfold(self, goal: Goal, target: Target, budget: Budget) -> _Unfolded:
        questions: dict[tuple[Test | Given, SummaryNode | None], None] = {}

        def note(question: Test | Given, node: SummaryNode | None) -> Goal:
            if isinstance(question, Given) or (node is not None and target.summary is not None):
                questions[question, node] = None
            return question

        return _Unfolded(self.product(goal, target, budget, note), list(questions))

    def _write(
        self,
        unfolded: _Unfolded,
        verdicts: tuple[bool | None, ...],
        parameters: Sequence[Any],
        target: Target,
        budget: Budget,
    ) -> _Written:
        goal = unfolded.goal
        if target.collated or any(verdict is not None for verdict in verdicts):
            known = dict(zip(unfolded.open_questions, verdicts, strict=True))
            product = Product(
                Automaton(self._program, budget, None),
                lambda question, node: constants.settled(question, known.get((question, node)), target.collated),
            )
            goal = product.unfold(self._program.places.root, goal, target.root)
        limits.check_keys(goal.size)
        goal = factor(goal, budget)
        readable = target.summary is None and goal.size <= _READABLE_SIZE
        clause = write_filter(goal, target.root, budget, ordered=not readable)
        if templates.nesting(clause.filter) > limits.MAX_NESTING - 4:
            clause = write_filter(goal, target.root, budget, ordered=False)
        limits.check_keys(clause.size)
        fill = templates.compile_template(clause.filter if readable else clauses.hidden(clause))
        templates.check_limits(fill(parameters))
        return _Written(goals.FALSE if clause is clauses.NOTHING else goal, fill, clause.cost, {})


def _verdicts(unfolded: _Unfolded, parameters: Sequence[Any], target: Target) -> tuple[bool | None, ...]:
    collated = target.collated
    return tuple([constants.verdict(goal, node, parameters, collated) for goal, node in unfolded.open_questions])


def _anchor(written: _Written, parameters: Sequence[Any], target: Target) -> dict[str, Any] | None:
    known = repr(target.indexes)
    if known not in written.covers:
        if target.summary is not None:
            written.covers[known] = anchors.cover(written.goal, target.root, anchors.served_by(target.indexes))
        elif written.goal.size <= _READABLE_SIZE:
            written.covers[known] = None
        else:
            written.covers[known] = anchors.cover(written.goal, target.root, lambda _, goal: isinstance(goal, Test))
    options = written.covers[known]
    if options is None:
        return None
    anchor = anchors.best_anchor(options, parameters, target.collated)
    if target.summary is None:
        if len(anchor.lookups) > _READABLE_SIZE:
            return None
    elif target.root.count is not None and anchor.documents > _ANCHOR_SHARE * target.root.count:
        return None
    filters = [lookup.filter for lookup in anchor.lookups]
    filled: dict[str, Any] = templates.compile_template(filters[0] if len(filters) == 1 else {"$or": filters})(
        parameters
    )
    return filled
