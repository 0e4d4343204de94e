"""Random rules over a few keys, so that they feed each other, and documents on which they fire."""

import datetime

from bson import Binary, Decimal128, Int64, MaxKey, MinKey, ObjectId, Regex, Timestamp

from tests.oracle.rules import Glob

KEYS = "abcde"
# A dotted path would read these as a position, a path and an operator.
AWKWARD_KEYS = ["0", "x.y", "$v"]
COMMON_VALUES = [1, 2, 3, "x", "y", "xylophone", "$a"]
RARE_VALUES = [
    *(1.0, 2.5, -7, Int64(2), Int64(2**53 + 1), Decimal128("3"), Decimal128("2.5"), float("nan"), float("inf")),
    *("", "X", "xylophones", "é", True, False, datetime.datetime(2020, 1, 1), datetime.datetime(2024, 5, 6)),
    *(ObjectId("0123456789abcdef01234567"), b"x", Binary(b"x", 128), Timestamp(1, 2), Regex("^x"), MinKey(), MaxKey()),
]
_CONSTANTS = ["1", "2", '"x"', '"y"', '"$a"', "true", "2.5", 'ISODate("2020-01-01")']
_TESTS = [
    "{$gt: 1}",
    "{$gte: 2, $lt: 3}",
    '{$lte: "x"}',
    '{$in: [1, "y"]}',
    "/^x/",
    '{$type: "string"}',
    "{$mod: [2, 1]}",
]
_GLOBS = ["*", "*", "*", "a*", "*b", "**"]
_DATA_KEYS = ["ab", "aB", "x", "2"]
_CONVERTIBLE = ["2", "2.5", " x ", "Xy", "2020-01-01", "0123456789abcdef01234567", 250, -3, 0]
_CONVERTIBLE += ["x y", "y x $a", datetime.datetime(2020, 2, 3), datetime.datetime(2021, 1, 2)]
_CALLS = [
    *(f"to{name}({{0}})" for name in "String Int Long Double Decimal Bool Date ObjectId Lower Upper".split()),  # noqa: SIM905
    *("trim({0})", 'parseDate({0}, "%Y-%m-%d")', 'concat("x", {0})', 'concat({0}, "$a")', "add({0}, 1)"),
    *("subtract({0}, 2.5)", "subtract(3, {0})", "multiply({0}, -2)", "divide({0}, 100)", "divide(6, {0})"),
    *("year({0})", "month({0})", "day({0})", 'formatDate({0}, "%Y-%m-%d")', 'replace({0}, "x", "$a")'),
    *(
        'split({0}, " ", 0)',
        'split({0}, "y", -1)',
        'split({0}, " ", 1)',
        "capture({0}, /(y)/)",
        "capture({0}, /^x(.+)?/i)",
    ),
    *("concat({0}, {1})", "add({0}, {1})", "subtract({0}, {1})", "multiply({0}, {1})", "divide({0}, {1})"),
    *("concat(toString({0}), toString({1}))",) * 3,
]


def random_value(random):
    return random.choice(COMMON_VALUES if random.random() < 0.75 else RARE_VALUES)


def random_rules(random, *, wild=False):
    """A list of rules as text, with wildcards and functions if `wild`. Some sets are refused on loading."""
    return _Rules(random, wild).draw()


class _Rules:
    def __init__(self, random, wild):
        self._random = random
        self._wild = wild
        self._bound = []

    def draw(self):
        random = self._random
        makers = [self._key_inclusion] * 3 + [self._tree_rule] * 4 + [self._valued_path] * 2
        makers += [self._path_inclusion, self._sharing_rule, self._mandatory] + [self._computing_rule] * 8 * self._wild
        with_contexts = random.random() < 0.35
        rules = []
        for make in random.choices(makers, k=random.randint(1, 4 if self._wild else 5)):
            self._bound = []
            rules.append((self._context() if with_contexts and random.random() < 0.5 else "") + make())
        return rules

    def _key(self):
        return self._random.choice(KEYS)

    def _wild_key(self):
        return self._random.choice(_GLOBS) if self._wild and self._random.random() < 0.25 else self._key()

    def _body_key(self):
        return f'"{self._random.choice(AWKWARD_KEYS)}"' if self._random.random() < 0.02 else self._wild_key()

    def _binding_key(self):
        if self._wild and self._random.random() < 0.12:
            return self._random.choice(["*", "*", "a*"]) + self._variable("$")
        return self._body_key()

    def _variable(self, sigils):
        self._bound.append(f"{self._random.choice(sigils)}v{len(self._bound)}")
        return self._bound[-1]

    def _path(self, key, most):
        return ".".join(key() for _ in range(self._random.randint(1, most)))

    def _context(self):
        key = self._wild_key
        return f"within {self._random.choice(['$$ROOT', f'$$ROOT.{key()}', key(), self._path(key, 2)])}: "

    def _key_inclusion(self):
        return f"{self._body_key()} -> {self._key()}"

    def _path_inclusion(self):
        return f"{self._path(self._wild_key, 2)} -> {self._path(self._key, 2)}"

    def _valued_path(self):
        return f"{{{self._path(self._wild_key, 3)}: $v}} -> {{{self._path(self._key, 2)}: $v}}"

    def _mandatory(self):
        return f"{{}} -> {{{self._path(self._key, 2)}: {self._random.choice(['_', '_', *_CONSTANTS[:3]])}}}"

    def _tree_rule(self, sigils="$", calls=0.0):
        random = self._random

        def in_body():
            if random.random() < 0.6 + calls / 3:
                return self._variable(sigils)
            return random.choice(random.choice([["_"], _CONSTANTS, _TESTS]))

        def in_head():
            if random.random() < calls and any(name[0] == "$" for name in self._bound):
                return self._call(2)
            if self._bound and random.random() < 0.75:
                return random.choice(self._bound)
            return random.choice(random.choice([["_"], _CONSTANTS]))

        return f"{self._tree(self._binding_key, in_body)} -> {self._tree(self._key, in_head)}"

    def _sharing_rule(self):
        return self._tree_rule("??$")

    def _computing_rule(self):
        if self._random.random() < 0.5:
            return self._tree_rule("$$$$$?", calls=0.8)
        # Apart, so that the rule does not lie on a cycle by itself.
        *read, written = self._random.sample(KEYS, 3)
        paths = [self._random.choice([key, key, f"{self._wild_key()}.{key}"]) for key in read]
        body = ", ".join(f"{path}: {self._variable('$')}" for path in paths)
        call = self._random.choice([each for each in _CALLS if "{1}" in each]).format(*self._bound)
        return f"{{{body}}} -> {{{self._random.choice([written, f'{self._key()}.{written}'])}: {call}}}"

    def _call(self, depth):
        def argument():
            if depth > 1 and self._random.random() < 0.15:
                return self._call(depth - 1)
            return self._random.choice([name for name in self._bound if name[0] == "$"])

        return self._random.choice(_CALLS).format(argument(), argument())

    def _tree(self, key, leaf, depth=2):
        def child():
            return self._tree(key, leaf, depth - 1) if depth > 1 and self._random.random() < 0.35 else leaf()

        return "{" + ", ".join(f"{key()}: {child()}" for _ in range(self._random.choice([1, 1, 2]))) + "}"


def random_document(random, rules, depth=3):
    """Each key holds values, subdocuments, nulls or arrays of them. Some nodes start from a rule's body."""
    members = {}
    if rules and random.random() < 0.5:
        _add_body(random, random.choice(rules).body, members, rules)
    for key in random.sample(KEYS, random.randint(0, 3 if depth > 1 else 2)):
        members.setdefault(key, []).extend(_member(random, rules, depth) for _ in range(random.choice([0, 1, 1, 1, 2])))
    return _in_any_form(random, members)


def _member(random, rules, depth):
    dice = random.random()
    if dice < 0.5 and depth > 1:
        return random_document(random, rules, depth - 1)
    if dice > 0.9:
        return random.choice([None, None, [], [random_value(random)], [{random.choice(KEYS): random_value(random)}]])
    return random_value(random)


def _add_body(random, body, members, rules):
    for key, term in body.content:
        if term.form == "tree":
            inner = {}
            _add_body(random, term, inner, rules)
            member = _in_any_form(random, inner)
        elif term.form == "variable":
            member = _member(random, rules, 2 if term.content.startswith("?") else 1)
            if any(rule.head.calls() for rule in rules) and random.random() < 0.3:
                member = random.choice(_CONVERTIBLE)
        else:
            member = term.content if term.form == "constant" and random.random() < 0.7 else random_value(random)
        if isinstance(key, Glob):
            key = random.choice([name for name in [*KEYS, *_DATA_KEYS, *AWKWARD_KEYS] if key.matches(name)])
        members.setdefault(key, []).append(member)


def _in_any_form(random, members):
    return {key: found[0] if len(found) == 1 and random.random() < 0.7 else found for key, found in members.items()}
