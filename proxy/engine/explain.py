"""`explain`: MongoDB's account of the commands that the plan would send, with the plan itself under `reasoning`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Final

from proxy.base.tracing import Trace
from proxy.engine.executor import Executor
from proxy.engine.operators.operator import LongRead, Operator, Relay
from proxy.engine.plan import Plan
from proxy.engine.planner import Planned, Planner
from proxy.engine.private_scan import scanned_paths
from proxy.engine.readers import Reader, SnapshotReader, TransactionReader
from proxy.engine.statements.statement import Statement
from proxy.engine.threads import RewritingThreads
from proxy.mongo import access, raw
from proxy.mongo.operation import Command, document_at
from rewriting.language import syntax
from rewriting.language.move_syntax import Move
from rewriting.moves.scans import of_read
from summaries.catalog import Catalog

_MAX_INT64: Final = 2**63 - 1
_MAX_FLOAT: Final = 10**308
_TOTALS: Final = ("totalKeysExamined", "totalDocsExamined", "executionTimeMillis")
_SCANS: Final = (
    "the rules recurse and no summary covers this read, so it scans the collection each time, whatever its indexes; "
    "`within $$ROOT:` in front of the rules cures that"
)


def describe_rule(rule: syntax.Implication | Move) -> dict[str, str]:
    return {"rule": rule.text, "at": str(rule.position), "collections": rule.scope}


class Explainer:
    def __init__(
        self, planner: Planner, executor: Executor, threads: RewritingThreads, summaries: Catalog, summary_kind: str
    ) -> None:
        self._planner = planner
        self._executor = executor
        self._threads = threads
        self._summaries = summaries
        self._summary_kind = summary_kind

    async def explain(self, statement: Statement, trace: Trace) -> bytes:
        """MongoDB is asked before anything is told, so that a client which it refuses learns nothing."""
        operation = statement.operation
        planned = await self._planner.plan(statement, self._planner.shape_of(statement), trace, thorough=True)
        physical, constants = planned.physical, planned.constants
        if not isinstance(physical.root, Relay):
            raw.require_exact(statement.original.encoded)
        chosen = await self._chosen(planned)
        commands = chosen.commands(constants) or [statement.original.command]
        wrapped = [operation.command | {"explain": each} if operation.name == "explain" else each for each in commands]
        replies = [raw.bytes_of(await operation.read(command)) for command in wrapped]
        await access.require_all(operation, physical.collections)
        trace.end_phase("execution")
        sent = physical.fan_out.describe(constants)["commands"] if physical.fan_out else commands
        reasoning = await self._reasoning(planned, commands) | {
            "operators": (physical.fan_out or physical.root).describe(constants),
            "operator": "fanOut" if physical.fan_out else chosen.name,
            "commands": sent,
            "reads": self._reader(planned, commands).name,
        }
        trace.end_phase("explaining")
        reply = _joined(replies, statement) if replies[1:] else _as_asked(replies[0], statement)
        return raw.extended(reply, {"reasoning": reasoning | {"millis": trace.millis}})

    def _reader(self, planned: Planned, commands: Sequence[Command]) -> type[Reader]:
        first = self._executor.first_reader(planned)
        return SnapshotReader if first is TransactionReader and not TransactionReader.can_read(commands) else first

    async def _chosen(self, planned: Planned) -> Operator:
        physical = planned.physical
        with suppress(LongRead):
            if physical.fan_out is None:
                return await physical.root.chosen(
                    self._executor.execution(planned, Reader(planned.statement.operation))
                )
        return physical.send

    async def _reasoning(self, planned: Planned, commands: Sequence[Command]) -> dict[str, Any]:
        statement, plan, summaries = planned.statement, planned.logical, planned.statistics.summaries
        assert plan is not None
        partitions = [partition.name for partition in summaries.partitions] if summaries else []
        report: dict[str, Any] = {
            "plan": plan.route,
            "summary": self._summary(planned),
            "filters": _filters_sent(commands) if plan.has_moves else _scans(plan),
            "partitions": {
                "read": [name for name in partitions if name not in plan.skipped],
                "skipped": list(plan.skipped),
            },
        }
        if statement.binding.has_moves:
            report["moves"] = list(map(describe_rule, statement.binding.own.moves.moves))
            found = () if plan.own.view else of_read(plan.own, statement.filter, statement.sort)
            report["scans"] = [{"key": key, "use": use} | describe_rule(move) for key, use, move in found]
        if statement.binding.is_virtual or await self._threads.run(statement.operation, statement.infers, inline=False):
            return report | await self._rewriting(planned, plan)
        nothing: dict[str, Any] = {"rules": [], "treeQueries": 1, "paths": [], "unindexed": []}
        return report | nothing | {"plan": "moves" if statement.binding.has_moves else "plain"}

    async def _rewriting(self, planned: Planned, plan: Plan) -> dict[str, Any]:
        statement, context = planned.statement, plan.context
        if planned.statistics.summaries is None:
            last = self._summaries.peek(statement.namespace)
            context = replace(context, indexes=last.indexes if last else statement.binding.own.indexes)
        run = partial(self._threads.run, statement.operation, inline=False)
        found: Any = await run(lambda seconds: statement.query.explain(replace(context, seconds=seconds)))
        scans = planned.statistics.scanned and not planned.without_summary
        count = found.tree_queries
        return {
            "rules": list(map(describe_rule, found.rules)),
            "treeQueries": count if count <= _MAX_INT64 else float(min(count, _MAX_FLOAT)),
            "paths": list(found.paths),
            "unindexed": await run(partial(scanned_paths, statement, found.paths)) if scans else list(found.unindexed),
        }

    def _summary(self, planned: Planned) -> dict[str, Any]:
        known = planned.statistics
        if known.summaries is not None:
            return {"used": True, "kind": self._summary_kind, "partitioning": known.summaries.partitioning}
        if known.scanned and not planned.without_summary:
            return {"used": True, "scans": True, "reason": _SCANS}
        if known.summary is not None:
            return {"used": True, "reason": "the rewriting needs one, so the read waits for a scan"}
        if planned.without_summary:
            return {"used": False, "reason": planned.without_summary}
        for entry in self._summaries.status():
            if entry["namespace"] == planned.statement.namespace and entry["state"] != "current":
                return {"used": False, "reason": entry.get("reason", f"the summary is still {entry['state']}")}
        return {"used": False, "reason": "no summary is known to cover the documents that this read will see"}


def _scans(plan: Plan) -> list[dict[str, Any]]:
    return [
        {"collection": scan.collection, "filter": scan.filter}
        | ({"partition": scan.name} if scan.name else {})
        | scan.options
        | ({"sort": scan.order} if scan.order else {})
        for scan in plan.scans
    ]


def _filters_sent(commands: Sequence[Command]) -> list[dict[str, Any]]:
    found = []
    for command in commands:
        collection, stages = next(iter(command.values())), command.get("pipeline")
        filters = [command.get("filter", command.get("query", {}))]
        if stages is not None:
            unions = (document_at(stage, "$unionWith") for stage in stages)
            pipelines = [stages, *(each.get("pipeline", []) for each in unions if each.get("coll") == collection)]
            filters = [each[0].get("$match", {}) if each else {} for each in pipelines]
        sort = {"sort": command["sort"]} if "sort" in command else {}
        found += [{"collection": collection, "filter": filter} | sort for filter in filters]
    return found


def _as_asked(reply: bytes, statement: Statement) -> bytes:
    """Tools look for a find's plan at the top, where MongoDB puts it unless there are stages."""
    elements = {element.name: element for element in raw.elements(reply)}
    if b"stages" in elements and statement.original.name != "aggregate":
        first = next(raw.elements(next(raw.elements(elements[b"stages"].payload)).payload))
        if first.name in (b"$cursor", b"$geoNearCursor"):
            elements |= {each.name: each for each in raw.elements(first.payload)}
    return raw.enclose(*map(bytes, elements.values()))


def _joined(replies: Sequence[bytes], statement: Statement) -> bytes:
    """The reply for the last of several merged finds, with the totals of all, and each in full under `branches`."""
    elements = {element.name: bytes(element) for element in raw.elements(replies[-1])}
    every: list[Mapping[str, Any]] = [raw.wrap(reply) for reply in replies]
    if b"executionStats" in elements:
        stats = [each["executionStats"] for each in every]
        returned = max(
            0, min(sum(each["nReturned"] for each in stats), statement.needed or 0) - statement.count_option("skip")
        )
        totals = {name: sum(each.get(name, 0) for each in stats) for name in _TOTALS} | {"nReturned": returned}
        elements[b"executionStats"] = raw.encoded_fields({"executionStats": {**stats[-1], **totals}})
    return raw.enclose(*elements.values(), raw.encoded_fields({"branches": every}))
