"""Message headers, and cutting a stream of bytes into messages.

A declared length is checked before anything is kept for it, and only bytes that have arrived take memory.
"""

import itertools
import struct

OP_REPLY = 1
OP_QUERY = 2004
OP_COMPRESSED = 2012
OP_MSG = 2013

HEADER = struct.Struct("<iiii")
"""Length, request id, the id that this message answers, opcode."""
INT32 = struct.Struct("<i")
MIN_MESSAGE_BYTES = HEADER.size + 4
MAX_MESSAGE_BYTES = 48_000_000

_ids = itertools.count(1)


class MalformedMessage(Exception):
    """The sender broke the protocol, so nothing more that it sends on this connection can be trusted."""


class MessageTooLarge(MalformedMessage):
    def __init__(self, size: int, limit: int) -> None:
        super().__init__(f"a message of {size} bytes passes the limit of {limit} (max_message_bytes)")


def next_id() -> int:
    return next(_ids) & 0x7FFFFFFF


def frame(opcode: int, request_id: int, response_to: int, *parts: bytes | memoryview) -> bytes:
    length = HEADER.size + sum(map(len, parts))
    return b"".join((HEADER.pack(length, request_id, response_to, opcode), *parts))


def opcode_of(message: bytes) -> int:
    opcode: int = INT32.unpack_from(message, 12)[0]
    return opcode


def id_of(message: bytes) -> int:
    request_id: int = INT32.unpack_from(message, 4)[0]
    return request_id


def document_end(message: bytes, start: int, limit: int) -> int:
    """Where the BSON document at `start` ends. Only its length and its last byte are checked."""
    if start + 5 > limit:
        raise MalformedMessage("a document is cut short")
    end: int = start + INT32.unpack_from(message, start)[0]
    if not start + 5 <= end <= limit or message[end - 1] != 0:
        raise MalformedMessage("a document's length does not fit its message")
    return end


def read_name(message: bytes, start: int, limit: int) -> tuple[str, int]:
    """The zero-terminated string at `start`, and the position after it."""
    end = message.find(0, start, limit)
    if end < 0:
        raise MalformedMessage("a name has no end")
    return message[start:end].decode(errors="replace"), end + 1


def take_message(received: bytearray, limit: int) -> bytes | None:
    """Remove the first message from the bytes received so far. None until all of it is there."""
    if len(received) < HEADER.size:
        return None
    (length,) = INT32.unpack_from(received)
    if length > limit:
        raise MessageTooLarge(length, limit)
    if length < MIN_MESSAGE_BYTES:
        raise MalformedMessage(f"a message cannot be {length} bytes long")
    if len(received) < length:
        return None
    with memoryview(received) as view:
        message = bytes(view[:length])
    del received[:length]
    return message
