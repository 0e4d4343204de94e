"""`{mongoreason: "why", collection, filter, id}`. The document is read on the client's own connection."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bson import json_util

from proxy.base.errors import Code
from proxy.commands.flag import take_flag
from proxy.commands.verbs.arguments import accept_only, argument
from proxy.engine.engine import Engine
from proxy.engine.explain import describe_rule
from proxy.engine.threads import RewritingThreads
from proxy.mongo import access, raw
from proxy.mongo.operation import Operation
from proxy.mongo.replies import Page
from rewriting import Rewriter, Rules
from rewriting.explaining.derivation import NeedsResults
from rewriting.explaining.derivation import why as derive
from rewriting.filters.read_filter import Filter
from rewriting.language.syntax import Call
from rewriting.logic.planning_context import PlanningContext
from rewriting.moves.move_set import MoveSet
from summaries.structures.builder import summarize


async def why(rules: Rules, engine: Engine, threads: RewritingThreads, operation: Operation) -> dict[str, Any]:
    accept_only(operation, "collection", "filter", "id")
    take_flag(operation.command)
    collection, filter = argument(operation, "collection", str), argument(operation, "filter", dict)
    if "id" not in operation.command:
        raise Code.TypeMismatch.error("why needs id, the _id of a document")
    namespace, by_id = f"{operation.database}.{collection}", {"_id": {"$eq": operation.command["id"]}}
    members = await engine.catalog.members(operation, collection)
    await access.require_read(operation, members)
    for member in members:
        if document := await _first(engine, operation, rules, member, by_id):
            break
    else:
        raise Code.NoMatchingDocument.error(
            f"{namespace} has no document with _id {json_util.dumps(operation.command['id'])}"
        )
    rewriter = rules.for_collection(namespace)
    conditions = []
    results: Mapping[Call, Any] = {}
    while True:
        try:
            derived = await threads.run(operation, partial(_derive, rewriter, document, filter, results), inline=False)
            break
        except NeedsResults as needed:
            # Only MongoDB evaluates a rule's functions.
            evaluating = {"find": member, "limit": 1, "singleBatch": True, "projection": {"r": needed.expression}}
            if not (found := list(raw.documents_in(Page.of(await operation.read(evaluating)).batch))):
                raise Code.NoMatchingDocument.error(f"{namespace} has no document any more") from None
            results = needed.given(raw.decode(found[0])["r"])
    for entry, plain in derived:
        # MongoDB has the last word, because the derivation knows nothing of the collection's collation.
        holds = await _first(engine, operation, rules, member, {"$and": [by_id, plain]}) is not None
        conditions.append(entry if entry.get("holds") == holds else entry | {"holds": holds, "stored": [], "steps": []})
    reply = {"matches": all(condition["holds"] for condition in conditions), "conditions": conditions}
    if moves := engine.catalog.moves_of(rules, operation.database, member):
        reply["moves"] = await _outcomes(operation, member, by_id, moves)
    return reply | {"ok": 1.0}


async def _outcomes(operation: Operation, collection: str, by_id: Filter, moves: MoveSet) -> list[dict[str, Any]]:
    """The moves that fire on the document, or leave it alone for a conflict or a failed function."""
    pipeline = [{"$match": by_id}, *moves.survey, {"$project": {"outcomes": 1}}]
    reply = await operation.read({"aggregate": collection, "pipeline": pipeline, "cursor": {}})
    found = (zip(moves.moves, each["outcomes"], strict=True) for each in reply["cursor"]["firstBatch"])
    return [
        describe_rule(move) | {"outcomes": sorted(outcomes)} for each in found for move, outcomes in each if outcomes
    ]


def _derive(
    rewriter: Rewriter, document: bytes, filter: Filter, results: Mapping[Call, Any], seconds: float
) -> list[tuple[dict[str, Any], Filter]]:
    """Each condition's entry in the reply, with a plain filter that says the same of this document."""
    target = PlanningContext(summarize([raw.wrap(document)], "path"), collated=True, seconds=seconds)
    derived = derive(rewriter.program, raw.decode(document), rewriter.prepare(filter).tree, results)["conditions"]
    plain = [condition for condition in rewriter.prepare(filter).tree.plain if "$comment" not in condition]
    return [
        *((entry, rewriter.prepare(entry["condition"]).rewrite(target).or_never) for entry in derived),
        *(({"condition": condition, "plain": True}, condition) for condition in plain),
    ]


async def _first(engine: Engine, operation: Operation, rules: Rules, collection: str, filter: Filter) -> bytes | None:
    return next(
        iter(await engine.documents(operation, rules, {"find": collection, "filter": filter, "limit": 1})), None
    )
