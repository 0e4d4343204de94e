"""What recursive rules cost where there is no summary, in plain words."""

from proxy.terminal.output import listed
from proxy.terminal.write_shell import rule_path
from rewriting import LimitExceeded, NeedsSummary, Rules
from rewriting.explaining.tree_queries import unfold
from rewriting.logic import goals
from rewriting.logic.planning_context import PlanningContext


def keys_needing_summary(rules: Rules) -> list[str]:
    """The inferable keys that cannot be rewritten without a summary, because their rules recurse to any depth."""
    found = set()
    for scope, key in {(rule.scope, key) for rule in rules.recursive for key, _ in rule.head.named_edges}:
        try:
            unfold(rules.for_collection(scope).program, goals.edge(key, goals.TRUE), [], PlanningContext())
        except (NeedsSummary, LimitExceeded):
            found.add(key)
    return sorted(found)


def scan_warning(rules: Rules) -> str | None:
    """For `check` and `serve`. None if no query needs a summary."""
    if not (keys := keys_needing_summary(rules)):
        return None
    return (
        f"The rules for {listed(rule_path([key]) for key in keys)} apply at every depth. Where there is no summary, as "
        "on a standalone server or in a transaction, each query on such a key scans the collection, whatever its "
        "indexes. If a rule is meant for the top of a document, write `within $$ROOT:` before it, which cures this."
    )
