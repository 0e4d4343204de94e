"""Where a join looks for scalars that moves wrap in an array, take out of an element, map, or join from text.

The values are known only in the pipeline. So an equality with a placeholder is pushed down through the moves, and each
place where the placeholder arrives becomes a search: `{tag: $t} => {tags: [$t]}` gives `tags` and `tag`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Final, NamedTuple

from rewriting.language.move_syntax import Move, Path, Taken
from rewriting.language.syntax import Call
from rewriting.logic import kinds
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import Filter, PathTest, every, some
from rewriting.moves.expressions import NULLISH, STORED, Expression, bound, either, flattened, of_kind
from rewriting.moves.forms import affixes
from rewriting.moves.inverting import Inverter, Operators
from rewriting.query.filters import NEVER, conjuncts

_SCALARS: Final = STORED & ~(NULLISH | kinds.ARRAY | kinds.OBJECT | kinds.MIN_KEY | kinds.MAX_KEY)


@dataclass(frozen=True, eq=False)
class _Placeholder:
    values: Expression


class ScalarSearch(NamedTuple):
    searches: list[tuple[str, Expression]]
    """Stored paths, each with the values to look for there."""
    others: Filter
    """The documents that are candidates whatever the values."""


def are_scalars(values: Expression) -> Expression:
    return {"$allElementsTrue": [{"$map": {"input": values, "in": of_kind("$$this", _SCALARS)}}]}


def scalar_search(path: Path, moves: Sequence[Move], values: Expression, *, is_simple: bool) -> ScalarSearch:
    """It finds all the documents whose current form has one of the values, if those `are_scalars`."""
    test = PathTest(path, {"$eq": _Placeholder(values)})
    return _search_of(Candidates(inverter=_InPipeline(is_simple)).of_test(test, moves))


def _search_of(filter: Mapping[str, Any]) -> ScalarSearch:
    """Any one condition of a conjunction will do, since the join tests its candidates again."""
    if filter is NEVER:
        return ScalarSearch([], NEVER)
    options, constant = [], []
    for key, value in conjuncts(filter):
        if not _has_placeholder(value):
            constant.append({key: value})
        elif key == "$or":
            branches = list(map(_search_of, value))
            searches = [search for branch in branches for search in branch.searches]
            options.append(ScalarSearch(searches, some(branch.others for branch in branches)))
        elif not key.startswith("$") and isinstance(sought := value.get("$eq"), _Placeholder):
            options.append(ScalarSearch([(key, sought.values)], NEVER))
    if not options:
        return ScalarSearch([], every(constant))
    best = min(options, key=lambda each: each.others is not NEVER)
    return best._replace(others=every([best.others, *constant]))


def _has_placeholder(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_has_placeholder, value.values()))
    return any(map(_has_placeholder, value)) if isinstance(value, list) else isinstance(value, _Placeholder)


class _InPipeline(Inverter):
    """Of the functions, it turns only `concat` round."""

    def is_among(self, value: object, constants: Sequence[Any]) -> bool | None:
        return True

    def in_any_case(self, test: PathTest, function: str) -> list[Operators] | None:
        return None

    def texts(self, test: PathTest, call: Call, move: Move, source: Taken) -> list[Operators] | None:
        sought = test.operators.get("$eq")
        if not (self.is_simple and call.function == "concat" and isinstance(sought, _Placeholder)):
            return None
        sources: Callable[[str], Expression]
        if affixes.variable_of(call):
            sources = partial(_stripped, *affixes.around(call))
        elif separator := affixes.separator_of(call):
            sources = partial(_beginnings, separator)
        else:
            return None
        texts = {"$filter": {"input": sought.values, "cond": of_kind("$$this", kinds.STRING)}}
        return [{"$eq": _Placeholder(flattened({"$map": {"input": texts, "as": "text", "in": sources("$$text")}}))}]


def _stripped(prefix: str, suffix: str, text: str) -> Expression:
    """`affixes.stripped` in a pipeline, as an array. It is empty if the text lacks an affix."""
    start, end = len(prefix.encode()), {"$subtract": [{"$strLenBytes": text}, len(suffix.encode())]}
    inner = [{"$substrBytes": [text, start, {"$subtract": ["$$end", start]}]}]
    fits = {"$and": [_is_at(text, prefix, 0), _is_at(text, suffix, {"$max": ["$$end", 0]})]}
    return bound({"end": end}, either({"$and": [{"$gte": ["$$end", start]}, fits]}, inner, []))


def _beginnings(separator: str, text: str) -> Expression:
    """What comes before each occurrence of the separator."""
    positions = {"$range": [0, {"$strLenBytes": text}]}
    ends = {"$filter": {"input": positions, "cond": _is_at(text, separator, "$$this")}}
    return {"$map": {"input": ends, "in": {"$substrBytes": [text, 0, "$$this"]}}}


def _is_at(text: str, part: str, start: Expression) -> Expression:
    end = {"$add": [start, len(part.encode())]}
    return {"$eq": [{"$indexOfBytes": [text, {"$literal": part}, start, end]}, start]} if part else True
