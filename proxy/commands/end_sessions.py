"""`endSessions` and `killSessions` close the proxy's cursors of those sessions, and then go on to MongoDB."""

from collections.abc import Mapping

from proxy.cursors.registry import Cursors
from proxy.mongo.operation import Operation
from proxy.server.exchange import Request


async def end_sessions(cursors: Cursors, operation: Operation, request: Request) -> None:
    sessions = operation.command[request.name]
    if isinstance(sessions, list):
        await cursors.end_sessions(operation, [each.get("id") for each in sessions if isinstance(each, Mapping)])
