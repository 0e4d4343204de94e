"""Printing for people and for programs. No text that passes through here can act as markup or on a terminal."""

import difflib
import functools
import io
import sys
from collections.abc import Iterable, Sequence

from bson import json_util
from rich.console import Console
from rich.text import Text

from proxy.base.logs import printable
from proxy.terminal.write_shell import quoted, wrapped
from rewriting import Rules
from rewriting.base.errors import Position

Part = str | tuple[str, str]
"""Text, or text and its style."""

_INDENT = "  "
_WIDEST_PADDING = 60
_WIDEST_VALUE = 120


@functools.cache
def _console(error: bool = False) -> Console:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Soft wrapping leaves long lines whole, so that they can be searched and pasted.
    return Console(soft_wrap=True, stderr=error)


def _text(part: Part) -> Text:
    text, style = (part, "") if isinstance(part, str) else part
    return Text(printable(text), style)


def say(*parts: Part, error: bool = False) -> None:
    _console(error).print(Text.assemble(*map(_text, parts)))


def heading(title: str, remark: str = "") -> None:
    say()
    say((title, "bold"), (remark and f"  {remark}", "dim"))


def table(rows: Iterable[Sequence[Part]], *, right: Sequence[int] = ()) -> None:
    """Indented columns, of which those numbered in `right` are aligned to the right. Nothing is cut short."""
    cells = [list(map(_text, row)) for row in rows]
    widths = [
        max((cell.cell_len for cell in column if cell.cell_len <= _WIDEST_PADDING), default=0)
        for column in zip(*cells, strict=True)
    ]
    for row in cells:
        line = Text()
        for number, (cell, width) in enumerate(zip(row, widths, strict=True)):
            padding = " " * (width - cell.cell_len)
            line += Text.assemble(_INDENT, padding, cell) if number in right else Text.assemble(_INDENT, cell, padding)
        line.rstrip()
        _console().print(line)


def value_lines(value: object) -> list[str]:
    """Indented, and wrapped to the terminal."""
    return [_INDENT + line for line in wrapped(value, min(_console().width, _WIDEST_VALUE) - len(_INDENT))]


def say_value(value: object) -> None:
    say("\n".join(value_lines(value)))


def warn_if_no_rules(rules: Rules, namespace: str) -> None:
    if not rules.for_collection(namespace).inferable and not rules.moves_for(namespace):
        hint = "check the headings in the rule files" if rules.rules or rules.moves else "give --rules FILE"
        say(("warning: ", "bold yellow"), f"no rule applies to {namespace}: {hint}", error=True)


def print_json(value: object) -> None:
    """Relaxed Extended JSON, in ASCII."""
    print(json_util.dumps(value, indent=2), flush=True)


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def percent(part: int, whole: int) -> str:
    """Never rounded to 0% or 100%, since "none" and "all" are claims that people act on."""
    share = 100 * part / whole if whole else 0
    return "<1%" if 0 < share < 1 else ">99%" if 99 < share < 100 else f"{share:.0f}%"


def listed(words: Iterable[str], most: int = 5) -> str:
    words = list(words)
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def line_of(position: Position) -> str:
    return f"{position.source}:{position.line}"


def flattened(rule: str) -> str:
    """Joins the lines of a rule, unless it has a comment, which would then seem to cover the rest."""
    return rule if "#" in rule else " ".join(line.strip() for line in rule.splitlines())


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A question that names the nearest of the known words, or nothing if none is near."""
    by_folded = {each.casefold(): each for each in sorted(known) if each != word}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    return f"did you mean {quoted(by_folded[close[0]])}?" if close else ""
