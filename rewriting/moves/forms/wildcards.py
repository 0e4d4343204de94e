"""A wildcard after `within` or `each`: `within runs.*: code => key` applies in every value of the map `runs`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Final

from rewriting.base.globs import glob_pattern
from rewriting.language.move_syntax import WILD, Move, Path, is_wildcard, overlap, starts_with
from rewriting.moves.expressions import Expression, all_hold, either

_NOT_AT_THE_TOP: Final = r"(?!_id\z|__mongoreason)"
"""`_id` never changes, and the proxy's own helper fields are no part of the document."""


def rebuilt(node: str, wildcard: str, depth: int, change: Callable[[str], Expression]) -> Expression:
    """The subdocument with `change` made to the value of each key that matches."""
    entry = f"$$entry{depth}"
    value = either(_matches(f"{entry}.k", wildcard, depth), change(f"{entry}.v"), f"{entry}.v")
    entries = {"input": {"$objectToArray": node}, "as": entry[2:], "in": {"k": f"{entry}.k", "v": value}}
    return {"$arrayToObject": {"$map": entries}}


def values(node: str, wildcard: str, depth: int) -> Expression:
    """An array of the values of the keys that match."""
    entries = {"$filter": {"input": {"$objectToArray": node}, "cond": _matches("$$this.k", wildcard, depth)}}
    return {"$map": {"input": entries, "in": "$$this.v"}}


def _matches(key: str, wildcard: str, depth: int) -> Expression:
    pattern = "^" + _NOT_AT_THE_TOP * (depth == 0) + glob_pattern(wildcard[1:])
    return all_hold([] if depth and wildcard == WILD + "*" else [{"$regexMatch": {"input": key, "regex": pattern}}])


def narrowed(move: Move, path: Path) -> Move:
    """The part of the move that a test of the path can see: `within runs.*` is `within runs.a` to `runs.a.key`."""
    if not any(map(is_wildcard, move.within)) or not overlap(move.within, path):
        return move
    return replace(move, within=path[: len(move.within)] + move.within[len(path) :])


def is_key_of_map(move: Move, path: Path) -> bool:
    """Whether the path's one number, as in `runs.2024.key`, matters to the move only as a key of the map.

    MongoDB also reads it as a position, if `runs` is an array. Then the path must end above all that the move changes.
    """
    depth, *others = (depth for depth, key in enumerate(path) if depth and key.isdigit())
    if others or depth >= len(move.within) or not is_wildcard(move.within[depth]):
        return False
    return not any(starts_with(path[:depth] + path[depth + 1 :], pattern) for pattern in move.patterns)
