"""What a collection's writes need under `--store`, and which statements need it."""

from collections.abc import Sequence
from typing import Final

from proxy.metadata.catalog import CollectionCatalog
from proxy.writes.statements import WriteStatement
from proxy.writes.steps import WriteSteps
from proxy.writes.storing.forms import Forms
from proxy.writes.storing.rewrites import DocumentRewriter
from proxy.writes.storing.scratch import Scratch
from proxy.writes.storing.uniqueness import Uniqueness, unguarded
from proxy.writes.unique.holders import Holders
from proxy.writes.unique.keys import UniqueKeyCache
from proxy.writes.unique.outdated import may_give_work, may_lift_a_conflict
from rewriting import Rules
from rewriting.base.caches import Cache
from rewriting.base.errors import InvalidQuery
from rewriting.filters.indexes import Index
from rewriting.moves.move_set import MoveSet
from rewriting.query.update import parse_update

_CACHED_COLLECTIONS: Final = 10_000


class Rewriters:
    def __init__(self, catalog: CollectionCatalog, unique_keys: UniqueKeyCache) -> None:
        self.catalog, self.unique_keys = catalog, unique_keys
        self._scratch = Scratch()
        self._guarded: Cache[tuple[str, MoveSet, MoveSet], Sequence[Index]] = Cache(_CACHED_COLLECTIONS)

    def are_needed(self, statement: WriteStatement, rules: Rules, store: Rules) -> bool:
        """False where an ordinary write would leave the form to store: it makes each document current first."""
        seen, kept = (self.catalog.moves_of(each, statement.database, statement.collection) for each in (rules, store))
        if statement.kind in ("insert", "delete") or not (seen or kept):
            return False
        if seen.moves != kept.moves:
            return True
        if statement.removes:
            return False
        if statement.is_upsert or statement.is_replacement or isinstance(statement.change, list):
            return True
        try:
            changes = parse_update(statement.change)
            return any(may_give_work(each, kept) or may_lift_a_conflict(each, kept) for each in changes)
        except InvalidQuery:
            return True

    async def of(self, steps: WriteSteps, statement: WriteStatement, rules: Rules, store: Rules) -> DocumentRewriter:
        catalog, reader, name = self.catalog, steps.reader(statement), statement.collection
        seen, kept = (catalog.moves_of(each, statement.database, name) for each in (rules, store))
        holders = Holders(steps, statement, await self.unique_keys.get(reader, store, name))
        key, found = (statement.namespace, seen, kept), list[Index]()
        for fresh in (False, True):  # An index that seems to be missing may just have been created.
            indexes = (await catalog.describe(reader, store, name, fresh=fresh)).indexes
            if indexes is self._guarded.get(key) or not (found := unguarded(indexes, seen, kept)):
                self._guarded.put(key, indexes)
                found = []
                break
        forms = Forms(steps.operation, statement.namespace, seen, kept)
        return DocumentRewriter(forms, Uniqueness(holders, found, forms), self._scratch, catalog.is_standalone(reader))
