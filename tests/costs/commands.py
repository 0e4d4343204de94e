"""Commands that one of the application's indexes serves, as an application that had made that index would send them."""

from dataclasses import dataclass

from tests.costs.worlds import ARRAYS, SIZE, UNIQUE, draw_document, fact_of

_PAGE, _LONG_LIST, _BULK = 20, 200, 100
_DIRECTIONS = {"sort up": 1, "sort down": -1, "sort from a bound": 1}

# For each verb, how it may use the last key of the index. The keys before that are held to one value.
_READS = {
    "find": ("equality", "range", "long $in", "short $in"),
    "page": (*_DIRECTIONS, "equality"),
    "count": ("equality", "range"),
    "distinct": ("equality", "range"),
    "group": ("equality", "range"),
    "$lookup": ("foreign key",),
}
_WRITES = {
    "updateOne": ("equality", "unused"),
    "claim": ("sort up", "sort down"),
    "updateMany": ("equality", "range", "long $in"),
    "deleteMany": ("equality", "range"),
    "bulk of upserts": ("equality",),
}


@dataclass(frozen=True)
class Shape:
    verb: str
    index: dict
    uses: dict[str, str]
    """How the command uses each key of the index."""

    @property
    def writes(self):
        return self.verb in _WRITES


def draw_shapes(world, count):
    """The writes come last, since they make documents current."""
    random, shapes = world.random, []
    while len(shapes) < count:
        verb, ways = random.choice([*_READS.items(), ("page", _READS["page"]), *_WRITES.items()])
        index, use = random.choice(world.indexes), random.choice(ways)
        *leading, last = index
        uses = dict.fromkeys(leading, "equality") | ({} if use == "unused" else {last: use})
        if _is_sensible(verb, uses, last, use):
            shapes.append(Shape(verb, index, uses))
    return sorted(shapes, key=lambda shape: shape.writes)


def _is_sensible(verb, uses, last, use):
    if not uses or (use in ("range", *_DIRECTIONS) and last not in (*UNIQUE, "rank")):
        return False
    if verb == "bulk of upserts":
        return list(uses) == [last] and last in UNIQUE
    if verb == "$lookup":
        return list(uses) == [last] and last != "state"
    # A third of the collection is too much to read whole or to write.
    return list(uses) != ["state"] or verb in ("page", "count", "updateOne")


def _value(document, key):
    return document["lines"][0]["sku"] if key == "lines.sku" else document[key][0] if key in ARRAYS else document[key]


def _condition(world, key, use, document):
    value = _value(document, key)
    if use == "equality":
        return value
    if use == "sort from a bound":
        return {"$gte": value}
    if use == "range":
        return {"$gte": value, "$lte": value + 1 if key == "rank" else world.documents[document["seq"] + 25][key]}
    others = world.random.sample(world.documents, _LONG_LIST if use == "long $in" and key in (*UNIQUE, "owner") else 5)
    return {"$in": [value, *(_value(other, key) for other in others)]}


def build(world, shape):
    """The command, with fresh constants. It is sent to a database in which the collection is `items`."""
    random, paths = world.random, world.schema.paths
    document = world.documents[random.randrange(SIZE - 30)]
    conditions = {key: use for key, use in shape.uses.items() if use not in ("sort up", "sort down", "foreign key")}
    filter = paths({key: _condition(world, key, use, document) for key, use in conditions.items()})
    sort = paths({key: _DIRECTIONS[use] for key, use in shape.uses.items() if use in _DIRECTIONS})
    change, whole = {"$inc": {"touched": 1}}, {"batchSize": SIZE}
    match shape.verb:
        case "find":
            return {"find": "items", "filter": filter, **whole}
        case "page":
            return {
                "find": "items",
                "filter": filter,
                "sort": sort,
                "skip": random.choice([0, 0, _PAGE]),
                "limit": _PAGE,
            }
        case "count":
            return {"aggregate": "items", "pipeline": [{"$match": filter}, {"$count": "n"}], "cursor": {}}
        case "distinct":
            return {"distinct": "items", "key": "tags", "query": filter}
        case "group":
            group = {"$group": {"_id": f"${world.schema.path('state')}", "n": {"$sum": 1}}}
            return {"aggregate": "items", "pipeline": [{"$match": filter}, group], "cursor": {}}
        case "$lookup":
            (key,) = shape.uses
            join = {"from": "items", "localField": key, "foreignField": world.schema.path(key), "as": "items"}
            stages = [{"$skip": random.randrange(290)}, {"$limit": 3}, {"$lookup": join}, {"$unwind": "$items"}]
            return {"aggregate": "others", "pipeline": stages, "cursor": whole}
        case "updateOne" | "updateMany":
            return {"update": "items", "updates": [{"q": filter, "u": change, "multi": shape.verb == "updateMany"}]}
        case "claim":
            return {"findAndModify": "items", "query": filter, "sort": sort, "update": change}
        case "deleteMany":
            return {"delete": "items", "deletes": [{"q": filter, "limit": 0}]}
    return {"update": "items", "updates": list(_upserts(world, *shape.uses))}


def _upserts(world, key):
    """Most of them find their document."""
    for number in world.random.sample(range(SIZE + SIZE // 4), _BULK):
        facts = world.documents[number] if number < SIZE else draw_document(world.random, number)
        rest = world.schema.paths({fact: value for fact, value in facts.items() if fact != fact_of(key)})
        update = {"$inc": {"touched": 1}, "$setOnInsert": rest}
        yield {"q": world.schema.paths({key: facts[key]}), "u": update, "upsert": True}
