"""`explain` of a read, and `aggregate` with `explain: true`."""

from proxy.base.tracing import Trace
from proxy.engine.executor import Executor
from proxy.engine.explanation import explanation
from proxy.engine.reads import Read
from proxy.mongo import access, raw
from proxy.mongo.operation import Command


async def explain(executor: Executor, read: Read, trace: Trace, *, plain: bool) -> bytes:
    """MongoDB explains the direct plan. It is asked last, so that nothing is told to a client that it refuses."""
    operation = read.operation
    prepared = None if plain else await executor.prepare(read, trace, thorough=True)
    command: Command = read.command if prepared is None else prepared.plan.direct
    reply = await operation.read(operation.command | {"explain": command} if operation.name == "explain" else command)
    if prepared is not None:
        await access.require_all(operation, prepared.collections)
    trace.end_phase("execution")
    return raw.extended(raw.bytes_of(reply), {"reasoning": await explanation(executor, read, prepared, trace)})
