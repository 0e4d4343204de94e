"""Number BSON values, so that SQL joins integers and the answers keep the bytes that were stored."""

import decimal
from collections.abc import Sequence
from typing import Final, NamedTuple

from bson import Decimal128

from proxy.base.errors import Code
from proxy.mongo import raw
from proxy.mongo.raw import Element, elements
from proxy.wire.frames import INT32

_REMEMBERED_BYTES: Final = 32 * 2**20
_ENTRY_BYTES: Final = 200
_EXACT: Final = decimal.Context(prec=decimal.MAX_PREC)


class ValueSpelling(NamedTuple):
    """One way to write a value: 1, 1.0 and Long(1) are three spellings with one key."""

    number: int
    key: bytes
    kind: int
    payload: bytes


class Numbering:
    """Gives each new spelling the next number. Its table is cleared when full, so one spelling may get several."""

    def __init__(self, after: int = 0) -> None:
        self.longest = 0
        self._numbers: dict[tuple[int, bytes], str] = {}
        self._remembered = 0
        self._count = after
        self._new: list[ValueSpelling] = []

    def cells(self, rows: Sequence[bytes], arity: int) -> list[str]:
        """The numbers of the values in raw documents, row after row."""
        number = self.number
        cells = [number(kind, payload) for row in rows for kind, _, payload in elements(row)]
        if len(cells) != len(rows) * arity:
            raise Code.InternalError.error(f"a row of a relation does not have its {arity} values")
        return cells

    def number(self, kind: int, payload: bytes) -> str:
        """The number as text, which is how it travels to an engine."""
        if known := self._numbers.get((kind, payload)):
            return known
        if self._remembered > _REMEMBERED_BYTES:
            self._numbers, self._remembered = {}, 0
        self._count += 1
        self._remembered += len(payload) + _ENTRY_BYTES
        self.longest = max(self.longest, len(payload))
        self._new.append(ValueSpelling(self._count, equality_key(kind, payload), kind, payload))
        return self._numbers.setdefault((kind, payload), str(self._count))

    def take_new(self) -> list[ValueSpelling]:
        new, self._new = self._new, []
        return new


def equality_key(kind: int, payload: bytes) -> bytes:
    """Bytes that two values share exactly when MongoDB holds them equal under the simple collation."""
    if kind in (raw.INT, raw.LONG):
        return b"\1%d\0" % int.from_bytes(payload, "little", signed=True)
    if kind in (raw.DOUBLE, raw.DECIMAL):
        return b"\1%b\0" % _number_text(Element(kind, b"", payload).value).encode()
    if kind in (raw.DOCUMENT, raw.ARRAY):
        members = (b"\1%b\0%b" % (item.name, equality_key(item.kind, item.payload)) for item in elements(payload))
        return b"%c%b\0" % (kind, b"".join(members))
    if kind == raw.SCOPED_CODE:
        scope = 2 * INT32.size + INT32.unpack_from(payload, INT32.size)[0]
        return b"%c%b%b" % (kind, payload[INT32.size : scope], equality_key(raw.DOCUMENT, payload[scope:]))
    return b"%c%b" % (raw.STRING if kind == raw.SYMBOL else kind, payload)


def _number_text(stored: float | Decimal128) -> str:
    number = stored.to_decimal() if isinstance(stored, Decimal128) else decimal.Decimal(stored)
    if number.is_nan():
        return "NaN"
    is_long = -(2**63) <= number < 2**63 and number == int(number)
    return str(int(number) if is_long else _EXACT.normalize(number))
