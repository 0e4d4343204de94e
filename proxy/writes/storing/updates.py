"""The course of one statement under `--store`, and of several that can go together."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from itertools import takewhile
from typing import Any, Final

from proxy.base.errors import Code
from proxy.mongo import raw
from proxy.mongo.operation import document_at, fields_of
from proxy.writes import guards
from proxy.writes.selection import RANDOM, WriteSelection, chunks, plain_value
from proxy.writes.statements import MODIFY, WriteFailed, WriteOutcome
from proxy.writes.steps import REFUSED_FILTER, OutgoingStatement, as_statement_error
from proxy.writes.storing.renaming import translated
from proxy.writes.storing.rewrites import DocumentRewriter
from proxy.writes.storing.swaps import Change, Rewrite, rewritten, shared_swaps, swap
from proxy.writes.storing.trees import id_of
from proxy.writes.strategies.batches import MOST_STATEMENTS, owners_of
from proxy.writes.strategies.deleting import projection_of, returning
from proxy.writes.strategies.many import WITHOUT_A_TRANSACTION
from proxy.writes.strategies.single import MAX_ATTEMPTS, NOT_AN_UPSERT, takes_any_match, too_contended
from proxy.writes.strategies.stored_copies import from_copies, matching_copies, read_stored
from rewriting.moves.conditions import NO_DOCUMENT, Filter, every
from rewriting.results.projections import needs_checking

_MOST_COLLISIONS: Final = 3
_Planned = Rewrite | OutgoingStatement | None


class StoringWrite:
    def __init__(self, rewriter: DocumentRewriter) -> None:
        self._rewriter, self._forms = rewriter, rewriter.forms

    async def write(self, selection: WriteSelection) -> WriteOutcome:
        statement = selection.statement
        if selection.is_upsert and selection.uses("$expr", "$sampleRate"):
            return await selection.send(selection.upsert(NO_DOCUMENT))  # For MongoDB to refuse.
        if statement.is_many and statement.is_replacement:
            return await selection.send_to_none()  # Likewise.
        if statement.is_many:
            return await self._many(selection)
        try:
            outcome = await self._one(selection)
        except WriteFailed as failure:
            # MongoDB answers a retried `findAndModify` that had inserted only if it is an upsert again.
            if failure.error.get("code") != NOT_AN_UPSERT or not selection.is_upsert:
                raise
            outcome = await selection.send(selection.upsert(NO_DOCUMENT))
        if statement.kind == MODIFY and (value := raw.wrap(outcome.reply).get("value")) is not None:
            return returning(outcome, await self._shown(selection, raw.bytes_of(value)))
        return outcome

    async def _shown(self, selection: WriteSelection, document: bytes) -> list[bytes]:
        if selection.statement.fields.get("fields"):
            return await from_copies(selection, [document], projection_of(selection))
        return await self._forms.as_seen([document])

    async def _one(self, selection: WriteSelection) -> WriteOutcome:
        statement, steps, collisions = selection.statement, selection.steps, 0
        projection, missed = document_at(statement.fields, "fields"), None
        # MongoDB checks the projection, which is not sent again, or finds its record of an attempt on any shard.
        if projection or (steps.sharded and steps.is_retryable):
            missed = await selection.send_to_none()
        is_quick = not (missed and missed.n) and not selection.hint and takes_any_match(selection)
        if is_quick and (found := self._translated(selection)):
            missed = await selection.send(_on_stored_keys(selection, *found))
        for _ in range(MAX_ATTEMPTS):
            if missed and missed.n:
                return missed
            is_found, stored = await self._first(selection)
            if is_found and stored is None:  # It has changed since it was found.
                continue
            if stored is None and not selection.is_upsert:
                return missed or await selection.send_to_none()
            try:
                rewrite = await self._rewrite(selection, stored)
            except WriteFailed:
                if steps.is_retryable and (recorded := await selection.send_to_none()).n:
                    return recorded  # The statement fails only on what its first attempt wrote.
                if steps.in_transaction:  # The error must end the transaction, as it would on the twin.
                    with suppress(WriteFailed):
                        await selection.send(selection.rewritten(REFUSED_FILTER))
                raise
            try:
                if (missed := await self._send(rewrite)).n:
                    return missed
            except WriteFailed as failure:
                # A match may have been inserted since the read, which the next one would find.
                collided = not (stored or steps.in_transaction) and failure.error.get("code") == Code.DuplicateKey
                if not collided or (collisions := collisions + 1) == _MOST_COLLISIONS:
                    raise
        raise too_contended()

    def _translated(self, selection: WriteSelection) -> tuple[Filter, bytes] | None:
        statement = selection.statement
        if statement.removes or selection.uses(*RANDOM):
            return None
        if needs_checking(document_at(statement.fields, "fields")):  # It could fail after the write.
            return None
        if self._rewriter.uniqueness.concerns(self._forms.related(statement.written_keys)):
            return None
        return translated(selection, self._forms)

    async def _first(self, selection: WriteSelection) -> tuple[bool, bytes | None]:
        """Whether there was a match, and the first as it is stored, if it still matches."""
        if selection.named_id is not None and not selection.hint:
            stored = await _matching(selection, [selection.named_id])
            return bool(stored), next(iter(stored), None)
        stored, found = await selection.read_as_stored(1)
        if not found:
            return bool(stored), next(iter(stored), None)
        return True, next(iter(await _matching(selection.in_place(found), [found[0]["_id"]])), None)

    async def _rewrite(self, selection: WriteSelection, stored: bytes | None) -> Rewrite:
        """All that can fail comes before the write."""
        statement = selection.statement
        if stored and statement.removes:
            rewrite = Rewrite(selection, stored, Change({}, [], modifies=False))
        else:
            with as_statement_error():
                (rewrite,) = await self._rewriter.rewrites([(selection, stored)])
                await self._rewriter.make_room([rewrite])
        if needs_checking(document_at(statement.fields, "fields")) and (
            shown := rewrite.new if statement.fields.get("new") else stored
        ):
            await self._shown(selection, shown)
        return rewrite

    async def _send(self, rewrite: Rewrite) -> WriteOutcome:
        outcome = await rewrite.selection.send(swap(rewrite, self._forms))
        if not outcome.n:
            return outcome
        self._rewriter.note_written(rewrite.change)
        is_recorded = outcome.upserted is not None  # An earlier attempt inserted the document that was just read.
        return (
            outcome
            if rewrite.is_counted_right or is_recorded
            else outcome._replace(modified=int(rewrite.change.modifies))
        )

    async def _many(self, selection: WriteSelection) -> WriteOutcome:
        stored = list[bytes]()
        may_end = "sort" not in selection.statement.fields  # If not, MongoDB first sees the statement, and refuses it.
        # A guard's `$or` would give the positional `$` no position.
        if found := None if selection.statement.is_positional else self._translated(selection):
            left = await selection.ids()
        else:
            stored, others = await selection.read_as_stored()
            left = [each["_id"] for each in others]
        total = await self._many_rewritten(selection, stored, last=may_end and not left)
        for ids in chunks(left, MOST_STATEMENTS):
            if found and (done := await read_stored(selection, ids, found[0])):
                is_last = may_end and len(done) == len(left)
                total = total.plus(await self._many_translated(selection, list(map(id_of, done)), *found, last=is_last))
                known = {raw.encoded_fields({"": id_of(each)}) for each in done}
                ids = [id for id in ids if raw.encoded_fields({"": id}) not in known]
            if ids:
                total = total.plus(await self._many_rewritten(selection, await _matching(selection, ids), last=False))
        if total.n:
            return total
        return await self._one(selection) if selection.is_upsert else await selection.send_to_none()

    async def _many_rewritten(self, selection: WriteSelection, matches: Sequence[bytes], *, last: bool) -> WriteOutcome:
        total, parts = WriteOutcome(), list(chunks(matches, MOST_STATEMENTS, len))
        for stored in parts:
            rewrites = await self._rewrites([(selection, each) for each in stored])
            if None in rewrites or not (outcome := await self._sharing(selection, list(filter(None, rewrites)))):
                narrowed, is_last = [selection.narrowed(id_of(each)) for each in stored], last and stored is parts[-1]
                outcome = _sum(await self._in_batches(narrowed, rewrites, ordered=True, last=is_last))
            total = total.plus(outcome)
        return total

    async def _sharing(self, selection: WriteSelection, rewrites: Sequence[Rewrite]) -> WriteOutcome | None:
        """Writes documents that change alike with one statement. None if nothing was written."""
        steps = selection.steps
        may_share = steps.in_transaction or (len(rewrites) > WITHOUT_A_TRANSACTION and not steps.is_retryable)
        if not may_share or (batch := shared_swaps(selection, rewrites, self._forms)) is None:
            return None
        if steps.in_transaction:
            outcome: WriteOutcome | None = _sum(await steps.send(batch, last=False))
        else:
            outcome = await steps.send_if_all_match(batch, len(rewrites))
        for change, documents in Counter(each.change for each in rewrites).items() if outcome else ():
            self._rewriter.note_written(change, documents)
        return outcome

    async def _many_translated(
        self, selection: WriteSelection, ids: Sequence[Any], filter: Filter, update: bytes, *, last: bool
    ) -> WriteOutcome:
        """For documents that have just passed the filter. One that no longer does is written by itself."""
        steps, whole = (
            selection.steps,
            _on_stored_keys(selection, every([selection.among(ids), filter]), update, guards.BY_ID),
        )
        if steps.in_transaction:  # Where no other write is seen.
            return await selection.send(whole, last=False)
        is_large = len(ids) > WITHOUT_A_TRANSACTION and not steps.is_retryable
        if is_large and (outcome := await steps.send_if_all_match([whole], len(ids))):
            return outcome
        guard = guards.or_fail(filter)
        each = [_on_stored_keys(selection, every([selection.among([id]), guard]), update, guards.BY_ID) for id in ids]
        return _sum(await self._in_batches(list(map(selection.narrowed, ids)), each, ordered=True, last=last))

    async def together(self, selections: Sequence[WriteSelection], *, ordered: bool) -> list[WriteOutcome] | None:
        """For `independent` statements. None if one read does not tell which document is whose."""
        try:
            if (owners := await owners_of(selections)) is None:
                return None
            first, keys = selections[0], [tuple(each.filter.values()) for each in selections]
            stored = await read_stored(first, [owners[key] for key in keys if key in owners])
        except WriteFailed:
            if selections[0].steps.in_transaction:
                raise
            return None
        seen = raw.decode_all(await self._forms.as_seen(stored))
        by_key = {
            tuple(plain_value(each, path) for path in first.filter): own for each, own in zip(seen, stored, strict=True)
        }
        # A statement whose document has changed since the first read, or that has nothing to write, goes by itself.
        ready = [at for at, key in enumerate(keys) if key in by_key or (key not in owners and selections[at].is_upsert)]
        found = await self._rewrites([(selections[at], by_key.get(keys[at])) for at in ready])
        rewrites = dict(zip(ready, found, strict=True))
        return await self._in_batches(selections, list(map(rewrites.get, range(len(keys)))), ordered=ordered, last=True)

    async def _rewrites(self, work: Sequence[tuple[WriteSelection, bytes | None]]) -> Sequence[Rewrite | None]:
        """If one fails, all are left to be written singly, and the error comes again in its turn."""
        try:
            with as_statement_error():
                rewrites = await self._rewriter.rewrites(work)
                await self._rewriter.make_room(rewrites)
        except WriteFailed:
            return [None] * len(work)
        return [each if each.is_counted_right else None for each in rewrites]

    async def _in_batches(
        self, selections: Sequence[WriteSelection], rewrites: Sequence[_Planned], *, ordered: bool, last: bool
    ) -> list[WriteOutcome]:
        """An outcome for each statement that ran. One with no rewrite, or whose guard fails, is written by itself."""
        steps, outcomes = selections[0].steps, list[WriteOutcome]()
        statements = [
            swap(each, self._forms, in_a_batch=True) if isinstance(each, Rewrite) else each for each in rewrites
        ]
        while (start := len(outcomes)) < len(selections) and not (ordered and outcomes and outcomes[-1].error):
            if not (run := list(filter(None, takewhile(bool, statements[start:])))):
                outcomes.append(await self._singly(selections[start]))
                continue
            batch = next(chunks(run, MOST_STATEMENTS, lambda each: len(each.encoded)))
            sent = await steps.send(batch, ordered=ordered, last=last and start + len(batch) == len(selections))
            for selection, rewrite, outcome in zip(selections[start:], rewrites[start:], sent, strict=False):
                collided = selection.is_upsert and guards.failed_to_insert(outcome.error)
                if (collided or guards.asks_for_retry(outcome.error)) and not steps.in_transaction:
                    outcome = outcome.plus(await self._singly(selection))
                elif isinstance(rewrite, Rewrite) and not outcome.error:
                    self._rewriter.note_written(rewrite.change)
                outcomes.append(outcome)
        return outcomes

    async def _singly(self, selection: WriteSelection) -> WriteOutcome:
        try:
            return await self._one(selection)
        except WriteFailed as failure:
            return WriteOutcome(error=failure.error)


def _on_stored_keys(selection: WriteSelection, filter: Filter, update: bytes, hint: Any = None) -> OutgoingStatement:
    return rewritten(
        selection, filter, raw.wrap(update), hint=hint, **fields_of(selection.statement.fields, "arrayFilters")
    )


def _sum(outcomes: Sequence[WriteOutcome]) -> WriteOutcome:
    """Raises the error of the last, at which an ordered batch has stopped."""
    total = reduce(WriteOutcome.plus, outcomes, WriteOutcome())
    if total.error:
        raise WriteFailed(total.error)
    return total


async def _matching(selection: WriteSelection, ids: Sequence[Any]) -> list[bytes]:
    """Those of the documents that still match, as they are stored."""
    if (filter := selection.stored_recheck) is not None:
        return await read_stored(selection, ids, filter)
    return [each.stored for each in await matching_copies(selection, ids, whole=True)]
