"""Values on the command line, written as in mongosh or as Extended JSON."""

import re
import uuid
from contextlib import suppress
from typing import Any, Final

import bson
from bson import Binary, ObjectId

from proxy.base.errors import UserError
from proxy.base.shell_syntax import Pair, ShellScanner, ShellSyntaxError
from rewriting.base.errors import Position, Problem
from rewriting.language import literals

_SHELL_HINT: Final = 'put the whole filter in single quotes, so that your shell leaves its $ and " alone'
_MISTAKES: Final = (
    (r"[“”„‘’«»]", "curly quotes are not quotes here", "use straight quotes, \" or '"),
    (r"=", "'=' does not join a key and its value", "write {key: value}"),
    (r":", "a key is missing before this ':'", _SHELL_HINT),
)


def read_filter(text: str) -> dict[str, Any]:
    filter = read_value(text, "FILTER") if "{" in text else None
    if not isinstance(filter, dict):
        raise UserError(f"""FILTER must be a document, such as '{{name: "ann"}}', not {text!r}""")
    # A filter pasted from an application may carry the flag, which these commands imply.
    return {key: value for key, value in filter.items() if not (key == "$reasoning" and value is True)}


def read_pipeline(text: str, name: str) -> list[dict[str, Any]]:
    """An array of stages, or one stage without its brackets."""
    value = read_value(text, name)
    stages = value if isinstance(value, list) else [value]
    if not all(isinstance(stage, dict) and len(stage) == 1 for stage in stages):
        raise UserError(f"""{name} must be an array of stages with one key each, such as '[{{$unwind: "$tags"}}]'""")
    return stages


def read_keys(text: str, name: str, *, negated: int) -> dict[str, Any]:
    """A sort or a projection, as a document or as a list of keys: `a,-b` gives `{a: 1, b: negated}`."""
    if "{" in text and isinstance(document := read_value(text, name), dict):
        return document
    keys = [key.strip() for key in text.split(",")] if text else []
    if not all(key.removeprefix("-") and key.isprintable() and not set(key) & set(":{[") for key in keys):
        raise UserError(f"{name} takes keys, as in name,-total, or a document in braces, not {text!r}")
    return {key.removeprefix("-"): negated if key.startswith("-") else 1 for key in keys}


def readings_of_id(text: str) -> list[Any]:
    """The values that the text of an `_id` may mean, likeliest first. A shell drops quotes, so 7 may have been "7"."""
    readings: list[Any] = [ObjectId(text)] if ObjectId.is_valid(text) else []
    with suppress(UserError):
        readings.append(read_value(text, "ID"))
    with suppress(ValueError):
        readings.append(Binary.from_uuid(uuid.UUID(text)))
    return [*readings, text]


def read_value(text: str, name: str) -> Any:
    """Raises `UserError`, with a caret under the fault."""
    scanner = _ArgumentScanner(text, name)
    try:
        return scanner.checked(scanner.scan_whole(text), 0)
    except ShellSyntaxError as error:
        raise scanner.syntax_error(error) from None
    except RecursionError:
        raise UserError(f"{name} nests deeper than MongoDB allows") from None


class _ArgumentScanner(ShellScanner):
    strings_span_lines = True

    def __init__(self, text: str, name: str) -> None:
        self._argument = text
        self._name = name

    def number(self, text: str, start: int) -> Any:
        try:
            return literals.number(text)
        except ValueError as error:
            raise self._at(start, f"this value is not valid: {error}") from None

    def document(self, pairs: list[Pair], start: int) -> Any:
        document: dict[str, Any] = {}
        for key, value, at in pairs:
            if key in document:
                raise self._at(at, f"{key} is given twice", "join the two conditions with $and")
            document[key] = value
        return self.checked(document, start)

    def checked(self, value: Any, start: int) -> Any:
        try:
            # `$regex` and `$ref` are left alone: in a filter they are an operator and a key, and reading them as
            # Extended JSON would drop the conditions beside them.
            if type(value) is dict and "$regex" not in value and "$ref" not in value:
                value = literals.extended_json(value)
            bson.encode({"": value})
        except literals.INVALID as error:
            raise self._at(start, f"this value is not valid: {error}") from None
        return value

    def invalid(self, message: str, start: int) -> None:
        raise self._at(start, message)

    def syntax_error(self, error: ShellSyntaxError) -> UserError:
        rest = self._argument[error.index :]
        if not rest:
            return self._at(error.index, "the text ends too early", "is a '}' or a ']' missing?")
        if not str(error).startswith("expecting"):
            return self._at(error.index, str(error))
        for pattern, message, hint in _MISTAKES:
            if re.match(pattern, rest):
                return self._at(error.index, message, hint)
        if str(error) == "expecting value" and (word := re.match(r"-?\w+", rest)):
            hint = f'write "{word[0]}" for a string, and {_SHELL_HINT}'
            return self._at(error.index, f"{word[0]} is not a value", hint)
        hint = f"""write it as in mongosh, {{name: "ann", age: {{$gt: 18}}}}, and {_SHELL_HINT}"""
        return self._at(error.index, f"{rest[:1]!r} cannot stand here: {error}", hint)

    def _at(self, index: int, message: str, hint: str = "") -> UserError:
        *before, last = self._argument[:index].split("\n")
        position = Position(self._name, len(before) + 1, len(last) + 1, self._argument.split("\n")[len(before)])
        return UserError(str(Problem(position, message, hint)))
