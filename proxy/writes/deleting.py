"""Deletes. A document is removed as it is stored, since making it current first could break a unique index."""

from typing import Final

from proxy.mongo import raw
from proxy.mongo.operation import Operation, document_at, fields_of
from proxy.mongo.replies import Page
from proxy.writes.selection import WriteSelection
from proxy.writes.statements import MODIFY, WriteOutcome
from proxy.writes.updating import MAX_ATTEMPTS, too_contended
from rewriting.moves.conditions import every
from rewriting.results.find import find_as_stages

_BATCH_BYTES: Final = 8 * 2**20
_BATCH_SIZE: Final = 1000


async def delete(selection: WriteSelection) -> WriteOutcome:
    statement, moves = selection.statement, selection.stored.moves
    if statement.kind == MODIFY and (moves or statement.is_upsert):
        return await _find_and_remove(selection)
    if selection.exact is not None:
        return await selection.send(selection.exact, hint=selection.hint)
    total = await selection.send(every([selection.filter, moves.surely_current]), hint=selection.hint)
    if statement.is_many:
        return total.plus(await _old_ones(selection))
    return total if total.n else await _one(selection) or total


async def _one(selection: WriteSelection) -> WriteOutcome | None:
    for _ in range(MAX_ATTEMPTS):
        seen = await selection.sightings(1)
        if not seen:
            return None
        # The projection and the sort are meant for the current form.
        if (outcome := await selection.send(every([seen[0], selection.unmoved]), fields=None, sort=None)).n:
            return outcome
    raise too_contended()


async def _old_ones(selection: WriteSelection) -> WriteOutcome:
    statement, total = selection.statement, WriteOutcome()
    for _ in range(MAX_ATTEMPTS):
        batches: list[list[bytes]] = []
        size, deleted, seen = 0, 0, await selection.sightings()
        for each in seen:
            if not batches or len(batches[-1]) == _BATCH_SIZE or size > _BATCH_BYTES:
                batches.append([])
                size = 0
            batches[-1].append(statement.selecting(each))
            size += len(batches[-1][-1])
        for batch in batches:
            outcome = await selection.steps.own(statement, *batch)
            total, deleted = total.plus(outcome), deleted + outcome.n
        if deleted >= len(seen):
            return total
    raise too_contended()


async def _find_and_remove(selection: WriteSelection) -> WriteOutcome:
    statement = selection.statement
    checked = await selection.send_to_none()
    # A retry is answered from MongoDB's record, which must not be projected as it is stored.
    outcome = await selection.send_to_none(fields=None) if checked.n else await _one(selection)
    if outcome is None:
        return checked
    projection = find_as_stages(statement.filter, document_at(statement.fields, "fields")).projecting
    stored = {"$documents": [{"$literal": raw.wrap(outcome.reply)["value"]}]}
    options = fields_of(statement.fields, "collation") | selection.steps.operation.fields("let")
    command = {
        "aggregate": 1,
        "pipeline": [stored, *selection.stored.moves.stages, *projection],
        "cursor": {},
        **options,
    }
    operation = Operation(selection.steps.operation.client, {"aggregate": 1, "$db": statement.database})
    (current,) = raw.documents_in(Page.of(await operation.ask(command)).batch)
    elements = (
        each._replace(payload=current) if each.name == b"value" else each for each in raw.elements(outcome.reply)
    )
    return outcome._replace(reply=raw.enclose(*map(bytes, elements)))
