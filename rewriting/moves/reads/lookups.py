"""`$lookup` with a `foreignField`, into a collection with moves. Each old place of the key is searched by its index."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final

from bson import Binary

from rewriting.base.errors import Unsupported
from rewriting.filters.quirks import EACH_ONCE, FROM_EVERY_SHARD
from rewriting.language.move_syntax import Path
from rewriting.logic import kinds
from rewriting.moves import firing
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import Filter, PathTest, every, none, only_if, some, type_test
from rewriting.moves.expressions import (
    NULLISH,
    STORED,
    Expression,
    all_hold,
    at,
    bound,
    either,
    flattened,
    is_missing,
    is_plain,
    of_kind,
    values_along,
    with_key,
)
from rewriting.moves.move_set import Stage, by_stage, in_turn
from rewriting.moves.reads.join_keys import are_scalars, scalar_search
from rewriting.moves.reads.layouts import KeyLayout, conversion_of, origins_of
from rewriting.moves.reads.stored import StoredCollection
from rewriting.moves.spellings import SPELLINGS, Spelling
from rewriting.query.filters import NEVER

Read = Callable[[Sequence[Stage]], list[Stage]]
"""From stages on the collection's current forms to stages on what is stored."""

_LOCAL: Final = "mongoreason_local"
_SEARCHED: Final = ("foreignField", "connectToField")
_FEW_IRREGULAR: Final = 8
_NO_MATCH: Final = Binary(b"mongoreason: no document has this", 0x80)
"""Keeps a list of values from being empty, which `$lookup` takes for null. A match with it is rechecked away."""


def path_of(options: Mapping[str, Any], field: str, stage: str) -> Path:
    name = options.get(field)
    path = tuple(name.split(".")) if isinstance(name, str) else ("",)
    if not is_plain(path) or (field in _SEARCHED and any(map(str.isdigit, path[1:]))):
        raise Unsupported(f"{stage} on a key that moves affect needs a path without positions as its {field}")
    return path


def compared_values(path: Path, document: str = "$$ROOT") -> Expression:
    """What an equality on the path is compared with: each member, and each array as a whole."""
    return bound({"found": values_along(document, path)}, {"$concatArrays": ["$$found", flattened("$$found")]})


def _local_values(options: Mapping[str, Any]) -> Expression:
    found = flattened(values_along("$$ROOT", path_of(options, "localField", "$lookup")))
    return bound({"found": found}, either({"$eq": ["$$found", []]}, [None], "$$found"))


def _searches(stored: StoredCollection, key: object, local: str) -> list[tuple[str, Expression]] | None:
    """Each stored path that the layout has for the key, with the values to look for there."""
    layout = stored.layout
    if layout is None or stored.view or list(layout.origins) != [key]:
        return None
    groups = {group[str(key)]: ids for group, ids in layout.groups}
    keyless = groups.pop(None, None) or ()
    known = {"$setDifference": [local, [None]]}
    searches: list[tuple[str, Expression]] = []
    for path, spelling in filter(None, groups):
        searches.append((path, _spelled(known, spelling) if spelling else known))
    irregular = layout.irregular if _many_irregular(layout) is NEVER else ()
    if keyless or irregular:
        lacking = either({"$in": [None, local]}, {"$literal": keyless}, [])
        searches.append(("_id", {"$concatArrays": [lacking, {"$literal": irregular}]}))
    return [(path, {"$concatArrays": [values, [_NO_MATCH]]}) for path, values in searches]


def _spelled(values: Expression, spelling: Spelling) -> Expression:
    return {
        "$setDifference": [{"$map": {"input": values, "as": "value", "in": spelling.expression("$$value")}}, [None]]
    }


def _many_irregular(layout: KeyLayout | None) -> Filter:
    """The irregular documents, if they are too many to be fetched again for each local one."""
    return {"_id": {"$in": layout.irregular}} if layout and len(layout.irregular) > _FEW_IRREGULAR else NEVER


def _keyless(layout: KeyLayout | None, local: str) -> list[tuple[Expression, Filter]]:
    """If too many documents lack the key to be listed, when they are wanted and the filter that finds them."""
    if layout is None or all(ids is not None or any(group.values()) for group, ids in layout.groups):
        return []
    paths = (tuple(origin.path.split(".")) for origins in layout.origins.values() for origin in origins)
    return [({"$in": [None, local]}, none(type_test(path, STORED & ~NULLISH).filter for path in paths))]


def _scanning(condition: Expression, filter: Filter) -> dict[str, Any]:
    """The options of a `$lookup` that reads nothing for a row on which the condition fails."""
    return {"let": {"wanted": condition}, "pipeline": [{"$match": every([only_if("$$wanted"), filter])}]}


def by_layout(stored: StoredCollection, options: Mapping[str, Any]) -> list[Stage] | None:
    """One plain `$lookup` for each stored path, which MongoDB runs many times faster than one with a pipeline."""
    local, found, key = f"__{_LOCAL}", "__mongoreason_found", options["foreignField"]
    if options.keys() != {"from", "localField", "foreignField", "as"}:
        return None
    if not isinstance(options["as"], str) or not is_plain(tuple(options["as"].split("."))):
        return None
    if not (searches := _searches(stored, key, f"${local}")) or stored.layout is None:
        return None
    names = [f"{found}{number}" for number in range(len(searches))]
    stages: list[Stage] = [{"$set": {local: _local_values(options)}}]
    stages.append({"$set": {name: values for name, (_, values) in zip(names, searches, strict=True)}})
    for name, (path, _) in zip(names, searches, strict=True):
        stages.append({"$lookup": {"from": stored.name, "localField": name, "foreignField": path, "as": name}})
    others = [_scanning(*each) for each in _keyless(stored.layout, f"${local}")]
    if (irregular := _many_irregular(stored.layout)) is not NEVER:
        wanted = [{"$match": {"$expr": _may_be_wanted("$values")}}, {"$replaceWith": "$stored"}]
        pipeline = [{"$match": irregular}, *_with_values(stored, (key,)), *wanted]
        others.append({"let": {_LOCAL: f"${local}"}, "pipeline": pipeline})
    for how in others:
        names.append(f"{found}{len(names)}")
        stages.append({"$lookup": {"from": stored.name, **how, "as": names[-1]}})
    may_repeat = stored.layout.repeats or stored.layout.irregular or len(dict(searches)) < len(searches)
    stages.append({"$set": {found: {"$setUnion" if may_repeat else "$concatArrays": [f"${name}" for name in names]}}})
    for moves in by_stage(stored.moves.moves):
        current = in_turn(moves, "$$it", firing.applied)
        stages.append({"$set": {found: {"$map": {"input": f"${found}", "as": "it", "in": current}}}})
    values = {"$concatArrays": [compared_values((key,), "$$it"), either(is_missing(f"$$it.{key}"), [None], [])]}
    equal = {
        "$filter": {
            "input": f"${found}",
            "as": "it",
            "cond": {"$ne": [{"$setIntersection": [values, f"${local}"]}, []]},
        }
    }
    # Like `as`, and unlike `$set`, this takes the place of an array on the way.
    return [
        *stages,
        {"$replaceWith": _placed("$$ROOT", options["as"].split("."), equal)},
        {"$unset": [local, found, *names]},
    ]


def _placed(document: Expression, path: Sequence[str], value: Expression) -> Expression:
    if path[1:]:
        inner = at(document, (path[0],))
        value = _placed(either(of_kind(inner, kinds.OBJECT), inner, {}), path[1:], value)
    return with_key(document, path[0], value)


def over(stored: StoredCollection, options: Mapping[str, Any], read: Read, after: Any, *, across_shards: bool) -> Stage:
    """`after` is the stage's own pipeline, for documents that are already current."""
    foreign = options["foreignField"]
    if not stored.view and not (isinstance(foreign, str) and stored.moves.affect(foreign)):
        return {"$lookup": {**options, "pipeline": read(options.get("pipeline", []))}}
    path = path_of(options, "foreignField", "$lookup")
    known = {"$setDifference": [f"$${_LOCAL}", [None]]}
    by_value = {"$expr": {"$ne": [{"$setIntersection": [compared_values(path), known]}, []]}}
    equal = {"$match": {"$or": [by_value, {foreign: None, "$expr": {"$in": [None, f"$${_LOCAL}"]}}]}}
    if stored.view or stored.is_time_series:  # There `_id` does not tell documents apart.
        pipeline = [*read([]), equal]
    else:
        candidates = [*([FROM_EVERY_SHARD] if across_shards else ()), *_candidates(stored, path, known)]
        pipeline = [*candidates, *stored.moves.stages, equal, *EACH_ONCE]
    kept = {key: value for key, value in options.items() if key not in ("localField", "foreignField")}
    variables = {**options.get("let", {}), _LOCAL: _local_values(options)}
    return {"$lookup": kept | {"from": stored.name, "let": variables, "pipeline": [*pipeline, *after]}}


def _candidates(stored: StoredCollection, path: Path, known: Expression) -> list[Stage]:
    """The documents that may match, by one inner `$lookup` for each place, since a transaction bars `$unionWith`.

    Each has a row of its own. The current place comes last, so that on a standalone server a document that is made
    current meanwhile is not missed.
    """
    local = f"$${_LOCAL}"
    if searches := _searches(stored, ".".join(path), local):
        scans, rest = _keyless(stored.layout, local), _many_irregular(stored.layout)
    else:
        searches, scans, rest = _without_layout(stored, path, known)
    rows = len(searches) + len(scans) + (rest is not NEVER)
    stages: list[Stage] = [{"$limit": 1}, {"$replaceWith": {"row": list(reversed(range(rows)))}}, {"$unwind": "$row"}]
    stages += [] if rest is NEVER else _scanned_once(stored, path, rows - 1, rest)
    for number, (place, values) in enumerate(searches):
        stages.append({"$set": {"values": either({"$eq": ["$row", number]}, values, [_NO_MATCH])}})
        stages += _joined(stored, number, {"localField": "values", "foreignField": place})
    for number, (condition, filter) in enumerate(scans, len(searches)):
        stages += _joined(stored, number, _scanning(all_hold([{"$eq": ["$row", number]}, condition]), filter))
    found = {"$ifNull": [*(f"$found{number}" for number in range(rows)), None]}
    return [*stages, {"$set": {"found": found}}, {"$match": {"found": {"$ne": None}}}, {"$replaceWith": "$found"}]


def _without_layout(
    stored: StoredCollection, path: Path, known: Expression
) -> tuple[list[tuple[str, Expression]], list[tuple[Expression, Filter]], Filter]:
    """Searches by index, scans for some local values, and the documents that are candidates for any."""
    key, near, local = ".".join(path), stored.moves.near(path), f"$${_LOCAL}"
    places = {key: None}

    def note(place: Path) -> Filter:
        places[".".join(place)] = None
        return NEVER

    computed = Candidates(note).of_test(PathTest(path, {}), near)
    more, scans, rest = [(place, known) for place in list(places)[1:]], list[tuple[Expression, Filter]](), computed
    is_simple = bool(stored.inverter and stored.inverter.is_simple)
    origins = (origins_of(key, stored.moves) or conversion_of(key, stored.moves)) if is_simple else None
    if spellings := {each.path: SPELLINGS[each.function] for each in origins or () if each.function}:
        more += [(place, _spelled(known, each)) for place, own in spellings.items() for each in own]
        odd = (
            every([{place: {"$exists": True}}, none({place: each.test} for each in own)])
            for place, own in spellings.items()
        )
        rest = every([computed, some(odd)])
    elif computed is not NEVER and (narrow := scalar_search(path, near, known, is_simple=is_simple)).others != computed:
        more += [each for each in narrow.searches if each[0] not in places or each[1] is not known]
        scans, rest = [({"$not": [are_scalars(local)]}, computed)], narrow.others
    # The current place finds all that lack a value.
    return [(key, local), *((place, {"$concatArrays": [values, [_NO_MATCH]]}) for place, values in more)], scans, rest


def _scanned_once(stored: StoredCollection, path: Path, number: int, filter: Filter) -> list[Stage]:
    """Finds the documents that pass and may have a local value, for the row of this number."""
    options, found = _scanning({"$eq": ["$row", number]}, filter), f"found{number}"
    options["pipeline"] += _with_values(stored, path)
    return [
        *_joined(stored, number, options),
        {"$match": {"$expr": {"$or": [is_missing(f"${found}"), _may_be_wanted(f"${found}.values")]}}},
        {"$set": {found: f"${found}.stored"}},
    ]


def _with_values(stored: StoredCollection, path: Path) -> list[Stage]:
    """They give `{stored, values}`. MongoDB runs them once for all local documents, since they use no variable."""
    moving = (
        {"$set": {"current": in_turn(each, "$current", firing.applied)}} for each in by_stage(stored.moves.near(path))
    )
    return [
        {"$replaceWith": {"stored": "$$ROOT", "current": "$$ROOT"}},
        *moving,
        {"$project": {"stored": 1, "values": compared_values(path, "$current")}},
    ]


def _may_be_wanted(values: Expression) -> Expression:
    local = f"$${_LOCAL}"
    return {"$or": [{"$in": [None, local]}, {"$ne": [{"$setIntersection": [values, local]}, []]}]}


def _joined(stored: StoredCollection, number: int, how: Mapping[str, Any]) -> list[Stage]:
    lookup = {"$lookup": {"from": stored.name, **how, "as": f"found{number}"}}
    return [lookup, {"$unwind": {"path": f"$found{number}", "preserveNullAndEmptyArrays": True}}]
