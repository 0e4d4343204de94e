"""A command, whichever opcode carried it."""

from functools import cached_property
from typing import Any

import bson
from bson.codec_options import CodecOptions, DatetimeConversion
from bson.raw_bson import RawBSONDocument

from proxy.wire import op_msg, op_query
from proxy.wire.frames import (
    HEADER,
    INT32,
    OP_MSG,
    OP_QUERY,
    OP_REPLY,
    MalformedMessage,
    id_of,
    next_id,
    opcode_of,
    read_name,
)

DECODED: CodecOptions[dict[str, Any]] = CodecOptions(datetime_conversion=DatetimeConversion.DATETIME_AUTO)
"""Decodes every date, also those outside Python's range."""
RAW = CodecOptions(RawBSONDocument, datetime_conversion=DatetimeConversion.DATETIME_AUTO)


def command_name(message: bytes) -> str:
    """The first key of an uncompressed request's body, found without decoding it."""
    opcode = opcode_of(message)
    if opcode == OP_MSG:
        start, end = op_msg.body_span(message)
    elif opcode == OP_QUERY:
        _, start, end = op_query.command_span(message)
    else:
        raise MalformedMessage(f"opcode {opcode} is not supported: use a newer driver")
    first_type = start + INT32.size
    return read_name(message, first_type + 1, end)[0] if message[first_type] else ""


def reply_body(message: bytes) -> bytes:
    if body := op_msg.lone_body(message):
        return body
    start, end = op_query.reply_span(message) if opcode_of(message) == OP_REPLY else op_msg.body_span(message)
    return message[start:end]


def encode_reply(request: bytes, body: bytes) -> bytes:
    """Wraps a reply in the opcode of an uncompressed request. Only the request's header is read."""
    _, request_id, _, opcode = HEADER.unpack_from(request)
    return (op_query.encode_reply if opcode == OP_QUERY else op_msg.encode)(body, next_id(), request_id)


class Request:
    """An uncompressed request with valid lengths and checksum. Its documents are decoded only on demand."""

    def __init__(self, message: bytes) -> None:
        self.message = message
        self.legacy = self.more_to_come = False
        """With `more_to_come` the client expects no reply, as for a write with `w: 0`."""
        if (body := op_msg.lone_body(message)) and body[INT32.size]:
            self.raw = body
            self.name = body[INT32.size + 1 : body.index(0, INT32.size + 1)].decode(errors="replace")
            return
        self.name = command_name(message)
        self.legacy = opcode_of(message) == OP_QUERY
        if not self.legacy:
            op_msg.verify(message)
            self.more_to_come = bool(op_msg.flags_of(message) & op_msg.MORE_TO_COME)

    @cached_property
    def raw(self) -> bytes:
        """The body's BSON, which holds `$db` whatever the opcode."""
        if self.legacy:
            database, start, end = op_query.command_span(self.message)
            return op_query.with_database(self.message[start:end], database)
        start, end = op_msg.body_span(self.message)
        return self.message[start:end]

    @cached_property
    def body(self) -> dict[str, Any]:
        """Raises `InvalidBSON`, which the server turns into an error reply."""
        return bson.decode(self.raw, DECODED)

    @cached_property
    def sequences(self) -> dict[str, list[bytes]]:
        """The raw documents sent beside the body, by field, such as an insert's `documents`."""
        return {} if self.legacy else op_msg.sequences(self.message)

    @property
    def database(self) -> str:
        """Empty if the client named none."""
        database = self.body.get("$db")
        return database if isinstance(database, str) else ""

    def with_body(self, body: dict[str, Any]) -> bytes:
        """The message with another body, no sequences and no checksum."""
        if self.legacy:
            command = {key: value for key, value in body.items() if key != "$db"}
            return op_query.encode_query(bson.encode(command), self.database, id_of(self.message))
        flags = op_msg.flags_of(self.message) & ~op_msg.CHECKSUM_PRESENT
        return op_msg.encode(bson.encode(body), id_of(self.message), flags=flags)
