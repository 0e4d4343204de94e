"""From a goal on a function's result to tests on its argument, which an index can serve.

The tests may admit too much, since MongoDB still evaluates the function on what they admit. They never admit too
little: bounds are widened far beyond any rounding, and what is not understood admits everything.
"""

import datetime
import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Final

from bson import DatetimeMS, Decimal128, ObjectId, Regex

from rewriting.language.functions import FUNCTIONS, options_of
from rewriting.language.syntax import Call, variables
from rewriting.logic import goals, kinds, value_tests
from rewriting.logic.goals import All, Computed, Either, Goal, Kind, Literal, Test
from rewriting.logic.regexes import certain_prefix, escaped

_SLACK: Final = 1e-9
_TINY: Final = 1e-100
_HUGE: Final = 1e50
_MOST_VALUES: Final = 64
_CASED_LETTERS: Final = 4
_LONGEST_TEXT: Final = 500
_LAST_MILLISECOND: Final = 2**53


def candidates(call: Call, goal: Goal, parameters: Sequence[Any], collated: bool) -> Goal:
    """A goal that the call's one variable meets wherever its result meets `goal`."""

    def invert(goal: Goal) -> Goal:
        if isinstance(goal, All | Either):
            return (goals.all_of if isinstance(goal, All) else goals.any_of)(map(invert, goal.parts))
        if isinstance(goal, Computed):
            return invert(goal.formula.candidates(goal.goal, parameters, collated))
        if isinstance(goal, Test | Kind) and not goal.kinds & FUNCTIONS[call.function].gives:
            return goals.FALSE
        if not isinstance(goal, Test):
            return goals.TRUE
        operand = value_tests.operand_value(goal, parameters)
        if goal.operator != "$in":
            return _inverse(call, goal.operator, operand, collated)
        if len(operand) > _MOST_VALUES:
            return goals.TRUE
        return goals.any_of(_inverse(call, "$eq", each, collated) for each in operand)

    varying = [argument for argument in call.arguments if not isinstance(argument, Literal)]
    if len(varying) != 1 or not variables(call):
        return goals.TRUE
    found = invert(goal)
    return candidates(varying[0], found, parameters, collated) if isinstance(varying[0], Call) else found


def _inverse(call: Call, operator: str, operand: Any, collated: bool) -> Goal:
    if operator == "$regex" and call.function == "trim":
        return _trim(call, "$eq", certain_prefix(operand))
    invert = _INVERSES.get(call.function)
    if invert is None or operator not in value_tests.COMPARISONS or (collated and isinstance(operand, str)):
        return goals.TRUE
    return invert(call, operator, operand)


def _test(operator: str, value: object) -> Goal:
    return value_tests.read_test(operator, value, Literal.of)


def _matching(pattern: str) -> Goal:
    return _test("$regex", Regex(pattern))


def _any_other(call: Call, handled: int) -> Goal:
    """Every value of the other kinds that the function takes. An index finds strings as a range."""
    rest = FUNCTIONS[call.function].takes & ~handled
    return goals.any_of([_test("$gte", "") if rest & kinds.TEXT else goals.FALSE, goals.kind(rest & ~kinds.TEXT)])


def _number(value: object) -> float | None:
    """Only numbers with which arithmetic neither overflows nor underflows."""
    if not kinds.kinds_of(value) & kinds.NUMBER or (isinstance(value, Decimal128) and value.to_decimal().is_nan()):
        return None
    exact: Any = value.to_decimal() if isinstance(value, Decimal128) else value
    return float(exact) if exact == 0 or 1 / _HUGE < abs(exact) < _HUGE else None


def _milliseconds(value: Any) -> int | None:
    if kinds.kinds_of(value) != kinds.DATE:
        return None
    time = int(value if isinstance(value, DatetimeMS) else DatetimeMS(value))
    return time if abs(time) < _LAST_MILLISECOND else None


def _around(operator: str, centre: float, margin: float, constant: Callable[[float], object] = float) -> Goal:
    margin += _SLACK * abs(centre) + _TINY if constant is float else 0
    low = _test("$gte", constant(centre - margin)) if operator[:3] != "$lt" else goals.TRUE
    high = _test("$lte", constant(centre + margin)) if operator[:3] != "$gt" else goals.TRUE
    return goals.all_of([low, high])


def _date(milliseconds: float) -> DatetimeMS:
    return DatetimeMS(round(milliseconds))


def _arithmetic(call: Call, operator: str, operand: Any) -> Goal:
    constants = [_number(argument.value) for argument in call.arguments if isinstance(argument, Literal)]
    numbers = [number for number in constants if number is not None]
    leads = not isinstance(call.arguments[0], Literal)
    if len(numbers) != len(constants) or len(numbers) > 1 or (call.function == "divide" and not leads):
        return goals.TRUE
    # The result is factor * argument + offset.
    factor, offset = 1.0, sum(numbers)
    if call.function == "subtract":
        factor, offset = (1.0, -offset) if leads else (-1.0, offset)
    elif call.function != "add":
        factor, offset = math.prod(numbers) if call.function == "multiply" else 1 / (offset or math.inf), 0.0
    if (time := _milliseconds(operand)) is not None and abs(offset) < _LAST_MILLISECOND:
        return _around(operator, time - offset, 4, _date)
    if (result := _number(operand)) is None or not factor:
        return goals.TRUE
    if factor < 0:
        operator = operator.replace("g", "l") if "g" in operator else operator.replace("l", "g")
    return _around(operator, (result - offset) / factor, _SLACK * (abs(offset) + abs(result)) / abs(factor))


def _to_number(call: Call, operator: str, operand: Any) -> Goal:
    if (result := _number(operand)) is None:
        return goals.TRUE
    truncates = call.function in ("toInt", "toLong")
    return goals.any_of([_around(operator, result, float(truncates)), _any_other(call, kinds.NUMBER)])


def _to_date(call: Call, operator: str, operand: Any) -> Goal:
    if (time := _milliseconds(operand)) is None:
        return goals.TRUE
    others = _any_other(call, kinds.DATE | kinds.NUMBER)
    return goals.any_of([_test(operator, operand), _around(operator, time, 1), others])


def _year(call: Call, operator: str, operand: Any) -> Goal:
    if (year := _number(operand)) is None or not datetime.MINYEAR <= year < datetime.MAXYEAR:
        return goals.TRUE
    start, end = (int(DatetimeMS(datetime.datetime(int(year) + more, 1, 1))) for more in (0, 1))
    dates = _around(operator, (start + end) / 2, (end - start) / 2, _date)
    return goals.any_of([dates, _any_other(call, kinds.DATE)])


def _to_object_id(call: Call, operator: str, operand: Any) -> Goal:
    if not isinstance(operand, ObjectId):
        return goals.TRUE
    as_text = _in_any_case(str(operand)) if operator == "$eq" else _any_other(call, kinds.OBJECT_ID)
    return goals.any_of([_test(operator, operand), as_text])


def _is_text(operator: str, operand: Any) -> bool:
    return operator == "$eq" and type(operand) is str and len(operand) <= _LONGEST_TEXT


def _printed_as(call: Call, text: str) -> Goal:
    """The values other than strings that may be printed as this text."""
    numbers, handled = goals.FALSE, kinds.TEXT | kinds.NUMBER
    with suppress(ValueError):
        # `$toLower` and `$toUpper` print six digits.
        number = _number(float(text))
        numbers = goals.kind(kinds.NUMBER) if not number else _around("$eq", number, abs(number) * 1e-4)
    if ObjectId.is_valid(text) and call.function == "toString":
        numbers = goals.any_of([numbers, _test("$eq", ObjectId(text))])
    return goals.any_of([numbers, _any_other(call, handled | kinds.OBJECT_ID)])


def _to_string(call: Call, operator: str, operand: Any) -> Goal:
    if not _is_text(operator, operand):
        return goals.TRUE
    return goals.any_of([_test("$eq", operand), _printed_as(call, operand)])


def _in_any_case(text: str) -> Goal:
    """Matches the text in any case. Only a case-sensitive prefix narrows an index, so each spelling gets a pattern."""
    cased = [position for position, character in enumerate(text) if character.isascii() and character.isalpha()]
    end = next(iter(cased[_CASED_LETTERS:]), len(text))
    ways = ({each.lower(), each.upper()} if each.isascii() else {each} for each in text[:end])
    starts = sorted(map("".join, itertools.product(*ways)))
    if end == len(text):
        return _test("$in", starts)
    return goals.any_of(_matching(rf"^{escaped(start)}(?i:{escaped(text[end:])})\z") for start in starts)


def _change_case(call: Call, operator: str, operand: Any) -> Goal:
    if not _is_text(operator, operand):
        return goals.TRUE
    return goals.any_of([_in_any_case(operand), _printed_as(call, operand)])


def _trim(call: Call, operator: str, operand: Any) -> Goal:
    if not _is_text(operator, operand) or not operand:
        return goals.TRUE
    # The white space of `$trim` lies before "!" and from the no-break space on.
    padded = [_test("$lt", "!"), _test("$gte", "\xa0")]
    return goals.any_of([_matching("^" + escaped(operand)), *padded])


def _concat(call: Call, operator: str, operand: Any) -> Goal:
    if not _is_text(operator, operand):
        return goals.TRUE
    parts = [argument.value if isinstance(argument, Literal) else None for argument in call.arguments]
    if any(part is not None and type(part) is not str for part in parts):
        return goals.TRUE
    middle = parts.index(None)
    before, after = "".join(map(str, parts[:middle])), "".join(map(str, parts[middle + 1 :]))
    inner = operand.removeprefix(before).removesuffix(after)
    return _test("$eq", inner) if before + inner + after == operand else goals.FALSE


def _split(call: Call, operator: str, operand: Any) -> Goal:
    is_prefix = _is_text(operator, operand) and operand and options_of(call)[1] == 0
    return _matching("^" + escaped(operand)) if is_prefix else goals.TRUE


_INVERSES: Final[dict[str, Callable[[Call, str, Any], Goal]]] = {
    **dict.fromkeys(("add", "subtract", "multiply", "divide"), _arithmetic),
    **dict.fromkeys(("toInt", "toLong", "toDouble", "toDecimal"), _to_number),
    **dict.fromkeys(("toLower", "toUpper"), _change_case),
    "toDate": _to_date,
    "toObjectId": _to_object_id,
    "toString": _to_string,
    "trim": _trim,
    "concat": _concat,
    "year": _year,
    "split": _split,
}
