"""Inserts under a unique index on a moved key, against the migrated twin: `python -m benchmarks.unique`."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from tests.support.cli import Proxy
from tests.support.mongod import Mongod

MOVES = "[mixed.*]\nmail => email\norg => tenant"
INDEXES = {"email": ["email"], "tenant, email": ["tenant", "email"]}


def fill(collection, keys, documents, *, old_share):
    names = [("mail", "org") if number % 100 < 100 * old_share else ("email", "tenant") for number in range(documents)]
    collection.insert_many({email: f"user{n}", tenant: n % 200} for n, (email, tenant) in enumerate(names))
    collection.create_index(keys, unique=True)


def median_millis(collections, inserts):
    """The collections take turns, so that a busy moment slows both."""
    times = [[] for _ in collections]
    for number in range(inserts):
        for collection, own in zip(collections, times, strict=True):
            started = time.perf_counter()
            collection.insert_one({"email": f"new{number}", "tenant": number % 200})
            own.append(time.perf_counter() - started)
    return [1000 * statistics.median(each) for each in times]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=100_000)
    parser.add_argument("--inserts", type=int, default=2000)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Mongod(Path(folder, "mongod"), replica_set="solo") as server,
        Proxy(Path(folder, "proxy"), server.uri, MOVES, "--always", "mixed.*") as proxy,
    ):
        for number, (name, keys) in enumerate(INDEXES.items()):
            ours, twin = proxy.connect().mixed[f"c{number}"], server.client.twin[f"c{number}"]
            fill(ours, keys, options.documents, old_share=0.5)
            fill(twin, keys, options.documents, old_share=0)
            through, direct = median_millis([ours, twin], options.inserts)
            print(f"unique on {name}: {through:.2f} ms, the twin {direct:.2f} ms, ratio {through / direct:.2f}")


if __name__ == "__main__":
    main()
