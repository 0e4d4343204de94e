"""The reads that no index narrows under a move, so that they examine every document that the move may change."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any, Final, NamedTuple

from bson import ObjectId

from rewriting.language.move_syntax import Move, Path
from rewriting.logic import kinds
from rewriting.moves.candidates import Candidates, affects
from rewriting.moves.conditions import ALWAYS, PathTest
from rewriting.moves.effects import kinds_set
from rewriting.moves.inverting import Inverter
from rewriting.moves.move_set import MoveSet
from rewriting.moves.reads.join_keys import scalar_search
from rewriting.moves.reads.layouts import conversion_of, origins_of
from rewriting.moves.reads.ordered_scans import OrderedScan
from rewriting.moves.reads.stored import StoredCollection
from rewriting.moves.spellings import SPELLINGS
from rewriting.query.filters import NEVER, conditions_in

_SAMPLES: Final[Mapping[int, Any]] = {
    kinds.STRING: "a",
    kinds.NUMBER: 1,
    kinds.DATE: datetime.datetime(2024, 1, 1),
    kinds.OBJECT_ID: ObjectId("0" * 24),
}


class FullScan(NamedTuple):
    key: str
    use: str
    move: Move


def of_key(key: str, moves: MoveSet) -> Iterator[FullScan]:
    """What may scan even with path statistics and every mirror: an "equality", a "range", a "sort" or a "$lookup"."""
    path = tuple(key.split("."))
    if not moves.affect(key) or not moves.sources(path).doubts:
        return
    near, origins = moves.near(path), origins_of(key, moves)
    converting = origins or conversion_of(key, moves) or ()
    spellings = {each.move: SPELLINGS[each.function] for each in converting if each.move and each.function}
    given = (kinds_set(move, call) for move in reversed(near) if affects(move, path) for call in move.calls)
    sample = next((value for mask in given for kind, value in _SAMPLES.items() if mask & kind), "a")
    for use, operator in (("equality", "$eq"), ("range", "$gte")):
        candidates = Candidates(inverter=Inverter(is_simple=True, spellings=spellings))
        candidates.of_test(PathTest(path, {operator: sample}), near)
        yield from (FullScan(key, use, move) for move in candidates.unnarrowed[:1])
    if origins is None or not all(each.ceiling for own in spellings.values() for each in own):
        yield FullScan(key, "sort", _cause(path, moves))
    if origins is None and scalar_search(path, near, [], is_simple=True).others is not NEVER:
        yield FullScan(key, "$lookup", _cause(path, moves))


def of_read(stored: StoredCollection, filter: Mapping[str, Any], sort: Mapping[str, Any]) -> Iterator[FullScan]:
    """Each "filter" and "sort" of one read that scans, given what its plan knows of the stored values."""
    moves = stored.moves
    for key, value in conditions_in(filter, {"$and", "$or"}):
        if not key.startswith("$") and moves.affect(key) and moves.sources(path := tuple(key.split("."))).doubts:
            candidates = Candidates(inverter=stored.inverter)
            candidates.of_filter({key: value}, moves.near(path))
            yield from (FullScan(key, "filter", move) for move in candidates.unnarrowed[:1])
    moved = [key for key in sort if moves.affect(key)]
    if not moved or not all(type(way) is int for way in sort.values()):
        return
    scan = OrderedScan(stored, filter, sort)
    if scan.by_layout(ALWAYS) is None:
        for key in moved:
            if moves.sources(path := tuple(key.split("."))).doubts or (key == moved[0] and scan.begins_with_keyless):
                yield FullScan(key, "sort", _cause(path, moves))


def _cause(path: Path, moves: MoveSet) -> Move:
    """The last move of the key that does more than rename, or else its last."""
    own = [move for move in moves.near(path) if affects(move, path)]
    return next((move for move in reversed(own) if not move.is_rename), own[-1])
