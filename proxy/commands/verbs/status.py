"""`{mongoreason: "status"}`, for those who may run `serverStatus`."""

import os
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from proxy.activity.watcher import move_activity
from proxy.base.errors import CommandError
from proxy.base.metrics import traffic
from proxy.base.tracing import counters, plans
from proxy.commands.verbs.arguments import accept_only
from proxy.commands.versions import Versions
from proxy.cursors.registry import Cursors
from proxy.engine.explain import describe_rule
from proxy.metadata.catalog import CollectionCatalog
from proxy.metadata.rule_snapshot import RulesInForce
from proxy.mongo import access
from proxy.mongo.operation import Operation
from summaries.catalog import Catalog


async def status(
    in_force: RulesInForce,
    versions: Versions,
    catalog: Catalog,
    names: CollectionCatalog,
    cursors: Cursors,
    operation: Operation,
) -> dict[str, Any]:
    accept_only(operation)
    await access.require_server_status(operation)
    snapshot = in_force.snapshot
    anyone = not await access.users_of(operation)  # Only without access control can nobody have come this far.
    return {
        "version": version("mongoreason"),
        "ruleFiles": [str(path) for path in snapshot.files],
        "rulesLoaded": snapshot.loaded,
        "rules": [describe_rule(rule) for rule in (*snapshot.rules.rules, *snapshot.rules.mappings)],
        "moves": await move_activity.status(),
        "versions": versions.status(snapshot),
        "summaries": [entry for entry in catalog.status() if anyone or await _may_see(names, operation, entry)],
        "cursors": {"open": len(cursors), "bufferedBytes": cursors.buffers.used},
        "counters": {_camel_case(name): value for name, value in (asdict(traffic) | counters).items()},
        "plans": dict(plans),
        "workers": [{"pid": os.getpid(), "openConnections": traffic.open_connections}],
        "ok": 1.0,
    }


async def _may_see(names: CollectionCatalog, operation: Operation, summary: dict[str, Any]) -> bool:
    """The names of partitions are stored keys and values."""
    database, _, collection = summary["namespace"].partition(".")
    there = Operation(operation.client, operation.command | {"$db": database})
    try:
        await access.require_read(there, await names.members(there, collection))
    except CommandError:
        return False
    return True


def _camel_case(name: str) -> str:
    first, *others = name.split("_")
    return first + "".join(map(str.capitalize, others))
