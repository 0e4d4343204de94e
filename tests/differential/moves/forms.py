"""The last steps of a key's history that use `when`, `each`, an array in a body, or a test of a changed value."""

from tests.differential.moves import values
from tests.differential.moves.current_form import ABSENT, ELEMENT, AtLeast, Call, Move, Not, Tested, Variable

X, Y, WHOLE, SHORT, ANY, SEEN = map(Variable, ["$x", "$y", "?x", "?short", "_", "$seen"])
_TUPLES = [["a", 1], ["b", 2], ["a", None], ["a"], [1, 2, 3], [], [["a"], 1], "a"]
_NAMED = [{"x": 1}, {"x": 2}, {"x": "a"}, {"x": 1, "y": "a"}, {"y": "b"}, {"x": [1, 2]}, {}, 1]


def _call(function, *arguments):
    return Call(function, arguments)


def condition(random):
    """On the keys that every document has, and that the writes change."""
    tests = [
        {"k": "a"},
        {"k": Not("a")},
        {"n": AtLeast(2)},
        {"n": AtLeast(1), "k": ANY},
        {"tags": ABSENT},
        {"tags": []},
    ]
    return random.choice([*tests, {"n": AtLeast(1)}, {"k": Not("b")}, {"tags.x": ABSENT}])


def inner_condition(random):
    return random.choice([{"y": "a"}, {"y": Not("a")}, {"y": ANY}, {"z": ABSENT}])


def _on_elements(random, form, place, conversions):
    (call, family), second = random.choice(conversions), random.choice([Y, Variable("?y")])
    body, head, family = {
        "each converts": ({ELEMENT: X}, {ELEMENT: call}, family),
        "each maps": ({ELEMENT: "A"}, {ELEMENT: random.choice(["a", "$n", 1])}, values.WORDS),
        "each encloses": ({ELEMENT: X}, random.choice([{"x": X}, {ELEMENT: [X]}]), values.NUMBERS),
        "each extracts": ({"x": X}, {ELEMENT: X}, _NAMED),
        "each renames": ({"x": WHOLE}, random.choice([{"z": WHOLE}, {"z.x": WHOLE}, {}]), _NAMED),
        "each fills": ({}, {"x": 1}, _NAMED),
        "each tuple": ({ELEMENT: [X, second]}, {"x": X, "y": second}, _TUPLES),
        "each removes": (random.choice([{"x": 1}, {ELEMENT: 1}, {ELEMENT: None}]), None, [*_NAMED, None]),
    }[form]
    return [Move(body, head, values=family, each=place)]


def _on_keys(random, form, place, new, family):
    scaled = _call("multiply", X, 10)
    match form:
        case "copy":
            return [Move({}, {new: WHOLE}, values=family, when_inside={place: WHOLE})]
        case "computed default":
            source, function = random.choice(
                [("_id", "toString"), ("_id", "toDate"), ("k", "toUpper"), ("n", "toLong")]
            )
            return [Move({}, {new: _call(function, SEEN)}, values=family, when={source: SEEN})]
        case "default subdocument":
            head = {f"{place}.x": 1, f"{place}.y": "a"}
            return [Move({}, head, values=values.NUMBERS, when_inside={place: ABSENT})]
        case "empty array":
            return [
                Move({place: []}, random.choice([{place: {}}, {place: None}, {new: True}, {}]), values=values.LISTS)
            ]
        case "tuple":
            return [Move({place: [X, Variable("?y")]}, {f"{new}.x": X, f"{new}.y": Variable("?y")}, values=_TUPLES)]
        case "retested":
            number = Move({place: Tested(X, 20)}, {place: scaled}, values=values.NUMBERS)
            text = Move({place: Tested(X, "^[^c]")}, {place: _call("concat", "c", X)}, values=values.WORDS)
            return [random.choice([number, text])]
        case "units":
            terms = {"b": scaled, "c": _call("divide", X, 2)}
            return [
                Move({new: unit, place: X}, {new: "a", place: term}, values=values.NUMBERS)
                for unit, term in terms.items()
            ]
        case "numbered":
            return [Move({new: at, place: X}, {new: at + 1, place: scaled}, values=values.NUMBERS) for at in (1, 2)]
    closed = Move({place: X}, {place: scaled}, values=values.NUMBERS, when_inside={new: 1})
    return [closed, Move({new: 1}, {new: 2}, values=values.NUMBERS)]


_OF_ELEMENTS = ["converts", "maps", "encloses", "extracts", "renames", "fills", "tuple", "removes"]
LAST_STEPS = [f"each {what}" for what in ["converts", *_OF_ELEMENTS]]
LAST_STEPS += ["copy", "computed default", "default subdocument", "empty array", "tuple", "retested", "units"]
LAST_STEPS += ["numbered", "numbered apart"]


def last_step(random, form, within, place, new, family, conversions):
    """`conversions` are those that may be made in place."""
    if form.startswith("each"):
        moves = _on_elements(random, form, place, conversions)
    else:
        moves = _on_keys(random, form, place, new, family)
    for move in moves:
        move.within, move.form = within, form
        if not within:
            move.when, move.when_inside = move.when | move.when_inside, {}
    return moves
