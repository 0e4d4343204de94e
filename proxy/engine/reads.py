"""What the planner and the executor need to know of a read. Each command has its own subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Final

import bson

from proxy.cursors.branches import Branch, FanOutState
from proxy.cursors.registry import Cursors
from proxy.cursors.streams import ClientScan, Concatenation, Merge, ResultStream
from proxy.metadata import costs
from proxy.mongo import raw
from proxy.mongo.operation import SESSION_FIELDS, Command, Operation, document_at, fields_of, whole_number
from rewriting import Rules
from rewriting.base.caches import Cache
from rewriting.filters.clauses import NEVER
from rewriting.filters.sharding import FROM_EVERY_SHARD
from rewriting.logic.planning_context import PlanningContext
from rewriting.logic.summary import HeightBound
from rewriting.results.find import Stage
from rewriting.results.matching import DISTANCE, matching_stage
from rewriting.rewriter import Query, conjunction

Check = Callable[[object], bool]

SIMPLE_COLLATION: Final = {"locale": "simple"}
_NEAR: Final = (b"$near\0", b"$nearSphere\0", b"$geoNear\0")
_COMPILED: Final = frozenset({"$group", "$count", "$sortByCount", "$bucket", "$lookup"})
"""With one of these stages, MongoDB runs the filter in its slot-based engine."""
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


@dataclass(frozen=True, slots=True)
class Scan:
    """Some of the documents that a read matches: those of one collection that pass a plain filter."""

    collection: str
    filter: Mapping[str, Any]
    name: str | None = None
    """The partition, if it is one."""
    hint: str | Mapping[str, int] | None = None
    order: Mapping[str, int] | None = None
    """The stored paths by which it is sorted before it joins the others."""
    limit: int | None = None
    overlaps: bool = False
    """Whether another part may have some of its documents."""
    seconds: float = 0.0
    """An estimate, which is 0 where indexes serve it."""

    @property
    def is_worth_compiling(self) -> bool:
        return self.seconds >= costs.WORTH_COMPILING and len(bson.encode(self.filter)) <= costs.COMPILED_BYTES

    @property
    def stages(self) -> list[Stage]:
        return [{name: value} for name, value in (("$sort", self.order), ("$limit", self.limit)) if value]

    @property
    def options(self) -> Command:
        return {} if self.hint is None else {"hint": self.hint}


def _interpreted(part: Scan) -> Scan:
    """Every document passes an empty schema, and only MongoDB's classic engine can tell."""
    return replace(part, filter={"$jsonSchema": {}, **part.filter}) if part.filter else part


@dataclass(frozen=True)
class RequestOptions:
    """How a read was asked for."""

    rules: Rules
    bare: bool
    encoded: bytes
    """The command as it came."""
    virtual: bool
    """Whether it reads a `collections:` name."""
    unbounded: Cache[Hashable, bool]
    """The query shapes that have no rewriting without a summary, under these rules."""
    show: bool = False
    """Whether documents come back with all their inferred keys."""
    across_shards: bool = False
    """Whether it runs in a transaction through mongos."""


class Read(ABC):
    filter_field: ClassVar[str]
    options: ClassVar[Mapping[str, Check]]
    """The command's own options that survive translation into another command, with their well-formed values."""
    has_cursor: ClassVar[bool]

    def __init__(self, operation: Operation, command: Command, asking: RequestOptions) -> None:
        self.operation = operation
        self.asking = asking
        self.name, self.collection = next(iter(command.items()))
        self.namespace = f"{operation.database}.{self.collection}"
        self.is_virtual = asking.virtual
        self._query: Query | None = None
        self._shape: Hashable = None
        self.is_small = len(asking.encoded) <= costs.INLINE_BYTES
        # The collections behind one name may differ in their defaults.
        self.command: Command = (
            command | {"collation": command.get("collation") or SIMPLE_COLLATION} if self.is_virtual else command
        )

    @property
    def is_readable(self) -> bool:
        """False if the filter is so malformed that MongoDB is sure to reject the command."""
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
            self._query = self.asking.rules.for_collection(self.namespace).prepare(self.filter)
        return self._query

    @property
    def shape(self) -> Hashable:
        """Equal for reads that differ only in their filters' constants."""
        if self._shape is None:
            self._shape = self.query.rewriter, self.query.tree.goal, hash(repr(self.presentation)), self.asking.show
        return self._shape

    @property
    def presentation(self) -> object:
        """What `stages` depends on."""
        return fields_of(self.command, "projection", "sort", "key")

    def is_plain(self, seconds: float) -> bool:
        """Whether the rules make no difference to the command."""
        return self.query.is_plain and self.stages(PlanningContext(HeightBound(0), seconds=seconds)) is None

    @cached_property
    def is_ordinary(self) -> bool:
        """Whether every option is understood here. If not, MongoDB must see the command in its own form."""
        return all(name == self.name or self.understands(name, value) for name, value in self.command.items())

    @classmethod
    def understands(cls, option: str, value: object) -> bool:
        check = cls.options.get(option) or _COMMON_OPTIONS.get(option)
        return check is not None and check(value)

    def names(self, *words: bytes) -> bool:
        """May be true of a command that has them only as data."""
        return any(word in self.asking.encoded for word in words)

    @property
    def needs_dry_run(self) -> bool:
        """Whether MongoDB might refuse the command in its own form, and yet take the aggregation for it."""
        return not self.is_ordinary or self.names(*_NEAR, b"$where\0")

    @property
    def has_special_index(self) -> bool:
        """Whether a text or geospatial index decides the plan, and perhaps the order."""
        return self.names(*_NEAR, b"$text\0")

    @property
    def reads_metadata(self) -> bool:
        """Whether it asks for what MongoDB knows only in the first stage of a pipeline."""
        return self.names(b"$meta\0")

    @property
    def can_leave_connection(self) -> bool:
        """Whether the proxy's own connections would give the same answer, once the client has been let in."""
        return (
            self.is_ordinary
            and not self.operation.in_transaction
            and self.operation.read_concern.get("level") not in ("snapshot", "linearizable")
            and not self.names(*_PER_COMMAND_VARIABLES)
        )

    @property
    def can_use_snapshot(self) -> bool:
        """MongoDB keeps a snapshot for minutes only."""
        return not self.command.get("noCursorTimeout")

    @property
    def reads_others(self) -> bool:
        """Whether it reads collections of which its own collection's summary, and so its snapshot, proves nothing."""
        return False

    @property
    def sort(self) -> Mapping[str, Any]:
        """An order that an index might provide."""
        return {}

    @property
    def needed(self) -> int | None:
        """How many documents, in that order, the answer is made of. None is all of them."""
        return None

    def count_option(self, name: str) -> int:
        return whole_number(self.command.get(name)) or 0

    def nothing(self, collection: str) -> Scan:
        """Matches no document and scans none, but lets MongoDB find fault with the plain conditions."""
        tree = self.query.tree
        searches = [each for each in tree.parameters if isinstance(each, Mapping) and "$text" in each]
        return Scan(collection, conjunction([*tree.plain, *searches[:1], NEVER]))

    def native(self, part: Scan) -> Command:
        """The command in its own form."""
        return self.command | {self.name: part.collection, self.filter_field: part.filter} | part.options

    def pipeline(self, parts: Sequence[Scan], stages: Sequence[Stage], each: Sequence[Stage] = ()) -> Command:
        """An aggregation of the parts' documents. `each` is for every part alone, and `stages` for their union."""
        if any(not _COMPILED.isdisjoint(stage) for stage in (*each, *stages)):
            parts = [part if part.is_worth_compiling else _interpreted(part) for part in parts]
        leading = [self.leading(part) for part in parts]
        first, matching = (
            parts[0],
            [stage for stage in [leading[0], *parts[0].stages, *each] if stage != {"$match": {}}],
        )
        matching += [
            {"$unionWith": {"coll": part.collection, "pipeline": [stage, *part.stages, *each]}}
            for part, stage in zip(parts[1:], leading[1:], strict=True)
        ]
        if first.overlaps:
            matching += [{"$group": {"_id": "$_id", "once": {"$first": "$$ROOT"}}}, {"$replaceWith": "$once"}]
        if "$geoNear" in leading[0]:
            matching += [{"$sort": {DISTANCE: 1}}] if parts[1:] else []
            matching += self.after_distance
        kept = fields_of(self.command, "collation", "hint", "let", "allowDiskUse", "comment")
        return {"aggregate": first.collection, "pipeline": [*matching, *stages], "cursor": {}} | kept | first.options

    def leading(self, part: Scan) -> Stage:
        """The stage that reads a part."""
        return matching_stage(part.filter) if self.names(*_NEAR, b"$where\0") else {"$match": part.filter}

    @property
    def waiting(self) -> list[Stage]:
        """What must come first where no sort does, in an aggregation that may end early."""
        return [FROM_EVERY_SHARD] if self.asking.across_shards and not self.names(*_NEAR) else []

    @property
    def after_distance(self) -> list[Stage]:
        """What becomes of the field that a leading `$geoNear` writes."""
        return [{"$unset": DISTANCE}]

    def stages(self, target: PlanningContext) -> list[Stage] | None:
        """What must follow the filter for results to show inferred keys. None if nothing must."""
        return None

    @abstractmethod
    def direct(self, parts: Sequence[Scan], target: PlanningContext) -> Command:
        """One command that reads all the parts."""

    def can_merge(self, target: PlanningContext) -> bool:
        """Whether the answer can be put together from those of several of `branch`."""
        return False

    @property
    def only_counts(self) -> bool:
        return False

    def branch(self, parts: Sequence[Scan], target: PlanningContext) -> Command:
        """One of the commands to merge. It has one part, unless the read `only_counts`."""
        return self.direct(parts, target)

    def walking(self, parts: Sequence[Scan], target: PlanningContext) -> list[Command]:
        """Branches for parts that come in order, if the read can merge them."""
        return []

    def merged(self, trunk: FanOutState, branches: Sequence[Branch]) -> Merge:
        return Concatenation(trunk, branches)

    async def run(self, command: Command, cursors: Cursors) -> bytes:
        """Answer with the result of a `direct` command on the client's connection."""
        if self.name in command:
            return raw.bytes_of(await self.operation.read(command))
        return await self.translated(command, cursors)

    async def translated(self, aggregation: Command, cursors: Cursors) -> bytes:
        """Answer with the result of the aggregation that stands for the command."""
        return await self.reply(ClientScan(self.operation, aggregation), (), cursors)

    @abstractmethod
    async def reply(self, feed: ResultStream, collections: Sequence[str], cursors: Cursors) -> bytes:
        """Answer with the documents of a feed, which came from these collections, and close it in the end."""
