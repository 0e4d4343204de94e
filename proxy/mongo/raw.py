"""Reading and building BSON without decoding it, so that what a client or MongoDB wrote passes through unchanged."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Final, NamedTuple

import bson
from bson.errors import InvalidBSON
from bson.raw_bson import RawBSONDocument

from proxy.base.errors import Code
from proxy.wire.frames import INT32
from proxy.wire.request import DECODED, RAW

DOUBLE: Final = 0x01
STRING: Final = 0x02
DOCUMENT: Final = 0x03
ARRAY: Final = 0x04
BINARY: Final = 0x05
UNDEFINED: Final = 0x06
OBJECT_ID: Final = 0x07
BOOL: Final = 0x08
DATE: Final = 0x09
NULL: Final = 0x0A
_REGEX: Final = 0x0B
DB_POINTER: Final = 0x0C
SYMBOL: Final = 0x0E
SCOPED_CODE: Final = 0x0F
INT: Final = 0x10
TIMESTAMP: Final = 0x11
LONG: Final = 0x12
DECIMAL: Final = 0x13

FIXED_SIZE: Final = {1: 8, 6: 0, 7: 12, 8: 1, 9: 8, 10: 0, 16: 4, 17: 8, 18: 8, 19: 16, 0x7F: 0, 0xFF: 0}
BEYOND_LENGTH: Final = {2: 4, 3: 0, 4: 0, 5: 5, 12: 16, 13: 4, 14: 4, 15: 0}
"""For the types that begin with a length, how many of their bytes it leaves out."""
_LENIENT: Final[bson.CodecOptions[dict[str, Any]]] = DECODED.with_options(
    unicode_decode_error_handler="surrogateescape"
)


class Element(NamedTuple):
    kind: int
    name: bytes
    payload: bytes

    def __bytes__(self) -> bytes:
        return b"%c%b\0%b" % self

    @property
    def key(self) -> str:
        return self.name.decode(errors="surrogateescape")

    @property
    def value(self) -> Any:
        """Decoded, except that a document with `$ref` and `$id` stays a dict and keeps its order."""
        if self.kind == DOCUMENT:
            return decode(self.payload)
        if self.kind == ARRAY:
            return [item.value for item in elements(self.payload)]
        try:
            return bson.decode(enclose(b"%c\0%b" % (self.kind, self.payload)), _LENIENT)[""]
        except InvalidBSON:  # MongoDB stores more than pymongo reads, such as a UUID of the wrong length.
            return self.payload


def elements(document: bytes) -> Iterator[Element]:
    """The elements of a document or an array, repeated names included. Raises `InvalidBSON`."""
    position, last = INT32.size, len(document) - 1
    while position < last:
        kind, start = document[position], document.find(0, position + 1) + 1
        if kind in FIXED_SIZE:
            end = start + FIXED_SIZE[kind]
        elif kind in BEYOND_LENGTH and start + INT32.size <= last:
            end = start + INT32.unpack_from(document, start)[0] + BEYOND_LENGTH[kind]
        elif kind == _REGEX:
            end = document.find(0, document.find(0, start) + 1) + 1
        else:
            raise InvalidBSON("an element is of an unknown type, or is cut short")
        if not position < start <= end <= last:
            raise InvalidBSON("an element overruns its document")
        yield Element(kind, document[position + 1 : start - 1], document[start:end])
        position = end


def decode(document: bytes) -> dict[str, Any]:
    """Whatever MongoDB would accept is decoded, though not always exactly."""
    if b"$ref\0" not in document:
        with suppress(InvalidBSON):
            return bson.decode(document, _LENIENT)
    return {element.key: element.value for element in elements(document)}


def decode_all(documents: Sequence[bytes]) -> list[dict[str, Any]]:
    """Faster than one at a time."""
    joined = b"".join(documents)
    if b"$ref\0" not in joined:
        with suppress(InvalidBSON):
            return bson.decode_all(joined, _LENIENT)
    return list(map(decode, documents))


def require_exact(document: bytes, decoded: Mapping[str, Any] | None = None) -> None:
    """`decoded`, which may have been edited since, saves decoding it again."""
    with suppress(bson.errors.BSONError, UnicodeError):
        if decoded is not None and bson.encode(decoded) == document:
            return
    if not decodes_exactly(document):
        raise Code.CommandNotSupported.error(
            "a command cannot be rewritten if it has a repeated key, a deprecated BSON type, or text that is not UTF-8"
        )


def decodes_exactly(document: bytes) -> bool:
    """False if decoding loses something: a repeated key, a deprecated type, or text that is not UTF-8."""
    try:
        # Only the top level of a document has its `_id` moved to the front.
        return bson.encode({"": decode(document)})[INT32.size + 2 : -1] == document
    except (bson.errors.BSONError, UnicodeError):
        return False


def bytes_of(document: RawBSONDocument) -> bytes:
    return bytes(document.raw)


def wrap(document: bytes) -> RawBSONDocument:
    """A value that is encoded as exactly these bytes."""
    return RawBSONDocument(document, RAW)


def enclose(*content: bytes) -> bytes:
    """The document that holds these encoded elements."""
    return b"".join((INT32.pack(sum(map(len, content)) + INT32.size + 1), *content, b"\0"))


def encoded_fields(fields: Mapping[str, Any]) -> bytes:
    return bson.encode(fields)[INT32.size : -1]


def extended(document: bytes, fields: Mapping[str, Any]) -> bytes:
    return enclose(document[INT32.size : -1], encoded_fields(fields))


def array_of(documents: Iterable[bytes]) -> bytes:
    content = b"".join(map(b"\3%d\0%b".__mod__, enumerate(documents)))
    return b"%b%b\0" % (INT32.pack(INT32.size + len(content) + 1), content)


def documents_in(array: bytes) -> list[bytes]:
    """The members of an array that MongoDB filled with documents."""
    found = []
    position, last, length_at = INT32.size, len(array) - 1, INT32.unpack_from
    while position < last:
        start = array.index(0, position) + 1
        position = start + length_at(array, start)[0]
        found.append(array[start:position])
    return found
