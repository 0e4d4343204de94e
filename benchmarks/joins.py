"""Conjunctive queries: through the proxy, in DuckDB on one and on two threads, and by a chase in clingo.

FOLDER holds `workload.rules`, `ontology.dlgp`, a `NAME.jsonl.gz` for each collection, and `queries.jsonl`, whose lines
have `name`, `query` and the `count` of answers. The database is named after it. With no FOLDER, paths through a random
graph are generated. Every run of every query is checked against its count.

The time through the proxy includes reading MongoDB and decoding the answers. DuckDB and clingo start from rows in
memory; both times include loading them.
"""

import argparse
import asyncio
import gzip
import itertools
import multiprocessing
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from operator import or_
from pathlib import Path
from random import Random
from typing import NamedTuple

import bson
from bson import json_util
from pymongo import MongoClient
from pymongo.database import Database

from proxy.base.settings import Settings
from proxy.joins.service import Joins
from rewriting import Rules, parse_rules
from rewriting.joins import ConjunctiveQuery, Ontology, parse_ontology, parse_query, rewrite
from rewriting.joins.formulas.terms import Atom, Constant, Var
from rewriting.logic.planning_context import PlanningContext
from rewriting.results import mapping_stages
from tests.support.cli import Proxy
from tests.support.mongod import Mongod

_WORDS = ("rrsrsrsrrsrrssr", "srrrrrsrsrrrrrr", "srrssrsrsrrsrrs")
"""The queries that come with STYPES are the paths that these words, and their prefixes, spell."""
_BATCH_ROWS = 20_000


class Known(NamedTuple):
    name: str
    query: str
    count: int


class Workload(NamedTuple):
    database: str
    rules: str
    ontology: str
    collections: dict[str, list[dict]]
    queries: list[Known]


def read_workload(folder: Path) -> Workload:
    collections = {}
    for file in folder.glob("*.jsonl.gz"):
        with gzip.open(file, "rt", encoding="utf-8") as lines:
            collections[file.name.removesuffix(".jsonl.gz")] = list(map(json_util.loads, lines))
    rules, ontology, queries = (
        (folder / name).read_text(encoding="utf-8") for name in ("workload.rules", "ontology.dlgp", "queries.jsonl")
    )
    known = [Known(**json_util.loads(line)) for line in queries.splitlines()]
    return Workload(folder.resolve().name, rules, ontology, collections, known)


def generate(nodes: int) -> Workload:
    """The counts come from walking the chased graph, with a set of nodes as the bits of an integer."""
    random = Random(0)
    edges = [pair for pair in itertools.product(range(nodes), repeat=2) if random.random() < 0.05]
    marked = {name: random.sample(range(nodes), nodes // 20) for name in "ab"}
    chased = {"r": list(edges), "s": []}
    for name, out, back in ("asr", "brs"):
        for node in marked[name]:
            invented = node + nodes * (1 if name == "a" else 2)
            chased[out].append((node, invented))
            chased[back].append((invented, node))
    queries = []
    for word in _WORDS:
        sources = {node: 1 << node for node in range(nodes)}
        for length, letter in enumerate(word, 1):
            arriving = defaultdict(list)
            for start, end in chased[letter]:
                arriving[end].append(sources.get(start, 0))
            sources = {node: reduce(or_, sets) for node, sets in arriving.items()}
            body = ", ".join(f"{name}(X{place}, X{place + 1})" for place, name in enumerate(word[:length]))
            count = sum(starts.bit_count() for node, starts in sources.items() if node < nodes)
            queries.append(Known(f"q{len(queries) + 1}", f"?(X0, X{length}) :- {body}.", count))
    return Workload(
        "graph",
        "[graph.edges]\n{tail: $x, head: $y} -> r($x, $y)\n[graph.marks]\n{a: $x} -> a($x)\n{b: $x} -> b($x)",
        "s(X, Y), r(Y, X) :- a(X).\nr(X, Y), s(Y, X) :- b(X).",
        {"edges": [{"tail": tail, "head": head} for tail, head in edges], "marks": [marked]},
        queries,
    )


class Relations:
    """The mapped rows, read once. DuckDB checks a query's constants itself."""

    def __init__(self, rules: Rules, database: Database) -> None:
        self._names = database.list_collection_names()
        self.read = {}
        for mapping, name in itertools.product(rules.mappings, self._names):
            if mapping.applies_to(namespace := f"{database.name}.{name}"):
                stages = mapping_stages(rules.for_collection(namespace), mapping, {}, PlanningContext())
                self.read[mapping, namespace] = list(map(bson.encode, database[name].aggregate(stages)))

    async def collections(self, database):
        return self._names

    async def rows(self, mapping, namespace, constants):
        rows = self.read.get((mapping, namespace), [])
        for start in range(0, len(rows), _BATCH_ROWS):
            yield rows[start : start + _BATCH_ROWS]

    def facts(self) -> Iterator[Atom]:
        for (mapping, _), rows in self.read.items():
            yield from (Atom(mapping.predicate, tuple(map(Constant.of, bson.decode(row).values()))) for row in rows)


class Chase:
    """The Skolem chase as a clingo program, with the query cut into one join per rule."""

    def __init__(self, ontology: Ontology, facts: Iterator[Atom]) -> None:
        self._numbers: dict[object, int] = defaultdict(itertools.count().__next__)
        self._lines = [f"{self._atom(fact, {})}." for fact in facts]
        for rule in ontology.rules:
            frontier = self._terms(rule.frontier, {})
            skolem = {variable: f"f{self._numbers[rule, variable]}({frontier})" for variable in rule.invents}
            self._lines += [f"{self._atom(atom, skolem)} :- {self._atom(rule.body, {})}." for atom in rule.head]

    def _terms(self, terms, skolem: dict) -> str:
        return ",".join(skolem.get(term) or f"{'V' * isinstance(term, Var)}{self._numbers[term]}" for term in terms)

    def _atom(self, atom: Atom, skolem: dict) -> str:
        return f"p{self._numbers[atom.predicate]}({self._terms(atom.terms, skolem)})"

    def _program(self, query: ConjunctiveQuery) -> str:
        lines = [*self._lines, "j0()."]
        kept = ""
        for done, atom in enumerate(query.atoms, 1):
            # Numbers sort before Skolem terms, which are no answers.
            named = [f"V{self._numbers[term]} < a" for term in atom.terms if term in query.answers]
            before, kept = kept, self._terms(query.boundary(frozenset(range(done))), {})
            lines.append(f"j{done}({kept}) :- {', '.join([f'j{done - 1}({before})', self._atom(atom, {}), *named])}.")
        return "\n".join(lines)

    def seconds(self, query: ConjunctiveQuery, known: Known, limit: float) -> float | None:
        """The better of joining from either end, or None if both take longer than the limit."""
        best = None
        for atoms in (query.atoms, query.atoms[::-1]):
            work = self._program(ConjunctiveQuery(query.answers, atoms)), f"j{len(atoms)}", len(query.answers)
            with multiprocessing.get_context("spawn").Pool(1) as process:
                process.apply(_ground, ("", "none", 0))
                try:
                    count, seconds = process.apply_async(_ground, work).get(best or limit)
                except multiprocessing.TimeoutError:
                    continue
            _verify("clingo", known, count)
            best = seconds
        return best


def _ground(program: str, predicate: str, arity: int) -> tuple[int, float]:
    import clingo  # --check does without it.

    started = time.perf_counter()
    control = clingo.Control(["--warn=none"])
    control.add(program)
    control.ground()
    seconds = time.perf_counter() - started
    return sum(1 for _ in control.symbolic_atoms.by_signature(predicate, arity)), seconds


def _verify(who: str, known: Known, count: int) -> None:
    if count != known.count:
        sys.exit(f"{who} gave {count:,} answers to {known.name}, not {known.count:,}")


def through_proxy(database: Database, known: Known) -> float:
    started = time.perf_counter()
    count = sum(1 for _ in database.cursor_command({"mongoreason": "query", "query": known.query}))
    _verify("the proxy", known, count)
    return time.perf_counter() - started


async def in_duckdb(joins: Joins, database: str, relations: Relations, known: Known) -> float:
    plan = await joins.plan(database, known.query)
    started = time.perf_counter()
    _verify("DuckDB", known, sum([len(batch) async for batch in joins.answers(plan, relations, None)]))
    return time.perf_counter() - started


def measure(workload: Workload, direct: MongoClient, proxied: Database, spec: str, options: argparse.Namespace) -> None:
    rules, ontology = parse_rules(workload.rules), parse_ontology(workload.ontology)
    relations = Relations(rules, direct[workload.database])
    engines = [Joins(rules, [spec], Settings.join_memory, None, threads) for threads in (1, 2)]
    chase = Chase(ontology, relations.facts())

    def times(known: Known) -> list[float]:
        in_memory = [asyncio.run(in_duckdb(joins, workload.database, relations, known)) for joins in engines]
        return [through_proxy(proxied, known), *in_memory]

    times(workload.queries[0])  # Starts the engines.
    print("| query | answers | clauses | rewriting (s) | proxy (s) | 1 thread (s) | 2 threads (s) | clingo (s) |")
    print("| --- " * 8 + "|")
    rows = []
    for known in workload.queries:
        query = parse_query(known.query, ontology)
        # As published: any predicate may be stored. The proxy knows which have mappings, and needs fewer clauses.
        general = rewrite(query, ontology)
        rows.append([general.seconds, *times(known)])
        chased = ""
        if known.name in options.chase:
            seconds = chase.seconds(query, known, options.limit)
            chased = f"{seconds:.2f}" if seconds else f"over {options.limit:g}"
        cells = [known.name, f"{known.count:,}", len(general.program.clauses), *(f"{each:.2f}" for each in rows[-1])]
        print("|", " | ".join(map(str, [*cells, chased])), "|", flush=True)
    print("| all | | |", " | ".join(f"{sum(column):.2f}" for column in zip(*rows, strict=True)), "| |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", metavar="FOLDER", type=Path, nargs="?")
    parser.add_argument("--check", action="store_true", help="only verify the counts, through the proxy")
    parser.add_argument("--nodes", type=int, default=1000, help="of the generated graph (%(default)s)")
    parser.add_argument("--chase", nargs="*", default=["q15", "q22", "q45"], metavar="NAME", help="queries for clingo")
    parser.add_argument("--limit", type=float, default=15, help="seconds for one run of clingo (%(default)s)")
    options = parser.parse_args()
    workload = read_workload(options.folder) if options.folder else generate(options.nodes)
    if not workload.queries:
        sys.exit("the workload has no queries")
    with tempfile.TemporaryDirectory() as scratch, Mongod(Path(scratch, "mongod"), replica_set="solo") as mongod:
        for name, documents in workload.collections.items():
            mongod.client[workload.database][name].insert_many(documents)
        Path(scratch, "ontology.dlgp").write_text(workload.ontology, encoding="utf-8")
        spec = f"{workload.database}={Path(scratch, 'ontology.dlgp')}"
        with Proxy(Path(scratch, "proxy"), mongod.uri, workload.rules, "--ontology", spec) as proxy:
            database = proxy.connect()[workload.database]
            if options.check:
                seconds = sum(through_proxy(database, known) for known in workload.queries)
                print(f"{len(workload.queries)} conjunctive queries have their known counts ({seconds:.0f} s)")
            else:
                measure(workload, mongod.client, database, spec, options)


if __name__ == "__main__":
    main()
