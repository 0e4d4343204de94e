"""Example values of a path, and the formats that its values have, such as e-mail addresses or dates."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Final, Self

from rewriting.logic import kinds

EMAILS: Final = "e-mail addresses"
URLS: Final = "URLs"
DATES: Final = "dates"
NUMBERS: Final = "numbers"
PHONES: Final = "phone numbers"
IDS: Final = "ids"
WORDS: Final = "single words"
PHRASES: Final = "phrases"
PROSE: Final = "long texts"

_MONTH: Final = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# The first pattern that matches a whole string gives its format.
_PATTERNS: Final = {
    URLS: r"(?:[a-z][\w+.-]*://|www\.|git@\S+:)\S+",
    EMAILS: r"[^\s@]+@[^\s@]+",
    "IP addresses": r"\d{1,3}(?:\.\d{1,3}){3}",
    DATES: r"(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(?:[T ]\d.*)?"
    rf"|(?:\w+,? )?(?:\d\d? )?{_MONTH},? \d.*\d\d.*",
    NUMBERS: r"[-+]?\d+(?:[.,]\d+)?",
    PHONES: r"\+?[\d(][\d ()./-]{4,}\d",
    IDS: r"[0-9a-f]{16,}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}",
    WORDS: r"\S+",
}
_FORMATS: Final = {name: re.compile(pattern, re.IGNORECASE) for name, pattern in _PATTERNS.items()}
_OF_KIND: Final = {kinds.DATE: DATES, kinds.OBJECT_ID: IDS, kinds.NUMBER: NUMBERS}
_LONGEST_PHRASE: Final = 100
_EXAMPLES: Final = 3
_MOST_JUDGED: Final = 2_000
_JUDGED_AT_ONCE: Final = 50
"""Few values of each batch are judged, so that the formats are not only those of the oldest documents."""


@dataclass(slots=True)
class Samples:
    examples: list[Any] = field(default_factory=list)
    """The first few distinct values."""
    formats: Counter[str] = field(default_factory=Counter)
    judged: int = 0

    def add(self, values: list[Any]) -> None:
        if self.judged < _MOST_JUDGED:
            spread = values[:: max(1, len(values) // _JUDGED_AT_ONCE)]
            self.judged += len(spread)
            known = [value for value in spread if value != "" and kinds.kinds_of(value) & kinds.VALUE]
            self.formats.update(filter(None, map(format_of, known)))
            self._add_examples(known)

    def merge(self, other: Self) -> None:
        self.formats += other.formats
        self._add_examples(other.examples)

    def _add_examples(self, values: Iterable[Any]) -> None:
        for value in islice((each for each in values if each not in self.examples), _EXAMPLES - len(self.examples)):
            self.examples.append(value)


def format_of(value: object) -> str | None:
    """A string and the type that it converts to have one format: "2024-03-02" and a date are both `DATES`."""
    if not isinstance(value, str):
        return next((name for kind, name in _OF_KIND.items() if kinds.kinds_of(value) & kind), None)
    text = value.strip()
    if len(text) > _LONGEST_PHRASE and " " in text:
        return PROSE
    return next((name for name, pattern in _FORMATS.items() if pattern.fullmatch(text[:_LONGEST_PHRASE])), PHRASES)
