"""Quicker ways to the first documents in the order of a moved key, where a walk of every place would be slow."""

import datetime
import time
from collections.abc import Hashable
from dataclasses import replace
from typing import Final

from bson import Int64, ObjectId
from bson.raw_bson import RawBSONDocument

from proxy.metadata import costs
from proxy.metadata.statistics import Statistics, StatisticsProvider
from proxy.mongo import access, raw
from proxy.mongo.operation import Operation, fields_of
from proxy.mongo.replies import Page
from proxy.moving.translation import TwinRead
from rewriting.base.caches import Cache
from rewriting.filters.sources import KeySource
from rewriting.language.functions import SCALAR
from rewriting.logic import kinds
from rewriting.logic.summary import Summary, SummaryNode
from rewriting.moves.conditions import NEVER, Filter, every, none
from rewriting.moves.move_set import Stage
from rewriting.moves.reads.pipelines import Translator, leading_filter
from rewriting.moves.reads.stored import StoredCollection
from rewriting.moves.sources import Sources

_REMEMBERED_SHAPES: Final = 1000
_FIRST_ONES: Final = 300
_PAUSE: Final = 20
"""How many reads of a shape walk, after one that matched too many documents to sort."""


class SortedReads:
    def __init__(self, provider: StatisticsProvider) -> None:
        self._provider = provider
        self._pauses: Cache[Hashable, int] = Cache(_REMEMBERED_SHAPES)

    async def shortcut(
        self, operation: Operation, read: TwinRead, stored: StoredCollection, translator: Translator
    ) -> RawBSONDocument | None:
        found = None if stored.view else translator.walker(stored, read.stages)
        if (
            found is None
            and not stored.view
            and (split := await self._first_ones_apart(operation, read, stored, translator))
        ):
            return await operation.read(split.sent(stored.name, stored, translator))
        if found is None or found[0].index(stored.indexes) is None:
            return None
        walker, count = found
        may_be_few = (
            operation.name == "find" and "skip" not in operation.command and walker.has_other_index(stored.indexes)
        )
        if may_be_few and (reply := await self._if_few(operation, read, stored, translator, count)):
            return reply
        if walker.searched_key and (keyless := await self.keyless(operation, stored, walker.searched_key)):
            return await operation.read(read.sent(stored.name, stored, replace(translator, keyless=keyless)))
        return None

    async def _first_ones_apart(
        self, operation: Operation, read: TwinRead, stored: StoredCollection, translator: Translator
    ) -> TwinRead | None:
        """A sort without a limit, cut in two at a value that a walk finds. MongoDB sorts the rest if it is read."""
        filter, rest = leading_filter(read.stages)
        first: list[Stage] = [{"$match": filter}, *rest[:1], {"$limit": _FIRST_ONES}]
        found = translator.walker(stored, first)
        if found is None or found[0].index(stored.indexes) is None or not found[0].may_match_many(stored.indexes):
            return None
        key, way = next(iter(rest[0]["$sort"].items()))
        options = fields_of(read.options, "collation", "let") | {"cursor": {"batchSize": _FIRST_ONES + 1}}
        probe = TwinRead([*first, {"$project": {"_id": 0, "value": f"${key}"}}], options)
        reply = await self.shortcut(operation, probe, stored, translator)
        page = Page.of(reply or await operation.read(probe.sent(stored.name, stored, translator)))
        await operation.kill(page)
        values = [each.get("value") for each in raw.decode_all(raw.documents_in(page.batch))]
        # A range finds values of one type only, and no NaN.
        if len(values) < _FIRST_ONES or len({*map(type, values)}) > 1 or not all(each == each for each in values):
            return None
        if type(values[-1]) not in (datetime.datetime, int, Int64, float, str, ObjectId):
            return None
        before = {key: {"$lt" if way > 0 else "$gt": values[-1]}}
        later = {"coll": stored.name, "pipeline": [{"$match": every([filter, none([before])])}, rest[0]]}
        return replace(read, stages=[{"$match": every([filter, before])}, rest[0], {"$unionWith": later}, *rest[1:]])

    async def _if_few(
        self, operation: Operation, read: TwinRead, stored: StoredCollection, translator: Translator, count: int
    ) -> RawBSONDocument | None:
        """Sorts any `count` matches. If there are fewer, those were all."""
        match, *rest = read.stages
        shape = (operation.database, stored.name, *match["$match"], repr(rest[0]))
        if pause := self._pauses.get(shape):
            self._pauses.put(shape, pause - 1)
            return None
        capped = replace(read, stages=[match, {"$limit": count}, *rest])
        reply = await operation.read(capped.sent(stored.name, stored, translator))
        page = Page.of(reply)
        if not page.cursor_id and len(raw.documents_in(page.batch)) < count:
            return reply
        await operation.kill(page)
        self._pauses.put(shape, _PAUSE)
        return None

    async def keyless(
        self, operation: Operation, stored: StoredCollection, key: Sources, reply: RawBSONDocument | None = None
    ) -> Filter | None:
        """A filter that admits the few documents which lack the key, if they are known. `reply` tells the clock.

        The proof is of a moment after the command came, so what it misses is a write concurrent with the read.
        """
        if len(key.places[0]) > 1 or key.below:
            return None
        provider, namespace = self._provider, f"{operation.database}.{stored.name}"
        keys = (tuple(KeySource(".".join(place), values_only=True) for place in key.places),)
        await access.admit(operation, stored.name, provider.names.members)
        if reply is not None:
            operation.accept(reply)
        for attempt in range(2):
            asked_at, known = (
                time.monotonic(),
                None if attempt or reply is None else provider.optimistic(operation, stored.name),
            )
            if known is None or not await provider.confirm(operation, stored.name, known):
                known = await provider.within(operation, stored.name, costs.LONGEST_WAIT, Statistics())
            coverage = known.coverage
            if coverage is None or coverage.documents < costs.WORTH_WALKING or not _all_count(key, coverage.summary):
                break
            if found := provider.collector.path_statistics(namespace, keys, coverage, asked_at):
                if (lacking := found.groups.get((None,), ())) is None:
                    break
                return {"_id": {"$in": ids}} if (ids := [*lacking, *found.irregular]) else NEVER
            patience = min(costs.LONGEST_WAIT + coverage.documents * costs.SURVEY, operation.seconds_left() / 2)
            if attempt or not await provider.collector.prepare(namespace, keys, coverage, patience):
                break
        return None


def _all_count(key: Sources, summary: Summary) -> bool:
    """Whether each scalar at one of the places is a value of the key that sorts above null."""
    for holder in key.holders:
        node: SummaryNode | None = summary.root
        for step in holder.path:
            node = node and node.child(step)
        if node is not None and node.kinds & SCALAR & ~(holder.kinds & ~kinds.MIN_KEY):
            return False
    return True
