"""One order for the documents that a sort leaves tied, so that pages read by different plans do not overlap.

It is the order of the application's own index: by that index's further keys, and then by record id. A document keeps
its record id when its stored form changes.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, Final

from rewriting.filters.indexes import Index

RECORD_ID: Final = "__mongoreason_record"
_META: Final = {RECORD_ID: {"$meta": "recordId"}}

Stages = list[dict[str, Any]]


@dataclass(frozen=True, slots=True)
class Ties:
    further: Mapping[str, int]
    """The index's keys after those of the sort."""
    way: int
    """1 if the index is scanned forwards, and -1 if backwards."""
    by_id: bool
    """Whether `_id` takes the place of the record id. mongos does not merge its shards' ties by record id."""
    indexes: Sequence[Index]

    @classmethod
    def of(cls, indexes: Sequence[Index], sort: Mapping[str, int], fixed: Set[str], *, sharded: bool) -> "Ties | None":
        """None if no index gives the order after the `fixed` keys. MongoDB then promises no order of ties."""
        found = [each for each in _giving(indexes, sort) if fixed >= {*each[0]}]
        if not found:
            return None
        _, further, way = max(found, key=lambda each: (len(each[0]), len(each[1])))
        return cls(further, way, sharded or any(index.get("clustered") for index in indexes), indexes)

    def extended(self, order: Mapping[str, int]) -> dict[str, int]:
        return {**order, **{key: way for key, way in self.further.items() if key not in order}}

    def total(self, order: Mapping[str, int]) -> dict[str, int]:
        """An order without ties. The documents must have been through `noting` or `looking_up`."""
        order = self.extended(order)
        return order if "_id" in order else {**order, "_id" if self.by_id else RECORD_ID: self.way}

    def is_indexed(self, order: Mapping[str, int]) -> bool:
        """Whether MongoDB's own sort of one stored form leaves its ties in this order."""
        order = self.extended(order)
        same = (not further and way == self.way for _, further, way in _giving(self.indexes, order))
        return "_id" in order or (not self.by_id and any(same))

    @property
    def has_record_ids(self) -> bool:
        return not self.by_id and "_id" not in self.further

    @property
    def noting(self) -> Stages:
        """MongoDB tells a record id only to a `$project` straight after the first `$match`, and 6.0 to no exclusion."""
        noted = {"$setField": {"field": RECORD_ID, "input": "$document", "value": f"${RECORD_ID}"}}
        return [{"$project": {**_META, "document": "$$ROOT"}}, {"$replaceWith": noted}] if self.has_record_ids else []

    @property
    def forgetting(self) -> Stages:
        return [{"$unset": RECORD_ID}] if self.has_record_ids else []

    def sorting(self, order: Mapping[str, int]) -> Stages:
        """Stages for after the `$match` of one stored form. Those of `looking_up` must follow its `$limit`."""
        if self.is_indexed(order):
            return [{"$sort": self.extended(order)}]
        return [*self.noting, {"$sort": self.total(order)}]

    def looking_up(self, collection: str, order: Mapping[str, int]) -> Stages:
        """A `$project` before the `$sort` would keep the index from giving the order."""
        if not (self.has_record_ids and self.is_indexed(order)):
            return []
        join = {"from": collection, "localField": "_id", "foreignField": "_id", "pipeline": [{"$project": _META}]}
        found = {"$first": f"${RECORD_ID}.{RECORD_ID}"}
        return [{"$lookup": join | {"as": RECORD_ID}}, {"$set": {RECORD_ID: found}}]


def _giving(indexes: Sequence[Index], sort: Mapping[str, int]) -> Iterator[tuple[list[str], dict[str, int], int]]:
    """For each index with the sort's keys in a row: its keys before and after those, and the way to scan it."""
    first = next(iter(sort))
    for index in indexes:
        key = index["key"]
        if first not in key or index.get("hidden") or any(isinstance(each, str) for each in key.values()):
            continue
        start, way = list(key).index(first), 1 if (key[first] > 0) == (sort[first] > 0) else -1
        scanned = [(name, way if each > 0 else -way) for name, each in key.items()][start:]
        if scanned[: len(sort)] == list(sort.items()):
            yield list(key)[:start], dict(scanned[len(sort) :]), way
