"""OP_COMPRESSED. A message never inflates past the size that it declares, and that size is checked first."""

import struct
import sys
import zlib
from collections.abc import Callable
from typing import NamedTuple

import cramjam

from proxy.wire.frames import HEADER, MIN_MESSAGE_BYTES, OP_COMPRESSED, MalformedMessage, MessageTooLarge, frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_ENVELOPE = struct.Struct("<iiB")
"""The original opcode, the size of the original without its header, and the compressor's id."""
_PAYLOAD_START = HEADER.size + _ENVELOPE.size


class _Compressor(NamedTuple):
    name: str
    deflate: Callable[[memoryview], bytes]
    inflate: Callable[[memoryview, int], bytes]


def _inflate_snappy(payload: memoryview, size: int) -> bytes:
    return bytes(cramjam.snappy.decompress_raw(payload)) if cramjam.snappy.decompress_raw_len(payload) == size else b""


_BY_ID = (
    _Compressor("noop", bytes, lambda payload, _: bytes(payload)),
    _Compressor("snappy", lambda data: bytes(cramjam.snappy.compress_raw(data)), _inflate_snappy),
    _Compressor(
        "zlib", lambda data: zlib.compress(data, 1), lambda data, size: zlib.decompressobj().decompress(data, size + 1)
    ),
    _Compressor("zstd", zstd.compress, lambda data, size: zstd.ZstdDecompressor().decompress(data, size + 1)),
)
NAMES = tuple(compressor.name for compressor in _BY_ID)


def envelope(message: bytes) -> tuple[int, int]:
    """The size of the message once inflated, and its compressor's id."""
    if len(message) < _PAYLOAD_START:
        raise MalformedMessage("a compressed message is cut short")
    _, size, compressor_id = _ENVELOPE.unpack_from(message, HEADER.size)
    if compressor_id >= len(_BY_ID):
        raise MalformedMessage(f"compressor {compressor_id} is unknown")
    return HEADER.size + size, compressor_id


def inflate(message: bytes, limit: int) -> bytes:
    length, compressor_id = envelope(message)
    if length > limit:
        raise MessageTooLarge(length, limit)
    if length < MIN_MESSAGE_BYTES:
        raise MalformedMessage(f"a message cannot inflate to {length} bytes")
    _, request_id, response_to, _ = HEADER.unpack_from(message)
    opcode, size, _ = _ENVELOPE.unpack_from(message, HEADER.size)
    compressor = _BY_ID[compressor_id]
    try:
        content = compressor.inflate(memoryview(message)[_PAYLOAD_START:], size)
    except (zlib.error, zstd.ZstdError, cramjam.DecompressionError) as error:
        raise MalformedMessage(f"a message is not valid {compressor.name}: {error}") from error
    if len(content) != size:
        raise MalformedMessage("a message does not inflate to the size that it declares")
    return frame(opcode, request_id, response_to, content)


def deflate(message: bytes, compressor_id: int) -> bytes:
    _, request_id, response_to, opcode = HEADER.unpack_from(message)
    content = memoryview(message)[HEADER.size :]
    fields = _ENVELOPE.pack(opcode, len(content), compressor_id)
    return frame(OP_COMPRESSED, request_id, response_to, fields, _BY_ID[compressor_id].deflate(content))
