"""The functions of moves on encoded values. An argument on which MongoDB's result is not certain is a miss."""

import binascii
import datetime
import re
import struct
from collections.abc import Callable, Mapping
from typing import Final

from proxy.engine.operators.fields import Value
from proxy.engine.operators.operator import Miss
from proxy.mongo.raw import BOOL, DATE, DOUBLE, INT, LONG, OBJECT_ID, STRING
from rewriting.moves.spellings import DAY, INTEGER, TIME, YEARS_1000_TO_9999

_ISO: Final = re.compile(rf"{DAY}(?:[T ]{TIME}(?:\.[0-9]{{3}})?(?:Z|[+-](?:0[0-9]|1[0-3]):[03]0)?)?".encode())
_INTEGER: Final = re.compile(INTEGER.encode())
_DECIMAL: Final = re.compile(rb"-?[0-9]{1,15}(?:\.[0-9]{1,15})?")
_HEX_ID: Final = re.compile(rb"[0-9a-fA-F]{24}")
_EPOCH: Final = datetime.datetime(1970, 1, 1)
_UTC_EPOCH: Final = _EPOCH.replace(tzinfo=datetime.UTC)
_MILLISECOND: Final = datetime.timedelta(milliseconds=1)
_FOUR_DIGIT_YEARS: Final = range(YEARS_1000_TO_9999[0], YEARS_1000_TO_9999[1] + 1)
_with_int32: Final = struct.Struct("<Bi").pack
_with_int64: Final = struct.Struct("<Bq").pack
_with_double: Final = struct.Struct("<Bd").pack


def _text(value: Value, spelling: re.Pattern[bytes] | None = None) -> bytes:
    text = value[5:-1]
    if value[0] != STRING or (spelling and not spelling.fullmatch(text)):
        raise Miss
    return text


def _string(text: bytes) -> Value:
    return b"%b%b\0" % (_with_int32(STRING, len(text) + 1), text)


def _integer(value: Value) -> int:
    if value[0] not in (INT, LONG):
        raise Miss
    return int.from_bytes(value[1:], "little", signed=True)


def _whole(value: Value) -> int:
    return int(_text(value, _INTEGER)) if value[0] == STRING else _integer(value)


def _to_int(value: Value) -> Value:
    if not -(2**31) <= (whole := _whole(value)) < 2**31:
        raise Miss
    return _with_int32(INT, whole)


def _to_date(value: Value) -> Value:
    if value[0] == LONG:
        return b"%c%b" % (DATE, value[1:])
    date = datetime.datetime.fromisoformat(_text(value, _ISO).decode())
    return _with_int64(DATE, (date - (_UTC_EPOCH if date.tzinfo else _EPOCH)) // _MILLISECOND)


def _format_date(value: Value, format: Value) -> Value:
    """For the specifiers of an ISO date, and years of four digits."""
    millis, text = int.from_bytes(value[1:], "little", signed=True), _text(format)
    if value[0] != DATE or millis not in _FOUR_DIGIT_YEARS:
        raise Miss
    date = _EPOCH + millis * _MILLISECOND
    parts = dict(zip(b"mdHMS", date.timetuple()[1:6], strict=True))
    known = {letter: b"%02d" % number for letter, number in parts.items()}
    known |= {ord("Y"): b"%d" % date.year, ord("L"): b"%03d" % (millis % 1000), ord("%"): b"%"}
    try:
        return _string(re.sub(b"%.", lambda specifier: known[specifier[0][1]], text, flags=re.DOTALL))
    except KeyError:
        raise Miss from None


def _in_case(change: Callable[[bytes], bytes]) -> Callable[[Value], Value]:
    """MongoDB changes ASCII letters only, as the methods of `bytes` do."""

    def changed(value: Value) -> Value:
        if 0 in (text := _text(value)):
            raise Miss
        return _string(change(text))

    return changed


CONVERSIONS: Final[Mapping[str, Callable[..., Value]]] = {
    "toInt": _to_int,
    "toLong": lambda value: _with_int64(LONG, _whole(value)),
    "toDouble": lambda value: _with_double(
        DOUBLE, float(_text(value, _DECIMAL) if value[0] == STRING else _integer(value))
    ),
    "toDate": _to_date,
    "toString": lambda value: _string(
        binascii.hexlify(value[1:]) if value[0] == OBJECT_ID else b"%d" % _integer(value)
    ),
    "toBool": lambda value: bytes((BOOL, _integer(value) != 0)),
    "toObjectId": lambda value: b"%c%b" % (OBJECT_ID, binascii.unhexlify(_text(value, _HEX_ID))),
    "formatDate": _format_date,
    "toLower": _in_case(bytes.lower),
    "toUpper": _in_case(bytes.upper),
    "concat": lambda *values: _string(b"".join(map(_text, values))),
}
