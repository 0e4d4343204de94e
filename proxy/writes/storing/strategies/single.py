"""A statement on one document under `--store`."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Final

from proxy.base.errors import Code, CommandError
from proxy.mongo import raw
from proxy.mongo.operation import document_at, fields_of
from proxy.writes.selection import RANDOM, WriteSelection
from proxy.writes.statements import WriteFailed, WriteOutcome
from proxy.writes.steps import REFUSED_FILTER, OutgoingStatement, as_statement_error
from proxy.writes.storing.rewrites import DocumentRewriter
from proxy.writes.storing.strategies.renaming import translated
from proxy.writes.storing.swaps import Rewrite, StoredChange, rewritten, swap
from proxy.writes.strategies.deleting import projection_of
from proxy.writes.strategies.single import MAX_ATTEMPTS, takes_any_match, too_contended
from proxy.writes.strategies.stored_copies import from_copies, matching_copies, read_stored
from rewriting.moves.conditions import Filter
from rewriting.results.projections import needs_checking

_MOST_COLLISIONS: Final = 3


async def write_document(rewriter: DocumentRewriter, selection: WriteSelection) -> WriteOutcome:
    statement, steps, collisions = selection.statement, selection.steps, 0
    projection, missed = document_at(statement.fields, "fields"), None
    # MongoDB checks the projection, which is not sent again, or finds its record of an attempt on any shard.
    if projection or (steps.sharded and steps.is_retryable):
        missed = await selection.send_to_none()
    is_quick = not (missed and missed.n) and not selection.hint and takes_any_match(selection)
    if is_quick and (found := translation(rewriter, selection)):
        missed = await selection.send(on_stored_keys(selection, *found))
    for _ in range(MAX_ATTEMPTS):
        if missed and missed.n:
            return missed
        try:
            is_found, stored = await _first(selection)
            rewrite = (
                await _rewrite(rewriter, selection, stored)
                if stored or (selection.is_upsert and not is_found)
                else None
            )
        except WriteFailed:
            if steps.is_retryable and (recorded := await selection.send_to_none()).n:
                return recorded  # The statement fails only on what its first attempt wrote.
            if steps.in_transaction:  # The error must end the transaction, as it would on the twin.
                with suppress(WriteFailed, CommandError):  # A failed read has ended it already.
                    await selection.send(selection.rewritten(REFUSED_FILTER))
            raise
        if rewrite is None:
            if is_found:  # It has changed since it was found.
                continue
            return missed or await selection.send_to_none()
        try:
            if (missed := await _send(rewriter, rewrite)).n:
                return missed
        except WriteFailed as failure:
            # A match may have been inserted since the read, which the next one would find.
            collided = not (stored or steps.in_transaction) and failure.error.get("code") == Code.DuplicateKey
            if not collided or (collisions := collisions + 1) == _MOST_COLLISIONS:
                raise
    raise too_contended()


def translation(rewriter: DocumentRewriter, selection: WriteSelection) -> tuple[Filter, bytes] | None:
    statement = selection.statement
    if statement.removes or selection.uses(*RANDOM):
        return None
    if needs_checking(document_at(statement.fields, "fields")):  # It could fail after the write.
        return None
    if rewriter.uniqueness.concerns(rewriter.forms.related(statement.updated_keys)):
        return None
    return translated(selection, rewriter.forms)


def on_stored_keys(selection: WriteSelection, filter: Filter, update: bytes, hint: Any = None) -> OutgoingStatement:
    return rewritten(
        selection, filter, raw.wrap(update), hint=hint, **fields_of(selection.statement.fields, "arrayFilters")
    )


async def _first(selection: WriteSelection) -> tuple[bool, bytes | None]:
    """Whether there was a match, and the first as it is stored, if it still matches."""
    if selection.named_id is not None and not selection.hint:
        stored = await still_matching(selection, [selection.named_id])
        return bool(stored), next(iter(stored), None)
    stored, found = await selection.read_as_stored(1)
    if not found:
        return bool(stored), next(iter(stored), None)
    return True, next(iter(await still_matching(selection.in_place(found), [found[0]["_id"]])), None)


async def still_matching(selection: WriteSelection, ids: Sequence[Any]) -> list[bytes]:
    """Those of the documents that still match, as they are stored."""
    if (filter := selection.stored_recheck) is not None:
        return await read_stored(selection, ids, filter)
    return [each.stored for each in await matching_copies(selection, ids, whole=True)]


async def _rewrite(rewriter: DocumentRewriter, selection: WriteSelection, stored: bytes | None) -> Rewrite:
    """All that can fail comes before the write."""
    statement = selection.statement
    if stored and statement.removes:
        rewrite = Rewrite(selection, stored, StoredChange({}, [], modifies=False))
    else:
        with as_statement_error():
            (rewrite,) = await rewriter.rewrites([(selection, stored)])
            await rewriter.make_room([rewrite])
    if needs_checking(document_at(statement.fields, "fields")) and (
        shown := rewrite.new if statement.fields.get("new") else stored
    ):
        await as_returned(rewriter, selection, shown)
    return rewrite


async def _send(rewriter: DocumentRewriter, rewrite: Rewrite) -> WriteOutcome:
    outcome = await rewrite.selection.send(swap(rewrite, rewriter.forms))
    if not outcome.n:
        return outcome
    rewriter.note_written(rewrite.change)
    is_recorded = outcome.upserted is not None  # An earlier attempt inserted the document that was just read.
    return (
        outcome if rewrite.is_counted_right or is_recorded else outcome._replace(modified=int(rewrite.change.modifies))
    )


async def as_returned(rewriter: DocumentRewriter, selection: WriteSelection, document: bytes) -> list[bytes]:
    if selection.statement.fields.get("fields"):
        return await from_copies(selection, [document], projection_of(selection))
    return await rewriter.forms.as_seen([document])
