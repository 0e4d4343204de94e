"""Deletes. A document is removed as it is stored, since making it current first could break a unique index."""

from collections.abc import Sequence
from typing import Any, Final

from proxy.base.errors import Code, CommandError
from proxy.mongo import raw
from proxy.mongo.operation import document_at
from proxy.writes import guards
from proxy.writes.selection import EXPRESSIONS, RANDOM, WriteSelection, chunks
from proxy.writes.statements import WriteFailed, WriteOutcome
from proxy.writes.strategies.batches import MOST_STATEMENTS
from proxy.writes.strategies.many import MOST_IDS
from proxy.writes.strategies.queues import Queues
from proxy.writes.strategies.single import MAX_ATTEMPTS, NotMadeCurrent, takes_any_match, too_contended, write_one
from proxy.writes.strategies.stored_copies import from_copies, matching_copies
from rewriting.moves.conditions import Filter, every
from rewriting.moves.move_set import Stage
from rewriting.results.find import find_as_stages

_MOST_HELD: Final = 100_000
"""With more matches, MongoDB is left to delete those that it can find, before the ids of the rest are read."""


async def delete_one(selection: WriteSelection) -> WriteOutcome:
    missed: WriteOutcome | None
    if takes_any_match(selection) and not selection.hint:  # A sparse index holds other documents than the twin's.
        missed = await selection.send(selection.rewritten(_as_stored(selection)))
    else:
        missed = await selection.recorded_on_any_shard()
    if missed and missed.n:
        return missed
    for _ in range(MAX_ATTEMPTS):
        if not (ids := await selection.ids(1)):
            return missed or await selection.send_to_none()
        if (missed := await _delete(selection, ids)).n:
            return missed
    raise too_contended()


async def delete_many(selection: WriteSelection) -> WriteOutcome:
    """The matches are read first, and deleted through the `_id` index, in which a change of form moves none."""
    limit = (
        _MOST_HELD
        if selection.recheck is selection.filter and not (selection.hint or selection.uses(*EXPRESSIONS))
        else 0
    )
    total, ids = WriteOutcome(), await selection.ids(limit)
    if not ids:
        return await selection.send_to_none()
    if len(ids) == limit:
        total = await selection.send(selection.rewritten(_as_stored(selection)))
        ids = await selection.ids()
    parts = list(chunks(ids, MOST_IDS))
    for part in parts:
        total = total.plus(await _delete(selection, part, last=part is parts[-1]))
    return total


def _as_stored(selection: WriteSelection) -> Filter:
    """Passed by all matches if a filter can say that, and otherwise by those that are current."""
    exact = selection.stored_recheck
    return every([selection.recheck, selection.moves.surely_current]) if exact is None else exact


async def _delete(selection: WriteSelection, ids: Sequence[Any], *, last: bool = True) -> WriteOutcome:
    """Deletes those of the documents that still match."""
    steps, total = selection.steps, WriteOutcome()
    if selection.stored_recheck is not None or not selection.uses("$expr"):  # Which could fail on an old form.
        filter = every([selection.among(ids), _as_stored(selection)])
        total = await selection.send(selection.rewritten(filter, hint=guards.BY_ID), last=last)
        if selection.stored_recheck is not None or total.n == len(ids):
            return total
    routing = {} if selection.statement.is_many else selection.unmoved
    for _ in range(MAX_ATTEMPTS):
        copies, before = await matching_copies(selection, ids), total.n
        batch = [selection.rewritten(every([each.unchanged, routing]), hint=guards.BY_ID) for each in copies]
        parts = list(chunks(batch, MOST_STATEMENTS, lambda each: len(each.encoded)))
        for part in parts:
            for outcome in await steps.send(part, last=last and part is parts[-1]):
                total = total.plus(outcome)
            if total.error:
                raise WriteFailed(total.error)
        if total.n - before >= len(copies):
            return total
        ids = [each.id for each in copies]
    raise too_contended()


async def find_and_remove(selection: WriteSelection, queues: Queues) -> WriteOutcome:
    """The document is made current first if it can be, so that MongoDB itself projects it."""
    target = selection.target
    may_be_refused = "validator" in target.options or any(index.get("unique") for index in target.stored.indexes)
    if may_be_refused and selection.steps.in_transaction and b"$meta" not in selection.statement.encoded:
        return await _remove_as_stored(selection)  # A failure to make it current would abort the transaction.
    try:
        outcome = await write_one(selection, queues)
    except NotMadeCurrent:
        if selection.steps.in_transaction:
            raise
        return await _remove_as_stored(selection)
    except CommandError as error:
        if error.code != Code.Unauthorized:  # A role may remove documents and not update them.
            raise
        return await _remove_as_stored(selection)
    reply = raw.wrap(outcome.reply)
    if "retriedStmtId" not in reply:
        return outcome
    # MongoDB's record has the whole document, in the form in which it was stored.
    stored = [raw.bytes_of(reply["value"])]
    try:
        return returning(outcome, await from_copies(selection, stored, projection_of(selection)))
    except WriteFailed:
        return returning(outcome, await from_copies(selection, stored, []))


async def _remove_as_stored(selection: WriteSelection) -> WriteOutcome:
    """What the client is to get is worked out first, so that nothing can fail once the document has gone."""
    missed = await selection.send_to_none()
    for _ in range(MAX_ATTEMPTS):
        if missed.n or not (found := await selection.first(1)):
            return missed
        for copy in await matching_copies(selection.in_place(found), [found[0]["_id"]], whole=True):
            shown = await from_copies(selection, [copy.stored], projection_of(selection))
            rewritten = selection.rewritten(every([copy.unchanged, selection.unmoved]), fields=None, sort=None)
            if (outcome := await selection.send(rewritten)).n:
                return returning(outcome, shown)
    raise too_contended()


def projection_of(selection: WriteSelection) -> Sequence[Stage]:
    return find_as_stages(selection.without(*RANDOM), document_at(selection.statement.fields, "fields")).projecting


def returning(outcome: WriteOutcome, documents: Sequence[bytes]) -> WriteOutcome:
    (document,) = documents
    reply = (each._replace(payload=document) if each.name == b"value" else each for each in raw.elements(outcome.reply))
    return outcome._replace(reply=raw.enclose(*map(bytes, reply)))
