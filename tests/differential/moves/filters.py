"""Random filters and expressions. They follow what the documents hold, so that many match."""

import re
from collections import defaultdict

from bson import Regex

from tests.differential.moves.values import any_scalar, is_flat, is_scalar

_COMPARISONS = ["$gt", "$gte", "$lt", "$lte"]
_OPERATORS = ["$eq", "$eq", "$ne", *_COMPARISONS, "range", "range", "$in", "$in", "$nin", "$exists", "$type", "$regex"]
_OPERATORS += ["$not", "$mod", "$bitsAnySet", "$size", "$all", "$elemMatch"]
_ON_ARRAYS = ["$size", "$all", "$elemMatch", "$elemMatch"]
_TYPES = ["string", "number", "int", "long", "double", "date", "null", "array", "object", "bool", ["string", "date"]]
INVALID_FILTERS = [{"$in": 1}, {"$bogus": 1}, {"$size": "x"}, {"$regex": "("}, {"$mod": [0, 0]}, {"$not": 1}]
LET = {"one": 1, "word": "a"}


def _collect(found, prefix, node):
    for key, value in node.items():
        if "." in key or key.startswith("$"):  # A key of a map, which no path can name.
            continue
        found[prefix + key].append(value)
        for member in value if isinstance(value, list) else [value]:
            if isinstance(member, dict):
                _collect(found, f"{prefix}{key}.", member)


class Vocabulary:
    """The paths and values of the twin's documents, and the stale ones that only the stored documents have."""

    def __init__(self, random, current, stored, moved):
        self.random, self.ids = random, [document["_id"] for document in current]
        self.values, self._stale = defaultdict(list), defaultdict(list)
        for found, documents in ((self.values, current), (self._stale, stored)):
            for document in documents:
                _collect(found, "", document)
        self.values, self._stale = dict(self.values), dict(self._stale)
        self._moved = moved
        tops = {path.partition(".")[0] for path in moved}
        self._near = [path for path in self.values if path.partition(".")[0] in tops] or moved
        self.arrays = [path for path, found in self.values.items() if any(isinstance(each, list) for each in found)]

    def path(self):
        dice = self.random.random()
        if dice < 0.65:
            return self.random.choice(self._near)
        return self.random.choice(self._moved if dice < 0.8 else [*self.values, "n", "k", "absent"])

    def flat_path(self, unless=()):
        """One whose values compare alike whatever the order of keys. `unless` are top keys that a stage has changed."""
        for _ in range(10):
            path = self.path()
            if is_flat(self.values.get(path, [])) and path.partition(".")[0] not in unless:
                return path
        return "n"

    def array_path(self):
        return self.random.choice(self.arrays) if self.arrays and self.random.random() < 0.9 else self.path()

    def meets_array(self, path):
        return any(f"{path}.".startswith(f"{array}.") for array in self.arrays)

    def value(self, path):
        """What the path holds, or once held, or neither."""
        random, dice = self.random, self.random.random()
        found = self.values.get(path) if dice < 0.8 else self._stale.get(random.choice([path, *self._moved]))
        value = random.choice(found) if found and dice < 0.92 else any_scalar(random)
        if isinstance(value, list) and value and random.random() < 0.7:
            value = random.choice(value)
        if isinstance(value, str) and random.random() < 0.08:
            value = value.swapcase()
        return value if is_flat(value) else any_scalar(random)

    def scalar(self, path):
        value = self.value(path)
        return value if is_scalar(value) else any_scalar(self.random)

    def filter(self, depth=2, expressions=True):
        random, filter = self.random, {}
        for _ in range(random.choice([1, 1, 1, 2])):
            dice = random.random()
            if depth and dice < 0.15:
                parts = [self.filter(depth - 1, expressions) for _ in range(random.randint(1, 3))]
                filter[random.choice(["$and", "$or", "$or", "$or", "$nor"])] = parts
            elif expressions and dice < 0.24:
                filter["$expr"] = self.test()
            elif expressions and dice < 0.26:
                filter["$jsonSchema"] = self._json_schema()
            elif dice < 0.3:
                filter["_id"] = random.choice([self.id(), {"$in": [self.id() for _ in range(4)]}, {"$gt": self.id()}])
            elif dice < 0.34:
                path = self.array_path()
                filter[f"{path}.{random.choice(['0', '1', '0.x'])}"] = self.condition(path)
            else:
                path = self.path()
                filter[path] = self.condition(path)
        return filter

    def id(self):
        return self.random.choice(self.ids or [0])

    def condition(self, path):
        dice = self.random.random()
        if dice < 0.06:
            return None
        return self.value(path) if dice < 0.3 else self.operator(path)

    def operator(self, path, depth=2):
        random = self.random
        name = random.choice(_ON_ARRAYS if path in self.arrays and random.random() < 0.4 else _OPERATORS)
        if name in _ON_ARRAYS and path not in self.arrays and random.random() < 0.8:
            name = "$eq"
        match name:
            case "$eq" | "$ne":
                return {name: random.choice([None, []]) if random.random() < 0.12 else self.value(path)}
            case "range":
                return {random.choice(names): self.scalar(path) for names in (["$gte", "$gte", "$gt"], ["$lte", "$lt"])}
            case "$in" | "$nin":
                extra = [random.choice([None, Regex("^a"), []])] if random.random() < 0.2 else []
                return {name: [self.value(path) for _ in range(random.choice([0, 1, 2, 2, 3, 3]))] + extra}
            case "$all":
                return {name: [self.scalar(path) for _ in range(random.randint(1, 2))]}
            case "$exists":
                return {name: random.random() < 0.6}
            case "$type":
                return {name: random.choice(_TYPES)}
            case "$regex":
                word = self.scalar(path)
                pattern = random.choice(["^", ""]) + (re.escape(word[:2]) if isinstance(word, str) else "a")
                return {name: pattern} | ({"$options": "i"} if random.random() < 0.3 else {})
            case "$not" if depth:
                return {name: self.operator(path, depth - 1)}
            case "$mod":
                return {name: [2, random.randint(0, 1)]}
            case "$bitsAnySet":
                return {random.choice([name, "$bitsAllClear"]): 3}
            case "$size":
                return {name: random.randint(0, 3)}
            case "$elemMatch" if depth:
                return {name: self.element(path, depth - 1)}
        return {name if name in _COMPARISONS else "$gte": self.scalar(path)}

    def below(self, path):
        return [each.removeprefix(f"{path}.") for each in self.values if each.startswith(f"{path}.")]

    def element(self, path, depth=1):
        """A condition on one element of an array."""
        random = self.random
        if (keys := self.below(path)) and random.random() < 0.9:
            return {key: self.condition(f"{path}.{key}") for key in random.choices(keys, k=random.choice([1, 1, 2]))}
        if depth and random.random() < 0.2:
            return self.operator(path, 0)
        return {random.choice(["$eq", "$ne", "$gte", "$lte"]): self.scalar(path)}

    def positional(self):
        """An array, and a filter that finds one position in it."""
        random, path = self.random, self.array_path()
        path = re.split(r"\.\d", path)[0]  # The number may be a key of a map, but the proxy takes it for a position.
        if random.random() < 0.4:
            filter = {path: {"$elemMatch": self.element(path, 0)}}
        else:
            inner = f"{path}.{random.choice(keys)}" if (keys := self.below(path)) else path
            filter = {inner: self.scalar(inner)}
        return path, filter | ({"n": {"$gte": 1}} if random.random() < 0.3 else {})

    def _json_schema(self):
        key = self.path().partition(".")[0]
        kind = {"bsonType": self.random.choice(_TYPES)}
        return self.random.choice([{"required": [key]}, {"properties": {key: kind}}, {"minProperties": 5}])

    def field(self, path):
        """One of the ways in which an expression reads a path."""
        random, dice = self.random, self.random.random()
        if dice < 0.8:
            return f"${path}"
        if dice < 0.88 or "." in path:
            return f"{random.choice(['$$ROOT', '$$CURRENT'])}.{path}"
        return random.choice([
            {"$getField": path},
            {"$getField": {"field": path, "input": "$$ROOT"}},
            {"$let": {"vars": {"it": "$$ROOT"}, "in": f"$$it.{path}"}},
        ])  # fmt: skip

    def test(self, depth=1):
        """An expression that is true or false, and fails on no value."""
        random, path, dice = self.random, self.path(), self.random.random()
        if depth and dice < 0.2:
            return {random.choice(["$and", "$or"]): [self.test(0), self.test(0)]}
        if dice < 0.3:
            return {"$in": [self.field(path), {"$literal": [self.value(path), self.value(path)]}]}
        if dice < 0.4:
            return {"$eq": [{"$type": self.field(path)}, random.choice(["missing", "string", "int", "array"])]}
        if dice < 0.45:
            return {"$gt": [{"$size": {"$objectToArray": "$$ROOT"}}, random.randint(3, 5)]}
        name = random.choice(["$eq", "$eq", "$eq", "$ne", *_COMPARISONS])
        if dice < 0.5:
            return {name: [self.field(path), random.choice(["$n", "$k", "$$one", "$$word"])]}
        return {name: [self.field(path), {"$literal": self.value(path) if name == "$eq" else self.scalar(path)}]}

    def expression(self):
        """One that fails on no value."""
        field = self.field(self.path())
        return self.random.choice([
            field,
            field,
            {"$ifNull": [field, "none"]},
            {"$type": field},
            {"$cond": [{"$isArray": [field]}, {"$size": field}, -1]},
            {"$convert": {"input": field, "to": "long", "onError": "no"}},
            {"$cond": [self.test(0), "yes", "no"]},
            {"$bsonSize": "$$ROOT"},
        ])  # fmt: skip
