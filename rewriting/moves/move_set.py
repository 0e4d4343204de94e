"""The moves of one collection, compiled once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final, cast

import bson
import networkx as nx
from bson.raw_bson import RawBSONDocument

from rewriting.base.caches import Cache
from rewriting.base.errors import Problem, RuleError
from rewriting.language.move_syntax import Move, Path, Winner, is_wildcard, overlap
from rewriting.moves import effects, firing, settling
from rewriting.moves.candidates import Candidates, affects
from rewriting.moves.conditions import ALWAYS, NO_DOCUMENT, Filter, PathTest, every, none
from rewriting.moves.expressions import Expression, any_holds
from rewriting.moves.forms import when
from rewriting.moves.sources import Sources, sources_of
from rewriting.query.filters import NEVER
from rewriting.query.reach import EVERY_KEY

Stage = dict[str, Any]

MAX_MOVES: Final = 300
_MAX_STAGES: Final = 50
"""Some builds of MongoDB take only 200 stages in a pipeline. With more moves than this, several share a stage."""
_PER_STAGE: Final = MAX_MOVES // _MAX_STAGES
_REMEMBERED_PATHS: Final = 1000


@dataclass(frozen=True, eq=False)
class MoveGroup:
    """Moves that share top-level keys. Groups do not affect each other, so each may be applied early, late or never."""

    moves: tuple[Move, ...]
    per_stage: int = 1

    @cached_property
    def keys(self) -> frozenset[str]:
        """Those that its moves read or change, but for `_id`. A wildcard at the top of a document is `EVERY_KEY`."""
        return frozenset(EVERY_KEY if is_wildcard(key) else key for move in self.moves for key in move.keys)

    @cached_property
    def stages(self) -> list[Stage]:
        return [
            {"$replaceWith": in_turn(each, "$$ROOT", firing.applied)} for each in _slices(self.moves, self.per_stage)
        ]

    @cached_property
    def encoded(self) -> list[Stage]:
        """The same, ready to be sent."""
        return list(map(_encoded, self.stages))


class MoveSet:
    """False if it is empty. What it returns is shared, and must not be changed. Raises `RuleError`."""

    def __init__(self, moves: Sequence[Move]) -> None:
        self.moves = tuple(moves)
        if len(moves) > MAX_MOVES:
            message = f"a collection may have {MAX_MOVES} moves, and this one has {len(moves)}"
            raise RuleError([Problem(moves[MAX_MOVES].position, message, "retire some with `mongoreason migrate`")])
        self.groups = _grouped(moves) if len(moves) <= _MAX_STAGES else _packed(_grouped(moves))
        self._by_key = {key: group for group in self.groups for key in group.keys}
        self._sources: Cache[Path, Sources] = Cache(_REMEMBERED_PATHS)
        # A way back settles by its round trip: it fires only on what its move gives, and that move has settled.
        forward = ([move for move in group.moves if not move.is_way_back] for group in self.groups)
        if problems := [problem for moves in forward for problem in settling.problems_in(moves)]:
            raise RuleError(sorted(problems, key=lambda problem: problem.position.line))

    def __bool__(self) -> bool:
        return bool(self.moves)

    def groups_of(self, keys: Set[str]) -> list[MoveGroup]:
        if EVERY_KEY in self._by_key:
            return list(self.groups) if set(keys) - {"_id"} else []
        return [group for group in self.groups if EVERY_KEY in keys or not group.keys.isdisjoint(keys)]

    def near(self, path: Path) -> tuple[Move, ...]:
        """The moves of the path's group."""
        group = self._by_key.get(path[0]) or self._by_key.get(EVERY_KEY)
        return group.moves if group and path[0] != "_id" else ()

    def affect(self, path: str) -> bool:
        """Whether a dotted path of the current form can differ from the stored one."""
        keys = tuple(path.split("."))
        return any(affects(move, keys) for move in self.near(keys))

    def sources(self, path: Path) -> Sources:
        return self._sources.get(path) or self._sources.put(path, sources_of(path, self.near(path)))

    def places_of(self, path: str) -> list[str]:
        """The stored paths that a search on a dotted path looks at, itself first. Indexes belong on these."""
        keys = tuple(path.split("."))
        places = {path: None}

        def note(place: Path) -> Filter:
            places[".".join(place)] = None
            return NEVER

        _note_paths(Candidates(note).of_test(PathTest(keys, {}), self.near(keys)), places)
        return list(places)

    @cached_property
    def stages(self) -> list[Stage]:
        """They give the current form, in a read or as the pipeline of an update."""
        return [stage for group in self.groups for stage in group.stages]

    @cached_property
    def encoded(self) -> list[Stage]:
        return [stage for group in self.groups for stage in group.encoded]

    @cached_property
    def current(self) -> Filter:
        return {"$expr": _encoded({"$not": [self.is_old]})}

    @cached_property
    def is_old(self) -> Expression:
        """Whether the stages would change the document."""
        return any_holds(firing.changes(move, "$$ROOT") for move in self.moves)

    @cached_property
    def not_current(self) -> Filter:
        return {"$expr": self.is_old}

    @cached_property
    def plainly_current(self) -> Filter:
        """Passed by current documents only, though not by all of them. It has no `$expr`, so an upsert can use it."""
        found = none(Candidates().of_body(move, ()) for move in self.moves)
        return NO_DOCUMENT if found is NEVER else found  # Beside `NEVER`, an upsert would lose its filter's values.

    @cached_property
    def surely_current(self) -> Filter:
        """The same with `$expr` where that would turn away most current documents, as under `toLower` in place."""
        loose = [move for move in self.moves if _leaves_its_body(move)]
        plain = none(Candidates().of_body(move, ()) for move in self.moves if move not in loose)
        changes = any_holds(firing.changes(move, "$$ROOT") for move in loose)
        return every([plain, {"$expr": {"$not": [changes]}} if loose else ALWAYS])

    @cached_property
    def survey(self) -> list[Stage]:
        """They give `{_id, stored, current, outcomes}`, with `firing.outcomes` for each of `moves` in `outcomes`."""
        stages: list[Stage] = [{"$project": {"stored": "$$ROOT", "current": "$$ROOT", "outcomes": []}}]
        return stages + [{"$replaceWith": in_turn(each, "$$ROOT", _surveyed)} for each in by_stage(self.moves)]

    def resolving(self, winner: Winner) -> MoveSet:
        """The same moves, but each also fires where it would overwrite a value. Only MongoDB applies these."""
        return MoveSet([move if effects.only_fills(move) else replace(move, winner=winner) for move in self.moves])

    def refuse_shard_key(self, namespace: str, key: Iterable[str]) -> None:
        """Raises `RuleError` for each move of a part of the shard key."""
        hint = "MongoDB routes by the stored key: migrate that key first, then shard on it"
        problems = [
            Problem(move.position, f"a move cannot touch {name}, the shard key of {namespace}", hint)
            for name in key
            for move in self.moves
            if name != "_id" and any(overlap(path, tuple(name.split("."))) for path in move.patterns)
        ]
        if problems:
            raise RuleError(problems)


def _encoded(document: Mapping[str, Any]) -> dict[str, Any]:
    return cast(dict[str, Any], RawBSONDocument(bson.encode(document)))


def _surveyed(move: Move, state: str) -> Expression:
    found = {"$concatArrays": [f"{state}.outcomes", [firing.outcomes(move, f"{state}.current")]]}
    return {"$mergeObjects": [state, {"outcomes": found, "current": firing.applied(move, f"{state}.current")}]}


def by_stage(moves: Sequence[Move]) -> list[Sequence[Move]]:
    """The moves of each stage: one, unless there are too many for that."""
    return _slices(moves, 1 if len(moves) <= _MAX_STAGES else _PER_STAGE)


def _slices(moves: Sequence[Move], size: int) -> list[Sequence[Move]]:
    return [moves[start : start + size] for start in range(0, len(moves), size)]


def in_turn(moves: Sequence[Move], value: str, step: Callable[[Move, str], Expression]) -> Expression:
    """One expression that takes a value through a step for each move. Its depth does not grow with their number."""
    if len(moves) == 1:
        return step(moves[0], value)
    branches = [{"case": {"$eq": ["$$this", at]}, "then": step(move, "$$sofar")} for at, move in enumerate(moves)]
    chosen = {"$let": {"vars": {"sofar": "$$value"}, "in": {"$switch": {"branches": branches}}}}
    return {"$reduce": {"input": list(range(len(moves))), "initialValue": value, "in": chosen}}


def _packed(groups: Sequence[MoveGroup]) -> list[MoveGroup]:
    """Small groups are joined, so that each stage has several moves."""
    joined: list[tuple[Move, ...]] = []
    for group in groups:
        joined.append(joined.pop() + group.moves if joined and len(joined[-1]) < _PER_STAGE else group.moves)
    return [MoveGroup(moves, _PER_STAGE) for moves in joined]


def _grouped(moves: Sequence[Move]) -> list[MoveGroup]:
    if any(is_wildcard(key) for move in moves for key in move.keys):
        return [MoveGroup(tuple(moves))]
    joined: Any = nx.utils.UnionFind()
    for move in moves:
        joined.union(*move.keys)
    groups: dict[str, list[Move]] = {}
    for move in moves:
        groups.setdefault(joined[move.paths[0][0]], []).append(move)
    return [MoveGroup(tuple(each)) for each in groups.values()]


def _leaves_its_body(move: Move) -> bool:
    """Whether the keys and types of its result may look as if it had yet to fire."""
    is_in_filter = all(map(when.is_in_filter, move.when)) and not any(map(is_wildcard, move.within))
    if move.each or move.retests or move.undoes or move.unless or not is_in_filter:
        return True
    if not move.body:
        return bool(move.within)
    head = dict(move.head)
    return all(
        taken.path in head
        and not taken.tests
        and effects.kinds_set(move, head[taken.path]) & effects.changed_kinds(move, taken)
        for taken in move.body
    )


def _note_paths(filter: Mapping[str, Any], places: dict[str, None]) -> None:
    for key, value in filter.items():
        if key in ("$and", "$or"):
            for branch in value:
                _note_paths(branch, places)
        elif key != "_id" and not key.startswith("$"):
            places[key] = None


NO_MOVES: Final = MoveSet(())
