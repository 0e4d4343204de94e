"""What the names in a command stand for: collections with their moves and indexes, and the views over them."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Final

import pymongo
from pymongo.errors import PyMongoError

from proxy.base.errors import Code, CommandError
from proxy.metadata.names import Names
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.mongo.pool import Pool
from rewriting import Rules
from rewriting.base.caches import Cache
from rewriting.filters.indexes import Index
from rewriting.moves.move_set import MoveSet
from rewriting.moves.reads.stored import StoredCollection
from summaries.catalog import Catalog

DEFINING_COMMANDS: Final = frozenset(
    {"create", "drop", "dropDatabase", "collMod", "renameCollection", "createIndexes", "dropIndexes"}
)
"""After one of these, what is remembered may be wrong."""

_REMEMBERED_NAMES: Final = 10_000
_REMEMBERED_SECONDS: Final = 5.0
_MAX_VIEW_DEPTH: Final = 20
_PATIENCE_SECONDS: Final = 3.0


@dataclass(frozen=True, slots=True)
class _Entry:
    asked_at: float
    indexes: tuple[Index, ...] = ()
    shard_key: tuple[str, ...] = ()
    view: Mapping[str, Any] | None = None


class CollectionCatalog:
    def __init__(self, catalog: Catalog, pool: Pool, names: Names) -> None:
        self._catalog = catalog
        self._pool = pool
        self._names = names
        self._entries: Cache[str, _Entry] = Cache(_REMEMBERED_NAMES)
        self._options: Cache[str, tuple[float, Mapping[str, Any]]] = Cache(_REMEMBERED_NAMES)

    def forget(self) -> None:
        self._entries, self._options = Cache(_REMEMBERED_NAMES), Cache(_REMEMBERED_NAMES)

    def is_sharded(self, operation: Operation) -> bool:
        return self._pool.is_router(operation.client.address)

    async def stored(
        self, operation: Operation, rules: Rules, name: str, *, fresh: bool = False
    ) -> StoredCollection | None:
        """None if no moves apply to the name, or to the collection under it."""
        stages: list[Any] = []
        collation = None
        for _ in range(_MAX_VIEW_DEPTH):
            if name.startswith("system."):
                return None
            entry = await self._entry(operation, name, fresh)
            if entry.view is None:
                break
            name, stages = entry.view["viewOn"], [*entry.view.get("pipeline", ()), *stages]
            collation = entry.view.get("collation", {"locale": "simple"})
        moves = self.moves_of(rules, operation.database, name)
        if entry.shard_key:
            moves.refuse_shard_key(f"{operation.database}.{name}", entry.shard_key)
        stored = StoredCollection(name, moves, entry.indexes)
        if collation is not None:
            # Even an empty view is one, and a view's own stages may join collections with moves.
            return replace(stored, view=stages or [{"$match": {}}], collation=collation)
        return stored if moves else None

    async def options(self, operation: Operation, name: str) -> Mapping[str, Any]:
        """A collection's `capped`, `timeseries` and `collation`. If nobody may list them, the worst is assumed."""
        namespace, now = f"{operation.database}.{name}", time.monotonic()
        if (known := self._options.get(namespace)) and now - known[0] < _REMEMBERED_SECONDS:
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
            with suppress(PyMongoError), pymongo.timeout(_PATIENCE_SECONDS):
                sharded = await self._pool.client.config.collections.find({}, {"key": 1}).to_list()
        for entry in sharded:
            rules.moves_for(entry["_id"]).refuse_shard_key(entry["_id"], entry.get("key", ()))

    def moves_of(self, rules: Rules, database: str, collection: str) -> MoveSet:
        """The collections behind a `collections:` name have that name's moves, unless they have their own."""
        moves = rules.moves_for(f"{database}.{collection}")
        for namespace, name in () if moves else self._names.virtual.items():
            if name.database == database and name.includes(collection) and (moves := rules.moves_for(namespace)):
                break
        return moves

    async def _entry(self, operation: Operation, name: str, fresh: bool) -> _Entry:
        namespace, now = f"{operation.database}.{name}", time.monotonic()
        entry = self._entries.get(namespace)
        # A view's definition decides answers, whereas indexes only decide plans.
        if entry is not None and entry.view is None and not fresh and now - entry.asked_at < _REMEMBERED_SECONDS:
            return entry
        try:
            reply = raw.decode(raw.bytes_of(await operation.ask({"listIndexes": name})))
        except CommandError as error:
            if error.code == Code.CommandNotSupportedOnView:
                return _Entry(now, view=await self._view(operation, name))
            if error.code == Code.Unauthorized:
                return await self._without_privilege(operation, name, now)
            if error.code == Code.HostUnreachable:
                raise
            return _Entry(now)  # There is no such collection, or the command itself will meet the same fault.
        shard_key: tuple[str, ...] = ()
        if self.is_sharded(operation):
            with suppress(PyMongoError):
                description = await self._catalog.describe(namespace, _REMEMBERED_SECONDS)
                shard_key = tuple(description.shard_key or ()) if description else ()
        return self._entries.put(namespace, _Entry(now, tuple(reply["cursor"]["firstBatch"]), shard_key))

    async def _without_privilege(self, operation: Operation, name: str, now: float) -> _Entry:
        """Whoever may use a name may learn whether it is a view. The proxy's own account may know the indexes."""
        listing = {"listCollections": 1, "nameOnly": True, "authorizedCollections": True, "filter": {"name": name}}
        try:
            found = (await operation.ask(listing))["cursor"]["firstBatch"]
        except CommandError:
            found = []
        if not found:
            return _Entry(now)
        if found[0]["type"] == "view":
            return _Entry(now, view=await self._view(operation, name))
        with suppress(PyMongoError):
            if description := await self._catalog.describe(f"{operation.database}.{name}", 0):
                entry = _Entry(now, tuple(description.indexes), tuple(description.shard_key or ()))
                return self._entries.put(f"{operation.database}.{name}", entry)
        return _Entry(now)

    async def _view(self, operation: Operation, name: str) -> Mapping[str, Any] | None:
        try:
            reply = await operation.ask({"listCollections": 1, "filter": {"name": name}})
        except CommandError as error:
            message = f"reading the view {name} under moves needs the right to list collections: {error.message}"
            raise Code.Unauthorized.error(message) from error
        listed = raw.decode(raw.bytes_of(reply))["cursor"]["firstBatch"]
        return listed[0]["options"] if listed and "viewOn" in listed[0]["options"] else None
