"""Reading every document of some collections into their summaries: in a thread if they are small, else in workers."""

import asyncio
import contextlib
import logging
import pickle
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from pymongo.asynchronous.collection import AsyncCollection

from summaries.base.batches import read_batches
from summaries.base.snapshot import Document
from summaries.base.threads import cores, in_thread, start_python
from summaries.partitions.contents import PartitionSummaries
from summaries.partitions.layouts import id_ranges
from summaries.scanning.survey import Estimate
from summaries.scanning.worker import LENGTH_BYTES, Job, frame

BYTES_PER_WORKER: Final = 16 * 2**20
"""A process takes about as long to start as this much takes to read."""
WORKER_BATCH_BYTES: Final = 2 * 2**20
"""A larger batch no longer fits the processor's cache once it is decoded."""
# Decoding a batch holds the interpreter's lock, and so holds up the event loop.
_THREAD_BATCH_BYTES: Final = 2**19
_LOG_SECONDS: Final = 5.0

_log = logging.getLogger(__name__)


class ScanError(Exception):
    """A scan process failed."""


@dataclass(slots=True)
class CollectionScan:
    """One collection to scan."""

    collection: AsyncCollection[Any]
    size: Estimate
    contents: PartitionSummaries
    documents: int = 0

    def options(self, read_concern: Document, batch_bytes: int) -> dict[str, Any]:
        return {"readConcern": read_concern, "batchSize": max(2, int(batch_bytes / self.size.document_bytes))}


@dataclass(slots=True)
class SummaryScan:
    name: str
    parts: Sequence[CollectionScan]
    read_concern: Document
    _logged: float = field(default_factory=time.monotonic)

    @property
    def progress(self) -> dict[str, int]:
        read = sum(part.documents for part in self.parts)
        return {"read": read, "of": max(read, sum(part.size.documents for part in self.parts))}

    def count(self, part: CollectionScan, documents: int) -> None:
        part.documents += documents
        if time.monotonic() - self._logged > _LOG_SECONDS:
            self.report()

    def report(self) -> None:
        self._logged = time.monotonic()
        _log.info("scanning", extra={"namespace": self.name, **self.progress})


class Scanner:
    """Runs the scans of all names, so that together they stay within the machine's cores."""

    def __init__(self, client_options: Mapping[str, Any], kind: str) -> None:
        self._client_options = dict(client_options)
        self._kind = kind
        self.surveys = asyncio.Semaphore(8)
        """Limits the requests that precede scans, so that many new collections do not each open a connection."""
        self._all_cores = asyncio.Lock()
        self._threads = asyncio.Semaphore(2)

    async def run(self, scan: SummaryScan) -> None:
        total_bytes = sum(part.size.total_bytes for part in scan.parts)
        if total_bytes < BYTES_PER_WORKER:
            async with self._threads:
                for part in scan.parts:
                    await self._read_here(scan, part)
        else:
            async with self._all_cores:
                await self._read_in_workers(scan, total_bytes)

    async def _read_here(self, scan: SummaryScan, part: CollectionScan) -> None:
        async def add(batch: bytes) -> None:
            scan.count(part, await in_thread(part.contents.add_raw, batch))

        await read_batches(part.collection, [], add, **part.options(scan.read_concern, _THREAD_BATCH_BYTES))

    async def _read_in_workers(self, scan: SummaryScan, total_bytes: float) -> None:
        workers = min(cores(), round(total_bytes / BYTES_PER_WORKER))
        jobs = deque(
            (part, predicate)
            for part in sorted(scan.parts, key=lambda each: -each.size.total_bytes)
            for predicate in id_ranges(part.size.bounds(round(workers * part.size.total_bytes / total_bytes)))
        )
        merging = asyncio.Lock()
        scan.report()

        async def work() -> None:
            async with _worker() as (jobs_in, reports):
                while jobs:
                    part, predicate = jobs.popleft()
                    jobs_in.write(frame(self._job(scan, part, predicate)))
                    while isinstance(report := await _next_report(reports), int):
                        scan.count(part, report)
                    async with merging:
                        await in_thread(part.contents.merge, report)

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(min(workers, len(jobs))):
                    group.create_task(work())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    def _job(self, scan: SummaryScan, part: CollectionScan, predicate: Document) -> Job:
        collection = part.collection
        return Job(
            self._client_options,
            collection.database.name,
            collection.name,
            [{"$match": predicate}],
            part.options(scan.read_concern, WORKER_BATCH_BYTES),
            self._kind,
            part.contents.layout,
        )


@contextlib.asynccontextmanager
async def _worker() -> AsyncIterator[tuple[asyncio.StreamWriter, asyncio.StreamReader]]:
    process = await start_python("from summaries.scanning.worker import serve; serve()")
    assert process.stdin is not None and process.stdout is not None
    try:
        yield process.stdin, process.stdout
    finally:
        process.stdin.close()
        await process.stdout.read()
        await process.wait()


async def _next_report(reports: asyncio.StreamReader) -> Any:
    try:
        length = int.from_bytes(await reports.readexactly(LENGTH_BYTES), "little")
        report = pickle.loads(await reports.readexactly(length))
    except asyncio.IncompleteReadError:
        raise ScanError("a scan worker ended early") from None
    if isinstance(report, str):
        raise ScanError(report)
    return report
