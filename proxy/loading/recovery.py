"""Finding the end of a record that cannot be parsed.

Stopping too soon would load its subdocuments as records, and stopping too late would lose the next records. Its
brackets may be the very fault, so they are trusted only where the indentation agrees: the records of one file all begin
at the same column.
"""

import re
from typing import Final, NamedTuple

from proxy.base.shell_syntax import COMMENT
from proxy.loading.window import Window

# A string token ends at the end of its line at the latest, so that a stray quote spoils only that line.
_TOKEN: Final = re.compile(
    r'"(?:[^"\\\n]++|\\.)*+"?|(?P<blank>\n\s*)'
    r"|(?P<comment>[ \t]*(?<!:)(?://[^\n]*|/\*[^\n]*?\*/)|(?<=\n)#[^\n]*)"
    r"""|(?<=[:,\[{(\s])[ \t]*(?:(['`/])(?:(?!\3)[^\\\n]|\\.)*+\3)"""  # A string or a pattern of the shell.
    r"""|[^"'`/\n{}\[\],:]+|."""
)
# These match a key or a closing brace that comes before any opening brace, which shows that a record goes on.
_MORE_ON_THIS_LINE: Final = re.compile(rf'(?>(?<!:)(?:{COMMENT})|[^{{}}\n]){{0,1000}}?(?:\}}|"[ \t]*:)')
_MORE_ON_ANY_LINE: Final = re.compile(rf'(?>(?<!:)(?:{COMMENT})|[^{{}}]){{0,1000}}?(?:\}}|"\s*:)')
_BARE_KEY: Final = re.compile(rf"[\s\]]*,(?:\s|{COMMENT})*+(?:[\w$]+|'[^'\n]*')\s*:")
_END_OF_VALUE: Final = re.compile(r"[ \t]*(?:[,\]\n]|\Z)")
_NEXT_RECORD: Final = re.compile(r"[ \t]*(?:,?\s*(?:\{|\Z|/[/*]|```)|,?\s*\])")
_BARE_BRACE: Final = re.compile(r"\{[ \t]*\n([ \t]*)[^\s{}\[\],]")


class Skipped(NamedTuple):
    last_line: int
    to_line_end: bool
    left_array: bool
    """Whether the skipped text included the `]` that closes the array of records."""


def closed_early(text: str, start: int, end: int, *, in_array: bool, is_json: bool) -> bool:
    """Whether the text after a parsed value shows that it was only part of a record, as in `{"a": 1}, "b": 2}`."""
    if text[start] != "{":
        return not _END_OF_VALUE.match(text, end) or (not in_array and text.startswith(",", end))
    more = _MORE_ON_ANY_LINE if text.find("\n", start, end) >= 0 or end == start + 2 else _MORE_ON_THIS_LINE
    return bool(more.match(text, end) or (not is_json and _BARE_KEY.match(text, end)))


def skip_broken(window: Window, fault: int, indent: int, *, in_array: bool) -> Skipped:
    """Moves past the record at the window's position, which parsed correctly up to the index `fault`."""
    # A record that fails at a `{` or at the end of the file was cut short. The parser may then have read the next
    # records as its values, so nothing that it parsed can be trusted.
    cut_short = window.text[fault : fault + 1] in ("", "{")
    sound_until = 0 if cut_short else window.locate(fault)[0]
    opening = _BARE_BRACE.match(window.text, window.position)
    unindented = opening is not None and len(opening[1]) <= indent
    depth, line_indent, previous, last_line, is_fragment = 0, indent, "", window.line, False
    while token := window.match(_TOKEN):
        mark, following = token[0], window.text[token.end() : token.end() + 1]
        if token["blank"]:
            line_indent = len(mark) - mark.rindex("\n") - 1
            if unindented:
                begins_record = following == "{" and previous not in (":", "[", ",")
            else:
                begins_record = following != "}" and (following != "]" or in_array)
            begins_record &= not window.text.startswith(("//", "#"), token.end())
            if not following or (begins_record and line_indent <= indent and window.line >= sound_until):
                break
        elif (
            mark == ","
            and depth == 0
            and in_array
            and not is_fragment
            and _NEXT_RECORD.match(window.text, token.start())
        ):
            return Skipped(last_line, to_line_end=False, left_array=False)
        elif not mark.isspace() and not token["comment"]:
            previous, last_line = mark, window.line
            depth += (mark in ("{", "[")) - (mark in ("}", "]"))
            is_fragment |= depth < 0 or (mark == ":" and depth == 0)
        window.advance(token.end())
        closed = mark in ("}", "]") and depth == 0 and not is_fragment and line_indent <= indent
        if closed and _NEXT_RECORD.match(window.text, window.position):
            return Skipped(last_line, to_line_end=False, left_array=False)
    return Skipped(last_line, to_line_end=True, left_array=in_array and (previous == "]" and depth < 0))
