"""The parts that rules and moves share: keys, variables, constants, tests and calls, with placed errors."""

import difflib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Final

import lark

from rewriting.base.errors import Position, Problem, RewritingError
from rewriting.language import functions, literals
from rewriting.language.syntax import Call, Variable
from rewriting.logic import goals, value_tests
from rewriting.logic.goals import Goal, Literal

Syntax = Any
"""A lark tree or token."""

NO_NESTED_ARRAYS: Final = "an array inside an array cannot be written in a rule"
_MAX_DEPTH: Final = 100
_MAX_CALL_DEPTH: Final = 10
_NEGATIONS: Final = frozenset({"$ne", "$nin", "$not", "$nor"})
_NO_NEGATION: Final = "a body cannot ask that something is absent, since another rule might infer it"
# These read a bare number as its digits, so that NumberDecimal(1.10) keeps them all.
_TAKE_DIGITS: Final = frozenset({"ISODate", "ObjectId", "NumberDecimal", "Decimal128"})


class BadStatement(Exception):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.message)
        self.problem = problem


class PartReader:
    def __init__(self, source: str, lines: list[str]) -> None:
        self._source = source
        self._lines = lines
        self._bound: set[str] = set()

    def _variable(self, token: lark.Token, *, in_head: bool) -> Variable:
        name = str(token)
        twin = ("?" if name[0] == "$" else "$") + name[1:]
        if in_head and name not in self._bound:
            hint = f"the body has {twin}" if twin in self._bound else "write _ for something unknown"
            raise self._bad(token, f"{name} does not occur in the body", hint)
        if not in_head and (name in self._bound or twin in self._bound):
            raise self._bad(
                token, f"{name} occurs twice in the body", "a body cannot compare two places: use two names"
            )
        self._bound.add(name)
        return Variable(name)

    @staticmethod
    def _is_tree(node: Syntax) -> bool:
        """Whether it is in braces, and no constant in Extended JSON."""
        if not isinstance(node, lark.Tree) or node.data != "tree":
            return False
        first = node.children[0].children[0] if node.children else None
        return not (isinstance(first, lark.Token) and first in literals.EXTENDED_JSON_KEYS)

    @staticmethod
    def _is_function(node: Syntax) -> bool:
        return isinstance(node, lark.Tree) and node.data == "call" and node.children[0] in functions.FUNCTIONS

    @staticmethod
    def _has_operators(tree: Syntax) -> bool:
        return any(isinstance(pair.children[0], lark.Token) for pair in tree.children)

    def _call(self, node: Syntax, depth: int = 1) -> Call:
        if depth > _MAX_CALL_DEPTH:
            raise self._bad(node, f"functions nest more than {_MAX_CALL_DEPTH} deep")
        name, *arguments = node.children
        call = Call(str(name), tuple(self._argument(argument, depth) for argument in arguments))
        if mistake := functions.mistake_in(call):
            raise self._bad(node, mistake)
        return call

    def _argument(self, node: Syntax, depth: int) -> Variable | Literal | Call:
        if self._is_function(node):
            return self._call(node, depth + 1)
        if isinstance(node, lark.Token) and node.type == "VARIABLE":
            if (variable := self._variable(node, in_head=True)).shares:
                raise self._bad(node, "a function takes values", f"write ${node[1:]}, in the body too")
            return variable
        return Literal.of(self._constant(node))

    def _operators(self, tree: Syntax) -> Iterator[tuple[Syntax, str, Any]]:
        """Each test of `{$gte: 1, $lt: 5}`: its place, operator and argument."""
        tests: dict[str, tuple[Syntax, Any]] = {}
        for name, argument in (pair.children for pair in tree.children):
            if not isinstance(name, lark.Token):
                raise self._bad(name, "keys and tests cannot be mixed: a test applies to a value, which has no keys")
            if name in _NEGATIONS:
                raise self._bad(name, f"{name} is not allowed in a rule", _NO_NEGATION)
            if name not in value_tests.OPERATORS | {"$options", "$exists"}:
                hint = "a body can use " + " ".join(sorted(value_tests.OPERATORS))
                raise self._bad(name, f"{name} is not a value test", hint)
            if name in tests:
                raise self._bad(name, f"{name} is given twice")
            tests[str(name)] = (name, self._constant(argument))
        token, options = tests.pop("$options", (None, None))
        if token is not None and "$regex" not in tests:
            raise self._bad(token, "$options needs a $regex")
        for name, (token, argument) in tests.items():
            try:
                yield token, name, value_tests.regex_of(argument, options) if name == "$regex" else argument
            except RewritingError as error:
                raise self._bad(token, str(error)) from None

    def _goal(self, where: Syntax, name: str, argument: Any) -> Goal:
        if name == "$exists":
            if not argument:
                raise self._bad(where, "$exists: false is not allowed in a rule", _NO_NEGATION)
            return goals.TRUE
        try:
            return value_tests.read_test(name, argument, Literal.of)
        except RewritingError as error:
            raise self._bad(where, str(error)) from None

    def _constant(self, node: Syntax) -> Any:
        try:
            value = self._decode(node)
            Literal.of(value)
        except literals.INVALID as error:
            raise self._bad(node, f"this constant is not valid: {error}") from None
        except RecursionError:
            raise self._bad(node, "this constant nests too deeply") from None
        return value

    def _decode(self, node: Syntax) -> Any:
        if isinstance(node, lark.Tree):
            if node.data == "array":
                if any(isinstance(item, lark.Tree) and item.data == "array" for item in node.children):
                    raise self._bad(node, NO_NESTED_ARRAYS)
                return [self._constant(item) for item in node.children]
            if self._is_tree(node):
                raise self._bad(node, "expected a constant", 'dates and ids are written ISODate("…") and ObjectId("…")')
            return self._construct(node) if node.data == "call" else self._document(node)
        if node.type == "VARIABLE":
            raise self._bad(node, "a test takes constants, not variables")
        if read := {"STRING": literals.string, "NUMBER": literals.number, "REGEX": literals.regex}.get(node.type):
            return read(str(node))
        if node not in literals.WORDS:
            raise self._bad(node, f"{node} is not a value", f'write "{node}" for a string, or ${node} for a variable')
        return literals.WORDS[node]

    def _construct(self, node: Syntax) -> Any:
        name, *arguments = node.children
        if name in functions.FUNCTIONS:
            raise self._bad(node, "a function cannot stand here", "functions go in a head")
        if name not in literals.CONSTRUCTORS:
            known = [*functions.FUNCTIONS, *(each for each in literals.CONSTRUCTORS if "." not in each)]
            near = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {near[0]}?" if near else "use one of " + ", ".join(known)
            raise self._bad(node, f"{name} is not a known type or function", hint)
        if name in _TAKE_DIGITS and [getattr(argument, "type", None) for argument in arguments] == ["NUMBER"]:
            with suppress(*literals.INVALID):
                return literals.construct(name, [str(arguments[0])])
        return literals.construct(name, list(map(self._document, arguments)))

    def _document(self, node: Syntax) -> Any:
        """A constant inside another, where braces are a document."""
        if not isinstance(node, lark.Tree) or node.data != "tree":
            return self._decode(node)
        pairs: list[Syntax] = node.children
        return literals.extended_json(
            {
                str(key) if isinstance(key, lark.Token) else ".".join(self._keys(key)): self._document(value)
                for key, value in (pair.children for pair in pairs)
            }
        )

    def _depth_below(self, key: Syntax, depth: int) -> int:
        """The depth under the key of a pair, which must not be an operator."""
        if isinstance(key, lark.Token):
            hint = "a test belongs under a key in a body, as in {age: {$gte: 18}}; quote it if it is a key"
            raise self._bad(key, f"{key} cannot stand here", _NO_NEGATION if key in _NEGATIONS else hint)
        if (below := depth + len(key.children)) > _MAX_DEPTH:
            raise self._bad(key, f"the rule nests more than {_MAX_DEPTH} keys, as no document can")
        return below

    def _keys(self, path: Syntax) -> tuple[str, ...]:
        self._depth_below(path, 0)
        return tuple(map(self._key, path.children))

    def _key(self, token: lark.Token) -> str:
        if token.type == "WILDCARD":
            hint = f'name each key, or write "{token}" for the key itself'
            raise self._bad(
                token, "a wildcard can stand only after `within` or `each`, or in the body of a -> rule", hint
            )
        if token.type != "STRING":
            return str(token)
        key: str = self._constant(token)
        if "\0" in key:
            raise self._bad(token, "a key cannot contain a null character")
        if key in value_tests.OPERATORS | _NEGATIONS | {"$exists"}:
            raise self._bad(token, f"{token} in quotes would be a key, not a test", f"write {key} without quotes")
        return key

    def _position(self, node: Syntax) -> Position:
        place = node.meta if isinstance(node, lark.Tree) else node
        return Position(self._source, place.line, place.column, self._lines[place.line - 1])

    def _text(self, tree: Syntax) -> str:
        lines = self._lines[tree.meta.line - 1 : tree.meta.end_line]
        lines[-1] = lines[-1][: tree.meta.end_column - 1]
        lines[0] = lines[0][tree.meta.column - 1 :]
        return "\n".join(lines)

    def _bad(self, node: Syntax, message: str, hint: str = "") -> BadStatement:
        return BadStatement(Problem(self._position(node), message, hint))
