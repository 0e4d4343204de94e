"""Leaves out the moves that a summary shows cannot fire, and has the rules see a summary of current forms.

Before: `mail => email` and `fax => phone`, where no document has `fax`. After: `mail => email`.
"""

from dataclasses import replace

from proxy.engine.plan import Plan
from rewriting.moves.summaries import CurrentSummary, live_moves


def drop_idle_moves(plan: Plan) -> None:
    statistics, own = plan.statistics, plan.own
    if statistics.summaries is None or not own.moves:
        return
    # Only at the summary's snapshot can no other document appear.
    if statistics.snapshot is not None and not plan.statement.reads_others:
        own = plan.names[plan.statement.collection] = replace(
            own, moves=live_moves(own.moves, statistics.summaries.summary)
        )
    if own.moves:
        plan.context = replace(plan.context, summary=CurrentSummary(statistics.summaries.summary, own.moves))
