"""OP_QUERY and OP_REPLY, which drivers still use for the first handshake and sometimes for a login."""

import struct

import bson

from proxy.wire.frames import (
    HEADER,
    INT32,
    OP_QUERY,
    OP_REPLY,
    MalformedMessage,
    document_end,
    frame,
    read_name,
)

_REPLY_FIELDS = struct.Struct("<iqii")
"""Flags, cursor id, starting position, number of documents."""
_AWAIT_CAPABLE = 8
_SKIP_AND_LIMIT = struct.Struct("<ii")
_COMMANDS = ".$cmd"
_WRAPPERS = (b"$query\x00", b"query\x00")


def command_span(message: bytes) -> tuple[str, int, int]:
    """The database, and where the command lies once it is out of its `$query` wrapper."""
    namespace, position = read_name(message, HEADER.size + INT32.size, len(message))
    if not namespace.endswith(_COMMANDS):
        raise MalformedMessage("OP_QUERY is supported for commands only: use a newer driver")
    start = position + _SKIP_AND_LIMIT.size
    end = document_end(message, start, len(message))
    first_key = start + INT32.size + 1
    for wrapper in _WRAPPERS:
        # The wrapper's BSON type is ignored. MongoDB also unwraps an array, and would then run a command that the proxy
        # had not seen.
        if message.startswith(wrapper, first_key, end):
            start = first_key + len(wrapper)
            end = document_end(message, start, end)
            break
    return namespace.removesuffix(_COMMANDS), start, end


def with_database(command: bytes, database: str) -> bytes:
    """The command as OP_MSG would carry it."""
    elements = command[INT32.size : -1] + bson.encode({"$db": database})[INT32.size :]
    return INT32.pack(INT32.size + len(elements)) + elements


def encode_query(command: bytes, database: str, request_id: int) -> bytes:
    namespace = f"{database}{_COMMANDS}\0".encode()
    return frame(OP_QUERY, request_id, 0, INT32.pack(0), namespace, _SKIP_AND_LIMIT.pack(0, -1), command)


def encode_reply(body: bytes, request_id: int, response_to: int) -> bytes:
    return frame(OP_REPLY, request_id, response_to, _REPLY_FIELDS.pack(_AWAIT_CAPABLE, 0, 0, 1), body)


def reply_span(message: bytes) -> tuple[int, int]:
    start = HEADER.size + _REPLY_FIELDS.size
    return start, document_end(message, start, len(message))
