"""The proof that a current form is its own current form: no move may feed itself or an earlier one.

A move that a conflict held back is no part of this. Else no chain `a => b`, `b => c` could be accepted.
"""

from collections.abc import Iterator, Sequence

from rewriting.base.errors import Problem, RewritingError
from rewriting.language import functions
from rewriting.language.move_syntax import ArrayTerm, DocumentTerm, HeadTerm, Move, Path, Taken, overlap, starts_with
from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds, value_tests
from rewriting.logic.goals import Literal


def problems_in(moves: Sequence[Move]) -> Iterator[Problem]:
    """The moves must be in file order. Those that share no top-level key need not be checked together."""
    for number, later in enumerate(moves):
        if _feeds_itself(later):
            hint = "move to a key of another name, or take a value with $x and change its type"
            yield Problem(later.position, "this move could fire again on its own result", hint)
        elif earlier := next((each for each in moves[:number] if _feeds(later, each)), None):
            hint = f"put this move before that one, since each fires once, in file order: {earlier.text}"
            if _feeds(earlier, later):
                hint = "the two undo or feed each other in either order: give one of the keys another name"
            yield Problem(later.position, f"this move makes work for the earlier one at {earlier.position}", hint)


def accepted_kinds(move: Move, taken: Taken) -> int:
    """The kinds of value at the path on which the move's functions can succeed."""
    mask = taken.kinds
    for call in move.calls:
        for variable, function in functions.uses(call):
            if variable in taken.variables:
                mask &= function.takes
    return mask


def changed_kinds(move: Move, taken: Taken) -> int:
    """The same, less those that a conversion in place leaves as they are."""
    match move.body, move.head:
        case [_], [(taken.path, Call(name, (Variable(),)))]:
            return accepted_kinds(move, taken) & ~functions.FUNCTIONS[name].keeps
    return accepted_kinds(move, taken)


def kinds_set(move: Move, term: HeadTerm) -> int:
    if isinstance(term, Variable):
        return move.source_of(term).kinds
    if isinstance(term, ArrayTerm | DocumentTerm):
        return kinds.ARRAY if isinstance(term, ArrayTerm) else kinds.OBJECT
    return functions.kinds_given(term)


def is_kept(move: Move, path: Path, term: HeadTerm) -> bool:
    """Whether the head only puts back what the body took."""
    taken = next((each for each in move.body if each.path == path), None)
    if taken is None:
        return False
    return term in taken.variables or [(name, Literal.of(value)) for name, value in taken.tests] == [("$eq", term)]


def _feeds_itself(move: Move) -> bool:
    if not move.body or not all(_could_match(move, move, taken, move.head) for taken in move.body):
        return False
    head = dict(move.head)
    return not all(taken.path in head and _settles(move, taken, head[taken.path]) for taken in move.body)


def _settles(move: Move, taken: Taken, term: HeadTerm) -> bool:
    """Whether the term, computed in place a second time, gives the same."""
    while isinstance(term, Call) and functions.settles(term):
        term = term.arguments[0]
    return isinstance(term, Literal) or term in taken.variables


def _feeds(later: Move, earlier: Move) -> bool:
    written = [(path, term) for path, term in later.head if not is_kept(later, path, term)]
    if earlier.body:
        return any(_could_match(later, earlier, taken, written) for taken in earlier.body)
    removed = [later.within + taken.path for taken in later.body if taken.path not in dict(later.head)]
    filled = [earlier.within + path for path, _ in earlier.head]
    # Taking away a whole subdocument leaves a default within it nothing to fill.
    if any(overlap(path, key) and len(path) > len(earlier.within) for path in removed for key in filled):
        return True
    for path, term in written:
        path = later.within + path
        if starts_with(earlier.within, path) and _has_keys(later, term):
            return True
        if starts_with(path, earlier.within) and len(later.within) < len(earlier.within) < len(path):
            return True
    return False


def _could_match(writer: Move, reader: Move, taken: Taken, head: Sequence[tuple[Path, HeadTerm]]) -> bool:
    read, mask = reader.within + taken.path, changed_kinds(reader, taken)
    for path, term in head:
        path = writer.within + path
        if path == read:
            if mask & kinds_set(writer, term) and _could_pass(term, taken):
                return True
        elif starts_with(read, path):
            if _has_keys(writer, term):
                return True
        elif starts_with(path, read) and mask & kinds.OBJECT and len(read) > len(writer.within):
            return True
    return False


def _has_keys(move: Move, term: HeadTerm) -> bool:
    if isinstance(term, ArrayTerm):
        return any(_has_keys(move, item) for item in term.items)
    return bool(kinds_set(move, term) & (kinds.OBJECT | kinds.ARRAY))


def _could_pass(term: HeadTerm, taken: Taken) -> bool:
    def could_pass(value: object, operator: str, argument: object) -> bool:
        if operator == "$in" and isinstance(argument, list):
            return any(could_pass(value, "$regex" if value_tests.is_regex(each) else "$eq", each) for each in argument)
        try:
            return value_tests.passes(value, operator, argument)
        except RewritingError:
            return True

    return not isinstance(term, Literal) or all(could_pass(term.value, *test) for test in taken.tests)
