"""The path summary, with or without values.

A batch is added column by column: all the values of one path are gathered, and then examined by loops that run in C.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, Final

from bson import DatetimeMS

from rewriting.logic import kinds
from summaries.base.documents import Decoded, columns_of, subdocuments
from summaries.structures import data_keys
from summaries.structures.growing import MAX_HEIGHT, MAX_PREFIXES, Allowance, GrowingSummary
from summaries.structures.nodes import PathNode
from summaries.structures.outline import levels
from summaries.structures.values import Prefixes, Span, as_float, span_of_dates

MAX_KEYS: Final = 2_000
"""A path with more keys below it is taken to use data as keys."""
MAX_PATH_PREFIXES: Final = 16_384
"""Enough for the names of people. It shrinks with the budget, so that a few such paths cannot crowd out the rest."""
_PREFIXES_WHEN_TIGHT: Final = 2_048
_PREFIXES_WHEN_SHORT: Final = 8
_LONGEST_KEY: Final = 512


class PathSummary(GrowingSummary):
    def __init__(self, budget: Allowance, *, with_values: bool) -> None:
        super().__init__(budget)
        self._root = PathNode()
        self._with_values = with_values

    @property
    def root(self) -> PathNode:
        return self._root

    def _add(self, documents: list[Decoded]) -> None:
        self._add_column(self._root, documents)

    def _add_unreadable(self, count: int) -> None:
        self._claim(self._root, kinds.OBJECT, True, False, MAX_HEIGHT)
        self._root.count += count
        self._widen(self._root, set())

    def _add_column(self, node: PathNode, values: Sequence[Any]) -> None:
        """Adds the values that some documents hold at one path."""
        types = set(map(type, values)) if len(values) > 1 else {type(values[0])}
        found = 0
        if list in types or tuple in types:
            arrays = values if len(types) == 1 else [each for each in values if type(each) in (list, tuple)]
            if not node.in_array or (arrays is not values and not node.bare):
                self._claim(node, 0, arrays is not values, True, 0)
            if not all(arrays):
                found = kinds.EMPTY
                node.count += len(arrays) - sum(map(bool, arrays))
            bare = [] if arrays is values else [each for each in values if type(each) not in (list, tuple)]
            values = [*bare, *chain.from_iterable(arrays)]
            types = set(map(type, values))
        elif not node.bare:
            node.bare = self._grew = True
        node.count += len(values)
        members: Sequence[Any]
        for member_type in types:
            members = values if len(types) == 1 else [each for each in values if type(each) is member_type]
            if member_type is str:
                found |= kinds.TEXT
                if self._with_values:
                    self._add_strings(node, members)
            elif member_type is dict:
                found |= kinds.OBJECT
                self._add_subdocuments(node, members)
            else:
                found |= self._add_others(node, members)
        if found & ~node.kinds:
            node.kinds |= found
            self._grew = True

    def _add_subdocuments(self, node: PathNode, documents: Sequence[Decoded]) -> None:
        height = node.height
        children = node.children or {}
        unlisted: list[Any] = []
        for key, column in columns_of(documents).items():
            child = children.get(key)
            if child is None:
                child = self._new_child(node, key)
                children = node.children or {}
            if child is None:
                unlisted += column
                continue
            before = self.path_count
            self._add_column(child, column)
            if self.path_count > before:
                children = self._widen_if_keys_are_data(node, self.path_count - before)
            if child.height >= height:
                height = child.height + 1
        if unlisted:
            height = max(height, 1 + sum(1 for _ in levels(subdocuments(unlisted))))
        if height > node.height:
            node.height = height
            self._grew = True

    def _add_strings(self, node: PathNode, strings: Sequence[str]) -> None:
        if node.prefixes is None:
            node.prefixes = Prefixes()
        if added := node.prefixes.add(strings, self._prefix_cap):
            self._spend(0, added)

    @property
    def _prefix_cap(self) -> int:
        left = self.budget.prefixes
        if left > MAX_PREFIXES // 2:
            return MAX_PATH_PREFIXES
        return _PREFIXES_WHEN_TIGHT if left > 0 else _PREFIXES_WHEN_SHORT

    def _add_others(self, node: PathNode, members: Sequence[Any]) -> int:
        """Adds members of one Python type, and returns their kinds."""
        first = members[0]
        found = kinds.kinds_of(first)
        if found & kinds.OBJECT:
            self._add_subdocuments(node, subdocuments(members))
        elif found & (kinds.INT | kinds.LONG):
            low, high = min(members), max(members)
            if type(first) is int and not -(2**31) <= low <= high < 2**31:
                found = kinds.INT | kinds.LONG
            if self._with_values:
                node.numbers = Span(float(low), float(high), len(members)).joined(node.numbers)
        elif not self._with_values:
            pass
        elif found & kinds.NUMBER:
            floats = members if found == kinds.DOUBLE else map(as_float, members)
            if numbers := [number for number in floats if not math.isnan(number)]:
                node.numbers = Span(min(numbers), max(numbers), len(numbers)).joined(node.numbers)
            node.nans += len(members) - len(numbers)
        elif isinstance(first, datetime.datetime | DatetimeMS):
            node.dates = span_of_dates(members).joined(node.dates)
        elif found & kinds.TEXT:
            self._add_strings(node, members)
        return found

    def _new_child(self, node: PathNode, key: str) -> PathNode | None:
        # A widened node may already have skipped this key, so a new child would miss the earlier values.
        if node.widened:
            return None
        children = node.children
        if children is None:
            children = node.children = {}
        if len(children) >= MAX_KEYS or data_keys.are_numbered(children):
            self._widen(node, data_keys.worth_keeping(node))
        elif self.budget.paths <= 0 or len(key) > _LONGEST_KEY:
            self._widen(node, set(children))
        else:
            child = children[key] = PathNode()
            self.path_count += 1
            self.budget.paths -= 1
            return child
        return None

    def _widen_if_keys_are_data(self, node: PathNode, added: int) -> dict[str, PathNode]:
        """Widens a node whose keys turn out to multiply paths, before they have used up the budget."""
        node.unchecked_paths += added
        if node.unchecked_paths >= data_keys.MANY_PATHS:
            node.unchecked_paths = 0
            if data_keys.repeat_one_shape(node):
                self._widen(node, data_keys.worth_keeping(node))
        return node.children or {}

    def _widen(self, node: PathNode, kept: set[str]) -> None:
        """Lets `node` have any key, and forgets what it knows of all but the `kept` ones."""
        children = node.children or {}
        dropped = [child for key, child in children.items() if key not in kept]
        if node.widened and not dropped:
            return
        node.height = max(node.height, 1, *(child.height + 1 for child in dropped))
        node.widened = self._grew = True
        node.children = {key: child for key, child in children.items() if key in kept}
        for _, below in chain.from_iterable(child.walk() for child in dropped):
            self._spend(-1, -below.prefixes.size if below.prefixes else 0)

    def _claim(self, node: PathNode, found: int, bare: bool, in_array: bool, height: int) -> None:
        if found & ~node.kinds or bare > node.bare or in_array > node.in_array or height > node.height:
            node.kinds |= found
            node.bare |= bare
            node.in_array |= in_array
            node.height = max(node.height, height)
            self._grew = True

    def state(self) -> Any:
        return _state_of(self._root)

    def _merge(self, state: Any) -> None:
        self._merge_node(self._root, state)

    def _merge_node(self, node: PathNode, state: Any) -> None:
        found, bare, in_array, height, count, widened, nans, numbers, dates, strings, children = state
        self._claim(node, found, bare, in_array, height)
        node.count += count
        node.nans += nans
        if numbers:
            node.numbers = Span(*numbers).joined(node.numbers)
        if dates:
            node.dates = Span(*dates).joined(node.dates)
        if strings:
            other = Prefixes()
            other.total, other.counts, other.estimate = strings
            node.prefixes = node.prefixes or Prefixes()
            self._spend(0, node.prefixes.merge(other, self._prefix_cap))
        for key, below in children.items():
            if child := (node.children or {}).get(key) or self._new_child(node, key):
                before = self.path_count
                self._merge_node(child, below)
                self._widen_if_keys_are_data(node, self.path_count - before)
        if widened:
            self._widen(node, set(children))


def _state_of(node: PathNode) -> Any:
    prefixes = node.prefixes
    return (
        *(node.kinds, node.bare, node.in_array, node.height, node.count, node.widened, node.nans),
        node.numbers and tuple(node.numbers),
        node.dates and tuple(node.dates),
        prefixes and (prefixes.total, prefixes.counts, prefixes.estimate),
        {key: _state_of(child) for key, child in (node.children or {}).items()},
    )
