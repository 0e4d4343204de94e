"""Which element of an array passes a condition, for `$elemMatch` and positional projections.

No expression evaluates a filter. A `$lookup` does: its pipeline makes a document of each element, and matches those.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final

from rewriting.base.errors import Unsupported
from rewriting.filters.read_filter import is_position
from rewriting.filters.write_expression import MISSING, Expression, choose, has_type
from rewriting.logic.value_tests import is_regex
from rewriting.query.filters import has_operators

NO_POSITION: Final = "positional operator '.$' couldn't find a matching element in the array"
NO_ELEMENT: Final = "positional operator '.$' element mismatch"

_TESTED_IN_ORDER: Final = (
    *("$elemMatch", "$size", "$eq", "$lte", "$lt", "$gt", "$gte", "$regex", "$mod", "$exists", "$in"),
    *("$bitsAllSet", "$bitsAllClear", "$bitsAnySet", "$bitsAnyClear", "$type", "$geoWithin", "$geoIntersects"),
)
"""MongoDB evaluates a filter's tests in this order, and `$` is the position that the last of them matched."""

_Test = tuple[int, str, Mapping[str, Any]]


def _first_passing(
    variables: Mapping[str, Expression], candidates: Expression, filter: Any, into: str
) -> dict[str, Any]:
    pipeline = [{"$documents": candidates}, {"$match": filter}, {"$limit": 1}]
    return {"$lookup": {"let": variables, "pipeline": pipeline, "as": into}}


def first_match(key: str, condition: Mapping[str, Any], into: str) -> dict[str, Any]:
    elements = choose({"$isArray": ["$$held"]}, "$$held", [])
    candidates = {"$map": {"input": elements, "in": {"alone": ["$$this"]}}}
    return _first_passing({"held": f"${key}"}, candidates, {"alone": condition}, into)


def element_found(into: str) -> Expression:
    """The element that `first_match` found, in an array of its own, or nothing."""
    return {"$first": f"${into}.alone"}


def matched_position(filter: Mapping[str, Any], into: str) -> dict[str, Any]:
    tests = sorted(_tests(filter), key=lambda test: test[:2])[::-1]
    variables, candidates, filters = {}, [], []
    for number, (_, path, condition) in enumerate(tests):
        first, *keys = path.split(".")
        if any(map(is_position, keys)):
            raise Unsupported(f"a positional projection is not supported beside the array position in {path!r}")
        variables[f"held{number}"] = f"${first}"
        candidates.append(_candidates(f"$$held{number}", keys, f"test{number}"))
        # An array at the path's end gives a position only if one of its elements passes.
        if "$size" not in condition:
            each = condition if "$elemMatch" in condition else {"$elemMatch": condition}
            filters.append({f"test{number}_0": each})
        for left in range(1, len(keys) + 1):
            name = f"test{number}_{left}"
            filters.append({name: {"$exists": True}, ".".join([name, *keys[-left:]]): condition})
    return _first_passing(variables, {"$concatArrays": candidates}, {"$or": filters} if filters else {}, into)


def _candidates(value: str, keys: Sequence[str], name: str) -> Expression:
    """A document for each element of the first array on a path. Its field's name tells how many keys are left."""
    # MongoDB folds a `$lookup`'s variables as constants, in both arms of a condition.
    array = choose({"$isArray": [value]}, value, [])
    each = {"position": "$$this", f"{name}_{len(keys)}": [{"$arrayElemAt": [array, "$$this"]}]}
    elements = {"$map": {"input": {"$range": [0, {"$size": array}]}, "in": each}}
    return choose({"$isArray": [value]}, elements, _candidates(f"{value}.{keys[0]}", keys[1:], name) if keys else [])


def _tests(filter: Mapping[str, Any]) -> Iterator[_Test]:
    """The tests that can set a position: none under `$or` or a negation does."""
    for path, value in filter.items():
        if path == "$and" or (path == "$or" and isinstance(value, list) and len(value) == 1):
            for branch in value if isinstance(value, list) else ():
                yield from _tests(branch) if isinstance(branch, Mapping) else ()
        elif path == "$or" and (merged := _as_membership(value)):
            yield from _tests(merged)
        elif not path.startswith("$"):
            yield from _operators(path, value)


def _operators(path: str, value: Any) -> Iterator[_Test]:
    condition = value if has_operators(value) else {"$regex" if is_regex(value) else "$eq": value}
    for operator, argument in condition.items():
        if operator == "$all" and isinstance(argument, list):
            for item in argument:
                yield from _operators(path, item)
        elif operator == "$in" and isinstance(argument, list) and len(argument) == 1:
            yield from _operators(path, argument[0])
        elif operator in _TESTED_IN_ORDER and (operator != "$exists" or argument):
            options = {"$options": condition["$options"]} if operator == "$regex" and "$options" in condition else {}
            yield _TESTED_IN_ORDER.index(operator), path, {operator: argument, **options}


def _as_membership(branches: object) -> Mapping[str, Any] | None:
    """MongoDB reads an `$or` of equalities on one path as `$in`."""
    if not isinstance(branches, list) or not all(isinstance(each, Mapping) and len(each) == 1 for each in branches):
        return None
    paths = {path for each in branches for path in each}
    tests = [list(_tests(each)) for each in branches]
    if len(paths) != 1 or not all(len(each) == 1 and "$eq" in each[0][2] for each in tests):
        return None
    return {paths.pop(): {"$in": [each[0][2]["$eq"] for each in tests]}}


def only_element(path: str, into: str) -> dict[str, Expression]:
    """The new value of the path's first key: the first array on the path keeps the matched element alone."""
    first, *keys = path.split(".")
    return {first: _narrowed(f"${first}", keys, {"$first": f"${into}.position"})}


def _narrowed(value: str, keys: Sequence[str], position: Expression) -> Expression:
    element = choose({"$lt": [position, {"$size": value}]}, {"$slice": [value, position, 1]}, _fail(NO_ELEMENT, value))
    narrowed = choose(has_type(position, "missing"), _fail(NO_POSITION, value), element)
    below: Expression = value
    if keys:
        inner = {keys[0]: _narrowed(f"{value}.{keys[0]}", keys[1:], position)}
        below = choose(has_type(value, "object"), {"$mergeObjects": [value, inner]}, value)
    return choose({"$isArray": [value]}, narrowed, choose(has_type(value, "missing"), MISSING, below))


def _fail(message: str, value: str) -> Expression:
    """An error that quotes the message. It depends on the document, or MongoDB would raise it while optimising."""
    return {"$toInt": choose({"$isArray": [value]}, message, None)}
