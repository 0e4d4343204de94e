"""From one record's JSON to the BSON that MongoDB will store, with no value changed in silence."""

import json
from collections import Counter
from decimal import Decimal, DecimalException
from typing import Any, Final

import bson
from bson import Decimal128, ObjectId, Timestamp
from bson.errors import BSONError

from proxy.loading.extended_json import WRAPPER_KEYS, to_double, unwrap

MAX_BYTES: Final = 16 * 2**20
MAX_LEVELS: Final = 180
ROUNDED: Final = "a number has more digits than a double holds, and was rounded; $numberDecimal keeps 34"
AS_DECIMAL: Final = "an integer does not fit 64 bits, and was stored as a decimal"

_DOUBLE_DIGITS: Final = 17
_BYTES_PER_LEVEL: Final = 7
_EMPTY_TIMESTAMP: Final = Timestamp(0, 0)


class Parser:
    """Parses one value at a time. A bad value does not stop it, so that the end of its record is still found."""

    def __init__(self) -> None:
        self.notes: set[str] = set()
        """What the user should know of the latest record."""
        self._fault: str | None = None
        self._decoder = json.JSONDecoder(object_pairs_hook=self._object, parse_float=self._double)

    def parse(self, text: str, start: int = 0) -> tuple[Any, int]:
        """A value and where it ends. Raises ValueError or RecursionError if the end cannot be found."""
        self.notes = set()
        self._fault = None
        return self._decoder.raw_decode(text, start)

    def encode(self, document: Any) -> bytes:
        """The latest value as BSON, given an `_id` if it has none. Raises ValueError with the reason."""
        if self._fault is not None:
            raise ValueError(self._fault)
        if type(document) is not dict:
            raise ValueError("a record must be a document, in braces")
        for key, value in document.items():
            if type(value) is Timestamp and value == _EMPTY_TIMESTAMP and key != "_id":
                raise ValueError(f"MongoDB would replace the empty timestamp of {key!r} by the current time")
        if "_id" not in document:
            document["_id"] = ObjectId()
        try:
            raw = self._to_bson(document)
        except UnicodeError:
            raise ValueError("a string holds half of a surrogate pair, which is not a character") from None
        except (BSONError, RecursionError) as error:
            raise ValueError(f"BSON cannot hold it: {str(error).rpartition(' | ')[2]:.200}") from None
        if len(raw) > MAX_BYTES:
            raise ValueError(f"it takes {len(raw):,} bytes, and MongoDB stores {MAX_BYTES:,} at most")
        # MongoDB would refuse the whole batch for it.
        if len(raw) > MAX_LEVELS * _BYTES_PER_LEVEL and _levels(document) > MAX_LEVELS:
            raise ValueError(f"it nests more than {MAX_LEVELS} levels deep")
        return raw

    def _to_bson(self, document: dict[str, Any]) -> bytes:
        try:
            return bson.encode(document)
        except OverflowError:
            self.notes.add(AS_DECIMAL)
            return bson.encode(_with_decimals(document))

    def _object(self, pairs: list[tuple[str, Any]]) -> Any:
        document = dict(pairs)
        if len(document) < len(pairs):
            self._fault = f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r:.60} is repeated"
        elif not WRAPPER_KEYS.isdisjoint(document):
            try:
                return unwrap(document)
            except ValueError as error:
                self._fault = self._fault or str(error)
        return document

    def _double(self, text: str) -> float:
        try:
            number = to_double(text)
        except (ValueError, DecimalException):
            self._fault = f"{text:.40} is beyond the range of a double"
            return 0.0
        if len(text) > _DOUBLE_DIGITS and _is_rounded(text, number):
            self.notes.add(ROUNDED)
        return number


def _is_rounded(text: str, number: float) -> bool:
    """Whether the double, printed with as many digits as were written, reads differently."""
    digits = "".join(map(str, Decimal(text).as_tuple().digits)).rstrip("0")
    return Decimal(text) not in (Decimal(repr(number)), Decimal(f"{number:.{max(0, len(digits) - 1)}e}"))


def _with_decimals(value: Any) -> Any:
    if type(value) is dict:
        return {key: _with_decimals(each) for key, each in value.items()}
    if type(value) is list:
        return list(map(_with_decimals, value))
    if type(value) is int and not -(2**63) <= value < 2**63:
        try:
            return Decimal128(str(value))
        except DecimalException:
            raise ValueError("an integer has more than the 34 digits that MongoDB can hold") from None
    return value


def _levels(document: dict[str, Any]) -> int:
    level: list[Any] = [document]
    count = 0
    while level:
        count += 1
        members = (each.values() if type(each) is dict else each for each in level)
        level = [member for some in members for member in some if type(member) is dict or type(member) is list]
    return count
