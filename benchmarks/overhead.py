"""What the proxy costs where it has nothing to infer: relayed traffic, indexed queries, and draining a cursor."""

import asyncio
import statistics
import threading
import time
from functools import partial
from pathlib import Path

import bson
import psutil
from pymongo import AsyncMongoClient, MongoClient

from benchmarks.timing import race
from benchmarks.workloads import await_summaries, insert
from tests.support.cli import Proxy

_RULES = "phone -> contact"
_LOOKUPS = 4000
_CLIENTS = 64


def measure(uri: str, client: MongoClient, folder: Path, documents: int, rounds: int) -> dict[str, dict[str, float]]:
    """Each entry has a figure, and the one that it is compared with."""
    direct = client.overhead.people
    insert(direct, ({"_id": n, "phone": n, "name": f"person {n}", "notes": "x" * 400} for n in range(documents)))
    client.admin.command("fsync")
    options = ["--partition", "overhead.people=range:4", "--plan", "fanout"]
    with Proxy(folder / "overhead", uri, _RULES) as proxy, Proxy(folder / "merging", uri, _RULES, *options) as merging:
        through, merged = proxy.connect().overhead.people, merging.connect().overhead.people
        await_summaries(through)
        await_summaries(merged)
        rows = _lookups(direct, through, documents)
        sides = {"direct": uri, "proxy": proxy.uri}
        crowd = {side: [] for side in sides}
        for _ in range(rounds):
            for side, address in sides.items():
                crowd[side].append(asyncio.run(_crowd(address, documents)))
        rows[f"find_one, {_CLIENTS} clients, median (ms)"] = {s: statistics.median(t) for s, t in crowd.items()}
        bulk = {"direct": partial(_drain, direct, {}), "proxy": partial(_drain, through, {})}
        rows["bulk read (ms)"] = race(bulk, documents, 3 * rounds)
        drains = {
            "direct": partial(_drain, direct, {"phone": {"$gte": 0}}),
            "proxy": partial(_drain, merged, {"contact": {"$gte": 0}}, comment="reasoning"),
        }
        rows["merged cursor (ms)"] = race(drains, documents, 3 * rounds)
        rows["proxy memory, draining a quarter and then all (MB)"] = {
            share: _peak_megabytes(merging, partial(_drain, merged, {"contact": {"$lt": end}}, comment="reasoning"))
            for share, end in [("quarter", documents // 4), ("all", documents)]
        }
    return rows


def _lookups(direct, through, documents: int) -> dict[str, dict[str, float]]:
    lookups = {
        "direct": lambda n: direct.find_one({"_id": n}),
        "proxy": lambda n: through.find_one({"_id": n}),
        "direct, indexed": lambda n: direct.find_one({"_id": n, "phone": n}),
        "proxy, indexed": lambda n: through.find_one({"_id": n, "contact": n}, comment="reasoning"),
    }
    times: dict[str, list[float]] = {name: [] for name in lookups}
    # Short turns, so that drift in the machine's speed falls on both sides.
    for start in range(0, _LOOKUPS, 100):
        for name, lookup in lookups.items():
            for number in range(start, start + 100):
                started = time.perf_counter()
                found = lookup(number % documents)
                times[name].append(1000 * (time.perf_counter() - started))
                assert found["_id"] == number % documents
    centiles = {name: statistics.quantiles(each, n=100) for name, each in times.items()}
    sides = ("direct", "proxy")
    return {
        "find_one, median (ms)": {side: centiles[side][49] for side in sides},
        "find_one, p99 (ms)": {side: centiles[side][98] for side in sides},
        "flagged find_one by _id, median (ms)": {side: centiles[f"{side}, indexed"][49] for side in sides},
    }


async def _crowd(uri: str, documents: int) -> float:
    times = []

    async def ask(people, first):
        for number in range(first, 2 * _LOOKUPS, _CLIENTS):
            started = time.perf_counter()
            found = await people.find_one({"_id": number % documents})
            times.append(1000 * (time.perf_counter() - started))
            assert found["_id"] == number % documents

    async with AsyncMongoClient(uri, maxConnecting=_CLIENTS) as client:
        await asyncio.gather(*(ask(client.overhead.people, first) for first in range(_CLIENTS)))
    return statistics.median(times)


def _drain(collection, filter: dict, **options) -> int:
    return sum(len(bson.decode_all(batch)) for batch in collection.find_raw_batches(filter, **options))


def _peak_megabytes(proxy: Proxy, work) -> float:
    process, worker = psutil.Process(proxy.process.pid), threading.Thread(target=work)
    peak = 0
    worker.start()
    while worker.is_alive():
        peak = max(peak, process.memory_info().rss)
        worker.join(0.005)
    return peak / 1e6
