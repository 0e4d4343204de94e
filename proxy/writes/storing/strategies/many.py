"""An update of many documents under `--store`."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any

from proxy.mongo import raw
from proxy.writes import guards
from proxy.writes.selection import WriteSelection, chunks
from proxy.writes.statements import WriteFailed, WriteOutcome
from proxy.writes.storing.rewrites import DocumentRewriter
from proxy.writes.storing.strategies.batches import in_batches, rewrites_or_none
from proxy.writes.storing.strategies.single import on_stored_keys, still_matching, translation, write_document
from proxy.writes.storing.swaps import Rewrite, shared_swaps
from proxy.writes.storing.trees import id_of
from proxy.writes.strategies.batches import MOST_STATEMENTS
from proxy.writes.strategies.many import WITHOUT_A_TRANSACTION
from proxy.writes.strategies.stored_copies import read_stored
from rewriting.moves.conditions import Filter, every


async def write_many(rewriter: DocumentRewriter, selection: WriteSelection) -> WriteOutcome:
    stored = list[bytes]()
    may_end = "sort" not in selection.statement.fields  # If not, MongoDB first sees the statement, and refuses it.
    # A guard's `$or` would give the positional `$` no position.
    if found := None if selection.statement.is_positional else translation(rewriter, selection):
        left = await selection.ids()
    else:
        stored, others = await selection.read_as_stored()
        left = [each["_id"] for each in others]
    total = await _many_rewritten(rewriter, selection, stored, last=may_end and not left)
    for ids in chunks(left, MOST_STATEMENTS):
        if found and (done := await read_stored(selection, ids, found[0])):
            is_last = may_end and len(done) == len(left)
            total = total.plus(
                await _many_translated(rewriter, selection, list(map(id_of, done)), *found, last=is_last)
            )
            known = {raw.encoded_fields({"": id_of(each)}) for each in done}
            ids = [id for id in ids if raw.encoded_fields({"": id}) not in known]
        if ids:
            total = total.plus(
                await _many_rewritten(rewriter, selection, await still_matching(selection, ids), last=False)
            )
    if total.n:
        return total
    return await write_document(rewriter, selection) if selection.is_upsert else await selection.send_to_none()


async def _many_rewritten(
    rewriter: DocumentRewriter, selection: WriteSelection, matches: Sequence[bytes], *, last: bool
) -> WriteOutcome:
    total, parts = WriteOutcome(), list(chunks(matches, MOST_STATEMENTS, len))
    for stored in parts:
        rewrites = await rewrites_or_none(rewriter, [(selection, each) for each in stored])
        if None in rewrites or not (outcome := await _sharing(rewriter, selection, list(filter(None, rewrites)))):
            narrowed, is_last = [selection.narrowed(id_of(each)) for each in stored], last and stored is parts[-1]
            outcome = _sum(await in_batches(rewriter, narrowed, rewrites, ordered=True, last=is_last))
        total = total.plus(outcome)
    return total


async def _sharing(
    rewriter: DocumentRewriter, selection: WriteSelection, rewrites: Sequence[Rewrite]
) -> WriteOutcome | None:
    """Writes documents that change alike with one statement. None if nothing was written."""
    steps = selection.steps
    may_share = steps.in_transaction or (len(rewrites) > WITHOUT_A_TRANSACTION and not steps.is_retryable)
    if not may_share or (batch := shared_swaps(selection, rewrites, rewriter.forms)) is None:
        return None
    if steps.in_transaction:
        outcome: WriteOutcome | None = _sum(await steps.send(batch, last=False))
    else:
        outcome = await steps.send_if_all_match(batch, len(rewrites))
    for change, documents in Counter(each.change for each in rewrites).items() if outcome else ():
        rewriter.note_written(change, documents)
    return outcome


async def _many_translated(
    rewriter: DocumentRewriter,
    selection: WriteSelection,
    ids: Sequence[Any],
    filter: Filter,
    update: bytes,
    *,
    last: bool,
) -> WriteOutcome:
    """For documents that have just passed the filter. One that no longer does is written by itself."""
    steps, whole = (
        selection.steps,
        on_stored_keys(selection, every([selection.among(ids), filter]), update, guards.BY_ID),
    )
    if steps.in_transaction:  # Where no other write is seen.
        return await selection.send(whole, last=False)
    is_large = len(ids) > WITHOUT_A_TRANSACTION and not steps.is_retryable
    if is_large and (outcome := await steps.send_if_all_match([whole], len(ids))):
        return outcome
    guard = guards.or_fail(filter)
    each = [on_stored_keys(selection, every([selection.among([id]), guard]), update, guards.BY_ID) for id in ids]
    return _sum(await in_batches(rewriter, list(map(selection.narrowed, ids)), each, ordered=True, last=last))


def _sum(outcomes: Sequence[WriteOutcome]) -> WriteOutcome:
    """Raises the error of the last, at which an ordered batch has stopped."""
    total = reduce(WriteOutcome.plus, outcomes, WriteOutcome())
    if total.error:
        raise WriteFailed(total.error)
    return total
