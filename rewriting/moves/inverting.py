"""From a test on a converted value to tests on the stored one, which an index can serve. They may admit too much."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Final

from bson import ObjectId, Regex

from rewriting.language.move_syntax import Move, Taken
from rewriting.language.syntax import Call
from rewriting.logic.order import order_key
from rewriting.logic.regexes import escaped
from rewriting.moves.conditions import PathTest
from rewriting.moves.forms import affixes, printing
from rewriting.moves.spellings import Spelling

CASE_CHANGES: Final = ("toLower", "toUpper")
MOST_CASE_VARIANTS: Final = 4
"""For more values than this, the patterns for their other cases would take longer to compile than a scan of keys."""
_MOST_PATTERNS: Final = 500
_LONGEST_TEXT: Final = 200
_ELEMENT_BYTES: Final = 12
_MOST_BYTES: Final = 2**19
_BOUNDS: Final = {"$gt": "floor", "$lte": "floor", "$gte": "ceiling", "$lt": "ceiling"}

Operators = dict[str, Any]


@dataclass(frozen=True)
class Inverter:
    """What one plan knows of the stored values, and its account of what is done with the query's constants."""

    is_simple: bool = False
    """Whether strings compare byte by byte."""
    spellings: Mapping[Move, Sequence[Spelling]] = field(default_factory=dict)
    """For some conversions, every spelling that a document outside `irregular` has."""
    irregular: Sequence[Any] = ()
    derive: Callable[[Callable[[Any], Any], Any], Any] = lambda function, constant: function(constant)
    """Applies a function that gives a new object, in a way that a cached plan can repeat for another constant."""
    depend_on: Callable[[Iterable[Any]], None] = lambda constants: None
    """Is told of the constants that have shaped the plan in any other way."""

    def is_among(self, value: object, constants: Sequence[Any]) -> bool | None:
        """None if that depends on a collation."""
        if not self.is_simple:
            return None
        self.depend_on(constants)
        return order_key(value) in map(order_key, constants)

    def spelled(self, test: PathTest, move: Move) -> list[Operators] | None:
        """`{$gte: date}` as `{$gte: "2024-03-05T00:00:00Z"}`, and so on for each spelling that occurs."""
        if test.in_expression or move not in self.spellings:
            return None
        found = [self._in_spelling(test, each) for each in self.spellings[move]]
        return None if None in found else list(filter(None, found))

    def _in_spelling(self, test: PathTest, spelling: Spelling) -> Operators | None:
        def is_spelled(constant: Any) -> bool:
            return isinstance(constant, spelling.takes) and not isinstance(constant, bool)

        if spelling.name == "kept":
            return dict(test.operators)
        if not self.is_simple:
            return None
        if (values := test.equal_to) is not None:
            return (
                {"$in": [self.derive(spelling.floor, each) for each in values]}
                if all(map(is_spelled, values))
                else None
            )
        bounds = {name: each for name, each in test.operators.items() if name in _BOUNDS and is_spelled(each)}
        if spelling.ceiling is None or not bounds:
            return None
        return {name: self.derive(getattr(spelling, _BOUNDS[name]), each) for name, each in bounds.items()}

    def texts(self, test: PathTest, call: Call, move: Move, source: Taken) -> list[Operators] | None:
        """What a function of text must have been given, under the simple collation. It needs no statistics."""
        if call.function in CASE_CHANGES:
            return self.in_any_case(test, call.function)
        if call.function == "concat":
            return self._before_concat(test, call)
        if (printed := printing.stored_tests(test, call, move, source)) is not None:
            self.depend_on([test.operators])
        return printed

    def in_any_case(self, test: PathTest, function: str) -> list[Operators] | None:
        """The strings that `toObjectId`, `toLower` or `toUpper` could make equal to a value."""
        if test.equal_to is None:
            return None
        values = [each for each in test.equal_to if isinstance(each, ObjectId if function == "toObjectId" else str)]
        if len(values) <= MOST_CASE_VARIANTS:
            return [{"$in": self.derive(_case_variants, each)} for each in values]
        if len(values) <= _MOST_PATTERNS:
            return [{"$in": [self.derive(_in_either_case, each) for each in values]}]
        return None

    def _before_concat(self, test: PathTest, call: Call) -> list[Operators] | None:
        """Its only variable, or else its first argument: "Ann Lee" begins with "Ann", if a space is to follow."""
        if test.equal_to is None:
            return None
        values = [each for each in test.equal_to if isinstance(each, str)]
        if affixes.variable_of(call):
            return [{"$in": [self.derive(partial(affixes.stripped, call), each) for each in values]}]
        beginnings = partial(_beginnings, affixes.separator_of(call))
        if len(values) <= MOST_CASE_VARIANTS:
            return [{"$in": self.derive(beginnings, each)} for each in values]
        self.depend_on(values)  # How many beginnings they have is no part of the query's shape.
        if any(len(each) > _LONGEST_TEXT for each in values):
            return None
        found = list(dict.fromkeys(beginning for each in values for beginning in beginnings(each)))
        return [{"$in": found}] if sum(map(len, found)) + _ELEMENT_BYTES * len(found) <= _MOST_BYTES else None


def _either_case(text: str) -> str:
    return "".join(
        f"[{each.lower()}{each.upper()}]" if each.isascii() and each.isalpha() else escaped(each) for each in text
    )


def _in_either_case(value: object) -> Regex[str]:
    return Regex(f"^{_either_case(str(value)[:_LONGEST_TEXT])}")


def _case_variants(value: object) -> list[Any]:
    """The text "5fa" gives itself, `/^5F[aA]/` and `/^5fA/`. A pattern's plain start bounds an index scan."""
    text = str(value)
    if len(text) > _LONGEST_TEXT:
        return [_in_either_case(text)]
    letters = (at for at, each in enumerate(text) if each.isascii() and each.isalpha())
    return [
        text,
        *(Regex(f"^{escaped(text[:at] + text[at].swapcase())}{_either_case(text[at + 1 :])}") for at in letters),
    ]


def _beginnings(separator: str, text: str) -> list[Any]:
    if len(text) > _LONGEST_TEXT:
        return [Regex("^")]
    return [text[:end] for end in range(len(text) + 1) if text.startswith(separator, end)]
