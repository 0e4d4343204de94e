"""Random reads of the collection `main`, some of which reach `other`."""

from tests.differential.answers import Read
from tests.differential.moves.filters import INVALID_FILTERS, LET
from tests.differential.moves.values import any_scalar

CASELESS = {"locale": "en", "strength": 2}
COLLATIONS = [CASELESS, CASELESS, {"locale": "en", "numericOrdering": True}, {"locale": "simple"}]
NO_SUCH_INDEX = "no_such_index"


def common_options(random, hints):
    """Those that reads and writes share."""
    options = {}
    if random.random() < 0.12:
        options["collation"] = random.choice(COLLATIONS)
    if random.random() < 0.1:
        options["hint"] = random.choice([*hints, *hints, {"_id": 1}]) if random.random() < 0.95 else NO_SUCH_INDEX
    return options


def with_variables(command):
    """`count` and `distinct` take no `let`, and so fail on both sides."""
    text = repr(command)
    takes = next(iter(command)) not in ("count", "distinct")
    return command | {"let": LET} if takes and ("$$one" in text or "$$word" in text) else command


def _disjoint(paths):
    kept = []
    for path in paths:
        if not any(f"{path}.".startswith(f"{other}.") or other.startswith(f"{path}.") for other in kept):
            kept.append(path)
    return kept


def random_sort(words, changed=()):
    """MongoDB cannot sort by two arrays, so only the first key may meet one."""
    random, first = words.random, words.flat_path(changed)
    keys = [first]
    if random.random() < 0.3 and not words.meets_array(second := words.flat_path(changed)):
        keys = random.sample([first, second], 2)
    return {key: random.choice([1, -1]) for key in keys if key != "_id"} or {"n": 1}


def random_projection(words, computed=True):
    random = words.random
    paths = _disjoint(path for path in (words.path() for _ in range(random.randint(1, 3))) if path != "_id")
    if random.random() < 0.25:
        return dict.fromkeys(paths or ["n"], 0)
    projection = dict.fromkeys(paths or ["n"], 1)
    return projection | {"z": words.expression()} if computed and random.random() < 0.3 else projection


class Reads:
    def __init__(self, words, others, hints, *, inferred=False, in_transaction=False):
        """`others` is the vocabulary of `other`. With `inferred`, `->` rules give the key `user`."""
        self._words, self._others, self._hints, self._random = words, others, hints, words.random
        self._inferred, self._in_transaction = inferred, in_transaction

    def any(self):
        random = self._random
        makers = [self._find] * 8 + [self._aggregate] * 6 + [self._page, self._array_projection, self._distinct] * 2
        makers += [self._from_other, self._latest, self._latest]
        makers += [self._count] * (0 if self._in_transaction else 2) + [self._by_inference] * (8 * self._inferred)
        read = self._invalid() if random.random() < 0.02 else random.choice(makers)()
        command = with_variables(read.command) | common_options(random, self._hints)
        if read.name == "distinct" or command[read.name] == "other":
            command.pop("hint", None)
        if read.name == "aggregate":
            command["cursor"] = {}
        if read.name in ("find", "aggregate") and "$out" not in repr(command) and random.random() < 0.2:
            command.get("cursor", command)["batchSize"] = random.choice([0, 1, 3])
        if random.random() < 0.1:
            command |= random.choice([{"maxTimeMS": 600_000}, {"comment": "reasoning"}, {"comment": {"by": "$a"}}])
        if random.random() < 0.03 and not self._in_transaction:
            command["readConcern"] = {"level": "local"}
        read.command = command
        return read

    def _filter(self):
        return self._words.filter() if self._random.random() < 0.8 else {}

    def _window(self):
        random = self._random
        window = {"skip": random.randint(0, 3)} if random.random() < 0.15 else {}
        return window | ({"limit": random.randint(1, 6)} if random.random() < 0.4 else {})

    def _find(self):
        random, words = self._random, self._words
        command, order = {"find": "main", "filter": self._filter(), **self._window()}, "ties"
        if random.random() < 0.5:
            command["sort"] = random_sort(words)
            if random.random() < 0.5:
                command["sort"]["_id"], order = random.choice([1, -1]), "exact"
        elif command.keys().isdisjoint({"skip", "limit"}):
            order = "any"
        if random.random() < 0.4:
            command["projection"] = random_projection(words)
            if order != "ties" and random.random() < 0.2:
                # With a key that no index has, since a covered read gives null for a missing key.
                command["projection"] |= {"_id": 0, "uncovered": next(iter(command["projection"].values()))}
        if command.get("limit") == 1 and random.random() < 0.5:
            command["singleBatch"] = True
        return Read(command, order)

    def _latest(self):
        """What an application asks most, and what indexes on the old places can answer in order."""
        random, words = self._random, self._words
        key, direction = words.flat_path(), random.choice([1, -1])
        if (indexed := [next(iter(each)) for each in self._hints if len(each) == 1]) and random.random() < 0.7:
            key = random.choice(indexed)
        ranges = [{"$lt": words.scalar(key)}, {"$gte": words.scalar(key)}, {"$ne": None}]
        filter = {"n": words.scalar("n")} if random.random() < 0.3 else {}
        filter |= {key: random.choice(ranges)} if random.random() < 0.4 else {}
        command = {"find": "main", "filter": filter, "sort": {key: direction}, "limit": random.randint(1, 8)}
        return Read(command, "ties")

    def _array_projection(self):
        random, words = self._random, self._words
        path, filter = words.positional()
        projection = random.choice([
            {f"{path}.$": 1},
            {f"{path}.$": 1, "k": 1},
            {path: {"$slice": random.choice([1, -1, 2, [1, 1], [-2, 1], 2**40])}},
            {path: {"$slice": 1}, "k": 1},
            {path.partition(".")[0]: {"$elemMatch": words.element(path.partition(".")[0], 0)}},
        ])  # fmt: skip
        if f"{path}.$" not in projection and random.random() < 0.5:
            filter = self._filter()
        command = {"find": "main", "filter": filter, "projection": projection}
        if random.random() < 0.3:
            return Read(command | {"sort": random_sort(words) | {"_id": 1}}, "exact", fails_on_data=True)
        return Read(command, fails_on_data=True)

    def _count(self):
        return Read({"count": "main", "query": self._filter(), **self._window()})

    def _distinct(self):
        return Read({"distinct": "main", "key": self._words.flat_path(), "query": self._filter()}, loose=True)

    def _page(self):
        pipeline = [{"$match": self._filter()}, {"$sort": random_sort(self._words)}]
        pipeline += [{f"${name}": number} for name, number in self._window().items()]
        pipeline += [{"$project": random_projection(self._words)}] * (self._random.random() < 0.3)
        return Read({"aggregate": "main", "pipeline": pipeline}, "ties")

    def _invalid(self):
        random, path = self._random, self._words.path()
        filter = {path: random.choice(INVALID_FILTERS)}
        if random.random() < 0.3:
            return Read(
                {"aggregate": "main", "pipeline": [{"$set": {"z": {"$add": [f"${path}", 1]}}}]}, "any", False, True
            )
        return Read(random.choice([
            {"find": "main", "filter": filter},
            {"distinct": "main", "key": "n", "query": filter},
            {"aggregate": "main", "pipeline": [{"$match": filter}]},
            {"find": "main", "projection": {path: 1, f"{path}.x": 1}},
            {"find": "main", "projection": {path: 1, "absent": 0}},
            {"find": "main", "sort": {path: 2}},
            {"find": "main", "filter": {path: 1}, "skip": -1},
            {"aggregate": "main", "pipeline": [{"$group": {"_id": f"${path}", "z": 1}}]},
        ]))  # fmt: skip

    def _by_inference(self):
        random = self._random
        filter = inferred_filter(self._words) | (self._words.filter(0, False) if random.random() < 0.3 else {})
        grouped = [{"$match": filter}, {"$unwind": "$user"}, {"$sortByCount": "$user"}]
        return random.choice([
            Read({"find": "main", "filter": filter}),
            Read({"find": "main", "filter": filter, "projection": {"user": 1, self._words.path(): 1}}, loose=True),
            Read({"find": "main", "filter": self._words.filter(0, False), "sort": {"user": -1, "_id": 1}}, "exact"),
            Read({"distinct": "main", "key": "user", "query": filter}, loose=True),
            Read({"aggregate": "main", "pipeline": grouped}, loose=True),
        ])  # fmt: skip

    def _aggregate(self):
        random, changed = self._random, set()
        pipeline = [{"$match": self._filter()}] if random.random() < 0.6 else []
        for _ in range(random.choice([0, 1, 1, 2, 3])):
            pipeline += self._middle(changed)
        ending, order, loose = self._ending(changed)
        return Read({"aggregate": "main", "pipeline": pipeline + ending}, order, loose)

    def _from_other(self):
        """`other` may have no moves, and still reach a collection that has."""
        random, words = self._random, self._words
        keys = {"localField": self._others.flat_path(), "foreignField": words.flat_path()}
        join = {"$lookup": {"from": "main", "as": "bag", **keys}}
        nested = {"$lookup": {"from": "other", "as": "bag", "pipeline": [{"$sort": {"_id": 1}}, {"$limit": 2}, join]}}
        union = {"$unionWith": {"coll": "main", "pipeline": [{"$match": words.filter(0)}]}}
        stage = random.choice([join, nested, {"$facet": {"bag": [join]}}, join if self._in_transaction else union])
        return Read({"aggregate": "other", "pipeline": [stage]})

    def _middle(self, changed):
        """Stages after which `_id` is still unique."""
        random, words = self._random, self._words
        match random.choice(["match", "match", "set", "set", "unset", "project", "top", "join", "join", "other"]):
            case "match":
                return [{"$match": words.filter(1)}]
            case "set":
                path = random.choice(["z", words.path()])
                path = "z" if path in ("_id", "n") else path
                changed.add(path.partition(".")[0])
                value = random.choice([words.expression(), {"$literal": any_scalar(random)}])
                return [{random.choice(["$set", "$addFields"]): {path: value}}]
            case "unset":
                return [{"$unset": path if (path := words.path()) != "_id" else "k"}]
            case "project":
                return [{"$project": random_projection(words)}]
            case "top":
                return [{"$sort": random_sort(words, changed) | {"_id": 1}}, {"$limit": random.randint(2, 9)}]
            case "join":
                return [self._join(changed)]
        rank = {"sortBy": {"_id": 1}, "output": {"z": {"$shift": {"output": f"${words.path()}", "by": 1}}}}
        return [random.choice([
            {"$replaceWith": {"$mergeObjects": [{"z": 0}, "$$ROOT"]}},
            {"$set": {"z": "$$ROOT"}},
            {"$redact": {"$cond": [{"$eq": [f"${words.path().rpartition('.')[2]}", "a"]}, "$$PRUNE", "$$DESCEND"]}},
            {"$setWindowFields": rank},
            {"$sample": {"size": 1000}},
        ])]  # fmt: skip

    def _join(self, changed):
        random, words = self._random, self._words
        source, theirs = random.choice([("main", words), ("other", self._others)])
        local, foreign = words.flat_path(changed), theirs.flat_path()
        if random.random() < 0.5 and local in theirs.values:
            foreign = local
        keys = {"localField": local, "foreignField": foreign}
        inner = [{"$match": theirs.filter(0)}, {"$project": random_projection(theirs)}][: random.randint(0, 2)]
        correlated = [{"$match": {"$expr": {"$eq": [f"${foreign}", "$$local"]}}}, *inner]
        if random.random() < 0.25:
            graph = {"startWith": f"${local}", "connectFromField": theirs.flat_path(), "connectToField": foreign}
            extras = [{}, {"maxDepth": 1, "depthField": "depth"}, {"restrictSearchWithMatch": theirs.filter(0, False)}]
            return {"$graphLookup": {"from": source, "as": "bag", **graph, **random.choice(extras)}}
        form = random.choice(
            [keys, keys, keys | {"pipeline": inner}, {"let": {"local": f"${local}"}, "pipeline": correlated}]
        )
        return {"$lookup": {"from": source, "as": "bag", **form}}

    def _ending(self, changed):
        """The last stages, the order of their result, and whether they choose among equal values."""
        random, words = self._random, self._words
        key, measured = f"${words.flat_path(changed)}", f"${words.flat_path(changed)}"
        sort = {"$sort": random_sort(words, changed) | {"_id": -1}}
        match random.choice(["none", "none", "sort", "group", "group", "count", "unwind", "facet", "union", "root"]):
            case "sort":
                return [sort], "exact", False
            case "group":
                name = random.choice(["$push", "$addToSet", "$max", "$min"])
                whole = [sort, {"$group": {"_id": key, "first": {"$first": "$$ROOT"}}}]
                group = [
                    {
                        "$group": {
                            "_id": key,
                            "count": {"$sum": 1},
                            "bag" if "u" in name or "S" in name else "z": {name: measured},
                        }
                    }
                ]
                return random.choice([group, group, whole, [{"$sortByCount": key}]]), "any", True
            case "count":
                return [random.choice([{"$count": "z"}, {"$group": {"_id": 1, "n": {"$sum": 1}}}])], "any", False
            case "unwind":
                path = words.array_path()
                unwind = {
                    "path": f"${path}",
                    "includeArrayIndex": "z",
                    "preserveNullAndEmptyArrays": random.random() < 0.5,
                }
                return [{"$unwind": unwind}, {"$match": words.filter(0)}][: random.randint(1, 2)], "any", False
            case "facet":
                facets = {
                    "page": [sort, {"$limit": 3}],
                    "total": [{"$count": "z"}],
                    "bag": [{"$match": words.filter(0)}],
                }
                return [{"$facet": dict(random.sample(list(facets.items()), random.randint(1, 3)))}], "any", False
            case "union" if not self._in_transaction:
                inner = {"coll": "other", "pipeline": [{"$match": self._others.filter(0)}]}
                union = {"$unionWith": random.choice(["other", "main", inner])}
                return [union, {"$match": words.filter(0)}][: random.randint(1, 2)], "any", False
            case "root":
                return [{"$replaceWith": {"z": words.expression(), "all": "$$ROOT"}}], "any", False
        return [{"$out": "copied"}] * (random.random() < 0.05 and not self._in_transaction), "any", False


def inferred_filter(words):
    value = words.scalar(words.path())
    return {"user": words.random.choice([value, {"$ne": value}, {"$gte": value}, {"$exists": True}, {"$exists": True}])}
