"""The values at one path: string prefixes, and the ranges of numbers and dates.

One thread writes while others read, so a reader must find the old claim or a wider one at every step.
"""

from __future__ import annotations

import datetime
import heapq
import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from operator import itemgetter
from typing import Any, Final, NamedTuple

from bson import DatetimeMS, Decimal128

from rewriting.logic.summary import Comparison
from summaries.base.documents import is_valid_text

PREFIX_LENGTH: Final = 5
_COMMON_PREFIXES: Final = 8
_FEW_STRINGS: Final = 6
_prefix_of: Final = itemgetter(slice(PREFIX_LENGTH))


class Span(NamedTuple):
    """Bounds as floats. Rounding keeps order, so a test that allows equality cannot exclude a stored value."""

    low: float
    high: float
    members: int

    def joined(self, other: Span | None) -> Span:
        if other is None:
            return self
        return Span(min(self.low, other.low), max(self.high, other.high), self.members + other.members)

    def matching(self, comparison: Comparison, value: float) -> int:
        low = self.low if comparison in ("$lt", "$lte") else max(value, self.low)
        high = self.high if comparison in ("$gt", "$gte") else min(value, self.high)
        if low > high:
            return 0
        share = (high - low + 1) / (self.high - self.low + 1)
        return max(1, round(self.members * share)) if math.isfinite(share) else self.members


def as_float(number: float | Decimal128) -> float:
    if isinstance(number, Decimal128):
        decimal = number.to_decimal()
        return math.nan if decimal.is_nan() else float(decimal)
    return float(number)


def as_milliseconds(date: datetime.datetime | DatetimeMS) -> float:
    return float(int(date if isinstance(date, DatetimeMS) else DatetimeMS(date)))


def span_of_dates(dates: Sequence[Any]) -> Span:
    try:
        return Span(as_milliseconds(min(dates)), as_milliseconds(max(dates)), len(dates))
    except TypeError:  # Some have a time zone and some have none.
        times = list(map(as_milliseconds, dates))
        return Span(min(times), max(times), len(times))


class Prefixes:
    """How many strings start with each prefix. Past a cap, only estimates are kept, which cannot rule a value out."""

    __slots__ = ("_ordered", "counts", "estimate", "total")

    def __init__(self) -> None:
        self.total = 0
        self.counts: Counter[str] | None = Counter()
        # The shares of the commonest prefixes, and the share of any other one.
        self.estimate: tuple[dict[str, float], float] | None = None
        self._ordered: tuple[list[str], list[int], bool] | None = None

    def add(self, strings: Sequence[str], cap: int) -> int:
        """Returns the change in the number of prefixes held."""
        counts = self.counts
        self.total += len(strings)
        if counts is None:
            return 0
        before = len(counts)
        if len(strings) <= _FEW_STRINGS:
            for string in strings:
                prefix = string[:PREFIX_LENGTH]
                counts[prefix] = counts.get(prefix, 0) + 1
        # URLs, dates and ids mostly share one prefix, and comparing strings is cheaper than slicing them.
        elif (prefix := _prefix_of(strings[0])) == _prefix_of(strings[-1]) and (
            _prefix_of(min(strings)) == _prefix_of(max(strings))
        ):
            counts[prefix] = counts.get(prefix, 0) + len(strings)
        else:
            counts.update(map(_prefix_of, strings))
        return self._growth(counts, before, cap)

    def merge(self, other: Prefixes, cap: int) -> int:
        """Returns the change in the number of prefixes held."""
        self.total += other.total
        counts = self.counts
        if counts is None:
            return 0
        if other.counts is not None:
            before = len(counts)
            counts.update(other.counts)
            return self._growth(counts, before, cap)
        self.estimate = other.estimate
        self.counts = self._ordered = None
        return self.size - len(counts)

    @property
    def size(self) -> int:
        return len(self.estimate[0] if self.estimate else self.counts or ())

    def _growth(self, counts: dict[str, int], before: int, cap: int) -> int:
        after = len(counts)
        return after - before if after <= cap or after == before else self._fall_back_to_estimate(counts) - before

    def _fall_back_to_estimate(self, counts: dict[str, int]) -> int:
        common = heapq.nlargest(min(_COMMON_PREFIXES, len(counts) // 2), counts.items(), key=itemgetter(1))
        others = (self.total - sum(count for _, count in common)) / (len(counts) - len(common))
        self.estimate = ({prefix: count / self.total for prefix, count in common}, others / self.total)
        self.counts = self._ordered = None
        return len(common)

    def matching(self, comparison: Comparison, value: str) -> int | None:
        prefix = value[:PREFIX_LENGTH]
        one_prefix = comparison == "$eq" or (comparison == "$prefix" and len(prefix) == PREFIX_LENGTH)
        counts = self.counts
        if counts is None:
            if not one_prefix or self.estimate is None:
                return None
            common, other = self.estimate
            return max(1, round(self.total * common.get(prefix, other)))
        if one_prefix:
            return counts.get(prefix, 0)
        prefixes, before, valid = self._in_order(counts)
        if not valid:  # Escaped bytes do not sort as MongoDB sorts them.
            return None
        start = 0 if comparison in ("$lt", "$lte") else bisect_left(prefixes, prefix)
        if comparison in ("$gt", "$gte"):
            return before[-1] - before[start]
        last = prefix.ljust(PREFIX_LENGTH, "\U0010ffff") if comparison == "$prefix" else prefix
        return before[bisect_right(prefixes, last)] - before[start]

    def _in_order(self, counts: dict[str, int]) -> tuple[list[str], list[int], bool]:
        ordered = self._ordered
        if ordered is None or len(ordered[0]) != len(counts):
            prefixes = sorted(dict(counts))
            before = list(accumulate(map(counts.__getitem__, prefixes), initial=0))
            ordered = self._ordered = (prefixes, before, is_valid_text("".join(prefixes)))
        return ordered
