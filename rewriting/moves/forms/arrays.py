"""An array in a body: `{shops: []}`, or `{loc: [$x, $y]}`. It matches an array of just that length."""

from collections.abc import Iterator

from rewriting.language.move_syntax import Path, Taken, items_of
from rewriting.logic import kinds
from rewriting.moves.conditions import PathTest
from rewriting.moves.expressions import MISSING, Expression, at, bound, either, fits, of_kind


def item_at(value: Expression, positions: tuple[int | str, ...]) -> Expression:
    for position in positions:
        if isinstance(position, str):
            item = at("$$outer", (position,))
        else:
            item = either({"$isArray": ["$$outer"]}, {"$arrayElemAt": ["$$outer", position]}, MISSING)
        value = bound({"outer": value}, item)
    return value


def matches(value: Expression, taken: Taken) -> Iterator[Expression]:
    """The conditions on a value, and on its items if the body spells them out."""
    yield from fits(value, taken)
    if taken.items is not None:
        if taken.keys:
            items = {"$objectToArray": either(of_kind(value, kinds.OBJECT), value, {})}
        else:
            items = either({"$isArray": [value]}, value, [])
        yield {"$eq": [{"$size": items}, len(taken.items)]}
        for position, item in items_of(taken):
            yield from matches(item_at(value, (position,)), item)


def of_length(path: Path, length: int, *, is_element: bool) -> PathTest:
    if is_element:
        return PathTest(path, {"$elemMatch": {"$size": length}})
    # An index can find the empty arrays, though not those of any other size.
    return PathTest(path, {"$size": length} if length else {"$eq": []})


def with_inner_array(path: Path) -> PathTest:
    """A filter does not look into an array inside an array, so these are candidates for any test of its items."""
    return PathTest(path, {"$elemMatch": {"$type": "array"}})
