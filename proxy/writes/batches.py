"""Many updates by `_id` in two commands, rather than in one or more each.

A batch's count does not say which statement a guard turned away. So this is for retryable writes only: there each can
be sent again by itself, and MongoDB answers from its record for those that it has applied.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Final

from bson import Int64, ObjectId

from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.writes.statements import WriteFailed, WriteOutcome, WriteStatement
from proxy.writes.steps import WriteSteps
from rewriting.moves.conditions import Filter, none
from rewriting.moves.move_set import MoveSet

_MOST_BYTES: Final = 12 * 2**20
_MOST_STATEMENTS: Final = 1000
_PLAIN: Final = frozenset({"q", "u", "c", "multi", "upsert", "arrayFilters"})


def batch_at(statements: Sequence[WriteStatement], start: int) -> Sequence[WriteStatement]:
    """The statements from `start` on that each name a document of their own."""
    ids, size = set(), 0
    for statement in statements[start : start + _MOST_STATEMENTS]:
        id = statement.filter.get("_id") if len(statement.filter) == 1 else None
        size += len(statement.encoded)
        is_plain = _PLAIN.issuperset(statement.names) and not (statement.is_many or statement.is_positional)
        if not is_plain or type(id) not in (ObjectId, int, Int64, str) or id in ids or size > _MOST_BYTES:
            break
        ids.add(id)
    return statements[start : start + len(ids)]


async def update_together(
    steps: WriteSteps, batch: Sequence[WriteStatement], moves: MoveSet, *, ordered: bool
) -> list[WriteOutcome] | None:
    """None unless each statement found its document. The first outcome has the counts of all."""
    guard = moves.plainly_current
    old = {"_id": {"$in": [each.filter["_id"] for each in batch]}} | none([guard])
    # A statement that waited for its document could fail after later ones, which an ordered write must not have run.
    if ordered and await _has_any(steps, batch[0], old):
        return None
    with suppress(WriteFailed):
        if not ordered:
            await steps.aside(batch[0], "update", {"q": old, "u": moves.encoded, "multi": True})
        encoded = [each.selecting(each.filter | guard, upsert=each.is_upsert) for each in batch]
        total = await steps.own(batch[0], *encoded)
        if total.n == len(batch):
            upserted: Mapping[int, Mapping[str, object]] = {
                each["index"]: each for each in raw.wrap(total.reply).get("upserted", ())
            }
            outcomes = [WriteOutcome(1, 0, upserted.get(number)) for number in range(len(batch))]
            return [outcomes[0]._replace(modified=total.modified), *outcomes[1:]]
    return None


async def _has_any(steps: WriteSteps, statement: WriteStatement, filter: Filter) -> bool:
    operation = Operation(steps, {statement.kind: 1, **steps.reader(statement.database)})
    return bool((await operation.read({"count": statement.collection, "query": filter, "limit": 1}))["n"])
