"""Stages that put a change event's `updateDescription` in the keys of the client's version.

The description becomes a list of entries `{k: PATH, v: VALUE, is: KIND}`, and each move translates them one by one.
Under `mail => email`, `{k: "mail", v: "a", is: "set"}` gives `{k: "email", v: "a", is: "set"}`. An entry whose meaning
depends on keys that the event does not have ends the stream with an error.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Final

from rewriting.language.move_syntax import Move, Path, is_wildcard
from rewriting.logic import kinds
from rewriting.moves import firing
from rewriting.moves.effects import only_fills
from rewriting.moves.expressions import Expression, all_hold, any_holds, at, bound, either, flattened, with_key
from rewriting.moves.move_set import Stage, by_stage, in_turn

_FIELD: Final = "updateDescription"
_ENTRIES: Final = "__mongoreason_entries"
_SET, _REMOVED, _CUT, _REFUSED = "set", "removed", "cut", "refused"
_ENTRY: Final = "$$entry"
_POSITION: Final = r"(?:\.[0-9]+)?"

_Case = tuple[Expression, Expression]
"""A test of an entry, and the entries that it then gives."""


def is_left_out(stages: Sequence[Mapping[str, Any]]) -> bool:
    """Whether a stream's own stages remove the description before anything can see it."""
    for stage in stages:
        removed, projection = stage.get("$unset"), stage.get("$project")
        if _FIELD in (removed if isinstance(removed, list) else [removed]):
            return True
        if isinstance(projection, Mapping) and set(map(repr, projection.values())) <= {"0", "1", "False", "True"}:
            includes = any(value for key, value in projection.items() if key != "_id")
            named = [value for key, value in projection.items() if key.partition(".")[0] == _FIELD]
            return not named if includes else _FIELD in projection
        if "$match" not in stage or _FIELD in repr(stage) or "$$" in repr(stage):
            break
    return False


def current_descriptions(moves: Sequence[Move], applies: Callable[[Move], Expression]) -> list[Stage]:
    """`applies` tests whether an event is of a move's collection."""

    def listed(field: Expression, entry: Expression) -> Expression:
        return {"$map": {"input": {"$ifNull": [field, []]}, "in": entry}}

    def step(move: Move, entries: str) -> Expression:
        branches = [{"case": test, "then": result} for test, result in _cases(move)]
        translated = {"$switch": {"branches": branches, "default": [_ENTRY]}}
        return either(applies(move), flattened({"$map": {"input": entries, "as": "entry", "in": translated}}), entries)

    updated = {"$objectToArray": f"${_FIELD}.updatedFields"}
    entries = [
        listed(updated, {"k": "$$this.k", "v": "$$this.v", "is": _SET}),
        listed(f"${_FIELD}.removedFields", {"k": "$$this", "is": _REMOVED}),
        listed(f"${_FIELD}.truncatedArrays", {"k": "$$this.field", "v": "$$this.newSize", "is": _CUT}),
    ]
    return [
        {"$set": {_ENTRIES: {"$concatArrays": entries}}},
        *({"$set": {_ENTRIES: in_turn(each, f"${_ENTRIES}", step)}} for each in by_stage(moves)),
        {"$set": {_FIELD: either({"$eq": ["$operationType", "update"]}, _description(), f"${_FIELD}")}},
        {"$unset": _ENTRIES},
    ]


def _description() -> Expression:
    def of(kind: str, value: Expression) -> Expression:
        return {
            "$map": {"input": {"$filter": {"input": f"${_ENTRIES}", "cond": {"$eq": ["$$this.is", kind]}}}, "in": value}
        }

    # A change of stored form removes a key at one place and sets it at another.
    fields = {
        "updatedFields": {"$arrayToObject": of(_SET, {"k": "$$this.k", "v": "$$this.v"})},
        "removedFields": {"$setDifference": [of(_REMOVED, "$$this.k"), of(_SET, "$$this.k")]},
        "truncatedArrays": of(_CUT, {"field": "$$this.k", "newSize": "$$this.v"}),
    }
    message = [
        f"mongoreason cannot give the {_FIELD} of a change to ",
        {"$first": "$$refused"},
        f" in this version's keys. Leave it out with the stage {{$unset: '{_FIELD}'}}, and read fullDocument",
    ]
    # No operator raises an error of one's own, but this one quotes its input.
    failure = {"$toInt": {"$concat": message}}
    whole = {"$mergeObjects": [f"${_FIELD}", fields]}
    return bound({"refused": of(_REFUSED, "$$this.k")}, either({"$eq": ["$$refused", []]}, whole, failure))


def _cases(move: Move) -> Iterator[_Case]:
    refused = [{"k": f"{_ENTRY}.k", "is": _REFUSED}]
    is_set, is_alone = _is(_SET), not (move.when or move.unless)
    yield _is(_REFUSED), [_ENTRY]
    for depth in range(1, len(move.within) + 1):  # The value holds the subdocuments in which the move applies.
        if move.each and depth == len(move.within):
            yield from _of_an_array(move, refused)
        else:
            whole = [firing.applied(_within(move, ("v", *move.within[depth:])), _ENTRY)] if is_alone else refused
            yield all_hold([is_set, _matches(_pattern(move.within[:depth]) + "$")]), whole
    if is_alone and not move.each and len(move.body) == 1 and len(move.head) <= 1:
        yield from _of_one_key(move)
    sources = [*(move.path_of(each) for each in move.conditions if not move.each or each in move.when)]
    yield any_holds(_matches(_near(move, path, with_itself=True)) for path in sources if path[0] != "_id"), refused
    heads = [] if move.each else [move.within + path for path, _ in move.head]
    yield any_holds(_matches(_near(move, path, with_itself=False)) for path in heads), refused
    if only_fills(move):  # A default takes the place of a key that is removed.
        yield all_hold([_is(_REMOVED), any_holds(_matches(_pattern(path) + "$") for path in heads)]), refused


def _of_an_array(move: Move, refused: Expression) -> Iterator[_Case]:
    array, is_alone = _pattern(move.within).removesuffix(_POSITION), not (move.when or move.unless)
    on_value = _within(move, ("v",))
    yield all_hold([_is(_SET), _matches(f"{array}$")]), [firing.applied(on_value, _ENTRY)] if is_alone else refused
    if is_alone and not move.removes:
        moved = bound(
            {"one": {"v": [f"{_ENTRY}.v"]}}, bound({"new": firing.applied(on_value, "$$one")}, {"$first": "$$new.v"})
        )
        yield all_hold([_is(_SET), _matches(rf"{array}\.[0-9]+$")]), [with_key(_ENTRY, "v", moved)]
    yield any_holds([_matches(rf"{array}\."), move.removes and all_hold([_is(_CUT), _matches(f"{array}$")])]), refused


def _of_one_key(move: Move) -> Iterator[_Case]:
    (taken,) = move.body
    parent = _pattern(move.within) + r"\." if move.within else ""
    source = re.escape(".".join(taken.path))
    inside = rf"({parent}){source}((?:\..*)?)$"
    if not move.head:
        yield (taken.kinds == kinds.ANY and not taken.tests) and _matches(inside), []
        return
    target = move.head[0][0]
    found = {"found": {"$regexFind": {"input": f"{_ENTRY}.k", "regex": {"$literal": f"^{inside}"}, "options": "s"}}}
    parts = [{"$first": "$$found.captures"}, {"$literal": ".".join(target)}, {"$last": "$$found.captures"}]
    key = bound(found, {"$concat": parts})
    if replace(move, within=(), undoes=None).is_rename:
        yield _matches(inside), [with_key(_ENTRY, "k", key)]
        return
    old: Expression = f"{_ENTRY}.v"
    for name in reversed(taken.path):
        old = with_key({"$literal": {}}, name, old)
    top, is_here = _within(move, ()), _matches(f"{parent}{source}$")
    new = bound({"new": firing.applied(top, "$$old")}, {"k": key, "v": at("$$new", target), "is": _SET})
    # A value that the move leaves alone stays under its old key, so the new key has none.
    left = [_ENTRY, {"k": key, "is": _REMOVED}] if target != taken.path else [_ENTRY]
    yield all_hold([_is(_SET), is_here]), bound({"old": old}, either(firing.changes(top, "$$old"), [new], left))
    yield all_hold([_is(_REMOVED), is_here]), [{"k": key, "is": _REMOVED}]


def _within(move: Move, path: Path) -> Move:
    return replace(move, within=path, undoes=move.undoes and replace(move.undoes, within=path))


def _is(kind: str) -> Expression:
    return {"$eq": [f"{_ENTRY}.is", kind]}


def _matches(pattern: str) -> Expression:
    return {"$regexMatch": {"input": f"{_ENTRY}.k", "regex": {"$literal": f"^(?:{pattern})"}, "options": "s"}}


def _pattern(path: Path) -> str:
    """`("lines", "sku")` matches `lines.sku` and `lines.3.sku`."""
    keys = ("[^.]*".join(map(re.escape, key[1:].split("*"))) if is_wildcard(key) else re.escape(key) for key in path)
    return r"\.".join(key + _POSITION for key in keys)


def _near(move: Move, path: Path, *, with_itself: bool) -> str:
    """Matches the parents of a path below the move's `within`, and if asked the path itself and all inside it."""
    parents = [_pattern(path[:end]) + "$" for end in range(len(move.within) + 1, len(path))]
    return "|".join([*parents, *([_pattern(path) + r"(?:\.|$)"] if with_itself else [])]) or "(?!)"
