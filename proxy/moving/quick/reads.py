"""Trying the quick way, and remembering the shapes of read for which it does not pay."""

import asyncio
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from bson import Int64
from bson.raw_bson import RawBSONDocument

from proxy.mongo import raw
from proxy.mongo.operation import SESSION_FIELDS, Command, Operation
from proxy.mongo.replies import MAX_BATCH_BYTES, Page
from proxy.moving.quick.finds import MOST_DOCUMENTS, QuickFind
from proxy.moving.quick.renaming import Unusual
from proxy.moving.sorting import SortedReads
from proxy.wire.frames import INT32
from rewriting.base.caches import Cache
from rewriting.moves.conditions import NEVER, PathTest
from rewriting.moves.reads.stored import StoredCollection

_REMEMBERED_SHAPES: Final = 2000
_LONGEST_PAUSE: Final = 64
_PASSED_ON: Final = frozenset({*SESSION_FIELDS, "comment", "readConcern", "collation", "maxTimeMS", "allowDiskUse"})
_OWN: Final[Mapping[str, type]] = {
    **dict.fromkeys(("filter", "sort", "projection"), dict),
    **dict.fromkeys(("skip", "limit", "batchSize"), int),
    "find": str,
    "singleBatch": bool,
}


@dataclass(slots=True)
class _Patience:
    """After each miss in a row, twice as many reads go the long way."""

    pause: int = 0
    left: int = 0

    def is_due(self) -> bool:
        self.left -= 1
        return self.left < 0

    def missed(self) -> None:
        self.left, self.pause = self.pause, min(2 * self.pause + 1, _LONGEST_PAUSE)


@dataclass(slots=True)
class _Shape:
    plan: QuickFind | None
    indexes: object
    whole: _Patience
    walk: _Patience


class QuickReads:
    def __init__(self, sorted_reads: SortedReads) -> None:
        self._sorted = sorted_reads
        self._shapes: Cache[Hashable, _Shape] = Cache(_REMEMBERED_SHAPES)

    async def find(self, operation: Operation, stored: StoredCollection) -> bytes | None:
        command = operation.command
        if operation.reads_snapshot:
            return None
        passed_on = {}
        for name, value in command.items():
            if name in _PASSED_ON:
                passed_on[name] = value
            elif not isinstance(value, _OWN.get(name, ())):
                return None
        filter, skip, limit = command.get("filter", {}), command.get("skip", 0), command.get("limit", 0)
        batch = command.get("batchSize", MOST_DOCUMENTS)
        if (
            min(skip, limit, batch - 1) < 0
            or skip + limit > MOST_DOCUMENTS
            or (command.get("singleBatch") and not limit)
        ):
            return None
        shape = self._shape(stored, filter, command.get("projection", {}), command.get("sort", {}))
        if (plan := shape.plan) is None or (tests := plan.tests(filter)) is None:
            return None
        count = limit and skip + limit
        ways = [] if plan.prefers_walk and count else [(self._whole, shape.whole)]
        for way, patience in [*ways, (self._walk, shape.walk)] if plan.can_walk and count else ways:
            if not patience.is_due():
                continue
            try:
                found, reply = await way(operation, plan, tests, count, raw.encoded_fields(passed_on))
                if len(found) - skip > batch:
                    raise Unusual
            except Unusual:
                patience.missed()
            else:
                patience.pause = 0
                return reply.holding(found[skip:])
        return None

    def _shape(self, stored: StoredCollection, filter: Command, projection: Command, sort: Command) -> _Shape:
        key = (stored.moves, stored.name, *filter, repr(projection), repr(sort))
        shape = self._shapes.get(key)
        if shape is None or (shape.indexes is not stored.indexes and shape.indexes != stored.indexes):
            plan = QuickFind.of(stored, filter, projection, sort)
            shape = self._shapes.put(key, _Shape(plan, stored.indexes, _Patience(), _Patience()))
        shape.indexes = stored.indexes
        return shape

    async def _whole(
        self, operation: Operation, plan: QuickFind, tests: Mapping[str, PathTest], count: int, options: bytes
    ) -> tuple[list[bytes], "_Reply"]:
        command = plan.whole(operation.command.get("filter", {}), tests, count)
        (reply,) = await _whole_replies(operation, [await operation.client.run(_with(command, options))])
        return plan.from_whole(reply.documents, count), reply

    async def _walk(
        self, operation: Operation, plan: QuickFind, tests: Mapping[str, PathTest], count: int, options: bytes
    ) -> tuple[list[bytes], "_Reply"]:
        key, way = next(iter(plan.sort.items()))
        branches = plan.branches(operation.command.get("filter", {}), tests, count)
        # They travel together, and MongoDB answers them in turn.
        answers = await asyncio.gather(*[operation.client.run(_with(each, options)) for each in branches])
        replies = await _whole_replies(operation, answers)
        # Documents that lack the key come first in ascending order, and no branch finds them.
        needs_proof = way > 0 and key not in tests
        if needs_proof and await self._sorted.keyless(operation, plan.stored, plan.key, answers[-1]) is not NEVER:
            raise Unusual
        batches = [reply.documents for reply in replies]
        return plan.from_branches(batches, count, complete=needs_proof or key in tests), replies[-1]


class _Reply:
    """MongoDB begins a reply with its cursor, and that with its batch."""

    _OPENING: Final = b"\3cursor\0"
    _BATCH: Final = b"\4firstBatch\0"
    _START: Final = 2 * INT32.size + len(_OPENING) + len(_BATCH)

    _CLOSED: Final = raw.encoded_fields({"id": Int64(0)})

    def __init__(self, encoded: bytes) -> None:
        self._encoded = encoded
        if not encoded.endswith(self._BATCH, 0, self._START) or len(encoded) > MAX_BATCH_BYTES // 2:
            raise Unusual
        self._size: int = INT32.unpack_from(encoded, self._START)[0]
        if not encoded.startswith(self._CLOSED, self._START + self._size):
            raise Unusual
        self.documents = raw.documents_in(encoded[self._START : self._START + self._size])

    def holding(self, documents: Sequence[bytes]) -> bytes:
        encoded, batch = self._encoded, raw.array_of(documents)
        growth, cursor = len(batch) - self._size, INT32.unpack_from(encoded, INT32.size + len(self._OPENING))[0]
        opening = (INT32.pack(len(encoded) + growth), self._OPENING, INT32.pack(cursor + growth), self._BATCH)
        return b"".join((*opening, batch, encoded[self._START + self._size :]))


def _with(command: Command, options: bytes) -> bytes:
    return raw.enclose(raw.encoded_fields(command), options)


async def _whole_replies(operation: Operation, answers: Sequence[RawBSONDocument]) -> list[_Reply]:
    try:
        return [_Reply(raw.bytes_of(answer)) for answer in answers]
    except Unusual:
        for answer in answers:
            await operation.kill(Page.of(operation.accept(answer)))
        raise
