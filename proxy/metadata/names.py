"""The real collections behind the names that clients read."""

from collections.abc import Mapping
from contextlib import suppress

from pymongo.errors import PyMongoError

from proxy.base.errors import CommandError
from proxy.mongo.operation import Operation
from proxy.mongo.pool import Pool
from summaries.base.options import PartitionSpec, split_namespace
from summaries.scanning.survey import Name


class Names:
    def __init__(self, pool: Pool, partitions: Mapping[str, PartitionSpec]) -> None:
        self._pool = pool
        names = {namespace: Name(*split_namespace(namespace), spec) for namespace, spec in partitions.items()}
        self.virtual = {namespace: name for namespace, name in names.items() if name.is_virtual}
        """The `collections:` names."""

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


async def _listed_for(operation: Operation) -> list[str] | None:
    """On the client's connection. None if they do not fit one batch."""
    cursor = (await operation.ask({"listCollections": 1, "nameOnly": True}))["cursor"]
    return None if cursor["id"] else [entry["name"] for entry in cursor["firstBatch"]]
