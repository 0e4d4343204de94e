"""The `reasoning` part of an `explain` reply."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Final

from proxy.base.errors import CommandError
from proxy.base.tracing import Trace
from proxy.engine.executor import Executor
from proxy.engine.planning.candidates import scanned_paths
from proxy.engine.planning.preparer import Prepared
from proxy.engine.reads import Read
from rewriting.language.syntax import Statement

_MAX_INT64: Final = 2**63 - 1
_MAX_FLOAT: Final = 10**308
_SCANS: Final = (
    "the rules recurse and no summary covers this read, so it scans the collection each time, whatever its indexes; "
    "`within $$ROOT:` in front of the rules cures that"
)


def describe_rule(rule: Statement) -> dict[str, str]:
    return {"rule": rule.text, "at": str(rule.position), "collections": rule.scope}


async def explanation(executor: Executor, read: Read, prepared: Prepared | None, trace: Trace) -> dict[str, Any]:
    """`prepared` is None for a command that the rules do not change."""
    if prepared is None:
        nothing: dict[str, Any] = {"rules": [], "treeQueries": 1, "paths": [], "unindexed": []}
        return {
            "plan": "plain",
            "summary": {"used": False, "reason": "the command names no inferable key"},
            "filters": [{"collection": read.collection, "filter": read.filter}],
            "partitions": {"read": [], "skipped": []},
            **nothing,
            "millis": trace.millis,
        }
    plan, coverage = prepared.plan, prepared.known.coverage
    last = coverage or executor.provider.catalog.peek(read.namespace)
    target = plan.target if coverage else replace(plan.target, indexes=last.indexes if last else await _indexes(read))
    found = await executor.threads.run(
        read.operation, lambda seconds: read.query.explain(replace(target, seconds=seconds)), inline=False
    )
    scanned = None
    if prepared.known.scanned and not prepared.served:
        scanned = await executor.threads.run(read.operation, partial(scanned_paths, read, found.paths), inline=False)
    names = [partition.name for partition in coverage.partitions] if coverage else []
    trace.end_phase("explaining")
    return {
        "plan": plan.route,
        "summary": _summary(executor, read, prepared),
        "filters": [
            {"collection": part.collection, "filter": part.filter}
            | ({"partition": part.name} if part.name else {})
            | part.options
            | ({"sort": part.order} if part.order else {})
            for part in plan.parts
        ],
        "partitions": {"read": [name for name in names if name not in plan.skipped], "skipped": list(plan.skipped)},
        "rules": [describe_rule(rule) for rule in found.rules],
        "treeQueries": found.tree_queries
        if found.tree_queries <= _MAX_INT64
        else float(min(found.tree_queries, _MAX_FLOAT)),
        "paths": list(found.paths),
        "unindexed": list(found.unindexed) if scanned is None else scanned,
        "millis": trace.millis,
    }


async def _indexes(read: Read) -> list[Mapping[str, Any]]:
    try:
        return list((await read.operation.ask({"listIndexes": read.collection}))["cursor"]["firstBatch"])
    except CommandError:  # A view, a missing collection, or a client that may not list indexes.
        return []


def _summary(executor: Executor, read: Read, prepared: Prepared) -> dict[str, Any]:
    known = prepared.known
    if known.coverage is not None:
        return {"used": True, "kind": executor.settings.summary, "partitioning": known.coverage.partitioning}
    if known.scanned and not prepared.served:
        return {"used": True, "scans": True, "reason": _SCANS}
    if known.summary is not None:
        return {"used": True, "reason": "the rewriting needs one, so the read waits for a scan"}
    if prepared.served:
        return {"used": False, "reason": prepared.served}
    for entry in executor.provider.catalog.status():
        if entry["namespace"] == read.namespace and entry["state"] != "current":
            return {"used": False, "reason": entry.get("reason", f"the summary is still {entry['state']}")}
    return {"used": False, "reason": "no summary is known to cover the documents that this read will see"}
