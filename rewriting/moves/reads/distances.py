"""`$geoNear` on current forms: one search for each place of its key, merged by distance."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

from rewriting.base.errors import Unsupported
from rewriting.filters.indexes import Index
from rewriting.moves.conditions import Filter, every
from rewriting.moves.move_set import Stage
from rewriting.moves.reads.pushdown import is_affected, push_down
from rewriting.moves.reads.stored import StoredCollection
from rewriting.query.paths import split

_DISTANCE: Final = "__mongoreason_merged_by"


def geospatial_keys(stored: StoredCollection, key: object) -> list[str]:
    """The key that `$geoNear` searches. Without `key`, MongoDB takes the 2d index, or else the 2dsphere one."""
    if isinstance(key, str):
        return [key]
    return _keys_of(stored.declared, "2d") or _keys_of(stored.declared, "2dsphere")


def _keys_of(indexes: Sequence[Index], kind: str) -> list[str]:
    return [key for index in indexes if not index.get("hidden") for key, own in index["key"].items() if own == kind]


def near_places(stored: StoredCollection, key: str) -> dict[str, Filter] | None:
    """Each place of a key that is only renamed, with the documents whose value is there. None if one has no index."""
    own = [index for index in stored.declared if index["key"].get(key) in ("2d", "2dsphere")]
    if any(is_affected(index.get("partialFilterExpression", {}), stored.moves) for index in own):
        return None
    if not stored.moves.affect(key):
        return {key: {}}
    sources = stored.moves.sources(split(key))
    places = [".".join(place) for place in sources.places]
    indexed = _keys_of(stored.indexes, own[0]["key"][key]) if own else []
    if sources.doubts or not all(place in indexed for place in places):
        return None
    return dict(zip(places, sources.owners_given_a_value, strict=True))


def near_stages(
    stored: StoredCollection, options: Mapping[str, Any], noting: Sequence[Stage], count: int | None, may_unite: bool
) -> list[Stage]:
    """They give the current forms, nearest first. `count` is how many are needed, and `noting` follows each search.

    Where the key cannot be searched at each place, the caller must have seen to it that no document is outdated.
    """
    for field in ("distanceField", "includeLocs"):
        if isinstance(path := options.get(field), str) and stored.moves.near(split(path)):
            raise Unsupported(f"the {field} of $geoNear cannot be {path!r}, a key that moves use")
    if not isinstance(query := options.get("query", {}), Mapping):
        return [{"$geoNear": options}]
    found, keys = push_down(query, stored.moves), geospatial_keys(stored, options.get("key"))
    after = [*noting, *stored.moves.stages, *([{"$match": found.recheck}] if found.recheck else [])]
    if len(keys) != 1:
        return [{"$geoNear": {**options, "query": found.stored}}, *after]  # For MongoDB to refuse.
    places = (near_places(stored, keys[0]) if may_unite else None) or {keys[0]: {}}
    first, *others = (
        [{"$geoNear": {**options, "key": place, "query": every([found.stored, owners])}}, *after]
        for place, owners in places.items()
    )
    if not others:
        return first
    last: list[Stage] = [{"$set": {_DISTANCE: {"$meta": "geoNearDistance"}}}, *([{"$limit": count}] if count else [])]
    unions = ({"$unionWith": {"coll": stored.name, "pipeline": [*each, *last]}} for each in others)
    return [*first, *last, *unions, {"$sort": {_DISTANCE: 1}}, {"$unset": _DISTANCE}]
