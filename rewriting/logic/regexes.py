"""What can be known about a regular expression without running MongoDB's engine."""

import functools
import re
from typing import Final

from bson import Regex

from rewriting.base.errors import Unsupported

_OTHER_MEANING: Final = re.compile(r"\[[\[:]|:\]|\(\*|\\[Zv]|\{,|--|&&|~~|\|\|")

_LONGEST_UNDERSTOOD: Final = 200
_CHARACTER: Final = r"(?:[^\\^$.|?*+()\[\]{}]|\\[ -/:-@\[-`{-~])"
_CLASS: Final = r"(?:\.|\\[dDsSwW]|\[\^?(?:[\w .@-]|\\[dsw.])+\])"
_REPEAT: Final = r"(?:[?*+]|\{\d{1,3}(?:,\d{0,3})?\})"
_UNDERSTOOD: Final = re.compile(
    rf"(?:\^|\\A)(?P<prefix>(?:{_CHARACTER}(?![?*{{]))*+)\+?+"
    rf"(?:(?:{_CHARACTER}|{_CLASS}|\((?:\?i?:)?(?:{_CHARACTER}|\|)*+\))(?:{_REPEAT}\??)?|\$|\\[bBz])*+",
    re.ASCII,
)


def is_surely_valid(regex: Regex[str]) -> bool:
    unanchored = regex.pattern.removeprefix("^")
    understood = _UNDERSTOOD.fullmatch("^" + unanchored) is not None and not regex.flags & re.VERBOSE
    return (
        understood
        and len(unanchored) <= _LONGEST_UNDERSTOOD
        and not isinstance(in_python(regex.pattern, regex.flags), str)
    )


def certain_prefix(regex: Regex[str]) -> str:
    """What every match starts with. It is empty unless all of the pattern is syntax that is understood here."""
    found = None if regex.flags & ~(re.DOTALL | re.UNICODE) else _UNDERSTOOD.fullmatch(regex.pattern)
    return re.sub(r"\\(.)", r"\1", found["prefix"]) if found else ""


@functools.lru_cache(256)
def in_python(pattern: str, flags: int) -> re.Pattern[str] | str:
    """The pattern compiled, or why Python cannot stand in for MongoDB's engine."""
    if _OTHER_MEANING.search(pattern):
        return "it uses syntax that Python reads differently"
    try:
        return re.compile(pattern, flags & ~re.UNICODE | (0 if flags & re.IGNORECASE else re.ASCII))
    except (re.error, ValueError, OverflowError, RecursionError) as error:
        return str(error)


def compiled(regex: Regex[str]) -> re.Pattern[str]:
    found = in_python(regex.pattern, regex.flags)
    if isinstance(found, str):
        raise Unsupported(f"the regular expression {regex.pattern!r} can only run in MongoDB: {found}")
    return found


def escaped(text: str) -> str:
    return "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character.isascii() and character.isprintable():
        return character if character.isalnum() else "\\" + character
    return rf"\x{{{ord(character):x}}}"
