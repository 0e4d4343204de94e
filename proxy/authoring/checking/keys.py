"""Keys that are probably not what their writer meant."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Final

from proxy.terminal.write_shell import quoted
from rewriting.base.errors import Position, Problem
from rewriting.language.move_syntax import Move
from rewriting.language.syntax import Implication

# Strings, patterns and comments come first, so that nothing inside them is taken for a key.
_TOKEN: Final = re.compile(
    r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|/(?:[^/\\\[\n]|\\.|\[(?:[^\]\\\n]|\\.)*\])+/"""
    r"""|/(?:[^/\\\n]|\\.)+/|#.*|[-=]>|[\w$?@*]+(?:-\w+)*|\S"""
)


def tokens_of(statement: str) -> list[re.Match[str]]:
    """The words and marks of a rule's text, without its comments."""
    return [token for token in _TOKEN.finditer(statement) if not token[0].startswith("#")]


def false_wildcards(statement: Implication | Move) -> Iterator[Problem]:
    """Warns of a quoted `"*"` or a bare `_` as a key. Each looks like a wildcard, but matches only itself."""
    tokens = tokens_of(statement.text)
    marks = ["", *(token[0] for token in tokens), ""]
    for token, before, after in zip(tokens, marks, marks[2:], strict=False):
        is_key = "." in (before, after) or after in (":", "->", "=>") or before in ("->", "=>")
        key = token[0] if token[0] == "_" else token[0][1:-1]
        if is_key and (token[0] == "_" or (token[0][0] in "\"'" and key in ("*", "**"))):
            message = f"{token[0]} here is the key {quoted(key)} itself, and matches no other"
            hint = f"write {'*' if key == '_' else key} without quotes for any {'path' if key == '**' else 'key'}"
            if isinstance(statement, Move):
                hint = "a move names each key, except for a * without quotes after `within` or `each`"
            yield Problem(position_at(token.start(), statement), message, hint)


def is_slip_for(key: str, stored: str) -> bool:
    """Whether `key` is `stored` with one letter wrong, lost, added or swapped, or in another case. Plurals differ."""
    if abs(len(key) - len(stored)) > 1:
        return False
    if key == stored or min(len(key), len(stored)) < 4 or key.rstrip("s0123456789") == stored.rstrip("s0123456789"):
        return False
    one, other = key.casefold(), stored.casefold()
    same = next(
        (at for at, pair in enumerate(zip(one, other, strict=False)) if pair[0] != pair[1]), min(len(one), len(other))
    )
    one, other = one[same:], other[same:]
    return one[1:] in (other, other[1:]) or one == other[1:] or one[1::-1] + one[2:] == other


def position_of(word: str, statement: Implication | Move) -> Position:
    found = re.search(rf"(?<![\w$?]){re.escape(word)}(?!\w)", statement.text) if word else None
    return position_at(found.start(), statement) if found else statement.position


def position_at(index: int, statement: Implication | Move) -> Position:
    start = statement.position
    *before, last = statement.text[:index].split("\n")
    if not before:
        return replace(start, column=start.column + len(last))
    return Position(start.source, start.line + len(before), len(last) + 1, statement.text.split("\n")[len(before)])
