"""Writes the scans as commands: one that gives the whole answer, and branches if a fan-out is expected to be quicker.

Before: a `count` with scans of two partitions. After: a `$unionWith` of both, and one counting branch for each.
"""

from collections.abc import Sequence

from proxy.engine.plan import Plan
from proxy.metadata import costs
from proxy.mongo.operation import Command


def choose_route(plan: Plan) -> None:
    statement, context = plan.statement, plan.context
    if not plan.scans:
        plan.route, plan.scans, plan.parallel = "nothing", [statement.nothing(plan.collections[0])], []
    plan.command = _whole(plan)
    if plan.ordered:
        plan.branches = _ordered_branches(plan)
    else:
        packs = statement.binding.is_virtual and statement.only_counts and plan.options.mode != "fanout"
        scans = plan.parallel
        groups = costs.packed(scans, lambda scan: scan.seconds) if packs else [[scan] for scan in scans]
        if _fans_out(plan, [sum(scan.seconds for scan in group) for group in groups]):
            plan.branches = [statement.branch(group, context) for group in groups]
    if plan.branches:
        plan.route, plan.scans = "fanout", plan.parallel


def _whole(plan: Plan) -> Command:
    """One command for all the scans: of the client's own kind if possible, and otherwise an aggregation."""
    statement, (first, *others) = plan.statement, plan.scans
    has_moment = plan.needs_snapshot or plan.statistics.snapshot is not None
    # In a transaction or at a snapshot, MongoDB allows neither `count` nor a sharded `distinct`.
    is_barred = has_moment and (
        statement.name == "count" or (statement.name == "distinct" and statement.binding.is_sharded)
    )
    # Before 7.1, `distinct` takes no hint.
    if statement.name == "distinct" and "hint" not in statement.original.command:
        is_barred = is_barred or first.hint is not None or "hint" in statement.command
    if others or first.limit or is_barred or statement.stages(plan.context) is not None:
        return statement.aggregation(plan.scans, plan.context)
    return statement.native(first)


def can_fan_out(plan: Plan) -> bool:
    statement = plan.statement
    return plan.options.mode != "direct" and statement.can_leave_connection and not statement.binding.is_sharded


def _ordered_branches(plan: Plan) -> list[Command]:
    # Only at a snapshot does no document move from one scan to another.
    if not plan.parallel or plan.statistics.snapshot is None or not can_fan_out(plan):
        return []
    return plan.statement.ordered_branches(plan.parallel, plan.context)


def _fans_out(plan: Plan, branches: Sequence[float]) -> bool:
    statement, summaries = plan.statement, plan.statistics.summaries
    if len(branches) < 2 or not can_fan_out(plan) or plan.has_moves:
        return False
    if not statement.can_merge(plan.context) or statement.has_special_index:
        return False
    direct = sum(branches) if plan.seconds is None else plan.seconds
    merges_all = statement.sort and not statement.count_option("limit")
    merging = summaries.documents * costs.SORTED_MERGE if summaries and merges_all else 0.0
    return plan.options.mode == "fanout" or costs.fan_out_seconds(branches) + merging < costs.FAN_OUT_SHARE * direct
