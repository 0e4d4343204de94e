"""From stored documents and a statement to what is to be stored in their place."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from bson import ObjectId

from proxy.engine.operators.fields import encoded
from proxy.engine.operators.operator import Miss
from proxy.writes.commands import with_pauses
from proxy.writes.selection import WriteSelection, chunks
from proxy.writes.storing import operators
from proxy.writes.storing.forms import Forms
from proxy.writes.storing.scratch import Scratch, Updated
from proxy.writes.storing.swaps import Rewrite, StoredChange
from proxy.writes.storing.trees import joined, members_of, name_of, only
from proxy.writes.storing.uniqueness import Uniqueness
from proxy.writes.strategies.batches import MOST_STATEMENTS
from rewriting.query.reach import EVERY_KEY, read_by_filter

_Work = tuple[WriteSelection, bytes | None]
"""A statement, and its document as it is stored. None for an upsert that inserts."""


@dataclass(frozen=True)
class DocumentRewriter:
    forms: Forms
    uniqueness: Uniqueness
    scratch: Scratch
    standalone: bool

    async def rewrites(self, work: Sequence[_Work]) -> list[Rewrite]:
        """Raises `WriteFailed` for a statement.

        If a document is in the form to store, only the keys that the operators concern are worked on. That is done once
        for all documents that have the same values there.
        """
        concerned = {each.statement.index: each for each, _ in work}
        keys_of = {index: self._keys_concerned(each) for index, each in concerned.items()}
        in_parts = {at: each for at, (own, each) in enumerate(work) if each and keys_of[own.statement.index]}
        samples, sample_of = dict[frozenset[str], dict[Hashable, _Work]](), dict[int, Hashable]()
        async for (at, stored), kept in with_pauses(
            zip(in_parts.items(), await self.forms.as_kept(list(in_parts.values())), strict=True)
        ):
            if kept == stored:
                selection = work[at][0]
                keys, members = keys_of[selection.statement.index], members_of(stored)
                part = only(members, names := list(map(name_of, keys)))
                sample = sample_of[at] = (selection.statement.index, *map(part.get, names))
                if sample not in (own := samples.setdefault(keys, {})):
                    own[sample] = selection, joined({b"_id": members[b"_id"]} | part)
        changes = dict[Hashable, StoredChange]()
        for keys, own in samples.items():
            found = await self._worked_out(list(own.values()), self.forms.of(keys))
            changes.update(zip(own, (each.change for each in found), strict=True))
        whole = iter(await self._worked_out([each for at, each in enumerate(work) if at not in sample_of], self.forms))
        return [
            Rewrite(*each, changes[sample_of[at]]) if at in sample_of else next(whole) for at, each in enumerate(work)
        ]

    def _keys_concerned(self, selection: WriteSelection) -> frozenset[str]:
        """The stored keys on which the change depends, or that it may write. None are given if that could be any."""
        statement = selection.statement
        keys = statement.updated_keys
        if statement.is_positional:
            keys |= {*read_by_filter(statement.filter), *read_by_filter(selection.recheck)}
        if EVERY_KEY in (keys := self.forms.related(keys)):
            return frozenset()
        # `$currentDate` gives each document a timestamp of its own.
        is_own = b"timestamp" in statement.encoded or self.forms.of(frozenset(keys)).reads_id
        return frozenset(keys | {"_id"} if is_own else keys)

    async def _worked_out(self, work: Sequence[_Work], forms: Forms) -> list[Rewrite]:
        existing = {at: each for at, (_, each) in enumerate(work) if each is not None}
        before = dict(zip(existing, await forms.as_seen(list(existing.values())), strict=True))
        after = await self._evaluated([selection for selection, _ in work], before)
        written = dict(zip(after, await forms.storable([each.document for each in after.values()]), strict=True))
        inserted = [at for at in range(len(work)) if at not in existing]
        new = dict(zip(inserted, await forms.as_kept([_with_id(written[at]) for at in inserted]), strict=True))
        updated = await forms.updated([*existing.values()], [*before.values()], [written[at] for at in existing])
        new.update(zip(existing, updated, strict=True))
        found = []
        for at, (selection, stored) in enumerate(work):
            change = StoredChange.between(stored, new[at], after[at].is_modified)
            is_new = stored is None or change.keys or (selection.statement.is_replacement and change.modifies)
            found.append(Rewrite(selection, stored, change, new[at] if is_new else stored))
        return found

    async def _evaluated(self, selections: Sequence[WriteSelection], before: dict[int, bytes]) -> dict[int, Updated]:
        after, left = {}, list[int]()
        async for at, selection in with_pauses(enumerate(selections)):
            try:
                document = operators.updated(selection.statement, before.get(at))
                after[at] = Updated(document, document != before.get(at))
            except Miss:
                if at in before:
                    left.append(at)
                else:
                    after[at] = await self.scratch.inserted(selection, standalone=self.standalone)
        for part in chunks(left, MOST_STATEMENTS, lambda at: len(before[at])):
            found = await self.scratch.updated(
                [(selections[at], before[at]) for at in part], standalone=self.standalone
            )
            after.update(zip(part, found, strict=True))
        return after

    async def make_room(self, rewrites: Sequence[Rewrite]) -> None:
        concerned = {change for change in {each.change for each in rewrites} if self.uniqueness.concerns(change.keys)}
        await self.uniqueness.make_room([(each.new, each.change.keys) for each in rewrites if each.change in concerned])

    async def inserted(self, documents: Sequence[bytes]) -> list[bytes]:
        """The documents to store. Raises `WriteFailed`."""
        self.uniqueness.refuse_unguarded(None)
        stored = await self.forms.as_kept(await self.forms.storable(documents))
        async for document in with_pauses(stored):
            self.forms.note_values_left(document)
        return stored

    def note_written(self, change: StoredChange, documents: int = 1) -> None:
        self.forms.note_values_left(joined(change.new), documents)


def _with_id(document: bytes) -> bytes:
    members = members_of(document)
    return joined({b"_id": members.get(b"_id") or encoded(ObjectId())} | members)
