"""Rules, documents and queries with known answers.

A workload folder holds `workload.rules`, `documents.jsonl.gz` with whole-number `_id`s, and `queries.jsonl`, whose
lines have `name`, `filter`, and the `count` and `id_sum` of the matching documents.
"""

import gzip
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bson import json_util
from pymongo.collection import Collection

from tests.support.waiting import wait_until

_BATCH = 2000


@dataclass(frozen=True)
class KnownQuery:
    name: str
    filter: dict
    count: int
    id_sum: int

    @property
    def names_a_value(self) -> bool:
        def names(condition):
            if isinstance(condition, list):
                return any(map(names, condition))
            if isinstance(condition, dict):
                return any(names(value) for key, value in condition.items() if key not in ("$exists", "$type"))
            return True

        return names(self.filter)


@dataclass(frozen=True)
class Workload:
    name: str
    rules: str
    documents: list[dict]
    queries: list[KnownQuery]

    def copies(self, times: int) -> Iterator[dict]:
        """The documents again and again, under new ids."""
        stride = 1 + max(document["_id"] for document in self.documents)
        for copy in range(times):
            yield from (document | {"_id": document["_id"] + copy * stride} for document in self.documents)


def read_workloads(folder: Path) -> list[Workload]:
    """The workload in a folder, or those in its subfolders."""
    found = [path.parent for path in sorted(folder.rglob("documents.jsonl.gz"))]
    if not found:
        raise SystemExit(f"there is no documents.jsonl.gz in or below {folder}")
    return list(map(_read, found))


def _read(folder: Path) -> Workload:
    with gzip.open(folder / "documents.jsonl.gz", "rt", encoding="utf-8") as lines:
        documents = list(map(json_util.loads, lines))
    entries = map(json_util.loads, (folder / "queries.jsonl").read_text(encoding="utf-8").splitlines())
    queries = [KnownQuery(each["name"], each["filter"], each["count"], each["id_sum"]) for each in entries]
    return Workload(folder.name, (folder / "workload.rules").read_text(encoding="utf-8"), documents, queries)


def insert(collection: Collection, documents) -> None:
    documents = iter(documents)
    while batch := list(itertools.islice(documents, _BATCH)):
        collection.insert_many(batch)


def await_summaries(collection: Collection) -> None:
    """Returns once the proxy has scanned the collection, so that its queries are pruned."""

    def state():
        summaries = collection.database.command({"mongoreason": "status"})["summaries"]
        return {each["namespace"]: each["state"] for each in summaries}.get(collection.full_name)

    if state() is None:
        collection.database.command({"mongoreason": "refresh", "collection": collection.name})
    wait_until(lambda: state() == "current", "the summaries", seconds=3600)
