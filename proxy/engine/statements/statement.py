"""A read as the client sent it, with its binding. Each command has its own subclass."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Final, Self

import bson

from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.streams import Concatenation, Merge
from proxy.engine.binding import NO_RULES, Binding
from proxy.metadata import costs
from proxy.mongo.operation import SESSION_FIELDS, Command, Operation, document_at, fields_of, whole_number
from rewriting.filters import quirks
from rewriting.filters.ties import Ties
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound
from rewriting.query.filters import NEVER, conjuncts, has_operators
from rewriting.query.reach import EVERY_KEY, read_by_filter
from rewriting.results.find import Stage, sort_direction
from rewriting.results.matching import DISTANCE, matching_stage
from rewriting.rewriter import Query, conjunction

Check = Callable[[object], bool]

SIMPLE_COLLATION: Final = {"locale": "simple"}
_NEAR: Final = (b"$near\0", b"$nearSphere\0", b"$geoNear\0")
_PER_COMMAND_VARIABLES: Final = (b"$$NOW", b"$$CLUSTER_TIME", b"$$USER_ROLES")


def is_document(value: object) -> bool:
    return isinstance(value, Mapping)


def is_count(value: object) -> bool:
    return whole_number(value) is not None


def is_switch(value: object) -> bool:
    return isinstance(value, bool)


_COMMON_OPTIONS: Final[Mapping[str, Check]] = {
    **dict.fromkeys((*SESSION_FIELDS, "startTransaction", "comment", "hint"), lambda _: True),
    **dict.fromkeys(("collation", "readConcern"), is_document),
    "maxTimeMS": lambda value: isinstance(value, int) and 0 <= value < 2**31,
}
_CHECKED_BY_DRY_RUN: Final = frozenset(
    {"returnKey", "showRecordId", "min", "max", "tailable", "awaitData", "oplogReplay", "allowPartialResults"}
    | {"fields", "collectionUUID"}
)
"""Options that ask nothing of the aggregation, or that it is written to honour, once MongoDB has accepted them."""


@dataclass(frozen=True, slots=True)
class Scan:
    """Some of the documents that a read matches: those of one collection that pass a filter with no inferable key."""

    collection: str
    filter: Mapping[str, Any]
    name: str | None = None
    """The partition, if it is one."""
    hint: str | Mapping[str, int] | None = None
    order: Mapping[str, int] | None = None
    """The stored paths by which it is sorted before it joins the others."""
    limit: int | None = None
    overlaps: bool = False
    """Whether another scan may have some of its documents."""
    seconds: float = 0.0
    """An estimate, which is 0 where indexes serve it."""

    def stages(self, ties: Ties | None) -> list[Stage]:
        if ties and self.order and self.limit:
            return [*ties.sorting(self.order), {"$limit": self.limit}, *ties.looking_up(self.collection, self.order)]
        if ties and not self.order:
            return ties.noting
        return [{name: value} for name, value in (("$sort", self.order), ("$limit", self.limit)) if value]

    @property
    def options(self) -> Command:
        return {} if self.hint is None else {"hint": self.hint}

    def in_quicker_engine(self) -> Scan:
        """Before `quirks.COMPILED_STAGES`, keeps the scan in MongoDB's classic engine unless compiling it pays."""
        repays = self.seconds >= costs.WORTH_COMPILING and len(bson.encode(self.filter)) <= costs.COMPILED_BYTES
        return self if repays or not self.filter else replace(self, filter={**quirks.CLASSIC_ENGINE, **self.filter})


def _cutting_ties(sort: Mapping[str, Any], scans: Sequence[Scan], ties: Ties | None) -> list[Stage]:
    """A sort that cuts ties alike for every skip and limit."""
    if ties:
        return [{"$sort": ties.total(sort)}, *ties.forgetting]
    return quirks.stable_sort(sort) if scans[0].limit else [{"$sort": quirks.total_order(sort)}]


class Statement(ABC):
    filter_field: ClassVar[str]
    options: ClassVar[Mapping[str, Check]]
    """The command's own options that survive translation into another command, with their well-formed values."""
    has_cursor: ClassVar[bool]

    def __init__(self, operation: Operation, command: Command, binding: Binding, encoded: bytes) -> None:
        """In an `explain`, `command` is the read and `encoded` the whole."""
        self.operation = operation
        self.binding = binding
        self.encoded = encoded
        self.name, self.collection = next(iter(command.items()))
        self.namespace = f"{operation.database}.{self.collection}"
        self.is_small = len(encoded) <= costs.INLINE_BYTES
        self.original: Statement = self
        """The statement before any view or hint was expanded. It decides the form of the reply."""
        self._query: Query | None = None
        # The collections behind one name may differ in their defaults.
        self.command: Command = (
            command | {"collation": command.get("collation") or SIMPLE_COLLATION} if binding.is_virtual else command
        )

    def standing_for(self, original: Statement) -> Self:
        self.original = original.original
        return self

    # What the statement asks for.

    @property
    def is_readable(self) -> bool:
        """False if it is so malformed that MongoDB is sure to reject it."""
        filter = self.command.get(self.filter_field)
        return filter is None or is_document(filter)

    @property
    def filter(self) -> Mapping[str, Any]:
        return document_at(self.command, self.filter_field)

    def with_filter(self, filter: object) -> Command:
        return self.command | {self.filter_field: filter}

    @property
    def query(self) -> Query:
        # In Python 3.11 a `cached_property` has one lock for all instances, so a thread could hold up the event loop.
        if self._query is None:
            self._query = self.binding.inferring.for_collection(self.namespace).prepare(self.filter)
        return self._query

    @property
    def rewriting_key(self) -> Hashable:
        """Equal for reads that the automaton treats alike."""
        return self.query.rewriter, self.query.tree.goal, hash(repr(self.presentation)), self.binding.options

    @property
    def presentation(self) -> object:
        """What `stages` depends on."""
        return fields_of(self.command, "projection", "sort", "key")

    @property
    def sort(self) -> Mapping[str, Any]:
        """An order that an index might provide."""
        return {}

    @property
    def needed(self) -> int | None:
        """How many documents, in that order, the answer is made of. None is all of them."""
        return None

    @property
    def has_simple_collation(self) -> bool:
        """The index on `_id` has the collection's default."""
        if "collation" in self.command:
            return bool(self.command["collation"] == SIMPLE_COLLATION)
        own = self.binding.own
        return not own.view and any(index["name"] == "_id_" and "collation" not in index for index in own.indexes)

    @property
    def is_across_shards(self) -> bool:
        """Whether it is part of a transaction through mongos, which a pipeline that ends early would abort."""
        return self.binding.is_sharded and self.operation.in_transaction

    @property
    def selects_for_write(self) -> bool:
        """Whether it is the proxy's own `find` of the documents to write, for which any order of ties will do."""
        return self.binding.inferring is NO_RULES and self.original.name == "find"

    @property
    def ties(self) -> Ties | None:
        """How every plan for a page must order equal keys. None if each plan may keep an order of its own."""
        binding, own = self.binding, self.binding.own
        sort = {key: sort_direction(way) or 0 for key, way in self.sort.items()}
        if self.needed is None or not sort or "_id" in sort or not all(sort.values()) or self.selects_for_write:
            return None
        if own.view or own.is_time_series or binding.is_virtual or "hint" in self.original.command:
            return None
        if self.has_special_index or self.reads_metadata or not self.has_simple_collation:
            return None
        inferable = self.query.rewriter.inferable
        if binding.has_moves and not all(inferable.isdisjoint(key.split(".")) for key in sort):
            return None
        if binding.has_moves and EVERY_KEY in read_by_filter(self.filter):  # It would see the noted record id.
            return None
        tests = conjuncts(self.filter)
        fixed = {key for key, test in tests if not has_operators(test) or not test.keys().isdisjoint(("$eq", "$in"))}
        ties = Ties.of(own.indexes, sort, fixed, sharded=binding.is_sharded)
        if ties and any(own.moves.affect(key) or not inferable.isdisjoint(key.split(".")) for key in ties.further):
            return None
        return ties

    @property
    def only_counts(self) -> bool:
        return False

    @property
    def reads_others(self) -> bool:
        """Whether it joins other collections, which must not be read at the snapshot of its own one's summary."""
        return False

    @property
    def writes(self) -> bool:
        """Whether it has `$out` or `$merge`. It is then sent only once, with no dry run."""
        return False

    def count_option(self, name: str) -> int:
        return whole_number(self.command.get(name)) or 0

    def infers(self, seconds: float) -> bool:
        """Whether `->` rules make a difference to it."""
        if not self.binding.inferring.rules:
            return False
        return not self.query.is_plain or self.stages(PlanningContext(HeightBound(0), seconds=seconds)) is not None

    def mentions(self, *words: bytes) -> bool:
        """Searches the command's bytes. A word may be there as data, so a match may only make a plan more careful."""
        return any(word in self.encoded for word in words)

    @property
    def may_hide_a_key(self) -> bool:
        """Decoding keeps only the last of a repeated key, which could hide a moved or an inferable one."""
        inferable = self.binding.inferring.for_collection(self.namespace).inferable
        return self.binding.has_moves or any(key.encode() in self.encoded for key in inferable)

    @property
    def has_special_index(self) -> bool:
        """Whether a text or geospatial index may decide the plan, and perhaps the order."""
        return self.mentions(*_NEAR, b"$text\0")

    @property
    def reads_metadata(self) -> bool:
        """Whether it may ask for what MongoDB knows only in the first stage of a pipeline."""
        return self.mentions(b"$meta\0")

    # What its options allow.

    @property
    def is_ordinary(self) -> bool:
        """Whether every option is understood here. If not, MongoDB must see the command in its own form."""
        return all(name == self.name or self.understands(name, value) for name, value in self.command.items())

    @classmethod
    def understands(cls, option: str, value: object) -> bool:
        check = cls.options.get(option) or _COMMON_OPTIONS.get(option)
        return check is not None and check(value)

    @property
    def unknown_option(self) -> str | None:
        """One that an aggregation in its place would silently drop."""
        known = {self.name, *self.options, *_COMMON_OPTIONS, *_CHECKED_BY_DRY_RUN}
        return next((name for name in self.command if name not in known), None)

    @property
    def needs_dry_run(self) -> bool:
        """Whether MongoDB might refuse the command in its own form, and yet take the aggregation for it."""
        return not self.is_ordinary or self.mentions(*_NEAR, b"$where\0", b"apiStrict\0")

    @property
    def can_leave_connection(self) -> bool:
        """Whether the proxy's own connections would give the same answer, once the client's access is checked."""
        return (
            self.original.is_ordinary
            and not self.operation.in_transaction
            and self.operation.read_concern.get("level") not in ("snapshot", "linearizable")
            and not self.mentions(*_PER_COMMAND_VARIABLES)
        )

    @property
    def can_use_summary(self) -> bool:
        """A summary holds at a snapshot, which MongoDB keeps for minutes only, and under which it writes nothing."""
        return not (self.command.get("noCursorTimeout") or self.writes)

    # The commands that stand for it. They read current forms: a later pass pushes them through the moves.

    def nothing(self, collection: str) -> Scan:
        """Matches no document and scans none, but lets MongoDB find fault with the plain conditions."""
        tree = self.query.tree
        searches = [each for each in tree.parameters if isinstance(each, Mapping) and "$text" in each]
        return Scan(collection, conjunction([*tree.plain, *searches[:1], NEVER]))

    def native(self, scan: Scan) -> Command:
        """The command in its own form."""
        filter = {self.filter_field: scan.filter} if scan.filter or self.filter else {}
        return self.command | {self.name: scan.collection} | filter | scan.options

    def stages(self, context: PlanningContext) -> list[Stage] | None:
        """What must follow the filter for results to show inferred keys. None if nothing must."""
        return None

    @abstractmethod
    def aggregation(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        """One `aggregate` that gives the answer from these scans."""

    def pipeline(self, scans: Sequence[Scan], stages: Sequence[Stage], each: Sequence[Stage] = ()) -> Command:
        """An aggregation of the scans' documents. `each` is for every scan alone, and `stages` for their union."""
        if not self.binding.has_moves and any(quirks.COMPILED_STAGES & stage.keys() for stage in (*each, *stages)):
            scans = [scan.in_quicker_engine() for scan in scans]
        place = self._computed_sort(stages, scans)
        ties = self.ties if place and not self.binding.has_moves else None
        first, *others = ([self.leading(scan), *scan.stages(ties), *each] for scan in scans)
        matching = [stage for stage in first if stage != {"$match": {}}]
        for scan, pipeline in zip(scans[1:], others, strict=True):
            matching.append({"$unionWith": {"coll": scan.collection, "pipeline": pipeline}})
        if scans[0].overlaps:
            matching += [{"$group": {"_id": "$_id", "once": {"$first": "$$ROOT"}}}, {"$replaceWith": "$once"}]
        if "$geoNear" in first[0]:
            matching += [{"$sort": {DISTANCE: 1}}] if others else []
            matching += self.after_distance
        kept = fields_of(self.command, "collation", "hint", "let", "allowDiskUse", "comment") | scans[0].options
        if place is not None:
            stages = [*stages[:place], *_cutting_ties(stages[place]["$sort"], scans, ties), *stages[place + 1 :]]
        pipeline = [*matching, *stages]
        return {"aggregate": scans[0].collection, "pipeline": pipeline, "cursor": {}} | kept

    def _computed_sort(self, stages: Sequence[Stage], scans: Sequence[Scan]) -> int | None:
        """The position of a page's `$sort`, if no one index can give its order."""
        place = next((number for number, stage in enumerate(stages) if "$sort" in stage), None)
        return place if self.sort and self.needed is not None and (place or scans[1:]) else None

    def leading(self, scan: Scan) -> Stage:
        """The stage that reads a scan."""
        return matching_stage(scan.filter) if self.mentions(*_NEAR, b"$where\0") else {"$match": scan.filter}

    @property
    def after_distance(self) -> list[Stage]:
        """What becomes of the field that a leading `$geoNear` writes."""
        return [{"$unset": DISTANCE}]

    def can_merge(self, context: PlanningContext) -> bool:
        """Whether the answer can be put together from those of several of `branch`."""
        return False

    def branch(self, scans: Sequence[Scan], context: PlanningContext) -> Command:
        """One of the commands to merge. It has one scan, unless the read `only_counts`."""
        return self.aggregation(scans, context)

    def ordered_branches(self, scans: Sequence[Scan], context: PlanningContext) -> list[Command]:
        """Branches for scans that come in order, if the read can merge them."""
        return []

    def merged(self, state: FanOutState, branches: Sequence[Branch]) -> Merge:
        return Concatenation(state, branches)

    # Its reply.

    @property
    def cursor_options(self) -> Mapping[str, Any]:
        """Named as in `find`."""
        return {}

    def reply_of(self, documents: Sequence[bytes], times: Mapping[str, Any]) -> bytes:
        """For a command without a cursor: its reply, given all that its aggregation returned."""
        raise NotImplementedError
