"""MongoDB's order of BSON values under the simple collation, read from their bytes, since decoding loses some of it."""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

from bson import Decimal128

from proxy.mongo import raw

SortKey = tuple[Any, ...]
"""Its first item ranks the value's type."""

_NUMBER: Final = 10
_DOUBLE: Final = struct.Struct("<d")


def sort_keys(array: bytes) -> list[SortKey]:
    """A key for each member of a raw array."""
    return [BY_TYPE[kind](payload) for kind, _, payload in raw.elements(array)]


@dataclass(slots=True)
class Descending:
    key: SortKey

    def __lt__(self, other: "Descending") -> bool:
        return other.key < self.key


def directed(keys: Sequence[SortKey], directions: Sequence[int]) -> list[Any]:
    """Keys that sort upwards as these do in those directions."""
    return [key if direction > 0 else Descending(key) for key, direction in zip(keys, directions, strict=True)]


def _document(payload: bytes) -> tuple[Any, ...]:
    keys = ((name, BY_TYPE[kind](value)) for kind, name, value in raw.elements(payload))
    return tuple((key[0], name, key) for name, key in keys)


def _signed(payload: bytes) -> int:
    return int.from_bytes(payload, "little", signed=True)


def _double(payload: bytes) -> SortKey:
    (number,) = _DOUBLE.unpack(payload)
    return (_NUMBER, 0) if math.isnan(number) else (_NUMBER, 1, number)


def _decimal(payload: bytes) -> SortKey:
    number = Decimal128.from_bid(payload).to_decimal()
    return (_NUMBER, 0) if number.is_nan() else (_NUMBER, 1, number)


def _scoped_code(payload: bytes) -> SortKey:
    end = 8 + _signed(payload[4:8])
    return (65, payload[8 : end - 1], _document(payload[end:]))


BY_TYPE: Final[Mapping[int, Callable[[bytes], SortKey]]] = {
    0xFF: lambda _: (-1,),
    0x06: lambda _: (0,),  # Undefined, which is also the key of `[]`.
    0x0A: lambda _: (5,),
    0x01: _double,
    0x10: lambda payload: (_NUMBER, 1, _signed(payload)),
    0x12: lambda payload: (_NUMBER, 1, _signed(payload)),
    0x13: _decimal,
    0x02: lambda payload: (15, payload[4:-1]),
    0x0E: lambda payload: (15, payload[4:-1]),
    0x03: lambda payload: (20, _document(payload)),
    0x04: lambda payload: (25, tuple(sort_keys(payload))),
    0x05: lambda payload: (30, len(payload), payload[4:]),
    0x07: lambda payload: (35, payload),
    0x08: lambda payload: (40, payload),
    0x09: lambda payload: (45, _signed(payload)),
    0x11: lambda payload: (47, int.from_bytes(payload, "little")),
    0x0B: lambda payload: (50, payload),
    0x0C: lambda payload: (55, len(payload), payload[4:]),
    0x0D: lambda payload: (60, payload[4:-1]),
    0x0F: _scoped_code,
    0x7F: lambda _: (127,),
}
