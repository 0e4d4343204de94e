"""A relay in front of mongod that shows each command to a test before it passes on."""

import socket
import struct
from contextlib import suppress

import bson

from tests.support.faults import FaultyRelay
from tests.support.raw_wire import CHECKSUM, OP_MSG

LOSE_REPLY = "lose the reply"


class CommandRelay(FaultyRelay):
    """Calls `on_command(command, by_client)`. A connection is the client's if its handshake names `application`.

    If that returns `LOSE_REPLY`, MongoDB runs the command, and the connection is closed in place of its reply.
    """

    def __init__(self, target_port, application, on_command):
        super().__init__(target_port)
        self._application, self._on_command = application.encode(), on_command
        self._lost_replies = set()

    def _pump(self, source, sink, are_requests):
        by_client = False
        with suppress(OSError), source.makefile("rb") as messages:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while len(header := messages.read(16)) == 16:
                length, request, answered, opcode = struct.unpack("<iiii", header)
                content = messages.read(length - 16)
                if (source, answered) in self._lost_replies or len(content) < length - 16:
                    break
                by_client = by_client or self._application in content
                if (
                    are_requests
                    and opcode == OP_MSG
                    and self._on_command(_command_in(content), by_client) == LOSE_REPLY
                ):
                    self._lost_replies.add((sink, request))
                sink.sendall(header + content)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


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
