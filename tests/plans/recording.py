"""A relay in front of mongod that keeps the commands which pass through it."""

import socket
import struct
from contextlib import suppress
from typing import NamedTuple

import bson

from tests.support.faults import FaultyRelay
from tests.support.raw_wire import CHECKSUM, OP_MSG


class Sent(NamedTuple):
    command: dict
    by_client: bool
    """False on the proxy's own connections."""


class RecordingRelay(FaultyRelay):
    """`sent` grows by each command. A connection is the client's if its handshake names `application`."""

    def __init__(self, target_port, application):
        super().__init__(target_port)
        self._application = application.encode()
        self.sent = []

    def _pump(self, source, sink, are_requests):
        if not are_requests:
            return super()._pump(source, sink, are_requests)
        by_client = False
        with suppress(OSError), source.makefile("rb") as requests:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while len(header := requests.read(16)) == 16:
                length, _, _, opcode = struct.unpack("<iiii", header)
                content = requests.read(length - 16)
                by_client = by_client or self._application in content
                if opcode == OP_MSG:
                    self.sent.append(Sent(_command_in(content), by_client))
                sink.sendall(header + content)
            sink.shutdown(socket.SHUT_RDWR)


def _command_in(content):
    """The body of an OP_MSG, with its document sequences as arrays."""
    body, sequences, position = {}, {}, 4
    end = len(content) - (4 if content[0] & CHECKSUM else 0)
    while position < end:
        (size,) = struct.unpack_from("<i", content, position + 1)
        section = content[position + 1 : position + 1 + size]
        if content[position] == 0:
            body = bson.decode(section)
        else:
            name, _, documents = section[4:].partition(b"\0")
            sequences[name.decode()] = bson.decode_all(documents)
        position += 1 + size
    return body | sequences
