"""The unique indexes of each collection that its moves affect."""

import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Final

from proxy.indexes import declarations, places, stored_forms
from proxy.indexes.declarations import CARRIED, LEASE_SECONDS, OLD
from proxy.metadata.catalog import CollectionCatalog
from proxy.mongo.operation import Operation
from proxy.writes.guards import moves_of
from rewriting import Rules
from rewriting.base.caches import Cache
from rewriting.filters.indexes import Index
from rewriting.language.move_syntax import Path, overlap
from rewriting.moves.candidates import Candidates
from rewriting.moves.conditions import Filter, some
from rewriting.moves.move_set import MoveSet
from rewriting.query.paths import split

_MOST_COMBINATIONS: Final = 16
_CACHED_COLLECTIONS: Final = 10_000


@dataclass(frozen=True, eq=False)
class UniqueKey:
    index: Index
    """As it was declared."""
    moves: MoveSet
    """Those that can change a document's entries in it."""

    @cached_property
    def paths(self) -> dict[str, Path]:
        return {path: split(path) for path in self.index["key"]}

    @cached_property
    def membership(self) -> list[Filter]:
        return list(stored_forms.membership(self.index))

    @cached_property
    def inputs(self) -> list[Path]:
        """All that a document's entries depend on, in any form."""
        moved = (path for move in self.moves.moves for path in (*move.patterns, *map(move.path_of, move.when)))
        return [*self.paths.values(), *map(split, places.partial_paths(self.index)), *moved]

    @cached_property
    def old_combinations(self) -> list[tuple[str, ...]] | None:
        """If its keys are only renamed, the places at which an outdated holder may have them."""
        old = [places.renamed_from(path, self.moves) for path in self.paths]
        if None in old or any(map(self.moves.affect, places.partial_paths(self.index))):
            return None
        combinations = itertools.product(*([path, *(each or ())] for path, each in zip(self.paths, old, strict=True)))
        found = list(itertools.islice(combinations, 1, _MOST_COMBINATIONS + 2))
        return found if 0 < len(found) <= _MOST_COMBINATIONS else None

    @cached_property
    def has_stale_entries(self) -> bool:
        """Whether an outdated document may be in the index under a valid key that its current form no longer has."""
        return any(
            overlap(taken, path) and (move.when or move.retests or taken not in places.set_paths(move))
            for move in self.moves.moves
            for taken in places.taken_paths(move)
            for path in (*self.paths.values(), *map(split, places.partial_paths(self.index)))
        )

    @cached_property
    def may_be_outdated(self) -> Filter:
        return some(Candidates().of_body(move, ()) for move in self.moves.moves)


@dataclass(frozen=True, eq=False)
class UniqueKeys:
    """Those of one collection. False if there are none."""

    keys: Sequence[UniqueKey]
    moves: MoveSet
    """Those of all the keys."""
    all_moves: MoveSet

    def __bool__(self) -> bool:
        return bool(self.keys)

    @classmethod
    def of(cls, stored: Sequence[Index], moves: MoveSet) -> "UniqueKeys":
        carried = (index for index in stored if index["name"].startswith((CARRIED, OLD)))
        # An index that has `_id` among its keys can meet no duplicate.
        unique = [
            (index, {split(path)[0] for path in places.moved_paths(index, moves)})
            for index in (*stored_forms.of_the_twin(stored, moves), *carried)
            if declarations.is_unique(index) and "_id" not in index["key"] and not _is_left_behind(index, moves)
        ]
        keys = [UniqueKey(index, moves_of(*moves.groups_of(tops))) for index, tops in unique if tops]
        return cls(keys, moves_of(*moves.groups_of({top for _, tops in unique for top in tops})), moves)


def _is_left_behind(index: Index, moves: MoveSet) -> bool:
    """Whether it is on an old key at which no value arrives, so that MongoDB already sees all that it guards."""
    return any(not places.old_places(path, moves) for path in stored_forms.old_keys(index, moves))


class UniqueKeyCache:
    """An entry is used for `LEASE_SECONDS`, which the proxy that creates a unique index waits out."""

    def __init__(self, catalog: CollectionCatalog) -> None:
        self._catalog = catalog
        self._entries: Cache[tuple[str, MoveSet], tuple[float, Sequence[Index], UniqueKeys]] = Cache(
            _CACHED_COLLECTIONS
        )

    def known(self, namespace: str, moves: MoveSet) -> UniqueKeys | None:
        entry = self._entries.get((namespace, moves))
        return entry[2] if entry and time.monotonic() < entry[0] else None

    async def get(self, operation: Operation, rules: Rules, collection: str) -> UniqueKeys:
        namespace = f"{operation.database}.{collection}"
        moves = self._catalog.moves_of(rules, operation.database, collection)
        if not moves:
            return UniqueKeys((), moves, moves)
        if (keys := self.known(namespace, moves)) is not None:
            return keys
        expires = time.monotonic() + LEASE_SECONDS
        stored = await self._catalog.stored(operation, rules, collection, fresh=True)
        indexes = stored.indexes if stored and not stored.view else ()
        _, before, keys = self._entries.get((namespace, moves)) or (0, (), None)
        if keys is None or before != indexes:
            keys = UniqueKeys.of(indexes, moves)
        if indexes:  # A client that may not know of the collection sees none, which must not count for the others.
            self._entries.put((namespace, moves), (expires, indexes, keys))
        return keys
