"""An update of many documents.

The matches are read first, and written through the `_id` index, so no change of stored form can make the statement miss
or repeat one. A document may be put back in an old form before its turn, and a count would not say which. So the
statement covers several documents only where their form makes no difference, or inside a transaction.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from proxy.base.errors import Code
from proxy.mongo.operation import Command
from proxy.writes import guards
from proxy.writes.commands import with_pauses
from proxy.writes.selection import WriteSelection, chunks, plain_value
from proxy.writes.statements import WriteFailed, WriteOutcome
from proxy.writes.strategies.batches import on_document, send_guarded
from proxy.writes.strategies.queues import Queues
from proxy.writes.strategies.single import write_one
from rewriting.moves.conditions import Filter, every
from rewriting.moves.reads.pushdown import is_affected

MOST_IDS: Final = 10_000
_PER_TRANSACTION: Final = 2000
WITHOUT_A_TRANSACTION: Final = 200
"""A proxy that is killed in a transaction blocks its documents for a minute, so only large updates use one."""
_LONG_LIST: Final = 20


async def update_many(selection: WriteSelection, queues: Queues) -> WriteOutcome:
    if selection.is_upsert and selection.uses("$expr", "$sampleRate"):
        return await write_one(selection, queues)  # For MongoDB to refuse.
    lists = [key for key, test in selection.recheck.items() if _is_long_list(test)][:1]
    found, total = await selection.read(selection.filter, lists), WriteOutcome()
    any_form = _for_any_form(selection)
    parts = list(chunks(found, _PER_TRANSACTION if any_form is None else MOST_IDS))
    for part in parts:
        ids, is_last = [each["_id"] for each in part], part is parts[-1]
        try:
            await selection.make_current(ids)
        except WriteFailed:
            if selection.steps.in_transaction:
                raise
            outcome = await _one_by_one(selection, ids, queues)  # The error comes again at the document that causes it.
        else:
            if selection.for_document:
                outcome = await _one_by_one(selection, ids, queues)
            elif any_form is not None:
                rewritten = selection.rewritten(every([selection.among(ids), any_form]), hint=guards.BY_ID)
                outcome = await selection.send(rewritten, last=is_last)
            else:
                outcome = await _together(selection, ids) or await _each(selection, part, lists, queues, last=is_last)
        total = total.plus(outcome)
    if selection.is_upsert and not total.n:
        return await _upsert(selection, queues)
    return total if found else await selection.send_to_none()


def _for_any_form(selection: WriteSelection) -> Filter | None:
    """A filter with which the statement is right even on a document that has just been put back in an old form."""
    statement, moves = selection.statement, selection.moves
    if selection.needs_own_filter:
        return None
    if selection.steps.in_transaction:  # Where no other write is seen.
        return selection.recheck
    if moves.groups_of(statement.written_keys) or (statement.is_positional and is_affected(selection.filter, moves)):
        return None
    return selection.stored_recheck


async def _together(selection: WriteSelection, ids: Sequence[Any]) -> WriteOutcome | None:
    if len(ids) <= WITHOUT_A_TRANSACTION or selection.needs_own_filter or selection.steps.is_retryable:
        return None
    moves = selection.touched
    guard = moves.current if selection.statement.is_positional else moves.surely_current
    rewritten = selection.rewritten(every([selection.among(ids), selection.recheck, guard]), hint=guards.BY_ID)
    return await selection.steps.send_if_all_match([rewritten], len(ids))


async def _each(
    selection: WriteSelection, found: Sequence[Command], lists: Sequence[str], queues: Queues, *, last: bool
) -> WriteOutcome:
    """A statement for each document, in one command."""
    # The guard puts the filter in an `$or`, which gives the positional `$` no position.
    if selection.statement.is_positional:
        return await _one_by_one(selection, [each["_id"] for each in found], queues)
    batch = []
    async for document in with_pauses(found):
        # Of a long list, the document's own value is enough. If that has changed, the whole filter is tried.
        own = {key: value for key in lists if (value := plain_value(document, key)) is not None}
        rewritten = on_document(selection, document["_id"], selection.recheck | own, selection.touched)
        batch.append((selection.narrowed(document["_id"]), rewritten))
    total = WriteOutcome()
    for outcome in await send_guarded(batch, queues, ordered=True, last=last):
        total = total.plus(outcome)
    if total.error:
        raise WriteFailed(total.error)
    return total


async def _one_by_one(selection: WriteSelection, ids: Sequence[Any], queues: Queues) -> WriteOutcome:
    total = WriteOutcome()
    for id in ids:
        total = total.plus(await write_one(selection.narrowed(id), queues))
    return total


async def _upsert(selection: WriteSelection, queues: Queues) -> WriteOutcome:
    try:
        own = await selection.for_document(selection, ()) if selection.for_document else selection
        return await selection.send(own.upsert())
    except WriteFailed as failure:
        # A match may just have been inserted, in an old form.
        if failure.error["code"] != Code.DuplicateKey or selection.steps.in_transaction:
            raise
        return await write_one(selection, queues)


def _is_long_list(test: object) -> bool:
    values = test.get("$in") if isinstance(test, Mapping) and len(test) == 1 else None
    return isinstance(values, list) and len(values) > _LONG_LIST
