"""Where a word occurs in a collection: in a key, or in a value."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple

from bson import Decimal128, Int64, ObjectId

from proxy.authoring.census import Census, Path, Tally
from proxy.authoring.samples import Samples
from summaries.base.documents import Decoded, subdocuments
from summaries.structures.values import as_float

_LABEL_KEYS: Final = ("kind", "type", "key", "k", "name", "label")
_CONTENT_KEYS: Final = ("value", "val", "v", "text", "content")
_SEPARATORS: Final = re.compile(r"[\s_-]")
_MAX_LABELS: Final = 20


class Label(NamedTuple):
    """A subdocument that says by a value what it holds, as {kind: "email", value: ...} does."""

    key: str
    text: str
    content_key: str


@dataclass(slots=True)
class ValueMatches:
    example: Any
    count: int = 0
    labels: Counter[Label] = field(default_factory=Counter)
    """How often each label occurs among the subdocuments whose label or content matched."""
    contents: defaultdict[Label, Samples] = field(default_factory=lambda: defaultdict(Samples))


class _Word:
    def __init__(self, word: str) -> None:
        self.text = _folded(word)
        self.keys = [_folded_key(key) for key in word.split(".")]
        self.number: float | None = None
        for number_type in (float, int):
            with suppress(ValueError):
                self.number = number_type(word)

    def ends(self, path: Path) -> bool:
        ending = [_folded_key(key or "") for key in path[-len(self.keys) :]]
        if len(ending) == len(self.keys) and all(map(str.__contains__, ending, self.keys)):
            return True
        return self.text in _folded(path[-1] or "")


class WordSearch:
    """A census that looks for any of some words, in any case. In keys, `_`, `-` and spaces do not count either."""

    def __init__(self, *words: str, keeping: Set[str] = frozenset()) -> None:
        """The keys in `keeping` are never folded."""
        self.words = words
        self._words = list(map(_Word, words))
        self._texts = re.compile("|".join(re.escape(word.text) for word in self._words))
        self._numbers = {word.number for word in self._words} - {None}
        self._values: dict[Tally, ValueMatches] = {}
        parts = [part for word in self._words for part in word.keys if part]
        self.census = Census(lambda key: key in keeping or any(part in _folded_key(key) for part in parts))

    def add(self, documents: list[Decoded]) -> None:
        self.census.add(documents)
        for document in documents:
            self._search(document, self.census.root)

    def in_keys(self) -> list[tuple[Path, Tally]]:
        return [(path, tally) for path, tally in self.census.root.walk() if self.word_in(path)]

    def in_values(self) -> list[tuple[Path, Tally, ValueMatches]]:
        found = []
        for path, tally in self.census.root.walk():
            if parts := [self._values[each] for each in (tally, *tally.absorbed) if each in self._values]:
                whole = ValueMatches(parts[0].example, sum(part.count for part in parts))
                for part in parts:
                    whole.labels += part.labels
                    for label, samples in part.contents.items():
                        whole.contents[label].merge(samples)
                found.append((path, tally, whole))
        return found

    def is_whole_key(self, path: Path) -> bool:
        return any(_folded_key(path[-1] or "") == word.keys[-1] for word in self._words)

    def word_in(self, path: Path) -> str | None:
        """The first of the words that the end of a path matches."""
        return next((text for text, word in zip(self.words, self._words, strict=True) if word.ends(path)), None)

    def _search(self, document: Decoded, parent: Tally) -> None:
        for key, value in document.items():
            tally = parent.children.get(key) or parent.children[None]
            for member in value if type(value) is list else (value,):
                if self._matches(member):
                    matches = self._values.setdefault(tally, ValueMatches(member))
                    matches.count += 1
                    label = _label_of(document, key)
                    if label and (label in matches.labels or len(matches.labels) < _MAX_LABELS):
                        matches.labels[label] += 1
                        matches.contents[label].add([document[label.content_key]])
            if tally.children:
                for subdocument in subdocuments([value]):
                    self._search(subdocument, tally)

    def _matches(self, member: Any) -> bool:
        kind = type(member)
        if kind is str:
            return self._texts.search(_folded(member)) is not None
        if kind is ObjectId:
            return self._texts.fullmatch(str(member)) is not None
        if kind is list:
            return any(map(self._matches, member))
        if kind is Decimal128:
            return as_float(member) in self._numbers
        return kind in (int, float, Int64) and member in self._numbers


def _label_of(document: Decoded, matched: str) -> Label | None:
    key = next((key for key in _LABEL_KEYS if type(document.get(key)) is str), None)
    content_key = next((key for key in _CONTENT_KEYS if key in document), None)
    if key is None or content_key is None or matched not in (key, content_key):
        return None
    return Label(key, document[key], content_key)


def _folded(text: str) -> str:
    return text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).casefold()


def _folded_key(key: str) -> str:
    return _SEPARATORS.sub("", _folded(key)) or key
