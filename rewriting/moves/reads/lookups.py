"""`$lookup` with a `foreignField`, into a collection with moves. Each old place of the key is searched by its index."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final

from bson import Binary

from rewriting.base.errors import Unsupported
from rewriting.filters.quirks import FROM_EVERY_SHARD
from rewriting.language.move_syntax import Path
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import Filter, PathTest
from rewriting.moves.expressions import Expression, bound, either, flattened, is_plain, values_along
from rewriting.moves.move_set import Stage
from rewriting.moves.reads.stored import StoredCollection
from rewriting.query.filters import NEVER

Read = Callable[[Sequence[Stage]], list[Stage]]
"""From stages on the collection's current forms to stages on what is stored."""

_LOCAL: Final = "mongoreason_local"
_SEARCHED: Final = ("foreignField", "connectToField")
_NO_MATCH: Final = Binary(b"mongoreason: no document has this", 0x80)
"""Stands for no value, since `$lookup` takes an empty array for null. It would only add a candidate."""


def path_of(options: Mapping[str, Any], field: str, stage: str) -> Path:
    name = options.get(field)
    path = tuple(name.split(".")) if isinstance(name, str) else ("",)
    if not is_plain(path) or (field in _SEARCHED and any(map(str.isdigit, path[1:]))):
        raise Unsupported(f"{stage} on a key that moves affect needs a path without positions as its {field}")
    return path


def compared_values(path: Path) -> Expression:
    """What an equality on the path is compared with: each member, and each array as a whole."""
    return bound({"found": values_along("$$ROOT", path)}, {"$concatArrays": ["$$found", flattened("$$found")]})


def over(stored: StoredCollection, options: Mapping[str, Any], read: Read, after: Any, *, across_shards: bool) -> Stage:
    """`after` is the stage's own pipeline, for documents that are already current."""
    foreign = options["foreignField"]
    if not stored.view and not (isinstance(foreign, str) and stored.moves.affect(foreign)):
        return {"$lookup": {**options, "pipeline": read(options.get("pipeline", []))}}
    path = path_of(options, "foreignField", "$lookup")
    found = flattened(values_along("$$ROOT", path_of(options, "localField", "$lookup")))
    local = bound({"found": found}, either({"$eq": ["$$found", []]}, [None], "$$found"))
    known = {"$setDifference": [f"$${_LOCAL}", [None]]}
    by_value = {"$expr": {"$ne": [{"$setIntersection": [compared_values(path), known]}, []]}}
    equal = {"$match": {"$or": [by_value, {foreign: None, "$expr": {"$in": [None, f"$${_LOCAL}"]}}]}}
    if stored.view or stored.is_time_series:  # There `_id` does not tell documents apart.
        pipeline = [*read([]), equal]
    else:
        identity = ["$_id", {"$toHashedIndexKey": "$_id"}]
        once: list[Stage] = [{"$group": {"_id": identity, "it": {"$first": "$$ROOT"}}}, {"$replaceWith": "$it"}]
        candidates = [*([FROM_EVERY_SHARD] if across_shards else ()), *_candidates(stored, path, known)]
        pipeline = [*candidates, *stored.moves.stages, equal, *once, {"$sort": {"_id": 1}}]
    kept = {key: value for key, value in options.items() if key not in ("localField", "foreignField")}
    variables = {**options.get("let", {}), _LOCAL: local}
    return {"$lookup": kept | {"from": stored.name, "let": variables, "pipeline": [*pipeline, *after]}}


def _candidates(stored: StoredCollection, path: Path, known: Expression) -> list[Stage]:
    """A row for each place, which a `$lookup` of its own turns into documents. A transaction allows no `$unionWith`."""
    places = {".".join(path): None}

    def note(place: Path) -> Filter:
        places[".".join(place)] = None
        return NEVER

    computed = Candidates(note).of_test(PathTest(path, {}), stored.moves.near(path))
    stages: list[Stage] = []
    for number, place in enumerate(places):
        # The current place finds all that lack a value.
        values = {"$concatArrays": [known, [_NO_MATCH]]} if number else f"$${_LOCAL}"
        stages.append({"$set": {"values": either({"$eq": ["$row", number]}, values, [_NO_MATCH])}})
        stages += _joined(stored, number, {"localField": "values", "foreignField": place})
    rows = len(places) + (computed is not NEVER)
    if computed is not NEVER:
        wanted = {"wanted": {"$eq": ["$row", len(places)]}}
        pipeline = [{"$match": {"$expr": "$$wanted"}}, {"$match": computed}]
        stages += _joined(stored, len(places), {"let": wanted, "pipeline": pipeline})
    # The current place comes last, so that on a standalone server a document made current meanwhile is not missed.
    first: list[Stage] = [{"$limit": 1}, {"$replaceWith": {"row": list(reversed(range(rows)))}}, {"$unwind": "$row"}]
    found = {"$ifNull": [*(f"$found{number}" for number in range(rows)), None]}
    return [
        *first,
        *stages,
        {"$set": {"found": found}},
        {"$match": {"found": {"$ne": None}}},
        {"$replaceWith": "$found"},
    ]


def _joined(stored: StoredCollection, number: int, how: Mapping[str, Any]) -> list[Stage]:
    lookup = {"$lookup": {"from": stored.name, **how, "as": f"found{number}"}}
    return [lookup, {"$unwind": {"path": f"$found{number}", "preserveNullAndEmptyArrays": True}}]
