"""The documents that one statement selects, and the ways to get hold of them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final

from proxy.base.errors import Code
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation, fields_of
from proxy.moving.translation import TwinRead, as_stages, as_stored
from proxy.writes.statements import MODIFY, WriteFailed, WriteOutcome, WriteStatement
from proxy.writes.steps import WriteSteps
from rewriting.moves.conditions import ALWAYS, NO_DOCUMENT, Filter, every, none
from rewriting.moves.expressions import Expression, at, same
from rewriting.moves.reach import EVERY_KEY, read_by_filter
from rewriting.moves.reads.pipelines import Translator
from rewriting.moves.reads.pushdown import split
from rewriting.moves.reads.stored import StoredCollection, no_others

_ON_EVERY_SHARD: Final[Filter] = {"__mongoreason": {"$in": []}}
"""No document passes, and mongos still asks each shard that the rest of the filter leads to."""
_SEEN: Final = "__mongoreason_seen"


@dataclass(frozen=True)
class WriteSelection:
    steps: WriteSteps
    statement: WriteStatement
    stored: StoredCollection
    filter: Filter
    """On current forms. The client's own, unless `->` rules have rewritten it."""
    hint: Any
    uninferred: Filter | None
    """If they have, the conditions that they left alone."""

    @property
    def is_inferred(self) -> bool:
        return self.uninferred is not None

    @property
    def guard(self) -> Filter:
        """Quick to parse, but it turns away a document that a conflict leaves as it is."""
        moves = self.stored.moves
        # Its test of a default's key could match in an array, and so give the positional `$` a position.
        return moves.current if moves and self.statement.is_positional else moves.surely_current

    async def send(self, filter: Filter, **changes: Any) -> WriteOutcome:
        return await self.steps.own(self.statement, self.statement.selecting(filter, **changes))

    async def send_to_none(self, **changes: Any) -> WriteOutcome:
        """MongoDB checks the statement, or answers from its record of an earlier attempt."""
        never = _ON_EVERY_SHARD if self.steps.sharded and self.steps.is_retryable else NO_DOCUMENT
        mistaken = self.statement.removes and self.statement.is_upsert
        return await self.send(every([self.statement.filter, never]), upsert=mistaken or None, **changes)

    async def upsert(self) -> WriteOutcome:
        """The new document takes the equalities of the client's filter. One that has just appeared is updated."""
        guard = NO_DOCUMENT if self.is_inferred or self.statement.is_positional else self.stored.moves.plainly_current
        return await self.send(
            {"$and": [self.statement.filter, guard]} if guard else self.statement.filter, upsert=True
        )

    def only(self, id: Any) -> Filter:
        collated = {"$expr": same("$_id", {"$literal": id})} if "collation" in self.statement.fields else ALWAYS
        return {"_id": {"$eq": id}} | collated

    def narrowed(self, id: Any) -> WriteSelection:
        return replace(self, filter=every([self.only(id), self.filter]), hint=None)

    @cached_property
    def exact(self) -> Filter | None:
        """A filter on stored keys that selects the same."""
        count = as_stored("count", {"query": self.filter}, self.stored)
        return None if count is None else count["query"]

    @property
    def unmoved(self) -> Filter:
        """The conditions that hold of the stored document too, and so those on the shard key."""
        return split(self.filter if self.uninferred is None else self.uninferred, self.stored.moves).plain

    async def ids(self, limit: int = 0) -> list[Any]:
        find = self._find({"_id": 1}, limit)
        if command := as_stored("find", find, self.stored):
            found = await self._read(command)
        else:
            found = await self._read_stages(self._as_stages(find))
        return [raw.decode(document)["_id"] for document in found]

    async def sightings(self, limit: int = 0) -> list[Filter]:
        """For each document, a filter that it passes while all that the selection reads of it stays the same."""
        keys = set(read_by_filter(self.filter))
        if EVERY_KEY in keys:
            return await self._whole_sightings(limit)
        keys.update(*(group.keys for group in self.stored.moves.groups_of(keys)))
        seen = {f"key{number}": at("$$ROOT", (key,)) for number, key in enumerate(keys)}
        read = self._as_stages(self._find({_SEEN: 1}, limit))
        found = await self._read_stages(replace(read, noting=[{"$set": {_SEEN: {"$mergeObjects": [seen]}}}]))
        return [self._unchanged(raw.decode(each)["_id"], seen, raw.wrap(each)[_SEEN]) for each in found]

    async def _whole_sightings(self, limit: int) -> list[Filter]:
        """Such a filter would see a noted copy. So each document is read, and then tested again."""
        while ids := await self.ids(limit):
            found = []
            for id in ids:
                documents = await self._read({"find": self.stored.name, "filter": {"_id": {"$eq": id}}})
                if documents and await self.narrowed(id).ids(1):
                    found.append(self._unchanged(id, "$$ROOT", raw.wrap(documents[0])))
            if found:
                return found
        return []

    def _unchanged(self, id: Any, expression: Expression, seen: Any) -> Filter:
        return every([self.only(id), {"$expr": same(expression, {"$literal": seen})}])

    async def make_current(self, ids: Sequence[Any]) -> None:
        moves = self.stored.moves
        filter = {"_id": {"$in": list(ids)}} | none([moves.surely_current])
        update = {"q": filter, "u": moves.encoded, "multi": True}
        for attempts_left in (2, 1, 0):
            try:
                await self.steps.aside(self.statement, "update", update)
                return
            except WriteFailed as failure:
                # A chunk that moves cuts an update of many documents short, and this one can be repeated.
                if failure.error.get("code") != Code.QueryPlanKilled or not attempts_left:
                    raise

    async def make_one_current(self) -> list[Any]:
        """The `_id` of the first selected document, if there is one."""
        fields = self.statement.fields
        # Through mongos, `findAndModify` needs the shard key or a transaction.
        in_one_step = self.stored.moves and not self.steps.sharded
        if in_one_step and self.exact is not None and not fields.get("sort"):
            options = fields_of(fields, "collation") | ({} if self.hint is None else {"hint": self.hint})
            command = {"query": self.exact, "update": self.stored.moves.encoded, "fields": {"_id": 1}, **options}
            found = raw.decode((await self.steps.aside(self.statement, MODIFY, command)).reply)["value"]
            return [found["_id"]] if found else []
        if (ids := await self.ids(1)) and self.stored.moves:
            await self.make_current(ids)
        return ids

    def _find(self, projection: Command, limit: int) -> Command:
        options = fields_of(self.statement.fields, "collation", "sort") | self.steps.operation.fields("let", "comment")
        hint = {} if self.hint is None else {"hint": self.hint}
        return {
            "find": self.stored.name,
            "filter": self.filter,
            "projection": projection,
            "limit": limit,
            **options,
            **hint,
        }

    def _as_stages(self, find: Command) -> TwinRead:
        return as_stages("find", find, self.stored, across_shards=self.steps.sharded and self.steps.in_transaction)

    async def _read_stages(self, read: TwinRead) -> list[bytes]:
        return await read.walked_or_sorted(
            Translator(no_others, may_walk=not self.steps.in_transaction),
            lambda translator: self._read(read.sent(self.stored.name, self.stored, translator)),
        )

    async def _read(self, command: Command) -> list[bytes]:
        operation = Operation(self.steps, {self.statement.kind: 1, **self.steps.reader(self.statement.database)})
        async with aclosing(operation.scan(command)) as batches:
            return [document async for batch in batches for document in batch]
