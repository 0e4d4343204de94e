"""Text to statements. A syntax error costs its own statement only, so that one run reports them all."""

import functools
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from importlib import resources
from typing import Final

import lark

from rewriting.base.errors import Position, Problem, RuleError
from rewriting.language.move_syntax import Move, VersionLine
from rewriting.language.read_parts import BadStatement
from rewriting.language.read_statement import StatementReader
from rewriting.language.syntax import Implication

MAX_STATEMENTS: Final = 20_000
_MAX_CHARACTERS: Final = 4_000_000
_MAX_PROBLEMS: Final = 50
_MAX_RETRIES: Final = 8
_ARROW: Final = re.compile(r"""#.*|"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'|([-=]>)""")
_STARTS_A_STATEMENT: Final = re.compile(r"[^\s#}\]),.:-]|\s*[^\s#}\]),.:-].*[-=]>|\s*\[")

_MISTAKES: Final = (
    (r"[“”„‘’«»]", "curly quotes are not quotes here", "use straight quotes, \" or '"),
    (r"→|⇒|⟶|[-–—=]+ ?>|:-|<[-=]", "this is not the arrow of a rule", "write BODY -> HEAD"),
    (r"[\"']", "this string does not end on its line", "close it, and write a line break as \\n"),
    (r"//|/\*|--", "this is not how a comment starts", "start it with #"),
    (r"=", "'=' does not join a key and its value", "write key: value"),
    (r";", "a rule does not end in ';'", "start the next rule on a new line"),
    (r"\[[^\]]*$", "this '[' is not closed on its line", "a heading is [database.collection]"),
)
_TERMINALS: Final = {
    "WORD": "a key",
    "NUMBER": "a value",
    "ARROW": "'->'",
    "MOVE": "'=>'",
    "COLON": "':'",
    "COMMA": "','",
    "LBRACE": "'{'",
    "RBRACE": "'}'",
    "RSQB": "']'",
    "RPAR": "')'",
}


@functools.cache
def _parser() -> lark.Lark:
    grammar = resources.files(__package__).joinpath("rules.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", propagate_positions=True)


def parse_statements(text: str, source: str) -> list[Implication | Move | VersionLine]:
    text = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    _require_within_limits(text, source)
    lines = text.split("\n")
    problems: list[Problem] = []
    reader = StatementReader(source, lines)
    for tree in _trees(lines, source, problems):
        try:
            reader.read(tree)
        except BadStatement as error:
            problems.append(error.problem)
    if problems:
        raise RuleError(sorted(problems, key=lambda problem: (problem.position.line, problem.position.column)))
    return reader.statements


def too_many(position: Position) -> RuleError:
    hint = "one rule with a wildcard, or under a heading with *, can often stand for many"
    return RuleError([Problem(position, f"there are more than {MAX_STATEMENTS:,} rules, which is the limit", hint)])


def _require_within_limits(text: str, source: str) -> None:
    """Checks the size of a file before parsing it, because parsing an oversized one would take very long."""
    arrows = (found.start() for found in _ARROW.finditer(text, 0, _MAX_CHARACTERS) if found[1])
    if (beyond := next(itertools.islice(arrows, MAX_STATEMENTS, None), None)) is not None:
        raise too_many(Position(source, text.count("\n", 0, beyond) + 1, 1))
    if len(text) > _MAX_CHARACTERS:
        message = f"a file of rules has more than {_MAX_CHARACTERS:,} characters, which is the limit"
        raise RuleError([Problem(Position(source, 1, 1), message)])


def _trees(lines: list[str], source: str, problems: list[Problem]) -> Iterator[lark.ParseTree]:
    start = 0
    while start < len(lines) and len(problems) < _MAX_PROBLEMS:
        try:
            yield from _parse(lines, start, len(lines))
            return
        except lark.UnexpectedInput as error:
            problem = _describe(error, lines, source)
        problems.append(problem)
        failed = problem.position.line - 1
        # The statements before the broken one are read too, if it starts not far above.
        starts = (number for number in range(failed - 1, start, -1) if _STARTS_A_STATEMENT.match(lines[number]))
        for broken in [failed, *itertools.islice(starts, _MAX_RETRIES), start]:
            with suppress(lark.UnexpectedInput):
                yield from _parse(lines, start, broken)
                break
        # An unfinished rule shows only where the next one begins.
        at_line_start = not lines[failed][: problem.position.column - 1].strip()
        later = range(max(failed if at_line_start else failed + 1, broken + 1), len(lines))
        start = next((number for number in later if _STARTS_A_STATEMENT.match(lines[number])), len(lines))


def _parse(lines: list[str], start: int, end: int) -> list[lark.ParseTree]:
    # Blank lines in place of the skipped ones keep the line numbers.
    tree = _parser().parse("\n" * start + "\n".join(lines[start:end]))
    return [child for child in tree.children if isinstance(child, lark.Tree)]


def _describe(error: lark.UnexpectedInput, lines: list[str], source: str) -> Problem:
    token = error.token if isinstance(error, lark.UnexpectedToken) else None
    ended = token is not None and token.type == "$END"
    line, column = (
        (token.end_line or 1, token.end_column or 1) if token is not None and ended else (error.line, error.column)
    )
    position = Position(source, line, column, lines[line - 1])
    rest = position.text[column - 1 :]
    if token is None or token.type not in ("STRING", "ARROW", "MOVE", "$END"):
        for pattern, message, hint in _MISTAKES:
            if re.match(pattern, rest):
                return Problem(position, message, hint)
    allowed = getattr(error, "accepts", None) or getattr(error, "allowed", None) or set()
    if "NUMBER" in allowed:
        wanted = "a value"
    else:
        wanted = " or ".join(name for terminal, name in _TERMINALS.items() if terminal in allowed) or "a rule"
    found = "the end of the file" if ended else repr(str(token or rest[:1]))
    if "RBRACE" in allowed and "COMMA" in allowed:
        hint = "is a ',' or a '}' missing before this?"
    elif token is None or "WORD" in allowed:
        hint = 'quote a key that is not a plain word, as in author."#text"'
    else:
        hint = "a rule is BODY -> HEAD, as in phone -> contact or {actor.login: $u} -> {user: $u}"
    return Problem(position, f"expected {wanted}, found {found}", hint)
