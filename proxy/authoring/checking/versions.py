"""The ways back to older versions, and the stored values that do not survive them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from proxy.migrating.findings import SAMPLES, Finding
from proxy.migrating.guards import among
from proxy.migrating.paging import RawCollection, run
from proxy.mongo import raw
from rewriting import RuleError, Rules
from rewriting.base.errors import Problem
from rewriting.language.move_syntax import FIRST_VERSION, Move
from rewriting.moves.versions.round_trips import round_trips
from rewriting.moves.versions.ways_back import WayBack


@dataclass(slots=True)
class LostValues:
    documents: Finding = field(default_factory=Finding)
    values: list[list[Any]] = field(default_factory=list)
    """What the first of those documents have at the move's keys."""


RoundTrips = dict[Move, dict[str, LostValues]]
"""For each move, by `round_trips.CHANGED` and `round_trips.STAYS`."""


def try_ways_back(
    collection: RawCollection, ways: Mapping[Move, WayBack], ids: Sequence[Any], lost: RoundTrips
) -> None:
    """Adds to `lost` what the round trips do to these documents."""
    if not any(isinstance(way, Move) for way in ways.values()):
        return
    moves = list(ways)
    for row in run(collection, [{"$match": among(ids)}, *round_trips(ways)]):
        found = lost.setdefault(moves[row["move"]], {}).setdefault(row["what"], LostValues())
        found.documents.add([row["_id"]])
        if len(found.values) < SAMPLES:
            found.values.append(raw.decode(bytes(row.raw))["values"])


def missing_ways_back(rules: Rules) -> Iterator[Problem]:
    """Only for files that speak of versions. Most moves never need to go back."""
    if rules.newest_version > FIRST_VERSION + 1 or any(move.back for move in rules.moves):
        try:
            rules.at_version(FIRST_VERSION)
        except RuleError as error:
            yield from error.problems


def way_back_text(way: WayBack) -> str:
    if isinstance(way, Problem):
        return "no way back"
    return "nothing to undo" if way is None else way.text
