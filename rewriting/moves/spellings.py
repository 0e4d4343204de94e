"""The regular ways to spell the argument of a conversion. Over one of them, the conversion can be turned round.

`toDate` takes "March 5 2024" too, so no index finds a day among arbitrary strings. But strings such as
"2024-03-05T10:00:00Z" sort as their dates do. Path statistics say which spellings occur, and list the other documents.
"""

import datetime
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Final

from bson import Int64, ObjectId, Regex

from rewriting.logic import kinds
from rewriting.moves.expressions import Expression, either, of_kind

DAY: Final = (
    r"(?:[1-9][0-9]{3}-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)"
    r"|(?:[1-9][0-9](?:0[48]|[2468][048]|[13579][26])|2000)-02-29)"
)
TIME: Final = r"(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]"
INTEGER: Final = r"0|-?[1-9][0-9]{0,17}"

_EPOCH: Final = datetime.datetime(1970, 1, 1)
_MILLISECOND: Final = datetime.timedelta(milliseconds=1)
YEARS_1000_TO_9999: Final = (-30_610_224_000_000, 253_402_300_799_999)


@dataclass(frozen=True, eq=False)
class Spelling:
    name: str
    kind: int
    """Of the stored value."""
    takes: tuple[type, ...]
    """The types of current value that it can spell."""
    floor: Callable[[Any], Any]
    """The stored value that converts to this one, or else to the nearest below it."""
    expression: Callable[[Expression], Expression]
    """The same in a pipeline. It gives anything for a value that has no such spelling, and never fails."""
    ceiling: Callable[[Any], Any] | None = None
    """The nearest above instead. Set only if stored values sort as the converted ones do."""
    pattern: str = ""

    @property
    def test(self) -> dict[str, Any]:
        """Operators that only this spelling passes."""
        return {"$regex": Regex(rf"\A(?:{self.pattern})\z")} if self.pattern else {"$type": kinds.aliases(self.kind)}

    def holds(self, value: Expression) -> Expression:
        matches = {"$regexMatch": {"input": value, "regex": rf"\A(?:{self.pattern})\z"}}
        return either(of_kind(value, self.kind), matches, False) if self.pattern else of_kind(value, self.kind)

    def fits(self, value: object) -> bool:
        if self.pattern:
            return type(value) is str and re.fullmatch(self.pattern, value) is not None
        return kinds.kinds_of(value) == self.kind


def _same(value: Any) -> Any:
    return value


def _kept(kind: int, *takes: type) -> Spelling:
    """The value is already of the type that it is converted to."""
    return Spelling("kept", kind, takes, _same, _same, _same)


def _converted(value: Expression, to: str) -> Expression:
    return {"$convert": {"input": value, "to": to, "onError": None}}


def _iso(separator: str, precision: str, zone: str) -> Spelling:
    """`precision` is as `isoformat` takes it, or empty for a date alone."""
    step = {"": datetime.timedelta(days=1), "seconds": datetime.timedelta(seconds=1)}.get(precision, _MILLISECOND)
    fraction = precision == "milliseconds"
    pattern = DAY + (f"{separator}{TIME}" + r"\.[0-9]{3}" * fraction + re.escape(zone) if precision else "")
    format = "%Y-%m-%d" + (f"{separator}%H:%M:%S" + ".%L" * fraction + zone if precision else "")

    def floor(value: datetime.datetime) -> str:
        return value.isoformat(separator, precision) + zone if precision else value.date().isoformat()

    def ceiling(value: datetime.datetime) -> str:
        # No string of this spelling lies between a floor and the floor with one more character.
        return floor(value) + "~" * bool((value - _EPOCH) % step)

    def expression(value: Expression) -> Expression:
        time, (first, last) = _converted(value, "long"), YEARS_1000_TO_9999
        printable = {"$and": [of_kind(value, kinds.DATE), {"$gte": [time, first]}, {"$lte": [time, last]}]}
        return either(printable, {"$dateToString": {"date": value, "format": format}}, None)

    return Spelling(format, kinds.STRING, (datetime.datetime,), floor, expression, ceiling, pattern)


def _milliseconds(value: datetime.datetime) -> Int64:
    return Int64((value - _EPOCH) // _MILLISECOND)


def _digits(value: float) -> str:
    return str(int(value)) if abs(value) < 2**63 else "none"


def _number(text: str) -> Int64:
    return Int64(text if re.fullmatch(INTEGER, text) else 0)


_NUMBERS: Final = (int, Int64, float)
_DECIMAL: Final = Spelling(
    "decimal", kinds.STRING, _NUMBERS, _digits, lambda value: _converted(_converted(value, "long"), "string"),
    pattern="0|-?[1-9][0-9]{0,8}",
)  # fmt: skip
_DATES: Final = (datetime.datetime,)
SPELLINGS: Final[Mapping[str, tuple[Spelling, ...]]] = {
    "toDate": (
        _kept(kinds.DATE, *_DATES),
        Spelling(
            "milliseconds", kinds.LONG, _DATES, _milliseconds, lambda value: _converted(value, "long"), _milliseconds
        ),
        *(_iso("T", precision, zone) for zone in ("Z", "", "+00:00") for precision in ("milliseconds", "seconds")),
        _iso(" ", "seconds", ""),
        _iso("T", "", ""),
    ),
    "toObjectId": (
        _kept(kinds.OBJECT_ID, ObjectId),
        Spelling(
            "hex",
            kinds.STRING,
            (ObjectId,),
            str,
            lambda value: _converted(_converted(value, "objectId"), "string"),
            str,
            "[0-9a-f]{24}",
        ),
    ),
    "toInt": (_kept(kinds.INT, *_NUMBERS), _DECIMAL),
    "toLong": (_kept(kinds.LONG, *_NUMBERS), Spelling("int", kinds.INT, _NUMBERS, _same, _same, _same), _DECIMAL),
    "toDouble": (_kept(kinds.DOUBLE, *_NUMBERS), Spelling("int", kinds.INT, _NUMBERS, _same, _same, _same), _DECIMAL),
    "toString": (
        Spelling("kept", kinds.STRING, (str,), _same, _same, _same, r"[\s\S]*"),
        Spelling("int", kinds.INT, (str,), _number, lambda value: _converted(value, "long")),
    ),
}
