"""Conditions on one path of a filter, and filters built from them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Final

from bson import MaxKey, MinKey

from rewriting.filters.quirks import kept_apart
from rewriting.language.move_syntax import Path
from rewriting.logic import kinds, value_tests
from rewriting.moves.expressions import is_plain
from rewriting.query.filters import NEVER

Filter = dict[str, Any]

ALWAYS: Final[Filter] = {}
NO_DOCUMENT: Final[Filter] = {"_id": {"$lt": MinKey()}}
"""Unlike `NEVER`, MongoDB does not simplify this away, together with whatever stands beside it."""


def only_if(condition: Any) -> Filter:
    """For an expression that reads no document. MongoDB would test a constant false on each document, whereas an
    empty range of `_id` costs nothing."""
    return {"$expr": {"$gte": ["$_id", {"$cond": [condition, MinKey(), MaxKey()]}]}}


_SPELLINGS: Final = ["\u00e9", "e\u0301"]
"""Of one letter. They are equal under every collation but the simple one."""
IS_COLLATED: Final[Filter] = only_if({"$eq": _SPELLINGS})

_NEED_A_VALUE: Final = frozenset(
    {"$regex", "$options", "$mod", "$size", "$elemMatch", "$geoWithin", "$geoIntersects"}
    | {"$bitsAllSet", "$bitsAnySet", "$bitsAllClear", "$bitsAnyClear"}
)
_OF_A_MEMBER: Final = frozenset({*value_tests.COMPARISONS, "$in", "$regex", "$options", "$mod"})
_LOW_TYPES: Final = ("null", "undefined", "minKey", 10, 6, -1)


@dataclass(frozen=True, slots=True)
class PathTest:
    path: Path
    operators: Mapping[str, Any]
    in_expression: bool = False
    """Whether it is a comparison in `$expr`, of the path's whole value."""

    def at(self, path: Path) -> PathTest:
        return PathTest(path, self.operators, self.in_expression)

    @property
    def filter(self) -> Filter:
        """Every document passes where the path cannot be written."""
        if not self.operators or not is_plain(self.path):
            return ALWAYS
        name = ".".join(self.path)
        if self.in_expression:
            return {"$expr": {operator: [f"${name}", operand] for operator, operand in self.operators.items()}}
        return {name: self.operators}

    @property
    def needs_a_value(self) -> bool:
        """Whether only what sorts above null can pass."""
        return not self.in_expression and any(_needs_a_value(*each) for each in self.operators.items())

    @property
    def takes_null_as_missing(self) -> bool:
        return not self.in_expression and all(_takes_null_as_missing(*each) for each in self.operators.items())

    @property
    def is_of_a_member(self) -> bool:
        """Whether only a scalar can pass, or an array by a scalar that it holds."""
        if self.in_expression or not self.operators or not _OF_A_MEMBER.issuperset(self.operators):
            return False
        operands = (value if name in ("$in", "$mod") else [value] for name, value in self.operators.items())
        return all(isinstance(each, list) and all(map(is_scalar, each)) for each in operands)

    @property
    def equal_to(self) -> list[Any] | None:
        """The scalars of which one must be equal, if the test says so."""
        values = [self.operators["$eq"]] if "$eq" in self.operators else self.operators.get("$in")
        usable = isinstance(values, list) and all(is_scalar(one) and not value_tests.is_regex(one) for one in values)
        return values if usable and not self.in_expression else None

    def positive(self) -> PathTest:
        """Less the operators that a missing key could pass."""
        if self.in_expression:
            return self
        kept = {
            operator: argument
            for operator, argument in self.operators.items()
            if _needs_a_value(operator, argument) or (operator == "$exists" and argument in (True, 1))
        }
        return replace(self, operators=kept)

    def one_by_one(self) -> Iterator[PathTest]:
        """Tests that a single member passes, and that together say as much as this one."""
        operators = dict(self.operators)
        if "$regex" in operators:
            regex: Filter = {name: operators.pop(name) for name in ("$regex", "$options") if name in operators}
            yield replace(self, operators=regex)
        for operator, argument in operators.items():
            for each in map(operators_of, argument) if operator == "$all" else [{operator: argument}]:
                yield replace(self, operators=each)


def operators_of(condition: Any) -> Mapping[str, Any]:
    """What stands beside a key in a filter, as operators."""
    if isinstance(condition, Mapping):
        first = next(iter(condition), "")
        if first.startswith("$") and first not in ("$ref", "$id", "$db"):
            return condition
    return {"$regex" if value_tests.is_regex(condition) else "$eq": condition}


def is_scalar(value: object) -> bool:
    return not isinstance(value, Mapping | list)


def _is_value(constant: object) -> bool:
    return constant is not None and not isinstance(constant, MinKey | MaxKey)


def _needs_a_value(operator: str, argument: Any) -> bool:
    if operator in value_tests.COMPARISONS:
        return _is_value(argument)
    if operator in ("$in", "$all"):
        return isinstance(argument, list) and all(map(_is_value, argument))
    if operator == "$type":
        names = argument if isinstance(argument, list) else [argument]
        return all(isinstance(name, str | int) and name not in _LOW_TYPES for name in names)
    return operator in _NEED_A_VALUE


def _takes_null_as_missing(operator: str, argument: Any) -> bool:
    if operator == "$not":
        return all(_takes_null_as_missing(*each) for each in operators_of(argument).items())
    return operator in ("$eq", "$ne", "$in", "$nin") or _needs_a_value(operator, argument)


def type_test(path: Path, mask: int) -> PathTest:
    """Passed by a value of these kinds, and by an array that holds one."""
    return PathTest(path, {"$type": kinds.aliases(mask)})


def every(filters: Iterable[Mapping[str, Any]]) -> Filter:
    """Conditions stay at the top where they can, which `$text`, upserts and shard targeting look for."""
    joined: Filter = {}
    repeated: list[Filter] = []
    for filter in filters:
        if filter is NEVER:
            return NEVER
        for key, value in filter.items():
            if key == "$and" and isinstance(value, list) and value:
                repeated += value
            elif key in joined or key == "$and":
                repeated.append({key: value})
            else:
                joined[key] = value
    return joined | {"$and": repeated} if repeated else joined


def some(filters: Iterable[Filter]) -> Filter:
    branches: list[Filter] = []
    for filter in filters:
        if not filter:
            return ALWAYS
        if filter is not NEVER:
            branches += filter["$or"] if len(filter) == 1 and isinstance(filter.get("$or"), list) else [filter]
    return NEVER if not branches else branches[0] if len(branches) == 1 else {"$or": kept_apart(branches)}


def none(filters: Iterable[Filter]) -> Filter:
    branches = [filter for filter in filters if filter is not NEVER]
    return ALWAYS if not branches else NEVER if not all(branches) else {"$nor": branches}
