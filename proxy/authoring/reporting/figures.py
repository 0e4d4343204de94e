"""Everything that a report shows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from proxy.authoring.census import Census, Tally
from proxy.authoring.in_process import BlockingProxy
from proxy.authoring.inferred import ruled_keys
from proxy.authoring.reporting.contributions import InferredPath, contributions
from proxy.authoring.selection import DocumentSelection
from proxy.base.errors import CommandError, UserError
from proxy.migrating.survey import MoveEffect
from proxy.terminal.progress import spinner
from rewriting.filters.indexes import Index, serves
from rewriting.filters.write_filter import addressable
from rewriting.language.move_syntax import Move
from rewriting.logic import kinds
from rewriting.moves.firing import CONFLICT, FAILED, FIRES
from rewriting.query.reach import read_by_filter

CURRENT: Final = "current"
STATES: Final = (CONFLICT, FAILED, FIRES)
"""A document is counted under the first of these that one of the moves meets in it, or else as `CURRENT`."""


@dataclass(slots=True)
class CollectionFigures:
    selection: DocumentSelection
    stored: Tally
    indexes: Sequence[Sequence[Index]]
    """Of each collection behind the name."""
    inferred: list[InferredPath] = field(default_factory=list)
    states: Counter[object] = field(default_factory=Counter)
    effects: dict[Move, MoveEffect] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    """The name's entry in `status`, with its partitions."""
    readers: dict[str, set[str]] = field(default_factory=dict)
    """For each stored path that queries test, the inferred or moved keys that they ask for."""
    unexplained: dict[str, str] = field(default_factory=dict)
    """The inferred keys whose stored paths could not be listed, with the reason."""

    def has_index(self, path: str) -> bool:
        return all(serves(indexes, path) for indexes in self.indexes)


def gather(selection: DocumentSelection) -> CollectionFigures:
    name = selection.name
    if selection.has_rules and not all(_selects_alike(selection, each) for each in selection.data.view_stages(name)):
        raise UserError(
            f"{name} is a view that changes documents, or selects them by a key that rules or moves affect, so its "
            f"stored paths cannot be told: report on {selection.governing} instead"
        )
    census = Census(ruled_keys(selection).__contains__)
    selection.read_into(census, fold=True)
    members = selection.data.collections(name)
    indexes = [[] if "viewOn" in each.options() else list(each.list_indexes()) for each in members]
    figures = CollectionFigures(selection, census.root, indexes)
    if selection.rewriter.inferable:
        figures.inferred = contributions(selection, census.root)
    if selection.moves:
        _count_states(figures)
    with selection.proxy() as proxy:
        with spinner(f"summarising {name}"):
            figures.summary = proxy.summary_status()
        _find_readers(figures, proxy)
    return figures


def _selects_alike(selection: DocumentSelection, stage: Mapping[str, Any]) -> bool:
    """Whether a view's stage passes the same documents, unchanged, with the rules and without them."""
    if "$match" not in stage:
        return False
    moved = selection.moves.groups_of(set(read_by_filter(stage["$match"])))
    return not moved and selection.rewriter.prepare(stage["$match"]).is_plain


def _count_states(figures: CollectionFigures) -> None:
    moves = figures.selection.moves
    figures.effects = {move: MoveEffect() for move in moves.moves}
    for documents in figures.selection.stored([*moves.survey, {"$project": {"outcomes": 1}}]):
        for document in documents:
            met = {outcome for outcomes in document["outcomes"] for outcome in outcomes}
            figures.states[next((state for state in STATES if state in met), CURRENT)] += 1
            for effect, outcomes in zip(figures.effects.values(), document["outcomes"], strict=True):
                effect.fires += FIRES in outcomes
                for outcome, finding in ((CONFLICT, effect.conflicts), (FAILED, effect.failures)):
                    if outcome in outcomes:
                        finding.add([document.get("_id")])


def _find_readers(figures: CollectionFigures, proxy: BlockingProxy) -> None:
    moves, asked = figures.selection.moves, {}
    for place in main_places(figures.inferred).values():
        keys = [key for key in place.path if key is not None and addressable(key, first=False)]
        if len(keys) == len(place.path):
            path = ".".join(keys)
            find = {"find": figures.selection.name.collection, "filter": {path: {"$exists": True}}}
            try:
                reply = proxy.command({"explain": find | {"comment": "reasoning"}, "verbosity": "queryPlanner"})
                asked[path] = reply["reasoning"]["paths"]
            except CommandError as error:
                figures.unexplained[path] = error.message
    for moved in {".".join(map(str, path)) for move in moves.moves for path in move.paths}:
        asked.setdefault(moved, [moved])
    for key, paths in asked.items():
        for path in {place for each in paths for place in (moves.places_of(each) if moves else [each])}:
            if (tally := figures.stored.at(tuple(path.split(".")))) and tally.kinds & kinds.VALUE:
                figures.readers.setdefault(path, set()).add(key)


def main_places(inferred: list[InferredPath]) -> dict[str | None, InferredPath]:
    """For each inferred key, where queries are likeliest to ask for it: at the top, or else where it is commonest."""
    ranked = sorted(inferred, key=lambda place: (len(place.path) == 1, place.total.documents, -len(place.path)))
    return {place.path[-1]: place for place in ranked}
