"""Events, the rules over them, and the copy in which those rules have been applied."""

from datetime import datetime, timedelta

from bson import Binary, Decimal128, Int64, MaxKey, MinKey, ObjectId, Timestamp

from tests.oracle.chase import Chase, materialised
from tests.oracle.rules import read_rules

INFERABLE = ("user", "label", "amount", "push")
STORED = "_stored"
"""In the copy: for each inferable key, a list of what was stored there, if anything."""
REPEATED = "_repeated"
"""In the copy: for each inferable key, its members with its `own` repeats, and with `all` its occurrences."""
NAMES = ["a", "ab", "ann", "Ann", "ANN", "annabel", "annabelle", "bob", "Bob", "az", "é", "e", "10", "9", "$kind", ""]
AMOUNTS = [0, 1, 2, 3, 5, 8, 13, 100, -4, 2.5, Int64(7), Int64(2**40), Decimal128("6.5")]
LABELS = ["code", "Code", "talk", "misc"]
KINDS = ["push", "push", "fork", "Fork", "star"]
NOTES = ["tea", "green tea", "coffee", "tea and tea and coffee", "water"]
EVERY_TYPE = [
    *(None, MinKey(), MaxKey(), True, False, 4, -1.5, float("nan"), float("inf"), Decimal128("4.5"), "ann", "Bob"),
    *(datetime(1960, 1, 1), datetime(2020, 1, 1), Timestamp(1, 2), ObjectId("0" * 23 + "1"), b"", b"abcde"),
    *(Binary(b"ab", 2), Binary(b"abcdef", 2), Binary(b"abcdef", 128), Binary(b"a" * 16, 4), Binary(b"abc", 5)),
]
_RULES = [
    "login -> user",
    "{actor.login: $u} -> {user: $u}",
    "{authors.name: $u} -> {user: $u}",
    '{kind: "star"} -> {label: "talk"}',
    "tag -> label",
    "cents -> amount",
    "{order.sum: $s} -> {amount: $s}",
    '{kind: "push", n: $n, user: $u} -> {push: {user: $u, rank: $n}}',
]
SOURCES = ["user", "login", "actor.login", "authors.name", "amount", "cents", "order.sum"]


class Events:
    """`tidy` events have each fact once, of one type, as most real collections do."""

    def __init__(self, random):
        self._random = random
        share = random.choice([0, 0.5, 1, 1])
        self.rules = "\n".join(("within $$ROOT: " if random.random() < share else "") + rule for rule in _RULES)
        self._rules = read_rules(self.rules)
        self._tidy = random.random() < 0.4

    def _value(self, values):
        random = self._random
        if self._tidy or random.random() < 0.75:
            return random.choice(values)
        repeated = [random.choice(values)] * 2 + random.sample(values, random.randint(0, 1))
        return random.choice([random.choice(EVERY_TYPE), random.sample(values, 2), repeated])

    def event(self, number):
        random = self._random
        event = {"_id": number, "n": random.randint(0, 9), "kind": random.choice(KINDS), "note": random.choice(NOTES)}
        # No two are equally far from the origin.
        event |= {"at": [number * 37 % 10_007 / 200, 0], "t": datetime(2024, 1, 1) + timedelta(hours=number)}
        places = [
            (NAMES, ["user", "login", "actor.login", "authors.name"]),
            (AMOUNTS, ["amount", "cents", "order.sum"]),
            (LABELS, ["label", "tag"]),
        ]
        for values, paths in places:
            for path in random.sample(paths, 1 if self._tidy else random.choice([0, 1, 1, 1, 2])):
                first, _, last = path.partition(".")
                if first == "authors" and not self._tidy:
                    event[first] = [{last: self._value(values)} for _ in range(random.randint(1, 2))]
                else:
                    event[first] = {last: self._value(values)} if last else self._value(values)
        if random.random() < 0.7:
            event["tags"] = random.choices(range(6), k=random.randint(1, 4))
        if random.random() < 0.9:
            event["v"] = random.choice(EVERY_TYPE)
        return event

    def materialised(self, event):
        root = Chase(self._rules, event).root
        members = materialised(root, INFERABLE)
        repeated = {
            key: {which: [each.value for each in root.with_repeats(key, which)] for which in ("own", "all")}
            for key in INFERABLE
            if key in members
        }
        stored = {key: [event[key]] if key in event else [] for key in INFERABLE}
        return event | {key: members[key] for key in INFERABLE if key in members} | {STORED: stored, REPEATED: repeated}


def as_stored(value):
    """An answer of the copy, with each whole document in it as it is stored."""
    if isinstance(value, list):
        return list(map(as_stored, value))
    if not isinstance(value, dict):
        return value
    stored = value.get(STORED, {})
    kept = {key: as_stored(member) for key, member in value.items() if key not in (STORED, REPEATED, *stored)}
    return kept | {key: found[0] for key, found in stored.items() if found}


def for_the_copy(command, *, repeats=False):
    """A key that a command removes or changes is not put back as stored, and `$unwind` and totals see repeats."""
    if "pipeline" in command:
        stages = [each for stage in command["pipeline"] for each in _stages(stage)]
        if repeats:
            # A search has to stay the first stage.
            first = int(bool(stages) and next(iter(stages[0])) in ("$match", "$geoNear"))
            every = {f"{REPEATED}.{key}.own": f"${REPEATED}.{key}.all" for key in INFERABLE}
            stages[first:first] = [*(_repeating(key, "all") for key in INFERABLE), {"$set": every}]
        return command | {"pipeline": stages}
    projection = command.get("projection", {})
    dropped = {f"{STORED}.{key}": 0 for key in INFERABLE if projection.get(key) == 0}
    return command | {"projection": projection | dropped} if dropped else command


def _stages(stage):
    ((name, argument),) = stage.items()
    if name == "$facet":
        return [{name: {key: for_the_copy({"pipeline": each})["pipeline"] for key, each in argument.items()}}]
    if name == "$group" and "total" in argument:
        each = {"$unwind": {"path": "$amount", "preserveNullAndEmptyArrays": True}}
        return [_repeating("amount", "all"), each, stage]
    changed, before = [], []
    if name in ("$set", "$project"):
        changed = [key for key, value in argument.items() if name == "$set" or value == 0]
    elif name in ("$unset", "$unwind"):
        changed = [argument.lstrip("$")]
    if name == "$project":
        stage = {name: argument | {f"{REPEATED}.{key}": 1 for key in INFERABLE if argument.get(key) == 1}}
    changed = [key for key in changed if key in INFERABLE]
    if name == "$unwind":
        before = [_repeating(key, "own") for key in changed]
    return [*before, stage, *({"$unset": [f"{STORED}.{key}", f"{REPEATED}.{key}"]} for key in changed)]


def _repeating(key, which):
    return {"$set": {key: {"$ifNull": [f"${REPEATED}.{key}.{which}", f"${key}"]}}}
