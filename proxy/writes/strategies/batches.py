"""Many statements on one document each, in few commands."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from proxy.writes import guards
from proxy.writes.commands import with_pauses
from proxy.writes.selection import PLAIN_TYPES, WriteSelection, chunks, plain_value
from proxy.writes.statements import WriteFailed, WriteOutcome, WriteStatement
from proxy.writes.steps import OutgoingStatement
from proxy.writes.strategies.queues import Queues
from proxy.writes.strategies.single import write_one
from rewriting.language.move_syntax import overlap
from rewriting.logic import kinds
from rewriting.moves.conditions import Filter, every
from rewriting.moves.effects import changed_kinds
from rewriting.moves.move_set import MoveSet
from rewriting.query.reach import EVERY_KEY, read_by_filter

MOST_STATEMENTS: Final = 1000
_FEWEST_STATEMENTS: Final = 16
_MATCHES_READ_FOR_EACH: Final = 4


async def send_guarded(
    batch: Sequence[tuple[WriteSelection, OutgoingStatement]], queues: Queues, *, ordered: bool, last: bool = True
) -> list[WriteOutcome]:
    """An outcome for each statement that ran. One whose guard fails is written by itself, in its turn."""
    steps, outcomes, most = batch[0][0].steps, list[WriteOutcome](), MOST_STATEMENTS
    while rest := batch[len(outcomes) : len(outcomes) + most]:
        chunk = next(chunks(rest, most, lambda each: len(each[1].encoded)))
        is_last = last and len(outcomes) + len(chunk) == len(batch)
        sent = await steps.send([rewritten for _, rewritten in chunk], ordered=ordered, last=is_last)
        for (selection, _), outcome in zip(chunk, sent, strict=False):
            collided = selection.is_upsert and guards.failed_to_insert(outcome.error)
            if (collided or guards.asks_for_retry(outcome.error)) and not steps.in_transaction:
                try:
                    outcome = outcome.plus(await write_one(selection, queues))
                except WriteFailed as failure:
                    outcome = outcome._replace(error=failure.error)
            outcomes.append(outcome)
        if ordered and outcomes[-1].error:
            break
        most = min(max(2 * len(sent), _FEWEST_STATEMENTS), MOST_STATEMENTS)  # What follows an error is sent again.
    return outcomes


def independent(statements: Sequence[WriteStatement], moves: MoveSet) -> Sequence[WriteStatement]:
    """The first statements that update by equal keys and different values, and cannot change each other's matches.

    `{email: "a"}` and `{email: "b"}` are such filters, unless an update sets `email` to something else.
    """
    paths = tuple(statements[0].filter)
    keys = ("_id",) if "_id" in paths else paths
    if not paths or any(path.startswith("$") for path in paths):
        return ()
    tops = {key.partition(".")[0] for key in keys}
    related = tops.union(*(group.keys for group in moves.groups_of(tops)))
    seen: set[tuple[Any, ...]] = set()
    for statement in statements:
        filter, is_plain = statement.filter, statement.fields.keys().isdisjoint({"hint", "sort", "collation"})
        if statement.kind != "update" or statement.is_many or statement.is_positional or not is_plain:
            break
        if (
            tuple(filter) != paths
            or not PLAIN_TYPES.issuperset(map(type, filter.values()))
            or not statement.decodes_exactly
        ):
            break
        if (values := tuple(map(filter.get, keys))) in seen or any(
            _is_moved_on(key, filter[key], moves) for key in keys
        ):
            break
        if "_id" not in paths and not _keeps(statement, related):
            break
        seen.add(values)
    return statements[: len(seen)]


def _is_moved_on(path: str, value: object, moves: MoveSet) -> bool:
    """Whether a move could turn the value that an upsert stores there into another statement's, as `toLower` does."""
    keys = tuple(path.split("."))
    for move in moves.near(keys):
        for taken in move.body:
            if not overlap(keys, source := move.within + taken.path):
                continue
            if source != keys or move.within or changed_kinds(move, taken) & kinds.kinds_of(value):
                return True
    return False


def _keeps(statement: WriteStatement, keys: set[str]) -> bool:
    """Whether it leaves these top-level keys alone, but for setting what its filter already asks for."""
    change, filter = statement.change, statement.filter
    if not isinstance(change, Mapping) or (statement.is_replacement and not filter.keys() <= change.keys()):
        return False
    for operator, operands in {"$set": change}.items() if statement.is_replacement else change.items():
        if operator == "$rename" or not isinstance(operands, Mapping):
            return False
        for path, value in operands.items():
            is_same = operator in ("$set", "$setOnInsert") and type(value) in PLAIN_TYPES and filter.get(path) == value
            if path.partition(".")[0] in keys and not is_same:
                return False
    return True


async def update_together(
    selections: Sequence[WriteSelection], queues: Queues, *, ordered: bool
) -> list[WriteOutcome] | None:
    """For `independent` statements: one read, one write that makes documents current, and the client's command.

    None if the read does not tell which document is whose, or if one cannot be made current.
    """
    first = selections[0]
    # An upsert takes no `$expr`, and without one this guard would turn away most documents.
    if any(each.is_upsert and "$expr" in _guarded(each).surely_current for each in selections):
        return None
    try:
        if (owners := await owners_of(selections)) is None:
            return None
        keys = [tuple(each.filter.values()) for each in selections]
        if ids := [owners[key] for key in keys if key in owners]:
            await first.make_current(ids)
    except WriteFailed:
        if first.steps.in_transaction:
            raise
        return None
    batch = [
        (selection, _on_found(selection, owners[key]) if key in owners else _on_any(selection))
        async for selection, key in with_pauses(zip(selections, keys, strict=True))
    ]
    return await send_guarded(batch, queues, ordered=ordered)


async def owners_of(selections: Sequence[WriteSelection]) -> dict[tuple[Any, ...], Any] | None:
    """For `independent` statements, each match's `_id` by the values of its filter. None if one read does not tell."""
    first, paths = selections[0], list(selections[0].filter)
    if "collation" in first.target.options and any(str in map(type, each.filter.values()) for each in selections):
        return None
    wanted: Filter = {path: {"$in": list({each.filter[path]: None for each in selections})} for path in paths}
    if sum(len(each["$in"]) > 1 for each in wanted.values()) > 1:  # That would admit every combination.
        wanted = {"$or": [each.filter for each in selections]}
    limit = _MATCHES_READ_FOR_EACH * len(selections)
    found = await first.read(wanted, paths, limit)
    owners = {tuple(plain_value(each, path) for path in paths): each["_id"] for each in found}
    is_unclear = len(found) == limit or len(owners) < len(found) or any(None in values for values in owners)
    return None if is_unclear else owners


def _guarded(upsert: WriteSelection) -> MoveSet:
    """The moves that an upsert's document must be current for: `touched`, less those that cannot change the result.

    `$setOnInsert` does nothing to a document that exists. `$set` of a whole key leaves nothing of the old value, and so
    nothing for moves that involve no other key.
    """
    statement, moves = upsert.statement, upsert.moves
    if statement.is_replacement or EVERY_KEY in statement.written_keys or "$rename" in statement.change:
        return upsert.touched
    keys = set(read_by_filter(upsert.filter))
    for operator, operands in statement.change.items():
        for path in () if operator == "$setOnInsert" else operands:
            if operator != "$set" or "." in path or any(each.keys != {path} for each in moves.groups_of({path})):
                keys.add(path.partition(".")[0])
    return guards.moves_of(*moves.groups_of(keys))


def _on_found(selection: WriteSelection, id: Any) -> OutgoingStatement:
    if selection.steps.in_transaction:
        return selection.rewritten(every([selection.among([id]), selection.filter]), hint=guards.BY_ID)
    if selection.is_upsert:
        filter = guards.never_inserting(id, every([selection.filter, _guarded(selection).plainly_current]))
        return selection.rewritten(filter, upsert=True, hint=guards.BY_ID)
    return on_document(selection, id, selection.filter, selection.touched)


def on_document(selection: WriteSelection, id: Any, filter: Filter, moves: MoveSet) -> OutgoingStatement:
    """The statement for one document. It fails if the document exists, and is not current or no longer matches."""
    routing = selection.unmoved if selection.steps.sharded and not selection.statement.is_many else {}
    checked = guards.or_fail(every([filter, moves.surely_current]))
    return selection.rewritten(every([selection.among([id]), routing, checked]), hint=guards.BY_ID)


def _on_any(selection: WriteSelection) -> OutgoingStatement:
    """Nothing matched at the time of the read. A current document that has come since may be written."""
    if selection.is_upsert:
        return selection.upsert(_guarded(selection).plainly_current)
    return selection.rewritten(every([selection.filter, selection.touched.surely_current]))
