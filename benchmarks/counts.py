"""Count queries through the proxy, beside the published method and the floor."""

import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import cpu_count
from pathlib import Path

from pymongo import MongoClient
from pymongo.collection import Collection

from benchmarks import baselines
from benchmarks.baselines import count, count_partitions
from benchmarks.timing import race
from benchmarks.workloads import KnownQuery, Workload, await_summaries, insert
from rewriting import LimitExceeded, parse_rules
from rewriting.logic.planning_context import PlanningContext
from summaries.partitions.shapes import shape_of
from summaries.structures.builder import summarize
from tests.support.cli import Proxy, run_cli

SUMMARY_KINDS = ("depth", "label", "path", "prefix")
_PROXIED = ("plain", "split", "indexed")
_MOST_REWRITINGS = 3_000
"""A longer union takes minutes, and is left out of the ablation."""


class Bench:
    """One workload, stored three times: as it is, with indexes, and as one collection per shape at depth 2."""

    def __init__(self, workload: Workload, copies: int, uri: str, client: MongoClient, folder: Path) -> None:
        self.workload, self.copies, self.uri, self.folder = workload, copies, uri, folder
        self.database = client[workload.name]
        self.rewriter = parse_rules(workload.rules).for_collection(f"{workload.name}.plain")
        self.summaries = {kind: summarize(workload.documents, kind) for kind in SUMMARY_KINDS}
        shapes = defaultdict(list)
        for document in workload.documents:
            shapes[shape_of(document, 2)].append(document)
        self.shapes = {f"split_{number}": documents for number, documents in enumerate(shapes.values())}
        self.shape_summaries = {
            kind: {name: summarize(documents, kind) for name, documents in self.shapes.items()}
            for kind in ("path", "prefix")
        }

    def load(self) -> None:
        shape_names = {document["_id"]: name for name, documents in self.shapes.items() for document in documents}
        split = defaultdict(list)
        for document, original in zip(self._documents(), self.workload.documents * self.copies, strict=True):
            split[shape_names[original["_id"]]].append(document)
        for name, documents in [("plain", self._documents()), ("indexed", self._documents()), *split.items()]:
            insert(self.database[name], documents)
        (rules := self.folder / f"{self.workload.name}.rules").write_text(self.workload.rules, encoding="utf-8")
        indexing = run_cli(
            "index", f"{self.workload.name}.indexed", "--apply", "--rules", rules, "--upstream", self.uri, timeout=3600
        )
        assert indexing.returncode == 0, indexing.stderr
        self.database.client.admin.command("fsync")

    def _documents(self):
        return self.workload.copies(self.copies)

    def measure(self, rounds: int, *, ablation: bool) -> list[dict]:
        split = f"{self.workload.name}.split=collections:split_*"
        with (
            Proxy(self.folder / self.workload.name, self.uri, self.workload.rules, "--partition", split) as proxy,
            ThreadPoolExecutor(cpu_count()) as threads,
        ):
            through = proxy.connect()[self.workload.name]
            for name in _PROXIED:
                await_summaries(through[name])
            floor = race({"floor": partial(count, self.database.plain, {"_missing": 1})}, 0, rounds)
            return [self._row(query, through, threads, rounds, ablation) | floor for query in self.workload.queries]

    def _row(self, query: KnownQuery, through, threads, rounds: int, ablation: bool) -> dict:
        union, rewritings = baselines.union(self.rewriter, query.filter, self.summaries["path"])
        parts = self._parts(query, "prefix")
        contenders = {
            "A": partial(count, self.database.plain, union),
            "B, path": partial(count_partitions, self._parts(query, "path"), threads),
            "B": partial(count_partitions, parts, threads),
            **{name: partial(count, through[name], query.filter, comment="reasoning") for name in _PROXIED},
        }
        times = race(contenders, query.count * self.copies, rounds)
        if ablation:
            others = {"B, one thread": partial(count_partitions, parts, None), **self._other_summaries(query)}
            times |= race(others, query.count * self.copies, 1)
        about = {"query": query.name, "rewritings": rewritings, "names a value": query.names_a_value}
        return about | times | self._rewriting_times(query)

    def _parts(self, query: KnownQuery, kind: str) -> list[tuple[Collection, dict]]:
        """A union for each collection that can match, the largest first."""
        summaries = self.shape_summaries[kind]
        unions = {name: baselines.union(self.rewriter, query.filter, summary)[0] for name, summary in summaries.items()}
        parts = [(self.database[name], filter) for name, filter in unions.items() if filter is not None]
        return sorted(parts, key=lambda part: -len(self.shapes[part[0].name]))

    def _other_summaries(self, query: KnownQuery) -> dict:
        found = {}
        for kind in ("depth", "label", "prefix"):
            try:
                if baselines.count_rewritings(self.rewriter, query.filter, self.summaries[kind]) <= _MOST_REWRITINGS:
                    union, _ = baselines.union(self.rewriter, query.filter, self.summaries[kind])
                    found[f"A, {kind}"] = partial(count, self.database.plain, union)
            except LimitExceeded:
                continue
        return found

    def _rewriting_times(self, query: KnownQuery) -> dict[str, float]:
        """Cold is with rules loaded and nothing cached. Cached is the same shape with constants not seen before."""
        target, cold = PlanningContext(self.summaries["prefix"]), []
        for _ in range(5):
            rewriter = parse_rules(self.workload.rules).for_collection(f"{self.workload.name}.plain")
            cold.append(_rewriting_time(rewriter, query.filter, target))
        cached = [_rewriting_time(rewriter, _with_new_constants(query.filter, n), target) for n in range(50)]
        return {"rewrite, cold": statistics.median(cold), "rewrite, cached": statistics.median(cached)}


def _rewriting_time(rewriter, filter: dict, target: PlanningContext) -> float:
    started = time.perf_counter()
    rewriter.prepare(filter).rewrite(target)
    return 1000 * (time.perf_counter() - started)


def _with_new_constants(condition, number: int):
    """Strings keep their start, so that the summary does not simply rule them out."""
    if isinstance(condition, dict):
        return {key: item if key == "$type" else _with_new_constants(item, number) for key, item in condition.items()}
    if isinstance(condition, list):
        return [_with_new_constants(item, number) for item in condition]
    return f"{condition}{number}" if isinstance(condition, str) else condition
