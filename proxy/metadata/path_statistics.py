"""At which of its stored paths each document keeps a key.

Most documents have one scalar at one path, and for them a condition or a sort on the key is one on that path. A scan
lists the exceptions, and from then on a recorder is shown each document that enters the collection's summaries. So the
statistics are true of every summary snapshot that is requested after the scan has ended.
"""

from __future__ import annotations

import datetime
import threading
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, Final

from bson import Binary, DBRef, Int64, ObjectId

from rewriting.filters.sources import KeySource
from rewriting.moves.spellings import SPELLINGS
from summaries.base.documents import Decoded, is_valid_text

Keys = tuple[tuple[KeySource, ...], ...]
"""The stored paths of each key that is recorded."""
StoredPaths = tuple[str | None, ...]
"""For each key, the first of its paths that holds its value, or None if it has none but null.

A path whose value is converted is followed by `SPELLED` and the name of the spelling."""
SPELLED: Final = "\0"

_MOST_IRREGULAR: Final = 10_000
_MOST_LISTED: Final = 100
_PLAIN_IDS: Final = frozenset({ObjectId, int, Int64, float, bool, bytes, Binary, datetime.datetime})
_EMPTY_TYPES: Final = ("null", "undefined")
_NESTED: Final = object()
_MISSING: Final = object()


@dataclass(frozen=True, slots=True)
class PathStatistics:
    """They may list groups and documents that no longer exist, but leave out none that do."""

    keys: Keys
    groups: Mapping[StoredPaths, Sequence[Any] | None]
    """The regular documents, grouped by the paths that hold their keys, with the `_id`s of each small group."""
    irregular: Sequence[Any]
    """The `_id`s of the documents with an array, a subdocument, an odd spelling or two different values for a key."""
    repeats: bool
    """Whether a document may hold one value at two of a key's paths."""
    arrays: Set[str]
    """The paths that may hold an array or lead through one, so that their indexes may be multikey."""


class _Ids:
    """A set of `_id`s that gives up when there are too many, or one that might not be encoded as it is stored."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.found: dict[str, Any] | None = {}

    def add(self, ids: Iterable[Any]) -> bool:
        """Returns whether anything has changed."""
        if self.found is None:
            return False
        before = len(self.found)
        for each in ids:
            self.found[repr(each)] = each
            if len(self.found) > self._most or not is_plain_id(each):
                self.found = None
                return True
        return len(self.found) > before

    @property
    def listed(self) -> list[Any] | None:
        return None if self.found is None else list(self.found.values())


def is_plain_id(value: object) -> bool:
    """Whether a decoded `_id` finds its document again."""
    if type(value) is dict:
        return all(is_valid_text(key) and key[:1] != "$" and is_plain_id(each) for key, each in value.items())
    return type(value) in _PLAIN_IDS or (type(value) is str and is_valid_text(value))


class PathRecorder:
    """Implements `summaries.structures.growing.Watcher`."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._steps = [[source.path.split(".") for source in sources] for sources in keys]
        self._lock = threading.Lock()
        self._groups: dict[StoredPaths, _Ids] = {}
        self._irregular = _Ids(_MOST_IRREGULAR)
        self._repeats = False
        self._arrays: set[str] = set()
        self._known: PathStatistics | None = None
        self.lost = False
        """Whether the recorder has missed documents or met too many irregular ones, and so gives no statistics."""

    @property
    def path_statistics(self) -> PathStatistics | None:
        with self._lock:
            if self._known is None and not self.lost:
                groups = {stored_at: ids.listed for stored_at, ids in sorted(self._groups.items(), key=repr)}
                self._known = PathStatistics(
                    self._keys, groups, self._irregular.listed or [], self._repeats, {*self._arrays}
                )
            return None if self.lost else self._known

    def see(self, documents: list[Decoded] | None) -> None:
        if documents is None:
            self.lost = True
        for document in () if self.lost else documents or ():
            values = [[_value_at(document, steps) for steps in paths] for paths in self._steps]
            types = [list(map(_type_name, *each)) for each in zip(values, self._keys, strict=True)]
            self._note(types, map(_differ, values), [document.get("_id")])

    @property
    def pipeline(self) -> list[dict[str, Any]]:
        """Groups a collection by what `see_group` needs. Run it under the simple collation."""
        group: dict[str, Any] = {}
        for number, sources in enumerate(self._keys):
            values = [{"$ifNull": [f"${source.path}", None]} for source in sources]
            group[f"types{number}"] = list(map(_type_expression, sources))
            group[f"differ{number}"] = {"$gt": [{"$size": {"$setUnion": [[None, *values]]}}, 2]}
        return [{"$group": {"_id": group, "ids": {"$firstN": {"input": "$_id", "n": _MOST_IRREGULAR + 1}}}}]

    def see_group(self, group: Mapping[str, Any]) -> None:
        numbers, found = range(len(self._keys)), group["_id"]
        self._note([found[f"types{n}"] for n in numbers], [found[f"differ{n}"] for n in numbers], group["ids"])

    def _note(self, types: Sequence[Sequence[str]], differ: Iterable[bool], ids: Sequence[Any]) -> None:
        stored_at: list[str | None] = []
        arrays: list[str] = []
        regular, repeats = not any(differ), False
        for sources, names in zip(self._keys, types, strict=True):
            pairs = list(zip(sources, names, strict=True))
            holding = [
                source.path + name * name.startswith(SPELLED)
                for source, name in pairs
                if name != "missing" and name not in _EMPTY_TYPES
            ]
            null_member = any(name in _EMPTY_TYPES and not source.values_only for source, name in pairs)
            regular &= "array" not in names and "object" not in names and not (holding and null_member)
            arrays += [source.path for source, name in pairs if name == "array"]
            repeats |= len(holding) > 1
            stored_at.append(holding[0] if holding else None)
        with self._lock:
            if regular and tuple(stored_at) not in self._groups:
                self._groups[tuple(stored_at)] = _Ids(_MOST_LISTED)
            if (self._groups[tuple(stored_at)] if regular else self._irregular).add(ids):
                self._known = None
            if not self._arrays.issuperset(arrays):
                self._arrays.update(arrays)
                self._known = None
            if regular and repeats and not self._repeats:
                self._repeats, self._known = True, None
            self.lost |= self._irregular.found is None


def _value_at(document: Decoded, steps: Sequence[str]) -> object:
    value: object = document
    for step in steps:
        if type(value) is not dict:
            return _NESTED if isinstance(value, list | DBRef) else _MISSING
        value = value.get(step, _MISSING)
    return value


def _type_expression(source: KeySource) -> object:
    """`_type_name` in a pipeline."""
    value = f"${source.path}"
    if source.function is None:
        return {"$type": value}
    is_no_scalar = {"$in": [{"$type": value}, ["missing", "array", *_EMPTY_TYPES]]}
    branches = [{"case": each.holds(value), "then": SPELLED + each.name} for each in SPELLINGS[source.function]]
    return {"$switch": {"branches": [{"case": is_no_scalar, "then": {"$type": value}}, *branches], "default": "object"}}


def _type_name(value: object, source: KeySource) -> str:
    """As `$type` would name it, as far as that matters here. An odd spelling is as irregular as a subdocument."""
    if value is _NESTED or isinstance(value, list):
        return "array"
    if isinstance(value, dict | DBRef):
        return "object"
    if value is _MISSING or value is None:
        return "null" if value is None else "missing"
    if source.function is None:
        return "value"
    return next((SPELLED + each.name for each in SPELLINGS[source.function] if each.fits(value)), "object")


def _differ(values: Sequence[object]) -> bool:
    held = [value for value in values if value is not _MISSING and value is not None]
    return any(type(value) is not type(held[0]) or value != held[0] for value in held[1:])
