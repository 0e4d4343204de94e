"""How the moves bear on the paths that an index or a validator names."""

import itertools
from collections.abc import Sequence

from rewriting.filters.indexes import Index
from rewriting.language.move_syntax import Move, Path, is_wildcard, overlap, starts_with
from rewriting.language.syntax import Variable
from rewriting.logic import kinds
from rewriting.moves.effects import only_fills, written
from rewriting.moves.expressions import is_plain
from rewriting.moves.move_set import MoveSet
from rewriting.query.filters import paths_in
from rewriting.query.paths import split


def key_paths(index: Index) -> list[str]:
    """The paths whose values an index holds. A text index lists them in `weights`."""
    keys = [path for path in index["key"] if path not in ("_fts", "_ftsx")]
    return list(dict.fromkeys([*keys, *index.get("weights", ())]))


def partial_paths(index: Index) -> list[str]:
    return list(dict.fromkeys(paths_in(index.get("partialFilterExpression", {}))))


def moved_paths(index: Index, moves: MoveSet) -> list[str]:
    """Those of the index's keys and partial filter whose stored value may differ from the current one."""
    return [path for path in dict.fromkeys([*key_paths(index), *partial_paths(index)]) if moves.affect(path)]


def taken_paths(move: Move) -> list[Path]:
    return [move.within + taken.path for taken in move.body]


def set_paths(move: Move) -> list[Path]:
    return [move.within + path for path, _ in move.head]


def move_at(path: str, moves: MoveSet) -> Move:
    """The first move that touches a moved path, for a message to point at."""
    near = moves.near(split(path))
    return next((move for move in near if any(overlap(split(path), each) for each in move.paths)), near[0])


def is_old_key(path: str, moves: MoveSet) -> bool:
    """Whether a move takes the path away, and no later one fills it again: `mail`, under `mail => email`."""
    keys, is_gone = split(path), False
    for move in moves.near(keys):
        is_certain = not (move.when or move.each or any(taken.tests or taken.items is not None for taken in move.body))
        is_gone |= is_certain and any(starts_with(keys, each) for each in taken_paths(move))
        is_gone = is_gone and not any(overlap(keys, each) for each in set_paths(move))
    return is_gone


def new_key(path: str, moves: MoveSet) -> str | None:
    """Where the value of an old key ends up, if it goes to one place: `email` for `mail`."""
    keys = split(path)
    for move in moves.near(keys):
        if source := next((each for each in taken_paths(move) if starts_with(keys, each)), None):
            if len(move.body) != 1 or len(move.head) != 1 or any(map(is_wildcard, move.within)):
                return None
            keys = set_paths(move)[0] + keys[len(source) :]
    return ".".join(keys) if is_plain(keys) else None


def old_places(path: str, moves: MoveSet) -> list[str]:
    """The other stored paths from which a move may take the path's value, or a part of it."""
    named = (each for each in _origins(path, moves)[1:] if is_plain(each) and not any(map(is_wildcard, each)))
    return [".".join(each) for each in named]


def _origins(path: str, moves: MoveSet) -> list[Path]:
    """The path, and what each move that fills it takes away, back through the moves before that."""
    found = [split(path)]
    for move in reversed(moves.near(found[0])):
        for target, (own, term) in itertools.product(list(found), written(move)):
            needs_a_value = any(each.path == own and not each.kinds & kinds.NULL for each in move.body)
            if not overlap(target, head := move.within + own) or (needs_a_value and target == head):
                continue  # A move that changes a value in place brings none to an empty key.
            copied = [each for each in move.body if term in each.variables]
            below = target[len(head) :] if copied else ()
            found = list(dict.fromkeys([*found, *(move.within + each.path + below for each in copied or move.body)]))
    return found


def defaults_of(path: str, moves: MoveSet) -> list[Move]:
    """The moves that may fill the path and take nothing away."""
    places, filling = _origins(path, moves), (move for move in moves.near(split(path)) if only_fills(move))
    return [move for move in filling if any(overlap(place, each) for each in set_paths(move) for place in places)]


def renamed_from(path: str, moves: MoveSet) -> list[str] | None:
    """The old places of a key that is only renamed, hoisted or nested. None if a move does anything else to it.

    The first place that has a value wins: `["mail", "contact"]` for `email`, under `mail => email; contact => email`.
    """
    places = _copies(split(path), moves.near(split(path)))
    if places is None or not all(map(is_plain, places[1:])):
        return None
    return list(dict.fromkeys(".".join(place) for place in places[1:]))


def _copies(path: Path, moves: Sequence[Move]) -> list[Path] | None:
    touching = [number for number, move in enumerate(moves) if any(overlap(path, each) for each in move.paths)]
    if not touching:
        return [path]
    move, earlier = moves[touching[-1]], moves[: touching[-1]]
    if not (_is_copy(move) and starts_with(path, target := set_paths(move)[0])):
        return None
    here, there = _copies(path, earlier), _copies(taken_paths(move)[0] + path[len(target) :], earlier)
    return None if here is None or there is None else here + there


def _is_copy(move: Move) -> bool:
    is_simple = move.is_basic and len(move.body) == len(move.head) == 1 and not move.body[0].tests
    return is_simple and isinstance(move.head[0][1], Variable)
