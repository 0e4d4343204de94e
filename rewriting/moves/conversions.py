"""The functions of moves on Python values, for the arguments on which MongoDB's result is certain."""

import datetime
import re
from collections.abc import Callable, Mapping
from typing import Any, Final

from bson import DatetimeMS, Int64, ObjectId

DAY: Final = (
    r"(?:[1-9][0-9]{3}-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)"
    r"|(?:[1-9][0-9](?:0[48]|[2468][048]|[13579][26])|2000)-02-29)"
)
TIME: Final = r"(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]"
_ISO: Final = re.compile(rf"{DAY}(?:[T ]{TIME}(?:\.[0-9]{{3}})?(?:Z|[+-](?:0[0-9]|1[0-3]):[03]0)?)?")
INTEGER: Final = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DECIMAL: Final = re.compile(r"-?[0-9]{1,15}(?:\.[0-9]{1,15})?")
_HEX_ID: Final = re.compile(r"[0-9a-fA-F]{24}")


def _whole(value: Any) -> int | None:
    return int(value) if type(value) in (int, Int64) or (type(value) is str and INTEGER.fullmatch(value)) else None


def _to_int(value: Any) -> int | None:
    whole = _whole(value)
    return whole if whole is not None and -(2**31) <= whole < 2**31 else None


def _to_long(value: Any) -> Int64 | None:
    return None if (whole := _whole(value)) is None else Int64(whole)


def _to_double(value: Any) -> float | None:
    return float(value) if type(value) in (int, Int64) or (type(value) is str and _DECIMAL.fullmatch(value)) else None


def _to_date(value: Any) -> Any:
    if type(value) is Int64:
        return DatetimeMS(int(value))
    return datetime.datetime.fromisoformat(value) if type(value) is str and _ISO.fullmatch(value) else None


CONVERSIONS: Final[Mapping[str, Callable[..., Any]]] = {
    "toInt": _to_int,
    "toLong": _to_long,
    "toDouble": _to_double,
    "toDate": _to_date,
    "toString": lambda value: (
        str(int(value) if type(value) is Int64 else value) if type(value) in (int, Int64, ObjectId) else None
    ),
    "toBool": lambda value: bool(value) if type(value) in (int, Int64) else None,
    "toObjectId": lambda value: ObjectId(value) if type(value) is str and _HEX_ID.fullmatch(value) else None,
    # MongoDB changes ASCII letters only, as these methods of `bytes` do.
    "toLower": lambda value: value.encode().lower().decode() if type(value) is str and "\0" not in value else None,
    "toUpper": lambda value: value.encode().upper().decode() if type(value) is str and "\0" not in value else None,
    "concat": lambda *values: "".join(values) if all(type(each) is str for each in values) else None,
}
"""Each gives None for an argument that is to be left to MongoDB."""
