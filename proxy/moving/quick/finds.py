"""What to ask MongoDB for a short `find`, and what to make of its documents. No I/O."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final

from proxy.mongo import raw
from proxy.mongo.operation import Command
from proxy.moving.quick.ordering import SortOrder
from proxy.moving.quick.renaming import Fields, Renamer, Unusual, document_of, element_at, fields_of, only_renames
from rewriting.filters.indexes import SORT, serves
from rewriting.language.move_syntax import Path
from rewriting.moves.conditions import Filter, PathTest, every, operators_of
from rewriting.moves.reach import EVERY_KEY, read_by_filter
from rewriting.moves.reads.ordered_scans import OrderedScan
from rewriting.moves.reads.stored import StoredCollection
from rewriting.moves.scan_order import unguarded
from rewriting.moves.sources import Sources

MOST_DOCUMENTS: Final = 500
_MOST_SORTED: Final = 100
"""How many matches are sorted here, rather than found in order by a walk."""
_NO_VALUE: Final = (raw.NULL, raw.UNDEFINED)


@dataclass(frozen=True)
class QuickFind:
    """The plan for all finds that differ only in their filters' values, skips and limits."""

    stored: StoredCollection
    moved: Mapping[str, Sources]
    """The filter's keys that moves affect."""
    renamer: Renamer
    projection: Mapping[str, Any]
    unwanted: Sequence[bytes]
    sort: Mapping[str, int]
    order: SortOrder | None
    """Set if the sort is on a moved key."""
    can_walk: bool
    prefers_walk: bool

    @classmethod
    def of(
        cls, stored: StoredCollection, filter: Filter, projection: Mapping[str, Any], sort: Mapping[str, Any]
    ) -> QuickFind | None:
        moves = stored.moves
        if stored.view or any(key.startswith("$") for key in (*filter, *sort)):
            return None
        if not all(type(way) is int and way in (1, -1) for way in sort.values()):
            return None
        if not all(type(on) in (int, bool) and "$" not in key for key, on in projection.items()):
            return None
        moved = {key: moves.sources(tuple(key.split("."))) for key in filter if moves.affect(key)}
        moved_sort = [key for key in sort if moves.affect(key)]
        if any(each.doubts for each in moved.values()) or (moved_sort and any("." in key for key in sort)):
            return None
        tops = {key: key.partition(".")[0] for key in projection}
        switches = {bool(on) for key, on in projection.items() if key != "_id" or len(projection) == 1}
        includes = switches == {True}
        read = {*read_by_filter(filter), *(sort if moved_sort else ())}
        groups = moves.groups_of(read | set(tops.values()) if includes else {EVERY_KEY})
        if not groups or len(switches) > 1 or not all(only_renames(move) for group in groups for move in group.moves):
            return None
        needed = {key for group in groups for key in group.keys} | ({*sort, "_id"} if moved_sort else set())
        if any(key != top and top in needed for key, top in tops.items()):
            return None
        sent = {key: on for key, on in projection.items() if key not in needed and (includes or not on)}
        if includes:
            sent |= dict.fromkeys(sorted(needed), 1)
        unwanted = [key.encode() for key in needed if not projection.get(key, key == "_id" or not includes)]
        can_walk, prefers_walk = _walks(stored, filter, sort) if moved_sort else (False, False)
        renamer = Renamer(move for group in groups for move in group.moves)
        order = SortOrder(sort) if moved_sort else None
        return cls(stored, moved, renamer, sent, unwanted, sort, order, can_walk, prefers_walk)

    @cached_property
    def key(self) -> Sources:
        return self.stored.moves.sources((next(iter(self.sort)),))

    def tests(self, filter: Filter) -> dict[str, PathTest] | None:
        """None if a document could match without holding a value at one of the places."""
        found = {key: PathTest(each.places[0], operators_of(filter[key])) for key, each in self.moved.items()}
        return found if all(test.needs_a_value for test in found.values()) else None

    def _matching(self, filter: Filter, tests: Mapping[str, PathTest], *, but: str = "") -> list[Filter]:
        if not tests:
            return [filter]
        parts = [{key: value for key, value in filter.items() if key not in tests}]
        return parts + [
            unguarded(test, self.moved[key].places, self.stored.indexes) for key, test in tests.items() if key != but
        ]

    def _find(self, filter: Filter, sort: Mapping[str, int], limit: int) -> Command:
        command = {"find": self.stored.name, "filter": filter, "limit": limit}
        optional = {"sort": sort, "projection": self.projection, "batchSize": limit > 1 and limit + 1}
        return command | {name: value for name, value in optional.items() if value}

    def whole(self, filter: Filter, tests: Mapping[str, PathTest], count: int) -> Command:
        """For the first `count` matches, or all if that is 0. It asks for one too many where it needs all."""
        if self.order:
            return self._find(every(self._matching(filter, tests)), {}, _MOST_SORTED + 1)
        return self._find(every(self._matching(filter, tests)), self.sort, count or MOST_DOCUMENTS + 1)

    def from_whole(self, documents: Sequence[bytes], count: int) -> list[bytes]:
        if (self.order or not count) and len(documents) > (_MOST_SORTED if self.order else MOST_DOCUMENTS):
            raise Unusual
        if self.order:
            return list(
                map(self._presented, sorted(map(self._current, documents), key=self.order.key)[: count or None])
            )
        changes = self.renamer.may_rename
        return [self._presented(self._current(each)) if self.unwanted or changes(each) else each for each in documents]

    def branches(self, filter: Filter, tests: Mapping[str, PathTest], count: int) -> list[Command]:
        """One for each place of the sort key, the current one last. An ascending one skips the nulls."""
        (key, way), *others = self.sort.items()
        rest, commands = self._matching(filter, tests, but=key), []
        for place in reversed(self.key.places):
            test = tests.get(key) or PathTest(place, {"$ne": None} if way > 0 else {})
            commands.append(
                self._find(every([test.at(place).filter, *rest]), {".".join(place): way, **dict(others)}, count)
            )
        return commands

    def from_branches(self, batches: Sequence[Sequence[bytes]], count: int, *, complete: bool) -> list[bytes]:
        """`complete` says that every match has a value for the sort key."""
        assert self.order
        branches = map(self._holding, batches, reversed(self.key.places))
        found = list(itertools.islice(self.order.merged(branches), count))
        if len(found) < count and not complete:
            raise Unusual
        return list(map(self._presented, found))

    def _holding(self, documents: Sequence[bytes], place: Path) -> Iterator[Fields]:
        """Up to the first that has no value at the place, where a descending walk has run out of them."""
        path = tuple(map(str.encode, place))
        for document in documents:
            element = element_at(fields := fields_of(document), path)
            if element is None or element[0] in _NO_VALUE:
                return
            self.renamer.rename(fields)
            yield fields

    def _current(self, document: bytes) -> Fields:
        self.renamer.rename(fields := fields_of(document))
        return fields

    def _presented(self, fields: Fields) -> bytes:
        for name in self.unwanted:
            fields.pop(name, None)
        return document_of(fields)


def _walks(stored: StoredCollection, filter: Filter, sort: Mapping[str, int]) -> tuple[bool, bool]:
    """Whether each place has a full index in the order, and whether no other index would find the matches."""
    (first, *others), moves = sort, stored.moves
    walker, key = OrderedScan(moves, filter, sort), moves.sources((first,))
    prefix = walker.index(stored.indexes)
    if prefix is None or key.doubts or any(map(moves.affect, (*prefix, *others))):
        return False, False
    full = [index for index in stored.indexes if not (index.get("sparse") or index.get("partialFilterExpression"))]
    for place in map(".".join, key.places):
        if not (
            serves(full, place, SORT) or any(list(each["key"])[: len(prefix) + 1] == [*prefix, place] for each in full)
        ):
            return False, False
    return True, not walker.has_other_index(stored.indexes)
