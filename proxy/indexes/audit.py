"""What will go wrong with a collection's indexes and validator under its moves, and the command that mends each."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Final

import pymongo
from pymongo import AsyncMongoClient
from pymongo.errors import PyMongoError

from proxy.base.errors import Code, CommandError
from proxy.indexes import declarations, duplicates, mirrors, places, stored_forms, validators
from proxy.indexes.declarations import is_unique
from proxy.indexes.upkeep import IndexedCollection
from rewriting import Rules
from rewriting.base.errors import Problem
from rewriting.filters.indexes import Index

log = logging.getLogger(__name__)

_START_UP_SECONDS: Final = 5.0
_SAMPLE: Final = 1000


async def examine(collection: IndexedCollection, *, thoroughly: bool) -> list[Problem]:
    """`thoroughly` reads every document, for duplicates and for the validator's verdicts. Otherwise a sample does."""
    listing = await collection.run({"listCollections": 1, "filter": {"name": collection.name}})
    if not (found := listing["cursor"]["firstBatch"]) or found[0]["type"] != "collection":
        return []
    stored, moves, sample = await collection.stored(), collection.moves, None if thoroughly else _SAMPLE
    problems = [each for index in stored for each in _on_old_keys(collection, index, stored)]
    declared = [index for index in stored_forms.of_the_twin(stored, moves) if places.moved_paths(index, moves)]
    declared = [index for index in declared if not stored_forms.old_keys(index, moves)]
    has_outdated = bool(declared) and await collection.has_outdated(sample)
    for index in declared:
        problems += [*not_kept(collection, index), *_lacking(collection, index, stored, has_outdated)]
        if thoroughly and is_unique(index) and (duplicate := await collection.duplicate(index)):
            ids = duplicates.shown({"_id": duplicate["first"]}), duplicates.shown({"_id": duplicate["last"]})
            what = (
                f"holds {duplicates.shown(duplicate['key'])} twice in current forms, so one of them cannot be updated"
            )
            problems.append(_problem(collection, index, what, f"change or delete {ids[0]} or {ids[1]}"))
    return problems + await validators.examine(collection, found[0]["options"], sample)


def _kind(index: Index) -> str:
    kinds = {
        "unique ": is_unique(index),
        "TTL ": "expireAfterSeconds" in index,
        "text ": "weights" in index,
        "geospatial ": any(kind in mirrors.GEOSPATIAL for kind in index["key"].values()),
    }
    return "".join(kind for kind, applies in kinds.items() if applies)


def _problem(collection: IndexedCollection, index: Index, what: str, mend: str) -> Problem:
    moves = collection.moves
    path = next(iter(stored_forms.old_keys(index, moves) or places.moved_paths(index, moves)))
    message = f"the {_kind(index)}index {index['name']} of {collection.namespace} {what}"
    return Problem(places.move_at(path, moves).position, message, mend)


def _index_apply(collection: IndexedCollection) -> str:
    return f"run `mongoreason index {collection.namespace} --apply`"


def _on_old_keys(collection: IndexedCollection, index: Index, stored: Sequence[Index]) -> Iterator[Problem]:
    """An ordinary index on an old key does no harm, and serves as a mirror."""
    moves, declaration = collection.moves, declarations.declaration_of(index, stored)
    if declarations.is_internal(index) or not (old := stored_forms.old_keys(declaration, moves)):
        return
    key, on = stored_forms.new_keys(declaration, moves), f"is on the old key {old[0]}"

    def declare(options: str) -> str:
        pattern = duplicates.shown(key) if key else "NEW_KEYS"
        return f"through the proxy, run db.{collection.name}.createIndex({pattern}{options})"

    same_keys = [each for each in stored if key and set(each["key"]) == set(key)]
    if stored_forms.refuses_current_forms(index, stored, moves):
        what = f"{on}, which current documents lack: the second insert or update will fail on a duplicate null"
        yield _problem(collection, declaration, what, _index_apply(collection))
    elif is_unique(index) and not any(map(is_unique, same_keys)):
        what = f"{on}, so it does not guard a document once that is current"
        yield _problem(collection, declaration, what, declare(", { unique: true, sparse: true }"))
    if "expireAfterSeconds" in index and not any("expireAfterSeconds" in each for each in same_keys):
        what, options = f"{on}, so a document never expires once it is current", "expireAfterSeconds"
        yield _problem(collection, declaration, what, declare(f", {{ {options}: {index[options]} }}"))
    if "weights" in index:
        mend = "through the proxy, drop it and create it on the new keys"
        yield _problem(collection, declaration, f"{on}, so $text is refused", mend)
    elif "geospatial" in _kind(index) and not same_keys:
        yield _problem(collection, declaration, f"{on}, so it does not find current documents", declare(""))


def not_kept(collection: IndexedCollection, index: Index) -> Iterator[Problem]:
    """What no stored index can do for a declared one."""
    moves = collection.moves
    why = "a move does more than rename a key that it depends on"
    migrate = f"run `mongoreason migrate {collection.namespace} --apply`"
    if mirrors.ttl_mirrors(index, moves) is None:
        yield _problem(collection, index, f"judges older documents by their stored keys, since {why}", migrate)
    defaults = (move for path in index["key"] for move in places.defaults_of(path, moves))
    conditions = (move.path_of(condition) for move in defaults for condition in move.conditions)
    if is_unique(index) and not index.get("sparse") and any(path != ("_id",) for path in conditions):
        what = "admits several documents without the key, since a move fills that only under a condition"
        yield _problem(collection, index, what, f"{migrate}, then `--finish`")
    is_lost = (
        stored_forms.text_weights(index, moves) if "weights" in index else mirrors.geospatial_mirrors(index, moves)
    )
    if is_lost is None:
        what = f"cannot be searched while a document is outdated, since {why}"
        yield _problem(collection, index, what, migrate)


def _lacking(
    collection: IndexedCollection, index: Index, stored: Sequence[Index], has_outdated: bool
) -> Iterator[Problem]:
    plan = collection.plan(stored, [index], collection.mirrored_forms(stored, index))
    added = [each.index for each in plan.additions]
    effects = {
        "files older documents under null, so it refuses the second of them": is_unique(index) and plan.rebuilds,
        "lacks its mirrors, so each write of its key reads the whole collection": is_unique(index) and added,
        "does not expire older documents on time": plan.expiries or any("expireAfterSeconds" in each for each in added),
        "does not hold the old places, so searches are refused": _kind(index) in ("text ", "geospatial ") and plan,
        "lacks its mirrors, so queries on its key read the whole collection": has_outdated and added,
    }
    if what := next((effect for effect, applies in effects.items() if applies), None):
        yield _problem(collection, index, what, _index_apply(collection))


def log_problems(namespace: str, problems: Iterable[Problem]) -> None:
    for problem in problems:
        details = {"namespace": namespace, "move": str(problem.position), "problem": problem.message}
        log.warning("an index or a validator does not fit the moves", extra=details | {"mend": problem.hint})


async def log_all(client: AsyncMongoClient[Any], rules: Rules) -> None:
    """For `serve`, on its own account. It gives up rather than delay the start."""
    if not rules.moves:
        return
    try:
        with pymongo.timeout(_START_UP_SECONDS):
            databases = await client.list_databases(nameOnly=True, authorizedDatabases=True)
            for database in [client[each["name"]] async for each in databases if rules.has_moves_in(each["name"])]:
                if database.name in ("admin", "config", "local"):
                    continue
                for name in await database.list_collection_names(authorizedCollections=True):
                    if not name.startswith("system.") and (moves := rules.moves_for(f"{database.name}.{name}")):
                        collection = IndexedCollection.of(database[name], moves)
                        log_problems(collection.namespace, await examine(collection, thoroughly=False))
    except (PyMongoError, CommandError) as error:
        level = logging.INFO if getattr(error, "code", None) == Code.Unauthorized else logging.WARNING
        message = "not every index and validator was examined: run `mongoreason check --upstream`"
        log.log(level, message, extra={"reason": str(error)})
