"""Writes a key once for each way in which a pipeline takes its repeated members.

Mostly there is one way, and the key is written in its place. `{$project: {qty: 1, total: {$sum: "$qty"}}}` has two: the
distinct members go in the key's place, and the occurrences in a helper field that `$sum` then reads.
"""

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

from rewriting.filters.write_expression import Expression, is_plain_key
from rewriting.logic.planning_context import PlanningContext
from rewriting.members.answers import Reasoner
from rewriting.members.materialise import materialise
from rewriting.query.paths import EVERYTHING, UNNAMED, Path, Selection, inside, select
from rewriting.query.repeats import COUNTED, UNWOUND, asking_for_repeats, is_read_whole, unmarked, uses_of


@dataclass(frozen=True, slots=True)
class Variants:
    stage: dict[str, Any]
    """Writes the keys in their places."""
    extra: dict[tuple[str, str], Expression]
    """By use and top-level key. These read the document as it is stored."""


def variants_of(
    rewriter: Reasoner, target: PlanningContext, read: Set[Path], selection: Selection, *, typed: bool
) -> Variants:
    inferable = rewriter.program.inferable
    marks = {path for path in asking_for_repeats(read) if select({path}, inferable)}
    in_place = {path for path in marks if path[0] not in selection or not _can_vary(path[0])}
    extra = {}
    for key in filter(_can_vary, selection if marks else ()):
        own = {(key, *rest) for rest in inside(marks, (key,))}
        by_use = {COUNTED: {path for path in own if uses_of([path]) == {COUNTED}}, UNWOUND: own}
        uses = sorted(uses_of(own))
        if uses and not (EVERYTHING in selection or _takes_distinct(read, key, uses_of(own), inferable)):
            in_place |= by_use[uses.pop(0)]
        inner: Selection = {key: selection[key] | {each: {} for each in selection if each == EVERYTHING}}
        for use in uses:
            extra[use, key] = materialise(rewriter, target, inner, by_use[use], typed=typed)["$set"][key]
    return Variants(materialise(rewriter, target, selection, in_place, typed=typed), extra)


def _can_vary(key: str) -> bool:
    return is_plain_key(key) and key not in UNNAMED


def _takes_distinct(read: Set[Path], key: str, uses: Set[str], inferable: Set[str]) -> bool:
    """Whether the key is also read in some way that none of these uses covers."""
    others = {path for path in read if path and not uses_of([path]) & uses}
    under_key = {path for path in unmarked(others) if path[0] in (key, *UNNAMED)}
    counted = (path for path in unmarked(read - others) if path[0] == key)
    return bool(select(under_key, inferable)) or any(is_read_whole(under_key, path) for path in counted)
