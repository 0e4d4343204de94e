"""The options with which MongoDB stores a declared unique or text index, and what replaces an old unique one."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Final

from proxy.indexes import places
from proxy.indexes.declarations import CARRIED, OLD, declaration_of, declared, is_unique, options_of, with_options
from rewriting.filters.indexes import Index
from rewriting.logic import kinds
from rewriting.moves.conditions import Filter, PathTest, operators_of
from rewriting.moves.expressions import NULLISH, STORED
from rewriting.moves.move_set import MoveSet
from rewriting.query.filters import conjuncts

_EXISTS: Final = {"$exists": True}
_HAS_A_VALUE: Final = {"$type": kinds.aliases(STORED & ~NULLISH)}


def stored_form(index: Index, moves: MoveSet) -> Index:
    """The index itself if it can be stored as it is."""
    if "weights" in index:
        weights = text_weights(index, moves)
        return index if weights in (None, index["weights"]) else {**index, "weights": weights}
    if not index.get("unique"):
        return index
    if index.get("sparse") and len(index["key"]) == 1 and "." in next(iter(index["key"])):
        return index  # It leaves out the elements of an array that lack the key, which no partial filter can.
    # A partial filter that requires a key leaves out the documents whose value is yet to arrive by itself.
    paths = [path for path in places.moved_paths(index, moves) if path in index["key"] or not _requires(index, path)]
    conditions = [each for path in paths if (each := _is_in_place(path, moves))]
    return restricted(index, conditions) if conditions else index


def _is_in_place(path: str, moves: MoveSet) -> Filter | None:
    """Leaves out the documents whose value is yet to arrive, which a unique index would all file under null.

    Under `mail => email`: `{$or: [{email: {$type: [ALL BUT NULL]}}, {mail: null}]}`. A document with neither key stays
    in, so MongoDB refuses a second one as it would on the twin.
    """
    nothing_to_move: Filter = dict.fromkeys(places.old_places(path, moves))
    if places.defaults_of(path, moves):
        nothing_to_move[path] = {"$type": "null"}
    return {"$or": [{path: _HAS_A_VALUE}, nothing_to_move]} if nothing_to_move else None


def restricted(index: Index, conditions: Iterable[Filter]) -> dict[str, Any]:
    """The index for those of its documents that meet the conditions. A partial index cannot be sparse too."""
    parts = [*membership(index), *conditions]
    return with_options(index, {"partialFilterExpression": parts[0] if len(parts) == 1 else {"$and": parts}})


def membership(index: Index) -> Iterator[Filter]:
    """The conditions under which a document is in the index."""
    yield from ({key: value} for key, value in conjuncts(index.get("partialFilterExpression", {})))
    if index.get("sparse"):
        yield _any_exists(list(index["key"]))


def _any_exists(paths: Sequence[str]) -> Filter:
    return {paths[0]: _EXISTS} if len(paths) == 1 else {"$or": [{path: _EXISTS} for path in paths]}


def text_weights(index: Index, moves: MoveSet) -> dict[str, Any] | None:
    """A collection has one text index, so it must hold the old places too. None if no index could be exact."""
    others = [*index["key"], *places.partial_paths(index), index.get("language_override", "language")]
    if any(map(moves.affect, others)):
        return None
    weights = dict(index["weights"])
    if "$**" in weights and not all(move.is_rename for move in moves.moves):
        return None
    for path, weight in index["weights"].items():
        if (old := places.renamed_from(path, moves)) is None:
            return None
        weights |= dict.fromkeys(old, weight)
    return dict(sorted(weights.items()))


def needs_rebuilding(index: Index, stored: Sequence[Index], moves: MoveSet) -> bool:
    """Whether a stored index is not the one that its declaration needs under these moves."""
    declaration = declaration_of(index, stored)
    if options_of(stored_form(declaration, moves)) == options_of(index):
        return False
    # One that was made past the proxy is good enough if it leaves out the documents that lack the new key.
    is_tolerant = is_unique(index) and all(_requires(index, path) for path in places.moved_paths(index, moves))
    return not (index is declaration and is_tolerant)


def _requires(index: Index, path: str) -> bool:
    return any(path in each and requires_a_value(each[path]) for each in membership(index))


def requires_a_value(condition: Any) -> bool:
    """Whether a document that lacks the key fails the condition on it."""
    return bool(PathTest((), operators_of(condition)).positive().operators)


def old_keys(index: Index, moves: MoveSet) -> list[str]:
    return [path for path in places.key_paths(index) if places.is_old_key(path, moves)]


def refuses_current_forms(index: Index, stored: Sequence[Index], moves: MoveSet) -> bool:
    """Whether it is an older application's unique index, which files every current document under null."""
    if not (is_unique(index) and (old := old_keys(index, moves))) or declaration_of(index, stored) is not index:
        return False
    required = (path for path in places.moved_paths(index, moves) if places.is_old_key(path, moves))
    is_sparse_on_old_keys = index.get("sparse") and len(old) == len(index["key"])
    return not (is_sparse_on_old_keys or any(_requires(index, path) for path in required))


def of_the_twin(stored: Sequence[Index], moves: MoveSet) -> list[Index]:
    """What `listIndexes` shows. An index that the current forms violate cannot be one of the twin's."""
    impossible = {index["name"] for index in stored if refuses_current_forms(index, stored, moves)}
    return [index for index in declared(stored) if index["name"] not in impossible]


def tolerant_form(index: Index, moves: MoveSet) -> Index:
    """An old unique index, for the documents that still have an old key."""
    return restricted(index, [_any_exists(old_keys(index, moves))]) | {"name": OLD + index["name"]}


def new_keys(index: Index, moves: MoveSet) -> dict[str, Any] | None:
    """An old index's key pattern, with each key where its values move to. None if one has no single such place."""
    key = {places.new_key(path, moves): way for path, way in index["key"].items()}
    return {str(path): way for path, way in key.items()} if None not in key and len(key) == len(index["key"]) else None


def carried_form(index: Index, moves: MoveSet) -> Index | None:
    """An old unique index at the new keys, so that a value stays unique once its document is current."""
    key = new_keys(index, moves)
    if key is None or any(map(moves.affect, places.partial_paths(index))):
        return None
    moved = {name: value for name, value in index.items() if name not in ("sparse", "expireAfterSeconds")}
    arrived = [{path: _EXISTS} for path in key if path not in index["key"]]
    return restricted(moved | {"key": key, "name": CARRIED + index["name"]}, arrived)


def is_unique_on(indexes: Iterable[Index], key: Mapping[str, Any]) -> bool:
    return any(is_unique(index) and set(index["key"]) == set(key) for index in indexes)
