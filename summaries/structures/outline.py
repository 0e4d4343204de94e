"""The depth and label summaries, which know nothing of where a key occurs."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from rewriting.logic import kinds
from rewriting.logic.summary import Comparison
from summaries.base.documents import Decoded, subdocuments
from summaries.structures.growing import MAX_HEIGHT, Allowance, GrowingSummary


def levels(documents: list[Decoded]) -> Iterator[list[Decoded]]:
    """The documents, then their subdocuments, and so on, for as long as any has a key."""
    while any(documents):
        yield documents
        documents = subdocuments(list(chain.from_iterable(map(dict.values, documents))))


@dataclass(frozen=True, slots=True)
class Level:
    """Any node at one depth."""

    height: int
    labels: Collection[str] | None = field(hash=False)
    count: int | None = field(default=None, compare=False)
    kinds: int = kinds.ANY
    bare: bool = True
    in_array: bool = True

    def child(self, key: str) -> Level | None:
        if self.height == 0 or (self.labels is not None and key not in self.labels):
            return None
        return Level(self.height - 1, self.labels)

    def keys(self) -> Collection[str] | None:
        return None if self.height else ()

    def matching(self, comparison: Comparison, value: object) -> None:
        return None


class Outline(GrowingSummary):
    """The greatest depth and, `with_labels`, the set of keys. With too many keys, only the depth is kept."""

    def __init__(self, budget: Allowance, *, with_labels: bool) -> None:
        super().__init__(budget)
        self._documents = 0
        self._height = 0
        self._labels: set[str] | None = set() if with_labels else None

    @property
    def root(self) -> Level:
        count = self._documents
        return Level(self._height, self._labels, count, kinds.OBJECT if count else 0, in_array=False)

    def state(self) -> Any:
        return self._documents, self._height, None if self._labels is None else list(self._labels)

    def _add(self, documents: list[Decoded]) -> None:
        height = 0
        labels: set[str] = set()
        for level in levels(documents):
            height += 1
            if self._labels is not None:
                labels.update(*level)
        self._merge((len(documents), height, labels))

    def _add_unreadable(self, count: int) -> None:
        self._merge((count, MAX_HEIGHT, None))

    def _merge(self, state: Any) -> None:
        documents, height, labels = state
        self._grew |= height > self._height or (documents > 0 and self._documents == 0)
        self._documents += documents
        self._height = max(self._height, height)
        if self._labels is None:
            return
        new = None if labels is None else set(labels) - self._labels
        if new is None or (new and len(new) > self.budget.paths):
            self._labels = None
            self._grew = True
            self.release()
        elif new:
            self._labels |= new
            self._grew = True
            self._spend(len(new), 0)
