"""Encoded values as trees, so that what an update does not change keeps its bytes."""

from collections.abc import Container, Mapping
from typing import Any

from proxy.engine.operators.fields import Value, fields_of
from proxy.engine.operators.operator import Miss
from proxy.mongo import raw

Members = dict[bytes, Value]
"""The values of a document or an array, by name."""


def members_of(document: bytes) -> Members:
    try:
        return {name: each[:1] + each[len(name) + 2 :] for name, each in fields_of(document).items()}
    except Miss:  # A repeated name.
        return {name: b"%c%b" % (kind, payload) for kind, name, payload in raw.elements(document)}


def joined(members: Mapping[bytes, Value]) -> bytes:
    return raw.enclose(*(b"%c%b\0%b" % (value[0], name, value[1:]) for name, value in members.items()))


def document_value(members: Mapping[bytes, Value]) -> Value:
    return b"%c%b" % (raw.DOCUMENT, joined(members))


def array_value(items: list[Value]) -> Value:
    return b"%c%b" % (raw.ARRAY, joined({b"%d" % at: item for at, item in enumerate(items)}))


def items_of(array: Value) -> list[Value]:
    return [b"%c%b" % (kind, payload) for kind, _, payload in raw.elements(array[1:])]


def only(members: Members, names: Container[bytes]) -> Members:
    return {name: value for name, value in members.items() if name in names}


def differing(first: Members, second: Members) -> list[bytes]:
    return [name for name in first | second if first.get(name) != second.get(name)]


def id_of(document: bytes) -> Any:
    return next(each.value for each in raw.elements(document) if each.name == b"_id")


def key_of(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def name_of(key: str) -> bytes:
    return key.encode(errors="surrogateescape")


def unordered(value: Value) -> Any:
    """Equal for two values that differ only in the order of keys."""
    if value[0] == raw.DOCUMENT:
        return {name: unordered(each) for name, each in members_of(value[1:]).items()}
    return list(map(unordered, items_of(value))) if value[0] == raw.ARRAY else value
