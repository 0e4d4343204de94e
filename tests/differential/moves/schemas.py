"""A random history of a collection's schema, as moves, and documents from all its stages."""

import itertools

from bson import Regex

from tests.differential.moves import forms, values
from tests.differential.moves.current_form import ABSENT, ELEMENT, AtLeast, Call, Migration, Move, Not, Tested, Variable
from tests.differential.moves.forms import ANY, SHORT, WHOLE, X, Y
from tests.differential.moves.values import any_value, pick

_MAP_KEYS = ["u", "u", "u7", "7", "u.v", "$u"]
_PARENTS = ["p", "p", "q", "p.r"]
"""Shared between histories, so that one move empties or blocks what another needs."""


def _call(function, *arguments):
    return Call(function, arguments)


_IDEMPOTENT = [
    *((_call(name, X), values.NUMERALS) for name in ("toInt", "toLong", "toDouble", "toDecimal", "toString")),
    *((_call(name, X), values.WORDS) for name in ("toLower", "toUpper", "trim")),
    *[(_call("toDate", X), values.DATE_TEXTS)] * 3,
    (_call("toObjectId", X), values.ID_TEXTS),
    (_call("toBool", X), values.NUMBERS),
    (_call("replace", X, "a", "$"), values.WORDS),
    (_call("split", X, "-", -1), values.DATE_TEXTS),
]
_CONVERSIONS = [
    *_IDEMPOTENT,
    *((_call(name, X, 2), values.NUMBERS) for name in ("add", "subtract", "multiply", "divide")),
    (_call("divide", 6, X), values.NUMBERS),
    (_call("add", X, 1000), values.DATES),
    (_call("concat", "$", X), values.WORDS),
    (_call("parseDate", X, "%Y-%m-%d"), values.DATE_TEXTS),
    *((_call(name, X), values.DATES) for name in ("year", "month", "day")),
    (_call("formatDate", X, "%Y-%m-%d"), values.DATES),
    (_call("split", X, "-", 1), values.DATE_TEXTS),
    (_call("capture", X, Regex("a(.)?")), values.WORDS),
    (_call("toLower", _call("trim", X)), values.WORDS),
    (_call("multiply", _call("toInt", X), 100), values.NUMERALS),
]
_RENAMES = ["rename"] * 6 + ["second source"] * 3
_STEPS = _RENAMES + ["convert"] * 3 + ["convert in place"] * 2
_STEPS += ["map", "map in place", "merge", "split", "wrap", "wrap in place", "nest in place", "hoist in place"]
_STEPS += ["scalars only", "guarded", "tested", "enclose", "default", "drop"]
FORMS = sorted({*_STEPS, *forms.LAST_STEPS, "within", "when", "wildcard"})


class Schema:
    """`mess` is how often a document has a conflict, a value of another type, or something in a move's way."""

    def __init__(self, random, functions):
        self._random, self._functions = random, functions
        self._keys = ("".join(letters) for size in (1, 2) for letters in itertools.product("abcdefgh", repeat=size))
        self.mess = random.choice([0, 0.05, 0.2, 0.4])
        self._steps = _STEPS if random.random() < 0.75 else _RENAMES
        if random.random() < 0.1:
            self._histories = [[self._wild()] for _ in range(random.randint(2, 4))]
        else:
            self._histories = [self._history() for _ in range(random.randint(1, 4))]
        turns = [number for number, history in enumerate(self._histories) for _ in history]
        if random.random() < 0.5:
            random.shuffle(turns)
        pending = [iter(history) for history in self._histories]
        self.moves = [next(pending[number]) for number in turns]
        if random.random() < 0.1:
            self.moves.append(Move({"q": SHORT}, {"s": SHORT}, form="rename", values=values.SUBDOCUMENTS))

    @property
    def old_places(self):
        return self._places("body")

    @property
    def new_places(self):
        return self._places("head")

    def _places(self, side):
        paths = (
            (move.within, move.each, path)
            for move in self.moves
            for path in getattr(move, side) or [""] * bool(move.each)
        )
        return sorted({".".join(filter(None, keys)).replace("u*", "u").replace("*", "u") for keys in paths})

    def _place(self):
        key = next(self._keys)
        return f"{self._random.choice(_PARENTS)}.{key}" if self._random.random() < 0.3 else key

    def _history(self, within=""):
        random = self._random
        if within.count(".") < 2 and random.random() < (0.15 if within or self._steps is _RENAMES else 0.25):
            old, new = self._place(), self._place()
            renamed = Move({old: SHORT}, {new: SHORT}, within, "rename", values.LISTS_OF_SUBDOCUMENTS)
            order = random.choice(["before", "before", "after", "never"])
            wildcard = random.choice(["", "", "", ".*", ".u*"]) if "*" not in within and self._steps is _STEPS else ""
            inner = self._history(f"{within}.{old if order == 'after' else new}{wildcard}".lstrip("."))
            return {"before": [renamed, *inner], "after": [*inner, renamed], "never": inner}[order]
        moves, place, family = [], self._place(), random.choice(values.FAMILIES)
        is_varied = self._steps is _STEPS
        last = random.choice(forms.LAST_STEPS) if is_varied and random.random() < 0.4 else None
        for form in random.choices(self._steps, k=random.choice([0, 0, 1] if last else [1, 1, 2, 2, 3])):
            body, head, family, place = self._step(form, place, family)
            moves.append(Move(body, head, within, form, family, nested=random.random() < 0.2))
            if form in ("default", "drop") or form.endswith("in place"):
                break
        else:
            moves += forms.last_step(random, last, within, place, self._place(), family, _IDEMPOTENT) if last else []
        for move in moves if is_varied else ():
            if move.form != "numbered apart" and not move.when and random.random() < 0.12:
                move.when = forms.condition(random)
            if within and not move.when_inside and move.form != "numbered apart" and random.random() < 0.12:
                move.when_inside = forms.inner_condition(random)
        return moves

    def _step(self, form, place, family):
        """The body, the head, the values that suit them, and where the fact is afterwards."""
        random, new = self._random, self._place()
        scalars = family if all(map(values.is_scalar, family)) else values.WORDS
        match form:
            case "rename":
                variable = random.choice([SHORT, SHORT, WHOLE])
                return {place: variable}, {new: variable}, family, new
            case "second source":
                return {new: SHORT}, {place: SHORT}, family, place
            case "scalars only":
                return {place: X}, {new: X}, scalars, new
            case "convert":
                call, family = random.choice(_CONVERSIONS)
                return {place: X}, {new: call}, family, new
            case "convert in place":
                call, family = random.choice(_IDEMPOTENT)
                return {place: X}, {place: call}, family, place
            case "map" | "map in place":
                old, mapped = random.choice([("A", "a"), ("b", "$n"), (1, True), (2, "b"), (True, 1)])
                new = new if form == "map" else place
                return {place: old}, {new: mapped}, values.WORDS if isinstance(old, str) else values.NUMBERS, new
            case "merge":
                joined, family = random.choice([(_call("concat", X, " ", Y), values.WORDS), ([X, Y], values.NUMBERS),
                                                (_call("add", X, Y), values.NUMBERS)])  # fmt: skip
                return {place: X, self._place(): Y}, {new: joined}, family, new
            case "split":
                return {place: X}, {new: X, self._place(): random.choice([_call("toString", X), "a", 1])}, scalars, new
            case "guarded":
                return {place: WHOLE, self._place(): random.choice(["a", 1, ANY])}, {new: WHOLE}, family, new
            case "tested":
                return {place: AtLeast(2)}, {new: random.choice(["a", True])}, values.NUMBERS, new
            case "enclose":
                return {place: WHOLE}, {new: [{"x": WHOLE}]}, family, new
            case "wrap" | "wrap in place":
                new = new if form == "wrap" else place
                return {place: X}, {new: [X]}, scalars, new
            case "nest in place":
                return {place: X}, {f"{place}.x": X}, scalars, f"{place}.x"
            case "hoist in place":
                return {f"{place}.x": X}, {place: X}, scalars, place
            case "default":
                return {}, {place: random.choice(["a", "$n", 0, True])}, family, place
        return {place: random.choice([ANY, ANY, "a"])}, {}, family, place

    def _wild(self):
        """Over so few keys that most sets must be refused, and those that are not are odd."""
        random = self._random
        old, new = (".".join(random.choices("abc", k=random.choice([1, 1, 2]))) for _ in range(2))
        body, head = random.choice([({old: SHORT}, {new: SHORT})] * 3 + [
            ({old: X}, {new: X}), ({old: X}, {new: random.choice(_CONVERSIONS)[0]}), ({old: X}, {new: [X]}),
            ({old: 1}, {new: 2}), ({}, {new: 1}), ({old: ANY}, {}),
        ])  # fmt: skip
        move = Move(body, head, random.choice(["", "", "", "", "a", "b", "a.*", "*"]), "wild", values.NUMBERS)
        if random.random() < 0.2:
            move.each, move.body = old, random.choice([{ELEMENT: X}, {ELEMENT: [X]}, {ELEMENT: WHOLE}, {"a": X}])
            bound = WHOLE if WHOLE in move.body.values() else X
            move.head = random.choice([{ELEMENT: bound}, {ELEMENT: [bound]}, {new: bound}, {ELEMENT: 1}, None])
        elif random.random() < 0.1:
            move.body, move.head = {old: random.choice([[], [1]])}, {new: random.choice([[], {}, 1])}
        if random.random() < 0.3:
            move.when = {random.choice("abc"): random.choice([1, 2, ANY, ABSENT, [], Not(1)])}
        return move

    def document(self, number):
        random = self._random
        document = {"_id": number, "n": random.randint(0, 5), "k": random.choice(values.WORDS)}
        if random.random() < 0.4:
            document["tags"] = pick(random, values.LISTS)
        for history in self._histories:
            if random.random() < 0.92:
                move = random.choice(history)
                self._plant(document, move.within.split(".") if move.within else [], move)
        if random.random() < 0.4:
            stage = random.choice([len(self.moves), random.randint(0, len(self.moves))])
            document = Migration(self.moves[:stage], self._functions).current(document)
        while random.random() < self.mess:
            move = random.choice(self.moves)
            self._plant(document, move.within.split(".") if move.within else [], move, untidy=True)
        return document

    def _plant(self, node, within, move, untidy=False):
        random = self._random
        if within:
            first, *rest = within
            if "*" in first:
                for key in random.sample(_MAP_KEYS if "_id" not in node else "abc", 2):
                    self._plant(node, [key, *rest], move, untidy)
                return
            if first not in node:
                is_list = random.random() < (0.1 if first in "pqr" else 0.7)
                node[first] = [{"y": random.choice("ab")} for _ in range(random.randint(0, 3))] if is_list else {}
                if is_list and random.random() < self.mess:
                    node[first].append(pick(random, [{}, 1, None, [{"x": 1}]]))
            for member in node[first] if isinstance(node[first], list) else [node[first]]:
                if isinstance(member, dict) and random.random() < 0.9:
                    self._plant(member, rest, move, untidy)
            return
        if move.each:
            elements = [self._spoiled(pick(random, move.values)) for _ in range(random.choice([0, 1, 2, 3, 3]))]
            self._set(node, move.each, self._spoiled(elements))
            return
        value = pick(random, move.values)
        # A `when` on the move's own keys is met as its body is.
        own = move.when_inside if move.within else move.when
        tested = {path: pattern for path, pattern in own.items() if path not in ("_id", "k", "n", "tags", "tags.x")}
        for path, pattern in (tested | move.body).items():
            if pattern is ABSENT or isinstance(pattern, Not):
                continue
            is_constant = not isinstance(pattern, Variable | AtLeast | Tested) and (
                not isinstance(pattern, list) or not pattern
            )
            usual = pattern if is_constant and random.random() >= 0.3 else value
            self._set(node, path, self._spoiled(usual))
            value = value if len(move.body) == 1 else pick(random, move.values)
        if untidy or (not move.body and random.random() < 0.5):
            for path in move.head:
                other = random.choice([None, value, value.swapcase() if isinstance(value, str) else 7])
                self._set(node, path, self._spoiled(random.choice([other, pick(random, move.values)])))

    def _spoiled(self, value):
        if self._random.random() >= self.mess:
            return pick(self._random, [value])
        return None if self._random.random() < 0.3 else any_value(self._random)

    def _set(self, node, path, value):
        first, _, rest = path.partition(".")
        if not rest:
            node[first] = value
        elif self._random.random() < self.mess / 3:
            inner = {}
            self._set(inner, rest, value)
            node[first] = pick(self._random, [None, 1, "a", [], [inner], {}])
        elif isinstance(node.setdefault(first, {}), dict):
            self._set(node[first], rest, value)
