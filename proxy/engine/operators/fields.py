"""An encoded document, taken apart into its elements by name, changed, and put together again."""

from typing import Any, Final

import bson
from bson.errors import InvalidBSON

from proxy.engine.operators.operator import Miss
from proxy.mongo import raw
from proxy.wire.frames import INT32
from proxy.wire.request import DECODED

Fields = dict[bytes, bytes]
"""Whole elements, by name."""
Path = tuple[bytes, ...]
Value = bytes
"""An element's type and payload, without its name."""

_LENGTH_AT: Final = INT32.unpack_from
_LENGTH: Final = INT32.pack
_SIZES: Final = [0] * 256
"""By type: how far an element goes beyond its name. If negative, how far beyond what its own length says."""
for _kind, _size in raw.FIXED_SIZE.items():
    _SIZES[_kind] = 1 + _size
for _kind, _size in raw.BEYOND_LENGTH.items():
    _SIZES[_kind] = -1 - _size


def encoded_path(path: tuple[str, ...]) -> Path:
    return tuple(key.encode() for key in path)


def fields_of(document: bytes) -> Fields:
    """`raw.elements` for a document that MongoDB has checked, in a third of the time."""
    fields: Fields = {}
    position, last, index = 4, len(document) - 1, document.index
    while position < last:
        zero = index(0, position)
        name, size = document[position + 1 : zero], _SIZES[document[position]]
        if size > 0:
            end = zero + size
        elif size:
            end = zero - size + _LENGTH_AT(document, zero + 1)[0]
        else:
            raise Miss
        if name in fields:
            raise Miss
        fields[name] = document[position:end]
        position = end
    return fields


def document_of(fields: Fields) -> bytes:
    content = b"".join(fields.values())
    return _LENGTH(len(content) + 5) + content + b"\0"


def value_at(fields: Fields, path: Path) -> Value | None:
    """An array on the way is a miss, since a filter looks into it and a move does not."""
    element = fields.get(path[0])
    if element is None:
        return None
    payload = element[len(path[0]) + 2 :]
    if len(path) == 1:
        return element[:1] + payload
    if element[0] == raw.ARRAY:
        raise Miss
    return value_at(fields_of(payload), path[1:]) if element[0] == raw.DOCUMENT else None


def take(fields: Fields, path: Path) -> Value | None:
    """Removes a value, and each subdocument on its way that this leaves empty."""
    name = path[0]
    element, start = fields.get(name), len(name) + 2
    if element is None or len(path) == 1:
        return element and fields.pop(name)[:1] + element[start:]
    if element[0] == raw.ARRAY:
        raise Miss
    if element[0] != raw.DOCUMENT or (taken := take(inner := fields_of(element[start:]), path[1:])) is None:
        return None
    if inner:
        fields[name] = element[:start] + document_of(inner)
    else:
        del fields[name]
    return taken


def put(fields: Fields, path: Path, value: Value) -> None:
    """A conflict with what is there is a miss."""
    name, there = path[0], fields.get(path[0])
    if len(path) > 1:
        if there and there[0] != raw.DOCUMENT:
            raise Miss
        inner = fields_of(there[len(name) + 2 :]) if there else {}
        put(inner, path[1:], value)
        fields[name] = b"%c%b\0%b" % (raw.DOCUMENT, name, document_of(inner))
    elif there is None or there[0] == raw.NULL:
        fields[name] = b"%c%b\0%b" % (value[0], name, value[1:])
    elif there[0] == raw.UNDEFINED or (value[0] != raw.NULL and value_at(fields, path) != value):
        raise Miss


def decoded(value: Value) -> Any:
    """A type that Python would take for another is a miss."""
    if value[0] == raw.STRING and value[5:].isascii():
        return value[5:-1].decode()
    if value[0] in (raw.UNDEFINED, raw.DB_POINTER, raw.SYMBOL):
        raise Miss
    try:
        return bson.decode(b"%b%c\0%b\0" % (INT32.pack(len(value) + 6), value[0], value[1:]), DECODED)[""]
    except InvalidBSON:
        raise Miss from None


def encoded(value: Any) -> Value:
    element = bson.encode({"": value})
    return element[4:5] + element[6:-1]
