"""What is known for certain about the documents that one read will see, and how that is found out."""

import asyncio
import time
from collections.abc import Hashable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from typing import Any, Final

import bson
from bson import Timestamp

from proxy.base.tracing import counters
from proxy.metadata import costs, read_times
from proxy.metadata.catalog import CollectionCatalog
from proxy.metadata.collector import StatisticsCollector
from proxy.metadata.path_statistics import Keys, PathStatistics, is_plain_id
from proxy.mongo.operation import Command, Operation
from proxy.mongo.pool import MemberAddress, Pool
from rewriting.base.caches import Cache
from rewriting.base.errors import LimitExceeded, NeedsSummary
from rewriting.logic.estimates import Estimates
from rewriting.logic.summary import Summary
from summaries.base.documents import decode_batch
from summaries.base.snapshot import SummarySnapshot
from summaries.catalog import MAX_TRACKED, Catalog
from summaries.structures.builder import new_summary

_NO_DEADLINE_SECONDS: Final = 24 * 3600.0
_QUIET_PROOFS: Final = 2
_MOST_CANDIDATES: Final = 50_000
_MOST_CANDIDATE_BYTES: Final = 2 * 2**20


@dataclass(frozen=True, slots=True)
class Statistics:
    summary: Summary | None = None
    summaries: SummarySnapshot | None = None
    """The catalog's snapshot that `summary` is from, with its partitions and indexes. None if it is from elsewhere."""
    snapshot: Timestamp | None = None
    """The moment of which the summary is true, and at which the read must therefore be made."""
    gossip: Mapping[str, Any] = field(default_factory=dict)
    """The `$clusterTime` to send with `snapshot`, since a server refuses a moment that is ahead of its clock."""
    members: Sequence[MemberAddress] = ()
    """Where the read preference sends the read, if not to the client's own member."""
    estimates: Estimates | None = None
    paths: PathStatistics | None = None
    """At which paths documents keep the keys that the read sorts or compares, at the moment of `summaries`."""
    keys: Sequence[str] = ()
    """The names of those keys."""
    joined: Mapping[str, tuple[str, PathStatistics]] = field(default_factory=dict)
    """The same for the moved key by which each other collection is joined. The executor confirms these afterwards."""
    optimistic: bool = False
    """Whether `summaries` are only the last known ones, and have yet to be proved current."""
    scanned: bool = False
    """Whether the summary is from a scan for this read alone."""
    candidates: Sequence[Any] | None = None
    """The `_id`s of the documents that this scan found could match, if they are few enough."""

    @property
    def read_concern(self) -> Command:
        if self.snapshot is None:
            return {}
        gossip = self.summaries.gossip if self.summaries and not self.gossip else self.gossip
        return {"readConcern": {"level": "snapshot", "atClusterTime": self.snapshot}, **gossip}


def needs_summary(error: Exception) -> bool:
    return isinstance(error, NeedsSummary) or (isinstance(error, LimitExceeded) and error.limit == "time")


class StatisticsProvider:
    """Gets the statistics for one read, from the catalog of summaries or else by a scan."""

    def __init__(self, catalog: Catalog, pool: Pool, collections: CollectionCatalog) -> None:
        self.catalog = catalog
        self.collections = collections
        self.collector = StatisticsCollector(catalog, pool)
        self._pool = pool
        self._proved: Cache[str, tuple[Hashable, int]] = Cache(MAX_TRACKED)
        """Each name's latest revision, and how many proofs in a row have found it."""

    def _reads_the_present(self, operation: Operation) -> bool:
        """Whether a majority-committed moment after the command's arrival is a right one to answer from."""
        return (
            not operation.in_transaction
            and operation.read_concern.keys() <= {"level", "afterClusterTime"}
            and operation.read_concern.get("level", "local") in ("local", "available", "majority")
        )

    async def _current(
        self, operation: Operation, collection: str, wait: float, *, anywhere: bool = False
    ) -> Statistics | None:
        if not self._reads_the_present(operation):
            return None
        namespace, after = f"{operation.database}.{collection}", operation.read_concern.get("afterClusterTime")
        if after is not None and not isinstance(after, Timestamp):
            return None
        summaries = await read_times.summaries_for(
            self.catalog, self._pool, operation, namespace, min(wait, operation.seconds_left()), anywhere=anywhere
        )
        if summaries is None or (after is not None and summaries.cluster_time is None):
            return None
        revision, proofs = self._proved.get(namespace) or (None, 0)
        self._proved.put(namespace, (summaries.revision, proofs + 1 if revision == summaries.revision else 1))
        return Statistics(summaries.summary, summaries, summaries.cluster_time)

    def optimistic(self, operation: Operation, collection: str) -> Statistics | None:
        """The last summaries of a name that nobody has written to lately. An answer from them needs `confirm`."""
        namespace = f"{operation.database}.{collection}"
        last, (revision, proofs) = self.catalog.peek(namespace), self._proved.get(namespace) or (None, 0)
        if last is None or last.cluster_time is None or revision != last.revision or proofs < _QUIET_PROOFS:
            return None
        after = operation.read_concern.get("afterClusterTime", last.cluster_time)
        if not (isinstance(after, Timestamp) and after <= last.cluster_time and self._reads_the_present(operation)):
            return None
        if self._pool.is_secondary(operation.client.address):
            return None
        return Statistics(last.summary, last, last.cluster_time, optimistic=True)

    async def confirm(self, operation: Operation, collection: str, known: Statistics) -> bool:
        """Whether the summaries that `optimistic` gave were current when the command arrived."""
        assert known.summaries is not None
        # Every write advances the cluster time, so an unchanged one proves there was none. But mongos may lag a shard.
        if operation.clock == known.snapshot and not self._pool.is_router(operation.client.address):
            return True
        now = await self._current(operation, collection, costs.LONGEST_WAIT)
        if now is None or now.summaries is None:
            self._proved.take(f"{operation.database}.{collection}")
            return False
        return now.summaries.revision == known.summaries.revision

    async def within(self, operation: Operation, collection: str, wait: float, default: Statistics) -> Statistics:
        """The catalog's summaries if they are current in time, and a preferred member is too. Otherwise `default`."""
        known = await self._current(
            operation, collection, min(wait, operation.seconds_left() / 2), anywhere=bool(default.members)
        )
        if known is None or not default.members:
            return known or default
        members = await self._pool.caught_up(default.members, known.snapshot) if known.snapshot else []
        return replace(known, members=members) if members else default

    async def paths_of(
        self, operation: Operation, collection: str, keys: Keys, *, proved: bool
    ) -> PathStatistics | None:
        """A joined collection's path statistics: the last known, or if `proved` ones true of all that has been read."""
        namespace, collector = f"{operation.database}.{collection}", self.collector
        last = self.catalog.peek(namespace) if self._reads_the_present(operation) else None
        is_quiet = last and operation.clock == last.cluster_time and not self._pool.is_router(operation.client.address)
        if (
            last
            and (is_quiet or not proved)
            and (paths := collector.path_statistics(namespace, keys, last, time.monotonic()))
        ):
            return paths
        for attempt in range(2):
            asked_at, wait = (
                time.monotonic(),
                min(costs.PATIENT_WAIT if last is None else costs.LONGEST_WAIT, operation.seconds_left() / 2),
            )
            known = await self._current(operation, collection, wait)
            if known is None or known.summaries is None or known.summaries.documents < costs.FEW_DOCUMENTS:
                break
            if paths := collector.path_statistics(namespace, keys, known.summaries, asked_at):
                return paths
            scan_wait = min(
                costs.LONGEST_WAIT + known.summaries.documents * costs.PATH_SCAN_WAIT, operation.seconds_left() / 2
            )
            if attempt or proved or not await collector.prepare(namespace, keys, known.summaries, scan_wait):
                break
        return None

    async def at_any_wait(self, operation: Operation, collection: str) -> Statistics | None:
        """The catalog's summary for a read on the client's own connection, if it can keep one."""
        if known := await self._current(operation, collection, _NO_DEADLINE_SECONDS):
            return known
        if not self._reads_the_present(operation):
            return None
        namespace = f"{operation.database}.{collection}"
        kept = await read_times.summary_of_secondary(self.catalog, self._pool, operation, namespace)
        return None if kept is None else Statistics(kept)

    async def by_scanning(self, operation: Operation, scans: Sequence[Command]) -> Statistics:
        """A summary of what these reads return, and its `_id`s, so that the read itself need not scan again."""
        counters["private_scans"] += 1
        summary = new_summary("path")
        ids: list[Any] | None = []

        def take(documents: list[bytes]) -> list[Any]:
            decoded, unreadable = decode_batch(b"".join(documents))
            summary.add_decoded(decoded, unreadable)
            return [document.get("_id") for document in decoded] + [None] * unreadable

        for scan in scans:
            async with aclosing(operation.scan(scan)) as batches:
                async for documents in batches:
                    found = await asyncio.to_thread(take, documents)
                    if ids is not None:
                        ids += found
                        ids = ids if len(ids) <= _MOST_CANDIDATES and all(map(is_plain_id, found)) else None
        if ids and len(bson.encode({"": ids})) > _MOST_CANDIDATE_BYTES:
            ids = None
        return Statistics(summary, candidates=ids, scanned=True)
