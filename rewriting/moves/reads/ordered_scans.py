"""A sort on moved keys, as one ordered index scan for each stored place. Exact only if all read the same moment."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Final

from rewriting.filters import quirks
from rewriting.filters.indexes import Index, serves
from rewriting.filters.ties import Ties
from rewriting.language.move_syntax import Path
from rewriting.logic import kinds
from rewriting.moves.conditions import ALWAYS, Filter, PathTest, every, none, operators_of, some, type_test
from rewriting.moves.expressions import NULLISH, STORED
from rewriting.moves.move_set import MoveGroup, Stage
from rewriting.moves.reads.layouts import KeyLayout, Location, without
from rewriting.moves.reads.pushdown import Conjunction, Pushdown, pushed_down, split
from rewriting.moves.reads.stored import StoredCollection
from rewriting.query.filters import NEVER
from rewriting.query.reach import read_by_filter

_MAX_BRANCHES: Final = 16
_FEW_GROUPS: Final = 4
"""With more stored forms than this, the rare ones are fetched by `_id`."""
_ABOVE_NULL: Final = STORED & ~(NULLISH | kinds.MIN_KEY | kinds.ARRAY)


class OrderedScan:
    """With a layout it has a branch for each stored form that occurs, and otherwise one for each that could."""

    def __init__(self, stored: StoredCollection, filter: Mapping[str, Any], sort: Mapping[str, int]) -> None:
        self._stored = stored
        self._moves = moves = stored.moves
        self._sort = sort
        self._conjunction = split(filter, moves)
        self._moved = [tuple(key.split(".")) for key in sort if moves.affect(key)]
        self._first = tuple(next(iter(sort)).split("."))
        self._pinned = self._moved

    @property
    def begins_with_keyless(self) -> bool:
        """Whether the documents that lack the sort key come first. Without a layout, finding those takes a scan."""
        return self._sort[".".join(self._first)] > 0 and self._has_keyless

    @property
    def is_in_closed_range(self) -> bool:
        ends = {name[:3] for test in self._conjunction.tests if test.path == self._first for name in test.operators}
        return ends >= {"$gt", "$lt"}

    @property
    def _has_keyless(self) -> bool:
        tests = self._conjunction.tests
        return self._first in self._moved and not any(each.path == self._first and each.needs_a_value for each in tests)

    def index(self, indexes: Sequence[Index]) -> list[str] | None:
        """If an index gives the order on the current keys, the keys before those, which the filter fixes."""
        fixed = self._fixed
        found = (_before_order(index["key"], self._sort, fixed) for index in indexes if not index.get("hidden"))
        prefix = max((each for each in found if each is not None), key=len, default=None)
        if prefix is None:
            return None
        pinned = [*self._moved, *(tuple(key.split(".")) for key in prefix if self._moves.affect(key))]
        for paths in (pinned, self._moved):
            if math.prod(len(self._moves.sources(path).places) for path in paths) <= _MAX_BRANCHES:
                self._pinned = paths
                return prefix
        return None

    def has_other_index(self, indexes: Sequence[Index]) -> bool:
        """Whether an equality that the ordered scan only tests could be searched for."""
        return any(serves(indexes, key) for key in self._fixed.difference(self.index(indexes) or (), self._sort))

    @property
    def _fixed(self) -> set[str]:
        plain = {key: operators_of(value) for key, value in self._conjunction.plain.items() if key[:1] != "$"}
        moved = {".".join(test.path): test.operators for test in self._conjunction.tests}
        return {key for key, operators in (plain | moved).items() if "$eq" in operators or "$in" in operators}

    def keys_to_locate(self) -> list[str]:
        """The moved keys of the sort, and those that the filter fixes before them in the index."""
        tests = {".".join(test.path) for test in self._conjunction.tests if test.needs_a_value}
        return [*(key for key in self.index(self._stored.indexes) or () if key in tests), *map(".".join, self._moved)]

    def by_layout(self, filter: Filter) -> tuple[list[tuple[Filter, dict[str, int]]], list[Any]] | None:
        """For each group of the layout, this filter narrowed to it and its sort. Also the `_id`s that are in none."""
        layout = self._stored.layout
        if layout is None or not set(map(".".join, self._moved)) <= layout.origins.keys():
            return None
        if not all(origin.always_moves for key in self._sort for origin in layout.origins.get(key, ())):
            return None
        listed, groups = list(layout.irregular), []
        for group, ids in layout.groups:
            if (narrowed := without(filter, layout.absent(group), layout.irregular)) is NEVER:
                continue
            located = [group[key] for key in self._sort if key in group]
            is_ordered = all(not each or not each.spelling or each.spelling.ceiling for each in located)
            if ids is not None and (None in located or not is_ordered or len(layout.groups) > _FEW_GROUPS):
                listed += ids
            elif is_ordered:
                groups.append((group, narrowed))
            else:
                return None
        if len(groups) > _MAX_BRANCHES:
            return None
        unlisted = quirks.hidden_nor({"_id": {"$in": listed}}) if listed else ALWAYS
        return [
            (every([narrowed, *self._membership(layout, group, narrowed), unlisted]), self._order(group))
            for group, narrowed in groups
        ], listed

    def _order(self, group: Mapping[str, Location | None]) -> dict[str, int]:
        return {each.path if (each := group.get(key)) else key: way for key, way in self._sort.items()}

    def _membership(self, layout: KeyLayout, group: Mapping[str, Location | None], filter: Filter) -> Iterator[Filter]:
        """Tests that a regular document is of this group."""
        for key, location in group.items():
            paths = [origin.path for origin in layout.origins[key]]
            if location is None or layout.repeats:
                earlier = paths[: paths.index(location.path)] if location else paths
                yield from (quirks.hidden_nor({path: quirks.HAS_A_VALUE}) for path in earlier)
            if location is None:
                continue
            path, spelling = location
            if (
                spelling
                and len({each[key] for each, _ in layout.groups if (one := each[key]) and one.path == path}) > 1
            ):
                yield {path: spelling.test}
            elif path not in filter or not PathTest((), operators_of(filter[path])).needs_a_value:
                # A mirror is sparse or partial. A multikey index gives no order once it has bounds.
                hides = path in layout.arrays and self._sort.get(key) == -1
                yield {path: {"$exists": True}}
                yield (
                    quirks.hidden_nor(quirks.hidden_nor({path: quirks.HAS_A_VALUE}))
                    if hides
                    else {path: quirks.HAS_A_VALUE}
                )

    def _choices(self) -> Iterator[dict[Path, int]]:
        """Each choice of one place for every key that a branch fixes."""
        numbers = (reversed(range(len(self._moves.sources(path).places))) for path in self._pinned)
        return (dict(zip(self._pinned, each, strict=True)) for each in itertools.product(*numbers))

    def streams(self) -> list[list[Stage]]:
        """Pipelines that each give current forms in order, with MongoDB's own sort keys. None may be converted."""
        whole, layout = self._whole, self._stored.layout
        branches, listed = self.by_layout(whole.stored) or ([], [])
        if listed or layout is None or any(each.move for key in self._sort for each in layout.origins.get(key, ())):
            return []
        current = [*self._moves.encoded, {"$match": whole.recheck}]
        return [[{"$match": filter}, {"$sort": order}, *current] for filter, order in branches]

    @property
    def _whole(self) -> Pushdown:
        return pushed_down(self._conjunction, self._moves, (), self._stored.inverter)

    @property
    def exact_filter(self) -> Filter | None:
        """The filter on stored keys, if it needs no second test after the moves."""
        whole = self._whole
        return None if whole.recheck else whole.stored

    def first(self, count: int, ties: Ties | None) -> tuple[list[Stage], list[MoveGroup]]:
        """Stages that give the first documents in order, and the moves that they apply."""
        moves, whole, collection = self._moves, self._whole, self._stored.name
        applied = moves.groups_of({*(path[0] for path in self._moved), *read_by_filter(whole.recheck)})
        current = [stage for group in applied for stage in group.encoded]
        total = ties.total(self._sort) if ties else quirks.total_order(self._sort)
        first: list[Stage] = [{"$sort": total}, {"$limit": count}]
        noting, forgetting = (ties.noting, ties.forgetting) if ties else ([], [])
        doubt = some(moves.sources(path).in_doubt for path in self._pinned)
        # Without a recheck the moves are written once, after the union, which saves MongoDB more time than it costs.
        grouped = self.by_layout(whole.stored)
        inside = bool(whole.recheck) or (bool(grouped[1]) if grouped else doubt is not NEVER)

        def branch(filter: Pushdown, order: Mapping[str, int], *, is_alone: bool = False) -> list[Stage]:
            checked = [*current, *([{"$match": filter.recheck}] if filter.recheck else [])] if inside else []
            sorting = ties.sorting(order) if ties else [{"$sort": order}]
            looking_up = ties.looking_up(collection, order) if ties and not is_alone else []
            return [{"$match": filter.stored}, *sorting, *checked, {"$limit": count}, *looking_up]

        def unordered(stored: Filter, also: Filter = ALWAYS) -> list[Stage]:
            recheck = every([whole.recheck, also])
            return [
                {"$match": every([whole.stored, stored])},
                *noting,
                *current,
                *([{"$match": recheck}] * bool(recheck)),
                *first,
            ]

        def merged(branches: Sequence[list[Stage]], *more: Stage) -> list[Stage]:
            united = [*branches[0], *(_union(collection, each) for each in branches[1:]), *([] if inside else current)]
            return [*united, *more, *(first if ties else [*quirks.stable_sort(self._sort), {"$limit": count}])]

        if ties and grouped and len(grouped[0]) == 1 and not grouped[1]:
            only = branch(Pushdown(grouped[0][0][0], whole.recheck), grouped[0][0][1], is_alone=True)
            return [*only, *forgetting, *([] if inside else current)], applied
        if grouped and (grouped[0] or grouped[1]):
            branches = [branch(Pushdown(filter, whole.recheck), order) for filter, order in grouped[0]]
            branches += [unordered({"_id": {"$in": grouped[1]}})] if grouped[1] else []
            return [*merged(branches), *forgetting], applied
        inside = bool(whole.recheck) or doubt is not NEVER
        branches = [branch(*self._branch(choice, doubt)) for choice in self._choices()]
        if doubt is not NEVER:
            branches.insert(0, unordered(doubt))
        keyless = (
            [_union(collection, unordered(every([none([doubt]), self._keyless()])))] if self.begins_with_keyless else []
        )
        stages = merged(branches, *keyless)
        if self._has_keyless and not self.begins_with_keyless:
            # These sort last, and MongoDB does not begin a `$unionWith` once the limit after it is reached.
            high = self._above_null()
            stages += [{"$match": high}, _union(collection, unordered(ALWAYS, none([high]))), {"$limit": count}]
        return [*stages, *forgetting], applied

    def _branch(self, choice: Mapping[Path, int], doubt: Filter) -> tuple[Pushdown, dict[str, int]]:
        """The documents that have each pinned key at one place."""
        stored, others, owned = [none([doubt])], [], set()
        for test in self._conjunction.tests:
            if test.path in choice and (cases := self._moves.sources(test.path).cases(test)):
                stored.append(cases[choice[test.path]])
                owned.add(test.path)
            else:
                others.append(test)
        for path, number in choice.items():
            if path == self._first and self._has_keyless:
                stored.append(self._valued(number))
            elif path not in owned:
                stored.append(self._moves.sources(path).owners[number])
        rest = pushed_down(
            Conjunction(self._conjunction.plain, others, self._conjunction.others),
            self._moves,
            (),
            self._stored.inverter,
        )
        places = {".".join(path): ".".join(self._moves.sources(path).places[number]) for path, number in choice.items()}
        order = {places.get(key, key): direction for key, direction in self._sort.items()}
        return Pushdown(every([*stored, rest.stored]), rest.recheck), order

    def _valued(self, number: int) -> Filter:
        """The documents with a value at this place. The `$expr` skips the index's nulls, which are all the others."""
        sources = self._moves.sources(self._first)
        place = sources.places[number]
        bound = [PathTest(place, {"$exists": True}).filter, PathTest(place, {"$gt": None}, True).filter]
        if bound[1] and any(index.get("sparse") and ".".join(place) in index["key"] for index in self._stored.indexes):
            # A sparse index has few nulls to skip, and MongoDB would not use it for a bare comparison with null.
            bound[1] = {"$expr": {"$not": [{"$lte": [f"${'.'.join(place)}", None]}]}}
        return every([*bound, sources.owners_given_a_value[number]])

    def _keyless(self) -> Filter:
        places = self._moves.sources(self._first).places
        valued = none(map(self._valued, range(len(places))))
        if any(len(place) > 1 for place in places[:1]):
            return valued
        return every([PathTest(places[0], {"$lte": None}, True).filter, valued])

    def _above_null(self) -> Filter:
        """A filter for the documents whose first sort key has a member that sorts above null."""
        nested = PathTest(self._first, {"$elemMatch": {"$type": "array"}})
        return some([type_test(self._first, _ABOVE_NULL).filter, nested.filter])


def _union(collection: str, stages: list[Stage]) -> Stage:
    return {"$unionWith": {"coll": collection, "pipeline": stages}}


def _before_order(key: Mapping[str, Any], sort: Mapping[str, int], fixed: set[str]) -> list[str] | None:
    names = list(key)
    prefix = list(itertools.takewhile(lambda name: name in fixed and name not in sort, names))
    ordered = names[len(prefix) : len(prefix) + len(sort)]
    if ordered != list(sort) or any(isinstance(key[name], str) for name in ordered):
        return None
    return prefix if len({(key[name] > 0) == (sort[name] > 0) for name in ordered}) == 1 else None
