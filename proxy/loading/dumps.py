"""The BSON files of `mongodump`: one document after another, each of which begins with its length."""

import io
from collections.abc import Iterator
from typing import Final

import bson
from bson.errors import BSONError

from proxy.base.text_files import look_ahead
from proxy.loading.documents import MAX_BYTES, BadRecord, Record, check_storable
from summaries.base.documents import LENIENT

HEAD_BYTES: Final = 9
"""The bytes that begin a typical BSON document: its length, a type, and the key `_id`."""

_LENGTH_BYTES: Final = 4
# MongoDB's own documents may be a little larger than those that it takes from a client.
_LENGTHS: Final = range(5, MAX_BYTES + 2**14 + 1)


def begins_with_id(head: bytes) -> bool:
    return _length(head) in _LENGTHS and head[5:HEAD_BYTES] == b"_id\0"


def recognise_dump(stream: io.BufferedReader) -> tuple[bool, io.BufferedReader]:
    """Whether a stream is BSON, and the same stream from its start."""
    head, stream = look_ahead(stream, HEAD_BYTES)
    if begins_with_id(head) or _length(head) not in _LENGTHS:
        return begins_with_id(head), stream
    # The first four bytes of UTF-16 text can pass for a length too, so decode a whole document to be sure.
    first, stream = look_ahead(stream, _length(head))
    try:
        bson.decode(first, LENIENT)
    except BSONError:
        return False, stream
    return True, stream


def read_dump(stream: io.BufferedReader) -> Iterator[Record | BadRecord]:
    """The documents of a dump, with their bytes unchanged. A record's `line` is its number in the file."""
    number = offset = 0
    while head := stream.read(_LENGTH_BYTES):
        number += 1
        if len(head) == _LENGTH_BYTES and _length(head) not in _LENGTHS:
            yield BadRecord(number, f"byte {offset:,} does not begin a BSON document; skipped the rest of the file")
            return
        raw = head + stream.read(max(0, _length(head) - _LENGTH_BYTES))
        if len(raw) < max(_length(head), _LENGTH_BYTES):
            yield BadRecord(number, "the file ends inside it")
            return
        try:
            document = bson.decode(raw, LENIENT)
            check_storable(document, raw)
        except BSONError as error:
            yield BadRecord(number, f"the document at byte {offset:,} is not valid BSON: {error}")
        except ValueError as error:
            yield BadRecord(number, str(error))
        else:
            yield Record(number, document, raw, set())
        offset += len(raw)


def _length(head: bytes) -> int:
    return int.from_bytes(head[:_LENGTH_BYTES], "little")
