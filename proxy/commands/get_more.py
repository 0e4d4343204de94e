"""`getMore` on a cursor that lives in the proxy."""

from proxy.base.errors import Code
from proxy.cursors.registry import Cursors
from proxy.mongo.operation import Operation, whole_number
from proxy.server.exchange import Request


async def get_more(cursors: Cursors, operation: Operation, request: Request) -> bytes | None:
    command = operation.command
    if command["getMore"] not in cursors:
        return None
    size = whole_number(command.get("batchSize", 0))
    if size is None:
        raise Code.BadValue.error("batchSize must be a number that is not negative")
    return await cursors.get_more(operation, command["getMore"], command.get("collection"), size or None)
