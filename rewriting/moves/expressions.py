"""Aggregation expressions on keys and values. None of them can fail, and none depends on a collation."""

from collections.abc import Iterable, Sequence
from typing import Any, Final

from rewriting.language.move_syntax import Path, Taken, is_wildcard
from rewriting.logic import kinds, value_tests

Expression = Any

MISSING: Final = "$$REMOVE"
STORED: Final = kinds.ANY & ~kinds.EMPTY
NULLISH: Final = kinds.NULL | kinds.UNDEFINED


def is_plain(path: Path) -> bool:
    """Whether the path can be written with dots."""
    return all(key and "." not in key and not key.startswith("$") and not is_wildcard(key) for key in path)


def at(node: Expression, path: Path) -> Expression:
    """The value at a path, provided that its parents are subdocuments."""
    for key in path:
        if isinstance(node, str) and is_plain((key,)):
            node = f"${key}" if node == "$$ROOT" else f"{node}.{key}"
        else:
            source = {"$cond": [of_kind(node, kinds.OBJECT), node, {}]}
            node = {"$getField": {"field": {"$literal": key}, "input": source}}
    return node


def with_key(node: Expression, key: str, value: Expression) -> Expression:
    name = {"$literal": key} if key.startswith("$") else key
    return {"$setField": {"field": name, "input": node, "value": value}}


def all_hold(conditions: Iterable[Expression]) -> Expression:
    parts = [part for part in conditions if part is not True]
    return True if not parts else parts[0] if len(parts) == 1 else {"$and": parts}


def any_holds(conditions: Iterable[Expression]) -> Expression:
    parts = [part for part in conditions if part is not False]
    return False if not parts else parts[0] if len(parts) == 1 else {"$or": parts}


def either(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    return then if condition is True else {"$cond": [condition, then, otherwise]}


def bound(variables: dict[str, Expression], body: Expression) -> Expression:
    return {"$let": {"vars": variables, "in": body}} if variables else body


def of_kind(value: Expression, mask: int, *, or_missing: bool = False) -> Expression:
    wanted = kinds.aliases(mask) + ["missing"] * or_missing
    others = kinds.aliases(STORED & ~mask) + ["missing"] * (not or_missing)
    kind = {"$type": value}
    if len(wanted) <= len(others):
        return {"$eq": [kind, wanted[0]]} if len(wanted) == 1 else {"$in": [kind, {"$literal": wanted}]}
    return {"$ne": [kind, others[0]]} if len(others) == 1 else {"$not": {"$in": [kind, {"$literal": others}]}}


def is_missing(value: Expression) -> Expression:
    return of_kind(value, 0, or_missing=True)


def same(left: Expression, right: Expression) -> Expression:
    """Equal under the simple collation. The hash tells strings apart, and `$eq` the numbers that it rounds."""
    hashes = [{"$toHashedIndexKey": side} for side in (left, right)]
    return {"$and": [{"$eq": [left, right]}, {"$eq": hashes}]}


def passes(value: Expression, operator: str, argument: Any) -> Expression:
    """A test of a move's body, on a value that is already known to be of a kind that could pass."""
    if operator == "$in":
        return any_holds(passes(value, "$regex" if value_tests.is_regex(each) else "$eq", each) for each in argument)
    if operator == "$regex":
        return either(of_kind(value, kinds.STRING), {"$regexMatch": {"input": value, "regex": argument}}, False)
    if operator == "$mod":
        divisor, remainder = ({"$toLong": {"$literal": each}} for each in argument)
        return {"$eq": [{"$mod": [{"$convert": {"input": value, "to": "long", "onError": None}}, divisor]}, remainder]}
    constant = {"$literal": argument}
    if isinstance(argument, str):
        proof = value_tests.collation_proof
        return same(value, constant) if operator == "$eq" else passes(value, "$regex", proof(operator, argument))
    if operator.startswith("$lt") and kinds.kinds_of(argument) & kinds.NUMBER:
        return {"$and": [{operator: [value, constant]}, {"$gte": [value, float("-inf")]}]}  # NaN sorts below all.
    return {operator: [value, constant]}


def parents_of(paths: Iterable[Path]) -> list[Path]:
    return list(dict.fromkeys(path[:end] for path in paths for end in range(1, len(path))))


def fits(value: Expression, taken: Taken) -> list[Expression]:
    """The conditions under which the value is of the right kind and passes the tests."""
    return [of_kind(value, taken.kinds), *(passes(value, *test) for test in taken.tests)]


def values_along(node: Expression, path: Sequence[str]) -> Expression:
    """An array of what is at a path, through one array at each key. A number is a position in an array."""
    found: Expression = [node]
    for depth, key in enumerate(path):
        value = either(of_kind("$$this", kinds.OBJECT), at("$$this", (key,)), MISSING)
        if depth and key.isdecimal():
            value = either({"$isArray": "$$this"}, {"$arrayElemAt": ["$$this", min(int(key), 2**31 - 1)]}, value)
        elif depth:
            found = flattened(found)
        found = {"$map": {"input": {"$filter": {"input": found, "cond": of_kind(value, STORED)}}, "in": value}}
    return found


def flattened(values: Expression) -> Expression:
    """The array with its inner arrays replaced by their items."""
    items = either({"$isArray": "$$this"}, "$$this", ["$$this"])
    return {"$reduce": {"input": values, "initialValue": [], "in": {"$concatArrays": ["$$value", items]}}}
