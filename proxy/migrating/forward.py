"""`migrate --apply`: read a batch, keep its originals, and change the documents that are still as they were read."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

from bson.raw_bson import RawBSONDocument
from pymongo.errors import DocumentTooLarge, OperationFailure

from proxy.base.errors import Code
from proxy.migrating.findings import Finding
from proxy.migrating.guards import Seen, among, look_up, unchanged, write
from proxy.migrating.originals import Original, Originals, digest
from proxy.migrating.paging import Pace, RawCollection, persistently
from rewriting.moves.move_set import MoveSet

_GUARDED_ATTEMPTS: Final = 5
_TOO_LARGE: Final = (Code.BSONObjectTooLarge, 15)


@dataclass(slots=True)
class Applied:
    refused: defaultdict[str, Finding]
    migrated: int = 0


class Migrator:
    def __init__(self, collection: RawCollection, moves: MoveSet, pace: Pace, outcome: Applied) -> None:
        self._collection = collection
        self._stages, self._outdated = list(moves.stages), moves.not_current
        # A move that clears the way for an earlier one makes a second round necessary.
        self._attempts = _GUARDED_ATTEMPTS + 1 + len(moves.moves)
        self._pace = pace
        self._outcome = outcome
        self._collation = persistently(collection.options).get("collation")
        self._originals = Originals(collection)
        self._originals.require_known_format()

    def migrate(self, ids: Sequence[Any]) -> None:
        pending = look_up(self._collection, ids, self._outdated)
        if pending:
            self._pace.wait_to_write(len(pending))
        for attempt in range(self._attempts):
            if not pending:
                return
            # A document that others never leave in peace is changed as it then is. The update is atomic and so loses
            # nothing, and --undo would leave such a document alone anyway.
            pending = self._attempt(pending, together=attempt == 0, guarded=attempt < _GUARDED_ATTEMPTS)
        self._outcome.refused["another writer keeps giving it an older form"].add(each.id for each in pending)

    def _attempt(self, batch: list[Seen], *, together: bool, guarded: bool) -> list[Seen]:
        """Returns the documents to try again, as they are now."""
        batch, originals = self._keep_originals(batch)
        if not batch:
            return []
        # One update for all is the cheaper, but stops at the first document that is refused.
        groups = [batch] if together else [[each] for each in batch]
        filters = [unchanged(group) if guarded else among([group[0].id], self._outdated) for group in groups]
        refusals = write(self._collection, [(filter, self._stages) for filter in filters]).refusals
        if len(groups) == len(batch):
            self._originals.forget([originals[number] for number in refusals])
            batch = self._without(batch, refusals)
        left = look_up(self._collection, [each.id for each in batch], self._outdated)
        self._outcome.migrated += max(0, len(batch) - len(left))
        return left

    def _keep_originals(self, batch: list[Seen]) -> tuple[list[Seen], list[Original]]:
        """The documents that may be changed, since their originals are safe, and those."""
        kept: list[Seen] = []
        originals: list[Original] = []
        for seen, current in self._current_forms(batch):
            if current != seen.document:
                kept.append(seen)
                originals.append(Original(seen.document, digest(current)))
        refusals = self._originals.keep(originals) if originals else {}
        return self._without(kept, refusals), [each for number, each in enumerate(originals) if number not in refusals]

    def _current_forms(self, batch: list[Seen]) -> list[tuple[Seen, RawBSONDocument]]:
        """Of the very bytes that were read, which the collection may no longer hold."""
        stages = [{"$documents": {"$literal": [each.document for each in batch]}}, *self._stages]
        database = self._collection.database.with_options(
            self._collection.codec_options, self._collection.read_preference
        )
        try:
            forms = persistently(lambda: database.aggregate(stages, collation=self._collation).to_list())
        except (OperationFailure, DocumentTooLarge) as error:
            if isinstance(error, OperationFailure) and error.code not in _TOO_LARGE:
                raise
            if len(batch) > 1:
                return [pair for each in batch for pair in self._current_forms([each])]
            self._outcome.refused["its current form is too large"].add([batch[0].id])
            return []
        return list(zip(batch, forms, strict=True))

    def _without(self, batch: list[Seen], refusals: dict[int, str]) -> list[Seen]:
        for number, reason in refusals.items():
            self._outcome.refused[reason].add([batch[number].id])
        return [each for number, each in enumerate(batch) if number not in refusals]
