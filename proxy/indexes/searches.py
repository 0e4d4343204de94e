"""Refusing a text or geospatial search that might not give the twin's answer, which depends on the documents too."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Final

from proxy.indexes import places, stored_forms
from proxy.indexes.declarations import named
from proxy.indexes.duplicates import shown
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from rewriting.base.errors import Unsupported
from rewriting.filters.indexes import Index
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import Filter, every, some
from rewriting.moves.move_set import MoveGroup, Stage
from rewriting.moves.reads.distances import geospatial_keys, near_places
from rewriting.moves.reads.special_indexes import Search
from rewriting.moves.reads.stored import StoredCollection
from rewriting.query.filters import conditions_in, conjuncts
from rewriting.query.paths import split
from rewriting.query.prediction import index_keys
from rewriting.query.reach import EVERY_KEY

_MOST_CONFLICTS: Final = 100


async def require_exact(operation: Operation, searches: Iterable[Search], *, reads_score: bool) -> None:
    """Raises `Unsupported`."""
    for search in searches:
        if search.operator == "$text":
            for index in (each for each in search.stored.declared if "weights" in each):
                await _check_text(operation, search, index, reads_score)
            continue
        for key in geospatial_keys(search.stored, search.argument.get("key")):
            own = (each for each in search.stored.declared if key in each["key"])
            paths = [key, *(each for index in own for each in places.partial_paths(index))]
            if operation.in_transaction or near_places(search.stored, key) is None:
                await _require_migrated(operation, search, list(filter(search.stored.moves.affect, paths)))


async def _check_text(operation: Operation, search: Search, index: Index, reads_score: bool) -> None:
    stored, moves = search.stored, search.stored.moves
    moved = [*places.moved_paths(index, moves), *filter(moves.affect, [index.get("language_override", "language")])]
    is_wild = "$**" in index["weights"]
    wanted, has = (
        stored_forms.text_weights(index, moves),
        (named(stored.indexes, index["name"]) or {}).get("weights", {}),
    )
    if wanted != has:
        await _require_migrated(operation, search, [*moved, *[EVERY_KEY] * is_wild])
    if old := [place for place in has if place not in index["weights"]]:
        await _refuse_leftovers(operation, search, index, old)
    if reads_score and (old or is_wild):
        await _refuse_doubles(operation, search, index)


async def _require_migrated(operation: Operation, search: Search, paths: Sequence[str]) -> None:
    moves = [move for group in _groups(search.stored, paths) for move in group.moves]
    if not moves:
        return
    may_be_outdated = some(Candidates().of_body(move, ()) for move in moves)
    stages = [{"$match": may_be_outdated}, {"$match": search.stored.moves.not_current}, {"$project": {"_id": 1}}]
    for document in await _read(operation, search.stored, stages, 1):
        namespace = f"{operation.database}.{search.stored.name}"
        key = next((f"the stored key {path!r}" for path in paths if path != EVERY_KEY), "every stored key")
        raise Unsupported(
            f"{search.operator} reads an index on {key}, which a move affects, so it could miss an older document such "
            f"as {shown(document)}. If the key is only renamed, run `mongoreason index {namespace} --apply` and search "
            f"outside a transaction. Otherwise run `mongoreason migrate {namespace} --apply`"
        )


async def _refuse_leftovers(operation: Operation, search: Search, index: Index, old: Sequence[str]) -> None:
    """The index holds the text that a conflict leaves at an old place, and the twin's does not."""
    has_old = some({place: {"$type": "string"}} for place in old)
    stages = [{"$match": every([_any_word(search, index), has_old])}]
    stages += [stage for group in _groups(search.stored, old) for stage in group.encoded]
    stages += [{"$match": has_old}, {"$project": dict.fromkeys({split(place)[0] for place in old}, 1)}]
    found, asked = await _read(operation, search.stored, stages, _MOST_CONFLICTS), _text_of(search)["$search"]
    for document in found:
        texts = [each for place in old for each in index_keys(document, split(place)) if isinstance(each, str)]
        # No stemmer changes a word's first letter. A phrase may match inside a word.
        if len(found) == _MOST_CONFLICTS or '"' in asked or not set(_initials(asked)).isdisjoint(_initials(*texts)):
            raise Unsupported(
                f"$text may match {shown({'_id': document['_id']})} by text that a conflict has left at an old key: "
                f"run `mongoreason migrate {operation.database}.{search.stored.name} --apply --resolve old`, or `new`"
            )


async def _refuse_doubles(operation: Operation, search: Search, index: Index) -> None:
    """A document with the same text at the old and the new place would score twice."""
    moves = search.stored.moves
    renames = (move for move in moves.moves if move.is_rename and not move.within)
    pairs = [(".".join(move.body[0].path), ".".join(move.head[0][0])) for move in renames]
    weights = (named(search.stored.indexes, index["name"]) or index)["weights"]
    indexed = [
        pair for pair in pairs if "$**" in weights or any(f"{each}.".startswith(f"{pair[0]}.") for each in weights)
    ]
    if not indexed:
        return
    both = some({old: {"$ne": None}, "$expr": {"$eq": [f"${old}", f"${new}"]}} for old, new in indexed)
    stages = [{"$match": every([_any_word(search, index), both])}, {"$project": {"_id": 1}}]
    for document in await _read(operation, search.stored, stages, 1):
        raise Unsupported(
            f"$text would score {shown(document)} twice, since it has the same text at an old and a new key: "
            f"run `mongoreason migrate {operation.database}.{search.stored.name} --apply`"
        )


def _text_of(search: Search) -> Mapping[str, Any]:
    text = next(value for key, value in conditions_in(search.argument) if key == "$text")
    return text if isinstance(text, Mapping) and isinstance(text.get("$search"), str) else {"$search": ""}


def _any_word(search: Search, index: Index) -> Filter:
    """The documents with any word of the search, negated ones too. An index's other keys need their tests."""
    text, needed = _text_of(search), {*index["key"], *places.partial_paths(index)}
    words = {**text, "$search": re.sub('[-"]', " ", text["$search"])}
    return every([{"$text": words}, *({key: value} for key, value in conjuncts(search.argument) if key in needed)])


def _initials(*texts: str) -> Iterator[str]:
    for text in texts:
        plain = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
        yield from (word[0] for word in re.findall(r"[^\W_]+|[^\w\s!-~]", plain.casefold()))


def _groups(stored: StoredCollection, paths: Sequence[str]) -> list[MoveGroup]:
    return stored.moves.groups_of({split(path)[0] for path in paths})


async def _read(operation: Operation, stored: StoredCollection, stages: Sequence[Stage], limit: int) -> list[Any]:
    command = {"aggregate": stored.name, "pipeline": [*stages, {"$limit": limit}], "cursor": {"batchSize": limit + 1}}
    reply = await operation.ask(command | operation.time_limit())
    return list(raw.decode(raw.bytes_of(reply))["cursor"]["firstBatch"])
