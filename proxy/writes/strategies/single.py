"""A statement that changes one document: an update, a replacement or a `findAndModify`.

A statement that matches nothing leaves no record, so it can be sent again under the same `txnNumber`. A miss is final,
and an upsert inserts, only once a read has found no match in any form.
"""

import time
from collections.abc import Sequence
from typing import Any, Final

from proxy.base.errors import Code, CommandError
from proxy.mongo.operation import Command
from proxy.writes import guards
from proxy.writes.selection import EXPRESSIONS, PLAIN_TYPES, RANDOM, SEARCHES, WriteSelection
from proxy.writes.statements import WriteFailed, WriteOutcome
from proxy.writes.steps import OutgoingStatement
from proxy.writes.strategies.queues import Queues
from proxy.writes.strategies.stored_copies import matching_copies
from rewriting.moves.conditions import ALWAYS, NO_DOCUMENT, Filter, every

MAX_ATTEMPTS: Final = 2000
_MAX_COLLISIONS: Final = 3
NOT_AN_UPSERT: Final = 40608


class NotMadeCurrent(WriteFailed):
    """The selected document has no current form that MongoDB will store."""


def too_contended() -> CommandError:
    return Code.WriteConflict.error(
        f"other writers changed the selected documents {MAX_ATTEMPTS} times in a row before they could be written"
    )


def takes_any_match(selection: WriteSelection) -> bool:
    """Whether the statement may be tried on the current documents before any other is looked for."""
    hint = selection.hint
    is_ordered = selection.statement.fields.get("sort") or selection.target.options.get("capped")
    is_ordered = is_ordered or (isinstance(hint, dict) and "$natural" in hint)
    # An expression could fail on an old form. A search is refused, by the read, if its index misses old forms.
    return (not is_ordered or _names_a_document(selection)) and not selection.uses(*RANDOM, *SEARCHES, *EXPRESSIONS)


async def write_one(selection: WriteSelection, queues: Queues) -> WriteOutcome:
    if selection.is_upsert and selection.uses("$expr", "$sampleRate"):
        return await selection.send(selection.upsert(NO_DOCUMENT))  # For MongoDB to refuse.
    try:
        missed = await _first_attempt(selection)
        return missed if missed and missed.n else await _select_and_write(selection, queues, missed)
    except WriteFailed as failure:
        # MongoDB answers a retried `findAndModify` that had inserted only if it is an upsert again.
        if failure.error.get("code") != NOT_AN_UPSERT or not selection.is_upsert:
            raise
        return await selection.send(selection.upsert())


async def _first_attempt(selection: WriteSelection) -> WriteOutcome | None:
    """Most often the document is current, and this is the only command. None if no statement has been answered."""
    steps, moves = selection.steps, selection.moves
    if selection.needs_own_filter or selection.for_document or (moves and not takes_any_match(selection)):
        return await selection.recorded_on_any_shard()
    guard = _guard(selection)
    may_insert = selection.is_upsert and selection.named_id is not None and selection.statement.kind == "update"
    may_insert = may_insert and not (steps.in_transaction or steps.sharded or selection.hint or "$expr" in guard)
    if moves and not _names_a_document(selection):
        if steps.in_transaction:  # Which an error would abort.
            return None
        guard = guards.or_fail(moves.surely_current)  # Or else it would pass over every old match.
    try:
        # An old document with this `_id` makes the insert fail.
        rewritten = selection.upsert() if may_insert else None
        return await selection.send(
            rewritten or selection.rewritten(every([selection.filter, guard]), hint=selection.hint)
        )
    except WriteFailed as failure:
        if not (may_insert or guards.asks_for_retry(failure.error)):
            raise
        return await selection.recorded_on_any_shard()  # One shard's error ends the search for that record.


async def _select_and_write(selection: WriteSelection, queues: Queues, missed: WriteOutcome | None) -> WriteOutcome:
    """Reads the first match, makes it current and sends the statement for it, until no other write has come between."""
    steps, namespace = selection.steps, selection.statement.namespace
    expects_old = steps.in_transaction or takes_any_match(selection) or queues.expects_old(namespace)
    expects_old = expects_old or selection.uses(*EXPRESSIONS) or selection.for_document is not None
    is_named = bool(selection.named_id is not None and selection.moves and not selection.hint)
    may_pick, collisions, was_made_current = _may_pick(selection), 0, False
    with queues.joined(selection) as queue:
        for attempt in range(MAX_ATTEMPTS):
            found: list[Command] = []
            since, must_make_current = time.monotonic(), expects_old
            try:
                async with queue.turn(steps.operation.seconds_left()):
                    if is_named:  # One command makes it current and tells whether it exists.
                        found, must_make_current = [{"_id": selection.named_id}], False
                        found = found if await selection.make_current(_ids(found), only_old=False) else []
                    elif may_pick and (queue.writes > 1 or attempt > 2):  # Other proxies show only as misses.
                        found, is_fresh = await queue.window(selection, since)
                        must_make_current &= is_fresh
                    else:
                        found = await selection.first(1)
                    if found and must_make_current:
                        queues.note(namespace, met_old=bool(await selection.make_current(_ids(found))))
            except WriteFailed as failure:
                if len(found) > 1:  # The document that cannot be made current need not be the one to write.
                    may_pick = False
                    continue
                # What an earlier attempt wrote may be what the step fails on.
                if steps.is_retryable and missed is None and (recorded := await selection.send_to_none()).n:
                    return recorded
                raise NotMadeCurrent(failure.error) if found else failure from None
            if not (found or selection.is_upsert):
                return missed or await selection.send_to_none()
            try:
                own, ids = selection if is_named else selection.in_place(found), _ids(found)
                own = await own.for_document(own, ids) if own.for_document else own
                # A document that a conflict leaves as it is passes only the exact guard.
                rewritten = await _on(own, ids, exactly=was_made_current) if ids else own.upsert()
                if (missed := await selection.send(rewritten)).n:
                    return missed
            except WriteFailed as failure:
                if guards.asks_for_retry(failure.error):
                    may_pick = not expects_old
                else:
                    # A match may have been inserted since the read, which the next one would find.
                    collided = not (found or steps.in_transaction) and failure.error.get("code") == Code.DuplicateKey
                    if not collided or (collisions := collisions + 1) == _MAX_COLLISIONS:
                        raise
            was_made_current, expects_old = expects_old, True
    raise too_contended()


def _ids(documents: Sequence[Command]) -> list[Any]:
    return [each["_id"] for each in documents]


async def _on(selection: WriteSelection, ids: Sequence[Any], *, exactly: bool) -> OutgoingStatement:
    """The statement for the first of these documents that still matches."""
    statement, moves = selection.statement, selection.moves
    if len(ids) > 1:
        # MongoDB sorts them again. It must not pass over one that has been put back in an old form.
        first = guards.or_fail_if_old(selection.filter, moves.surely_current)
        routing = selection.unmoved if selection.steps.sharded else ALWAYS
        return selection.rewritten(every([selection.among(ids), routing, first]), hint=guards.BY_ID)
    guard = ALWAYS if selection.steps.in_transaction else _guard(selection, exactly=exactly)
    if selection.needs_own_filter:
        copies = await matching_copies(selection, ids)
        unchanged = copies[0].unchanged if copies else NO_DOCUMENT
        return selection.rewritten(every([unchanged, selection.uninferred or ALWAYS, guard]))
    if b"$meta" in statement.encoded or b"$natural" in statement.encoded:  # A score comes from the search itself.
        return selection.rewritten(every([selection.among(ids), selection.without(*RANDOM), guard]))
    return selection.rewritten(every([selection.among(ids), selection.recheck, guard]), hint=guards.BY_ID)


def _guard(selection: WriteSelection, *, exactly: bool = False) -> Filter:
    """The quick guard's test of a default's key could match in an array, and so give the positional `$` a position."""
    moves = selection.moves
    return moves.current if moves and (exactly or selection.statement.is_positional) else moves.surely_current


def _names_a_document(selection: WriteSelection) -> bool:
    id = selection.filter.get("_id")
    return selection.is_narrowed or type(id.get("$eq") if isinstance(id, dict) else id) in PLAIN_TYPES


def _may_pick(selection: WriteSelection) -> bool:
    """Whether MongoDB could tell the first of several given documents, by a filter inside an `$or`."""
    statement = selection.statement
    if not selection.moves or selection.steps.in_transaction or statement.is_positional or selection.for_document:
        return False
    is_sorted = statement.fields.get("sort") and b"$natural" not in statement.encoded
    return bool(is_sorted or takes_any_match(selection)) and not selection.uses(*RANDOM, *SEARCHES, *EXPRESSIONS)
