"""A rewriting for people to read: the rules and paths behind it, its tree queries, and its automaton."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rewriting.base import limits
from rewriting.filters import anchors, templates
from rewriting.filters.read_filter import TreeQuery
from rewriting.filters.write_filter import write_filter
from rewriting.language.syntax import Rule
from rewriting.logic import constants, goals
from rewriting.logic.goals import All, Below, Bind, Computed, Either, Goal, Joint, KeyIs, Not, Stored, Test, Used, Wild
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import SummaryNode
from rewriting.query.expressions import ExpressionReader
from rewriting.query.paths import UNNAMED
from rewriting.unfolding.automaton import Automaton
from rewriting.unfolding.product import Product
from rewriting.unfolding.program import Program


@dataclass(frozen=True, slots=True)
class Explanation:
    rules: tuple[Rule, ...]
    tree_queries: int
    """How many tree queries the filter stands for."""
    paths: tuple[str, ...]
    """The stored paths that it tests."""
    unindexed: tuple[str, ...]


def explain(program: Program, query: TreeQuery, target: PlanningContext) -> Explanation:
    goal = unfold(program, query.goal, query.parameters, target)
    # A `$expr` goes through the members of the keys that it reads.
    reader = ExpressionReader(program.inferable)
    read = {path for index in query.expressions for path in reader.expression(query.parameters[index]["$expr"], set())}
    named = [path for path in read if UNNAMED.isdisjoint(path) and not program.inferable.isdisjoint(path)]
    members = goals.any_of(goals.path(path, Bind((), None)) for path in named)
    computed = {path for path, _ in leaves(unfold(program, members, [], target))}
    traced = goals.Either(
        tuple(unfold(program, each, query.parameters, target, trace=True) for each in (query.goal, members))
    )
    used = {atom.rule for atom in goals.atoms(traced, below=True) if isinstance(atom, Used)}
    tests = list(leaves(goal))
    serves = anchors.served_by(target.indexes)
    return Explanation(
        tuple(rule for rule in program.rules if rule in used),
        _count(goal),
        tuple(sorted({path for path, _ in tests} | computed)),
        tuple(
            sorted(
                {path for path, test in tests if not serves(path, test) or isinstance(test, Computed | Bind)} | computed
            )
        ),
    )


def unfold(
    program: Program, goal: Goal, parameters: list[Any], target: PlanningContext, *, trace: bool = False
) -> Goal:
    """The goal over stored edges, pruned by its constants, without the planner's caches."""

    def decide(question: constants.Question, node: SummaryNode | None) -> Goal:
        verdict = constants.verdict(question, node, parameters, target.collated)
        return constants.settled(question, verdict, target.collated)

    with target.budget() as budget:
        automaton = Automaton(program, budget, target.root.height, trace=trace)
        unfolded = Product(automaton, decide).unfold(program.places.root, goal, target.root)
        limits.check_keys(unfolded.size)
        return unfolded


def leaves(goal: Goal, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, Goal]]:
    """Each stored path at which the goal ends, with what it asks there."""
    if isinstance(goal, Stored):
        yield from leaves(goal.goal, (*keys, goal.key))
    elif isinstance(goal, Wild | Below):
        yield from leaves(goal.goal, (*keys, str(goal.keys) if isinstance(goal, Wild) else "**"))
    elif isinstance(goal, Not | Joint):
        yield from leaves(goal.goal, keys)
    elif isinstance(goal, All | Either) and goal.parts:
        # An index serves a function through the tests beside it.
        tested = isinstance(goal, All) and any(isinstance(atom, Test) for atom in goals.atoms(goal))
        for part in goal.parts:
            yield from () if tested and isinstance(part, Computed) else leaves(part, keys)
    elif keys and not isinstance(goal, goals.Free | KeyIs):
        yield ".".join(keys), goal


def _count(goal: Goal) -> int:
    if isinstance(goal, Stored | Wild):
        return _count(goal.goal)
    if isinstance(goal, All | Either):
        return (math.prod if isinstance(goal, All) else sum)(map(_count, goal.parts))
    return 1


def tree_queries(program: Program, query: TreeQuery, target: PlanningContext) -> Iterator[dict[str, Any]]:
    """The rewritings one by one, as filters: their union is the published method, and may be very long."""
    for goal in _multiply_out(unfold(program, query.goal, query.parameters, target)):
        clause = write_filter(goal, target.root, limits.Budget(target.seconds), ordered=False)
        yield templates.compile_template(clause.filter)(query.parameters)


def _multiply_out(goal: Goal) -> Iterator[Goal]:
    if isinstance(goal, Stored):
        yield from (goals.stored(goal.key, inner) for inner in _multiply_out(goal.goal))
    elif isinstance(goal, Either):
        yield from itertools.chain.from_iterable(map(_multiply_out, goal.parts))
    elif isinstance(goal, All):
        yield from map(goals.all_of, _combinations(goal.parts))
    else:
        yield goal


def _combinations(parts: tuple[Goal, ...]) -> Iterator[tuple[Goal, ...]]:
    # `itertools.product` would first list every factor, and a factor can have billions of items.
    if not parts:
        yield ()
        return
    for first in _multiply_out(parts[0]):
        for rest in _combinations(parts[1:]):
            yield (first, *rest)
