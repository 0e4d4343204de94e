"""The documents that one statement selects: how to find them, make them current, and send the statement for them."""

from __future__ import annotations

import datetime
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final, TypeVar

from bson import Binary, Int64, ObjectId

from proxy.activity.watcher import move_activity
from proxy.base.errors import Code
from proxy.indexes.declarations import by_name
from proxy.mongo import raw
from proxy.mongo.operation import Command, Operation, fields_of
from proxy.mongo.replies import Page
from proxy.writes import guards
from proxy.writes.statements import WriteFailed, WriteOutcome, WriteStatement
from proxy.writes.steps import OutgoingStatement, WriteSteps, as_statement_error
from rewriting.moves.conditions import NO_DOCUMENT, Filter, every, none, some
from rewriting.moves.inverting import Inverter
from rewriting.moves.move_set import MoveSet
from rewriting.moves.reads.pushdown import push_down, split
from rewriting.moves.reads.stored import StoredCollection
from rewriting.query.filters import conjuncts
from rewriting.query.reach import read_by_filter

RANDOM: Final = ("$sampleRate", "$rand")
SEARCHES: Final = ("$text", "$near", "$nearSphere", "$geoNear")
EXPRESSIONS: Final = ("$expr", "$where")
PLAIN_TYPES: Final = frozenset({str, int, Int64, ObjectId, Binary, datetime.datetime})
"""Python compares values of these types as MongoDB does, under the simple collation."""

_ON_EVERY_SHARD: Final[Filter] = {"__mongoreason": {"$in": []}}
"""No document passes, and mongos still asks each shard that the rest of the filter leads to."""
_WRAPPING: Final = b"%c\0" % raw.DOCUMENT
"""How `{"": stored}` begins. A current form begins with its `_id`."""
_CHUNK_BYTES: Final = 4 * 2**20

T = TypeVar("T")


@dataclass(frozen=True)
class WriteTarget:
    """The collection that a statement writes."""

    steps: WriteSteps
    stored: StoredCollection
    options: Mapping[str, Any]
    """As `listCollections` gives them."""
    find: Callable[[Operation, Command, bool], Awaitable[list[bytes]]]
    """`Engine.documents`, under the client's rules."""


@dataclass(frozen=True)
class WriteSelection:
    target: WriteTarget
    statement: WriteStatement
    filter: Filter
    """On current forms. The client's own, unless `->` rules have rewritten it."""
    uninferred: Filter | None = None
    """If they have, the conditions that they left alone."""
    is_narrowed: bool = False
    """Whether it stands for one of the documents of a statement on many."""
    for_document: Callable[[WriteSelection, Sequence[Any]], Awaitable[WriteSelection]] | None = None
    """Set if a unique key's new value depends on the document. It must be called with each, before that is written."""

    @property
    def steps(self) -> WriteSteps:
        return self.target.steps

    @property
    def moves(self) -> MoveSet:
        return self.target.stored.moves

    @property
    def hint(self) -> Any:
        return (
            None if self.is_narrowed else by_name(self.statement.fields.get("hint") or None, self.target.stored.indexes)
        )

    @property
    def is_upsert(self) -> bool:
        return self.statement.is_upsert and not self.is_narrowed

    @property
    def needs_own_filter(self) -> bool:
        """The positional `$` would take its position from whichever array a rewritten filter matched."""
        return self.uninferred is not None and self.statement.is_positional

    @property
    def named_id(self) -> Any:
        """The `_id`, if the filter is just that and has no collation of its own."""
        id = self.filter.get("_id") if len(self.filter) == 1 and "collation" not in self.statement.fields else None
        return id if type(id) in PLAIN_TYPES else None

    @property
    def unmoved(self) -> Filter:
        """The conditions that hold of the stored document too, and so those on the shard key."""
        return split(self.recheck if self.uninferred is None else self.uninferred, self.moves).plain

    @cached_property
    def recheck(self) -> Filter:
        """What a selected document must still pass when it is written. MongoDB too tests no search or draw twice."""
        return self.without(*RANDOM, *SEARCHES)

    @property
    def inverter(self) -> Inverter:
        return Inverter(is_simple="collation" not in {*self.statement.fields, *self.target.options})

    @cached_property
    def stored_recheck(self) -> Filter | None:
        """The same on stored keys, in whatever form. None if no filter says that exactly."""
        found = push_down(self.recheck, self.moves, self.target.stored.indexes, self.inverter)
        return None if found.recheck or self.uses("$where") else found.stored

    @cached_property
    def touched(self) -> MoveSet:
        """The moves that can make a difference to what an update does."""
        written = () if self.statement.is_replacement else self.statement.written_keys
        return guards.moves_of(*self.moves.groups_of({*read_by_filter(self.filter), *written}))

    def uses(self, *operators: str) -> bool:
        return any(name.encode() in self.statement.encoded for name in operators) and has_key(self.filter, operators)

    def without(self, *operators: str) -> Filter:
        if not self.uses(*operators):
            return self.filter
        return every({key: value} for key, value in conjuncts(self.filter) if not has_key({key: value}, operators))

    def among(self, ids: Sequence[Any]) -> Filter:
        return guards.among(ids, collated="collation" in self.statement.fields)

    def narrowed(self, id: Any) -> WriteSelection:
        return replace(self, filter=every([self.among([id]), self.recheck]), is_narrowed=True)

    async def read(self, filter: Filter, keys: Sequence[str] = (), limit: int = 0) -> list[Command]:
        """The `_id` and these keys of the current forms that pass, in the statement's order."""
        return raw.decode_all(_each_once(await self._find(filter, keys, limit, wants_stored=False)))

    async def read_as_stored(self, limit: int = 0) -> tuple[list[bytes], list[Command]]:
        """The matches that the engine has had in hand as they are stored, and what `first` gives of the others."""
        found = await self._find(self.filter, self._sort_keys, limit, wants_stored=True)
        stored = [each[len(_WRAPPING) + 4 : -1] for each in found if each.startswith(_WRAPPING, 4)]
        others = [each for each in found if not each.startswith(_WRAPPING, 4)]
        return _each_once(stored), raw.decode_all(_each_once(others))

    async def _find(self, filter: Filter, keys: Sequence[str], limit: int, *, wants_stored: bool) -> list[bytes]:
        find: Command = {"find": self.target.stored.name, "filter": filter}
        find |= {"projection": dict.fromkeys(("_id", *keys), 1)}
        find |= {"limit": limit} if limit else {"batchSize": 100_000}
        find |= {} if self.hint is None else {"hint": self.hint}
        find |= fields_of(self.statement.fields, "collation", "sort") | self.steps.variables
        find |= self.steps.operation.fields("comment")
        with as_statement_error():
            return await self.target.find(self.steps.reader(self.statement), find, wants_stored)

    async def ids(self, limit: int = 0) -> list[Any]:
        return [each["_id"] for each in await self.read(self.filter, (), limit)]

    async def first(self, limit: int) -> list[Command]:
        """The first matches, with what `in_place` needs of them."""
        return await self.read(self.filter, self._sort_keys, limit)

    def in_place(self, found: Sequence[Command]) -> WriteSelection:
        """The selection among what `first` has found, less any document that has since moved down the sort order."""
        if not (found and self._sort_paths):
            return self
        in_arrays, tests = not self.statement.is_positional, []
        for document in found:
            own = [guards.still_holds(document, path, in_arrays=in_arrays) for path in self._sort_paths]
            tests.append(every([self.among([document["_id"]]), *own] if len(found) > 1 else own))
        return replace(self, filter=every([self.filter, some(tests)]))

    @property
    def _sort_paths(self) -> list[str]:
        sort = self.statement.fields.get("sort", {})
        return [path for path, way in sort.items() if path[:1] not in ("", "$") and not isinstance(way, dict)]

    @property
    def _sort_keys(self) -> list[str]:
        return [path.partition(".")[0] for path in self._sort_paths]

    async def make_current(self, ids: Sequence[Any], *, only_old: bool = True) -> int:
        """Gives how many of the documents exist, or with `only_old` how many may have been old."""
        if not self.moves:
            return 0 if only_old else len(ids)
        filter = every([guards.among(ids, collated=False), none([self.moves.surely_current] if only_old else [])])
        await note_making_current(self.steps, self.statement, ids, self.moves)
        update = {"q": filter, "u": self.moves.encoded, "multi": True, "hint": guards.BY_ID}
        for _ in range(2):
            try:
                return await self.steps.internal_update(self.statement, update)
            except WriteFailed as failure:
                # A chunk that moves cuts an update of many documents short, and this one can be repeated.
                if failure.error.get("code") != Code.QueryPlanKilled or self.steps.in_transaction:
                    raise
        return await self.steps.internal_update(self.statement, update)

    def rewritten(self, filter: Filter, **changes: Any) -> OutgoingStatement:
        """The statement with another filter. It does not upsert or heed its hint, unless `changes` say so."""
        return OutgoingStatement(
            self.statement, self.statement.selecting(filter, **{"upsert": None, "hint": None, **changes})
        )

    async def send(self, rewritten: OutgoingStatement, *, last: bool = True) -> WriteOutcome:
        (outcome,) = await self.steps.send([rewritten], last=last and not self.is_narrowed)
        if outcome.error:
            raise WriteFailed(outcome.error)
        return outcome

    async def send_to_none(self) -> WriteOutcome:
        """MongoDB checks the statement, or answers from its record of an earlier attempt."""
        never = _ON_EVERY_SHARD if self.steps.sharded and self.steps.is_retryable else NO_DOCUMENT
        return await self.send(self.rewritten(every([self.statement.filter, never])))

    async def recorded_on_any_shard(self) -> WriteOutcome | None:
        """The record of an earlier attempt may be on another shard than the document that now comes first."""
        return await self.send_to_none() if self.steps.sharded and self.steps.is_retryable else None

    def upsert(self, guard: Filter | None = None) -> OutgoingStatement:
        """The new document takes the equalities of the client's filter. A current one that matches is updated."""
        if self.uninferred is not None or self.statement.is_positional or self.uses(*RANDOM) or self.for_document:
            guard = NO_DOCUMENT
        guard = self.moves.plainly_current if guard is None else guard
        return self.rewritten({"$and": [self.statement.filter, guard]} if guard else self.statement.filter, upsert=True)


async def note_making_current(steps: WriteSteps, statement: WriteStatement, ids: Sequence[Any], moves: MoveSet) -> None:
    """Without a change stream, only a look at the documents beforehand tells which moves they will count for."""
    if move_activity.counts_own_writes:
        filter = every([guards.among(ids, collated=False), none([moves.surely_current])])
        find = {
            "find": statement.collection,
            "filter": filter,
            "hint": guards.BY_ID,
            "batchSize": len(ids),
            "singleBatch": True,
        }
        with as_statement_error():
            page = Page.of(await steps.reader(statement).read(find))
        move_activity.note(statement.namespace, raw.documents_in(page.batch), are_new=False)


def has_key(value: object, keys: Sequence[str]) -> bool:
    """At any depth, but not in a `$literal`."""
    if isinstance(value, Mapping):
        return any(key in keys or (key != "$literal" and has_key(inner, keys)) for key, inner in value.items())
    return isinstance(value, list) and any(has_key(item, keys) for item in value)


def plain_value(document: object, path: str) -> Any:
    """None unless the path leads through subdocuments to a value of one of `PLAIN_TYPES`."""
    for key in path.split("."):
        document = document.get(key) if isinstance(document, dict) else None
    return document if type(document) in PLAIN_TYPES else None


def chunks(items: Sequence[T], most: int, size: Callable[[T], int] = lambda id: len(repr(id))) -> Iterator[Sequence[T]]:
    """Slices that are small enough for one command."""
    start = total = 0
    for end, item in enumerate(items, 1):
        total += size(item)
        if end - start == most or total > _CHUNK_BYTES or end == len(items):
            yield items[start:end]
            start, total = end, 0


def _each_once(documents: Sequence[bytes]) -> list[bytes]:
    """A scan meets a document twice if another client changes its indexed key."""
    return list({encoded_id(each): each for each in documents}.values())


def encoded_id(document: bytes) -> bytes:
    return next(bytes(each) for each in raw.elements(document) if each.name == b"_id")
