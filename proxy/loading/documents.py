"""From one record's text to the BSON that MongoDB will store, with no value changed in silence."""

import json
import re
from collections import Counter
from decimal import Decimal, DecimalException
from typing import Any, Final, NamedTuple

import bson
from bson import Decimal128, ObjectId, Timestamp
from bson.errors import BSONError

from proxy.base.shell_syntax import Pair, ShellScanner, ShellSyntaxError
from proxy.loading.extended_json import WRAPPER_KEYS, lacks_zone, to_double, unwrap

MAX_BYTES: Final = 16 * 2**20
MAX_LEVELS: Final = 180
ROUNDED: Final = "a number has more digits than a double holds, and was rounded; $numberDecimal keeps 34"
AS_DECIMAL: Final = "an integer does not fit 64 bits, and was stored as a decimal"
AS_UTC: Final = "a date has no time zone, and was read as UTC"

_DOUBLE_DIGITS: Final = 17
_BYTES_PER_LEVEL: Final = 7
_EMPTY_TIMESTAMP: Final = Timestamp(0, 0)
_NOT_JSON: Final = re.compile(r'\{\s*[^\s"}]')
# These constructors are read by the strict code for Extended JSON, since the usual code would cut a date's digits.
_WRAPPER_OF: Final = {"ISODate": "$date", "Date": "$date"}


class Record(NamedTuple):
    line: int
    document: dict[str, Any]
    raw: bytes
    notes: set[str]


class BadRecord(NamedTuple):
    line: int
    reason: str


class Parser(ShellScanner):
    """Parses one record at a time. An invalid value is noted and parsing goes on, so that the record's end is found."""

    def __init__(self) -> None:
        self.notes: set[str] = set()
        """What the user should know of the latest record."""
        self.is_json = True
        """Whether the latest record was JSON, as far as it could be read."""
        self._fault: str | None = None
        self._decoder = json.JSONDecoder(object_pairs_hook=self._object, parse_float=self._double)

    def parse(self, text: str, start: int = 0) -> tuple[Any, int]:
        """A value and where it ends. Raises ValueError or RecursionError if the end cannot be found."""
        json_ends = start + 1
        # Try the standard JSON decoder first: it gives the same values as the shell scanner, many times faster.
        if not _NOT_JSON.match(text, start):
            self.notes, self._fault, self.is_json = set(), None, True
            try:
                return self._decoder.raw_decode(text, start)
            except json.JSONDecodeError as error:
                json_ends = error.pos
        self.notes, self._fault, self.is_json = set(), None, False
        try:
            return self.scan(text, start)
        except ShellSyntaxError as error:
            self.is_json = error.index <= json_ends
            raise

    def number(self, text: str, start: int) -> Any:
        digits = text.lstrip("+-")
        if not digits.isdigit():
            return self._double(text)
        if digits.startswith("0") and len(digits) > 1:
            self.invalid(f"{text:.40} begins with 0, and so may be octal", start)
        # mongosh prints the double -0.0 as -0, which as an integer would lose its sign.
        return -0.0 if text == "-0" else int(text)

    def document(self, pairs: list[Pair], start: int) -> Any:
        return self._object([pair[:2] for pair in pairs])

    def call(self, name: str, arguments: list[Any], start: int) -> Any:
        if name in _WRAPPER_OF and len(arguments) == 1:
            return self._object([(_WRAPPER_OF[name], arguments[0])], name)
        return super().call(name, arguments, start)

    def invalid(self, message: str, start: int) -> None:
        self._fault = self._fault or f"{message:.200}"

    def encode(self, document: Any) -> bytes:
        """The latest value as BSON, given an `_id` if it has none. Raises ValueError with the reason."""
        if self._fault is not None:
            raise ValueError(self._fault)
        if type(document) is not dict:
            raise ValueError("a record must be a document, in braces")
        if "_id" not in document:
            document["_id"] = ObjectId()
        try:
            raw = self._to_bson(document)
        except UnicodeError:
            raise ValueError("a string holds half of a surrogate pair, which is not a character") from None
        except (BSONError, RecursionError) as error:
            raise ValueError(f"BSON cannot hold it: {str(error).rpartition(' | ')[2]:.200}") from None
        check_storable(document, raw)
        return raw

    def _to_bson(self, document: dict[str, Any]) -> bytes:
        try:
            return bson.encode(document)
        except OverflowError:
            self.notes.add(AS_DECIMAL)
            return bson.encode(_with_decimals(document))

    def _object(self, pairs: list[tuple[str, Any]], date_is_called: str = "$date") -> Any:
        document = dict(pairs)
        if len(document) < len(pairs):
            self._fault = f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r:.60} is repeated"
        elif not WRAPPER_KEYS.isdisjoint(document):
            try:
                value = unwrap(document)
            except ValueError as error:
                self._fault = self._fault or str(error).replace("$date", date_is_called, 1)
            else:
                if lacks_zone(document.get("$date")):
                    self.notes.add(AS_UTC)
                return value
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


def check_storable(document: dict[str, Any], raw: bytes) -> None:
    """Raises ValueError if MongoDB would change the document, or refuse a whole batch for it."""
    for key, value in document.items():
        if type(value) is Timestamp and value == _EMPTY_TIMESTAMP and key != "_id":
            raise ValueError(f"MongoDB would replace the empty timestamp of {key!r} by the current time")
    if len(raw) > MAX_BYTES:
        raise ValueError(f"it takes {len(raw):,} bytes, and MongoDB stores {MAX_BYTES:,} at most")
    if len(raw) > MAX_LEVELS * _BYTES_PER_LEVEL and _levels(document) > MAX_LEVELS:
        raise ValueError(f"it nests more than {MAX_LEVELS} levels deep")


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
