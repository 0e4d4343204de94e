"""`each`: a move on the elements of an array, such as `each crew: $u => toObjectId($u)`.

An element is treated as the one key of a subdocument, so that the move above is `{e: $u} => {e: toObjectId($u)}` there.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Final

from rewriting.language.move_syntax import ArrayTerm, HeadTerm, Move, Taken
from rewriting.logic import kinds
from rewriting.moves.conditions import PathTest
from rewriting.moves.effects import could_be, kinds_set
from rewriting.moves.expressions import Expression, bound, either, is_missing

_KEY: Final = "e"


def on_wrapper(move: Move) -> Move:
    """The move with its paths starting at the subdocument that wraps an element."""
    if not move.each:
        return move
    body = tuple(replace(taken, path=(_KEY, *taken.path)) for taken in move.body)
    return replace(move, body=body, head=tuple(((_KEY, *path), term) for path, term in move.head), each=False)


def wrappers(value: Expression) -> Expression:
    """One for each element. There are none unless the value is an array."""
    return {"$map": {"input": either({"$isArray": [value]}, value, []), "in": {_KEY: "$$this"}}}


def rebuilt(value: Expression, name: str, changed: Expression) -> Expression:
    """The array after the move. `changed` is what it makes of the wrapper in the variable `name`."""
    # Taking away an element's last key leaves `{}`, as `within` does.
    element = bound({"wrapper": changed}, either(is_missing(f"$$wrapper.{_KEY}"), {}, f"$$wrapper.{_KEY}"))
    return either({"$isArray": [value]}, {"$map": {"input": wrappers(value), "as": name, "in": element}}, value)


def filtered(value: Expression, name: str, matches: Expression) -> Expression:
    """The array without the elements that match."""
    kept = {"$filter": {"input": wrappers(value), "as": name, "cond": {"$not": [matches]}}}
    return either({"$isArray": [value]}, {"$map": {"input": kept, "in": f"$$this.{_KEY}"}}, value)


def replaces_elements(move: Move) -> bool:
    """Whether it does more than move keys inside the elements."""
    return move.each and any(len(path) == len(move.within) for path in move.patterns)


def tests_of_one_element(test: PathTest) -> list[PathTest]:
    """Tests of a scalar that some element has to pass if the array passes. None if that cannot be said."""
    inner = test.operators.get("$elemMatch")
    tested = PathTest(test.path, inner) if isinstance(inner, Mapping) else test
    return [part for part in tested.one_by_one() if part.is_of_a_member and part.needs_a_value]


def could_hold(writer: Move, term: HeadTerm, reader: Move, element: Taken) -> bool:
    """Whether the value that one move sets may be an array with an element that another is waiting for."""
    if isinstance(term, ArrayTerm):
        return any(could_be(writer, item, reader, element) for item in term.items)
    return bool(kinds_set(writer, term) & kinds.ARRAY)
