"""From a statement and its statistics to a tree of operators. No I/O, so the passes can run in a thread."""

from collections.abc import Callable
from typing import Final

from proxy.engine.passes.choose_moment import choose_moment
from proxy.engine.passes.choose_route import choose_route
from proxy.engine.passes.drop_idle_moves import drop_idle_moves
from proxy.engine.passes.emit_operators import emit_operators
from proxy.engine.passes.locate_keys import locate_keys
from proxy.engine.passes.place_moves import place_moves
from proxy.engine.passes.prune_partitions import prune_partitions
from proxy.engine.passes.push_through_moves import push_through_moves
from proxy.engine.passes.split_by_path import split_by_path
from proxy.engine.passes.unfold_rules import unfold_rules
from proxy.engine.plan import Plan

PASSES: Final[tuple[Callable[[Plan], None], ...]] = (
    drop_idle_moves,
    locate_keys,
    split_by_path,
    unfold_rules,
    prune_partitions,
    choose_moment,
    choose_route,
    place_moves,
    push_through_moves,
    emit_operators,
)
"""`expand_names` comes before these, since it decides which collection's statistics are needed."""


def run_passes(plan: Plan) -> Plan:
    for each in PASSES:
        each(plan)
    return plan
