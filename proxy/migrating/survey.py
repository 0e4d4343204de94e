"""What each move does to the stored documents."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from proxy.migrating.findings import Finding
from proxy.migrating.guards import among
from proxy.migrating.paging import RawCollection, run
from rewriting.language.move_syntax import Move
from rewriting.moves.firing import CONFLICT, FAILED, FIRES
from rewriting.moves.move_set import MoveSet


@dataclass(slots=True)
class MoveEffect:
    """In documents. Under `within`, one document may count in all three."""

    fires: int = 0
    conflicts: Finding = field(default_factory=Finding)
    failures: Finding = field(default_factory=Finding)


@dataclass(slots=True)
class MoveSurvey:
    documents: int = 0
    outdated: Finding = field(default_factory=Finding)
    in_conflict: int = 0
    effects: dict[Move, MoveEffect] = field(default_factory=dict)

    def expect(self, moves: MoveSet) -> list[MoveEffect]:
        return [self.effects.setdefault(move, MoveEffect()) for move in moves.moves]

    def add(self, collection: RawCollection, moves: MoveSet, ids: Sequence[Any]) -> list[Any]:
        """Returns the ids of those among the documents that are not current."""
        effects, outdated = self.expect(moves), []
        remarkable: dict[str, Any] = {"$match": {"outcomes": {"$elemMatch": {"$ne": []}}}}
        for each in run(collection, [{"$match": among(ids)}, *moves.survey, {"$project": {"outcomes": 1}}, remarkable]):
            for effect, outcomes in zip(effects, each["outcomes"], strict=True):
                effect.fires += FIRES in outcomes
                if CONFLICT in outcomes:
                    effect.conflicts.add([each["_id"]])
                if FAILED in outcomes:
                    effect.failures.add([each["_id"]])
            self.in_conflict += any(CONFLICT in outcomes for outcomes in each["outcomes"])
            if any(FIRES in outcomes for outcomes in each["outcomes"]):
                outdated.append(each["_id"])
        self.documents += len(ids)
        self.outdated.add(outdated)
        return outdated
