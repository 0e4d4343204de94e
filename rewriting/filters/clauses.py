"""Pieces of a MongoDB filter with their expected cost, and ways to join them that fix the order of evaluation.

MongoDB sorts the children of `$and` and `$nor` by type: `$or`, then `$not`, then `$nor`, then tests on a path. The
shapes below use that to put a cheap, selective test first. They mean the same in any order.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Final

from rewriting.filters.quirks import kept_apart, spacer
from rewriting.query.filters import NEVER

_EXISTS: Final = {"$exists": True}
_MAX_CHAIN: Final = 3


@dataclass(slots=True)
class Clause:
    filter: dict[str, Any]
    cost: float = 1.0
    """Path tests per document that has the enclosing path."""
    chance: float = 0.5
    """The share of those documents that pass."""
    miss: float = 1.0
    """Path tests per document that lacks the enclosing path."""
    path: str | None = None
    """Set when the filter is one positive test on this path."""
    size: int = 1
    """Tests in the filter, written out."""


NOTHING: Final = Clause(NEVER, 0.0, 0.0, 0.0)
EVERYTHING: Final = Clause({}, 0.0, 1.0, 0.0)


def test(path: str, condition: dict[str, Any], chance: float) -> Clause:
    assert path, "a filter cannot test the node that it starts from"
    return Clause({path: condition}, 1.0, chance, 1.0, path)


def element_match(path: str, element: Clause) -> Clause:
    return Clause({path: {"$elemMatch": element.filter}}, 1 + element.cost, element.chance, 1.0, path, element.size)


def exists(path: str, chance: float = 1.0) -> Clause:
    return test(path, _EXISTS, chance)


def not_an_array(path: str) -> Clause:
    return Clause({path: {"$not": {"$type": "array"}}}, chance=1.0)


def either(clauses: Iterable[Clause]) -> Clause:
    parts = [clause for clause in clauses if clause is not NOTHING]
    if len(parts) < 2:
        return parts[0] if parts else NOTHING
    if any(part is EVERYTHING for part in parts):
        return EVERYTHING
    filters = kept_apart([item for part in parts for item in part.filter.get("$or", (part.filter,))])
    chance = min(1.0, sum(part.chance for part in parts))
    cost = sum(part.cost for part in parts) * (1 - chance / 2)
    return Clause({"$or": filters}, max(cost, 1.0), chance, sum(part.miss for part in parts), None, _size(parts))


def negated(clause: Clause) -> Clause:
    if clause is NOTHING or clause is EVERYTHING:
        return EVERYTHING if clause is NOTHING else NOTHING
    filter = {"$nor": clause.filter.get("$or", [clause.filter])}
    return Clause(filter, clause.cost, 1 - clause.chance, clause.miss, None, clause.size)


def both(clauses: Iterable[Clause], *, ordered: bool) -> Clause:
    parts = [clause for clause in clauses if clause is not EVERYTHING]
    if any(part is NOTHING for part in parts):
        return NOTHING
    parts.sort(key=lambda part: part.cost / max(1 - part.chance, 1e-3))
    return _chain(parts, _MAX_CHAIN if ordered else 0, 1.0)


def _chain(parts: list[Clause], length: int, reached: float) -> Clause:
    if len(parts) < 2:
        return parts[0] if parts else EVERYTHING
    first = parts[0]
    if length and reached > 0.05 and first.chance < 0.9:
        return then(first, _chain(parts[1:], length - 1, reached * first.chance))
    filters = [item for part in parts for item in part.filter.get("$and", (part.filter,))]
    chance = math.prod(part.chance for part in parts)
    cost = sum(part.cost for part in parts) * (1 + chance) / 2
    return Clause({"$and": filters}, cost, chance, sum(part.miss for part in parts) / 2 + 0.5, None, _size(parts))


def then(first: Clause, rest: Clause) -> Clause:
    """Both, with `rest` evaluated only where `first` holds."""
    inner, left, right = (spacer(3 * (first.size + rest.size) + each) for each in range(3))
    fails = {"$nor": [*rest.filter["$or"]] if "$or" in rest.filter else [rest.filter, inner]}
    filter: dict[str, Any]
    if first.path is not None:
        condition = first.filter[first.path]
        filter = {"$nor": [{first.path: {"$exists": False} if condition is _EXISTS else {"$not": condition}}, fails]}
    else:
        leading = first.filter if "$or" in first.filter else {"$or": [first.filter, left]}
        filter = {"$and": [leading, {"$nor": [fails, right]}]}
    cost = first.cost + first.chance * rest.cost
    return Clause(filter, cost, first.chance * rest.chance, first.miss, None, first.size + rest.size)


def under(path: str, chance: float, clause: Clause, *, ordered: bool) -> Clause:
    """A clause that needs `path`, which has this chance to exist, behind a guard if that saves tests."""
    if clause is NOTHING:
        return NOTHING
    if ordered and (1 - chance) * clause.miss > 1:
        return then(exists(path, chance), clause)
    cost = chance * clause.cost + (1 - chance) * clause.miss
    return Clause(clause.filter, cost, chance * clause.chance, clause.miss, clause.path, clause.size)


def hidden(clause: Clause) -> dict[str, Any]:
    """The same filter, out of sight of the index planner, which a large `$or` slows down and misleads."""
    if clause.path is not None or clause is EVERYTHING or "$nor" in clause.filter:
        return clause.filter
    return {"$nor": [negated(clause).filter]}


def _size(parts: list[Clause]) -> int:
    return sum(part.size for part in parts)
