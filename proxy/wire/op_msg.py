"""OP_MSG: flags, one body, any number of document sequences in any order, and perhaps a checksum."""

import struct
from collections.abc import Iterator, Mapping, Sequence

import google_crc32c

from proxy.wire.frames import HEADER, INT32, OP_MSG, MalformedMessage, document_end, frame, id_of, read_name

CHECKSUM_PRESENT = 1
MORE_TO_COME = 2
EXHAUST_ALLOWED = 1 << 16
_UNKNOWN_REQUIRED_FLAGS = 0xFFFF & ~(CHECKSUM_PRESENT | MORE_TO_COME)

RawSequences = Mapping[str, Sequence[bytes]]
"""The document sequences of a message, by the name of their field, such as an insert's `documents`."""

_UINT32 = struct.Struct("<I")
_SECTIONS_START = HEADER.size + _UINT32.size
_BODY, _SEQUENCE = 0, 1
_OUTLINE = struct.Struct("<i8xiIB")
"""Length, opcode, flags, and the kind of the first section."""
_LONE_BODY = struct.Struct("<i8xiIBi")
"""The same, and the length of that section."""
_OPENING = struct.Struct("<iiiiIB")
"""The header, the flags, and the kind of the first section."""
_FIRST_KEY = _OUTLINE.size + INT32.size + 1


def ordinary_command(data: bytes) -> str | None:
    """The command's name, if the data is one whole OP_MSG with no flags and its body first, as nearly all are."""
    size = len(data)
    if size > _FIRST_KEY and _OUTLINE.unpack_from(data) == (size, OP_MSG, 0, _BODY):
        return data[_FIRST_KEY : data.find(0, _FIRST_KEY)].decode("utf-8", "replace")
    return None


def lone_body(data: bytes) -> bytes | None:
    """The body, if the data is one whole OP_MSG with no flags and nothing else, as nearly all are."""
    size = len(data)
    is_lone = size > _FIRST_KEY and _LONE_BODY.unpack_from(data) == (size, OP_MSG, 0, _BODY, size - _OUTLINE.size)
    return data[_OUTLINE.size :] if is_lone and not data[-1] else None


def encode(
    body: bytes, request_id: int, response_to: int = 0, flags: int = 0, sequences: RawSequences | None = None
) -> bytes:
    sections, size = [body], _OPENING.size + len(body)
    for field, documents in sequences.items() if sequences else ():
        name = field.encode() + b"\0"
        length = INT32.size + len(name) + sum(map(len, documents))
        sections += [bytes([_SEQUENCE]), INT32.pack(length), name, *documents]
        size += 1 + length
    return b"".join([_OPENING.pack(size, request_id, response_to, OP_MSG, flags, _BODY), *sections])


def flags_of(message: bytes) -> int:
    flags: int = _UINT32.unpack_from(message, HEADER.size)[0]
    return flags


def body_span(message: bytes) -> tuple[int, int]:
    spans = [(start, end) for kind, start, end in _sections(message) if kind == _BODY]
    if len(spans) != 1:
        raise MalformedMessage(f"a message needs one body, not {len(spans)}")
    return spans[0]


def sequences(message: bytes) -> dict[str, list[bytes]]:
    found: dict[str, list[bytes]] = {}
    for kind, start, end in _sections(message):
        if kind == _SEQUENCE:
            name, position = read_name(message, start + INT32.size, end)
            if name in found:
                raise MalformedMessage(f"the document sequence {name!r} occurs twice")
            found[name] = documents = []
            while position < end:
                following = document_end(message, position, end)
                documents.append(message[position:following])
                position = following
    return found


def verify(message: bytes) -> None:
    """Checks a message as MongoDB would. One that the proxy answers or rewrites is never checked by MongoDB."""
    flags = flags_of(message)
    if flags & _UNKNOWN_REQUIRED_FLAGS:
        raise MalformedMessage(f"a message has unknown required flags: {flags:#x}")
    if flags & CHECKSUM_PRESENT and _UINT32.pack(google_crc32c.value(message[:-4])) != message[-4:]:
        raise MalformedMessage("a message does not match its checksum")


def expecting_one_reply(message: bytes) -> bytes:
    """The same request, to be answered exactly once. An edited message drops its checksum."""
    if not flags_of(message) & (MORE_TO_COME | EXHAUST_ALLOWED):
        return message
    sections = memoryview(message)[_SECTIONS_START : _sections_end(message)]
    return frame(OP_MSG, id_of(message), 0, _UINT32.pack(0), sections)


def _sections_end(message: bytes) -> int:
    return len(message) - (_UINT32.size if flags_of(message) & CHECKSUM_PRESENT else 0)


def _sections(message: bytes) -> Iterator[tuple[int, int, int]]:
    position, limit = _SECTIONS_START, _sections_end(message)
    while position < limit:
        kind, start = message[position], position + 1
        if kind not in (_BODY, _SEQUENCE):
            raise MalformedMessage(f"a section is of unknown kind {kind}")
        # Like a document, a sequence begins with its length and ends with a zero, so one check serves both.
        position = document_end(message, start, limit)
        yield kind, start, position
