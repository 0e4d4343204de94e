"""Updates and replacements. None is lost or applied twice, though an older application writes between the steps."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Final

from proxy.base.errors import Code, CommandError
from proxy.writes.selection import WriteSelection
from proxy.writes.statements import WriteFailed, WriteOutcome
from proxy.writes.steps import OwnSession
from rewriting.moves.conditions import ALWAYS, NO_DOCUMENT, Filter, every

MAX_ATTEMPTS: Final = 2000
_ONE_BY_ONE: Final = 200
"""More documents than this are updated in transactions, which a killed proxy would leave open for a minute."""
_PER_TRANSACTION: Final = 1000
_NOT_AN_UPSERT: Final = 40608


def too_contended() -> CommandError:
    return Code.WriteConflict.error(
        f"other writers changed the selected documents {MAX_ATTEMPTS} times in a row before they could be written"
    )


class Updater:
    def __init__(self, sessions: list[OwnSession]) -> None:
        self._sessions = sessions

    async def update(self, selection: WriteSelection) -> WriteOutcome:
        statement = selection.statement
        if statement.is_upsert and _has_expression(statement.filter):
            return await selection.upsert()  # For MongoDB to refuse.
        if statement.is_many and (selection.stored.moves or _needs_own_filter(selection)):
            return await self._many(selection)
        try:
            return await self._one(selection, upsert=statement.is_upsert)
        except CommandError as error:
            # MongoDB answers a retried `findAndModify` that had inserted only if it is an upsert again.
            if error.code != _NOT_AN_UPSERT or not statement.is_upsert:
                raise
            return await selection.upsert()

    async def _one(self, selection: WriteSelection, *, upsert: bool) -> WriteOutcome:
        outcome = await self._first_attempt(selection)
        if outcome.n or not (selection.stored.moves or upsert or _needs_own_filter(selection)):
            return outcome
        collided, ids = False, list[Any]()
        for _ in range(MAX_ATTEMPTS):
            # A document that was made current is kept to while it is selected, so that no other is touched.
            held = await selection.narrowed(ids[0]).make_one_current() if ids else []
            # A miss is final only once nothing is selected, in whatever form.
            if ids := held or await selection.make_one_current():
                if (outcome := await selection.send(await _pinned(selection, ids[0], again=bool(held)))).n:
                    return outcome
            elif not upsert:
                return outcome
            else:
                try:
                    return await selection.upsert()
                except (WriteFailed, CommandError) as error:
                    code = error.error["code"] if isinstance(error, WriteFailed) else error.code
                    # The same document may just have been inserted in an older form.
                    if code != Code.DuplicateKey or collided or selection.steps.in_transaction:
                        raise
                    collided = True
        raise too_contended()

    async def _first_attempt(self, selection: WriteSelection) -> WriteOutcome:
        """Most often the document is current. A retry is answered here too, before another could be touched."""
        steps, moves = selection.steps, selection.stored.moves
        is_sorted = moves and selection.statement.fields.get("sort")
        # The record of an earlier attempt may be on another shard than the document that now comes first.
        if _needs_own_filter(selection) or (is_sorted and steps.sharded and steps.is_retryable):
            return await selection.send_to_none()
        guarded = every([selection.filter, selection.guard])
        if not is_sorted:
            return await selection.send(guarded, hint=selection.hint)
        try:
            first = await selection.ids(1)
        except CommandError:
            # What an earlier attempt wrote may be what the read fails on.
            if steps.is_retryable and (recorded := await selection.send_to_none()).n:
                return recorded
            raise
        return await (selection.send(every([selection.only(first[0]), guarded])) if first else selection.send_to_none())

    async def _many(self, selection: WriteSelection) -> WriteOutcome:
        """MongoDB does not say which documents a guard turned away, so each is written alone, or in a transaction."""
        ids = await selection.ids()
        if not ids:
            return await (selection.upsert() if selection.statement.is_upsert else selection.send_to_none())
        total, in_bulk = WriteOutcome(), not _needs_own_filter(selection)
        for start in range(0, len(ids), _PER_TRANSACTION):
            batch, outcome = ids[start : start + _PER_TRANSACTION], None
            if in_bulk and selection.steps.in_transaction:
                outcome = await self._together(selection, batch)
            elif in_bulk and len(ids) > _ONE_BY_ONE:
                outcome = await self._in_own_transaction(selection, batch)
            total = total.plus(outcome or await self._one_by_one(selection, batch))
        return total

    async def _together(self, selection: WriteSelection, ids: list[Any]) -> WriteOutcome:
        await selection.make_current(ids)
        among = {"_id": {"$in": ids}}
        if "collation" in selection.statement.fields:  # Under which other documents' ids may be equal to these.
            hashes = {"$map": {"input": {"$literal": ids}, "in": {"$toHashedIndexKey": "$$this"}}}
            among = among | {"$expr": {"$in": [{"$toHashedIndexKey": "$_id"}, hashes]}}
        return await selection.send(every([among, selection.filter]))

    async def _in_own_transaction(self, selection: WriteSelection, ids: list[Any]) -> WriteOutcome | None:
        """None if it wrote nothing: on a standalone server, for a conflict, or for an error that will come again."""
        session = self._sessions.pop() if self._sessions else OwnSession()
        inner = selection.steps.begin(session)
        try:
            try:
                outcome = await self._together(replace(selection, steps=inner), ids)
            except (WriteFailed, CommandError):
                with suppress(CommandError):
                    await selection.steps.end(inner, "abortTransaction")
                return None
            try:
                await selection.steps.end(inner, "commitTransaction")
            except CommandError as error:
                if "TransientTransactionError" not in error.labels:
                    raise
                return None
            return outcome
        finally:
            self._sessions.append(session)

    async def _one_by_one(self, selection: WriteSelection, ids: list[Any]) -> WriteOutcome:
        if selection.stored.moves and not selection.steps.in_transaction:
            with suppress(WriteFailed):  # It comes again at the document that causes it.
                await selection.make_current(ids)
        total = WriteOutcome()
        for id in ids:
            total = total.plus(await self._one(selection.narrowed(id), upsert=False))
        return total


async def _pinned(selection: WriteSelection, id: Any, *, again: bool) -> Filter:
    """The filter for the client's statement on a document that has just been made current."""
    moves = selection.stored.moves
    guard = moves.current if again else selection.guard
    guard = guard if moves and not selection.steps.in_transaction else ALWAYS
    if not _needs_own_filter(selection):
        return every([selection.only(id), selection.filter, guard])
    seen = await selection.narrowed(id).sightings(1)
    return every([*(seen or [NO_DOCUMENT]), selection.uninferred or ALWAYS, guard])


def _needs_own_filter(selection: WriteSelection) -> bool:
    """The positional `$` would take its position from whichever array a rewritten filter matched."""
    return selection.is_inferred and selection.statement.is_positional


def _has_expression(filter: Filter) -> bool:
    branches = (each for key in ("$and", "$or", "$nor") if isinstance(filter.get(key), list) for each in filter[key])
    return "$expr" in filter or any(isinstance(each, dict) and _has_expression(each) for each in branches)
