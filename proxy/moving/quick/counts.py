"""`countDocuments` as a `count`, which MongoDB plans in half the time where the filter has several branches."""

from typing import Final

import bson
from bson import Int64

from proxy.mongo.operation import SESSION_FIELDS, Operation
from proxy.mongo.replies import success
from proxy.moving.translation import as_stored
from rewriting.moves.reads.stored import StoredCollection

_OPTIONS: Final = frozenset(
    {*SESSION_FIELDS, "aggregate", "pipeline", "cursor", "comment", "collation", "readConcern", "maxTimeMS"}
)
_COUNTING: Final = bson.encode({"$group": {"_id": 1, "n": {"$sum": 1}}})


async def count_documents(operation: Operation, stored: StoredCollection) -> bytes | None:
    command = operation.command
    if (
        not _OPTIONS.issuperset(command)
        or command.get("cursor") != {}
        or operation.in_transaction
        or operation.reads_snapshot
    ):
        return None
    match command["pipeline"]:
        case [{"$match": dict(filter)}, last] if bson.encode(last) == _COUNTING and "$where" not in repr(filter):
            count = as_stored(
                "count", {"count": stored.name, "query": filter} | operation.fields("comment", "collation"), stored
            )
        case _:
            return None
    if count is None or "$or" not in count["query"]:
        return None
    total = (await operation.read(count))["n"]
    batch = [{"_id": 1, "n": total}] if total else []
    cursor = {"firstBatch": batch, "id": Int64(0), "ns": f"{operation.database}.{stored.name}"}
    return bson.encode({"cursor": cursor} | success(operation.times))
