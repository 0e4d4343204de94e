"""Rewrites an aggregation expression so that its operators take an inferred key's members, not the array of them.

Left alone, `$sum` would give 0 for such an array, `$eq` false and `$convert` its `onError`. So a comparison or a
condition holds if some member passes, a total takes each member, and an operator on scalars takes the only member and
fails if there are several. Operators on arrays see the array.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Final, NamedTuple

from rewriting.filters.write_expression import Expression, choose, flat_map, for_some, has_type
from rewriting.query import operators
from rewriting.query.expressions import ExpressionReader, field_named, in_long_form
from rewriting.query.paths import ANY_KEY, EVERYTHING, Path, split
from rewriting.query.repeats import COUNTED, UNWOUND, Uses, uses_of, uses_of_argument

MemberArrays = Mapping[Path, int]
"""The paths in a value that may hold members in arrays, each with how deeply those may nest."""

_DEEPEST: Final = 6
_ARRAY_FIRST: Final = frozenset({"$indexOfArray", "$arrayElemAt", "$slice"})


class Operand(NamedTuple):
    expression: Expression
    member_arrays: MemberArrays = MappingProxyType({})

    @property
    def depth(self) -> int:
        return self.member_arrays.get((), 0)


class _DottedReference(str):
    """A reference such as `$a.b`, where `b` holds members. They are found key by key.

    The value `[[3]]` has the member `[3]` if `a` is a subdocument, and the member `3` if `a` is an array.
    """

    steps: int
    """How many keys follow the document's own."""

    @property
    def members(self) -> Expression:
        top, *keys = self.rsplit(".", self.steps)
        found = listed(top, 1)
        for key in keys:
            found = flat_map(found, "parent", choose(has_type("$$parent", "object"), listed(f"$$parent.{key}", 1), []))
        return found


def together(many: Iterable[MemberArrays]) -> dict[Path, int]:
    joined: dict[Path, int] = {}
    for member_arrays in many:
        joined |= {path: max(depth, joined.get(path, 0)) for path, depth in member_arrays.items()}
    return joined


def under(prefix: Path, member_arrays: MemberArrays) -> dict[Path, int]:
    return {prefix + path: depth for path, depth in member_arrays.items()}


def at(member_arrays: MemberArrays, keys: Path) -> dict[Path, int]:
    """The arrays of members under a path. Each key on the way may hold an array, which nests them once more."""
    found, passed = dict(member_arrays), 0
    for number, key in enumerate(keys):
        outer = found.pop((), 0)
        passed += 0 if outer or not number else 1
        found = together(
            {path[1:]: depth} for path, depth in found.items() if key == ANY_KEY or path[0] in (key, ANY_KEY)
        )
        found |= {(): found.get((), 0) + outer} if outer else {}
    return nested(found, passed)


def nested(member_arrays: MemberArrays, more: int) -> dict[Path, int]:
    """The arrays of members after the value is wrapped in `more` arrays, or unwrapped if that is negative."""
    found = dict(member_arrays)
    if (depth := found.pop((), 0)) and depth + more > 0:
        found[()] = min(depth + more, _DEEPEST)
    return found


def member_arrays_of(paths: Iterable[Path], inferable: Iterable[str]) -> dict[Path, int]:
    """The arrays of members in a document once the inferable keys on these paths have been written."""
    keys = {*inferable, ANY_KEY}
    named = ([ANY_KEY if key == EVERYTHING else key for key in path] for path in paths)
    return {tuple(path[: end + 1]): 1 for path in named for end, key in enumerate(path) if key in keys}


def listed(value: str, depth: int) -> Expression:
    """The members as one array."""
    name = f"level{depth}"
    members = flat_map(value, name, listed(f"$${name}", depth - 1)) if depth > 1 else value
    return choose({"$isArray": [value]}, members, choose(has_type(value, "missing"), [], [value]))


def failure(message: str, varying: Expression) -> Expression:
    """An expression that fails with a message. `varying` keeps MongoDB from evaluating it while optimising."""
    return {"$toInt": {"$concat": [{"$literal": f"mongoreason: {message}: "}, {"$toString": varying}]}}


def _with(value: Expression, use: Callable[[str], Expression], name: str = "held") -> Expression:
    """Binds `value` to a variable. The client's expression is outside its scope, so no name of theirs is hidden."""
    return {"$let": {"vars": {name: value}, "in": use(f"$${name}")}}


def each_member(operand: Operand) -> Expression:
    if isinstance(operand.expression, _DottedReference):
        return operand.expression.members
    return _with(operand.expression, partial(listed, depth=operand.depth))


def only_member(operand: Operand, user: str) -> Expression:
    if not operand.depth:
        return operand.expression
    named = f"{operand.expression!r}" if isinstance(operand.expression, str) else "its argument"
    message = f"{user} takes one value, so $unwind the inferable key first. The number of members in {named} is"

    def only(members: str) -> Expression:
        return choose({"$gt": [{"$size": members}, 1]}, failure(message, {"$size": members}), {"$first": members})

    return _with(each_member(operand), only)


def some_is_true(operand: Operand) -> Expression:
    return {"$anyElementTrue": [each_member(operand)]} if operand.depth else operand.expression


def _for_some_member(side: str, depth: int, test: Callable[[str], Expression], *, or_whole: bool) -> Expression:
    """Whether some member of a side passes. A value that is no array, such as a missing one, is tested as it is."""
    value = f"$${side}"
    if not depth:
        return test(value)
    some = for_some(f"{value}Members" if depth > 1 else listed(value, 1), f"{side}Member", test(f"{value}Member"))
    return {"$or": [test(value), some]} if or_whole else choose({"$isArray": [value]}, some, test(value))


def _is_array(expression: Expression) -> bool:
    return isinstance(expression.get("$literal") if isinstance(expression, Mapping) else expression, list)


@dataclass(frozen=True, slots=True)
class Operands:
    """Malformed expressions are passed on, for MongoDB to reject."""

    document: MemberArrays
    variables: Mapping[str, MemberArrays] = field(default_factory=dict)
    root: str | None = None
    """If set, field paths read this variable instead of the current document."""
    whole: Expression = None
    """The expression that replaces a bare `$$ROOT`, to hide helper fields and restore stored keys."""
    variants: Mapping[tuple[str, str], str] = field(default_factory=dict)
    """By use and top-level key: where to read the key with the repeats for that use, if not in its place."""
    uses: Uses = frozenset()
    """Those of the expression at hand."""

    def used_for(self, uses: Uses) -> Operands:
        return self if uses == self.uses else replace(self, uses=uses)

    def _variant(self, key: str) -> str | None:
        found = (self.variants.get((use, key)) for use in (UNWOUND, COUNTED) if use in self.uses)
        return next(filter(None, found), None)

    def of(self, expression: Expression) -> Operand:
        if isinstance(expression, str):
            return self._reference(expression) if expression.startswith("$") else Operand(expression)
        if isinstance(expression, list):
            items = [self.of(item) for item in expression]
            return Operand(
                [item.expression for item in items], nested(together(item.member_arrays for item in items), 1)
            )
        if not isinstance(expression, Mapping):
            return Operand(expression)
        if len(expression) == 1 and (name := next(iter(expression))).startswith("$"):
            return self.used_for(uses_of_argument(name, self.uses))._operator(name, expression[name])
        fields = {key: self.of(value) for key, value in expression.items()}
        member_arrays = together(under(split(key), each.member_arrays) for key, each in fields.items())
        return Operand({key: each.expression for key, each in fields.items()}, member_arrays)

    def condition(self, expression: Expression) -> Expression:
        return some_is_true(self.used_for(frozenset()).of(expression))

    def _reference(self, text: str) -> Operand:
        name, *keys = text[2:].split(".") if text.startswith("$$") else ("CURRENT", *text[1:].split("."))
        if name in self.variables or name not in ("ROOT", "CURRENT"):
            return Operand(text, at(self.variables.get(name, {}), tuple(keys)))
        member_arrays = at(self.document, tuple(keys))
        if keys and (variant := self._variant(keys[0])):
            return Operand(self._dotted(".".join([variant, *keys[1:]]), keys), member_arrays)
        if self.root is not None:
            text = ".".join([self.root, *keys])
        if keys:
            return Operand(self._dotted(text, keys), member_arrays)
        whole = text if self.whole is None else self.whole
        varied = {key: variant for _, key in self.variants if (variant := self._variant(key))}
        return Operand({"$mergeObjects": [whole, varied]} if varied else whole, member_arrays)

    def _dotted(self, text: str, keys: list[str]) -> str:
        on_the_way = {
            path: depth
            for path, depth in self.document.items()
            if len(path) <= len(keys) and all(own in (key, ANY_KEY) for own, key in zip(path, keys, strict=False))
        }
        if len(keys) < 2 or len(keys) not in map(len, on_the_way) or max(on_the_way.values()) > 1:
            return text
        reference = _DottedReference(text)
        reference.steps = len(keys) - 1
        return reference

    def each(self, name: str, argument: Any, use: Callable[[str | int, Operand], Expression]) -> Operand:
        """Applies `use` to each argument, with its name or position. The result may hold any argument's members."""
        if isinstance(argument, Mapping) and not next(iter(argument), "$").startswith("$"):
            named = {key: self.of(value) for key, value in argument.items()}
            changed: Any = {key: use(key, each) for key, each in named.items()}
            return Operand({name: changed}, together(each.member_arrays for each in named.values()))
        items = [self.of(item) for item in (argument if isinstance(argument, list) else [argument])]
        changed = [use(position, item) for position, item in enumerate(items)]
        return Operand(
            {name: changed if isinstance(argument, list) else changed[0]}, together(i.member_arrays for i in items)
        )

    def _operator(self, name: str, argument: Any) -> Operand:
        if name in operators.CONSTANT:
            return Operand({name: argument})
        if name in operators.BINDING and isinstance(argument, Mapping):
            return self._binder(name, argument)
        if special := _SPECIAL.get(name):
            return special(self, name, argument)
        if name in operators.ON_SCALARS:
            return Operand(self.each(name, argument, lambda _, each: only_member(each, name)).expression)
        if name in operators.LOGICAL:
            return Operand(self.each(name, argument, lambda _, each: some_is_true(each)).expression)
        if name in operators.RANKING:
            flat = self.each(name, argument, lambda _, each: each_member(each) if each.depth else each.expression)
            return Operand(flat.expression)
        if name in operators.ON_SETS:
            flat = self.each(name, argument, lambda _, each: each_member(each) if each.depth > 1 else each.expression)
            return Operand(
                flat.expression, flat.member_arrays if name in ("$setDifference", "$setIntersection") else {}
            )
        passed = self.each(
            name,
            argument,
            lambda place, each: only_member(each, name) if place and name in _ARRAY_FIRST else each.expression,
        )
        if name in operators.MEASURING:
            return Operand(passed.expression)
        return Operand(passed.expression, nested(passed.member_arrays, -1 if name in operators.PICKING else 0))

    def _comparison(self, name: str, argument: Any) -> Operand:
        sides = [self.of(side) for side in argument] if isinstance(argument, list) and len(argument) == 2 else []
        if not any(side.depth for side in sides) or (name != "$in" and any(map(_is_array, argument))):
            return Operand(
                self.each(name, argument, lambda _, each: each.expression).expression
                if not sides
                else {name: [side.expression for side in sides]}
            )
        (left, right), operator = sides, "$eq" if name == "$ne" else name
        if name == "$in" and right.depth:
            right = Operand(each_member(right))
        either_form = operator in ("$eq", "$in")

        def with_left(one: str) -> Expression:
            return _for_some_member("right", right.depth, lambda other: {operator: [one, other]}, or_whole=either_form)

        holds = _for_some_member("left", left.depth, with_left, or_whole=either_form)
        named = {"left": left, "right": right}
        sides_by_name = {side: each.expression for side, each in named.items()}
        sides_by_name |= {f"{side}Members": each_member(each) for side, each in named.items() if each.depth > 1}
        return Operand({"$let": {"vars": sides_by_name, "in": {"$not": [holds]} if name == "$ne" else holds}})

    def _total(self, name: str, argument: Any) -> Operand:
        items = [self.of(item) for item in (argument if isinstance(argument, list) else [argument])]
        inner = {path: depth for path, depth in together(item.member_arrays for item in items).items() if path}
        if not any(item.depth for item in items):
            plain = [item.expression for item in items]
            return Operand({name: plain if isinstance(argument, list) else plain[0]}, inner)
        lists = [each_member(item) if item.depth else [item.expression] for item in items]
        return Operand({name: {"$concatArrays": lists}}, inner)

    def _choice(self, name: str, argument: Any) -> Operand:
        results: list[MemberArrays] = []

        def use(role: str | int, each: Operand) -> Expression:
            if role in (0, "if", "case"):
                return some_is_true(each)
            results.append(each.member_arrays)
            return each.expression

        if name == "$cond" or not isinstance(argument, Mapping) or not isinstance(argument.get("branches"), list):
            return Operand(self.each(name, argument, use).expression, together(results))
        branches = [self.each(name, branch, use).expression[name] for branch in argument["branches"]]
        others = {key: use(key, self.of(value)) for key, value in argument.items() if key != "branches"}
        return Operand({name: {"branches": branches, **others}}, together(results))

    def _field(self, name: str, argument: Any) -> Operand:
        options = {key: self.of(value) for key, value in in_long_form(argument).items()}
        key = field_named(in_long_form(argument)["field"])
        source = options.get("input", Operand(None))
        member_arrays = at(
            {path: depth for path, depth in source.member_arrays.items() if path}, (ANY_KEY if key is None else key,)
        )
        changed = {role: only_member(each, name) for role, each in options.items()}
        return Operand({name: argument if changed == in_long_form(argument) else changed}, member_arrays)

    def _regrouped(self, name: str, argument: Any) -> Operand:
        passed = self.each(name, argument, lambda _, each: each.expression)
        inner = {path: depth for path, depth in passed.member_arrays.items() if path}
        if name == "$objectToArray":
            return Operand(passed.expression, under(("v",), at(inner, (ANY_KEY,))))
        if name == "$arrayToObject":
            return Operand(
                passed.expression, under((ANY_KEY,), together([at(inner, ("v",)), nested(passed.member_arrays, -2)]))
            )
        return Operand(passed.expression, together([inner, under((ANY_KEY,), passed.member_arrays)]))

    def _uses_of_variables(self, argument: Mapping[str, Any]) -> Uses:
        """What the body of a `$let`, a `$map` or the like does with variables."""
        reader = ExpressionReader(frozenset(), marks=True)
        if self.variants:
            list(reader.expression([argument.get("in"), argument.get("cond")], set()))
        return uses_of(path for paths in reader.in_variables.values() for path in paths)

    def _binder(self, name: str, argument: Mapping[str, Any]) -> Operand:
        binding = self.used_for(self.uses | self._uses_of_variables(argument))
        outer = {key: binding.of(value) for key, value in argument.items() if key in ("input", "initialValue", "limit")}
        changed = {**argument, **{key: each.expression for key, each in outer.items()}}
        source = outer.get("input", Operand(None)).member_arrays
        bound = {str(argument.get("as", "this")): nested(source, -1)}
        if name == "$let" and isinstance(argument.get("vars"), Mapping):
            given = {variable: binding.of(value) for variable, value in argument["vars"].items()}
            changed["vars"] = {variable: each.expression for variable, each in given.items()}
            bound = {variable: dict(each.member_arrays) for variable, each in given.items()}
        if name == "$reduce":
            bound["value"] = together(
                [bound[str(argument.get("as", "this"))], outer.get("initialValue", Operand(None)).member_arrays]
            )
        inner = replace(self, variables={**self.variables, **bound})
        if "cond" in argument:
            changed["cond"] = inner.condition(argument["cond"])
        if "in" not in argument:
            return Operand({name: changed}, source)
        changed["in"], member_arrays = inner.of(argument["in"])
        return Operand(
            {name: changed},
            nested(member_arrays, 1)
            if name == "$map"
            else together([member_arrays, bound.get("value", {}) if name == "$reduce" else {}]),
        )


_SPECIAL: Final[dict[str, Callable[[Operands, str, Any], Operand]]] = {
    **dict.fromkeys((*operators.COMPARING, "$in"), Operands._comparison),
    **dict.fromkeys(operators.TOTALLING, Operands._total),
    **dict.fromkeys(("$cond", "$switch"), Operands._choice),
    **dict.fromkeys(("$objectToArray", "$arrayToObject", "$setField"), Operands._regrouped),
    "$getField": Operands._field,
}
