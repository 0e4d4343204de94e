"""Exact filters for a top-level key that value maps, a default or a wrap fill in. None of them changes a value there.

Under `{state: "OPEN"} => {status: "open"}`, the status is "open" if it is stored so, or if it has no value and the
state is "OPEN". With no second test after the moves, a count needs none of their stages.
"""

from collections.abc import Sequence
from typing import Any

from rewriting.language.move_syntax import ArrayTerm, Move, Path
from rewriting.logic import kinds
from rewriting.logic.goals import Literal
from rewriting.moves.candidates import affects
from rewriting.moves.conditions import Filter, PathTest, every, none, type_test
from rewriting.moves.expressions import NULLISH, STORED, is_plain
from rewriting.moves.inverting import Inverter


def exact_cases(test: PathTest, near: Sequence[Move], inverter: Inverter) -> list[Filter] | None:
    """The ways in which a document passes. None unless moves of one of those kinds are all that affect the key."""
    path, own = test.path, [move for move in near if affects(move, test.path)]
    if not (own and test.is_of_a_member and test.needs_a_value and all(_only_sets(move, path) for move in own)):
        return None
    sources = {taken.path for move in own for taken in move.body}
    if len(sources) > 1 or any(affects(move, each) for move in near if move not in own for each in sources):
        return None
    if len(own) == 1 and _wraps(own[0]):
        return [test.filter, _moved(test.at(own[0].body[0].path), path, own[0].body[0].kinds)]
    results = [term.value for move in own for _, term in move.head if isinstance(term, Literal)]
    if len(results) < len(own) or len(test.operators) > 1 or test.equal_to is None:
        return None
    is_default, stored = len(own) == 1 and not sources, [_mapped(move) for move in own]
    if not (is_default or (None not in stored and len(set(stored)) == len(own))):
        return None
    passes = [inverter.is_among(value, test.equal_to) for value in results]
    if None in passes:
        return None
    cases = [test.filter]
    for move, old, is_wanted in zip(own, stored, passes, strict=True):
        if is_wanted and is_default:
            cases.append(PathTest(path, {"$exists": False}).filter)
        elif is_wanted:
            cases.append(_moved(PathTest(move.body[0].path, {"$eq": old}), path, STORED & ~kinds.ARRAY))
    return cases


def _only_sets(move: Move, path: Path) -> bool:
    """Whether it sets just this top-level key, from one other at most."""
    keys = [path, *(taken.path for taken in move.body)]
    is_flat = len(set(keys)) == len(keys) <= 2 and all(len(key) == 1 and is_plain(key) for key in keys)
    return move.is_basic and not move.within and is_flat and [each for each, _ in move.head] == [path]


def _wraps(move: Move) -> bool:
    """`{tag: $t} => {tags: [$t]}`."""
    if not move.body or move.body[0].tests or move.body[0].kinds & (kinds.ARRAY | NULLISH):
        return False
    return any(move.head[0][1] == ArrayTerm((variable,)) for variable in move.body[0].variables)


def _mapped(move: Move) -> Any:
    """The text or the integer that a value map takes. None for any other move."""
    match move.body and move.body[0].tests:
        case [("$eq", constant)] if type(constant) in (str, int):
            return constant
    return None


def _moved(source: PathTest, target: Path, taken: int) -> Filter:
    """The value passes, is of a kind that the move takes, and meets no other at the target."""
    others = [type_test(source.path, STORED & ~taken), type_test(target, STORED & ~NULLISH)]
    return every([source.filter, none(each.filter for each in others)])
