"""Extended JSON's type wrappers, read strictly.

`bson.json_util` is not used, because it changes values: it drops keys beside `$regex`, cuts dates to milliseconds,
skips bad base64 characters and unknown regex options, and turns the deprecated types into others.
"""

import base64
import datetime
import math
import re
import uuid
from collections.abc import Callable
from decimal import Decimal, DecimalException
from typing import Any, Final

from bson import Binary, Code, DatetimeMS, Decimal128, Int64, MaxKey, MinKey, ObjectId, Regex, Timestamp
from bson.errors import BSONError

_INTEGER: Final = re.compile(r"-?[0-9]+")
_NUMBER: Final = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity|nan)", re.IGNORECASE)
_FINER_THAN_MILLISECONDS: Final = re.compile(r"[.,][0-9]{3}0*[1-9]")
_FAR_YEAR: Final = re.compile(r"([-+][0-9]{6}|0000)(?=-)")
_CYCLE_MILLIS: Final = 146_097 * 86_400_000
_DEPRECATED: Final = ("$undefined", "$symbol", "$dbPointer")


def unwrap(document: dict[str, Any]) -> Any:
    """The value of a wrapper such as `{"$oid": ...}`; any other document as it is. Inner wrappers are done first."""
    if document.keys() == {"$regex", "$options"} and all(type(value) is str for value in document.values()):
        document = {"$regularExpression": {"pattern": document["$regex"], "options": document["$options"]}}
    elif document.keys() == {"$binary", "$type"}:
        document = {"$binary": {"base64": document["$binary"], "subType": document["$type"]}}
    elif document.keys() == {"$code", "$scope"} and type(document["$scope"]) is dict:
        return Code(unwrap({"$code": document["$code"]}), document["$scope"])
    key = next((key for key in document if key in WRAPPER_KEYS and key != "$regex"), None)
    if key is None:
        return document
    if key in _DEPRECATED:
        raise ValueError(f"{key} is a deprecated BSON type, which cannot be stored unchanged")
    if len(document) > 1:
        raise ValueError(f"{key} must be the only key of its object")
    read, expected = _WRAPPERS[key]
    try:
        return read(document[key])
    except (ValueError, TypeError, OverflowError, BSONError, DecimalException):
        raise ValueError(f"{key} needs {expected}, not {document[key]!r:.60}") from None


def lacks_zone(date: object) -> bool:
    """Whether the content of a valid `$date` is a string without a time zone."""
    return type(date) is str and datetime.datetime.fromisoformat(_FAR_YEAR.sub("2000", date, 1)).tzinfo is None


def to_double(text: str) -> float:
    number = float(text)
    if (math.isinf(number) or number == 0) and Decimal(text) != number:
        raise ValueError(f"{text:.40} is beyond the range of a double")
    return number


def _require(holds: object) -> None:
    if not holds:
        raise ValueError


def _text(value: object) -> str:
    if type(value) is not str:
        raise TypeError
    return value


def _matching(pattern: re.Pattern[str] | str, value: object) -> str:
    _require(re.fullmatch(pattern, text := _text(value)))
    return text


def _integer(value: object, bits: int) -> int:
    number = int(value) if type(value) is int or type(value) is Int64 else int(_matching(_INTEGER, value))
    _require(-(2 ** (bits - 1)) <= number < 2 ** (bits - 1))
    return number


def _fields(value: Any, *keys: str) -> list[Any]:
    _require(type(value) is dict and value.keys() == set(keys))
    return [value[key] for key in keys]


def _date(value: object) -> DatetimeMS:
    if type(value) is not str:
        return DatetimeMS(_integer(value, 64))
    _require(not _FINER_THAN_MILLISECONDS.search(value))
    if far := _FAR_YEAR.match(value):
        # Python has only the years 1 to 9999, and the calendar repeats every 400.
        cycles, year = divmod(int(far[0]), 400)
        return DatetimeMS(_integer(int(_date(f"{2000 + year}{value[far.end() :]}")) + (cycles - 5) * _CYCLE_MILLIS, 64))
    return DatetimeMS(datetime.datetime.fromisoformat(value))


def _binary(value: object) -> Binary:
    data, subtype = _fields(value, "base64", "subType")
    return Binary(base64.b64decode(_text(data), validate=True), int(_matching("[0-9a-fA-F]{1,2}", subtype), 16))


def _regex(value: object) -> Regex[str]:
    pattern, options = _fields(value, "pattern", "options")
    return Regex(_text(pattern), _matching("[ilmsux]*", options))


def _timestamp(value: object) -> Timestamp:
    return Timestamp(*(_integer(part, 64) for part in _fields(value, "t", "i")))


def _one(value: object, result: object) -> object:
    _require(type(value) is int and value == 1)
    return result


_WRAPPERS: Final[dict[str, tuple[Callable[[Any], object], str]]] = {
    "$oid": (lambda value: ObjectId(_matching("[0-9a-fA-F]{24}", value)), "24 hexadecimal digits"),
    "$numberInt": (lambda value: _integer(value, 32), "a 32-bit integer"),
    "$numberLong": (lambda value: Int64(_integer(value, 64)), "a 64-bit integer"),
    "$numberDouble": (lambda value: to_double(_matching(_NUMBER, value)), "a double, in quotes"),
    "$numberDecimal": (lambda value: Decimal128(_matching(_NUMBER, value)), "a number of up to 34 digits, in quotes"),
    "$date": (_date, "an ISO 8601 time in whole milliseconds, or milliseconds since 1970"),
    "$binary": (_binary, '{"base64": ..., "subType": ...}'),
    "$uuid": (lambda value: Binary.from_uuid(uuid.UUID(_matching("[-0-9a-fA-F]+", value))), "a UUID"),
    "$regularExpression": (_regex, '{"pattern": ..., "options": ...} with options from "ilmsux"'),
    "$timestamp": (_timestamp, '{"t": ..., "i": ...} with unsigned 32-bit integers'),
    "$code": (lambda value: Code(_text(value)), "a string"),
    "$minKey": (lambda value: _one(value, MinKey()), "1"),
    "$maxKey": (lambda value: _one(value, MaxKey()), "1"),
}
WRAPPER_KEYS: Final = frozenset({*_WRAPPERS, *_DEPRECATED, "$regex"})
