"""`insert`. It is relayed as bytes unless its collection has a unique index on a moved key."""

import re

from bson.errors import InvalidBSON

from proxy.activity.watcher import move_activity
from proxy.base.errors import CommandError
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.server.exchange import Reply, Request
from proxy.wire.frames import MalformedMessage
from proxy.writes.commands import WriteCommand, documents_of
from proxy.writes.statements import WriteFailed, WriteStatement
from proxy.writes.steps import WriteSteps
from proxy.writes.unique.holders import Holders
from proxy.writes.unique.keys import UniqueKeyCache
from proxy.writes.unique.statements import claims_of_documents
from rewriting import Rules
from rewriting.moves.move_set import MoveSet


def may_need_checking(cache: UniqueKeyCache, message: bytes, rules: Rules, reasoning: re.Pattern[str]) -> bool:
    """Called for every insert, so it decodes only the namespace. `reasoning` matches those where the client reasons."""
    if not rules.moves:
        return False
    try:
        names = {each.name: each.value for each in raw.elements(Request(message).raw) if each.kind == raw.STRING}
    except (MalformedMessage, InvalidBSON):
        return True  # The handler's path reports it.
    namespace = f"{names.get(b'$db')}.{names.get(b'insert')}"
    if not reasoning.match(namespace) or not (moves := rules.moves_for(namespace)):
        return False
    if move_activity.counts_own_writes and _may_have_old_forms(message, moves):
        return True
    return (keys := cache.known(namespace, moves)) is None or bool(keys)


def _may_have_old_forms(message: bytes, moves: MoveSet) -> bool:
    taken = (move.body[0].path if move.body else () for move in moves.moves)
    return any(not path or path[-1].encode() + b"\0" in message for path in taken)


async def answer_insert(cache: UniqueKeyCache, operation: Operation, request: Request, rules: Rules) -> Reply | None:
    """None if the command can now be relayed as it came."""
    collection = operation.command["insert"]
    namespace = f"{operation.database}.{collection}"
    if move_activity.counts_own_writes and _may_have_old_forms(request.message, rules.moves_for(namespace)):
        move_activity.note(namespace, documents_of(request, "documents"), are_new=True)
    if not isinstance(collection, str) or not (keys := await cache.get(operation, rules, collection)):
        return None
    statement = WriteStatement("insert", namespace, 0, b"", {}, "")
    steps = WriteSteps(operation, WriteCommand("insert", operation.command, (), (), [statement]), [], sharded=False)
    holders, given = Holders(steps, statement, keys), documents_of(request, "documents")
    try:
        try:
            documents, claims = await claims_of_documents(holders, given)
            await holders.make_current(claims)
        except WriteFailed as failure:
            raise CommandError.from_reply(failure.error) from None
    except CommandError as error:
        await steps.relabel(error)
        raise
    if documents == given and "startTransaction" not in operation.command:
        return None
    # `steps` puts these on the first command of the transaction, whichever that is.
    opening = ("startTransaction", "readConcern") if operation.in_transaction else ()
    body = raw.enclose(*(bytes(each) for each in raw.elements(request.raw) if each.key not in ("documents", *opening)))
    return raw.bytes_of(await steps.run(body, {"documents": documents}))
