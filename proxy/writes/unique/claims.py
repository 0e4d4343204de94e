"""The keys that a written document may have in a unique index, as a filter for the documents that hold them."""

import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Final, NamedTuple

import bson

from proxy.indexes.stored_forms import requires_a_value
from proxy.writes.selection import chunks
from proxy.writes.unique.keys import UniqueKey
from rewriting.logic import value_tests
from rewriting.moves.conditions import Filter, every, operators_of, some
from rewriting.query.paths import split
from rewriting.query.prediction import Marker, index_keys

_MOST_DOCUMENTS: Final = 1000
_CLOCK_SKEW: Final = datetime.timedelta(hours=1)
_COMPARABLE: Final = (bool, int, str, type(None))


class Claim(NamedTuple):
    key: UniqueKey
    values: Mapping[str, list[Any]]
    """For each path of the key, but for those that may have any value."""

    @property
    def is_exact(self) -> bool:
        """Whether it names whole keys, each of which has at most one holder."""
        return len(self.values) == len(self.key.paths)

    @property
    def filter(self) -> Filter:
        """On current forms."""
        return every([*(_holding(path, values) for path, values in self.values.items()), *self.key.membership])

    @property
    def at_old_places(self) -> Filter | None:
        """A plainer filter, for whole keys without null that are only renamed: `{mail: {$in: ["a"]}}`."""
        combinations, values = self.key.old_combinations, list(self.values.values())
        if not (combinations and self.is_exact) or any(_is_null(each) for found in values for each in found):
            return None
        # Under `within`, each element may have its key at another place.
        if len(values) > 1 and any(move.within for move in self.key.moves.moves):
            return None
        branches = some(every(map(_holding, combination, values)) for combination in combinations)
        return every([branches, self.key.index.get("partialFilterExpression", {})])


def claim_of(key: UniqueKey, document: Any) -> Claim | None:
    """None if the document, which is a prediction, cannot be in the index."""
    values = {name: list(index_keys(document, path)) for name, path in key.paths.items()}
    if key.index.get("sparse") and all(each is Marker.MISSING for found in values.values() for each in found):
        return None
    for path, condition in (item for each in key.membership for item in each.items() if not item[0].startswith("$")):
        if not _may_pass(list(index_keys(document, split(path))), condition, "collation" in key.index):
            return None
    return Claim(key, {name: found for name, found in values.items() if Marker.UNKNOWN not in found})


def _may_pass(values: Sequence[Any], condition: Any, is_collated: bool) -> bool:
    operators = operators_of(condition)
    if all(value is Marker.MISSING for value in values):
        return not requires_a_value(condition)
    if all(value is None for value in values) and operators.get("$type") == "string":
        return False
    wanted = operators.get("$eq", Marker.UNKNOWN)
    if type(wanted) not in _COMPARABLE or (is_collated and isinstance(wanted, str)):
        return True
    is_certain = (type(value) in _COMPARABLE or isinstance(value, datetime.datetime) for value in values)
    return wanted in values or not all(is_certain)


def merged(claims: Sequence[Claim]) -> Iterator[Claim]:
    """Fewer that claim at least as much. Null is slow to search for, so those with a null stay apart."""
    if len(claims) == 1:
        yield claims[0]
        return
    alike: dict[tuple[Any, ...], list[Claim]] = {}
    for claim in claims:
        nulls = ((name, any(map(_is_null, found))) for name, found in claim.values.items())
        alike.setdefault((claim.key, *nulls), []).append(claim)
    for group in alike.values():
        for part in chunks(group, _MOST_DOCUMENTS, lambda each: len(repr(each.values))):
            values = {name: [value for each in part for value in each.values[name]] for name in part[0].values}
            yield Claim(part[0].key, values)


def _is_null(value: Any) -> bool:
    return value is None or value is Marker.MISSING


def _holding(path: str, values: Iterable[Any]) -> Filter:
    """A value that `$in` would take for a pattern or an operator, or that is not valid, claims its whole type."""
    listed: dict[bytes, Any] = {}
    tests: dict[str, Filter] = {}
    for value in values:
        if value is Marker.NOW:
            tests["date"] = {"$gte": datetime.datetime.now(datetime.UTC) - _CLOCK_SKEW}
            tests["timestamp"] = {"$type": "timestamp"}
        elif value_tests.is_regex(value):
            tests["regex"] = {"$type": "regex"}
        elif isinstance(value, Mapping) and next(iter(value), "").startswith("$"):
            tests["object"] = {"$type": "object"}
        else:
            value = None if value is Marker.MISSING else value
            try:
                listed[bson.encode({"": value})] = value
            except (bson.errors.BSONError, UnicodeError):
                tests["unreadable"] = {"$type": ["string", "object", "array"]}
    if listed:
        tests["listed"] = {"$in": list(listed.values())}
    return some({path: test} for test in tests.values())
