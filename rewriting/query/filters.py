"""The conditions of a filter, under its `$and`, `$or` and `$nor`. A malformed one is left for MongoDB to reject."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any, Final

CONNECTIVES: Final = frozenset({"$and", "$or", "$nor"})
NEVER: Final[dict[str, Any]] = {"_id": {"$in": []}}
"""Matches nothing, and MongoDB answers it without reading anything. Code tests for it by identity."""


def branches_of(value: object) -> Sequence[Mapping[str, Any]] | None:
    """The filters of a well-formed `$and`, `$or` or `$nor`."""
    is_list = isinstance(value, list | tuple) and value and all(isinstance(each, Mapping) for each in value)
    return value if is_list else None  # type: ignore[return-value]


def conditions_in(filter: object, through: Set[str] = CONNECTIVES) -> Iterator[tuple[str, Any]]:
    """`{a: 1, $or: [{b: 2}, {$expr: e}]}` gives `("a", 1)`, `("b", 2)` and `("$expr", e)`."""
    for key, value in filter.items() if isinstance(filter, Mapping) else ():
        if key in through and (branches := branches_of(value)):
            for branch in branches:
                yield from conditions_in(branch, through)
        else:
            yield key, value


def conjuncts(filter: object) -> Iterator[tuple[str, Any]]:
    """The conditions that must all hold. An `$or` is one of them."""
    return conditions_in(filter, {"$and"})


def paths_in(filter: object) -> Iterator[str]:
    """The dotted paths that the filter tests by name."""
    return (key for key, _ in conditions_in(filter) if not key.startswith("$"))


def map_branches(filter: Mapping[str, Any], change: Callable[[dict[str, Any]], dict[str, Any]]) -> dict[str, Any]:
    """Applies `change` to a copy of each filter under the connectives, innermost first, and to the whole."""
    return change(
        {
            key: [map_branches(each, change) for each in value] if key in CONNECTIVES and branches_of(value) else value
            for key, value in filter.items()
        }
    )


def has_operators(value: object) -> bool:
    """Whether a path's condition is like `{$gt: 1}`, and not a value to compare with."""
    first = next(iter(value), "") if isinstance(value, Mapping) else ""
    return first.startswith("$") and first not in ("$ref", "$id", "$db")
