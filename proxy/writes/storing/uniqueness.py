"""Unique keys under `--store`. MongoDB's index guards them at the stored version's keys, so one must be there."""

import logging
from collections.abc import Sequence, Set
from dataclasses import dataclass

from proxy.base.errors import Code, CommandError, UpstreamLost
from proxy.indexes import declarations, places, stored_forms
from proxy.indexes.creating import create_indexes, is_well_formed
from proxy.indexes.requests import collection_of
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.server.exchange import Reply
from proxy.writes.statements import WriteFailed
from proxy.writes.storing.forms import Forms
from proxy.writes.unique.holders import Holders
from proxy.writes.unique.statements import claims_of
from rewriting import Rules
from rewriting.filters.indexes import Index
from rewriting.language.move_syntax import is_wildcard
from rewriting.moves.move_set import MoveSet
from rewriting.query.reach import EVERY_KEY

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Uniqueness:
    holders: Holders
    """Under the moves of the stored version."""
    unguarded: Sequence[Index]
    """The client's unique indexes that do not see the stored form."""
    forms: Forms

    def concerns(self, keys: Set[str]) -> bool:
        inputs = {path[0] for key in self.holders.keys.keys for path in key.inputs}
        return any(map(is_wildcard, inputs)) or bool(self.unguarded or (inputs and keys & {EVERY_KEY, *inputs}))

    async def make_room(self, written: Sequence[tuple[bytes, Set[str]]]) -> None:
        """For writes that it `concerns`. Other holders of a key get the stored form, where MongoDB sees them."""
        self.refuse_unguarded({key for _, keys in written for key in keys})
        documents = [raw.decode(document) for document, _ in written]
        await self.holders.make_current([claim for each in documents for claim in claims_of(self.holders.keys, each)])

    def refuse_unguarded(self, keys: Set[str] | None) -> None:
        """For a write of these top-level keys, or of any."""
        for index in self.unguarded:
            if keys is None or keys & self.forms.related(path.partition(".")[0] for path in index["key"]):
                message = (
                    f"the unique index {index['name']} of {self.holders.statement.namespace} does not see the version "
                    "that --store writes: create it again through this proxy, which then keeps it there too"
                )
                raise WriteFailed({"code": int(Code.CommandNotSupported), "errmsg": message})


def unguarded(stored: Sequence[Index], seen: MoveSet, kept: MoveSet) -> list[Index]:
    """The unique indexes of the client's twin whose keys are stored elsewhere, with no unique index there."""
    return [index for index in stored_forms.of_the_twin(stored, seen) if _is_unguarded(index, stored, seen, kept)]


def _is_unguarded(index: Index, stored: Sequence[Index], seen: MoveSet, kept: MoveSet) -> bool:
    if not declarations.is_unique(index) or "_id" in index["key"] or stored_forms.old_keys(index, seen):
        return False
    if seen.moves == kept.moves or not seen or (key := stored_forms.new_keys(index, kept)) == dict(index["key"]):
        return False
    return key is None or not stored_forms.is_unique_on(stored, key)


async def create_stored_indexes(operation: Operation, rules: Rules, store: Rules) -> Reply | None:
    """`createIndexes`. A unique index is first built on the stored version's keys, so no write goes unguarded."""
    collection, asked = collection_of(operation, store), operation.command.get("indexes")
    if (
        collection is None
        or not isinstance(asked, list)
        or not any(map(declarations.is_unique, filter(is_well_formed, asked)))
    ):
        return await create_indexes(operation, rules)
    seen, kept, stored = rules.moves_for(collection.namespace), collection.moves, await collection.stored()
    carried = []
    for index in (each for each in filter(is_well_formed, asked) if _is_unguarded(each, stored, seen, kept)):
        if operation.in_transaction or (form := stored_forms.carried_form(index, kept)) is None:
            raise Code.CommandNotSupported.error(
                f"{index['name']} cannot be unique under --store {store.version}: each of its keys needs one place in "
                "that version, its filter may name no moved key, and it cannot be created in a transaction"
            )
        carried.append(form)
        if any(places.move_at(path, kept).calls for path in places.moved_paths(index, kept)):
            extra = {"namespace": collection.namespace, "index": index["name"]}
            log.warning("under --store, two older spellings of one value count as different keys", extra=extra)
    await collection.create(carried)
    try:
        return await create_indexes(operation, rules)
    except CommandError as error:
        if not isinstance(error, UpstreamLost):
            await collection.drop(index["name"] for index in carried)
        raise
