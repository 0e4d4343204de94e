"""Rewrites the filter through the automaton, so that it names no inferable key.

Before: `{user: "ann"}` under `login -> user`. After: one scan with `{$or: [{user: "ann"}, {login: "ann"}]}`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Final

from proxy.engine.plan import Plan
from proxy.engine.statements.statement import Scan, Statement
from proxy.metadata import costs
from rewriting.filters import quirks
from rewriting.logic.planning_context import PlanningContext
from rewriting.query.filters import has_operators
from rewriting.results.find import sort_direction, sources_of
from rewriting.rewriter import conjunction
from summaries.base.snapshot import SummarySnapshot

_SCAN: Final = {"$natural": 1}


def unfold_rules(plan: Plan) -> None:
    statement, summaries = plan.statement, plan.statistics.summaries
    if plan.scans or (statement.binding.is_virtual and summaries is not None):  # Another pass makes the scans.
        return
    whole = plan.rewritten = statement.query.rewrite(plan.context)
    reasoned = [condition for condition, _ in statement.query.tree.reasoned]
    # A summary may have ruled out paths by the values of the constants.
    is_general = (
        plan.context.summary is None or not reasoned or (whole.general and whole.fetched <= costs.FEW_DOCUMENTS)
    )
    plan.shaped_by(not_passed_on(statement, reasoned, plan.context) if is_general else None)
    if whole.filter is None:
        plan.skipped = [partition.name for partition in summaries.partitions] if summaries else []
        return
    ids = plan.statistics.candidates
    filter = whole.filter if ids is None else conjunction([whole.filter, {"_id": {"$in": ids}}])
    if summaries is None:
        seconds = 0.0 if whole.anchored else costs.UNKNOWN_SCAN
        plan.scans = plan.parallel = [Scan(collection, filter, seconds=seconds) for collection in plan.collections]
        return
    if may_scan_clustered_backwards(statement, summaries) and "_id" in statement.query.explain(plan.context).paths:
        filter = filter if statement.has_special_index else {"$or": [filter, quirks.NO_ID_BOUNDS]}
    plan.seconds = costs.read_seconds(summaries.documents, whole.cost)
    scan = Scan(statement.collection, filter, seconds=0.0 if whole.anchored else plan.seconds)
    plan.scans = [replace(scan, hint=_SCAN) if not whole.anchored and _is_misled_by_index(plan) else scan]


def not_passed_on(
    statement: Statement, conditions: Iterable[Mapping[str, Any]], context: PlanningContext
) -> list[Mapping[str, Any]]:
    """The conditions whose constants may shape the plan: all but equalities on keys that rules only rename."""

    def is_passed_on(condition: Mapping[str, Any]) -> bool:
        ((key, test),) = condition.items()
        equality = not key.startswith("$") and (not has_operators(test) or test.keys() <= {"$eq", "$in"})
        return equality and bool(sources_of(statement.query.rewriter, key, context))

    return [condition for condition in conditions if not is_passed_on(condition)]


def may_scan_clustered_backwards(statement: Statement, summaries: SummarySnapshot) -> bool:
    if not any(index.get("clustered") for index in summaries.indexes):
        return False
    directions = (sort_direction(statement.sort.get(key)) for key in ("_id", "$natural"))
    return -1 in directions or statement.mentions(b"$sort\0")


def _is_misled_by_index(plan: Plan) -> bool:
    """Whether to hint a collection scan, since MongoDB uses an index however many documents pass a condition."""
    statement, context = plan.statement, plan.context
    if context.estimates is None or statement.sort or statement.needed or plan.has_moves:
        return False
    if statement.has_special_index or not statement.is_ordinary:
        return False
    return costs.scan_is_quicker(statement.query.tree.plain, context.indexes, context.estimates)
