"""The way back of a move that loses nothing: its two sides change places."""

from dataclasses import replace

from rewriting.language.move_syntax import ArrayTerm, DocumentTerm, HeadTerm, Move, Path, Taken
from rewriting.language.read_move import untouched_conditions
from rewriting.language.syntax import Variable
from rewriting.logic import kinds
from rewriting.logic.goals import Literal
from rewriting.moves.effects import only_fills, takes_null, variables_in, wraps_its_value, written
from rewriting.moves.forms import when


class _NotDerivable(Exception):
    pass


def has_nothing_to_undo(move: Move) -> bool:
    """A default, a copy or a drop."""
    return only_fills(move) or not written(move)


def derived(move: Move) -> Move | None:
    """`{tag: $t} => {tags: [$t]}` gives `{tags: [$t]} => {tag: $t}`. None if the move computes or forgets a value."""
    used = [variable for _, term in move.head for variable in variables_in(term)]
    if len(set(used)) < len(used) or any(move.bindings[variable].condition in move.when for variable in used):
        return None
    try:
        body = tuple(_as_pattern(move, path, term) for path, term in move.head)
        head = tuple((taken.path, _as_term(taken, used)) for taken in move.body)
    except _NotDerivable:
        return None
    swapped = replace(move, body=body, head=head, when=untouched_conditions(move), retests=False, is_way_back=True)
    # With the same conditions, the move gives the same values again, unless it leaves a null that would now give way.
    leaves_no_null = (takes_null(move) and not wraps_its_value(move)) or _is_in_place(move)
    is_sure = swapped.when == move.when and not move.retests and leaves_no_null
    return replace(swapped, text=f"back {move.swapped_text}", undoes=None if is_sure else move)


def _is_in_place(move: Move) -> bool:
    return {taken.path for taken in move.body} <= {path for path, _ in move.head}


def _as_pattern(move: Move, path: Path, term: HeadTerm) -> Taken:
    match term:
        case Variable():
            return replace(move.source_of(term), path=path, variables=(term,), items=None)
        case ArrayTerm(items):
            return Taken(path, kinds.ARRAY, items=tuple(_as_pattern(move, (), item) for item in items))
        case DocumentTerm(()):
            return Taken(path, kinds.OBJECT, tests=(("$eq", {}),))
        case DocumentTerm(fields):
            members = tuple(_as_pattern(move, (), value) for _, value in fields)
            return Taken(path, kinds.OBJECT, items=members, keys=tuple(key for key, _ in fields))
        case Literal():
            mask = kinds.kinds_of(term.value)
            return Taken(path, kinds.NUMBER if mask & kinds.NUMBER else mask, tests=(("$eq", term.value),))
    raise _NotDerivable


def _as_term(taken: Taken, used: list[Variable]) -> HeadTerm:
    if variables := [variable for variable in taken.variables if variable in used]:
        if len(variables) > 1 or taken.items is not None:
            raise _NotDerivable
        return variables[0]
    if taken.items is not None:
        return ArrayTerm(tuple(_as_term(item, used) for item in taken.items))
    for operator, argument in taken.tests:
        if operator == "$eq":
            return Literal.of(argument)
    raise _NotDerivable


def give_one_value(first: Move, second: Move) -> bool:
    """Whether two value maps lead to the same value, so that it does not tell which of them fired."""

    def result(move: Move) -> object:
        return (
            move.within,
            move.each,
            {path: term for path, term in move.head if not variables_in(term)},
            dict(move.head).keys(),
        )

    is_map = any(not variables_in(term) for _, term in written(first))
    if not is_map or has_nothing_to_undo(second) or result(first) != result(second):
        return False
    pairs = ((one, other) for one in untouched_conditions(first) for other in untouched_conditions(second))
    return not any(first.path_of(one) == second.path_of(other) and when.contradict(one, other) for one, other in pairs)
