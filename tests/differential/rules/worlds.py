"""Collections of every kind with their copies, and a proxy for each plan."""

import itertools
import math
import time
import uuid
from contextlib import ExitStack
from dataclasses import replace
from random import Random

from pymongo import IndexModel

from tests.differential.answers import Difference, Refusal, check_failure, check_read
from tests.differential.moves.reads import CASELESS
from tests.differential.rules.commands import Commands
from tests.differential.rules.events import INFERABLE, NAMES, SOURCES, Events, as_stored, for_the_copy
from tests.differential.runner import Tally, plan_features, serving, words_in
from tests.differential.shrink import shrink, smaller
from tests.differential.sides import Side, connect

_OPTIONS = {
    "plain": {},
    "caseless": {"collation": CASELESS},
    "clustered": {"clusteredIndex": {"key": {"_id": 1}, "unique": True}},
    "capped": {"capped": True, "size": 2**24},
    "view": {},
    "time series": {"timeseries": {"timeField": "t", "metaField": "kind"}},
    "set": {},
}
_PLANS = ["auto", "direct", "fanout"]
_PARTITIONS = ["range:3", "range:3", "field:kind", "field:n", "shape", "none"]
_SIMPLE = {"collation": {"locale": "simple"}}
_ACTED_ON = ("operationTime", "$clusterTime", "atClusterTime")
WANTED = [*_OPTIONS, *_PLANS, "find", "count", "distinct", "aggregate", "collation", "projection", "$lookup", "$facet"]
_EVERYWHERE = plan_features("relay", "send", "present")
PLANS = {
    "replica": [*_EVERYWHERE, *plan_features("mergeSorted", "fanOut", "sendElsewhere", "snapshot", "transaction")],
    "standalone": _EVERYWHERE,
    "sharded": _EVERYWHERE,
}


def _acted_on(reply):
    in_cursor = {f"cursor.{key}" for key in _ACTED_ON if key in reply.get("cursor", {})}
    return in_cursor | {key for key in _ACTED_ON if key in reply}


class World:
    def __init__(self, deployment, client, name, kind, seed, large):
        self.name, self.kind, self._deployment, self._client = name, kind, deployment, client
        self._random = random = Random(f"{seed} {kind}")
        self.events = Events(random)
        self._size = 3000 if random.random() < large else random.choice([12, 40, 40, 400])
        self._numbers = itertools.count(self._size)
        self._stored, self._copy = Side(client, name), Side(client, f"{name}_copy")
        self._searchable = kind not in ("view", "time series") and random.random() < (0.9 if self._size > 100 else 0.5)
        self._compound = random.random() < 0.3
        # The compound indexes end in `_id`, so they refuse no event. A shard key would have to lead them.
        self._unique = self._compound and deployment.kind != "sharded" and Random(f"unique {seed}").random() < 0.5
        self._commands = Commands(random, kind, deployment, self._searchable)
        self._sides = {}
        events = list(map(self.events.event, random.sample(range(self._size), self._size)))
        people = [
            {"_id": -1 - at, "name": name, "boss": random.choice(NAMES), "n": at} for at, name in enumerate(NAMES[1:9])
        ]
        for side, documents in ((self._stored, events), (self._copy, list(map(self.events.materialised, events)))):
            self._create(side)
            self._insert(side, documents)
            side.database.side.insert_many(people)

    def _homes(self, side):
        if self.kind == "set" and side is self._stored:
            return ["part_0", "part_1", "part_2"]
        return ["base"] if self.kind == "view" else ["main"]

    def _create(self, side):
        database = side.database
        for home in self._homes(side):
            database.command("create", home, **_OPTIONS[self.kind])
            if self.kind == "plain":
                self._deployment.spread(self._client, f"{database.name}.{home}", self._size // 2)
            if self._searchable:
                special = [IndexModel([("note", "text")], **_SIMPLE), IndexModel([("at", "2d")], **_SIMPLE)]
                paths = ["n", *(SOURCES if side is self._stored else ["user"])]
                compound = [[("kind", 1), (path, -1), ("_id", -1)] for path in paths[1:] if self._compound]
                special += (IndexModel(keys, unique=self._unique) for keys in compound)
                database[home].create_indexes([*special, *map(IndexModel, paths)])
        if self.kind == "view":
            database.command("create", "main", viewOn="base", pipeline=[{"$match": {"n": {"$ne": 3}}}])

    def _insert(self, side, documents, concern=1):
        homes = self._homes(side)
        for at, home in enumerate(homes):
            if share := [document for document in documents if document["n"] % len(homes) == at]:
                side.must({"insert": home, "documents": share, "writeConcern": {"w": concern}})

    def partition(self, random):
        return f"{self.name}.main={'collections:part_*' if self.kind == 'set' else random.choice(_PARTITIONS)}"

    def _new_event(self):
        """With a name, and perhaps at a place, that no summary has seen."""
        event = self.events.event(next(self._numbers))
        self._commands.newest = name = f"{event['_id']}new"
        return event | self._random.choice([{"login": name}, {"actor": {"login": name}}, {"authors": [{"name": name}]}])

    def _write(self, concern=1):
        """Straight to MongoDB, and last of all to the collection that the command does not name."""
        event = self._new_event()
        person = {"_id": -event["_id"] - 100, "name": self._commands.newest, "n": event["n"]}
        for side, form in ((self._copy, self.events.materialised(event)), (self._stored, event)):
            self._insert(side, [form])
            side.must({"insert": "side", "documents": [person], "writeConcern": {"w": concern}})

    def scene(self, plan, client, tally):
        """One command or a few, in some kind of session."""
        random, kind = self._random, self._deployment.kind
        if plan not in self._sides:
            self._sides[plan] = Side(client, self.name)
            if random.random() < 0.8:
                self._sides[plan].run({"mongoreason": "refresh", "collection": "main"})
        self._plan, self._ours, self._tally, self._commands.newest = plan, self._sides[plan], tally, None
        dice = random.random()
        if dice < 0.1:
            self._write()
            self._ask()
        elif dice < 0.12 and kind != "standalone" and self.kind != "capped":
            self._snapshot()
        elif dice < 0.15 and kind != "standalone" and self.kind in ("plain", "caseless", "clustered"):
            self._transaction()
        elif dice < 0.17 and kind != "standalone":
            self._write("majority")
            after = self._stored.must({"find": "side", "limit": 1})["operationTime"]
            self._ask({"readConcern": {"level": random.choice(["local", "majority"]), "afterClusterTime": after}})
        elif dice < 0.19 and self.kind in ("plain", "caseless", "clustered"):
            self._flagged_write()
        else:
            self._ask()

    def _snapshot(self):
        self._write("majority")
        first = self._ask({"readConcern": {"level": "snapshot"}}, counts=False)
        if moment := first and first.get("cursor", first).get("atClusterTime"):
            self._write("majority")
            self._ask({"readConcern": {"level": "snapshot", "atClusterTime": moment}}, counts=False)

    def _transaction(self):
        event, level = self._new_event(), self._random.choice(["local", "snapshot"])
        try:
            for side, form in ((self._ours, event), (self._copy, self.events.materialised(event))):
                side.begin(level)
                side.must({"insert": "main", "documents": [form]})
            self._ask(counts=False)
        finally:
            for side in (self._ours, self._copy):
                side.end(commit=False)

    def _flagged_write(self):
        statement = {"q": self._commands.filter(), "u": {"$inc": {"seen": 1}}, "multi": True}
        command = {"update": "main", "updates": [statement], "writeConcern": {"w": 1}}
        ours = self._ours.run(command | {"comment": "reasoning"})
        ours = ours["writeErrors"][0] | {"ok": 0} if ours.get("writeErrors") else ours
        try:
            if ours["ok"]:
                expected = self._copy.must(command)
                if ours["n"] != expected["n"]:
                    raise Difference(f"another count for {command}", ours["n"], expected["n"])
            else:
                check_failure(ours, self._copy.run({"count": "main", "query": statement["q"]}))
            self._tally.outcomes["failed" if not ours["ok"] else "answered" if ours["n"] else "empty"] += 1
        except Refusal as refusal:
            self._refused(refusal)

    def _refused(self, refusal):
        self._tally.outcomes["refused"] += 1
        self._tally.refuse(str(refusal))

    def _ask(self, options=None, counts=True):
        """`count` is allowed neither in a transaction nor in a snapshot."""
        read = self._commands.any(in_transaction=not counts)
        read.command |= options or {}
        flag = self._random.choice(["comment", "comment", "comment", "$comment", "$reasoning"])
        if read.name == "aggregate" and self._random.random() < 0.2:
            flag = "repeats"
        try:
            outcome, reply = self._check(read, flag)
        except Refusal as refusal:
            return self._refused(refusal)
        except Difference as difference:
            raise self._shrunk(read, flag, difference) from None
        self._tally.outcomes[outcome] += 1
        if outcome == "answered":
            self._tally.features.update({self.kind, self._plan, *words_in(read.command)})
        return reply

    def _check(self, read, flag):
        command, holder = read.command, "filter" if read.name == "find" else "query"
        if flag == "repeats":
            flagged = command | {"comment": {"reasoning": True, "repeats": True}}
        elif flag == "comment" or holder not in command:
            flagged = command | {"comment": "reasoning"}
        else:
            flagged = command | {holder: command[holder] | {flag: "reasoning" if flag == "$comment" else True}}
        ours, replies = self._ours.run(flagged), []

        def reference(asked):
            replies.append(reply := self._copy.run(for_the_copy(asked, repeats=flag == "repeats")))
            if "values" in reply and asked["key"].partition(".")[0] in INFERABLE:
                return reply | {"values": [value for value in reply["values"] if value is not None]}
            return reply | {"documents": as_stored(reply["documents"])} if "documents" in reply else reply

        fold = command.get("collation", _OPTIONS[self.kind].get("collation")) == CASELESS
        outcome = check_read(read, ours, reference, fold)
        if outcome != "failed":
            found, wanted = _acted_on(ours), _acted_on(replies[0])
            if not found >= wanted:
                raise Difference("the reply lacks what drivers act on", sorted(found), sorted(wanted))
        return outcome, ours

    def _shrunk(self, read, flag, difference):
        latest = [difference]

        def still_fails(command):
            try:
                self._check(replace(read, command=command), flag)
            except Difference as found:
                if found.kind == difference.kind:
                    latest.append(found)
                    return True
            except Refusal:
                pass
            return False

        command, recurs = read.command, not self._ours.in_transaction and still_fails(read.command)
        if recurs:
            command = shrink(command, lambda each: (less for less in smaller(each) if read.name in less), still_fails)
        where = "" if recurs else ", in a transaction" if self._ours.in_transaction else ", only once"
        latest[-1].add_note(
            f"  {command}\n  flagged by {flag}{where}; {self._size} events, {'indexed' * self._searchable}"
        )
        return latest[-1]


def run(
    deployment, folder, commands, seed=0, most_differences=1, verbose=False, seconds=math.inf, per_seed=2500, large=0.06
):
    """Each seed gives one world of every kind. `large` is the share of them that hold 3,000 events."""
    tally, prefix = Tally(verbose=verbose), f"rules_{uuid.uuid4().hex[:8]}"
    deadline = time.monotonic() + seconds

    def goes_on(goal):
        return tally.total < goal and len(tally.differences) < most_differences and time.monotonic() < deadline

    for number in itertools.count(seed):
        random = Random(number)
        with connect(deployment.uri) as client, ExitStack() as running:
            running.callback(_drop, client, prefix)
            worlds = [
                World(deployment, client, f"{prefix}_{at}", kind, number, large) for at, kind in enumerate(_OPTIONS)
            ]
            rules = "".join(f"[{world.name}.main]\n{world.events.rules}\n" for world in worlds)
            clients, setups = {}, {}
            for plan in _PLANS:
                summary = random.choice(["prefix", "prefix", "prefix", "path", "label", "depth"])
                partitions = {world: world.partition(random) for world in worlds}
                setups |= {
                    (plan, world): f"--plan {plan} --summary {summary} --partition {each}"
                    for world, each in partitions.items()
                }
                options = [
                    "--plan",
                    plan,
                    "--summary",
                    summary,
                    *(f"--partition={each}" for each in partitions.values()),
                ]
                proxy = running.enter_context(
                    serving(
                        tally,
                        folder / f"{number}-{plan}",
                        deployment.uri,
                        rules,
                        *options,
                        low_thresholds=number % 2 == 0,
                    )
                )
                clients[plan] = running.enter_context(connect(proxy.uri))
            goal = min(commands, tally.total + per_seed)
            while goes_on(goal):
                plan, world = random.choice([*_PLANS, "fanout"]), random.choice(worlds)
                try:
                    world.scene(plan, clients[plan], tally)
                except Difference as difference:
                    tally.outcomes["differing"] += 1
                    lines = [f"seed {number}, {world.kind}, {setups[plan, world]}", *str(difference).splitlines()]
                    text = "\n".join([*(line[:1500] for line in lines), *getattr(difference, "__notes__", [])])
                    tally.report(text)
        if not goes_on(commands):
            return tally


def _drop(client, prefix):
    for name in client.list_database_names():
        if name.startswith(prefix):
            client.drop_database(name)
