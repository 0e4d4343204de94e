"""Which paths of its input an aggregation expression reads.

`below` is what later stages read inside the result. It is followed back through renamings, so that `$push: "$actor"`
and then `"$actors.name"` comes to `actor.name`. Naming a path too many costs time; one too few would lose an answer,
so what cannot be worked out reads everything.
"""

import re
from collections.abc import Iterator, Mapping, Set
from typing import Any, Final

from rewriting.base.errors import Unsupported
from rewriting.query import operators, repeats
from rewriting.query.paths import ANY_KEY, EVERYTHING, Path, inside, split

Variables = Mapping[str, tuple[Any, "Variables", set[frozenset[Path]]]]
"""For each, its expression, the variables that this sees, and the sets of paths that were read in it already."""

_ALL: Final = frozenset({(EVERYTHING,)})
_LISTS_KEYS: Final = r"\bObject\s*\.|\bin\b|\b(?:JSON|tojson|bsonsize|eval|Reflect|with)\b|\.\.\.|\\u"
_COMPUTES_A_KEY: Final = re.compile(rf"""{_LISTS_KEYS}|[\w)\]]\s*\[(?!\s*(?:\d+|"\w*"|'\w*')\s*\])""")
_COMPUTES_A_KEY_OF_THIS: Final = re.compile(
    rf"""{_LISTS_KEYS}|\b(?:this|obj)\b(?!\s*(?:\.|\[\s*(?:"\w*"|'\w*')\s*\]))|[\w)\]]\s*\[[^\]]*["'`][^\]]*[+$(]"""
)
_SCHEMAS_OF_ANY_KEY: Final = frozenset({"additionalProperties", "patternProperties", "minProperties", "maxProperties"})


def text_mentions(value: Any, inferable: Set[str]) -> bool:
    """For what cannot be analysed, such as JavaScript: whether an inferable key occurs as a word anywhere."""
    if isinstance(value, str):
        return any(key in value and re.search(rf"(?<!\w){re.escape(key)}(?!\w)", value) for key in inferable)
    if isinstance(value, Mapping):
        value = [*(key for key in value if not key.startswith("$")), *value.values()]
    return isinstance(value, list | tuple) and any(text_mentions(item, inferable) for item in value)


def may_read_any_key(condition: Any) -> bool:
    """Whether the argument of a `$where` or a `$jsonSchema` can read a key without naming it."""
    if isinstance(condition, str):
        return _COMPUTES_A_KEY_OF_THIS.search(re.sub(r"""(["'])[\w ]*\1""", r"\1\1", condition)) is not None
    return _describes_any_key(condition)


def _describes_any_key(schema: Any) -> bool:
    if isinstance(schema, Mapping):
        return any(key in _SCHEMAS_OF_ANY_KEY or _describes_any_key(item) for key, item in schema.items())
    return isinstance(schema, list | tuple) and any(map(_describes_any_key, schema))


def field_named(argument: Any) -> str | None:
    """The key that the `field` of a `$getField` or `$setField` is, if it is a constant."""
    if isinstance(argument, Mapping) and len(argument) == 1 and operators.CONSTANT.issuperset(argument):
        return (
            constant if isinstance(constant := next(iter(argument.values())), str) and "$meta" not in argument else None
        )
    return argument if isinstance(argument, str) and not argument.startswith("$") else None


def in_long_form(argument: Any) -> Mapping[str, Any]:
    """The argument of a `$getField`."""
    return (
        argument if isinstance(argument, Mapping) and "field" in argument else {"field": argument, "input": "$$CURRENT"}
    )


class ExpressionReader:
    """With `marks`, a path ends in the marks of `repeats` where its reader needs repeated members."""

    def __init__(self, inferable: Set[str], *, marks: bool = False) -> None:
        self._inferable = inferable
        self._marks = marks
        self.in_variables: dict[str, set[Path]] = {}
        """What was read inside variables that are bound elsewhere, as by an enclosing `$lookup`."""
        self.through_root: set[Path] = set()
        """The paths that were read inside a bare `$$ROOT`."""

    def expression(self, expression: Any, below: Set[Path], variables: Variables | None = None) -> Iterator[Path]:
        variables = variables or {}
        if isinstance(expression, str):
            if expression.startswith("$"):
                yield from self._reference(expression, below, variables)
        elif isinstance(expression, list | tuple):
            for item in expression:
                yield from self.expression(item, below, variables)
        elif isinstance(expression, Mapping):
            for key, value in expression.items():
                if key.startswith("$"):
                    yield from self._operator(key, value, below, variables)
                else:
                    yield from self.expression(value, inside(below, split(key)), variables)

    def _reference(self, text: str, below: Set[Path], variables: Variables) -> Iterator[Path]:
        name, *keys = text[2:].split(".") if text.startswith("$$") else ("CURRENT", *text[1:].split("."))
        paths = {(*keys, *rest) for rest in below}
        if not (keys and repeats.uses_of(below)):
            paths.add(tuple(keys))
        if name in variables:
            bound, outer, asked = variables[name]
            # Reading it again at each mention would take time exponential in the depth of the variables.
            if (wanted := frozenset(paths - {()})) not in asked:
                asked.add(wanted)
                yield from self.expression(bound, wanted, outer)
        elif name in ("ROOT", "CURRENT"):
            self.through_root.update(() if keys else below)
            yield from paths
        else:
            self.in_variables.setdefault(name, set()).update(paths - {()})

    def _operator(self, name: str, argument: Any, below: Set[Path], variables: Variables) -> Iterator[Path]:
        options = argument if isinstance(argument, Mapping) and not next(iter(argument), "$").startswith("$") else {}
        if name in operators.CONSTANT:
            return
        if self._marks:
            below = _marked_for_argument(name, below)
        if name not in operators.KNOWN:
            yield from self.expression(["$$ROOT", argument], _ALL, variables)
        elif name == "$getField":
            options = in_long_form(argument)
            key = field_named(options["field"])
            paths = {
                (ANY_KEY if key is None else key, *rest) for rest in (below if repeats.uses_of(below) else {(), *below})
            }
            yield from self.expression(options.get("input"), paths, variables)
            yield from self.expression(options["field"], set(), variables)
        elif name in operators.BINDING and options:
            yield from self._binder(name, options, below, variables)
        elif name in operators.SCRIPTED:
            scripts = [value for value in options.values() if isinstance(value, str)]
            self.require_no_mention(name, scripts)
            looks_around = any(map(_COMPUTES_A_KEY.search, scripts)) or below
            yield from self.expression(list(options.values()), _ALL if looks_around else set(), variables)
        elif name in operators.PASSING_NAMED and options:
            yield from map(split, _keys(options.get("sortBy")))
            branches = [value for branch in _items(options.get("branches")) for value in _values(branch)]
            in_value = inside(below, (key,)) if (key := field_named(options.get("field"))) is not None else set()
            yield from self.expression([*options.values(), *branches], {*below, *in_value}, variables)
        else:
            yield from self.expression(argument, _read_in_argument(name, below), variables)

    def _binder(self, name: str, argument: Mapping[str, Any], below: Set[Path], variables: Variables) -> Iterator[Path]:
        source = argument.get("input")
        if name == "$let":
            bound = dict(argument["vars"]) if isinstance(argument.get("vars"), Mapping) else {}
        else:
            bound = {str(argument.get("as", "this")): source}
        if name == "$reduce":
            bound[str(argument.get("valueAs", "value"))] = [argument.get("initialValue"), source]
        inner = {**variables, **{variable: (value, variables, set()) for variable, value in bound.items()}}
        if name == "$reduce":
            # The value so far may also be what an earlier round made.
            inner[str(argument.get("valueAs", "value"))] = (["$$value", argument.get("in")], dict(inner), set())
        kept = {*below, *map(split, _keys(argument.get("sortBy")))}
        yield from self.expression(list(bound.values()), set(), variables)
        if name not in ("$filter", "$sortArray"):
            # `$map` gives one element for each element of its input, so a total of the result counts those.
            kept = repeats.for_whole_array(below) if name == "$map" else set()
        yield from self.expression(source, kept, variables)
        yield from self.expression(argument.get("in"), repeats.in_element(below) if name == "$map" else below, inner)
        yield from self.expression(argument.get("initialValue"), below, variables)
        yield from self.expression([argument.get("cond"), argument.get("limit")], set(), inner)

    def require_no_mention(self, name: str, content: Any) -> None:
        for key in sorted(self._inferable):
            if text_mentions(content, {key}):
                raise Unsupported(f"{name} on the inferable key {key!r} is not supported")


def _marked_for_argument(name: str, below: Set[Path]) -> Set[Path]:
    if name in operators.STATISTICS:
        return {*repeats.unmarked(below), (repeats.COUNTED,)}
    if name in operators.IGNORING_REPEATS:
        return repeats.unmarked(below)
    return repeats.in_element(below) if name in operators.COLLECTING else below


def _read_in_argument(name: str, below: Set[Path]) -> Set[Path]:
    if name == "$bsonSize":
        return _ALL
    if name == "$objectToArray":
        return {(ANY_KEY, *rest) for rest in {(), *inside(below, ("v",))}}
    if name == "$arrayToObject":
        # The pairs are `{k, v}` or `[k, v]`, and any of them may be the key that is read.
        rests = {path if path[0] == EVERYTHING else path[1:] for path in below if path} - {()}
        return {*rests, *(("v", *rest) for rest in rests)}
    return set() if name in operators.ON_SCALARS and name != "$convert" else below


def _keys(document: object) -> list[str]:
    return list(document) if isinstance(document, Mapping) else []


def _values(document: object) -> list[Any]:
    return list(document.values()) if isinstance(document, Mapping) else []


def _items(array: object) -> list[Any]:
    return array if isinstance(array, list) else []
