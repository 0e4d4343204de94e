"""Many connections read, write and reason through one proxy for a set time, and every answer is checked.

    python -m benchmarks.soak [--seconds 600] [--connections 200]

Each connection owns some documents of one shared collection and remembers them, so it knows every answer exactly.
Exits with 1 on a wrong answer or an error, if memory grew, or if a connection, cursor or buffer was left behind.
"""

import argparse
import asyncio
import random
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
from pymongo import AsyncMongoClient
from pymongo.asynchronous.collection import AsyncCollection
from pymongo.errors import PyMongoError

from tests.support.cli import Proxy
from tests.support.mongod import Mongod
from tests.support.waiting import wait_until

RULES = """
phone -> contact
fax -> contact
{card.number: $n} -> {contact: $n}
"""
SLOTS = 20
"""Documents per connection. The data stays the same size, so any growth is the proxy's."""
VALUES = 10
ALLOWED_GROWTH = 1.10
SAMPLES = 40


class Owner:
    """One connection's documents, and the operations on them. Each returns what it got and what it should have."""

    def __init__(self, number: int, people: AsyncCollection) -> None:
        self.number = number
        self.people = people
        self.random = random.Random(number)
        self.stored: dict[int, dict] = {}
        self.contacts: dict[int, int | None] = {}

    def _slot(self) -> int:
        return self.number * SLOTS + self.random.randrange(SLOTS)

    def _question(self) -> tuple[dict, list[dict]]:
        least = self.random.randrange(VALUES)
        found = [key for key, contact in sorted(self.contacts.items()) if contact is not None and contact >= least]
        # Only `owner` has an index, and a query that an index serves does not fan out.
        mine = {self.random.choice(("owner", "maker")): self.number}
        return {**mine, "contact": {"$gte": least}}, [self.stored[key] for key in found]

    async def write(self) -> tuple[object, object]:
        key, value = self._slot(), self.random.randrange(VALUES)
        shapes = [{"phone": value}, {"fax": [value]}, {"card": {"number": value}}, {"card": [{"number": value}]}, {}]
        shape = self.random.choice(shapes)
        document = {"_id": key, "owner": self.number, "maker": self.number, "team": self.random.randrange(3), **shape}
        result = await self.people.replace_one({"_id": key}, document, upsert=True)
        existed = key in self.stored
        self.stored[key], self.contacts[key] = document, value if shape else None
        return result.matched_count, int(existed)

    async def delete(self) -> tuple[object, object]:
        key = self._slot()
        result = await self.people.delete_one({"_id": key})
        self.contacts.pop(key, None)
        return result.deleted_count, int(self.stored.pop(key, None) is not None)

    async def plain_find(self) -> tuple[object, object]:
        key = self._slot()
        return await self.people.find_one({"_id": key}), self.stored.get(key)

    async def reasoning_find(self) -> tuple[object, object]:
        question, answer = self._question()
        return await self.people.find(question, comment="reasoning", batch_size=4).sort("_id").to_list(), answer

    async def reasoning_count(self) -> tuple[object, object]:
        question, answer = self._question()
        return await self.people.count_documents(question, comment="reasoning"), len(answer)

    async def abandoned_cursor(self) -> tuple[object, object]:
        question, answer = self._question()
        async with self.people.find(question, comment="reasoning", batch_size=1).sort("_id") as cursor:
            return await anext(cursor, None), next(iter(answer), None)

    async def work(self, until: float, done: Counter[str], faults: list[str]) -> None:
        operations = [self.write] * 3 + [self.plain_find] * 3
        operations += [self.delete, self.reasoning_find, self.reasoning_count, self.abandoned_cursor]
        while time.monotonic() < until:
            operation = self.random.choice(operations)
            try:
                got, expected = await operation()
            except PyMongoError as error:
                faults.append(f"{operation.__name__}: {error}")
                return  # After a failed write, what is stored is no longer known.
            if got != expected:
                faults.append(f"{operation.__name__}: got {got}, expected {expected}")
            done[operation.__name__] += 1


def resident_megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


async def soak(proxy: Proxy, seconds: float, connections: int) -> list[str]:
    """Prints its progress, and returns what went wrong."""
    process, done, faults, memory = psutil.Process(proxy.process.pid), Counter(), [], []
    pool = dict.fromkeys(("minPoolSize", "maxPoolSize", "maxConnecting"), connections)
    async with AsyncMongoClient(proxy.uri, **pool) as client:
        people = client.soak.people
        await people.create_index("owner")
        until = time.monotonic() + seconds
        work = asyncio.gather(*(Owner(number, people).work(until, done, faults) for number in range(connections)))
        most_open = 0
        for sample in range(1, SAMPLES + 1):
            await asyncio.sleep(until - seconds * (1 - sample / SAMPLES) - time.monotonic())
            memory.append(resident_megabytes(process))
            if sample % 4 == 0:
                now_open = int(await asyncio.to_thread(proxy.metric, "mongoreason_open_connections"))
                most_open = max(most_open, now_open)
                print(f"{done.total():10,} operations {now_open:5} connections {memory[-1]:7.1f} MB", flush=True)
        await work
    # The first quarter warms caches and pools.
    early, late = statistics.median(memory[SAMPLES // 4 : SAMPLES // 2]), statistics.median(memory[-SAMPLES // 4 :])
    print(*(f"{name}: {count:,}" for name, count in sorted(done.items())), sep=", ")
    print(f"memory: {early:.1f} MB in the second quarter, {late:.1f} MB in the last ({late / early:.3f}x)")
    if late > early * ALLOWED_GROWTH:
        faults.append(f"memory grew by more than {ALLOWED_GROWTH}x")
    if most_open < connections:
        faults.append(f"only {most_open} connections were open at once")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--connections", type=int, default=200)
    arguments = parser.parse_args()
    options = ("--partition", "soak.people=field:team", "--plan", "fanout", "--slow-ms", "60000")
    with (
        tempfile.TemporaryDirectory() as folder,
        Mongod(Path(folder) / "mongod", replica_set="soak") as mongod,
        Proxy(Path(folder) / "proxy", mongod.uri, RULES, *options) as proxy,
    ):
        faults = asyncio.run(soak(proxy, arguments.seconds, arguments.connections))
        for name in ("open_connections", "open_cursors", "buffered_bytes"):
            wait_until(lambda name=name: proxy.metric(f"mongoreason_{name}") == 0, f"{name} to return to 0")
        names = ("queries_total", "pruned_queries_total", "fan_outs_total", "tasks")
        print(*(f"{name}: {proxy.metric(f'mongoreason_{name}'):,.0f}" for name in names), sep=", ")
        if not proxy.metric("mongoreason_fan_outs_total"):
            faults.append("no query fanned out, so the proxy's own cursors were not tried")
    print(f"{len(faults)} faults", *faults[:20], sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
