"""Reads, on the proxy's own connections, what plans need beyond summaries: path statistics and a sample."""

import asyncio
import contextlib
import logging
import math
import time
import weakref
from collections.abc import Coroutine, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, Final

from bson import Timestamp
from bson.errors import BSONError
from pymongo.asynchronous.collection import AsyncCollection
from pymongo.errors import PyMongoError

from proxy.metadata import costs
from proxy.metadata.path_statistics import Keys, PathRecorder, PathStatistics
from proxy.mongo.pool import Pool
from rewriting.base.caches import Cache
from rewriting.filters.indexes import serves
from rewriting.logic.estimates import Estimates, ValueShares
from summaries.base.documents import LENIENT, Decoded, columns_of, subdocuments
from summaries.base.snapshot import Document, SummarySnapshot
from summaries.catalog import Catalog
from summaries.structures.growing import GrowingSummary

_MOST_RECORDINGS: Final = 4096
_MOST_SAMPLES: Final = 4096
_REST_FACTOR: Final = 20
"""A lost recording begins again after this many times its scan's duration, so scans take 5% of the time at most."""
_LEAST_REST_SECONDS: Final = 5.0
_SAMPLE_SIZE: Final = 256
_SAMPLED_BYTES: Final = 64 * 2**10
_SAMPLE_SECONDS: Final = 600.0
_SAMPLE_WAIT: Final = 1.0
_SIMPLE: Final = {"locale": "simple"}

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Recording:
    recorder: PathRecorder
    observed: list[weakref.ref[Any]]
    scan: asyncio.Task[None] | None = None
    ready_at: float = math.inf
    retry_at: float = math.inf
    since: tuple[Hashable, Timestamp | None] = (None, None)
    """The revision and the cluster time of the first summary snapshot after the scan."""


@dataclass(slots=True)
class _Sampled:
    indexes: object
    documents: int
    taken_at: float
    shares: dict[str, ValueShares] = field(default_factory=dict)
    common: frozenset[object] = frozenset()
    taking: asyncio.Task[None] | None = None


class StatisticsCollector:
    def __init__(self, catalog: Catalog, pool: Pool) -> None:
        self._catalog = catalog
        self._pool = pool
        self._recordings: Cache[Hashable, _Recording] = Cache(_MOST_RECORDINGS)
        self._samples: Cache[str, _Sampled] = Cache(_MOST_SAMPLES)
        self._tasks: set[asyncio.Task[None]] = set()

    def path_statistics(
        self, namespace: str, keys: Keys, summaries: SummarySnapshot, asked_at: float
    ) -> PathStatistics | None:
        """Path statistics that are true of this summary snapshot, which was requested at this `time.monotonic()`."""
        recording = self._recordings.get((namespace, keys))
        if recording is None or recording.ready_at > asked_at or recording.observed != _references_to(summaries):
            return None
        revision, since = recording.since
        # A summary snapshot for a secondary may be of a moment before the scan, of which the scan says nothing.
        if since and summaries.cluster_time and summaries.cluster_time < since and summaries.revision != revision:
            return None
        return _if_worthwhile(recording.recorder.path_statistics, summaries)

    async def prepare(self, namespace: str, keys: Keys, summaries: SummarySnapshot, wait: float) -> bool:
        """Whether a later summary snapshot will have path statistics. A scan that this starts goes on past `wait`."""
        recording, observed = self._recordings.get((namespace, keys)), _references_to(summaries)
        now = time.monotonic()
        if recording is None or (
            (recording.observed != observed and not recording.recorder.lost)
            or (recording.recorder.lost and now >= recording.retry_at)
        ):
            recording = self._recordings.put((namespace, keys), _Recording(PathRecorder(keys), observed))
            for reference in observed:
                if not isinstance(summary := reference(), GrowingSummary):
                    recording.recorder.lost = True
                    return False
                summary.watch(recording.recorder)
            recording.scan = self._start(self._scan(namespace, recording))
        if recording.scan is not None and not recording.scan.done():
            await asyncio.wait([recording.scan], timeout=wait)
        return (
            recording.ready_at < math.inf and _if_worthwhile(recording.recorder.path_statistics, summaries) is not None
        )

    async def _scan(self, namespace: str, recording: _Recording) -> None:
        recorder, started = recording.recorder, time.monotonic()
        try:
            # The scan must see every document that the summaries took in before the recorder was attached.
            summaries = await self._catalog.current(namespace, costs.PATIENT_WAIT)
            if summaries is not None:
                after = summaries.cluster_time
                concern = {"readConcern": {"level": "majority", "afterClusterTime": after}} if after else {}
                for group in await self._aggregate(
                    namespace, recorder.pipeline, summaries.gossip, collation=_SIMPLE, **concern
                ):
                    recorder.see_group(group)
                if later := await self._catalog.current(namespace, costs.PATIENT_WAIT):
                    recording.since, recording.ready_at = (later.revision, later.cluster_time), time.monotonic()
        except (PyMongoError, BSONError) as error:
            log.info("cannot learn where keys are stored", extra={"namespace": namespace, "reason": str(error)})
        finally:
            ended = time.monotonic()
            recorder.lost |= recording.ready_at == math.inf
            recording.retry_at = ended + max(_LEAST_REST_SECONDS, _REST_FACTOR * (ended - started))

    def common_values(self, namespace: str) -> frozenset[object]:
        sampled = self._samples.get(namespace)
        return sampled.common if sampled else frozenset()

    def sampled_at(self, namespace: str) -> float | None:
        """When the sample was taken. None if it is time for another."""
        sampled = self._samples.get(namespace)
        return sampled.taken_at if sampled and time.monotonic() <= sampled.taken_at + _SAMPLE_SECONDS else None

    async def estimates(self, namespace: str, summaries: SummarySnapshot) -> Estimates:
        """Only the first reads after a change of indexes wait for a sample."""
        if summaries.documents < costs.WORTH_SAMPLING or len(summaries.indexes) < 2:
            return Estimates(summaries.summary.root)
        sampled, now = self._samples.get(namespace), time.monotonic()
        changed = sampled is None or sampled.indexes != summaries.indexes
        if sampled is None or changed or now > sampled.taken_at + _SAMPLE_SECONDS or _has_grown(sampled, summaries):
            kept = {} if sampled is None or changed else sampled.shares
            sampled = self._samples.put(namespace, _Sampled(summaries.indexes, summaries.documents, now, kept))
            sampled.taking = self._start(self._sample(namespace, summaries, sampled))
        if not sampled.shares and sampled.taking and not sampled.taking.done():
            await asyncio.wait([sampled.taking], timeout=max(0, sampled.taken_at + _SAMPLE_WAIT - now))
        return Estimates(summaries.summary.root, sampled.shares)

    async def _sample(self, namespace: str, summaries: SummarySnapshot, sampled: _Sampled) -> None:
        small = {"$match": {"$expr": {"$lt": [{"$bsonSize": "$$ROOT"}, _SAMPLED_BYTES]}}}

        def shares_in(documents: list[Decoded]) -> dict[str, ValueShares]:
            members = (each for each in _members(documents) if serves(summaries.indexes, each[0], leading=False))
            return {path: ValueShares.of(values) for path, values in members}

        with contextlib.suppress(PyMongoError, BSONError):  # Plans then go by the summary alone.
            documents = await self._aggregate(namespace, [{"$sample": {"size": _SAMPLE_SIZE}}, small], {})
            sampled.shares = await asyncio.to_thread(shares_in, documents)
            sampled.common = frozenset(value for shares in sampled.shares.values() for value in shares.common)

    async def _aggregate(self, namespace: str, pipeline: list[Any], gossip: Document, **options: Any) -> list[Decoded]:
        database, _, name = namespace.partition(".")
        collection: AsyncCollection[Decoded] = self._pool.client[database].get_collection(name, codec_options=LENIENT)
        async with self._pool.session() as session:
            if "$clusterTime" in gossip:
                session.advance_cluster_time(gossip["$clusterTime"])
            async with await collection.aggregate(pipeline, session, **options) as cursor:
                return await cursor.to_list()

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _if_worthwhile(found: PathStatistics | None, summaries: SummarySnapshot) -> PathStatistics | None:
    few = max(costs.FEW_DOCUMENTS, summaries.documents * costs.LISTED_SHARE)
    return found if found and len(found.irregular) <= few else None


def _has_grown(sampled: _Sampled, summaries: SummarySnapshot) -> bool:
    return summaries.documents > 2 * sampled.documents


def _references_to(summaries: SummarySnapshot) -> list[weakref.ref[Any]]:
    return list(dict.fromkeys(weakref.ref(partition.summary) for partition in summaries.partitions))


def _members(documents: list[Decoded]) -> Iterator[tuple[str, list[Any]]]:
    """Each dotted path, with the values and array elements found there."""
    pending = [("", documents)]
    for prefix, level in pending:
        for key, column in columns_of(level).items():
            yield prefix + key, [member for value in column for member in (value if type(value) is list else (value,))]
            if below := subdocuments(column):
                pending.append((f"{prefix}{key}.", below))
