"""What the names in a command stand for: collections with their moves and indexes, views, and `collections:` sets."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Final

import pymongo
from pymongo.errors import PyMongoError

from proxy.base.errors import Code, CommandError
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.mongo.pool import Pool
from rewriting import Rules
from rewriting.base.caches import Cache
from rewriting.filters.indexes import Index
from rewriting.moves.move_set import NO_MOVES, MoveSet
from rewriting.moves.reads.stored import StoredCollection
from summaries.base.options import PartitionSpec, split_namespace
from summaries.catalog import Catalog
from summaries.scanning.survey import Name, database_on, list_members

DEFINING_COMMANDS: Final = frozenset(
    {"create", "drop", "dropDatabase", "collMod", "renameCollection", "createIndexes", "dropIndexes"}
)
"""After one of these, what the catalog has cached may be wrong."""

_CACHED_NAMES: Final = 10_000
_CACHED_SECONDS: Final = 4.0
"""With the second for which a read stays prepared, that is five."""
_MAX_VIEW_DEPTH: Final = 20
_START_UP_SECONDS: Final = 3.0
_NO_SUCH_COLLECTION: Final = frozenset({Code.NamespaceNotFound, Code.InvalidNamespace})


@dataclass(frozen=True, slots=True)
class _Entry:
    indexes: tuple[Index, ...] = ()
    shard_key: tuple[str, ...] = ()
    view: Mapping[str, Any] | None = None
    is_time_series: bool = False


class CollectionCatalog:
    def __init__(self, summaries: Catalog, pool: Pool, partitions: Mapping[str, PartitionSpec]) -> None:
        self._summaries = summaries
        self._pool = pool
        names = {namespace: Name(*split_namespace(namespace), spec) for namespace, spec in partitions.items()}
        self.virtual = {namespace: name for namespace, name in names.items() if name.is_virtual}
        """The `collections:` names."""
        self._entries: Cache[str, tuple[float, _Entry]] = Cache(_CACHED_NAMES)
        self._options: Cache[str, tuple[float, Mapping[str, Any]]] = Cache(_CACHED_NAMES)
        self.version = 0
        """Changes whenever the catalog forgets what it has cached."""

    def forget(self) -> None:
        self.version += 1
        self._entries, self._options = Cache(_CACHED_NAMES), Cache(_CACHED_NAMES)

    def is_sharded(self, operation: Operation) -> bool:
        return self._pool.is_router(operation.client.address)

    def is_standalone(self, operation: Operation) -> bool:
        return self._pool.is_standalone(operation.client.address)

    async def collections(self, operation: Operation) -> list[str]:
        """All of the database's collections and views, never just those that the client may read."""
        names: list[str] | None = None
        # The pool asks the primary, which a read on a secondary must not wait for.
        if self._pool.is_secondary(operation.client.address):
            with suppress(CommandError):
                names = await _listed_for(operation)
        if names is None:
            try:
                names = await self._pool.client[operation.database].list_collection_names()
            except PyMongoError:
                if (names := await _listed_for(operation)) is None:
                    raise
        return sorted(name for name in names if not name.startswith("system."))

    async def members(self, operation: Operation, collection: str) -> list[str]:
        """The real collections behind a name. A name with none behind it reads as a missing collection does."""
        name = self.virtual.get(f"{operation.database}.{collection}")
        if name is None:
            return [collection]
        return list(filter(name.includes, await self.collections(operation))) or [collection]

    async def describe(self, operation: Operation, rules: Rules, name: str, *, fresh: bool = False) -> StoredCollection:
        """A collection, or a view with the collection under it."""
        stages: list[Any] = []
        collation, entry = None, _Entry()
        for _ in range(_MAX_VIEW_DEPTH):
            if name.startswith("system."):
                return StoredCollection(name, NO_MOVES)
            entry = await self._entry(operation, name, fresh)
            if entry.view is None:
                break
            name, stages = entry.view["viewOn"], [*entry.view.get("pipeline", ()), *stages]
            collation = entry.view.get("collation", {"locale": "simple"})
        moves = self.moves_of(rules, operation.database, name)
        if entry.shard_key:
            moves.refuse_shard_key(f"{operation.database}.{name}", entry.shard_key)
        stored = StoredCollection(name, moves, entry.indexes, is_time_series=entry.is_time_series)
        # A view without stages is still one.
        return stored if collation is None else replace(stored, view=stages or [{"$match": {}}], collation=collation)

    async def stored(
        self, operation: Operation, rules: Rules, name: str, *, fresh: bool = False
    ) -> StoredCollection | None:
        """As `describe`, but None for a plain collection without moves."""
        found = await self.describe(operation, rules, name, fresh=fresh)
        return found if found.moves or found.view else None

    async def options(self, operation: Operation, name: str) -> Mapping[str, Any]:
        """A collection's `capped`, `timeseries` and `collation`. If they cannot be listed: capped and collated."""
        namespace, now = f"{operation.database}.{name}", time.monotonic()
        if (known := self._options.get(namespace)) and now - known[0] < _CACHED_SECONDS:
            return known[1]
        listing = {"listCollections": 1, "filter": {"name": name}}
        try:
            reply = await operation.ask(listing)
        except CommandError as error:
            if error.code != Code.Unauthorized:
                raise
            try:
                reply = await self._pool.run(operation.client.address, operation.database, listing)
            except CommandError:
                return self._options.put(namespace, (now, {"capped": True, "collation": {}}))[1]
        listed = reply["cursor"]["firstBatch"]
        return self._options.put(namespace, (now, listed[0]["options"]))[1] if listed else {}

    async def refuse_moved_shard_keys(self, rules: Rules) -> None:
        """Raises `RuleError`. What cannot be learnt now is refused when the collection is first used."""
        sharded = []
        if rules.moves:
            with suppress(PyMongoError), pymongo.timeout(_START_UP_SECONDS):
                sharded = await self._pool.client.config.collections.find({}, {"key": 1}).to_list()
        for entry in sharded:
            rules.moves_for(entry["_id"]).refuse_shard_key(entry["_id"], entry.get("key", ()))

    def moves_of(self, rules: Rules, database: str, collection: str) -> MoveSet:
        """The collections behind a `collections:` name have that name's moves, unless they have their own."""
        moves = rules.moves_for(f"{database}.{collection}")
        for namespace, name in () if moves else self.virtual.items():
            if name.database == database and name.includes(collection) and (moves := rules.moves_for(namespace)):
                break
        return moves

    async def _entry(self, operation: Operation, name: str, fresh: bool) -> _Entry:
        namespace, now = f"{operation.database}.{name}", time.monotonic()
        asked_at, cached = self._entries.get(namespace) or (0.0, None)
        if cached is not None and not fresh and now - asked_at < _CACHED_SECONDS:
            return cached
        entry = await self._ask(operation, name)
        # A view's definition decides answers, and a missing name may become a view. Indexes only decide plans.
        if entry.indexes or entry.is_time_series:
            entry = cached if cached is not None and cached == entry else entry  # Plan cache keys use its `id()`.
            self._entries.put(namespace, (now, entry))
        return entry

    async def _ask(self, operation: Operation, name: str) -> _Entry:
        try:
            reply = raw.decode(raw.bytes_of(await operation.ask({"listIndexes": name})))
        except CommandError as error:
            if error.code == Code.CommandNotSupportedOnView:
                return await self._view(operation, name)
            if error.code == Code.Unauthorized:
                return await self._without_privilege(operation, name)
            if error.code in _NO_SUCH_COLLECTION:
                return _Entry()
            raise
        indexes, shard_key = tuple(reply["cursor"]["firstBatch"]), tuple[str, ...]()
        if self.is_sharded(operation):
            with suppress(PyMongoError):
                description = await self._summaries.describe(f"{operation.database}.{name}", _CACHED_SECONDS)
                shard_key = tuple(description.shard_key or ()) if description else ()
        # Every other collection has an index on `_id`.
        return _Entry(indexes, shard_key, is_time_series=not any(list(each["key"]) == ["_id"] for each in indexes))

    async def _without_privilege(self, operation: Operation, name: str) -> _Entry:
        """Whoever may use a name may learn whether it is a view. The proxy's own account may know the indexes."""
        listing = {"listCollections": 1, "nameOnly": True, "authorizedCollections": True, "filter": {"name": name}}
        try:
            found = (await operation.ask(listing))["cursor"]["firstBatch"]
        except CommandError as error:
            if error.code != Code.Unauthorized:
                raise
            found = []
        if not found or found[0]["type"] == "timeseries":
            return _Entry(is_time_series=bool(found))
        if found[0]["type"] == "view":
            return await self._view(operation, name)
        with suppress(PyMongoError):
            if description := await self._summaries.describe(f"{operation.database}.{name}", 0):
                return _Entry(tuple(description.indexes), tuple(description.shard_key or ()))
        return _Entry()

    async def _view(self, operation: Operation, name: str) -> _Entry:
        try:
            reply = await operation.ask({"listCollections": 1, "filter": {"name": name}})
            listed = raw.decode(raw.bytes_of(reply))["cursor"]["firstBatch"]
        except CommandError as error:
            if error.code != Code.Unauthorized:
                raise
            try:
                database = database_on(self._pool.client, operation.database)
                listed = await list_members(database, Name(operation.database, name, None))
            except PyMongoError as failure:
                message = f"to read the view {name}, the client or the proxy's account must be allowed listCollections"
                raise Code.Unauthorized.error(message) from failure
        return _Entry(view=listed[0]["options"] if listed and "viewOn" in listed[0]["options"] else None)


async def _listed_for(operation: Operation) -> list[str] | None:
    """The database's names, listed on the client's connection. None if they do not fit one batch."""
    cursor = (await operation.ask({"listCollections": 1, "nameOnly": True}))["cursor"]
    return None if cursor["id"] else [entry["name"] for entry in cursor["firstBatch"]]
