"""A way back that prints a value: `back {owner: $o} => {ownerId: toString($o)}`, or the same with `formatDate`.

An older version searches by the text, while newer documents hold the id, the integer or the date. The way back fires
only on what its move gives, so the stored type is known, and the test of the text becomes one that an index can serve.
"""

import datetime
import re
from collections.abc import Mapping
from typing import Any, Final

from bson import ObjectId

from rewriting.language import functions
from rewriting.language.move_syntax import Move, Taken
from rewriting.language.syntax import Call
from rewriting.logic import kinds
from rewriting.moves.conditions import PathTest
from rewriting.moves.effects import kinds_set

Operators = dict[str, Any]

_MOST_VALUES: Final = 100
_IN_ORDER: Final = re.compile(r"%Y[^%]{0,9}%m[^%]{0,9}%d(?:[^%]{0,9}%H(?:[^%]?%M(?:[^%]?%S(?:[^%]?%L)?)?)?)?[^%]{0,9}")
"""The formats whose texts sort as their dates do."""
_MILLISECONDS: Final = {"%d": 86_400_000, "%H": 3_600_000, "%M": 60_000, "%S": 1000, "%L": 1}
_WIDTHS: Final = {"%Y": 4, "%L": 3}


def stored_tests(test: PathTest, call: Call, move: Move, source: Taken) -> list[Operators] | None:
    """Under the simple collation, a value whose text passes the test passes one of these. None if that is not known.

    `{$eq: "2024-03-02"}` with the format "%Y-%m-%d" gives `{$gte: <2 March>, $lt: <3 March>}`.
    """
    made = dict(move.undoes.head).get(source.path) if move.undoes and source in move.body else None
    if move.undoes is None or made is None or not test.is_of_a_member:
        return None
    stored = kinds_set(move.undoes, made)
    texts = [test.operators["$eq"]] if "$eq" in test.operators else test.operators.get("$in")
    if texts is not None and (len(texts) > _MOST_VALUES or not all(isinstance(text, str) for text in texts)):
        return None
    if call.function == "formatDate" and stored == kinds.DATE:
        (format,) = functions.options_of(call)
        tests = [test.operators] if texts is None else [{"$eq": text} for text in texts]
        ranges = [_dates(each, format) for each in tests]
        return ranges if all(ranges) else None
    if call.function != "toString" or texts is None:
        return None
    if stored == kinds.OBJECT_ID:
        return [{"$in": [ObjectId(text) for text in texts if re.fullmatch("[0-9a-f]{24}", text)]}]
    if not stored & ~(kinds.INT | kinds.LONG) and all(re.fullmatch("0|-?[1-9][0-9]{0,14}", text) for text in texts):
        return [{"$in": list(map(int, texts))}]
    return None


def _dates(operators: Mapping[str, Any], format: str) -> Operators:
    """Empty if no bound can be read."""
    bounds: Operators = {}
    for name, text in operators.items():
        if isinstance(text, str) and (period := _period(text, format)):
            bounds |= {"$gte": period[0]} if name in ("$eq", "$gt", "$gte") else {}
            bounds |= {"$lt": period[1]} if name in ("$eq", "$lt", "$lte") else {}
    return bounds


def _period(text: str, format: str) -> tuple[datetime.datetime, datetime.datetime] | None:
    """The first dates that print as the text, or with the text at their start, as "2024-03" is."""
    parts = re.findall("%.|[^%]", format)
    pattern = ""
    for part in reversed(parts):
        own = f"([0-9]{{{_WIDTHS.get(part, 2)}}})" if part[0] == "%" else re.escape(part)
        pattern = f"(?:{own}{pattern})?"
    if not text or not _IN_ORDER.fullmatch(format) or not (found := re.fullmatch(pattern, text)):
        return None
    numbers = [int(each) for each in found.groups() if each is not None]
    year, month, day, hour, minute, second, milliseconds = numbers + [1, 1, 1, 0, 0, 0, 0][len(numbers) :]
    last = [part for part in parts if part[0] == "%"][-1]
    try:
        start = datetime.datetime(year, month, day, hour, minute, second, milliseconds * 1000, datetime.UTC)
        return start, start + datetime.timedelta(milliseconds=_MILLISECONDS[last])
    except (ValueError, OverflowError):
        return None
