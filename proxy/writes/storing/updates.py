"""The course of one statement under `--store`."""

from proxy.mongo import raw
from proxy.writes.selection import WriteSelection
from proxy.writes.statements import MODIFY, WriteFailed, WriteOutcome
from proxy.writes.storing.rewrites import DocumentRewriter
from proxy.writes.storing.strategies.many import write_many
from proxy.writes.storing.strategies.single import as_returned, write_document
from proxy.writes.strategies.deleting import returning
from proxy.writes.strategies.single import NOT_AN_UPSERT
from rewriting.moves.conditions import NO_DOCUMENT


async def write_statement(rewriter: DocumentRewriter, selection: WriteSelection) -> WriteOutcome:
    statement = selection.statement
    if selection.is_upsert and selection.uses("$expr", "$sampleRate"):
        return await selection.send(selection.upsert(NO_DOCUMENT))  # For MongoDB to refuse.
    if statement.is_many and statement.is_replacement:
        return await selection.send_to_none()  # Likewise.
    if statement.is_many:
        return await write_many(rewriter, selection)
    try:
        outcome = await write_document(rewriter, selection)
    except WriteFailed as failure:
        # MongoDB answers a retried `findAndModify` that had inserted only if it is an upsert again.
        if failure.error.get("code") != NOT_AN_UPSERT or not selection.is_upsert:
            raise
        outcome = await selection.send(selection.upsert(NO_DOCUMENT))
    if statement.kind == MODIFY and (value := raw.wrap(outcome.reply).get("value")) is not None:
        return returning(outcome, await as_returned(rewriter, selection, raw.bytes_of(value)))
    return outcome
