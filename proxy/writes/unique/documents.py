"""Uniqueness for an update whose keys depend on the document, such as `$inc` of a key or `$set` of half of one.

The update is worked out on a copy of the selected document, and is then applied only if that is still the same.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Final

from proxy.base.errors import Code
from proxy.mongo import raw
from proxy.mongo.operation import document_at, fields_of
from proxy.writes import guards
from proxy.writes.selection import WriteSelection, has_key
from proxy.writes.statements import WriteFailed, WriteStatement
from proxy.writes.steps import as_statement_error
from proxy.writes.strategies.stored_copies import copy_of
from proxy.writes.unique import outdated
from proxy.writes.unique.claims import Claim
from proxy.writes.unique.holders import Holders
from proxy.writes.unique.statements import claims_of, touches_any
from rewriting.base.errors import InvalidQuery
from rewriting.language.move_syntax import is_wildcard
from rewriting.moves.conditions import NO_DOCUMENT, every
from rewriting.query.prediction import Prediction, has_unknown_part
from rewriting.query.reach import EVERY_KEY, read_by_expression
from rewriting.query.update import FieldChange, UpdateEffect, parse_update, upsert_seed

_CLOCKS: Final = (b"$$NOW", b"$$CLUSTER_TIME")


async def for_document(holders: Holders, selection: WriteSelection, ids: Sequence[Any]) -> WriteSelection:
    """The selection for the document with the one id, or with none for an upsert that inserts."""
    try:
        return await _checked(holders, selection, ids)
    except WriteFailed:
        # What an earlier attempt wrote may be the cause. MongoDB then answers the statement from its record.
        if selection.steps.is_retryable and (await selection.send_to_none()).n:
            return selection
        raise


async def _checked(holders: Holders, selection: WriteSelection, ids: Sequence[Any]) -> WriteSelection:
    statement = selection.statement
    try:
        changes = parse_update(statement.change)
    except InvalidQuery as error:
        raise WriteFailed({"code": int(Code.FailedToParse), "errmsg": str(error)}) from None
    keys = _keys_read(holders, changes)
    with as_statement_error():
        if ids:
            find = {"find": statement.collection, "filter": guards.among(ids, collated=False), "hint": guards.BY_ID}
            if not (found := await holders.read(find)):
                return replace(selection, filter=every([selection.filter, NO_DOCUMENT]))
            copy = copy_of(selection, found[0], keys)
            selection, before = replace(selection, filter=every([selection.filter, copy.unchanged])), copy.stored
            changes = [change for change in changes if not change.only_on_insert]
        else:
            seed = Prediction({}, _under(keys, upsert_seed(statement.filter)))
            before = raw.enclose(raw.encoded_fields(seed.document))
        if isinstance(statement.change, list):
            return replace(selection, statement=await _pipeline(holders, selection, changes, before))
        return replace(selection, statement=await _operators(holders, statement, _under(keys, changes), before))


def _under(keys: set[str], changes: Iterable[FieldChange]) -> list[FieldChange]:
    return [change for change in changes if EVERY_KEY in keys or change.path[0] in keys]


def _keys_read(holders: Holders, changes: Sequence[FieldChange]) -> set[str]:
    """The top-level keys on which the document's new entries can depend."""
    tops = (path[0] for key in holders.keys.keys for path in key.inputs)
    keys = {"_id", *(EVERY_KEY if is_wildcard(top) else top for top in tops)}
    for change in changes:
        if change.effect is UpdateEffect.COPIES and not keys.isdisjoint(ends := (change.path[0], change.operand[0])):
            keys.update(ends)
        elif change.effect is UpdateEffect.EVALUATES:
            keys.update(read_by_expression(change.operand) if change.path else [EVERY_KEY])
    return keys


async def _pipeline(
    holders: Holders, selection: WriteSelection, changes: Sequence[FieldChange], before: bytes
) -> WriteStatement:
    """The moves of the unique keys become its last stages."""
    statement = selection.statement
    stages, variables = [*statement.change, *holders.keys.moves.encoded], holders.steps.variables
    if _is_repeatable(holders, changes, variables):
        constants = document_at(statement.fields, "c") or document_at(statement.fields, "constants")
        let = {**document_at(variables, "let"), **{name: {"$literal": value} for name, value in constants.items()}}
        collation = fields_of({**selection.target.options, **statement.fields}, "collation")
        claims = claims_of(holders.keys, raw.decode(await holders.transformed(before, stages, let=let, **collation)))
    else:
        claims = [Claim(key, {}) for key in holders.keys.keys]
    await holders.make_current(claims)
    raw.require_exact(statement.encoded)
    return statement.with_change(stages)


def _is_repeatable(holders: Holders, changes: Sequence[FieldChange], variables: Mapping[str, Any]) -> bool:
    """Whether a second run gives the same keys. A clock or `$rand` matters only in a key, or in a stage before it."""
    on_keys = [change for change in changes if any(touches_any(change, key.inputs) for key in holders.keys.keys)]
    last = max((change.stage for change in on_keys if change.effect is UpdateEffect.EVALUATES), default=-1)
    used = [
        each.operand
        for each in changes
        if each.effect is UpdateEffect.EVALUATES and (each.stage < last or each in on_keys)
    ]
    encoded = raw.encoded_fields({"used": used, **(variables if used else {})})
    return not (has_key(used, ["$rand"]) or any(clock in encoded for clock in _CLOCKS))


async def _operators(
    holders: Holders, statement: WriteStatement, changes: Sequence[FieldChange], before: bytes
) -> WriteStatement:
    """If the operators leave a key in an old form, they give way to a `$set` and an `$unset` of its current form."""
    keys, after = holders.keys, Prediction(raw.decode(before), changes)
    document = after.document
    if outdated.may_be_outdated(document, keys.moves):
        if after.is_exact and raw.decodes_exactly(before):
            encoded = raw.enclose(raw.encoded_fields(document))
            if (current := (await holders.with_current_keys([encoded]))[0]) != encoded:
                tops = {*(change.path[0] for change in changes), *document, *(document := raw.decode(current))}
                statement = _setting(statement, tops - {"_id"}, document)
        elif await _may_be_left_old(holders, changes, document):
            raise Code.CommandNotSupported.error(
                f"this update may leave a key of a unique index of {statement.namespace} in an old form, and its "
                "result cannot be told beforehand: set the whole value instead, or use a pipeline"
            )
    await holders.make_current(claims_of(keys, document))
    return statement


async def _may_be_left_old(holders: Holders, changes: Sequence[FieldChange], predicted: Mapping[str, Any]) -> bool:
    """For a prediction that is not exact. If its arrays merely have too many elements, MongoDB can judge it."""
    moves = holders.keys.moves
    emptying = (change for change in changes if change.effect in (UpdateEffect.SETS, UpdateEffect.REMOVES))
    doubtful = [change for change in emptying if outdated.may_lift_a_conflict(change, moves)]
    if not (doubtful := doubtful + [change for change in changes if outdated.may_give_work(change, moves)]):
        return False
    if has_unknown_part(predicted) or any(
        each.effect in (UpdateEffect.BOUNDS, UpdateEffect.REMOVES_ELEMENTS) for each in doubtful
    ):
        return True
    encoded = raw.enclose(raw.encoded_fields(predicted))
    return await holders.with_current_keys([encoded]) != [encoded]


def _setting(statement: WriteStatement, tops: set[str], document: Mapping[str, Any]) -> WriteStatement:
    """The statement, with these top-level keys ending up as they are in the document."""
    raw.require_exact(statement.encoded)
    update = {
        operator: {path: operand for path, operand in operands.items() if path.partition(".")[0] not in tops}
        for operator, operands in statement.change.items()
    }
    for key in sorted(tops):
        update.setdefault("$set" if key in document else "$unset", {})[key] = document.get(key, 1)
    return statement.with_change({operator: operands for operator, operands in update.items() if operands})
