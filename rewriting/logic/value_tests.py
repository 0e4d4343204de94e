"""Tests on one value: reading them from operators, and deciding them as MongoDB does under the simple collation."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final

from bson import Decimal128, Regex

from rewriting.base.errors import InvalidQuery, Unsupported
from rewriting.logic import goals, kinds
from rewriting.logic.goals import Goal, Literal, Parameter, Test
from rewriting.logic.order import NAN_KEY, order_key, regex_options
from rewriting.logic.regexes import compiled, escaped, in_python

Operand = Callable[[object], Parameter | Literal]

COMPARISONS: Final = {
    "$eq": operator.eq,
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
}
OPERATORS: Final = frozenset({*COMPARISONS, "$in", "$regex", "$type", "$mod"})

_TYPE_NUMBERS: Final = {**{number: 1 << number for number in range(1, 20)}, -1: kinds.MIN_KEY, 127: kinds.MAX_KEY}
_WRONG_IN_ANY_DIALECT: Final = ("missing ),", "unbalanced paren", "unterminated character set", "nothing to repeat")
_STORED_NULL: Final = kinds.NULL | kinds.UNDEFINED


def read_test(name: str, argument: Any, operand: Operand) -> Goal:
    """The goal of one of `OPERATORS` on a single node. `operand` turns a constant into a parameter or a literal."""
    if name == "$type":
        return goals.kind(_type_mask(argument))
    if name == "$regex":
        return Test(name, operand(argument), kinds.TEXT | kinds.REGEX)
    if name == "$mod":
        return Test(name, operand(_divisor_and_remainder(argument)), kinds.NUMBER)
    if name == "$in":
        return _membership(argument, operand)
    bracket = _bracket(argument)
    if bracket == kinds.REGEX and name != "$eq":
        raise InvalidQuery(f"{name} cannot take a regular expression")
    if bracket in (_STORED_NULL, kinds.MIN_KEY, kinds.MAX_KEY):
        return goals.kind(_kinds_around(name, bracket))
    return Test(name, operand(argument), bracket)


def is_regex(value: object) -> bool:
    return isinstance(value, Regex | re.Pattern)


def regex_of(pattern: object, options: object = None) -> Regex[str]:
    """Joins `$regex` and `$options`, and rejects a plainly invalid pattern, for when MongoDB will not check it."""
    regex = joined_regex(pattern, options)
    if isinstance(found := in_python(regex.pattern, regex.flags), str) and found.startswith(_WRONG_IN_ANY_DIALECT):
        raise InvalidQuery(f"the regular expression {regex.pattern!r} is invalid: {found}")
    return regex


def joined_regex(pattern: object, options: object = None) -> Regex[str]:
    """`$regex` and `$options` as one value."""
    if options is not None and not isinstance(options, str):
        raise InvalidQuery("$options has to be a string")
    if isinstance(pattern, Regex | re.Pattern):
        own = regex_options(pattern.flags).replace("u", "")
        if own and options:
            raise InvalidQuery("options set in both $regex and $options")
        pattern, options = pattern.pattern, options or regex_options(pattern.flags)
    if not isinstance(pattern, str):
        raise InvalidQuery("$regex has to be a string")
    if "\0" in pattern:
        raise InvalidQuery("a regular expression cannot contain a null byte")
    if unknown := set(options or "") - set("imsux"):
        raise InvalidQuery(f"invalid flag in regex options: {min(unknown)}")
    return Regex(pattern, options or "")


def _bracket(value: object) -> int:
    mask = kinds.kinds_of(value)
    if mask & (kinds.OBJECT | kinds.ARRAY):
        raise Unsupported("comparison with a whole " + ("array" if mask == kinds.ARRAY else "document"))
    return kinds.NUMBER if mask & kinds.NUMBER else mask


def _kinds_around(name: str, bracket: int) -> int:
    """Null, MinKey and MaxKey are alone of their type, and only the last two compare with other types."""
    beyond = {kinds.MIN_KEY: "$gt", kinds.MAX_KEY: "$lt"}.get(bracket)
    equal = bracket if name in ("$eq", "$gte", "$lte") else 0
    return equal | (kinds.ANY & ~bracket if beyond and name.startswith(beyond) else 0)


def _membership(values: object, operand: Operand) -> Goal:
    if not isinstance(values, list | tuple):
        raise InvalidQuery("$in needs an array")
    alternatives: list[Goal] = []
    plain, mask = [], 0
    for value in values:
        if is_regex(value):
            alternatives.append(read_test("$regex", joined_regex(value), operand))
        elif (bracket := _bracket(value)) in (_STORED_NULL, kinds.MIN_KEY, kinds.MAX_KEY):
            alternatives.append(goals.kind(bracket))
        else:
            plain.append(value)
            mask |= bracket
    if plain:
        alternatives.append(Test("$in", operand(plain), mask))
    return goals.any_of(alternatives)


def _type_mask(argument: object) -> int:
    names = argument if isinstance(argument, list | tuple) else [argument]
    if not names:
        raise InvalidQuery("$type must match at least one type")
    mask = 0
    for name in names:
        if isinstance(name, str):
            found = kinds.NUMBER if name == "number" else kinds.ALIASES.get(name)
        else:
            found = _TYPE_NUMBERS.get(order_key(name)[-1]) if kinds.kinds_of(name) & kinds.NUMBER else None
        if found is None:
            raise InvalidQuery(f"$type does not know the type {name!r}")
        mask |= found
    return mask


def _whole_part(value: object) -> int | None:
    """A number cut to a 64-bit integer, as `$mod` takes it."""
    number = value.to_decimal() if isinstance(value, Decimal128) else value
    if not kinds.kinds_of(value) & kinds.NUMBER or order_key(value) == NAN_KEY:
        return None
    return int(number) if -(2**63) <= number < 2**63 else None  # type: ignore[call-overload,operator]


def _divisor_and_remainder(argument: object) -> list[int]:
    numbers = [_whole_part(item) for item in argument] if isinstance(argument, list | tuple) else []
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None:
        raise InvalidQuery("malformed $mod: it needs an array of two finite numbers")
    if numbers[0] == 0:
        raise InvalidQuery("the divisor of $mod cannot be 0")
    return [numbers[0], numbers[1]]


def operand_value(test: Test, parameters: Sequence[Any]) -> Any:
    return test.operand.value if isinstance(test.operand, Literal) else parameters[test.operand.index]


def passes(value: Any, name: str, operand: Any) -> bool:
    """Whether a value passes a test. Regexes run on Python's engine here, so query plans leave those to MongoDB."""
    if isinstance(value, Mapping | list):
        return False
    if name == "$in":
        return any(passes(value, "$eq", item) for item in operand)
    if name == "$regex":
        if kinds.kinds_of(value) != kinds.TEXT:
            return is_regex(value) and order_key(value) == order_key(operand)
        return compiled(operand).search(value) is not None
    if name == "$mod":
        whole = _whole_part(value)
        return whole is not None and int(math.copysign(1, whole)) * (abs(whole) % abs(operand[0])) == operand[1]
    left, right = order_key(value), order_key(operand)
    if left[0] != right[0] or (left == NAN_KEY) != (right == NAN_KEY):
        return False
    return bool(COMPARISONS[name](left, right))


def collation_proof(name: str, text: str) -> Regex[str]:
    """A comparison with a string as a regular expression, which no collation affects."""
    if name == "$eq":
        return Regex(rf"\A{escaped(text)}\z")
    above = name.startswith("$gt")
    alternatives = [escaped(text) + (r"[\s\S]" if above else "(?!)")]
    if name.endswith("e"):
        alternatives.append(escaped(text) + r"\z")
    for position, character in enumerate(text):
        bound = escaped(character)
        differs = rf"[^\x00-{bound}]" if above else rf"(?:\z|(?!{bound})[\x00-{bound}])"
        alternatives.append(escaped(text[:position]) + differs)
    return Regex(rf"\A(?:{'|'.join(alternatives)})")


def without_collation(test: Test) -> Goal:
    """A rule's test in a form that means the same under every collation."""
    if not isinstance(test.operand, Literal) or not test.kinds & kinds.TEXT or test.operator == "$regex":
        return test
    if test.operator == "$in":
        each = (read_test("$eq", value, Literal.of) for value in test.operand.value)
        return goals.any_of(without_collation(goal) for goal in each if isinstance(goal, Test))
    return Test("$regex", Literal.of(collation_proof(test.operator, test.operand.value)), kinds.TEXT)
