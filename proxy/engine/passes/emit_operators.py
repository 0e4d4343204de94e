"""Builds the tree of operators, with holes for the constants.

Before: a command, and a shortcut that applies the moves in the proxy. After: `fallback(applyMoves, send)`.
"""

from proxy.engine.operators.fan_out import FanOut
from proxy.engine.operators.operator import Fallback, Operator, Relay
from proxy.engine.operators.send import Send
from proxy.engine.plan import PhysicalPlan, Plan
from rewriting.filters import quirks


def emit_operators(plan: Plan) -> None:
    statement, original = plan.statement, plan.statement.original
    send = Send(plan.templates.of(plan.command))
    root: Operator = send
    if plan.in_memory is not None:
        root = Fallback(send, Send(plan.templates.of(plan.in_memory)), quirks.CANNOT_PLAN_BOUND)
    for shortcut in reversed(plan.shortcuts):
        root = Fallback(shortcut, root)
    has_moment = plan.needs_snapshot or plan.statistics.snapshot is not None
    is_unchanged = plan.command == original.command and not (plan.shortcuts and original.binding.wants_stored)
    if is_unchanged and not (has_moment or original.binding.is_virtual):
        root = Relay()
    is_translated = next(iter(plan.command)) != original.name or statement is not original
    # MongoDB would refuse another collation for a view, but is not asked about the view.
    on_view = bool(original.binding.own.view) and "collation" in original.command
    needs_dry_run = on_view or (is_translated and original.needs_dry_run) or (has_moment and not original.is_ordinary)
    plan.physical = PhysicalPlan(
        root,
        send,
        FanOut(list(map(plan.templates.of, plan.branches))) if plan.branches else None,
        plan.route,
        plan.collections,
        plan.needs_snapshot,
        derived=plan.templates.derived,
        needs_dry_run=needs_dry_run and not original.writes,
        unknown_option=original.unknown_option if is_translated else None,
        seconds=sum(scan.seconds for scan in plan.scans),
        skipped=len(plan.skipped),
    )
