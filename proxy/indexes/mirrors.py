"""A declared index, repeated on the places where older documents keep the same keys.

A mirror holds only documents in an older form, so it empties as they are migrated. It is never unique.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

from proxy.indexes import places
from proxy.indexes.declarations import MIRROR, TTL, is_unique, named
from proxy.indexes.stored_forms import membership, restricted, stored_form
from rewriting.filters.indexes import Index
from rewriting.moves.move_set import MoveSet

Forms = Sequence[set[str]]
"""Each is the set of places at which some stored document has a value."""

GEOSPATIAL: Final = ("2d", "2dsphere")
_GEOSPATIAL_OPTIONS: Final = ("bits", "min", "max", "2dsphereIndexVersion")
_EXISTS: Final = {"$exists": True}
_MOST_COMBINATIONS: Final = 9
_ROOM: Final = 56
"""Of a collection's 64 indexes. Mirrors that only speed up reads leave the rest to the application."""


@dataclass(frozen=True, slots=True)
class Advice:
    index: Index
    """As `createIndexes` takes it."""
    reason: str


def places_to_survey(declared: Sequence[Index], moves: MoveSet) -> list[str]:
    """Only a compound index's mirrors depend on the stored forms."""
    compound = (index for index in declared if _is_ordinary(index) and len(index["key"]) > 1)
    moved = (index for index in compound if any(map(moves.affect, index["key"])))
    return sorted({place for index in moved for path in index["key"] for place in moves.places_of(path)})


def missing_mirrors(declared: Sequence[Index], stored: Sequence[Index], moves: MoveSet, forms: Forms) -> list[Advice]:
    wanted = [(mirror, index) for index in declared for mirror in _mirrors_of(index, moves, forms)]
    known, advice = list(stored), []
    # Left out, a mirror's collation would be the collection's, which is also that of the index on `_id`.
    simple = {"locale": "simple"} if any("_id" in each["key"] and collation_of(each) for each in stored[:1]) else None
    # The longest first, since an index also serves its prefixes.
    for mirror, index in sorted(wanted, key=lambda each: -len(each[0]["key"])):
        collation = collation_of(index)
        is_optional = _is_ordinary(index) and "expireAfterSeconds" not in mirror
        if (is_optional and len(known) >= _ROOM) or any(_covers(other, mirror, collation) for other in known):
            continue
        spec = {**mirror, "name": _free_name(mirror, known)}
        known.append(spec | {"collation": collation or simple} if collation or simple else spec)
        does = "expires older documents for" if "expireAfterSeconds" in mirror else "mirrors"
        advice.append(Advice(known[-1], f"{does} {index['name']}"))
    return advice


def _is_ordinary(index: Index) -> bool:
    is_named = not any(path.endswith("$**") for path in index["key"])
    return is_named and all(kind == "hashed" or not isinstance(kind, str) for kind in index["key"].values())


def _mirrors_of(index: Index, moves: MoveSet, forms: Forms) -> Iterator[dict[str, Any]]:
    if not places.moved_paths(index, moves):
        return
    yield from ttl_mirrors(index, moves) or ()
    yield from geospatial_mirrors(index, moves) or ()
    if not _is_ordinary(index) or (index.get("hidden") and not is_unique(index)):
        return
    if any(map(moves.affect, places.partial_paths(index))):
        yield {"key": dict(index["key"])}  # No query on stored keys implies the partial filter.
    elif stored_form(index, moves) is not index:
        kept = ("sparse", "partialFilterExpression")
        yield {"key": dict(index["key"]), **{option: index[option] for option in kept if option in index}}
    yield from _at_old_places(index, moves, forms)


def _at_old_places(index: Index, moves: MoveSet, forms: Forms) -> Iterator[dict[str, Any]]:
    """One for each stored combination of places: `{org: 1, created: -1}` for `{tenant: 1, at: -1}`."""
    options, ways = {path: moves.places_of(path) for path in index["key"]}, list(index["key"].values())
    stored: dict[tuple[str, ...], None] = {}
    for form in forms if len(options) > 1 else ():
        choices = ([place for place in each if place in form] or [path] for path, each in options.items())
        stored |= dict.fromkeys(each for each in itertools.product(*choices) if each[0] in form)
    # Each write under a unique index asks for every combination. One that no document has stays empty.
    is_complete = is_unique(index) and len(options) > 1 and math.prod(map(len, options.values())) <= _MOST_COMBINATIONS
    for combination in dict.fromkeys([*stored, *(itertools.product(*options.values()) if is_complete else ())]):
        if len(set(combination)) == len(combination) and (old := [each for each in combination if each not in options]):
            required = dict.fromkeys(old[:1] if combination in stored else combination, _EXISTS)
            yield {"key": dict(zip(combination, ways, strict=True)), "partialFilterExpression": required}
    # An `$or` is only as narrow and as ordered as the index of its worst branch, even of one that finds nothing.
    for number, (path, (_, *old)) in enumerate(options.items()):
        for place in old:
            if place not in options and all(each[number] != place for each in stored):
                key = {place if each == path else each: way for each, way in index["key"].items()}
                yield {"key": key} | ({"partialFilterExpression": {place: _EXISTS}} if ways[1:] else {"sparse": True})


def ttl_mirrors(index: Index, moves: MoveSet) -> list[dict[str, Any]] | None:
    """None if some document would not expire as it does on the twin."""
    if "expireAfterSeconds" not in index:
        return []
    path, way = next(iter(index["key"].items()))
    old = places.renamed_from(path, moves)
    if old is None or any(map(moves.affect, places.partial_paths(index))):
        return None
    partial = {"partialFilterExpression": index.get("partialFilterExpression", {})}
    # A date at an old place counts only if no place before it has a value.
    return [
        restricted(
            {"key": {place: way}, "expireAfterSeconds": index["expireAfterSeconds"], **partial},
            [{place: _EXISTS}, *({earlier: None} for earlier in [path, *old[:number]])],
        )
        for number, place in enumerate(old)
    ]


def geospatial_mirrors(index: Index, moves: MoveSet) -> list[dict[str, Any]] | None:
    """On the geometry alone, since `$geoNear` tests the other keys by its query. None if a move changes a geometry."""
    found = []
    for path, kind in index["key"].items():
        if kind in GEOSPATIAL and moves.affect(path):
            if (old := places.renamed_from(path, moves)) is None:
                return None
            options = {option: index[option] for option in _GEOSPATIAL_OPTIONS if option in index}
            found += [{"key": {place: kind}, **options} for place in old]
    return found


def _covers(index: Index, mirror: Index, collation: Mapping[str, Any] | None) -> bool:
    key, conditions = list(mirror["key"].items()), list(membership(mirror))
    if "expireAfterSeconds" in mirror:
        return list(index["key"].items()) == key and list(membership(index)) == conditions
    if key[0][1] in GEOSPATIAL:
        return list(index["key"].items()) == key
    backwards = [(path, way if isinstance(way, str) else -way) for path, way in key]
    # A sparse compound index holds every document that has its first key.
    is_wide_enough = all(each in conditions for each in membership(index)) or bool(
        index.get("sparse") and {key[0][0]: _EXISTS} in conditions
    )
    return (
        list(index["key"].items())[: len(key)] in (key, backwards)
        and is_wide_enough
        and collation_of(index) == collation
        and not index.get("hidden")
    )


def collation_of(index: Index) -> Mapping[str, Any] | None:
    collation = index.get("collation")
    return None if collation in (None, {"locale": "simple"}) else dict(index["collation"])


def _free_name(mirror: Index, taken: Sequence[Index]) -> str:
    """As MongoDB would name it, behind a prefix: `mongoreason_mirror_org_1_created_-1`."""
    parts = (f"{path}_{way if isinstance(way, str) else 1 if way > 0 else -1}" for path, way in mirror["key"].items())
    name = (TTL if "expireAfterSeconds" in mirror else MIRROR) + "_".join(parts)
    names = itertools.chain([name], (f"{name}_no{number}" for number in itertools.count(2)))
    return next(each for each in names if not named(taken, each))


def is_mirror_of(mirror: Index, index: Index, moves: MoveSet) -> bool:
    """Told by the keys, since an earlier release named its mirrors by a hash."""
    if mirror["name"].startswith(TTL):
        return any(_covers(mirror, each, None) for each in ttl_mirrors(index, moves) or ())
    if not mirror["name"].startswith(MIRROR) or not places.moved_paths(index, moves):
        return False
    if any(_covers(mirror, each, None) for each in geospatial_mirrors(index, moves) or ()):
        return True
    options = [[(place, way) for place in moves.places_of(path)] for path, way in index["key"].items()]
    key = list(mirror["key"].items())
    is_combination = len(key) == len(options) and all(map(list.__contains__, options, key))
    is_single = len(key) == 1 and key[0] in options[0][1:]
    return (is_combination or is_single) and collation_of(mirror) == collation_of(index)
