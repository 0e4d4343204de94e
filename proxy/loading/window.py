"""A moving window on a stream of text, which knows its line and column."""

import re
from collections.abc import Callable
from typing import Final

CHUNK: Final = 2**18
_LOOKAHEAD: Final = 4096


class Window:
    def __init__(self, read: Callable[[int], str]) -> None:
        self.text = ""
        self.position = 0
        self.line = 1
        self.column = 1
        self._read = read

    def grow(self) -> bool:
        """Drops what has been passed and reads more, which moves `position`. False at the end of the stream."""
        more = self._read(max(CHUNK, len(self.text) - self.position))
        if more:
            self.text, self.position = self.text[self.position :] + more, 0
        return bool(more)

    def locate(self, index: int) -> tuple[int, int]:
        """The line and column of an index at or after `position`."""
        if lines := self.text.count("\n", self.position, index):
            return self.line + lines, index - self.text.rindex("\n", self.position, index)
        return self.line, self.column + index - self.position

    def advance(self, index: int) -> None:
        self.line, self.column = self.locate(index)
        self.position = index

    def sees_beyond(self, index: int) -> bool:
        """Whether the window holds enough text after an index. If not, it has read more: the caller must retry."""
        return index + _LOOKAHEAD <= len(self.text) or not self.grow()

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Matches at `position`, as if the whole stream were in the window."""
        while True:
            found = pattern.match(self.text, self.position)
            if self.sees_beyond(found.end() if found else self.position):
                return found
