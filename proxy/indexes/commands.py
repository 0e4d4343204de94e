"""The index commands and `listCollections`, under moves. A handler returns None to have its command relayed."""

import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, Final

from bson import Regex

from proxy.base.errors import Code, CommandError
from proxy.indexes import declarations, duplicates, places, stored_forms
from proxy.indexes.creating import create_indexes
from proxy.indexes.declarations import named
from proxy.indexes.requests import collection_of, recounted, send
from proxy.indexes.upkeep import IndexedCollection, UpkeepPlan
from proxy.mongo.operation import Operation, document_at, whole_number
from proxy.server.exchange import Reply
from rewriting import Rules
from rewriting.filters.indexes import Index

# Both ends differ from the migrated collection's name, so that no glob for that one takes its originals too.
ORIGINALS_PREFIX: Final = "mongoreason."
ORIGINALS_SUFFIX: Final = ".originals"
SCRATCH: Final = "mongoreason.scratch"
"""Where `--store` has MongoDB work out an update on copies. It is always empty."""
_ORIGINALS: Final = f"^({re.escape(ORIGINALS_PREFIX)}.*{re.escape(ORIGINALS_SUFFIX)}$|{re.escape(SCRATCH)})"


async def list_indexes(operation: Operation, rules: Rules) -> Reply | None:
    """All come in the first batch, since a collection has at most 64."""
    collection, cursor = collection_of(operation, rules), operation.command.get("cursor", {})
    if collection is None or not isinstance(cursor, Mapping) or whole_number(cursor.get("batchSize", 0)) is None:
        return None
    reply = await send(operation, {"cursor": {key: value for key, value in cursor.items() if key != "batchSize"}})
    # With `includeBuildUUIDs`, an index that is being built is listed as `{spec, buildUUID}`.
    listed = reply["cursor"]["firstBatch"]
    wrappers = {each["spec"]["name"]: each for each in listed if "spec" in each}
    shown = stored_forms.of_the_twin([each.get("spec", each) for each in listed], collection.moves)
    reply["cursor"]["firstBatch"] = [
        wrappers[index["name"]] | {"spec": index} if index["name"] in wrappers else index for index in shown
    ]
    return reply


async def list_collections(operation: Operation, rules: Rules) -> Reply | None:
    """Leaves out the originals that `migrate` keeps, and the scratch collection."""
    filter = operation.command.get("filter") or {}
    if not rules.has_moves_in(operation.database) or not isinstance(filter, Mapping):
        return None
    if isinstance(name := filter.get("name"), str) and not re.match(_ORIGINALS, name, re.DOTALL):
        return None
    others = {"name": {"$not": Regex(_ORIGINALS, "s")}}
    return await send(operation, {"filter": {"$and": [filter, others]} if filter else others})


async def drop_indexes(operation: Operation, rules: Rules) -> Reply | None:
    collection = collection_of(operation, rules)
    if collection is None or (stored := await _stored(collection)) is None:
        return None
    declared, asked = stored_forms.of_the_twin(stored, collection.moves), operation.command.get("index")
    if isinstance(asked, Mapping):
        asked = _name_for(asked, stored) or asked
    reply = await send(operation, {} if asked is None else {"index": asked})
    names = asked if isinstance(asked, list) else [asked]
    dropped = [index for index in declared if index["name"] in names and places.moved_paths(index, collection.moves)]
    if dropped:
        await _release(collection, stored, dropped, [index for index in declared if index["name"] not in names])
    return recounted(reply, nIndexesWas=len(declared))


async def _release(
    collection: IndexedCollection, before: Sequence[Index], dropped: Sequence[Index], remaining: Sequence[Index]
) -> None:
    """Drops what only these indexes needed, and makes the mirrors that they or theirs had stood in for."""
    await collection.drop(collection.leftovers(before, dropped))
    stored, forms = await collection.stored(), await collection.forms(remaining)
    never_made = [each.index["key"] for each in collection.plan(before, remaining, forms).additions]
    missing = collection.plan(stored, remaining, forms).additions
    await collection.create(each.index for each in missing if each.index["key"] not in never_made)


async def modify_index(operation: Operation, rules: Rules) -> Reply | None:
    """`collMod`, where it changes an index."""
    collection, change = collection_of(operation, rules), dict(document_at(operation.command, "index"))
    if collection is None or not change or (stored := await _stored(collection)) is None:
        return None
    if "name" not in change and (name := _name_for(document_at(change, "keyPattern"), stored)):
        change = {"name": name} | {key: value for key, value in change.items() if key != "keyPattern"}
    index = named(declarations.declared(stored), change.get("name"))
    if index is None or not (moved := places.moved_paths(index, collection.moves)):
        return None
    if change.keys() & {"unique", "prepareUnique", "forceNonUnique"}:
        raise Code.CommandNotSupported.error(
            f"collMod cannot change whether {index['name']} is unique, because a move affects {moved[0]!r}: "
            "create the index that you want under another name, then drop this one"
        )
    reply = await send(operation, {"index": change})
    if "expireAfterSeconds" in change:
        stored = await collection.stored()
        changed = [each for each in declarations.declared(stored) if each["name"] == index["name"]]
        plan = collection.plan(stored, changed, [])
        await collection.apply(UpkeepPlan(additions=plan.additions, expiries=plan.expiries))
    return reply


async def _stored(collection: IndexedCollection) -> list[Index] | None:
    """None if MongoDB will refuse the client's command too, and say why."""
    try:
        return await collection.stored() or None
    except CommandError as error:
        if error.code != Code.CommandNotSupportedOnView:
            raise
        return None


def _name_for(key: Mapping[str, Any], stored: Sequence[Index]) -> str | None:
    """The declared index with a key pattern. None if MongoDB is to report an error."""
    same = [index for index in stored if list(index["key"].items()) == list(key.items())]
    if same and all(map(declarations.is_internal, same)):
        raise Code.IndexNotFound.error(f"can't find index with key: {duplicates.shown(key)}")
    name = same[0]["name"] if len(same) == 1 else declarations.by_name(key, stored)
    return name if isinstance(name, str) else None


INDEX_COMMANDS: Final[Mapping[str, Callable[[Operation, Rules], Awaitable[Reply | None]]]] = {
    "createIndexes": create_indexes,
    "listIndexes": list_indexes,
    "dropIndexes": drop_indexes,
    "deleteIndexes": drop_indexes,
    "collMod": modify_index,
    "listCollections": list_collections,
}
"""Each handler gets the rules in force for its client."""
