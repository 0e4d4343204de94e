"""Random reads of the events in `main`. `side` is a collection without rules, for them to reach."""

from bson import MaxKey, MinKey, Regex

from tests.differential.answers import Read
from tests.differential.moves.reads import COLLATIONS
from tests.differential.rules.events import AMOUNTS, EVERY_TYPE, INFERABLE, KINDS, LABELS, NAMES

_VALUES = {"user": NAMES, "push.user": NAMES, "label": LABELS, "amount": AMOUNTS, "push.rank": list(range(10))}
_PLAIN = {"n": list(range(10)), "kind": KINDS, "tags": list(range(6)), "login": NAMES, "v": EVERY_TYPE}
_ATOMS = ["a", "a", "a", "n", "n", "b", "z", "A", ".", "[ab]", r"\w", "(n)", "(?:b|n)", "|"]
_REPEATS = ["", "", "", "", "?", "*", "+", "??"]
# From these MongoDB itself takes a wrong prefix for an index, as in /^é?/ and /^b{0}/, so they meet no index.
_ODD_ATOMS = ["é", r"\Qa\E", "(?#c)", "(?i)", " ", r"\x61", "(?=n)", r"\b", r"\E"]
_ODD_REPEATS = ["{0}", "{0,2}"]
_INVALID = [{"$in": 1}, {"$bogus": 1}, {"$mod": [0, 0]}, {"$regex": 1}, {"$type": "nothing"}, {"$all": 1}]


class Commands:
    def __init__(self, random, kind, deployment, searchable):
        """A `searchable` collection has a text index, a 2d index and one on `n`."""
        self._random, self._kind, self._deployment, self._searchable = random, kind, deployment, searchable
        self.newest = None
        """A name that was written a moment ago."""

    def any(self, in_transaction=False):
        random = self._random
        makers = [self._find] * 7 + [self._aggregate] * 7 + [self._page, self._latest, self._distinct] * 2
        makers += [self._count] * (0 if in_transaction else 2) + [self._search] * (2 * self._searchable)
        read = self._invalid() if random.random() < 0.01 else random.choice(makers)()
        command = read.command
        if read.name == "aggregate":
            command["cursor"] = {}
        if read.name in ("find", "aggregate"):
            if random.random() < 0.25:
                command.get("cursor", command)["batchSize"] = random.choice([0, 1, 3, 200])
            if random.random() < 0.05:
                command["allowDiskUse"] = random.random() < 0.5
        if random.random() < 0.15 and "$text" not in repr(command):
            command["collation"] = random.choice(COLLATIONS)
        # A view takes no other collation and no `$elemMatch` projection, and of two mistakes either may be reported.
        if "collation" in command or "$elemMatch" in repr(command.get("projection")):
            read.fails_on_data = self._kind in ("view", "time series")
        if random.random() < 0.1:
            command["maxTimeMS"] = 600_000
        return read

    def _pattern(self):
        random = self._random
        atoms, repeats = (_ATOMS, _REPEATS) if self._searchable else (_ATOMS + _ODD_ATOMS, _REPEATS + _ODD_REPEATS)
        pieces = (random.choice(atoms) + random.choice(repeats) for _ in range(random.randint(1, 3)))
        pattern = random.choice(["^", "^", "^a", r"\A", ""]) + "".join(pieces) + random.choice(["", "", "$"])
        return Regex(pattern, random.choice(["", "", "", "i", "m", "x"]))

    def _condition(self, values, depth=1):
        """The copy keeps members in an array, which as a whole would be above MinKey and below MaxKey."""
        found = self._any_condition(values, depth)
        if not isinstance(found, dict):
            return found
        widened = (("$gt", MinKey()), ("$lt", MaxKey()))
        return {name + "e" * ((name, operand) in widened): operand for name, operand in found.items()}

    def _any_condition(self, values, depth):
        random = self._random

        def value():
            return random.choice(values if random.random() < 0.92 else EVERY_TYPE)

        low, high = random.choice(["$gt", "$gte"]), random.choice(["$lt", "$lte"])
        if depth and random.random() < 0.25:
            return random.choice([value(), value(), value(), None, self._pattern() if values is NAMES else value()])
        if depth and random.random() < 0.06:
            return {"$not": self._condition(values, 0)}
        return random.choice([
            {"$eq": value()},
            {"$ne": value()},
            {low: value()},
            {high: value()},
            {low: value(), high: value()},
            {"$in": [value(), value(), value()]},
            {"$nin": [value(), value()]},
            {"$all": [value(), value()][: random.randint(1, 2)]},
            {"$exists": random.random() < 0.7},
            {"$type": random.choice(["string", "number", "binData", "date"])},
            {"$regex": self._pattern()} if values is NAMES else {"$mod": [2, 0]},
        ])  # fmt: skip

    def filter(self, depth=2):
        random, filter = self._random, {}
        if self.newest and random.random() < 0.7:
            return {"user": self.newest}
        for _ in range(random.choice([1, 1, 1, 2])):
            dice = random.random()
            if depth and dice < 0.15:
                parts = [self.filter(depth - 1) for _ in range(random.randint(1, 3))]
                filter[random.choice(["$and", "$or", "$or", "$or", "$nor"])] = parts
            elif dice < 0.2:
                filter["push"] = {"$elemMatch": {"user": random.choice(NAMES), "rank": {"$gte": random.randint(0, 5)}}}
            elif dice < 0.24:
                filter["amount"] = {"$elemMatch": {"$gte": random.randint(0, 3), "$lt": random.randint(3, 20)}}
            elif dice < 0.28:
                filter["_id"] = {random.choice(["$gte", "$lt", "$ne"]): random.randint(0, 40)}
            elif dice < 0.31 and depth == 2:
                filter["$expr"] = {"$lte": ["$n", random.randint(3, 9)]}
            elif dice < 0.45:
                key = random.choice(list(_PLAIN))
                filter[key] = self._condition(_PLAIN[key])
            else:
                key = random.choice(["user", "user", "amount", *_VALUES])
                filter[key] = self._condition(_VALUES[key])
        return filter

    def _sort(self):
        """MongoDB cannot sort by two arrays, and in the copy every inferable key is one."""
        random = self._random
        keys = [
            random.choice(["user", "user", "amount", "amount", "label", "push.rank", "v", "v", "tags", "t", "login"])
        ]
        if random.random() < 0.25:
            keys.insert(random.randint(0, 1), random.choice(["n", "kind"]))
        return {key: random.choice([1, -1]) for key in keys}

    def _total_sort(self):
        return (self._sort() if self._random.random() < 0.8 else {}) | {"_id": self._random.choice([1, -1])}

    def _members(self):
        """An expression that reads an inferable key, and gives its members or nothing."""
        random, key = self._random, self._random.choice(INFERABLE)
        pairs = {"$filter": {"input": {"$objectToArray": "$$ROOT"}, "cond": {"$eq": ["$$this.k", key]}}}
        computed = {"$getField": {"field": {"$concat": [key[:2], key[2:]]}, "input": "$$ROOT"}}
        return random.choice([
            *[f"${key}"] * 4,
            f"$$ROOT.{key}",
            f"$$CURRENT.{key}",
            {"$getField": key},
            {"$let": {"vars": {"it": "$$ROOT"}, "in": f"$$it.{key}"}},
            {"$getField": {"field": "v", "input": {"$first": pairs}}},
            computed if self._deployment.version >= (7, 2) else f"${key}",
        ])  # fmt: skip

    def _computed(self):
        return self._random.choice([
            {"bag": self._members()},
            {"bag": self._members()},
            {"z": {"$size": {"$ifNull": [self._members(), []]}}},
            {"z": {"$add": ["$n", 1]}},
            {"z": {"$literal": "$user"}},
        ])  # fmt: skip

    def _projection(self, in_find):
        random = self._random
        keys = random.sample([*INFERABLE, "user", "n", "kind", "login", "actor.login", "v"], random.randint(1, 3))
        dice = random.random()
        if dice < 0.2:
            return dict.fromkeys(keys, 0)
        included = dict.fromkeys(keys, 1)
        if dice < 0.45 and in_find:
            sliced = {"tags": {"$slice": random.choice([1, -2, [1, 2], 2**40, -(2**40)])}}
            return random.choice([sliced, included | sliced, included | {"tags": {"$elemMatch": {"$gt": 2}}}])
        return included | self._computed() if dice < 0.65 else included

    def _window(self):
        random = self._random
        window = {"skip": random.choice([0, 1, 3, 20])} if random.random() < 0.2 else {}
        return window | ({"limit": random.choice([1, 2, 5, 20, 150])} if random.random() < 0.45 else {})

    def _some_filter(self):
        return self.filter() if self._random.random() < 0.85 else {}

    def _find(self):
        random = self._random
        command = {"find": "main", "filter": self._some_filter(), **self._window()}
        order = "any" if len(command) == 2 else "ties"
        if random.random() < 0.45:
            command["projection"] = self._projection(True)
        elif random.random() < 0.1:
            command["filter"]["tags"] = {"$gte": 2}
            command["projection"] = {"tags.$": 1, random.choice(["user", "n"]): 1}
            command["filter"] = {key: value for key, value in command["filter"].items() if key in ("tags", "kind")}
        dice = random.random()
        if dice < 0.35:
            command["sort"], order = self._total_sort(), "exact"
        elif dice < 0.6:
            command["sort"], order = self._sort(), "ties"
        elif dice < 0.8 and self._kind == "capped":
            command[random.choice(["sort", "hint"])], order = {"$natural": random.choice([1, -1])}, "exact"
        if self._searchable and self._kind != "set" and order != "exact" and random.random() < 0.15:
            command["hint"] = random.choice(["n_1", {"n": 1}, {"_id": 1}])
        if self._kind in ("view", "time series"):
            return Read(command, order)
        if command.get("limit", 1000) < 100 and random.random() < 0.2:
            command["singleBatch"] = True
        if self._kind in ("plain", "capped") and self._deployment.kind != "sharded" and random.random() < 0.04:
            command |= random.choice([{"showRecordId": True}, {"projection": {"z": {"$meta": "recordId"}}}])
        if random.random() < 0.03:
            command["noCursorTimeout"] = True
        return Read(command, order)

    def _count(self):
        return Read({"count": "main", "query": self._some_filter(), **self._window()})

    def _distinct(self):
        key = self._random.choice([*_VALUES, "user", "kind", "tags"])
        return Read({"distinct": "main", "key": key, "query": self._some_filter()}, loose=True)

    def _page(self):
        pipeline = [{"$match": self._some_filter()}, {"$sort": self._sort()}]
        pipeline += [{f"${name}": number} for name, number in self._window().items()]
        return Read({"aggregate": "main", "pipeline": pipeline}, "ties")

    def _latest(self):
        """What an application asks most, and what indexes on the stored paths can answer in order."""
        random = self._random
        key, direction = random.choice(["user", "amount"]), random.choice([1, -1])
        low, high = (random.choice(_VALUES[key]) for _ in range(2))
        ranges = [{"$lt": high}, {"$gte": low}, {"$gte": low, "$lt": high}]
        filter = {"kind": random.choice(KINDS)} if random.random() < 0.4 else {}
        filter |= {key: random.choice(ranges)} if random.random() < 0.5 else {}
        command = {"find": "main", "filter": filter, "sort": {key: direction}, **self._window()}
        if random.random() < 0.5:
            return Read(command | {"sort": {key: direction, "_id": direction}}, "exact")
        return Read(command, "ties")

    def _search(self):
        random = self._random
        filter = {key: self._condition(_VALUES[key]) for key in [random.choice(["user", "amount"])]}
        text, near = {"$text": {"$search": random.choice(["tea", "coffee -tea"])}}, {"at": {"$near": [0, 0]}}
        score = {"z": {"$meta": "textScore"}}
        nearest = {"$geoNear": {"near": [0, 0], "distanceField": "z"}}
        projected = {"projection": {"user": 1}} if random.random() < 0.3 else {}
        return random.choice([
            Read({"find": "main", "filter": filter | text, **projected}),
            Read({"find": "main", "filter": filter | text, "projection": score, "sort": score | {"_id": 1}}, "exact"),
            Read({"find": "main", "filter": text, "sort": self._total_sort()}, "exact"),
            Read({"find": "main", "filter": {"$or": [text, {"user": random.choice(NAMES)}]}}),
            Read({"aggregate": "main", "pipeline": [{"$match": filter | text}, {"$set": score}]}),
            Read({"find": "main", "filter": filter | near, **projected, **self._window()}, "exact"),
            Read({"find": "main", "filter": near, "sort": self._total_sort()}, "exact"),
            Read({"find": "main", "filter": filter | {"at": {"$geoWithin": {"$box": [[0, -1], [4, 1]]}}}}),
            Read({"distinct": "main", "key": "user", "query": near}, loose=True),
            Read({"aggregate": "main", "pipeline": [nearest, {"$match": filter}]}, "exact"),
            Read({"aggregate": "main", "pipeline": [{"$geoNear": nearest["$geoNear"] | {"query": filter}}]}, "exact"),
        ])  # fmt: skip

    def _invalid(self):
        filter = {self._random.choice(["user", "n"]): self._random.choice(_INVALID)}
        return Read(self._random.choice([
            {"find": "main", "filter": filter},
            {"distinct": "main", "key": "n", "query": filter},
            {"find": "main", "filter": {"user": "ann"}, "limit": -1},
            {"find": "main", "filter": {"user": "nobody"}, "projection": {"user": 1, "n": 0}},
            {"find": "main", "filter": {"user": "nobody"}, "sort": {"user": 2}},
            {"find": "main", "filter": {"user": "nobody"}, "noSuchOption": 1},
            {"aggregate": "main", "pipeline": [{"$match": {"user": "nobody"}}, {"$limit": 0}]},
        ]))  # fmt: skip

    def _aggregate(self):
        random = self._random
        pipeline = [{"$match": self.filter()}] if random.random() < 0.6 else []
        for _ in range(random.choice([0, 1, 1, 2])):
            pipeline += self._middle()
        ending, order, loose = self._ending()
        if "$lookup" in repr(pipeline) and "'v'" in repr(pipeline + ending):
            # MongoDB's own $lookup can turn a MinKey or a MaxKey into a subdocument, which later stages then see.
            return self._aggregate()
        return Read({"aggregate": "main", "pipeline": pipeline + ending}, order, loose)

    def _middle(self):
        """Stages after which `_id` is still unique."""
        random = self._random
        local = random.choice(["user", "user", "login", "kind"])
        correlated = [{"$match": {"$expr": {"$eq": ["$n", "$$n"]}}}, {"$project": {"name": 1}}]
        graph = {"startWith": f"${local}", "connectFromField": "boss", "connectToField": "name"}
        return random.choice([
            [{"$match": self.filter(1)}],
            [{"$set": {"z": 1}}, {"$match": self.filter(1)}],
            [{"$set": self._computed()}],
            [{"$set": {random.choice(["login", "cents", "label"]): ["ann"]}}],
            [{"$unset": random.choice(["login", "user", "actor", "amount"])}],
            [{"$project": self._projection(False)}],
            [{"$sort": self._total_sort()}, {"$limit": random.choice([3, 10, 30])}],
            [{"$lookup": {"from": "side", "localField": local, "foreignField": "name", "as": "bag_joined"}}],
            random.choice([
                [{"$lookup": {"from": "side", "let": {"n": "$n"}, "pipeline": correlated, "as": "bag_joined"}}],
                [{"$graphLookup": {"from": "side", **graph, "as": "bag_joined"}}],
                [{"$setWindowFields": {"sortBy": {"_id": 1}, "output": {"z": {"$sum": "$n"}}}}],
            ]),
        ])  # fmt: skip

    def _ending(self):
        """The last stages, the order of their result, and whether they choose among equal values."""
        random, sort = self._random, {"$sort": self._total_sort()}
        key = f"${random.choice(['user', 'user', 'label', 'amount'])}"
        statistics = [{"$avg": "$amount"}, {"$stdDevPop": "$amount"}, {"$maxN": {"input": "$amount", "n": 3}}]
        facets = {"page": [sort, {"$skip": 1}, {"$limit": 5}], "total": [{"$count": "z"}]}
        facets["bag"] = [{"$match": self.filter(0)}, {"$project": self._projection(False)}][: random.randint(1, 2)]
        return random.choice([
            ([], "any", False),
            ([], "any", False),
            ([sort], "exact", False),
            ([{"$count": "z"}], "any", False),
            ([{"$group": {"_id": 1, "n": {"$sum": 1}}}], "any", False),
            ([{"$unwind": key}], "any", False),
            ([{"$unwind": key}, {"$sortByCount": key}], "any", True),
            ([{"$group": {"_id": "$kind", "total": {"$sum": "$amount"}}}], "any", True),
            ([{"$group": {"_id": "$kind", "total": random.choice(statistics)}}], "any", True),
            ([sort, {"$group": {"_id": "$kind", "bag": {"$first": key}}}], "any", True),
            ([{"$facet": dict(random.sample(list(facets.items()), random.randint(1, 3)))}], "any", False),
            ([{"$unionWith": "side"}], "any", False),
            ([{"$replaceWith": self._computed()}], "any", False),
        ])  # fmt: skip
