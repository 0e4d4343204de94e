"""Statistics of a collection's paths, for a person who writes rules.

A summary keeps only what helps to prune a query. A census also counts each type, keeps the values of paths that have
few, and always lists the keys that it was told to look for, however many other keys it folds into one `*`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Final

from proxy.authoring.data_keys import Sibling, data_keys
from proxy.authoring.samples import Samples
from rewriting.logic import kinds
from rewriting.logic.summary import Comparison
from summaries.base.documents import Decoded, subdocuments

MAX_KEYS: Final = 500
"""The most keys listed below one path. Further ones are taken to be data, such as ids, and are counted together."""
_MAX_PATHS: Final = 100_000
_COMMON_SHARE: Final = 0.01
_MAX_STRINGS: Final = 200
_LONGEST_STRING: Final = 100

Path = tuple[str | None, ...]
"""None stands for all the keys that are counted together."""


@dataclass(eq=False, slots=True)
class Tally:
    """The statistics of one path. It can stand in for a `SummaryNode`, for the keys that its census looks for."""

    by_kind: Counter[int] = field(default_factory=Counter)
    children: dict[str | None, Tally] = field(default_factory=dict)
    example: Any = None
    samples: Samples = field(default_factory=Samples)
    documents: int = 0
    """How many documents have the path. Only `Census.count_documents` sets it."""
    strings: set[str] | None = field(default_factory=set)
    """All the strings, or None if they are many or long."""
    bare: bool = False
    in_array: bool = False
    height: int = 0
    absorbed: list[Tally] = field(default_factory=list)
    folded: set[str] = field(default_factory=set)
    """For a `*`, the keys that were listed before they were folded into it."""

    @property
    def count(self) -> int:
        return self.by_kind.total()

    @property
    def kinds(self) -> int:
        found = 0
        for kind in self.by_kind:
            found |= kind
        return found

    @property
    def types(self) -> dict[str, int]:
        """Counts by `$type` name, the commonest first."""
        return {_type_name(kind): count for kind, count in self.by_kind.most_common()}

    def child(self, key: str) -> Tally | None:
        return self.children.get(key)

    def keys(self) -> list[str] | None:
        return None if None in self.children else [key for key in self.children if key is not None]

    def matching(self, comparison: Comparison, value: object) -> int | None:
        absent = comparison == "$eq" and type(value) is str and self.strings is not None and value not in self.strings
        return 0 if absent else None

    def absorb(self, other: Tally) -> None:
        self.absorbed += [other, *other.absorbed]
        self.folded |= other.folded
        self.by_kind += other.by_kind
        self.example = other.example if self.example is None else self.example
        self.samples.merge(other.samples)
        self.strings = None
        self.bare |= other.bare
        self.in_array |= other.in_array
        self.height = max(self.height, other.height)
        for key, child in other.children.items():
            self.children.setdefault(key, Tally()).absorb(child)

    def at(self, path: Path) -> Tally | None:
        child = self.children.get(path[0]) if path else None
        return child.at(path[1:]) if child else None if path else self

    def outline(self) -> Tally:
        """The same paths, with nothing counted."""
        return Tally(children={key: child.outline() for key, child in self.children.items()}, folded=self.folded)

    def walk(self, path: Path = ()) -> Iterator[tuple[Path, Tally]]:
        """Every path below this one, parents first."""
        for key, child in sorted(self.children.items(), key=lambda item: (item[0] is None, item[0] or "")):
            yield (*path, key), child
            yield from child.walk((*path, key))


def _note_paths(tally: Tally, document: Decoded, present: set[Tally]) -> None:
    for key, value in document.items():
        if child := tally.children.get(key) or tally.children.get(None):
            present.add(child)
            for subdocument in subdocuments([value]) if child.children else ():
                _note_paths(child, subdocument, present)


def _fold(parent: Tally, key: str) -> None:
    rest = parent.children.setdefault(None, Tally())
    rest.absorb(parent.children.pop(key))
    rest.folded.add(key)


def _type_name(kind: int) -> str:
    current = kind & ~(kinds.SYMBOL | kinds.UNDEFINED | kinds.DB_POINTER | kinds.SCOPED_CODE)
    return "empty array" if kind == kinds.EMPTY else kinds.aliases(current)[0]


class Census:
    def __init__(self, looks_for: Callable[[str], bool], like: Tally | None = None) -> None:
        """With `like`, keys are folded as they are there, so that the two can be compared path by path."""
        self.root = like.outline() if like else Tally()
        self._looks_for = looks_for
        self._paths = 0

    def add(self, documents: list[Decoded]) -> None:
        self._add_column(self.root, documents)

    def count_documents(self, documents: list[Decoded]) -> None:
        """Counts, for each path, those of the added documents that have it."""
        for document in documents:
            present = {self.root}
            _note_paths(self.root, document, present)
            for tally in present:
                tally.documents += 1

    def recount_documents(self, batches: Iterable[list[Decoded]]) -> None:
        self.root.documents = 0
        for _, tally in self.root.walk():
            tally.documents = 0
        for documents in batches:
            self.count_documents(documents)

    @property
    def has_folded(self) -> bool:
        return any(tally.folded for _, tally in self.root.walk())

    def fold_rare_keys(self) -> None:
        """Below a path with more than `MAX_KEYS` keys, folds the rare listed keys too. Call it after the last `add`."""
        pending = [self.root]
        while pending:
            tally = pending.pop()
            if None in tally.children:
                least = max(2, tally.count * _COMMON_SHARE)
                for key, child in list(tally.children.items()):
                    if key is not None and child.count < least and not self._looks_for(key):
                        _fold(tally, key)
            pending += tally.children.values()

    def fold_data_keys(self) -> None:
        """Counts together the siblings that are data, such as dates or currencies. Call it after the last `add`."""
        self._fold_data_keys(self.root)

    def _fold_data_keys(self, tally: Tally) -> None:
        # From the leaves up, since two maps are alike only once their own keys are folded.
        for child in tally.children.values():
            self._fold_data_keys(child)
        siblings = {
            key: Sibling(child.count, child.kinds, frozenset(child.children))
            for key, child in tally.children.items()
            if key is not None
        }
        found = data_keys(siblings, tally.count, at_top=tally is self.root)
        if len(found := [key for key in found if not self._looks_for(key)]) > 1:
            for key in found:
                _fold(tally, key)
            self._fold_data_keys(tally.children[None])

    def _add_column(self, tally: Tally, values: list[Any]) -> None:
        members = [value for value in values if type(value) is not list]
        tally.bare |= bool(members)
        if len(members) < len(values):
            tally.in_array = True
            members += (member for value in values if type(value) is list for member in value)
            tally.by_kind += Counter({kinds.EMPTY: values.count([])})
        by_type: defaultdict[type, list[Any]] = defaultdict(list)
        for member in members:
            by_type[type(member)].append(member)
        for same in by_type.values():
            kind = kinds.kinds_of(same[0])
            tally.by_kind[kind] += len(same)
            if kind & kinds.OBJECT:
                self._add_subdocuments(tally, subdocuments(same))
            elif tally.example in (None, ""):
                tally.example = same[0] if same[0] is not None else tally.example
            tally.samples.add(same)
            if kind == kinds.TEXT and tally.strings is not None:
                tally.strings.update(same)
                if len(tally.strings) > _MAX_STRINGS or max(map(len, same)) > _LONGEST_STRING:
                    tally.strings = None

    def _add_subdocuments(self, tally: Tally, documents: list[Decoded]) -> None:
        columns: defaultdict[str, list[Any]] = defaultdict(list)
        for document in documents:
            for key, value in document.items():
                columns[key].append(value)
        for key, column in columns.items():
            child = tally.children[self._listed_as(tally, key)]
            self._add_column(child, column)
            tally.height = max(tally.height, child.height + 1)

    def _listed_as(self, tally: Tally, key: str) -> str | None:
        if key in tally.children:
            return key
        has_room = None not in tally.children and len(tally.children) < MAX_KEYS and self._paths < _MAX_PATHS
        listed = key if has_room or self._looks_for(key) else None
        if listed not in tally.children:
            tally.children[listed] = Tally()
            self._paths += 1
        return listed
