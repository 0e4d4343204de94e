"""Values as mongosh prints and reads them: JSON with bare keys, any quotes, comments, constructors and patterns.

The text is parsed and never evaluated. The scanner is written by hand because `load` must find where one value ends in
a stream of them. What numbers and documents stand for is left to a subclass.
"""

import difflib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Final, NamedTuple

from rewriting.language import literals

COMMENT: Final = r"//[^\n]*+|/\*(?s:.*?)\*/|#(?=[\s#])[^\n]*+"

_BLANK: Final = re.compile(rf"(?:[\s\ufeff]+|{COMMENT})*+")
# Unlike JavaScript's, a bare key may be a dotted path.
_KEY: Final = re.compile(r"""(?:(?!/[/*])[^\s{}\[\](),:;="'`“”„‘’«»])+""")
_NUMBER: Final = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NAME: Final = re.compile(r"(?:new\s+)?(-?[^\W\d]\w*(?:\.\w+)?)")
_REGEX: Final = re.compile(r"/((?:[^/\\\[\n]|\\.|\[(?:[^\]\\\n]|\\.)*+\])++)/([a-z]*)")
_STRINGS: Final = {quote: re.compile(rf"{quote}((?:[^{quote}\\\n]++|\\.)*+)({quote})?") for quote in "\"'`"}
_LONG_STRINGS: Final = {
    quote: re.compile(each.pattern.replace(r"\n", ""), re.DOTALL) for quote, each in _STRINGS.items()
}


class ShellSyntaxError(ValueError):
    def __init__(self, index: int, message: str, *, unterminated: bool = False) -> None:
        super().__init__(message)
        self.index = index
        self.unterminated = unterminated
        """Whether a string or a comment ran to the end of the text."""


class Pair(NamedTuple):
    key: str
    value: Any
    start: int


class ShellScanner(ABC):
    strings_span_lines = False
    _text = ""
    _index = 0

    def scan(self, text: str, start: int = 0) -> tuple[Any, int]:
        """A value and where it ends. Raises `ShellSyntaxError` or `RecursionError`."""
        self._text, self._index = text, start
        return self._value(), self._index

    def scan_whole(self, text: str) -> Any:
        value, _ = self.scan(text)
        if self._next_mark():
            raise ShellSyntaxError(self._index, "expecting the end")
        return value

    @abstractmethod
    def number(self, text: str, start: int) -> Any: ...

    @abstractmethod
    def document(self, pairs: list[Pair], start: int) -> Any: ...

    @abstractmethod
    def invalid(self, message: str, start: int) -> None:
        """Called for a value with good syntax and bad content, such as `ObjectId("x")`."""

    def call(self, name: str, arguments: list[Any], start: int) -> Any:
        """A constructor's value. `/a/i` is `RegExp("a", "i")`."""
        if name not in literals.CONSTRUCTORS:
            near = difflib.get_close_matches(name, literals.CONSTRUCTORS, 1)
            return self.invalid(f"{name} is not a known type" + (f": did you mean {near[0]}?" if near else ""), start)
        try:
            return literals.construct(name, arguments)
        except literals.INVALID as error:
            return self.invalid(f"this value is not valid: {error}", start)

    def _next_mark(self) -> str:
        blank = _BLANK.match(self._text, self._index)
        assert blank
        self._index = index = blank.end()
        if self._text.startswith("/*", index):
            raise ShellSyntaxError(index, "this comment is never closed", unterminated=True)
        return self._text[index : index + 1]

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self._index):
            self._index = found.end()
        return found

    def _value(self) -> Any:
        mark, start = self._next_mark(), self._index
        if mark == "{":
            return self.document([self._pair() for _ in self._items("}")], start)
        if mark == "[":
            return [self._value() for _ in self._items("]")]
        if mark in _STRINGS:
            return self._joined_strings()
        if number := self._take(_NUMBER):
            return self.number(number[0], start)
        if regex := self._take(_REGEX):
            return self.call("RegExp", [regex[1], regex[2]], start)
        if name := self._take(_NAME):
            if name[0] in literals.WORDS:
                return literals.WORDS[name[0]]
            if name[0] in ("MinKey", "MaxKey") and not self._text.startswith("(", self._index):
                return self.call(name[0], [], start)
            if self._next_mark() == "(":
                return self.call(name[1], [self._value() for _ in self._items(")")], start)
        raise ShellSyntaxError(start, "expecting value")

    def _items(self, closing: str) -> Iterator[None]:
        """Yields once before each item between two brackets. The caller then scans the item."""
        self._index += 1
        while self._next_mark() != closing:
            yield
            if (mark := self._next_mark()) == ",":
                self._index += 1
            elif mark != closing:
                raise ShellSyntaxError(self._index, f"expecting ',' or '{closing}'")
        self._index += 1

    def _pair(self) -> Pair:
        start = self._index
        is_quoted = self._text[start : start + 1] in _STRINGS
        if is_quoted:
            key = self._string()
        elif bare := self._take(_KEY):
            key = bare[0]
        else:
            raise ShellSyntaxError(start, "expecting a key")
        if (mark := self._next_mark()) != ":":
            is_key = is_quoted or mark in ("=", "")
            raise ShellSyntaxError(self._index if is_key else start, "expecting a key and a ':'")
        self._index += 1
        return Pair(key, self._value(), start)

    def _joined_strings(self) -> str:
        """mongosh prints a string of several lines as one string a line, with `+` between them."""
        parts = [self._string()]
        end = self._index
        while self._next_mark() == "+":
            self._index += 1
            if self._next_mark() not in _STRINGS:
                raise ShellSyntaxError(self._index, "expecting a string, as nothing is evaluated")
            parts.append(self._string())
            end = self._index
        self._index = end
        return "".join(parts)

    def _string(self) -> str:
        start = self._index
        quote = self._text[start]
        found = self._take((_LONG_STRINGS if self.strings_span_lines else _STRINGS)[quote])
        assert found
        if found[2] is None:
            if self._index + self._text.startswith("\\", self._index) == len(self._text):
                raise ShellSyntaxError(start, "this string is not closed", unterminated=True)
            raise ShellSyntaxError(self._index, "the line ends inside a string")
        # mongosh never prints `${` between backticks, so this is JavaScript that would have to be run.
        if quote == "`" and "${" in found[1]:
            raise ShellSyntaxError(start, "this template has a placeholder, and nothing is evaluated")
        if "\\" not in found[1]:
            return found[1]
        try:
            return literals.string(found[0])
        except ValueError as error:
            raise ShellSyntaxError(start, f"this string is not valid: {error}") from None
