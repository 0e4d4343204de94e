"""`insert` under `--store`."""

from proxy.base.errors import CommandError
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.server.exchange import Reply, Request
from proxy.wire import op_msg
from proxy.writes.commands import WriteCommand, documents_of
from proxy.writes.statements import WriteFailed, WriteStatement
from proxy.writes.steps import WriteSteps
from proxy.writes.storing.rewriters import Rewriters
from proxy.writes.unique import inserts
from rewriting import Rules


async def answer_insert(
    rewriters: Rewriters, operation: Operation, request: Request, rules: Rules, store: Rules
) -> Reply | None:
    """None if the command can be relayed as it came."""
    collection, given = operation.command["insert"], documents_of(request, "documents")
    if not (
        isinstance(collection, str) and given and rewriters.catalog.moves_of(store, operation.database, collection)
    ):
        return None
    raw.decode_all(given)  # What follows takes them for well-formed.
    statement = WriteStatement("insert", f"{operation.database}.{collection}", 0, b"", {}, "")
    steps = WriteSteps(operation, WriteCommand("insert", operation.command, (), (), [statement]), [], sharded=False)
    try:
        documents = await (await rewriters.of(steps, statement, rules, store)).inserted(given)
    except WriteFailed as failure:
        raise CommandError.from_reply(failure.error) from None
    except CommandError as error:
        await steps.relabel(error)
        raise
    if documents == given:
        return await inserts.answer_insert(rewriters.unique_keys, operation, request, store)
    body = raw.enclose(*(bytes(each) for each in raw.elements(request.raw) if each.key != "documents"))
    request = Request(op_msg.encode(body, 0, sequences={"documents": documents}))
    reply = await inserts.answer_insert(rewriters.unique_keys, operation, request, store)
    return reply or raw.bytes_of(await operation.client.run(body, {"documents": documents}))
