"""Spreads a schema's moves over versions, and writes the `back` lines that they need."""

from tests.differential.moves.current_form import AtLeast, Call, Tested, Variable
from tests.differential.moves.forms import ANY, X

_OPPOSITES = {"multiply": "divide", "divide": "multiply", "add": "subtract", "subtract": "add"}
_OTHER_WAY = {"toString": "toInt", "toLower": "toUpper", "toUpper": "toLower"}


def with_versions(moves, random, newest=3):
    """Changes the moves. `Migration.in_version` then gives each version's form, and `text_of` the file."""
    for move, version in zip(moves, sorted(random.choices(range(2, newest + 1), k=len(moves))), strict=True):
        move.version = version
        if move.body and move.head and not _is_derived(move):
            move.back = _back_line(move)


def _leaves(term):
    if isinstance(term, list | dict):
        return [leaf for member in (term.values() if isinstance(term, dict) else term) for leaf in _leaves(member)]
    return [term]


def _is_derived(move):
    taken, made = _leaves([*move.body.values()]), _leaves([*move.head.values()])
    forgets = any(leaf is ANY or isinstance(leaf, AtLeast | Tested) for leaf in taken)
    forgets |= any(isinstance(leaf, Variable) and leaf not in made for leaf in taken)
    return not forgets and not any(isinstance(leaf, Call) for leaf in made)


def _back_line(move):
    """Often only roughly the opposite, so that some values go back and others stay."""
    calls = [term for term in move.head.values() if isinstance(term, Call)]
    sources = [path for path, pattern in move.body.items() if isinstance(pattern, Variable | Tested | AtLeast)]
    if len(calls) != 1 or len(sources) != 1 or X in move.head.values():
        return {}, {}
    (call,) = calls
    if call.function in _OPPOSITES and isinstance(call.arguments[1], int):
        opposite = Call(_OPPOSITES[call.function], (X, call.arguments[1]))
    elif call.function in ("toDate", "parseDate"):
        opposite = Call("formatDate", (X, "%Y-%m-%d"))
    elif call.function == "concat":
        opposite = Call("replace", (X, call.arguments[0], ""))
    else:
        opposite = Call(_OTHER_WAY.get(call.function, "toString"), (X,))
    return {path: X if term is call else term for path, term in move.head.items()}, move.body | {sources[0]: opposite}
