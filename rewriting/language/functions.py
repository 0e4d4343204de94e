"""The functions of rule heads and moves. MongoDB evaluates them, and each gives null where it would fail."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Final

from bson import Decimal128, Regex

from rewriting.language.syntax import Call, Variable
from rewriting.logic import kinds, regexes
from rewriting.logic.goals import Literal

Expression = Any

SCALAR: Final = kinds.VALUE & ~kinds.ARRAY
_TO_NUMBER: Final = kinds.NUMBER | kinds.STRING | kinds.BOOL | kinds.DATE
_PRINTABLE: Final = kinds.NUMBER | kinds.TEXT | kinds.DATE | kinds.TIMESTAMP | kinds.CODE
_HAS_DATE: Final = kinds.DATE | kinds.OBJECT_ID | kinds.TIMESTAMP
_YEAR_SPECIFIERS: Final = {"%Y": "$year", "%G": "$isoWeekYear"}
# MongoDB prints the years 0 to 9999 only, and the error for others is one that `onError` does not catch.
# They are milliseconds, since a driver may fail on the year 0 in the reply to `explain`.
_FIRST_PRINTED: Final = -62_167_219_200_000
_LAST_PRINTED: Final = 253_402_300_799_999
_MAX_MILLISECONDS: Final = 9.2e18


@dataclass(frozen=True, slots=True)
class Option:
    """An argument that has to be a constant, such as a format."""

    name: str
    wanted: str
    accepts: Callable[[Any], object]


@dataclass(frozen=True, slots=True)
class Function:
    takes: int
    """The kinds of argument on which it can succeed."""
    gives: int
    build: Callable[..., Expression]
    """Takes each argument as a field path or a variable, and then the value of each option."""
    fewest: int = 1
    most: int | None = 1
    keeps: int = 0
    """The kinds of argument that it returns unchanged."""
    settles: bool = False
    """Whether a second application changes nothing, whatever its options."""
    options: tuple[Option, ...] = ()
    """Its last arguments."""


def _is(value: Expression, mask: int) -> Expression:
    if mask == kinds.NUMBER:
        return {"$isNumber": value}
    names = kinds.aliases(mask)
    return {"$eq": [{"$type": value}, names[0]]} if len(names) == 1 else {"$in": [{"$type": value}, names]}


def _only_if(conditions: Sequence[Expression], result: Expression, otherwise: Expression = None) -> Expression:
    return {"$cond": [conditions[0] if len(conditions) == 1 else {"$and": list(conditions)}, result, otherwise]}


def _convert(to: str) -> Callable[[Expression], Expression]:
    return lambda value: {"$convert": {"input": value, "to": to, "onError": None}}


def _can_print(value: Expression) -> Expression:
    time = _convert("long")(value)
    in_range = [{"$gte": [time, _FIRST_PRINTED]}, {"$lte": [time, _LAST_PRINTED]}]
    return _only_if([_is(value, kinds.DATE)], {"$and": in_range}, True)


def _to_string(value: Expression) -> Expression:
    # From MongoDB 8.0 `$toString` prints binary data, which `$convert` does only with an option that 7.0 refuses.
    prints_binary = _is(_convert("binData")({"$literal": b""}), kinds.BINARY)
    printed = _only_if([_can_print(value)], _convert("string")(value))
    return _only_if([_is(value, kinds.BINARY)], _only_if([prints_binary], {"$toString": value}), printed)


def _change_case(operator: str) -> Callable[[Expression], Expression]:
    return lambda value: _only_if([_is(value, _PRINTABLE), _can_print(value)], {operator: value})


def _of_one_kind(operator: str, mask: int) -> Callable[..., Expression]:
    return lambda *values: _only_if([_is(value, mask) for value in values], {operator: list(values)})


def _is_a_date(values: Sequence[Expression]) -> Expression:
    """Whether these dates and numbers, as milliseconds, are small enough for their sum to be a date. NaN is not."""
    size = {"$add": [{"$abs": _convert("double")(value)} for value in values]}
    return {"$and": [{"$gte": [size, 0]}, {"$lt": [size, _MAX_MILLISECONDS]}]}


def _add(*values: Expression) -> Expression:
    total = {"$add": list(values)}
    dates = {"$add": [{"$cond": [_is(value, kinds.DATE), 1, 0]} for value in values]}
    usable = [_is(value, kinds.NUMBER | kinds.DATE) for value in values]
    shifted = _only_if([*usable, {"$eq": [dates, 1]}, _is_a_date(values)], total)
    return _only_if([_is(value, kinds.NUMBER) for value in values], total, shifted)


def _subtract(left: Expression, right: Expression) -> Expression:
    difference = {"$subtract": [left, right]}
    from_date = [_is(left, kinds.DATE), _is(right, kinds.NUMBER | kinds.DATE), _is_a_date([left, right])]
    return _only_if([_is(left, kinds.NUMBER), _is(right, kinds.NUMBER)], difference, _only_if(from_date, difference))


def _divide(left: Expression, right: Expression) -> Expression:
    return _only_if(
        [_is(left, kinds.NUMBER), _is(right, kinds.NUMBER), {"$ne": [right, 0]}], {"$divide": [left, right]}
    )


def _trim(value: Expression) -> Expression:
    return _only_if([_is(value, kinds.STRING)], {"$trim": {"input": value}})


def _parse_date(value: Expression, format: str) -> Expression:
    return {"$dateFromString": {"dateString": value, "format": {"$literal": format}, "onError": None}}


def _date_part(operator: str) -> Function:
    return Function(_HAS_DATE, kinds.INT, lambda value: _only_if([_is(value, _HAS_DATE)], {operator: value}))


def _format_date(value: Expression, format: str) -> Expression:
    printed = {"$dateToString": {"date": value, "format": {"$literal": format}}}
    # MongoDB fails on a year outside 0 to 9999, but only if the format prints it.
    years = [{operator: value} for each, operator in _YEAR_SPECIFIERS.items() if each in re.findall("%.", format)]
    in_range = [test for year in years for test in ({"$gte": [year, 0]}, {"$lte": [year, 9999]})]
    return _only_if([_is(value, _HAS_DATE)], _only_if(in_range, printed) if years else printed)


def _replace(value: Expression, old: str, new: str) -> Expression:
    replaced = {"$replaceAll": {"input": value, "find": {"$literal": old}, "replacement": {"$literal": new}}}
    return _only_if([_is(value, kinds.STRING)], replaced)


def _item_of_string(value: Expression, items: Expression, position: int) -> Expression:
    return _only_if([_is(value, kinds.STRING)], {"$ifNull": [{"$arrayElemAt": [items, position]}, None]})


def _split(value: Expression, separator: str, position: int) -> Expression:
    return _item_of_string(value, {"$split": [value, {"$literal": separator}]}, position)


def _capture(value: Expression, regex: Regex[str]) -> Expression:
    found = {"$regexFind": {"input": value, "regex": regex}}
    return _item_of_string(value, {"$getField": {"field": "captures", "input": found}}, 0)


def _has_group(regex: object) -> bool:
    if not isinstance(regex, Regex):
        return False
    compiled = regexes.in_python(regex.pattern, regex.flags)
    return "(" in regex.pattern if isinstance(compiled, str) else compiled.groups > 0


def _format(operator: str, specifiers: str) -> Option:
    pattern = re.compile(rf"(?:[^%\0]|%[{specifiers}%])*")
    wanted = f'a string of {operator}\'s specifiers, such as "%d/%m/%Y"'
    return Option("format", wanted, lambda value: type(value) is str and pattern.fullmatch(value))


def _text(name: str) -> Option:
    return Option(name, "a string in quotes that is not empty", lambda value: type(value) is str and value)


def _with_options(takes: int, gives: int, build: Callable[..., Expression], *options: Option) -> Function:
    return Function(takes, gives, build, 1 + len(options), 1 + len(options), options=options)


def _conversion(takes: int, gives: int, build: Callable[..., Expression] | None = None) -> Function:
    return Function(takes, gives, build or _convert(kinds.aliases(gives)[0]), keeps=gives, settles=True)


_ARITHMETIC: Final = kinds.NUMBER | kinds.DATE
_NEW_TEXT: Final = Option("new text", "a string in quotes", lambda value: type(value) is str)
_POSITION: Final = Option(
    "position", "a whole number, such as 0 or -1", lambda value: kinds.kinds_of(value) == kinds.INT
)
_PATTERN: Final = Option("pattern", "a regular expression with a group, such as /<(.+)>/", _has_group)
FUNCTIONS: Final = {
    "toString": _conversion(SCALAR, kinds.STRING, _to_string),
    "toInt": _conversion(_TO_NUMBER, kinds.INT),
    "toLong": _conversion(_TO_NUMBER, kinds.LONG),
    "toDouble": _conversion(_TO_NUMBER, kinds.DOUBLE),
    "toDecimal": _conversion(_TO_NUMBER, kinds.DECIMAL),
    "toBool": _conversion(SCALAR, kinds.BOOL),
    "toDate": _conversion(kinds.NUMBER | kinds.STRING | kinds.DATE | kinds.OBJECT_ID | kinds.TIMESTAMP, kinds.DATE),
    "toObjectId": _conversion(kinds.STRING | kinds.OBJECT_ID, kinds.OBJECT_ID),
    "toLower": Function(_PRINTABLE, kinds.STRING, _change_case("$toLower"), settles=True),
    "toUpper": Function(_PRINTABLE, kinds.STRING, _change_case("$toUpper"), settles=True),
    "trim": Function(kinds.STRING, kinds.STRING, _trim, settles=True),
    "concat": Function(kinds.STRING, kinds.STRING, _of_one_kind("$concat", kinds.STRING), most=None),
    "add": Function(_ARITHMETIC, _ARITHMETIC, _add, most=None),
    "subtract": Function(_ARITHMETIC, _ARITHMETIC, _subtract, 2, 2),
    "multiply": Function(kinds.NUMBER, kinds.NUMBER, _of_one_kind("$multiply", kinds.NUMBER), most=None),
    "divide": Function(kinds.NUMBER, kinds.DOUBLE | kinds.DECIMAL, _divide, 2, 2),
    "parseDate": _with_options(kinds.STRING, kinds.DATE, _parse_date, _format("$dateFromString", "bBdGHjLmMSuVYzZ")),
    "formatDate": _with_options(_HAS_DATE, kinds.STRING, _format_date, _format("$dateToString", "bBdGHjLmMSuUVwYzZ")),
    "year": _date_part("$year"),
    "month": _date_part("$month"),
    "day": _date_part("$dayOfMonth"),
    "replace": _with_options(kinds.STRING, kinds.STRING, _replace, _text("old text"), _NEW_TEXT),
    "split": _with_options(kinds.STRING, kinds.STRING, _split, _text("separator"), _POSITION),
    "capture": _with_options(kinds.STRING, kinds.STRING, _capture, _PATTERN),
}


def mistake_in(call: Call) -> str | None:
    """Why the call could never succeed."""
    name, function, count = call.function, FUNCTIONS[call.function], len(call.arguments)
    if not function.fewest <= count <= (function.most or count):
        wanted = f"{'at least ' * (function.most is None)}{function.fewest} argument{'s' * (function.fewest > 1)}"
        return f"{name} takes {wanted}, not {count}"
    for argument in _operands(call):
        if not (given := kinds_given(argument)) & function.takes:
            return f"{name} cannot take {' or '.join(kinds.aliases(given)[:1])}"
    last = call.arguments[-1].value if isinstance(call.arguments[-1], Literal) else None
    if name == "divide" and (last.to_decimal() if isinstance(last, Decimal128) else last) == 0:
        return "divide cannot divide by 0"
    for option, value in zip(function.options, options_of(call), strict=True):
        if not option.accepts(value):
            return f"the {option.name} of {name} is {option.wanted}"
    return None


def _operands(call: Call) -> Sequence[Variable | Literal | Call]:
    return call.arguments[: len(call.arguments) - len(FUNCTIONS[call.function].options)]


def options_of(call: Call) -> list[Any]:
    """The values of the call's options, with None for one that is no constant."""
    return [each.value if isinstance(each, Literal) else None for each in call.arguments[len(_operands(call)) :]]


def settles(call: Call) -> bool:
    """Whether the call, applied to its own result, is sure to fail or to change nothing."""
    chain = [call]
    while isinstance(inner := chain[-1].arguments[0], Call):
        chain.append(inner)
    return all(_keeps_result(each, each) for each in chain) and all(
        itertools.starmap(_keeps_result, itertools.combinations(chain, 2))
    )


def _keeps_result(outer: Call, inner: Call) -> bool:
    """Whether `inner` still has nothing to change after `outer` has worked on its result."""
    if inner.function in ("replace", "split"):
        return _cannot_make(outer, options_of(inner)[0])
    if outer.function == "replace" and inner.function in ("toLower", "toUpper"):
        new = options_of(outer)[1]
        return bool(new == (new.lower() if inner.function == "toLower" else new.upper()))
    if outer.function in ("replace", "split"):
        return inner.function in ("toString", "toLower", "toUpper")
    # As a string, false converts to true.
    is_stable = inner.function != "toBool" or outer is inner
    return is_stable and FUNCTIONS[inner.function].settles and FUNCTIONS[outer.function].settles


def _cannot_make(call: Call, text: str) -> bool:
    """Whether the call's result is free of a text that its argument is free of."""
    if call.function == "replace":
        new = options_of(call)[1]
        # Deleting joins the neighbours, which may spell a text of several characters.
        return set(new).isdisjoint(text) and (bool(new) or len(text) == 1)
    if call.function in ("toLower", "toUpper"):
        return text.lower() == text.upper()
    return call.function in ("split", "trim", "toString")


def kinds_given(argument: Variable | Literal | Call) -> int:
    if isinstance(argument, Literal):
        return kinds.kinds_of(argument.value)
    return FUNCTIONS[argument.function].gives if isinstance(argument, Call) else SCALAR


def uses(call: Call) -> Iterator[tuple[Variable, Function]]:
    """Each variable in the call, with the function that takes it."""
    for argument in call.arguments:
        if isinstance(argument, Variable):
            yield argument, FUNCTIONS[call.function]
        elif isinstance(argument, Call):
            yield from uses(argument)


def expression_of(call: Call, value_of: Callable[[Variable], Expression]) -> Expression:
    """An aggregation expression that never fails. `value_of` must not use the names `$$argument0` and so on."""
    named: dict[str, Expression] = {}
    arguments = []
    for number, argument in enumerate(_operands(call)):
        if isinstance(argument, Literal):
            value: Expression = {"$literal": argument.value}
        else:
            value = expression_of(argument, value_of) if isinstance(argument, Call) else value_of(argument)
        # A name is evaluated once, and keeps MongoDB from folding a constant into a branch that is never taken.
        if not isinstance(value, str):
            named[f"argument{number}"], value = value, f"$$argument{number}"
        arguments.append(value)
    built = FUNCTIONS[call.function].build(*arguments, *options_of(call))
    return {"$let": {"vars": named, "in": built}} if named else built
