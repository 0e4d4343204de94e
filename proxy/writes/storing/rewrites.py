"""From stored documents and a statement to the compare-and-swap statements that store its results."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final

from bson import ObjectId

from proxy.engine.operators.fields import encoded
from proxy.engine.operators.operator import Miss
from proxy.mongo import raw
from proxy.writes import guards
from proxy.writes.commands import with_pauses
from proxy.writes.selection import WriteSelection
from proxy.writes.steps import OutgoingStatement
from proxy.writes.storing import operators
from proxy.writes.storing.forms import Forms
from proxy.writes.storing.scratch import Scratch
from proxy.writes.storing.trees import differing, joined, key_of, members_of, only
from proxy.writes.storing.uniqueness import Uniqueness
from proxy.writes.strategies.stored_copies import copy_of
from rewriting.moves.conditions import ALWAYS, NO_DOCUMENT, Filter, every
from rewriting.moves.expressions import is_plain
from rewriting.query.reach import EVERY_KEY, read_by_filter

ON_THE_CLIENTS_FORM: Final = dict.fromkeys(("upsert", "hint", "sort", "fields", "arrayFilters", "c", "constants"))
"""The options of a statement that the proxy has heeded by the time it sends its own."""


@dataclass(frozen=True)
class Rewrite:
    selection: WriteSelection
    stored: bytes | None
    """None if the statement inserts."""
    new: bytes
    modifies: bool
    """Whether the client's twin changes. The stored form may change without that, and the reverse."""

    @cached_property
    def changed(self) -> list[bytes]:
        return differing(members_of(self.stored) if self.stored else {}, members_of(self.new))

    @property
    def is_counted_right(self) -> bool:
        """Whether MongoDB's count of modified documents will be the twin's."""
        return self.stored is None or self.modifies == (self.new != self.stored)


@dataclass(frozen=True)
class DocumentRewriter:
    forms: Forms
    uniqueness: Uniqueness
    scratch: Scratch
    standalone: bool

    async def rewrites(self, selections: Sequence[WriteSelection], stored: Sequence[bytes | None]) -> list[Rewrite]:
        """Each document under its statement, None for an upsert that inserts. Raises `WriteFailed` for a statement."""
        existing = {at: each for at, each in enumerate(stored) if each is not None}
        before = dict(zip(existing, await self.forms.as_seen(list(existing.values())), strict=True))
        after = await self._evaluated(selections, before)
        inserted = [at for at in range(len(stored)) if at not in existing]
        new = dict(zip(inserted, await self.forms.as_kept([_with_id(after[at]) for at in inserted]), strict=True))
        updated = await self.forms.updated([*existing.values()], [*before.values()], [after[at] for at in existing])
        for (at, old), document in zip(existing.items(), updated, strict=True):
            is_whole = selections[at].statement.is_replacement and after[at] != before[at]
            new[at] = document if is_whole or differing(members_of(old), members_of(document)) else old
        return [
            Rewrite(selection, stored[at], new[at], after[at] != before.get(at))
            for at, selection in enumerate(selections)
        ]

    async def _evaluated(self, selections: Sequence[WriteSelection], before: dict[int, bytes]) -> dict[int, bytes]:
        after, left = {}, dict[int, list[int]]()
        async for at, selection in with_pauses(enumerate(selections)):
            try:
                after[at] = operators.updated(selection.statement, before.get(at))
            except Miss:
                left.setdefault(selection.statement.index, []).append(at)
        for positions in left.values():
            documents = [before[at] for at in positions if at in before]
            found = await self.scratch.updated(selections[positions[0]], documents, standalone=self.standalone)
            after.update(zip(positions, found, strict=True))
        return after

    async def make_room(self, rewrites: Sequence[Rewrite]) -> None:
        await self.uniqueness.make_room([(each.new, set(map(key_of, each.changed))) for each in rewrites])

    async def inserted(self, documents: Sequence[bytes]) -> list[bytes]:
        """The documents to store. Raises `WriteFailed`."""
        self.uniqueness.refuse_unguarded(None)
        stored = await self.forms.as_kept(documents)
        async for document in with_pauses(stored):
            self.forms.note_values_left(document)
        return stored

    def note_written(self, rewrite: Rewrite) -> None:
        self.forms.note_values_left(joined(only(members_of(rewrite.new), rewrite.changed)))

    def statement(self, rewrite: Rewrite, *, in_a_batch: bool = False) -> OutgoingStatement:
        """In a batch, where a count would not say which document had changed meanwhile, it fails on such a one."""
        selection, statement, new = rewrite.selection, rewrite.selection.statement, members_of(rewrite.new)
        routing = selection.unmoved if selection.steps.sharded else ALWAYS
        if rewrite.stored is None:  # A replacement that matches nothing.
            filter = every([routing, NO_DOCUMENT])
            return rewritten(selection, filter, raw.wrap(rewrite.new), upsert=True, multi=None)
        names = rewrite.changed
        is_whole = statement.is_replacement or not all(is_plain((key_of(name),)) for name in names)
        sort = (path.partition(".")[0] for path in statement.fields.get("sort", ()))
        keys = {*read_by_filter(selection.recheck), *statement.written_keys, *sort, *map(key_of, names), "_id"}
        copy = copy_of(selection, rewrite.stored, {EVERY_KEY} if is_whole else self.forms.related(keys))
        change: Any = raw.wrap(rewrite.new)
        if not is_whole:
            removed = {key_of(name): True for name in names if name not in new}
            change = {"$set": raw.wrap(joined(only(new, names))), **({"$unset": removed} if removed else {})}
        elif statement.is_many:  # Which takes no replacement.
            change = [{"$replaceWith": {"$literal": change}}]
        filter = selection.among([copy.id])  # In a transaction, MongoDB itself notices another client's write.
        if not selection.steps.in_transaction:
            filter = every([filter, guards.or_fail(copy.unchanged)]) if in_a_batch else copy.unchanged
        return rewritten(selection, every([filter, routing]), None if statement.removes else change, hint=guards.BY_ID)


def rewritten(selection: WriteSelection, filter: Filter, change: Any, **options: Any) -> OutgoingStatement:
    statement = selection.statement if change is None else selection.statement.with_change(change)
    return OutgoingStatement(selection.statement, statement.selecting(filter, **ON_THE_CLIENTS_FORM | options))


def _with_id(document: bytes) -> bytes:
    members = members_of(document)
    return joined({b"_id": members.get(b"_id") or encoded(ObjectId())} | members)
