"""Renames on encoded documents."""

from collections.abc import Iterable
from typing import Final

from proxy.mongo import raw
from proxy.wire.frames import INT32
from rewriting.language.functions import SCALAR
from rewriting.language.move_syntax import Move
from rewriting.language.syntax import Variable
from rewriting.logic import kinds

Fields = dict[bytes, bytes]
"""A document's encoded elements, by name."""

_NOT_SCALAR: Final = (raw.DOCUMENT, raw.ARRAY, raw.UNDEFINED, raw.NULL)
_LENGTH_AT: Final = INT32.unpack_from
_SIZES: Final = [
    -1 - raw.BEYOND_LENGTH[kind]
    if kind in raw.BEYOND_LENGTH
    else 1 + raw.FIXED_SIZE[kind]
    if kind in raw.FIXED_SIZE
    else None
    for kind in range(256)
]
"""By type: how far an element goes beyond its name. If negative, how far beyond what its own length says."""


class Unusual(Exception):
    """A document on which a rename does not simply fire, or a result that is not short and simple."""


def only_renames(move: Move) -> bool:
    if not move.is_basic or move.within or len(move.body) != 1 or len(move.head) != 1:
        return False
    (taken,), ((path, term),) = move.body, move.head
    takes_any = taken.kinds in (kinds.ANY, SCALAR) and not taken.tests
    return takes_any and isinstance(term, Variable) and path[0] != taken.path[0]


class Renamer:
    def __init__(self, moves: Iterable[Move]) -> None:
        self._moves = []
        for move in moves:
            source, target = _encoded(move.body[0].path), _encoded(move.head[0][0])
            refused = (raw.UNDEFINED,) if move.body[0].kinds == kinds.ANY else _NOT_SCALAR
            self._moves.append((source[0], source[1:], target, refused))
        self._old_names = [*dict.fromkeys(name + b"\0" for name, *_ in self._moves)]

    def may_rename(self, document: bytes) -> bool:
        """A search for the old names is quicker than a walk."""
        return max(map(document.find, self._old_names)) >= 0

    def rename(self, fields: Fields) -> None:
        """It runs for each document, so the commonest case makes no call."""
        for name, below, target, refused in self._moves:
            if name not in fields:
                continue
            element = _take_below(fields, name, below) if below else fields.pop(name)
            if element is None:
                continue
            if element[0] in refused:
                raise Unusual
            payload = element[element.index(0) :]
            if target[0] in fields or len(target) > 1:
                _put(fields, target, element[:1] + payload[1:])
            else:
                fields[target[0]] = element[:1] + target[0] + payload


def fields_of(document: bytes) -> Fields:
    """`raw.elements` for a document that MongoDB has checked, in a third of the time."""
    fields: Fields = {}
    position, last, index = 4, len(document) - 1, document.index
    while position < last:
        zero, size = index(0, position), _SIZES[document[position]]
        name = document[position + 1 : zero]
        if size is None or name in fields:
            raise Unusual
        end = zero + size if size > 0 else zero - size + _LENGTH_AT(document, zero + 1)[0]
        fields[name] = document[position:end]
        position = end
    return fields


def document_of(fields: Fields) -> bytes:
    return raw.enclose(b"".join(fields.values()))


def element_at(fields: Fields, path: tuple[bytes, ...]) -> bytes | None:
    """Raises `Unusual` for an array, there or on the way."""
    element = fields.get(path[0])
    if element is not None and element[0] == raw.ARRAY:
        raise Unusual
    if element is None or len(path) == 1:
        return element
    return element_at(fields_of(element[len(path[0]) + 2 :]), path[1:]) if element[0] == raw.DOCUMENT else None


def value_of(element: bytes, name: bytes) -> bytes:
    """Its type and payload."""
    return element[:1] + element[len(name) + 2 :]


def _encoded(path: tuple[str, ...]) -> tuple[bytes, ...]:
    return tuple(key.encode() for key in path)


def _take_below(fields: Fields, name: bytes, below: tuple[bytes, ...]) -> bytes | None:
    """Removes an element of a subdocument, and the subdocument too if that empties it."""
    element, start = fields[name], len(name) + 2
    if element[0] == raw.ARRAY:  # A filter looks into it, and a move does not.
        raise Unusual
    if element[0] != raw.DOCUMENT or below[0] not in (inner := fields_of(element[start:])):
        return None
    taken = _take_below(inner, below[0], below[1:]) if len(below) > 1 else inner.pop(below[0])
    if inner:
        fields[name] = element[:start] + document_of(inner)
    else:
        del fields[name]
    return taken


def _put(fields: Fields, path: tuple[bytes, ...], value: bytes) -> None:
    name, there = path[0], fields.get(path[0])
    if len(path) > 1:
        if there and there[0] != raw.DOCUMENT:
            raise Unusual
        inner = fields_of(there[len(name) + 2 :]) if there else {}
        _put(inner, path[1:], value)
        fields[name] = b"%c%b\0%b" % (raw.DOCUMENT, name, document_of(inner))
    elif there is None or there[0] == raw.NULL:
        fields[name] = b"%c%b\0%b" % (value[0], name, value[1:])
    elif there[0] == raw.UNDEFINED or (value[0] != raw.NULL and value_of(there, name) != value):
        raise Unusual
