"""What can be said of one move without any document: the values that it accepts, and those that it sets."""

from rewriting.base.errors import RewritingError
from rewriting.language import functions
from rewriting.language.move_syntax import ArrayTerm, DocumentTerm, HeadTerm, Move, Path, Taken, parts_of
from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds, value_tests
from rewriting.logic.goals import Literal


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
        case [only], [(taken.path, Call(name, (Variable() as variable,)))]:
            if only is taken and variable in taken.variables:
                return accepted_kinds(move, taken) & ~functions.FUNCTIONS[name].keeps
    return accepted_kinds(move, taken)


def kinds_set(move: Move, term: HeadTerm) -> int:
    if isinstance(term, Variable):
        return move.source_of(term).kinds
    if isinstance(term, ArrayTerm | DocumentTerm):
        return kinds.ARRAY if isinstance(term, ArrayTerm) else kinds.OBJECT
    return functions.kinds_given(term)


def is_kept(move: Move, path: Path, term: HeadTerm | None) -> bool:
    """Whether the head only puts back what the body took."""
    taken = next((each for each in move.body if each.path == path), None)
    if taken is None:
        return False
    return term in taken.variables or [(name, Literal.of(value)) for name, value in taken.tests] == [("$eq", term)]


def written(move: Move) -> list[tuple[Path, HeadTerm]]:
    """The head, less what it only puts back."""
    return [(path, term) for path, term in move.head if not is_kept(move, path, term)]


def takes_null(move: Move) -> bool:
    """Whether a null at its one old key is moved too."""
    return len(move.body) == 1 and bool(move.body[0].kinds & kinds.NULL) and not move.body[0].tests


def wraps_its_value(move: Move) -> bool:
    """Whether a variable goes into an array, a subdocument or a function, where a null does not give way."""
    return any(variables_in(term) and not isinstance(term, Variable) for _, term in move.head)


def only_fills(move: Move) -> bool:
    """Whether it takes nothing away, as a default and `{by: ?u} => {by: ?u, lastBy: ?u}` do not."""
    return len(move.head) - len(written(move)) == len(move.body)


def variables_in(term: HeadTerm) -> list[Variable]:
    found = [part for part in parts_of(term) if isinstance(part, Variable)]
    return found + [each for part in parts_of(term) if isinstance(part, Call) for each, _ in functions.uses(part)]


def has_subdocuments(move: Move, term: HeadTerm) -> bool:
    """Whether the value may be a subdocument, or an array that holds one."""
    if isinstance(term, ArrayTerm):
        return any(has_subdocuments(move, item) for item in term.items)
    return bool(kinds_set(move, term) & (kinds.OBJECT | kinds.ARRAY))


def could_pass(value: object, taken: Taken) -> bool:
    """Whether a constant may pass the tests. Its kind is not looked at."""

    def passes(operator: str, argument: object) -> bool:
        if operator == "$in" and isinstance(argument, list):
            return any(passes("$regex" if value_tests.is_regex(each) else "$eq", each) for each in argument)
        try:
            return value_tests.passes(value, operator, argument)
        except RewritingError:
            return True

    return all(passes(*test) for test in taken.tests)


def could_be(writer: Move, term: HeadTerm, reader: Move, taken: Taken) -> bool:
    """Whether the value that one move sets may be one that another is waiting for."""
    if not changed_kinds(reader, taken) & kinds_set(writer, term):
        return False
    if isinstance(term, ArrayTerm) and taken.items is not None:
        pairs = zip(term.items, taken.items, strict=False)
        return len(term.items) == len(taken.items) and all(could_be(writer, one, reader, other) for one, other in pairs)
    return not isinstance(term, Literal) or could_pass(term.value, taken)
