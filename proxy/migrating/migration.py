"""One run of `migrate` over the collections behind a name."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum
from typing import Any

from pymongo.collection import Collection
from pymongo.errors import OperationFailure

from proxy.base.errors import Code, UserError
from proxy.indexes.commands import SCRATCH
from proxy.indexes.declarations import CARRIED
from proxy.indexes.upkeep import IndexedCollection
from proxy.migrating.backward import Undone, undo
from proxy.migrating.findings import Finding
from proxy.migrating.forward import Applied, Migrator
from proxy.migrating.obstacles import obstacles, refuse_shard_key
from proxy.migrating.originals import Originals, holds_originals
from proxy.migrating.paging import Pace, RawCollection, durably, id_batches, persistently
from proxy.migrating.survey import MoveSurvey
from rewriting.moves.move_set import MoveSet


class Mode(Enum):
    DRY_RUN = "dry run"
    CHECK = "check"
    APPLY = "apply"
    UNDO = "undo"
    DISCARD = "discard"
    FINISH = "finish"

    @property
    def needs_moves(self) -> bool:
        return self not in (Mode.UNDO, Mode.DISCARD)

    @property
    def is_test(self) -> bool:
        """Whether it fails while a document is outdated or in conflict."""
        return self in (Mode.CHECK, Mode.FINISH)


class Migration:
    """Its fields say what has been done so far, even if `run` fails."""

    def __init__(self, collections: Sequence[Collection[Any]], moves: MoveSet | None, mode: Mode) -> None:
        self.mode = mode
        self.finished = False
        self.survey = MoveSurvey()
        self.refused: defaultdict[str, Finding] = defaultdict(Finding)
        self.undone = Undone(self.refused)
        self.discarded = 0
        self.dropped_indexes: list[str] = []
        self.originals: dict[str, int] = {}
        """How many are kept at the end, by namespace."""
        self._applied = Applied(self.refused)
        self._moves = moves
        self._kept_indexes: set[str] = set()
        self._collections = [durably(each) for each in collections if not holds_originals(each.name)]
        if not self._collections:
            raise UserError("this collection holds the originals of a migration: name the one that was migrated")
        refuse_proxy(self._collections[0])
        if moves is not None:
            self.survey.expect(moves)
            for collection in self._collections:
                _refuse_views(collection)
                refuse_shard_key(collection, moves)

    @property
    def changed(self) -> int:
        return self._applied.migrated + self.undone.restored

    @property
    def is_complete(self) -> bool:
        """Whether the survey met no document that is outdated or in conflict."""
        return not (self.survey.outdated or self.survey.in_conflict)

    @property
    def unguarded(self) -> list[str]:
        """The old unique indexes whose keys `--finish` has left with none, since the application declared none."""
        carried = (name.removeprefix(CARRIED) for name in self.dropped_indexes if name.startswith(CARRIED))
        return [name for name in carried if name not in self._kept_indexes]

    def size(self) -> int:
        """About how many documents it will go through."""
        if self._moves is None:
            return sum(Originals(each).count() for each in self._collections)
        return sum(persistently(each.estimated_document_count) for each in self._collections)

    def run(self, pace: Pace) -> None:
        for collection in self._collections:
            originals = Originals(collection)
            if self._moves is not None:
                self._go_through(collection, self._moves, pace)
            elif self.mode is Mode.UNDO:
                undo(collection, pace, self.undone)
            else:
                self._discard(originals)
        if self.mode is Mode.FINISH and self._moves is not None and self.is_complete:
            for collection in self._collections:
                self._finish(collection, self._moves)
        for originals in map(Originals, self._collections):
            if kept := originals.count():
                self.originals[originals.namespace] = kept
        self.finished = True

    def _discard(self, originals: Originals) -> None:
        self.discarded += originals.count()
        originals.discard()

    def _finish(self, collection: RawCollection, moves: MoveSet) -> None:
        indexed = IndexedCollection.of(collection, moves)
        was_slow = persistently(lambda: asyncio.run(indexed.store_as_declared()))
        if was_slow and persistently(lambda: asyncio.run(indexed.has_outdated())):
            raise UserError(f"{collection.full_name} is still being written in an older form: retire that writer first")
        self.dropped_indexes += persistently(lambda: asyncio.run(indexed.drop_undeclared()))
        self._kept_indexes.update(persistently(collection.index_information))
        self._discard(Originals(collection))
        if persistently(lambda: collection.database.list_collection_names(filter={"name": SCRATCH})):
            persistently(lambda: collection.database.drop_collection(SCRATCH))

    def _go_through(self, collection: RawCollection, moves: MoveSet, pace: Pace) -> None:
        migrator = Migrator(collection, moves, pace, self._applied) if self.mode is Mode.APPLY else None
        for ids in id_batches(collection, pace):
            if (outdated := self.survey.add(collection, moves, ids)) and migrator:
                migrator.migrate(outdated)
        if self.mode is Mode.DRY_RUN and self.survey.outdated:
            for reason, finding in obstacles(collection, moves).items():
                self.refused[reason].add(finding.samples, finding.count)


def refuse_proxy(collection: Collection[Any]) -> None:
    """Through the proxy every document may look current."""
    try:
        persistently(lambda: collection.database.command("mongoreason", "status"))
    except OperationFailure as error:
        if error.code != Code.Unauthorized:
            return
    raise UserError("--upstream is a mongoreason proxy, which hides the stored forms: give MongoDB's own address")


def is_view(collection: Collection[Any]) -> bool:
    """A time series is one too."""
    return not persistently(collection.options).keys().isdisjoint(("viewOn", "timeseries"))


def _refuse_views(collection: RawCollection) -> None:
    options = persistently(collection.options)
    if "timeseries" in options:
        raise UserError(f"{collection.full_name} is a time series, whose documents MongoDB cannot update this way")
    if "viewOn" in options:
        raise UserError(f"{collection.full_name} is a view, which stores nothing: migrate {options['viewOn']} instead")
