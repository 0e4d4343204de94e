"""One seeded set of moves and documents after another, each with its run of operations."""

import itertools
import math
import time
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from random import Random

from pymongo import IndexModel
from pymongo.errors import ConnectionFailure

from tests.differential.answers import Difference, Read, Refusal, canonical
from tests.differential.moves.current_form import Functions, Migration
from tests.differential.moves.faults import FaultyWrite, Injector, faulty_write
from tests.differential.moves.filters import Vocabulary
from tests.differential.moves.inference import COPY, INFERRED, TwinUnderRules, measures_whole_documents
from tests.differential.moves.pair import Pair, Transaction, Undefined
from tests.differential.moves.reads import CASELESS, Reads
from tests.differential.moves.schemas import FORMS, Schema
from tests.differential.moves.unique import UniquePair, unique_indexes
from tests.differential.moves.writes import Writes
from tests.differential.runner import Tally, plan_features, serving, words_in
from tests.differential.shrink import shrink, smaller
from tests.differential.sides import Side, connect

WANTED = [*FORMS, "blocked", "failed", "find", "count", "distinct", "aggregate", "update", "delete", "findAndModify"]
WANTED += ["upsert", "multi", "arrayFilters", "ordered", "collation", "hint", "sort", INFERRED]
WANTED += ["$expr", "$elemMatch", "$slice", "$lookup", "$graphLookup", "$unionWith", "$facet"]
_EVERYWHERE = plan_features("relay", "send", "applyMoves", "present")
PLANS = {
    "replica": [*_EVERYWHERE, *plan_features("sendElsewhere", "snapshot", "transaction")],
    "standalone": [*_EVERYWHERE, *plan_features("repeated", "listed")],
    "sharded": plan_features("relay", "send", "applyMoves"),
}
"""Few random worlds have the indexes and values for `mergeSorted`. The run under `->` rules requires it."""
_DOCUMENTS = 14
_WORLDS_PER_PROXY = 8
_SERVE_OPTIONS = [[], ["--plan", "fanout", "range:3"], ["--summary", "path"], ["--plan", "direct", "field:n"]]


@dataclass
class Case:
    moves: list
    rules: list
    """`->` rules, which infer the key `user` from the current form."""
    main: list
    other: list
    indexes: list
    collation: dict | None
    summarised: bool
    moves_of_other: int
    """How many of the moves, from the first, `other` has too."""
    operation: object = None
    unique: list = field(default_factory=list)

    def __str__(self):
        lines = [*map(str, self.moves), *self.rules, f"main: {self.main}"]
        lines += [
            f"{name}: {value}" for name in ("other", "indexes", "unique", "collation") if (value := getattr(self, name))
        ]
        lines += [f"other has the first {self.moves_of_other} moves"] * bool(self.other)
        steps = self.operation.steps if isinstance(self.operation, Transaction) else [self.operation]
        if isinstance(self.operation, Transaction):
            lines.append(
                f"in a transaction ({self.operation.level}) that {'commits' if self.operation.commit else 'aborts'}:"
            )
        lines += [str(step.command) if isinstance(step, Read) else f"{step.command()}{' retryable' * step.retryable}"
                  for step in steps if step]  # fmt: skip
        lines += [self.operation.story] if isinstance(self.operation, FaultyWrite) else []
        return "\n".join(f"  {line}" for line in lines)

    def smaller(self):
        if self.other:
            yield replace(self, other=[])
        for name in ("indexes", "unique", "rules", "moves"):
            parts = getattr(self, name)
            if name == "indexes" and "'hint'" in repr(self.operation):  # The twin gets no hints, and would not fail.
                continue
            if name != "moves" or len(parts) > 1:
                yield from (replace(self, **{name: parts[:at] + parts[at + 1 :]}) for at in range(len(parts)))
        if self.collation:
            yield replace(self, collation=None)
        yield from (replace(self, operation=less) for less in _smaller_operations(self.operation))
        for name in ("main", "other"):
            yield from (replace(self, **{name: less}) for less in smaller(getattr(self, name)))


def _smaller_operations(operation):
    if isinstance(operation, Read):
        yield from (replace(operation, command=less) for less in smaller(operation.command) if operation.name in less)
    elif isinstance(operation, Transaction):
        steps = operation.steps
        for at, step in enumerate(steps):
            yield replace(operation, steps=steps[:at] + steps[at + 1 :]) if len(steps) > 1 else step
            yield from (
                replace(operation, steps=[*steps[:at], less, *steps[at + 1 :]]) for less in _smaller_operations(step)
            )
    elif operation and not isinstance(operation, FaultyWrite):
        if operation.retryable:
            yield replace(operation, retryable=False)
        for less in smaller(operation.statements):
            if less and all("q" in each or "document" in each for each in less):
                yield replace(operation, statements=less)


def _is_sure_across_shards(step):
    """In a transaction mongos has no `distinct`, and a `$limit` or a join aborts it by chance, on the twin too."""
    is_unsure = step.name == "aggregate" and words_in(step.command) & {"$limit", "$lookup", "$graphLookup"}
    return step.name != "distinct" and not is_unsure


class NotLoaded(Exception):
    """The proxy refuses the moves."""


class Stage:
    """The databases that the worlds take turns in, since making collections is slow, above all sharded ones."""

    def __init__(self, deployment, client):
        self.deployment, self._client = deployment, client
        self.prefix = f"moves_{uuid.uuid4().hex[:8]}"
        self.application = f"client of {self.prefix}"
        self.collations = [None] if deployment.kind == "sharded" else [None, None, None, CASELESS]
        self._sides, self._indexes = {}, {}
        client[f"{self.prefix}_functions"].one.insert_one({})
        self.functions = Functions(client[f"{self.prefix}_functions"].one)
        for collation in self.collations[-2:]:
            for role, name in itertools.product(("mixed", "twin"), ("main", "other")):
                database = client[self.database(role, collation)]
                database.create_collection(name, **{"collation": collation} if collation else {})
                deployment.spread(client, f"{database.name}.{name}", _DOCUMENTS // 2)
            client[self.database("twin", collation)].create_collection(
                COPY, **{"collation": collation} if collation else {}
            )

    def database(self, role, collation):
        return f"{self.prefix}_{role}{'_caseless' if collation else ''}"

    def serve_options(self, number):
        options = ["--always", f"{self.prefix}_*.*"]
        for option in _SERVE_OPTIONS[number % len(_SERVE_OPTIONS)]:
            options += ["--partition", f"{self.database('mixed', None)}.main={option}"] if ":" in option else [option]
        return options

    def use(self, proxy, client, injector=None):
        self.injector = injector
        self._proxy, self._through, self._sides, self._text = proxy, client, {}, None

    def _side(self, client, role, collation):
        key = client is self._client, self.database(role, collation)
        if key not in self._sides:
            self._sides[key] = (TwinUnderRules if role == "twin" else Side)(client, key[1])
        return self._sides[key]

    def set_up(self, case):
        mixed = self.database("mixed", case.collation)
        moves = {"main": case.moves, "other": case.moves[: case.moves_of_other]}
        sections = {f"{mixed}.main": [*case.moves, *case.rules], f"{mixed}.other": moves["other"]}
        text = "".join(f"{line}\n" for name, lines in sections.items() for line in [f"[{name}]", *lines])
        if text != self._text:
            self._proxy.rules_file.write_text(text, encoding="utf-8")
            reply = self._through.admin.command({"mongoreason": "reload"}, check=False)
            if not reply["ok"]:
                raise NotLoaded(reply["errmsg"])
            self._text = text
        ours, stored = (self._side(client, "mixed", case.collation) for client in (self._through, self._client))
        reference = self._side(self._client, "twin", case.collation)
        reference.use(case.rules)
        indexes = [IndexModel(keys, **options) for keys, options in case.indexes]
        pair = (partial(UniquePair, unique=case.unique) if case.unique else Pair)(
            ours, reference, stored, Migration(case.moves, self.functions), case.collation, indexes, self.injector
        )
        if self._indexes.get(mixed) is None:  # The last world's unique indexes, and what the proxy added to them.
            stored.database.main.drop_indexes()
            self._indexes[mixed] = []
        pair.load(case.other, "other", Migration(moves["other"], self.functions))
        pair.load(case.main)
        if self._indexes.get(mixed, []) != case.indexes:
            stored.database.main.drop_indexes()
            if indexes:
                stored.database.main.create_indexes(indexes)
            self._indexes[mixed] = case.indexes
        if case.unique and case.main:
            self._indexes[mixed] = None
            pair.declare()
        if case.summarised:
            ours.must({"mongoreason": "refresh", "collection": "main"})
        return pair

    def drop(self):
        for name in self._client.list_database_names():
            if name.startswith(self.prefix):
                self._client.drop_database(name)


class World:
    def __init__(self, stage, seed, unique_share):
        self._stage, self._seed = stage, seed
        self._random = random = Random(seed)
        self._schema = schema = Schema(random, stage.functions)
        self._migration = Migration(schema.moves, stage.functions)
        self._numbers = itertools.count(1000)
        # Writes to many documents, and sorts of many, take other ways.
        self._size = 280 if random.random() < 0.04 else _DOCUMENTS
        self._moved = sorted({*schema.old_places, *schema.new_places})
        rules = []
        if schema.new_places and random.random() < 0.15:
            context = random.choice(["within $$ROOT: ", "within $$ROOT: ", ""])
            rules = [f"{context}{{{path}: $x}} -> {{user: $x}}" for path in (random.choice(schema.new_places), "k")]
        collation, summarised = random.choice(stage.collations), random.random() < 0.8
        shared = random.choice([0, len(schema.moves), random.randint(0, len(schema.moves))])
        self._case = Case(schema.moves, rules, [], [], self._indexes(), collation, summarised, shared)
        # From numbers of its own, so that a seed's other draws stay the same. A shard key would have to be in each.
        own = Random(f"unique {seed}")
        if own.random() < unique_share and stage.deployment.kind != "sharded" and not (stage.injector or rules):
            self._case.unique = unique_indexes(own, sorted(schema.new_places))
        self._hints = [
            dict(keys) for keys, options in self._case.indexes if not options and keys[-1][0] in schema.new_places
        ]

    def _indexes(self):
        random = self._random
        share, prefix = random.choice([0, 0, 0.5, 1, 1]), [("n", 1)] * (random.random() < 0.2)
        if share and random.random() < 0.1:
            return [([("$**", 1)], {})]
        paths = [path for path in self._moved if random.random() < share][:8]
        return [([*prefix, (path, 1)], {"sparse": True} if random.random() < 0.1 else {}) for path in paths]

    def _document(self, number, tally):
        """One whose current form is its own current form. After a conflict, not even a chain of renames has that."""
        for _ in range(20):
            document = self._schema.document(number)
            current, outcomes = self._migration.current(document), self._migration.outcomes
            if canonical(self._migration.current(current)) == canonical(current):
                tally.features.update({move.form if outcome == "fired" else outcome for move, outcome in outcomes})
                tally.features.update(
                    {name for move, outcome in outcomes if outcome == "fired" for name in move.clauses}
                )
                return document
            if all(outcome != "blocked" for _, outcome in outcomes):
                self._case.main = [document]
                raise Difference(
                    "moves were loaded whose current form is not its own", self._migration.current(current), current
                )
        return {"_id": number}

    def run(self, operations, tally):
        case, random = self._case, self._random
        try:
            self._stage.set_up(case)
            case.main = [self._document(number, tally) for number in range(self._size)]
            case.other = [self._document(number, tally) for number in range(2, _DOCUMENTS, 2)]
        except NotLoaded as refusal:
            tally.features["sets refused"] += 1
            if all(move.form != "wild" for move in case.moves):
                tally.refuse(f"on loading: {str(refusal).splitlines()[1].partition(': ')[2]}")
            return
        except Difference as difference:
            tally.report(f"seed {self._seed}: {difference}\n{case}")
            return
        tally.features["sets loaded"] += 1
        try:
            pair = self._stage.set_up(case)
        except Difference as difference:
            tally.report(f"seed {self._seed}: {difference}\n{case}")
            return
        tally.features["unique indexes"] += len(case.unique)
        goal = tally.total + (operations if self._size == _DOCUMENTS else operations // 3)
        migration = Migration(case.moves[: case.moves_of_other], self._stage.functions)
        others = Vocabulary(random, list(map(migration.current, case.other)), case.other, self._moved)
        while tally.total < goal:
            if len(pair.stored) > 2 * self._size or random.random() < (0.01 if self._size == _DOCUMENTS else 0.1):
                pair.load([self._document(number, tally) for number in range(self._size)])
            if random.random() < (0.5 if pair.count_old() < 5 else 0.05):
                pair.write_behind([self._document(number, tally) for number in random.sample(range(_DOCUMENTS), 3)])
            before = [pair.stored[number] for number in sorted(pair.stored)]
            words = Vocabulary(random, [pair.current[each["_id"]] for each in before], before, self._moved)
            for operation in self._operations(words, others):
                if case.rules and measures_whole_documents(operation):
                    continue
                try:
                    self._count(operation, pair.perform(operation), tally)
                except (Refusal, Undefined) as reason:
                    tally.outcomes["refused" if isinstance(reason, Refusal) else "undefined"] += 1
                    if isinstance(reason, Refusal):
                        tally.refuse(str(reason))
                    if not isinstance(operation, Read):
                        pair.resume()
                except Difference as difference:
                    tally.outcomes["differing"] += 1
                    tally.report(self._explain(replace(case, main=before, operation=operation), difference))
                    return
                except ConnectionFailure as error:
                    error.add_note(f"seed {self._seed}:\n{replace(case, main=before, operation=operation)}")
                    raise

    def _operations(self, words, others):
        """Some reads, and then one write or transaction, which ends the life of the vocabulary."""
        random, deployment, inferred = self._random, self._stage.deployment, bool(self._case.rules)

        def makers(in_transaction):
            options = {"inferred": inferred, "in_transaction": in_transaction}
            writes = Writes(words, self._hints, self._schema, self._numbers, deployment, **options)
            return Reads(words, others, self._hints, **options), writes

        if self._stage.injector and random.random() < self._stage.injector.share:
            yield faulty_write(words, self._numbers, deployment, self._stage.injector)
            return
        reads, writes = makers(False)
        yield from (reads.any() for _ in range(random.randint(0, 3)))
        if deployment.kind != "standalone" and random.random() < 0.1:
            steps = [random.choice(makers(True)).any() for _ in range(random.randint(1, 4))]
            if deployment.kind == "sharded":
                steps = list(filter(_is_sure_across_shards, steps)) or [makers(True)[1].any()]
            yield Transaction(steps, random.random() < 0.7, random.choice(["local", "local", "snapshot"]))
        else:
            yield writes.any()

    def _count(self, operation, outcomes, tally):
        steps = operation.steps if isinstance(operation, Transaction) else [operation]
        for step, outcome in zip(steps, outcomes, strict=False):
            tally.outcomes[outcome] += 1
            if isinstance(step, FaultyWrite) and self._stage.injector.struck:
                tally.features[step.fault] += 1
            if outcome == "answered":
                words = words_in(step.command if isinstance(step, Read) else step.command())
                tally.features.update(
                    {word for word in words if word[:1] == "$" or (len(word) > 3 and "." not in word)}
                )
                tally.features.update(["transaction"] * isinstance(operation, Transaction))

    def _explain(self, case, difference):
        latest = [difference]

        def still_fails(candidate):
            try:
                self._stage.set_up(candidate).perform(candidate.operation)
            except Difference as found:
                if found.kind == difference.kind:
                    latest.append(found)
                    return True
            except (NotLoaded, Refusal, Undefined):
                pass
            return False

        if not still_fails(case):
            return f"seed {self._seed} (it does not recur from a fresh start): {difference}\n{case}"
        case = shrink(case, Case.smaller, still_fails)
        return f"seed {self._seed}: {latest[-1]}\n{case}"


def run(
    deployment,
    folder,
    operations,
    seed=0,
    most_differences=1,
    verbose=False,
    seconds=math.inf,
    per_world=120,
    only_faults=False,
    unique_share=0.1,
):
    """A world's seed also decides the options of its proxy. Every third proxy meets faults in some of its writes."""
    tally, deadline = Tally(verbose=verbose), time.monotonic() + seconds

    def goes_on():
        hopeless = tally.features["sets refused"] > 50 + 10 * tally.features["sets loaded"]
        ended = hopeless or time.monotonic() > deadline
        return tally.total < operations and len(tally.differences) < most_differences and not ended

    with connect(deployment.uri) as client, ExitStack() as cleanup:
        stage = Stage(deployment, client)
        cleanup.callback(stage.drop)
        for number, seeds in itertools.groupby(itertools.count(seed), lambda each: each // _WORLDS_PER_PROXY):
            with ExitStack() as running:
                upstream, injector = deployment.uri, None
                if deployment.takes_faults and (only_faults or (number % 3 == 2 and unique_share < 1)):
                    injector = Injector(client, stage.application, share=1 if only_faults else 0.15)
                    upstream = running.enter_context(injector.relay).uri
                proxy = running.enter_context(
                    serving(
                        tally,
                        folder / str(number),
                        upstream,
                        "",
                        *stage.serve_options(number),
                        low_thresholds=number % 3 != 1,
                    )
                )
                stage.use(proxy, running.enter_context(connect(proxy.uri, appname=stage.application)), injector)
                for each in itertools.takewhile(lambda _: goes_on(), seeds):
                    World(stage, each, unique_share).run(min(per_world, operations - tally.total), tally)
            if not goes_on():
                return tally
