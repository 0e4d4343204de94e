"""`createIndexes` on a collection with moves."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

from proxy.base.errors import Code, CommandError, UpstreamLost
from proxy.indexes import audit, declarations, duplicates, places, stored_forms
from proxy.indexes.declarations import DECLARED, LEASE_SECONDS, is_unique, named, options_of, with_options
from proxy.indexes.requests import collection_of, recounted, send
from proxy.indexes.upkeep import IndexedCollection
from proxy.mongo.operation import Operation
from proxy.server.exchange import Reply
from rewriting import Rules
from rewriting.filters.indexes import Index
from rewriting.moves.move_set import MoveSet


async def create_indexes(operation: Operation, rules: Rules) -> Reply | None:
    """MongoDB judges and builds the client's own indexes first. What the old places need follows, or all is undone."""
    collection, requested = collection_of(operation, rules), operation.command.get("indexes")
    if collection is None or not isinstance(requested, list) or not all(map(is_well_formed, requested)):
        return None
    moves, requested = collection.moves, list(map(_with_weights, requested))
    try:
        before = await collection.stored()
    except CommandError as error:
        is_moved = any(places.moved_paths(index, moves) for index in requested)
        if error.code == Code.CommandNotSupportedOnView or (error.code == Code.Unauthorized and not is_moved):
            return None
        raise
    if before and not any(index["key"] == {"_id": 1} for index in before):
        return None  # A time series, whose indexes MongoDB translates itself.
    sent = [each for index in requested for each in _specifications(index, before, moves)]
    if not operation.in_transaction:
        await collection.drop(_in_the_way(sent, before))
    reply = await send(operation, {"indexes": sent})
    shown = stored_forms.of_the_twin(before, moves)
    added = {index["name"] for index in requested if not named(declarations.declared(before), index["name"])}
    if not operation.in_transaction:  # There, MongoDB builds indexes only on a collection that is new and empty.
        try:
            await _complete(collection, [index["name"] for index in requested], added)
        except CommandError as error:
            if not isinstance(error, UpstreamLost):
                stored = await collection.stored()
                undone = [index for index in declarations.declared(stored) if index["name"] in added]
                await collection.drop([*added, *collection.leftovers(stored, undone)])
            raise
    count = len(shown) or 1
    return recounted(reply, numIndexesBefore=count, numIndexesAfter=count + len(added - {"_id_", "_id_1"}))


def is_well_formed(index: Any) -> bool:
    """If not, MongoDB is sure to refuse the command, and says why."""
    if not (isinstance(index, dict) and isinstance(index.get("name"), str) and isinstance(index.get("key"), dict)):
        return False
    partial, weights = index.get("partialFilterExpression"), index.get("weights", {})
    if isinstance(weights, dict) and not all(
        isinstance(each, int | float) and 0 < each < 10**5 for each in weights.values()
    ):
        return False
    if weights and "text" not in index["key"].values():
        return False
    is_filter = partial is None or (isinstance(partial, dict) and not index.get("sparse"))
    return bool(index["key"]) and is_filter and (isinstance(weights, dict) or weights == "$**")


def _with_weights(index: Index) -> Index:
    """A text index with every path in `weights`, as MongoDB lists it."""
    if "text" not in index["key"].values():
        return index
    weights = {path: 1 for path, kind in index["key"].items() if kind == "text" and path != "_fts"}
    given = index.get("weights", {})
    weights |= {path: int(weight) for path, weight in given.items()} if isinstance(given, dict) else {given: 1}
    return {**index, "weights": dict(sorted(weights.items()))}


def _specifications(index: Index, stored: Sequence[Index], moves: MoveSet) -> list[Index]:
    """What to send for one index. One that exists is sent as it is stored, so MongoDB finds it equal or in conflict."""
    if declarations.is_internal(index) or not places.moved_paths(index, moves):
        return [index]
    wanted = stored_forms.stored_form(index, moves)
    if (existing := named(stored, index["name"])) is not None:
        declaration = declarations.declaration_of(existing, stored)
        if declaration is existing:
            return [index]
        return [with_options(index, options_of(existing)) if _has_same_members(index, declaration) else wanted]
    as_declared = (each for each in stored if declarations.declaration_of(each, stored) is each)
    if any(_is_same(index, each) and not declarations.is_internal(each) for each in as_declared):
        return [index]
    return [index] if wanted is index and not is_unique(index) else [wanted, declarations.record_of(index, wanted)]


def _has_same_members(index: Index, other: Index) -> bool:
    is_as_sparse = bool(index.get("sparse")) == bool(other.get("sparse"))
    return is_as_sparse and all(index.get(each) == other.get(each) for each in ("partialFilterExpression", "weights"))


def _is_same(index: Index, stored: Index) -> bool:
    """Whether MongoDB would take the two for one index under two names."""
    asked, has = index.get("collation"), stored.get("collation", {"locale": "simple"})
    return (
        list(index["key"].items()) == list(stored["key"].items())
        and is_unique(index) == is_unique(stored)
        and _has_same_members(index, stored)
        and (not isinstance(asked, Mapping) or all(has.get(option) == value for option, value in asked.items()))
    )


def _in_the_way(sent: Sequence[Index], stored: Sequence[Index]) -> list[str]:
    """The mirrors that the application now declares itself, and the records of indexes dropped past the proxy."""
    own = [index for index in sent if not declarations.is_internal(index) and not named(stored, index["name"])]
    return [
        each["name"]
        for each in stored
        if declarations.is_internal(each)
        and any(_is_same(index, each) or each["name"] == DECLARED + index["name"] for index in own)
    ]


async def _complete(collection: IndexedCollection, names: Sequence[str], added: set[str]) -> None:
    """The mirrors come last, so an index that lacks them may be unchecked, and declaring it again completes it."""
    stored, moves = await collection.stored(), collection.moves
    asked = [index for index in stored_forms.of_the_twin(stored, moves) if index["name"] in names]
    moved = [index for index in asked if places.moved_paths(index, moves)]
    lacking = [
        index
        for index in moved
        if index["name"] not in added and collection.plan(stored, [index], collection.mirrored_forms(stored, index))
    ]
    if lacking and not await _may_have_outdated(collection):
        lacking = []  # An application that starts after `migrate --finish` must not bring the mirrors back.
    if not (indexes := [index for index in moved if index["name"] in added] + lacking):
        return
    if unique := [index for index in indexes if is_unique(index) and named(stored, DECLARED + index["name"])]:
        await asyncio.sleep(LEASE_SECONDS)
        for index in unique:
            await _require_unique(collection, index)
    plan = collection.plan(stored, indexes, await collection.forms(indexes))
    # Two applications that rebuilt a unique index at once could drop each other's stand-in.
    plan.rebuilds = [each for each in plan.rebuilds if not is_unique(each.stored)]
    plan.replaced = collection.superseded(stored, indexes)
    await collection.apply(plan)
    audit.log_problems(collection.namespace, (each for index in indexes for each in audit.not_kept(collection, index)))


async def _may_have_outdated(collection: IndexedCollection) -> bool:
    try:
        return await collection.has_outdated()
    except CommandError as error:
        if error.code != Code.Unauthorized:
            raise
        return False


async def _require_unique(collection: IndexedCollection, index: Index) -> None:
    try:
        duplicate = await collection.duplicate(index)
    except CommandError as error:
        if error.code != Code.Unauthorized:
            raise
        message = f"a unique index on a moved key is checked by reading {collection.namespace}, which needs `find`"
        raise Code.Unauthorized.error(message) from error
    if duplicate:
        raise duplicates.failed_build(collection.namespace, index, duplicate["key"])
