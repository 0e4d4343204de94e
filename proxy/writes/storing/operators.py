"""The commonest updates, worked out in the proxy. Whatever MongoDB might refuse or do otherwise is a `Miss`."""

import datetime
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Final

from bson import Binary, Int64, ObjectId

from proxy.engine.operators.fields import Path, Value, decoded, encoded
from proxy.engine.operators.operator import Miss
from proxy.mongo import raw
from proxy.writes.statements import WriteStatement
from proxy.writes.storing.trees import Members, array_value, document_value, items_of, joined, members_of

_SCALARS: Final = frozenset({str, int, Int64, bool, float, ObjectId, Binary, datetime.datetime})
_ID: Final = b"_id"
_Operator = Callable[[Value | None, Value], Value | None]
_Changes = list[tuple[Path, _Operator, Value]]


def _set(_: Value | None, operand: Value) -> Value:
    return _storable(operand)


def _unset(_: Value | None, operand: Value) -> None:
    return None


def _inc(old: Value | None, operand: Value) -> Value:
    numbers = [decoded(each) for each in (old, operand) if each is not None]
    if not all(type(each) in (int, Int64, float) and math.isfinite(each) for each in numbers):
        raise Miss
    if old is None:
        return operand
    total = numbers[0] + numbers[1]
    if not isinstance(total, float) and not -(2**63) <= total < 2**63:
        raise Miss
    return encoded(Int64(total) if isinstance(total, int) and Int64 in map(type, numbers) else total)


def _push(old: Value | None, operand: Value) -> Value:
    modifiers = members_of(operand[1:]) if operand[0] == raw.DOCUMENT else {}
    is_list = list(modifiers) == [b"$each"] and modifiers[b"$each"][0] == raw.ARRAY
    if old is not None and old[0] != raw.ARRAY:
        raise Miss
    added = items_of(modifiers[b"$each"]) if is_list else [operand]
    return array_value([*(items_of(old) if old else ()), *map(_storable, added)])


_OPERATORS: Final[dict[bytes, _Operator]] = {
    b"$set": _set,
    b"$setOnInsert": _set,
    b"$unset": _unset,
    b"$inc": _inc,
    b"$push": _push,
}


def _storable(value: Value) -> Value:
    """MongoDB has rules of its own for keys that begin with `$`."""
    if value[0] in (raw.DOCUMENT, raw.ARRAY) and b"$" in value:
        for name, member in members_of(value[1:]).items():
            if name.startswith(b"$"):
                raise Miss
            _storable(member)
    return value


def updated(statement: WriteStatement, document: bytes | None) -> bytes:
    """The document after the statement. Without one, what the upsert inserts, perhaps with no `_id` yet."""
    if not isinstance(statement.change, dict) or statement.fields.keys() & {"arrayFilters", "c", "constants"}:
        raise Miss
    members = _seed(statement) if document is None else members_of(document)
    id = members.get(_ID)
    if statement.is_replacement:
        members = members_of(_storable(b"%c%b" % (raw.DOCUMENT, statement.encoded_change))[1:])
        members = ({_ID: id} if id else {}) | members
    else:
        _apply(members, _changes(statement.encoded_change, inserts=document is None))
    new_id = members.get(_ID)
    if (id and new_id != id) or (new_id and not id and type(decoded(new_id)) not in _SCALARS):
        raise Miss
    return joined(members)


def _seed(statement: WriteStatement) -> Members:
    if not _SCALARS.issuperset(map(type, statement.filter.values())):
        raise Miss
    members = Members()
    _apply(members, _changes(raw.enclose(raw.encoded_fields({"$set": statement.filter})), inserts=True))
    return members


def _changes(update: bytes, *, inserts: bool) -> _Changes:
    """In the order of their paths, which is the order in which MongoDB adds keys."""
    changes, paths, operators = _Changes(), [], list(raw.elements(update))
    if len({each.name for each in operators}) < len(operators):
        raise Miss
    for kind, operator, operands in operators:
        if kind != raw.DOCUMENT or operator not in _OPERATORS:
            raise Miss
        for each in raw.elements(operands):
            paths.append(path := tuple(each.name.split(b".")))
            if not all(key and not key.startswith(b"$") and not key.isdigit() for key in path):
                raise Miss
            if inserts or operator != b"$setOnInsert":
                changes.append((path, _OPERATORS[operator], b"%c%b" % (each.kind, each.payload)))
    if any(longer[: len(path)] == path for path, longer in pairwise(sorted(paths))):
        raise Miss
    return sorted(changes, key=lambda change: change[0])


def _apply(members: Members, changes: _Changes) -> None:
    for (name, *rest), operator, operand in changes:
        old = members.get(name)
        if not rest:
            new = operator(old, operand)
        elif old is None and operator is _unset:
            continue
        elif old is None or old[0] == raw.DOCUMENT:
            _apply(inner := members_of(old[1:]) if old else {}, [(tuple(rest), operator, operand)])
            if any(key.startswith(b"$") for key in inner):
                raise Miss
            new = document_value(inner)
        else:
            raise Miss
        if new is None:
            members.pop(name, None)
        else:
            members[name] = new
