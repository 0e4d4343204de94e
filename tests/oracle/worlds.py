"""One seeded set of rules and documents, and the checks of a backend's answers against the chase."""

import statistics
from collections import Counter
from random import Random

import pytest

from tests.oracle.chase import Chase, TooLarge, materialised
from tests.oracle.evaluate import matches, reach
from tests.oracle.random_filters import operators_in, random_filter, random_walk
from tests.oracle.random_rules import KEYS, random_document, random_rules
from tests.oracle.rules import inferable_keys, read_rules
from tests.oracle.values import NUMBERS, sort_key, type_of

DOCUMENTS = 12
FILTERS = 16
_MOST_CHASE_STEPS = 30_000
_RULE_KINDS = ["key inclusion", "frontier-constrained", "general tree rule", "mandatory path", "context", "recursive"]
_OPERATORS = "$eq $in $gt $gte $lt $lte $regex $type $mod $exists $all $elemMatch $and $or $ne $nin $not $nor null"
_RESULTS = ["projection", "dotted projection", "distinct", "sort", "group", "sum", "show"]
_RESULTS += ["repeats", "repeated member", "dotted sum"]
_WILD = ["wildcard", "any path", "key variable", "wildcard context", "function", "function of several"]


class Refused(Exception):
    """A backend's clear refusal, which is allowed but counted."""


def _sure_to_load(text):
    return None if any("general tree rule" in rule.features() for rule in read_rules(text)) else ()


class World:
    """`accepts(text)` gives features to count, or None if the rules do not load. A `calculator` makes them wild."""

    def __init__(self, seed, accepts=_sure_to_load, calculator=None):
        self.seed = seed
        self.random = Random(seed)
        while not self._draw(accepts, calculator):
            pass
        self.stored = {document["_id"]: Chase((), document).root for document in self.documents}

    def _draw(self, accepts, calculator):
        lines = random_rules(self.random, wild=calculator is not None)
        # The backend gets the rules in another order than the chase does.
        self.text = "\n".join(self.random.sample(lines, len(lines)))
        if (features := accepts(self.text)) is None:
            return False
        rules = read_rules("\n".join(lines))
        self.features = set(features).union(*(rule.features() for rule in rules))
        self.documents = [
            {"_id": n, **_repeating(self.random, random_document(self.random, rules))} for n in range(DOCUMENTS)
        ]
        try:
            chases = [Chase(rules, document, calculator, _MOST_CHASE_STEPS) for document in self.documents]
        except TooLarge:
            return False
        self.roots = {number: chase.root for number, chase in enumerate(chases)}
        self.complete = all(chase.complete for chase in chases)
        self.inferable = inferable_keys(rules)
        return True

    def check(self, backend, tally):
        """`backend` answers `find`, `distinct` and `aggregate` under the rules, and `plain` without them."""
        checks = [self._filter] * FILTERS
        if self.complete:
            checks += [self._projection, self._dotted_projection, self._distinct, self._sort, self._group, self._sum]
            checks += [self._repeats]
            # Showing takes as long as all the other checks together.
            checks += [self._show] * (self.seed % 4 == 1)
        for check in checks:
            tally["cases"] += 1
            try:
                covered = check(backend)
            except Refused:
                tally["refused"] += 1
                continue
            if covered:
                tally.update({"inferred", *covered, *self.features})

    def _same(self, asked, found, expected):
        assert found == expected, "\n".join(
            map(str, [f"seed {self.seed}", self.text, asked, f"found {found}", f"expected {expected}", *self.documents])
        )

    def _node(self):
        return self.random.choice(list(self.roots.values()))

    def _filter(self, backend):
        filter = random_filter(self.random, self._node())
        plain = [condition for condition in _top_level(filter) if self.inferable.isdisjoint(_keys_in(condition))]
        reasoned = {"$and": [condition for condition in _top_level(filter) if condition not in plain]}
        candidates = backend.plain({"$and": plain} if plain else {})
        expected = sorted(number for number in candidates if matches(self.roots[number], reasoned))
        self._same(filter, sorted(document["_id"] for document in backend.find(filter, {"_id": 1})), expected)
        without_rules = sorted(number for number in candidates if matches(self.stored[number], reasoned))
        return {"filter", *operators_in(filter)} if expected != without_rules else None

    def _inferable_path(self, most):
        paths = [random_walk(self.random, self._node(), most)[0] for _ in range(8)]
        return next((path for path in paths if path.split(".")[-1] in self.inferable), min(self.inferable))

    def _members(self, path, roots=None):
        roots = roots or self.roots
        return {
            number: {sort_key(node.value) for node in reach(root, path) if not node.is_empty_array}
            for number, root in roots.items()
        }

    def _if_inferred(self, name, path):
        return {name} if self._members(path) != self._members(path, self.stored) else None

    def _projection(self, backend):
        key = self._inferable_path(1)
        found = {each["_id"]: sorted(map(sort_key, each[key])) for each in backend.find({}, {key: 1}) if key in each}
        expected = {number: sorted(members) for number, members in self._members(key).items() if members}
        self._same(f"project {key}", found, expected)
        return self._if_inferred("projection", key)

    def _dotted_projection(self, backend):
        path = self._inferable_path(3)
        found = {each["_id"]: Chase((), each).root for each in backend.find({}, {path: 1})}
        expected = {n: {sort_key(node.value) for node in _along(root, path)} for n, root in self.roots.items()}
        self._same(f"project {path}", self._members(path, found), expected)
        return self._if_inferred("dotted projection", path) if "." in path else None

    def _distinct(self, backend):
        path = self._inferable_path(3)
        expected = set().union(*self._members(path).values()) - {sort_key(None)}
        self._same(f"distinct {path}", sorted(map(sort_key, backend.distinct(path))), sorted(expected))
        return self._if_inferred("distinct", path)

    def _sort(self, backend):
        path, direction = self._inferable_path(2), self.random.choice([1, -1])
        members = self._members(path)
        extreme = min if direction == 1 else max
        expected = sorted(members, key=lambda n: extreme(members[n], default=sort_key(None)), reverse=direction < 0)
        found = backend.find({}, {"_id": 1}, {path: direction, "_id": 1})
        self._same(f"sort {path} {direction}", [document["_id"] for document in found], expected)
        return self._if_inferred("sort", path)

    def _group(self, backend):
        key = self._inferable_path(1)
        groups = backend.aggregate([{"$unwind": f"${key}"}, {"$group": {"_id": f"${key}", "n": {"$sum": 1}}}])
        expected = Counter(
            sort_key(each.value) for root in self.roots.values() for each in root.with_repeats(key, "own")
        )
        self._same(f"group {key}", {sort_key(group["_id"]): group["n"] for group in groups}, dict(expected))
        return self._if_inferred("group", key)

    def _repeats(self, backend):
        key = self._inferable_path(1)
        found = backend.find({}, {key: 1}, repeats=True)
        found = {each["_id"]: sorted(map(sort_key, each.get(key, []))) for each in found}
        expected = {
            n: sorted(sort_key(each.value) for each in root.with_repeats(key, "all")) for n, root in self.roots.items()
        }
        self._same(f"project {key} with repeats", found, expected)
        is_repeated = any(len(set(members)) < len(members) for members in expected.values())
        return self._if_inferred("repeats", key) and {"repeats", *["repeated member"] * is_repeated}

    def _occurrences(self, root, path):
        """None where the members on the way must be told apart by what is inferred in them, or are invented."""
        nodes = [root]
        *parents, last = path.split(".")
        for key in parents:
            members = [node.shown(key) for node in nodes]
            has_contexts = not self.features.isdisjoint({"context", "wildcard", "any path", "key variable"})
            if has_contexts and any(len({sort_key(each.value) for each in some}) < len(some) for some in members):
                return None
            nodes = [member for node in nodes for member in node.with_repeats(key, "all")]
            if any(node.head and "inferred" in origins.values() for node in nodes for origins in node.edges.values()):
                return None
        return [member.value for node in nodes for member in node.with_repeats(last, "all")]

    def _sum(self, backend):
        path = self._inferable_path(self.random.choice([1, 3]))
        members = {n: found for n, root in self.roots.items() if (found := self._occurrences(root, path)) is not None}
        numbers = {n: [each for each in found if type_of(each) in NUMBERS] for n, found in members.items()}
        # Whole numbers add up exactly, in any order and type.
        exact = [n for n in numbers if all(type(each) is int for each in numbers[n])]
        totals = {name: {f"${name}": f"${path}"} for name in ("sum", "avg", "stdDevPop")}
        # A second reader of the key, which takes its distinct members.
        totals |= {"all": {"$push": f"${path}"}} if self.random.random() < 0.3 else {}
        found = backend.aggregate([{"$match": {"_id": {"$in": exact}}}, {"$group": {"_id": None, **totals}}])
        every = [each for n in exact for each in numbers[n]]
        expected = [sum(every), statistics.mean(every), statistics.pstdev(every)] if every else [0, None, None]
        results = [each[name] and float(str(each[name])) for each in found for name in ("sum", "avg", "stdDevPop")]
        self._same(f"sum {path}", results, pytest.approx(expected * bool(exact), abs=1e-6))
        return self._if_inferred("dotted sum" if "." in path else "sum", path)

    def _show(self, backend):
        found = {each["_id"]: _as_sets(each) for each in backend.find({}, show=True)}
        expected = {n: _as_sets(materialised(root, ())) for n, root in self.roots.items()}
        for number in expected:
            self._same(f"show {number}", found[number], expected[number])
        return {"show"} if any(expected[each["_id"]] != _as_sets(each) for each in self.documents) else None


def _repeating(random, value):
    """The value with some of its members stored twice."""
    if isinstance(value, list):
        return [_repeating(random, each) for each in value + value[: random.random() < 0.2]]
    if not isinstance(value, dict):
        return value
    return {key: _repeating(random, [held] * 2 if random.random() < 0.04 else held) for key, held in value.items()}


def _along(root, path):
    """What a path leads to in a projection."""
    nodes = [root]
    for key in path.split("."):
        nodes = [member for node in nodes for member in node.shown(key)]
    return nodes


def _as_sets(value):
    """A document as a tree, without the order of keys and members."""
    if not isinstance(value, dict):
        return sort_key(value)
    members = {key: held if isinstance(held, list) else [held] for key, held in value.items()}
    return frozenset((key, _as_sets(member)) for key, held in members.items() for member in held)


def _top_level(filter):
    return [
        condition
        for key, value in filter.items()
        for condition in ([each for part in value for each in _top_level(part)] if key == "$and" else [{key: value}])
    ]


def _keys_in(filter):
    if isinstance(filter, dict):
        return {part for key in filter for part in key.split(".") if part in KEYS} | _keys_in(list(filter.values()))
    return set().union(*map(_keys_in, filter)) if isinstance(filter, list) else set()


def assert_meaningful(tally, *, wild=False):
    """Fails a run in which rules made too little difference."""
    assert tally["inferred"] > 0.3 * tally["cases"], tally
    assert tally["refused"] < 0.04 * tally["cases"], tally
    rare = [name for name in [*_RULE_KINDS, *_OPERATORS.split(), *_RESULTS, *_WILD * wild] if tally[name] < 3]
    assert not rare, tally
