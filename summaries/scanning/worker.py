"""A scan process. It reads jobs on standard input, reports on standard output, and ends when its input does.

The input closes however the proxy ends, so no worker outlives it.
"""

import asyncio
import gc
import os
import pickle
import queue
import sys
import threading
from dataclasses import dataclass
from typing import Any, BinaryIO, Final

from pymongo import AsyncMongoClient, ReadPreference
from pymongo.errors import PyMongoError

from summaries.base.batches import read_batches
from summaries.partitions.contents import PartitionSummaries
from summaries.partitions.layouts import Layout
from summaries.structures.growing import Allowance

LENGTH_BYTES: Final = 8


@dataclass(frozen=True, slots=True)
class Job:
    client_options: dict[str, Any]
    database: str
    collection: str
    pipeline: list[Any]
    options: dict[str, Any]
    kind: str
    layout: Layout


def frame(message: object) -> bytes:
    """A job; or a report: a count of documents read, the finished summaries' states, or the text of an error."""
    payload = pickle.dumps(message)
    return len(payload).to_bytes(LENGTH_BYTES, "little") + payload


def serve() -> None:
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(sys.stdin.buffer, jobs), daemon=True).start()
    # Decoded documents hold no cycles, and looking for some would double the time.
    gc.disable()
    asyncio.run(_work(jobs))


async def _work(jobs: queue.SimpleQueue[Job]) -> None:
    job = jobs.get()
    client: AsyncMongoClient[Any] = AsyncMongoClient(**job.client_options)
    while True:
        try:
            _report(await _run(client, job))
        except PyMongoError as error:
            _report(str(error))
        gc.collect()
        job = jobs.get()


def _receive(source: BinaryIO, jobs: queue.SimpleQueue[Job]) -> None:
    try:
        while length := source.read(LENGTH_BYTES):
            jobs.put(pickle.loads(source.read(int.from_bytes(length, "little"))))
    finally:
        os._exit(0)


async def _run(client: AsyncMongoClient[Any], job: Job) -> list[Any]:
    contents = PartitionSummaries(job.kind, job.layout, Allowance())
    collection = client[job.database].get_collection(job.collection, read_preference=ReadPreference.PRIMARY)

    async def add(batch: bytes) -> None:
        _report(contents.add_raw(batch))

    await read_batches(collection, job.pipeline, add, **job.options)
    return contents.state()


def _report(message: object) -> None:
    try:
        sys.stdout.buffer.write(frame(message))
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        os._exit(0)
