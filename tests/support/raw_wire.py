"""Messages built by hand, sharing no code with the proxy's codec, for what no driver at hand will send."""

import socket
import struct
import zlib
from typing import NamedTuple

import bson
import google_crc32c
import snappy
from pymongo.compression_support import ZstdContext

OP_REPLY, OP_QUERY, OP_COMPRESSED, OP_MSG = 1, 2004, 2012, 2013
CHECKSUM, MORE_TO_COME, EXHAUST = 1, 2, 1 << 16
COMPRESSORS = {
    "noop": (0, bytes),
    "snappy": (1, snappy.compress),
    "zlib": (2, zlib.compress),
    "zstd": (3, ZstdContext.compress),
}


def framed(opcode, content, request_id=7):
    return struct.pack("<iiii", 16 + len(content), request_id, 0, opcode) + content


def body(command, db="admin"):
    return b"\0" + bson.encode({**command, "$db": db})


def sequence(name, documents):
    content = name.encode() + b"\0" + b"".join(map(bson.encode, documents))
    return b"\1" + struct.pack("<i", 4 + len(content)) + content


def msg(*sections, flags=0, request_id=7):
    content = struct.pack("<I", flags) + b"".join(sections)
    if not flags & CHECKSUM:
        return framed(OP_MSG, content, request_id)
    message = framed(OP_MSG, content + b"????", request_id)[:-4]
    return message + struct.pack("<I", google_crc32c.value(message))


def query(command, db="admin", collection="$cmd"):
    return framed(
        OP_QUERY, bytes(4) + f"{db}.{collection}\0".encode() + struct.pack("<ii", 0, -1) + bson.encode(command)
    )


def compressed(message, compressor, declared_size=None):
    _, request_id, _, opcode = struct.unpack_from("<iiii", message)
    compressor_id, compress = COMPRESSORS[compressor]
    size = len(message) - 16 if declared_size is None else declared_size
    return framed(OP_COMPRESSED, struct.pack("<iiB", opcode, size, compressor_id) + compress(message[16:]), request_id)


class Reply(NamedTuple):
    id: int
    response_to: int
    opcode: int
    flags: int
    body: dict


class RawConnection:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._reader = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(messages))

    def receive(self):
        """The next reply, or None if the connection has been closed. Of compressed replies, only zlib is read."""
        try:
            header = self._reader.read(16)
        except ConnectionResetError:
            return None
        if not header:
            return None
        length, reply_id, response_to, opcode = struct.unpack("<iiii", header)
        content, inner_opcode = self._reader.read(length - 16), opcode
        if opcode == OP_COMPRESSED:
            inner_opcode, content = struct.unpack_from("<i", content)[0], zlib.decompress(content[9:])
        start = 20 if inner_opcode == OP_REPLY else 5
        (flags,), (size,) = struct.unpack_from("<I", content), struct.unpack_from("<i", content, start)
        return Reply(reply_id, response_to, opcode, flags, bson.decode(content[start : start + size]))

    def ask(self, message):
        self.send(message)
        return self.receive()

    def command(self, command, db="admin"):
        return self.ask(msg(body(command, db))).body
