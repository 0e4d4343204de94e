"""`killCursors`, which may name the proxy's cursors and MongoDB's together."""

from typing import Any

from proxy.cursors.registry import Cursors
from proxy.mongo.operation import Operation, checked
from proxy.server.exchange import Request


async def kill_cursors(cursors: Cursors, operation: Operation, request: Request) -> dict[str, Any] | None:
    listed = operation.command.get("cursors")
    if not isinstance(listed, list) or not any(cursor_id in cursors for cursor_id in listed):
        return None
    reply = dict(checked(await operation.client.forward(request)))
    for cursor_id in listed:
        if cursor_id in cursors:
            await cursors.kill(operation, cursor_id, operation.command["killCursors"])
            reply["cursorsNotFound"].remove(cursor_id)
            reply["cursorsKilled"].append(cursor_id)
    return reply
