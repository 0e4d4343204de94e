"""Values and paths as text that mongosh, a rule file and the command line read back unchanged."""

import base64
import datetime
import json
import re
from collections.abc import Iterable, Mapping
from typing import Final

from bson import Binary, Decimal128, Int64, ObjectId, Regex, json_util
from bson.binary import UUID_SUBTYPE

from rewriting.logic.order import regex_options

_WORD: Final = re.compile(r"[^\W\d]\w*")
_RULE_WORD: Final = re.compile(r"(?!within$)[^\W\d]\w*")
_REGEX_LITERAL: Final = re.compile(r"([^/\\\[]|\\.|\[([^\]\\]|\\.)*\])+")
_INDENT: Final = "  "


def quoted(text: str) -> str:
    """Text as a quoted string on one line, with every character escaped that could act on a terminal."""
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in json.dumps(text, ensure_ascii=False))


def rule_path(keys: Iterable[str | None]) -> str:
    """A dotted path as a rule file writes it. None becomes the wildcard `*`."""
    return ".".join("*" if key is None else key if _RULE_WORD.fullmatch(key) else quoted(key) for key in keys)


def one_line(value: object) -> str:
    match value:
        case Mapping():
            return "{" + ", ".join(f"{_key(key)}: {one_line(item)}" for key, item in value.items()) + "}"
        case list() | tuple():
            return "[" + ", ".join(map(one_line, value)) + "]"
        case str() if type(value) is str:
            return quoted(value)
        case Int64():
            return f'NumberLong("{int(value)}")'
        case None | bool() | int() | float():
            return json.dumps(value)
        case Decimal128():
            return f'NumberDecimal("{value}")'
        case ObjectId():
            return f'ObjectId("{value}")'
        case datetime.datetime():
            return f'ISODate("{iso_date(value)}")'
        case Regex():
            return _regex(value.pattern, regex_options(value.flags))
        case Binary(subtype=subtype) if subtype == UUID_SUBTYPE and len(value) == 16:
            return f'UUID("{value.as_uuid()}")'
        case bytes():
            return f'BinData({getattr(value, "subtype", 0)}, "{base64.b64encode(value).decode()}")'
    return json_util.dumps(value)


def shortened(value: object, most: int) -> str:
    text = one_line(value)
    return text if len(text) <= most else text[: most - 3] + "..."


def wrapped(value: object, width: int) -> list[str]:
    """Lines of at most `width` characters, as far as breaking documents and arrays can achieve that."""
    return _wrap("", value, "", width)


def _wrap(before: str, value: object, after: str, width: int) -> list[str]:
    line = before + one_line(value) + after
    if len(line) <= width or not value or not isinstance(value, Mapping | list):
        return [line]
    if isinstance(value, Mapping):
        items, (opening, closing) = [(f"{_key(key)}: ", item) for key, item in value.items()], "{}"
    else:
        items, (opening, closing) = [("", item) for item in value], "[]"
    if len(items) == 1:
        return _wrap(before + opening + items[0][0], items[0][1], closing + after, width)
    inner = (_INDENT + line for label, item in items for line in _wrap(label, item, ",", width - len(_INDENT)))
    return [before + opening, *inner, closing + after]


def _key(key: str) -> str:
    return key if _WORD.fullmatch(key.removeprefix("$")) else quoted(key)


def iso_date(moment: datetime.datetime) -> str:
    in_utc = moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return in_utc.isoformat(timespec="milliseconds" if moment.microsecond else "seconds") + "Z"


def _regex(pattern: str, options: str) -> str:
    if pattern.isprintable() and _REGEX_LITERAL.fullmatch(pattern):
        return f"/{pattern}/{options}"
    return f"RegExp({quoted(pattern)}, {quoted(options)})"
