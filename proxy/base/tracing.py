"""What reasoning commands leave behind: counters, metrics and the slow-query line."""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

from prometheus_client import REGISTRY, Gauge, Histogram
from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

log = logging.getLogger(__name__)

_MEANINGS: Final = {
    "queries": "Reasoning commands, failed ones included",
    "failed_queries": "Reasoning commands that failed",
    "slow_queries": "Reasoning commands that took longer than --slow-ms",
    "pruned_queries": "Reads that were rewritten with a summary",
    "fan_outs": "Reads that ran on the proxy's own connections",
    "branches": "The queries that those reads sent",
    "skipped_partitions": "Partitions that reads had no need to look at",
    "replans": "Reads that were planned again without summaries",
    "plan_cache_hits": "Reads whose plan came from the plan cache",
    "fallbacks": "Reads that the proxy could not finish by itself, and left to MongoDB's stages",
    "private_scans": "Collections scanned for the sake of one read",
}


class _Counters(Collector):
    def __init__(self) -> None:
        self.values = Counter(dict.fromkeys(_MEANINGS, 0))

    def collect(self) -> Iterator[Metric]:
        for name, meaning in _MEANINGS.items():
            yield CounterMetricFamily(f"mongoreason_{name}", meaning, self.values[name])


_collector = _Counters()
REGISTRY.register(_collector)
counters: Final = _collector.values
plans: Final[Counter[str]] = Counter()
"""How many reads each kind of operator, and each way to fix the moment of a read, has answered."""
open_cursors: Final = Gauge("mongoreason_open_cursors", "Cursors that live in the proxy")
buffered_bytes: Final = Gauge("mongoreason_buffered_bytes", "Results that those cursors hold")
_seconds: Final = Histogram("mongoreason_query_seconds", "Time until a reasoning command's first reply")


class Trace:
    """The course of one command."""

    def __init__(self, plan: str = "none") -> None:
        self.plan = plan
        self.millis: dict[str, float] = {}
        self._started = self._lap = time.perf_counter()

    def end_phase(self, name: str) -> None:
        now = time.perf_counter()
        self.millis[name] = round(self.millis.get(name, 0.0) + (now - self._lap) * 1000, 3)
        self._lap = now

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def finish(self, command: str, namespace: str, slow_ms: int, *, failed: bool) -> None:
        seconds = time.perf_counter() - self._started
        _seconds.observe(seconds)
        counters["queries"] += 1
        counters["failed_queries"] += failed
        if seconds * 1000 >= slow_ms:
            counters["slow_queries"] += 1
            # No filter: its constants are the user's data.
            fields = {"command": command, "namespace": namespace, "ms": round(seconds * 1000), "plan": self.plan}
            log.info("slow query", extra=fields | {"phases": self.millis, "failed": failed})


@contextmanager
def traced(command: str, namespace: str, slow_ms: int) -> Iterator[Trace]:
    trace, failed = Trace(), True
    try:
        yield trace
        failed = False
    finally:
        trace.finish(command, namespace, slow_ms, failed=failed)
