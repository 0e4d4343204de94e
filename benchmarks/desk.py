"""A help desk's reads and writes on mixed tickets behind the proxy, against their migrated twin without it.

The moves convert values as well as rename keys. Both sides take turns, with fresh constants each time, and every answer
is checked. The last table gives the proxy's own processor time for a look-up, and for a command that it only relays.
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

import psutil
from pymongo import IndexModel, MongoClient
from pymongo.collection import Collection

from benchmarks.against_twin import Race, Row, counted, markdown, table, timed
from benchmarks.desk_tickets import INDEXES, MOVES, Desk, in_any_order, old_form, ticket_id
from benchmarks.workloads import await_summaries, insert
from tests.support.cli import Proxy, run_cli
from tests.support.mongod import Mongod

_BATCH = 20_000
_FEWEST_TICKETS = 2000
_PROCESSOR = "processor time"
_RELAYED = "a relayed find"
_TURNS = 5


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.desk", description=__doc__)
    parser.add_argument("--tickets", type=int, default=100_000, help="how many (%(default)s)")
    parser.add_argument("--all-current", action="store_true", help="store no ticket in the old form")
    parser.add_argument("--store-old", action="store_true", help="store each in the old form, and serve --store 1")
    parser.add_argument("--rounds", type=int, default=200, help="most runs of each query (%(default)s)")
    only = f"only the rows whose name contains this, or 'reads', 'writes' or '{_PROCESSOR}'; repeatable"
    parser.add_argument("--only", action="append", metavar="TEXT", help=only)
    parser.add_argument("--look-ups", type=int, default=3000, help="of each kind, for processor time (%(default)s)")
    parser.add_argument("--examined", action="store_true", help="count keys, documents and commands; time nothing")
    parser.add_argument("--w", type=int, help="the write concern (the server's default is a majority)")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    parser.add_argument("serve", nargs="*", metavar="OPTION", help="after `--`, further options of the proxy")
    options = parser.parse_args(arguments)
    if options.tickets < _FEWEST_TICKETS or options.rounds < 1 or options.look_ups < _TURNS:
        parser.error(f"give at least {_FEWEST_TICKETS} tickets, one round and {_TURNS} look-ups")
    return options


def _wanted(options: argparse.Namespace, section: str, name: str = "") -> bool:
    return not options.only or any(text == section or text in name for text in options.only)


def _load(desk: Desk, twin: Collection, mixed: Collection, *, all_current: bool, all_old: bool = False) -> None:
    tickets, sides = desk.tickets(), (twin, mixed)
    with ThreadPoolExecutor(2) as threads:
        while batch := list(itertools.islice(tickets, _BATCH)):
            stored = [old_form(ticket) if all_old or (old and not all_current) else ticket for old, ticket in batch]
            list(threads.map(insert, sides, ([ticket for _, ticket in batch], stored)))
        list(threads.map(lambda side: side.create_indexes([IndexModel(keys) for keys in INDEXES]), sides))
    for side in sides:
        insert(side.database.users, desk.users())


def _add_mirrors(mixed: Collection, rules: Path, uri: str) -> None:
    result = run_cli("index", mixed.full_name, "--apply", "--rules", rules, "--upstream", uri, timeout=None)
    if result.returncode:
        raise SystemExit(result.stderr)
    print(f"the mixed tickets have {len(mixed.index_information()) - 1} indexes besides _id", file=sys.stderr)


def _reads(desk: Desk, race: Race, options: argparse.Namespace) -> Iterator[tuple[str, Row]]:
    random = Random(1)
    for name, (_, ordered) in desk.reads(random).items():
        if _wanted(options, "reads", name):
            actions = (desk.reads(random)[name][0] for _ in itertools.count())
            yield name, race.run(name, actions) if ordered else race.run(name, actions, in_any_order)


def _writes(desk: Desk, race: Race, twin: Collection, ours: Collection, options: argparse.Namespace) -> dict[str, Row]:
    writes = {name: each for name, each in desk.writes(Random(2)).items() if _wanted(options, "writes", name)}
    rows = {name: race.run(name, actions) for name, actions in writes.items()}
    if rows:
        for expected, found in itertools.zip_longest(twin.find().sort("_id"), ours.find().sort("_id")):
            if found != expected:
                raise SystemExit(f"after the writes the proxy shows {found}, and the twin {expected}")
    return rows


def _processor_times(desk: Desk, proxy: Proxy, bare: Proxy, look_ups: int) -> dict[str, float]:
    """Milliseconds for each command. The `bare` proxy has no rules, so it relays a find without decoding it."""
    random, client, relayed = Random(3), proxy.connect(), bare.connect()
    finds = {
        _RELAYED: lambda number: relayed.twin.tickets.find_one({"_id": ticket_id(number)}),
        "a look-up by _id": lambda number: client.desk.tickets.find_one({"_id": ticket_id(number)}),
        "a look-up by number": lambda number: client.desk.tickets.find_one({"number": number}),
    }

    def used(name: str) -> float:
        process = psutil.Process((bare if name == _RELAYED else proxy).process.pid)
        return sum(sum(each.cpu_times()[:2]) for each in [process, *process.children(recursive=True)])

    seconds, each_turn = dict.fromkeys(finds, 0.0), look_ups // _TURNS
    for turn, (name, find) in itertools.product(range(1 + _TURNS), finds.items()):
        before = used(name)
        if not all(find(random.randrange(desk.size)) for _ in range(each_turn)):
            raise SystemExit(f"{name} found nothing")
        # The first turn only makes the command's shape known.
        seconds[name] += used(name) - before if turn else 0
    return {name: 1000 * total / (_TURNS * each_turn) for name, total in seconds.items()}


def measure(options: argparse.Namespace) -> dict[str, dict]:
    desk, results = Desk(options.tickets), {}
    concern = {} if options.w is None else {"w": options.w}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(Mongod(folder, replica_set="desk"))
        # Both collections and their indexes fit in memory.
        cache = f"cache_size={512 + options.tickets // 300}M"
        server.client.admin.command("setParameter", wiredTigerEngineRuntimeConfig=cache)
        client = stack.enter_context(MongoClient(server.uri, **concern))
        twin, mixed = client.twin.tickets, client.desk.tickets
        _load(desk, twin, mixed, all_current=options.all_current, all_old=options.store_old)
        proxy = Proxy(
            folder / "proxy",
            server.uri,
            f"[desk.tickets]\n{MOVES}",
            "--always",
            "desk.*",
            *["--store", "1"] * options.store_old,
            *options.serve,
        )
        _add_mirrors(mixed, proxy.rules_file, server.uri)
        server.client.admin.command("fsync")
        through = stack.enter_context(proxy).connect(**concern)
        ours = through.desk.tickets
        await_summaries(ours)
        race = Race(twin, ours, partial(counted, [server.client]) if options.examined else timed, options.rounds)
        results["reads"] = dict(_reads(desk, race, options))
        if _wanted(options, _PROCESSOR) and not options.examined:
            with Proxy(folder / "bare", server.uri) as bare:
                results[_PROCESSOR] = _processor_times(desk, proxy, bare, options.look_ups)
        results["writes"] = _writes(desk, race, twin, ours, options)
    return {name: rows for name, rows in results.items() if rows}


def tables(results: dict[str, dict], *, examined: bool) -> Iterator[str]:
    for section in ("reads", "writes"):
        if section in results:
            yield table(section, {"moves": results[section]}, examined=examined)
    if times := results.get(_PROCESSOR):
        relayed = times[_RELAYED]
        lines = [[name, f"{ms:.3f}", f"{ms / relayed:.1f}x" if relayed else "too few"] for name, ms in times.items()]
        yield markdown(["the proxy's processor time", "ms", "over relayed"], lines)


def main(arguments: list[str] | None = None) -> None:
    options = _options(arguments)
    results = measure(options)
    if not results:
        raise SystemExit(f"no row's name contains any of {options.only}")
    title = f"{options.tickets:,} tickets, {'all current' if options.all_current else 'half of them old'}"
    title = f"{options.tickets:,} tickets, stored in version 1" if options.store_old else title
    print(title, *tables(results, examined=options.examined), sep="\n\n")
    if options.json:
        options.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
