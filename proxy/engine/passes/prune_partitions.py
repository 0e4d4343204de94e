"""Rewrites the filter for each partition's own summary, and drops the partitions in which nothing can match.

Before: one scan, for `name3` or `name4`. After: the partition `kind=3` for `name3`, and `kind=4` for `name4`.
"""

import time
from dataclasses import replace

from proxy.engine.passes.unfold_rules import may_scan_clustered_backwards
from proxy.engine.plan import Plan, usable_indexes
from proxy.engine.statements.statement import Scan
from proxy.metadata import costs
from rewriting.base import limits
from rewriting.rewriter import Rewritten, conjunction
from summaries.base.snapshot import Partition, SummarySnapshot


def prune_partitions(plan: Plan) -> None:
    summaries, whole, mode = plan.statistics.summaries, plan.rewritten, plan.options.mode
    if summaries is None or plan.has_moves:  # A partition's predicate and summary are of stored forms.
        return
    if plan.statement.binding.is_virtual:
        plan.scans = plan.parallel = _survivors(plan, summaries)
        return
    if whole is None or whole.filter is None or plan.seconds is None:
        return
    is_short = whole.general and whole.fetched <= costs.FEW_DOCUMENTS
    if is_short and mode != "fanout" and not plan.options.thorough:
        return
    if len(summaries.partitions) < 2 or (summaries.collation_sensitive and plan.context.collated):
        return
    splits = _may_split(plan, summaries, whole) and (mode == "fanout" or plan.seconds >= costs.WORTH_SPLITTING)
    if not (splits or plan.options.thorough):
        return
    survivors = _survivors(plan, summaries)
    is_one = splits and len(survivors) == 1 and (mode == "fanout" or survivors[0].seconds < plan.seconds)
    if is_one or not survivors:
        plan.scans = survivors
    plan.parallel = survivors if splits else []


def _may_split(plan: Plan, summaries: SummarySnapshot, whole: Rewritten) -> bool:
    """Whether a partition's predicate and hint may be added to the read."""
    statement, mode = plan.statement, plan.options.mode
    # A document keeps its `_id`, but can move between other partitions while they are being read.
    stays_put = plan.statistics.snapshot is not None or summaries.partitioning == "range"
    if not stays_put or mode == "direct" or not statement.is_ordinary or "hint" in statement.command:
        return False
    if (
        may_scan_clustered_backwards(statement, summaries)
        or statement.has_special_index
        or "$natural" in statement.sort
    ):
        return False
    if costs.is_served(statement.query.tree.plain, summaries.indexes):
        return False
    return mode == "fanout" or not (whole.anchored or costs.is_sorted_by_index(statement.sort, summaries.indexes))


def _survivors(plan: Plan, summaries: SummarySnapshot) -> list[Scan]:
    plan.shaped_by(None)
    survivors, skipped, started = [], [], time.thread_time()
    rewritings: dict[int, Rewritten] = {}
    for partition in summaries.partitions:
        if not partition.empty and id(partition.summary) not in rewritings:
            rewritings[id(partition.summary)] = _rewrite_for(plan, partition, time.thread_time() - started)
        if partition.empty or (rewritten := rewritings[id(partition.summary)]).filter is None:
            skipped.append(partition.name)
            continue
        predicate = partition.snapshot_predicate if plan.statistics.snapshot else partition.predicate
        filter = conjunction([predicate, rewritten.filter]) if predicate else rewritten.filter
        seconds = costs.read_seconds(partition.documents, rewritten.cost, indexed=partition.hint is not None)
        if rewritten.anchored:
            seconds = 0.0
        elif predicate and partition.hint is None:
            seconds += costs.read_seconds(summaries.documents, len(summaries.partitions) / 2)
        survivors.append(Scan(partition.collection, filter, partition.name, partition.hint, seconds=seconds))
    plan.skipped = skipped
    return survivors


def _rewrite_for(plan: Plan, partition: Partition, spent: float) -> Rewritten:
    statement, seconds = plan.statement, plan.context.seconds
    if seconds < limits.DEFAULT_SECONDS:  # On the event loop, all partitions share one allowance.
        seconds -= spent
    is_own = statement.binding.is_virtual
    indexes = usable_indexes(statement, partition.indexes, plan.statistics.summaries) if is_own else ()
    context = replace(plan.context, summary=partition.summary, indexes=indexes, seconds=seconds, estimates=None)
    return statement.query.rewrite(context)
