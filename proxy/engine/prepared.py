"""Prepared reads. A message that differs from a recent one only in constants and session goes straight to its plan.

Such a message has the same length, and the same bytes everywhere else. So it has the same flag, binding and shape, and
one comparison stands for all the steps that find those. The plan then runs with the reader that served before. If that
reader cannot serve, the read takes the whole way after all.
"""

import struct
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any, Final, NamedTuple

import bson
from bson.errors import InvalidBSON

from proxy.base.tracing import Trace, counters, plans
from proxy.cursors.registry import Cursors
from proxy.engine.operators.operator import Execution, LongRead, Miss, Operator
from proxy.engine.planner import Planned
from proxy.engine.readers import NotLatest, NoTransaction, Reader
from proxy.engine.shapes import Derivation
from proxy.engine.statements.statement import Statement
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.server.exchange import Client, Request
from proxy.wire import op_msg

_SECONDS: Final = 1.0
"""After this long a read takes the whole way again, and so notices new indexes, statistics and members."""
_MOST_READS: Final = 2000
_LONGEST_MESSAGE: Final = 4096
_MOST_PATTERNS_OF_ONE_LENGTH: Final = 16
_MOST_STRINGS: Final = 4
"""More strings than this hardly ever have the same lengths again."""
_OF_THE_SESSION: Final = ("lsid", "$clusterTime")
_MARGINS: Final = {raw.STRING: (4, 1), raw.BINARY: (5, 0)}
"""The bytes before and after a value's content, which give its length."""
_MESSAGE_ID: Final = (4, 12)

Steps = tuple[str | int, ...]
ReaderFor = Callable[[Operation], Reader]
Prepare = Callable[[Planned, ReaderFor | None, str], None]
"""`PreparedReads.add`, for one request."""


@dataclass(slots=True)
class PreparedRead:
    statement: Statement
    root: Operator
    reader: ReaderFor | None
    """None if the message is relayed."""
    constants: Sequence[Steps]
    """Where the command has them."""
    derived: Sequence[Derivation]
    common: frozenset[object]
    """The values that another plan may suit."""
    plan: str
    counts: Sequence[tuple[str, int]]
    in_force: object
    expires: float


class _Scalar(NamedTuple):
    steps: Steps
    value: Any
    start: int
    end: int


class PreparedReads:
    def __init__(self, cursors: Cursors, keeps_cursors: bool, slow_ms: int) -> None:
        self._cursors = cursors
        self._keeps_cursors = keeps_cursors
        self._slow_ms = slow_ms
        self._patterns: dict[int, dict[str, struct.Struct]] = {}
        """By the length of a message. A pattern unpacks the bytes that must be the same, and skips the others."""
        self._reads: dict[object, PreparedRead] = {}

    def find(self, client: Client, message: bytes, in_force: object) -> PreparedRead | None:
        """`in_force` stands for the rules and the catalog's contents."""
        if patterns := self._patterns.get(len(message)):
            for pattern in patterns.values():
                read = self._reads.get((pattern, pattern.unpack(message), client.app_name, client.address))
                if read and read.in_force == in_force and time.monotonic() < read.expires:
                    return read
        return None

    def add(self, request: Request, in_force: object, planned: Planned, reader: ReaderFor | None, plan: str) -> None:
        """For a read that has just been answered with a plan from the cache."""
        message, statement, shape = request.message, planned.statement, planned.shape
        if len(message) > _LONGEST_MESSAGE or b"$ref\0" in message or op_msg.lone_body(message) is None:
            return
        if sum(isinstance(each, str) for each in shape.constants) > _MOST_STRINGS:
            return
        if bson.encode(statement.command) != request.raw:
            return
        scalars = list(_scalars(request.raw, statement.command, len(message) - len(request.raw), ()))
        by_identity = {id(each.value): each for each in scalars}
        constants = [by_identity[id(each)] for each in shape.constants]
        holes = [each for number, each in enumerate(constants) if number not in planned.fixed]
        holes += [each for each in scalars if each.steps[0] in _OF_THE_SESSION]
        pattern = self._pattern(len(message), sorted([_MESSAGE_ID, *((each.start, each.end) for each in holes)]))
        counts = [("plan_cache_hits", 1)]
        if planned.statistics.summary is not None:
            counts += [("pruned_queries", 1), ("skipped_partitions", planned.physical.skipped)]
        client = statement.operation.client
        self._reads[pattern, pattern.unpack(message), client.app_name, client.address] = PreparedRead(
            statement,
            planned.physical.root,
            reader,
            [each.steps for each in constants],
            planned.physical.derived,
            shape.common,
            plan,
            counts,
            in_force,
            time.monotonic() + _SECONDS,
        )

    def _pattern(self, length: int, holes: Sequence[tuple[int, int]]) -> struct.Struct:
        if len(self._reads) >= _MOST_READS:
            self._reads, self._patterns = {}, {}
        ends = [0, *(end for _, end in holes)]
        parts = (f"{start - last}s{end - start}x" for last, (start, end) in zip(ends, holes, strict=False))
        format, patterns = f"{''.join(parts)}{length - ends[-1]}s", self._patterns.setdefault(length, {})
        if format not in patterns:
            if len(patterns) >= _MOST_PATTERNS_OF_ONE_LENGTH:
                del patterns[next(iter(patterns))]
            patterns[format] = struct.Struct(format)
        return patterns[format]

    async def run(self, read: PreparedRead, client: Client, request: Request) -> bytes | None:
        """None if the message is to be relayed. Raises `Miss` if it must take the whole way."""
        statement, trace, reply = read.statement, Trace(read.plan), None
        if read.reader is None:
            plans[read.root.name] += 1
        else:
            try:
                command: Any = bson.decode(request.raw)
            except InvalidBSON:  # Such as text that is not UTF-8, or a date that Python lacks.
                raise Miss from None
            constants = [reduce(getitem, steps, command) for steps in read.constants]
            if read.common and not read.common.isdisjoint(constants):
                raise Miss
            for function, number in read.derived:
                constants.append(function(constants[number]))
            reader = read.reader(Operation(client, command))
            try:
                reply = await read.root.run(Execution(statement, constants, reader, self._cursors, self._keeps_cursors))
            except (LongRead, NotLatest, NoTransaction):
                read.expires = 0.0
                raise Miss from None
            except BaseException:
                trace.finish(statement.name, statement.namespace, self._slow_ms, failed=True)
                raise
            plans[reader.name] += 1
        plans["prepared"] += 1
        for name, count in read.counts:
            counters[name] += count
        trace.finish(statement.name, statement.namespace, self._slow_ms, failed=False)
        return reply


def _scalars(encoded: bytes, decoded: Any, start: int, steps: Steps) -> Iterator[_Scalar]:
    """The scalars of a document or an array, each with the place of its content in the message."""
    position = start + 4
    for number, (kind, name, payload) in enumerate(raw.elements(encoded)):
        step = number if isinstance(decoded, list) else name.decode()
        position += len(name) + 2
        if kind in (raw.DOCUMENT, raw.ARRAY):
            yield from _scalars(payload, decoded[step], position, (*steps, step))
        elif kind in _MARGINS or kind in raw.FIXED_SIZE:
            before, after = _MARGINS.get(kind, (0, 0))
            yield _Scalar((*steps, step), decoded[step], position + before, position + len(payload) - after)
        position += len(payload)
