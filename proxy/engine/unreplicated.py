"""Reading without a snapshot, as on a standalone server.

A scan can miss a document only if that changes its stored form meanwhile. So two scans in a row miss it only if it
changes twice. A short `find` is sent twice, and stands if both give the same documents. Any other read first lists its
`_id`s twice, and is then made through the index on `_id`, which no move affects.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Any, Final

from bson.raw_bson import RawBSONDocument

from proxy.base.tracing import Trace, plans
from proxy.engine.operators.operator import LongRead
from proxy.engine.planner import Planned, Planner
from proxy.engine.readers import Reader
from proxy.engine.shapes import Shape
from proxy.engine.statements.statement import Statement
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation, document_at, fields_of
from proxy.mongo.replies import whole_batch
from rewriting.moves.reads.pushdown import push_down
from rewriting.query.reach import read_by_filter

_ATTEMPTS: Final = 3
_MOST_IDS: Final = 50_000
_MOST_ID_BYTES: Final = 4 * 2**20


class RepeatingReader(Reader):
    name = "repeated"

    def __init__(self, operation: Operation) -> None:
        super().__init__(operation, expires=True)

    async def read(self, commands: Sequence[Command]) -> list[RawBSONDocument]:
        for _ in range(_ATTEMPTS):
            replies = await super().read([*commands, *commands])
            batches = list(map(whole_batch, replies))
            if None in batches:
                await self.kill_all(replies)
                break
            first, second = batches[: len(commands)], batches[len(commands) :]
            if first == second or list(map(_ids, first)) == list(map(_ids, second)):
                return replies[len(commands) :]
        raise LongRead


def _ids(batch: bytes | None) -> list[bytes]:
    documents = raw.documents_in(batch or b"")
    return [
        next((bytes(each) for each in raw.elements(document) if each.name == b"_id"), document)
        for document in documents
    ]


async def answer(planner: Planner, planned: Planned, run: Callable[[Planned, Reader], Awaitable[bytes]]) -> bytes:
    statement, original = planned.statement, planned.statement.original
    operation, own = statement.operation, statement.binding.own
    if own.view or statement.binding.is_virtual or statement.has_special_index or not _may_use_an_index(statement):
        return await run(planned, Reader(operation))
    if original.name == "find" and document_at(original.command, "projection").get("_id", 1) in (1, True):
        with suppress(LongRead):
            return await run(planned, RepeatingReader(operation))
    logical = (
        planned.logical or (await planner.plan_with(statement, planned.shape, planned.statistics, Trace())).logical
    )
    assert logical is not None
    filter = logical.rewritten.or_never if logical.rewritten else None
    ids = None if filter is None else await _listed(statement, push_down(filter, own.moves, own.indexes).stored)
    plans["listed"] += 1
    command = statement.command | {"hint": {"$natural": 1} if ids is None else {"_id": 1}}
    hinted = type(statement)(operation, command, statement.binding, statement.encoded).standing_for(statement)
    known = replace(planned.statistics, candidates=ids, paths=None)
    return await run(await planner.plan_with(hinted, Shape.unique(), known, Trace()), Reader(operation))


def _may_use_an_index(statement: Statement) -> bool:
    """Whether the collection has one that MongoDB could choose, beside that on `_id`."""
    own = statement.binding.own
    leading = {next(iter(index["key"])).partition(".")[0] for index in own.indexes} - {"_id"}
    if not leading or statement.command.get("hint"):
        return False
    if statement.name != "find" or not statement.query.is_plain or "$**" in leading:
        return True
    keys = {*read_by_filter(statement.filter), *(key.partition(".")[0] for key in statement.sort)}
    return not leading.isdisjoint(keys.union(*(group.keys for group in own.moves.groups_of(keys))))


async def _listed(statement: Statement, filter: Command) -> list[Any] | None:
    """The `_id`s that either of two scans finds. None if the read had better scan the whole collection."""
    if not filter or any(word in statement.encoded for word in (b"$where\0", b"$sampleRate\0", b"$rand\0", b"$$NOW")):
        return None
    find = {"find": statement.collection, "filter": filter, "projection": {"_id": 1}, "limit": _MOST_IDS + 1}
    find |= fields_of(statement.command, "collation", "let") | {"batchSize": _MOST_IDS + 2}
    found: dict[bytes, None] = {}
    for _ in range(2):
        async with aclosing(statement.operation.scan(find)) as batches:
            async for batch in batches:
                found |= dict.fromkeys(batch)
        if len(found) > _MOST_IDS or sum(map(len, found)) > _MOST_ID_BYTES:
            return None
    return [raw.wrap(document)["_id"] for document in found] if all(map(raw.decodes_exactly, found)) else None
