"""An application's reads and writes on mixed orders behind the proxy, against their migrated twin without it.

The proxy runs with --always three times: with `within $$ROOT:` rules, with the same rules at every depth, and with
moves. Both sides take turns, with fresh constants each time, and every answer is checked. Writes run under moves.
"""

import argparse
import itertools
import json
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from random import Random

from pymongo import IndexModel, MongoClient
from pymongo.collection import Collection

from benchmarks.against_twin import WARM_UP, Race, Row, counted, ratio, table, timed
from benchmarks.shop_orders import MIXED_INDEXES, RULES, TWIN_INDEXES, WRITES, Shop, stored_by
from benchmarks.workloads import await_summaries, insert
from tests.support.cli import Proxy
from tests.support.cluster import Cluster
from tests.support.mongod import Mongod

_BATCH = 20_000
_TITLES = {"rules": "`within $$ROOT:` rules", "recursive": "recursive rules", "moves": "moves"}


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shop", description=__doc__)
    parser.add_argument("--orders", type=int, default=200_000, help="how many (%(default)s)")
    parser.add_argument("--rounds", type=int, default=200, help="most runs of each query (%(default)s)")
    parser.add_argument("--with", dest="setups", action="append", choices=list(RULES), help="only this; repeatable")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the rows whose name contains this")
    parser.add_argument("--sharded", action="store_true", help="on two shards, by hashed _id")
    parser.add_argument("--examined", action="store_true", help="count keys, documents and commands; time nothing")
    parser.add_argument("--w", type=int, help="the write concern (the server's default is a majority)")
    parser.add_argument("--plot", type=Path, nargs="?", const=Path("docs/shop.png"), help="draw (%(const)s)")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    parser.add_argument("serve", nargs="*", metavar="OPTION", help="after `--`, further options of the proxy")
    return parser.parse_args(arguments)


def _load(shop: Shop, twin: Collection, mixed: Collection) -> None:
    orders = shop.orders()
    with ThreadPoolExecutor(2) as threads:
        while batch := list(itertools.islice(orders, _BATCH)):
            forms = [order for _, order in batch], list(itertools.starmap(stored_by, batch))
            list(threads.map(insert, (twin, mixed), forms))
        indexes = ([IndexModel(path) for path in paths] for paths in (TWIN_INDEXES, MIXED_INDEXES))
        list(threads.map(Collection.create_indexes, (twin, mixed), indexes))


def _ids(answer: object) -> object:
    """`->` rules return whole documents as stored, so only their ids can agree."""
    if isinstance(answer, list):
        return [order["_id"] if "note" in order else order for order in answer]
    return answer


def _reads(shop: Shop, race: Race, setup: str, only: str) -> Iterator[tuple[str, Row]]:
    random = Random(1)
    for name in shop.reads(random):
        if only in name:
            actions = (shop.reads(random)[name] for _ in itertools.count())
            yield name, race.run(name, actions) if setup == "moves" else race.run(name, actions, _ids)


def _writes(
    shop: Shop, race: Race, twin: Collection, mixed: Collection, ours: Collection, options: argparse.Namespace
) -> Iterator[tuple[str, Row]]:
    guests = shop.guests()
    for name, (write, releases) in WRITES.items():
        if options.only not in name:
            continue
        orders = list(itertools.islice(guests, WARM_UP + options.rounds))
        if releases:
            twin.insert_many(orders)
            mixed.insert_many(map(stored_by, itertools.cycle(releases), orders))
        yield name, race.run(name, (partial(write, order=order) for order in orders))
        written = [list(side.find({"_id": {"$gte": shop.size}}).sort("_id")) for side in (twin, ours)]
        if written[0] != written[1]:
            raise SystemExit(f"{name}: the orders differ from the twin's afterwards")
    for side in (twin, mixed):
        side.delete_many({"_id": {"$gte": shop.size}})


def measure(options: argparse.Namespace) -> dict[str, dict[str, Row]]:
    """The rows of each set-up, and those of "writes"."""
    shop, results = Shop(options.orders), {}
    concern = {} if options.w is None else {"w": options.w}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        deployment = stack.enter_context(Cluster(folder) if options.sharded else Mongod(folder, replica_set="shop"))
        servers = [server.client for server in (deployment.shards if options.sharded else [deployment])]
        for server in servers:
            # Both collections and their indexes fit in memory.
            cache = f"cache_size={512 + options.orders // 800}M"
            server.admin.command("setParameter", wiredTigerEngineRuntimeConfig=cache)
        client = stack.enter_context(MongoClient(deployment.uri, **concern))
        twin, mixed = client.twin.orders, client.shop.orders
        for collection in (twin, mixed) if options.sharded else ():
            client.admin.command("enableSharding", collection.database.name)
            client.admin.command("shardCollection", collection.full_name, key={"_id": "hashed"})
        _load(shop, twin, mixed)
        for server in servers:
            server.admin.command("fsync")
        for setup in options.setups or RULES:
            print(f"measuring with {_TITLES[setup]}", file=sys.stderr)
            rules = f"[shop.orders]\n{RULES[setup]}"
            with Proxy(folder / setup, deployment.uri, rules, "--always", "shop.*", *options.serve) as proxy:
                ours = proxy.connect(**concern).shop.orders
                await_summaries(ours)
                race = Race(twin, ours, partial(counted, servers) if options.examined else timed, options.rounds)
                results[setup] = dict(_reads(shop, race, setup, options.only))
                if setup == "moves":
                    results["writes"] = dict(_writes(shop, race, twin, mixed, ours, options))
    return {name: rows for name, rows in results.items() if rows}


def tables(results: dict[str, dict[str, Row]], *, examined: bool = False) -> Iterator[str]:
    if reads := {_TITLES[setup]: rows for setup, rows in results.items() if setup in RULES}:
        yield table("read", reads, examined=examined)
    if "writes" in results:
        yield table("write", {"moves": results["writes"]}, examined=examined)


def plot(results: dict[str, dict[str, Row]], title: str, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    panel = figure.subplots()
    styles = {"rules": "sC0", "recursive": "^C1", "moves": "oC2", "writes": "oC2"}
    for setup, rows in results.items():
        label = _TITLES.get(setup, "").replace("`", "").replace("$", r"\$")
        panel.plot(list(map(ratio, rows.values())), list(rows), styles[setup], label=label, alpha=0.8)
    panel.axvline(1, color="grey", linewidth=1)
    panel.set(title=title, xscale="log", xlabel="time through the proxy, over the migrated twin's without it")
    panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), minor_formatter=NullFormatter())
    panel.xaxis.set_major_formatter("{x:g}")
    panel.invert_yaxis()
    panel.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={"Software": None})


def main(arguments: list[str] | None = None) -> None:
    options = _options(arguments)
    if options.plot and options.examined:
        raise SystemExit("--plot draws times, and --examined takes none")
    results = measure(options)
    if not results:
        raise SystemExit(f"no row's name contains {options.only!r}")
    title = f"{options.orders:,} orders{' on two shards' if options.sharded else ''}"
    print(title, *tables(results, examined=options.examined), sep="\n\n")
    if options.json:
        options.json.write_text(json.dumps(results, indent=1))
    if options.plot:
        plot(results, title, options.plot)


if __name__ == "__main__":
    main()
