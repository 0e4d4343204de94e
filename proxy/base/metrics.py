"""The server's counters, and the HTTP port that serves them with checks of health and of life.

Other modules declare their metrics in prometheus_client's default registry, named `mongoreason_*`. Collectors run on
the event loop.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus

from prometheus_client import REGISTRY
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

SUMMARY_STATES = ("current", "catching up", "scanning", "unavailable")
_REQUEST_SECONDS = 5


@dataclass(eq=False)
class Traffic(Collector):
    """The relay's counters. They are plain integers, because prometheus_client takes a lock for each increment."""

    open_connections: int = 0
    connections: int = 0
    refused_connections: int = 0
    relayed_commands: int = 0
    handled_commands: int = 0
    malformed_messages: int = 0
    upstream_changes: int = 0
    unreasoned_writes: int = 0
    newer_values_stored: int = 0
    reloads: int = 0
    failed_reloads: int = 0
    replaced_workers: int = 0

    def describe(self) -> list[Metric]:
        """Without this, registering would call `collect`, before there is an event loop."""
        return []

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("mongoreason_open_connections", "Client connections now open", self.open_connections)
        yield GaugeMetricFamily("mongoreason_tasks", "Tasks on the event loop", len(asyncio.all_tasks()))
        for name, meaning in (
            ("connections", "Client connections accepted"),
            ("refused_connections", "Connections refused for a limit, or for want of an upstream server"),
            ("relayed_commands", "Commands relayed to MongoDB as they came, handshakes aside"),
            ("handled_commands", "Commands that the proxy answered"),
            ("malformed_messages", "Connections closed for a malformed or oversized message"),
            ("upstream_changes", "Moves to another upstream member"),
            ("unreasoned_writes", "Writes under --always, relayed as they came, whose filter names an inferable key"),
            ("newer_values_stored", "Values that --store left in a newer form, since no way back would keep them"),
            ("reloads", "Attempts to read the rules again"),
            ("failed_reloads", "Those that failed, and left the old rules in force"),
            ("replaced_workers", "Worker processes that died and were replaced"),
        ):
            yield CounterMetricFamily(f"mongoreason_{name}", meaning, getattr(self, name))


class SummaryMetrics(Collector):
    def __init__(self) -> None:
        self.source: Callable[[], Iterable[tuple[str, float | None]]] = list
        """Gives each summary's state and lag."""

    def collect(self) -> Iterator[Metric]:
        summaries = list(self.source())
        by_state = GaugeMetricFamily("mongoreason_summaries", "Names that are summarised", labels=["state"])
        for state in SUMMARY_STATES:
            by_state.add_metric([state], sum(own == state for own, _ in summaries))
        yield by_state
        lag = max((lag or 0.0 for _, lag in summaries), default=0.0)
        yield GaugeMetricFamily("mongoreason_summary_lag_seconds", "How far the stalest summary may be behind", lag)


traffic = Traffic()
summary_metrics = SummaryMetrics()
REGISTRY.register(traffic)
REGISTRY.register(summary_metrics)


@contextmanager
def counted_reload() -> Iterator[None]:
    traffic.reloads += 1
    try:
        yield
    except Exception:
        traffic.failed_reloads += 1
        raise


@dataclass
class _Collected(Collector):
    metrics: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.metrics


Gather = Callable[[], Awaitable[Iterable[Metric]]]


async def answer_http(
    problem: Callable[[], str | None], gather: Gather, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Answer one request for /metrics, /health or /live. `problem` says why the proxy cannot serve, if it cannot."""
    with closing(writer), suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
        async with asyncio.timeout(_REQUEST_SECONDS):
            method, _, rest = (await reader.readuntil(b"\r\n\r\n")).partition(b" ")
            status, content_type, body = await _page(rest.partition(b" ")[0].partition(b"?")[0], problem, gather)
            head = (
                f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {content_type}\r\n"
                f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
            )
            writer.write(head.encode() + (b"" if method == b"HEAD" else body))
            await writer.drain()


async def _page(path: bytes, problem: Callable[[], str | None], gather: Gather) -> tuple[HTTPStatus, str, bytes]:
    if path == b"/metrics":
        encode, content_type = choose_encoder("text/plain")
        return HTTPStatus.OK, content_type, encode(_Collected(await gather()))
    if path not in (b"/health", b"/live"):
        return HTTPStatus.NOT_FOUND, "text/plain", b"try /metrics, /health or /live\n"
    if path == b"/health" and (reason := problem()):
        return HTTPStatus.SERVICE_UNAVAILABLE, "text/plain", f"{reason}\n".encode()
    return HTTPStatus.OK, "text/plain", b"ok\n"
