"""What every kind of summary can do, and the memory that they share."""

from __future__ import annotations

import itertools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Final, Protocol

from bson.raw_bson import RawBSONDocument

from rewriting.logic.summary import SummaryNode
from summaries.base.documents import Decoded, decode_batch

MAX_PATHS: Final = 100_000
MAX_PREFIXES: Final = 400_000
# No document that MongoDB stores nests deeper.
MAX_HEIGHT: Final = 255

_versions: Final = itertools.count()


@dataclass(slots=True)
class Allowance:
    """How many more paths (or labels) and prefixes the summaries of one name may hold together."""

    paths: int = MAX_PATHS
    prefixes: int = MAX_PREFIXES


class Watcher(Protocol):
    def see(self, documents: list[Decoded] | None) -> None:
        """Called on any thread before these documents are added. None means that unknown documents are added."""


class GrowingSummary(ABC):
    """A summary that documents can be added to, by one thread at a time, while any thread reads it.

    Claims are only ever widened, and `version` changes after they have been.
    """

    def __init__(self, budget: Allowance) -> None:
        self.budget = budget
        self.version = next(_versions)
        self.path_count = 0
        self.prefix_count = 0
        self._grew = False
        self._watchers: tuple[weakref.ref[Watcher], ...] = ()

    def watch(self, watcher: Watcher) -> None:
        """Shows the watcher every document that is added from now on, for as long as the watcher lives."""
        self._watchers = (*(each for each in self._watchers if each() is not None), weakref.ref(watcher))

    def _show(self, documents: list[Decoded] | None) -> None:
        for reference in self._watchers:
            if (watcher := reference()) is not None:
                watcher.see(documents)

    @property
    @abstractmethod
    def root(self) -> SummaryNode: ...

    def add(self, documents: Iterable[Mapping[str, Any]]) -> None:
        """Adds raw or decoded documents. Many at a time are much faster than one by one."""
        listed = list(documents)
        self.add_raw(b"".join(each.raw for each in listed if isinstance(each, RawBSONDocument)))
        self.add_decoded([dict(each) for each in listed if not isinstance(each, RawBSONDocument)])

    def add_raw(self, batch: bytes) -> None:
        """Adds concatenated BSON documents."""
        self.add_decoded(*decode_batch(batch))

    def add_decoded(self, documents: list[Decoded], unreadable: int = 0) -> None:
        """Adds documents, and allows for anything at all if there were `unreadable` ones."""
        self._show(None if unreadable else documents)
        if documents:
            self._add(documents)
        if unreadable:
            self._add_unreadable(unreadable)
        self._publish()

    def merge(self, state: Any) -> None:
        """Merges in another summary of the same kind, given as the result of its `state()`."""
        self._show(None)
        self._merge(state)
        self._publish()

    @abstractmethod
    def state(self) -> Any:
        """The summary as data that JSON can hold. It shares memory with the summary, so use it at once."""

    def release(self) -> None:
        """Gives this summary's share back to the budget, when the summary is no longer kept."""
        self._spend(-self.path_count, -self.prefix_count)

    @abstractmethod
    def _add(self, documents: list[Decoded]) -> None: ...

    @abstractmethod
    def _add_unreadable(self, count: int) -> None: ...

    @abstractmethod
    def _merge(self, state: Any) -> None: ...

    def _spend(self, paths: int, prefixes: int) -> None:
        self.path_count += paths
        self.prefix_count += prefixes
        self.budget.paths -= paths
        self.budget.prefixes -= prefixes

    def _publish(self) -> None:
        if self._grew:
            self._grew = False
            self.version = next(_versions)
