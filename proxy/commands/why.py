"""`{mongoreason: "why", collection, filter, id}`. The document is read on the client's own connection."""

from collections.abc import Mapping
from typing import Any

from bson import json_util

from proxy.commands.arguments import accept_only, argument
from proxy.commands.flag import take_flag
from proxy.execution import access, raw
from proxy.execution.caller import Caller
from proxy.execution.failures import Code
from proxy.execution.replies import Page
from proxy.execution.services import Services
from rewriting.why import why as derive


async def why(services: Services, caller: Caller) -> dict[str, Any]:
    accept_only(caller, "collection", "filter", "id")
    take_flag(caller.command)
    collection, filter = argument(caller, "collection", str), argument(caller, "filter", dict)
    if "id" not in caller.command:
        raise Code.TypeMismatch.error("why needs id, the _id of a document")
    namespace, by_id = f"{caller.database}.{collection}", {"_id": {"$eq": caller.command["id"]}}
    members = await services.members(caller, collection)
    await access.require_read(caller, members)
    for member in members:
        if document := await _first(caller, member, by_id):
            break
    else:
        raise Code.NoMatchingDocument.error(
            f"{namespace} has no document with _id {json_util.dumps(caller.command['id'])}"
        )
    rewriter = services.rulebook.rules.for_collection(namespace)
    stored = raw.decode(document)
    conditions = (await services.rewrite(caller, lambda _: derive(rewriter, stored, filter), inline=False))[
        "conditions"
    ]
    for condition in rewriter.prepare(filter).tree.plain:
        if "$comment" not in condition:
            holds = await _first(caller, member, {"$and": [by_id, condition]}) is not None
            conditions.append({"condition": condition, "holds": holds, "plain": True, "stored": [], "steps": []})
    return {"matches": all(condition["holds"] for condition in conditions), "conditions": conditions, "ok": 1.0}


async def _first(caller: Caller, collection: str, filter: Mapping[str, Any]) -> bytes | None:
    reply = await caller.read({"find": collection, "filter": filter, "limit": 1, "singleBatch": True})
    return next(iter(raw.documents_in(Page.of(reply).batch)), None)
