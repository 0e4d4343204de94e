"""Sorting by keys whose order no collation changes: dates, numbers and ObjectIds."""

import heapq
import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import Final

from proxy.moving.quick.renaming import Fields, Unusual

_OBJECT_ID: Final = 0x07
_ID_START: Final = len(b"_id") + 2
_READERS: Final = {
    kind: (rank, struct.Struct(form).unpack_from)
    for kind, rank, form in ((0x01, 1, "<d"), (0x10, 1, "<i"), (0x12, 1, "<q"), (_OBJECT_ID, 2, "12s"), (0x09, 3, "<q"))
}
"""For doubles, both sizes of integer, ObjectIds and dates: the type's rank, and how to read a value."""


def _rank_and_number(element: bytes | None, start: int) -> tuple[int, float] | None:
    """None unless it is of a type that is sorted here."""
    if element is None or element[0] not in _READERS:
        return None
    rank, read = _READERS[element[0]]
    (value,) = read(element, start)
    if element[0] == _OBJECT_ID:
        return rank, int.from_bytes(value)
    return None if math.isnan(value) else (rank, value)


class SortOrder:
    def __init__(self, sort: Mapping[str, int]) -> None:
        self._keys = [(key.encode(), len(key.encode()) + 2, way) for key, way in sort.items()]

    def key(self, fields: Fields) -> list[float]:
        found: list[float] = []
        for name, start, way in self._keys:
            if (value := _rank_and_number(fields.get(name), start)) is None:
                raise Unusual
            found += (way * value[0], way * value[1])
        # An index has ties in the order of insertion, which `_id` mostly follows. Pages then do not overlap.
        (rank, number), way = _rank_and_number(fields.get(b"_id"), _ID_START) or (0, 0), self._keys[0][2]
        return [*found, way * rank, way * number]

    def merged(self, branches: Iterable[Iterable[Fields]]) -> Iterator[Fields]:
        """Each document once, though it has the key at two places, or moved from one to the other meanwhile."""
        seen = set()
        for fields in heapq.merge(*branches, key=self.key):
            if fields[b"_id"] not in seen:
                seen.add(fields[b"_id"])
                yield fields
