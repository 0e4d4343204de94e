"""Commands as short text, in the shell's syntax."""

import itertools
import json
import re
from datetime import datetime

import bson

_WIDTH = 118
_LONGEST_EXPRESSION = 160
_LONGEST_LIST = 8
_OF_THE_SESSION = {"$db", "lsid", "txnNumber", "autocommit", "startTransaction", "$clusterTime", "$readPreference"}
_LEFT_OUT = _OF_THE_SESSION | {"readConcern", "stmtId", "stmtIds", "cursor"}
_EXPRESSIONS = {"$let", "$cond", "$switch", "$map", "$reduce"}
_RESHAPING = {"$set", "$addFields", "$unset", "$project", "$replaceWith", "$replaceRoot"}


class _Note(str):
    """Text that stands for something left out."""


def command_text(command):
    kept = {key: value for key, value in command.items() if key not in _LEFT_OUT}
    if "getMore" in kept:
        kept["getMore"] = _Note("<cursor>")
    return _wrapped(_abbreviated(kept), "  ")


def _abbreviated(value):
    """`[{$set: {email: LONG}}, {$unset: "mail"}]` becomes `[<2 stages on email, mail, 0.4 KB>]`."""
    if isinstance(value, dict) and _EXPRESSIONS.intersection(value) and _is_long(value):
        return _summary("expression", value)
    if isinstance(value, dict):
        return {
            key: _summary("expression", each) if key == "$expr" and _is_long(each) else _abbreviated(each)
            for key, each in value.items()
        }
    if not isinstance(value, list):
        return value
    if len(value) > _LONGEST_LIST and not any(isinstance(each, dict | list) for each in value):
        return [_Note(f"<{len(value)} values>")]
    shown = []
    for reshapes, group in itertools.groupby(value, lambda each: isinstance(each, dict) and {*each} <= _RESHAPING):
        run = list(group)
        if reshapes and _is_long(run):
            shown.append(_summary(f"{len(run)} stage{'s' * (len(run) > 1)}", run))
        else:
            shown += map(_abbreviated, run)
    return shown


def _is_long(value):
    return len(_flat(value)) > _LONGEST_EXPRESSION


def _summary(what, value):
    keys = sorted(set(re.findall(r'"\$(?:\$ROOT\.)?([A-Za-z]\w*)', _flat(value))))
    return _Note(f"<{what} on {', '.join(keys) or 'the document'}, {len(bson.encode({'': value})) / 1000:.1f} KB>")


def _key(key):
    return key if re.fullmatch(r"[\w$.]+", key) else json.dumps(key)


def _flat(value):
    match value:
        case _Note():
            return value
        case dict():
            return "{" + ", ".join(f"{_key(key)}: {_flat(each)}" for key, each in value.items()) + "}"
        case list():
            return "[" + ", ".join(map(_flat, value)) + "]"
        case datetime():
            return f'ISODate("{value.isoformat().removesuffix("T00:00:00")}")'
        case bson.Timestamp() | bson.ObjectId() | bytes():
            return f"<{type(value).__name__}>"
        case str() | int() | float() | None:
            return json.dumps(value)
    return repr(value)


def _wrapped(value, indent, label=""):
    """On one line if it fits, and otherwise with a line for each member."""
    line = indent + label + _flat(value)
    if len(line) <= _WIDTH or not isinstance(value, dict | list):
        return line
    if isinstance(value, dict) and len(value) == 1:
        ((key, only),) = value.items()
        return _wrapped(only, indent, f"{label}{{{_key(key)}: ") + "}"
    if isinstance(value, dict):
        brackets, members = "{}", [_wrapped(each, indent + "  ", f"{_key(key)}: ") for key, each in value.items()]
    else:
        brackets, members = "[]", [_wrapped(each, indent + "  ") for each in value]
    return f"{indent}{label}{brackets[0]}\n" + ",\n".join(members) + f"\n{indent}{brackets[1]}"
