"""`{mongoreason: "refresh", collection}`, for those who may read the collection and run `planCacheClear` on it."""

from typing import Any

from proxy.commands.verbs.arguments import accept_only, argument
from proxy.metadata.catalog import CollectionCatalog
from proxy.mongo import access
from proxy.mongo.operation import Operation
from summaries.catalog import Catalog


async def refresh(catalog: Catalog, names: CollectionCatalog, operation: Operation) -> dict[str, Any]:
    accept_only(operation, "collection")
    collection = argument(operation, "collection", str)
    members = await names.members(operation, collection)
    await access.require_read(operation, members)
    for member in members:
        await access.require_plan_cache_write(operation, member)
    namespace = f"{operation.database}.{collection}"
    summaries = await operation.in_time(catalog.refresh(namespace))
    names.forget()
    entries = (entry for entry in catalog.status() if entry["namespace"] == namespace)
    return {"ready": summaries is not None, **next(entries, {}), "ok": 1.0}
