"""The rules of one collection, ready to rewrite its queries."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bson import Regex

from rewriting.base import limits
from rewriting.base.caches import Cache
from rewriting.explaining.tree_queries import Explanation, explain
from rewriting.filters.plans import FilterPlanner
from rewriting.filters.read_filter import TreeQuery, read_filter
from rewriting.language.syntax import Rule
from rewriting.logic import regexes, value_tests
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound
from rewriting.members.conditions import on_stored_keys
from rewriting.query.filters import NEVER
from rewriting.unfolding.program import Program

_CACHED_EXPRESSION_BYTES = 2**20


@dataclass(frozen=True, slots=True)
class Rewritten:
    filter: dict[str, Any] | None
    """None when nothing can match. It shares parts with cached plans, so it must not be changed."""
    anchored: bool
    cost: float
    """Estimated path tests per scanned document."""
    fetched: float = math.inf
    """About how many documents indexes find for its reasoned conditions."""
    general: bool = False
    """Whether no test was pruned for its constant, so that the filter serves any constants of the same types."""

    @property
    def or_never(self) -> dict[str, Any]:
        return NEVER if self.filter is None else self.filter


class Rewriter:
    """Thread-safe. `rewrite` and `inferable` are public; the rest serves the proxy."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.program = Program(rules)
        self.planner = FilterPlanner(self.program)
        self.expressions: Cache[Hashable, Any] = Cache(_CACHED_EXPRESSION_BYTES)

    @property
    def inferable(self) -> frozenset[str]:
        """The keys that occur in a rule's head."""
        return self.program.inferable

    def rewrite(self, filter: Mapping[str, Any], *, collated: bool = False, depth: int | None = None) -> dict[str, Any]:
        """A plain MongoDB filter that matches the documents which match `filter` under the rules.

        Pass `collated` if the query will run under a collation. Recursive rules may need `depth`, a promise that no
        document has a path of more keys than this.
        """
        target = PlanningContext(None if depth is None else HeightBound(depth), collated)
        query = self.prepare(filter)
        for regex in query.doubtful_regexes:
            value_tests.regex_of(regex)
        return copy.deepcopy(query.rewrite(target).or_never)

    def prepare(self, filter: Mapping[str, Any]) -> Query:
        try:
            return Query(self, read_filter(filter, self.program))
        except RecursionError:
            raise limits.too_deep() from None


@dataclass(frozen=True, slots=True)
class Query:
    rewriter: Rewriter
    tree: TreeQuery

    @property
    def is_plain(self) -> bool:
        return not self.tree.reasoned

    @property
    def plain_filter(self) -> dict[str, Any]:
        return conjunction(self.tree.plain)

    @property
    def doubtful_regexes(self) -> list[Regex[str]]:
        return [each for each in self.tree.parameters if type(each) is Regex and not regexes.is_surely_valid(each)]

    def rewrite(self, target: PlanningContext) -> Rewritten:
        if self.is_plain:
            return Rewritten(self.plain_filter, False, len(self.tree.plain))
        plan = self.rewriter.planner.plan(self.tree.goal, self._parameters(target), target)
        conditions = plan.conditions
        if doubtful := self.doubtful_regexes:
            # The summary may have pruned an invalid regex. This condition always holds, but lets MongoDB reject it.
            judged = {"$nor": [{"$and": [NEVER, {"_id": {"$in": doubtful}}]}]}
            conditions = [*([NEVER] if conditions is None else conditions), judged]
        filter = None if conditions is None else conjunction([*self.tree.plain, *conditions])
        return Rewritten(filter, plan.anchored, plan.cost + len(self.tree.plain), plan.fetched, plan.general)

    def _parameters(self, target: PlanningContext) -> list[Any]:
        parameters = self.tree.parameters.copy() if self.tree.expressions else self.tree.parameters
        for index in self.tree.expressions:
            parameters[index] = {"$expr": on_stored_keys(self.rewriter, parameters[index]["$expr"], target)}
        return parameters

    def explain(self, target: PlanningContext) -> Explanation:
        return explain(self.rewriter.program, self.tree, target)


def conjunction(conditions: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Conditions stay at the top where they can, which `$text`, `$near` and shard targeting look for."""
    joined: dict[str, Any] = {}
    repeated = []
    for condition in conditions:
        if "$and" not in condition and joined.keys().isdisjoint(condition):
            joined.update(condition)
        else:
            repeated.append(condition)
    if len(repeated) == 1 and "$and" in repeated[0] and joined.keys().isdisjoint(repeated[0]):
        return joined | dict(repeated[0])
    return joined | {"$and": repeated} if repeated else joined
