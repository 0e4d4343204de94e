"""The commands that may concern a cursor which lives in the proxy."""

from collections.abc import Mapping
from typing import Any

from proxy.base.errors import Code
from proxy.commands.services import Services
from proxy.mongo.operation import Operation, checked, whole_number
from proxy.server.exchange import Request


async def get_more(services: Services, operation: Operation, request: Request) -> bytes | None:
    """`getMore` on a cursor that lives in the proxy."""
    cursors = services.cursors
    command = operation.command
    if command["getMore"] not in cursors:
        return None
    size = whole_number(command.get("batchSize", 0))
    if size is None:
        raise Code.BadValue.error("batchSize must be a number that is not negative")
    return await cursors.get_more(operation, command["getMore"], command.get("collection"), size or None)


async def kill_cursors(services: Services, operation: Operation, request: Request) -> dict[str, Any] | None:
    """`killCursors`, which may name the proxy's cursors and MongoDB's together."""
    cursors = services.cursors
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


async def end_sessions(services: Services, operation: Operation, request: Request) -> None:
    """`endSessions` and `killSessions` close the proxy's cursors of those sessions, and then go on to MongoDB."""
    cursors = services.cursors
    sessions = operation.command[request.name]
    if isinstance(sessions, list):
        await cursors.end_sessions(operation, [each.get("id") for each in sessions if isinstance(each, Mapping)])
