"""Cursor replies, taken apart and put together around a raw batch."""

import struct
from collections.abc import Mapping
from typing import Any, Final, NamedTuple

from bson import Int64
from bson.raw_bson import RawBSONDocument

from proxy.mongo import raw
from proxy.wire.frames import INT32

FIRST_BATCH_SIZE: Final = 101
"""MongoDB's default."""
MAX_BATCH_BYTES: Final = 16 * 2**20

# MongoDB begins a reply with its cursor, and that with its batch.
_CURSOR: Final = b"\3cursor\0"
_FIRST_BATCH: Final = b"\4firstBatch\0"
_BATCH_START: Final = 2 * INT32.size + len(_CURSOR) + len(_FIRST_BATCH)
_LENGTHS: Final = struct.Struct(f"<{INT32.size + len(_CURSOR)}xi{len(_FIRST_BATCH)}xi")
"""Of the cursor and of its batch."""
_CLOSED: Final = raw.encoded_fields({"id": Int64(0)})


class Page(NamedTuple):
    cursor_id: Int64
    namespace: str
    batch: bytes
    """A BSON array of documents."""

    @classmethod
    def of(cls, reply: Mapping[str, Any]) -> "Page":
        fields = {element.name: element for element in raw.elements(raw.bytes_of(reply["cursor"]))}
        batch = fields.get(b"firstBatch") or fields[b"nextBatch"]
        return cls(Int64(fields[b"id"].value), fields[b"ns"].value, batch.payload)

    @property
    def collection(self) -> str:
        return self.namespace.partition(".")[2]

    def reply(self, times: Mapping[str, Any], *, first: bool) -> bytes:
        """Written so that the batch is copied once."""
        name = raw.Element(raw.ARRAY, b"firstBatch" if first else b"nextBatch", b"")
        outer = success(times)
        inner = {"id": self.cursor_id, "ns": self.namespace}
        if "atClusterTime" in outer:  # Only a reply without a cursor has it at the top.
            inner["atClusterTime"] = outer.pop("atClusterTime")
        cursor = [bytes(name), self.batch, raw.encoded_fields(inner), b"\0"]
        opening = raw.Element(raw.DOCUMENT, b"cursor", INT32.pack(INT32.size + sum(map(len, cursor))))
        return raw.enclose(bytes(opening), *cursor, raw.encoded_fields(outer))


def whole_batch(reply: RawBSONDocument) -> bytes | None:
    """The documents of a first reply, as a BSON array. None if its cursor has more."""
    encoded = raw.bytes_of(reply)
    if encoded.endswith(_FIRST_BATCH, 0, _BATCH_START):
        end = _BATCH_START + INT32.unpack_from(encoded, _BATCH_START)[0]
        if encoded.startswith(_CLOSED, end):
            return encoded[_BATCH_START:end]
    page = Page.of(reply)
    return None if page.cursor_id else page.batch


def with_batch(reply: RawBSONDocument, batch: bytes) -> bytes:
    """A first reply with other documents."""
    encoded = raw.bytes_of(reply)
    if not encoded.endswith(_FIRST_BATCH, 0, _BATCH_START):
        return Page.of(reply)._replace(batch=batch).reply(times_of(reply), first=True)
    cursor, size = _LENGTHS.unpack_from(encoded)
    growth = len(batch) - size
    opening = (INT32.pack(len(encoded) + growth), _CURSOR, INT32.pack(cursor + growth), _FIRST_BATCH)
    return b"".join((*opening, batch, encoded[_BATCH_START + size :]))


def success(times: Mapping[str, Any]) -> dict[str, Any]:
    return {"ok": 1.0, **times}


def times_of(reply: Mapping[str, Any]) -> dict[str, Any]:
    """The fields by which a driver keeps its session causally consistent, and recovers a sharded transaction."""
    return {name: reply[name] for name in ("$clusterTime", "operationTime", "recoveryToken") if name in reply}


def without_cursor(reply: bytes) -> bytes:
    """A cursor reply that says that no more will come, and is otherwise the same."""

    def close(cursor: raw.Element) -> bytes:
        fields = (_CLOSED if each.name == b"id" else bytes(each) for each in raw.elements(cursor.payload))
        return bytes(cursor._replace(payload=raw.enclose(*fields)))

    return raw.enclose(*(close(each) if each.name == b"cursor" else bytes(each) for each in raw.elements(reply)))
