"""The compare-and-swap statements that store what the proxy has worked out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final, NamedTuple

from proxy.mongo import raw
from proxy.writes import guards
from proxy.writes.selection import WriteSelection
from proxy.writes.steps import OutgoingStatement
from proxy.writes.storing.forms import Forms
from proxy.writes.storing.trees import Members, differing, id_of, joined, key_of, members_of, name_of, only
from proxy.writes.strategies.stored_copies import still_has
from rewriting.moves.conditions import ALWAYS, NO_DOCUMENT, Filter, every
from rewriting.moves.expressions import is_plain
from rewriting.query.reach import EVERY_KEY, read_by_filter

ON_THE_CLIENTS_FORM: Final = dict.fromkeys(("upsert", "hint", "sort", "fields", "arrayFilters", "c", "constants"))
"""The options of a statement that the proxy has heeded by the time it sends its own."""


@dataclass(frozen=True, eq=False)
class StoredChange:
    """What a statement does to the top-level keys of a stored document. Many documents may share one."""

    new: Members
    removed: Sequence[bytes]
    modifies: bool
    """Whether the client's twin changes. The stored form may change without that, and the reverse."""

    @classmethod
    def between(cls, stored: bytes | None, new: bytes, modifies: bool) -> "StoredChange":
        before, after = members_of(stored) if stored else {}, members_of(new)
        names = differing(before, after)
        return cls(only(after, names), [name for name in names if name not in after], modifies)

    @cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(map(key_of, [*self.new, *self.removed]))

    @cached_property
    def operators(self) -> dict[str, Any] | None:
        """None if a key has a name that no operator takes."""
        if not all(is_plain((key,)) for key in self.keys):
            return None
        unset = {"$unset": dict.fromkeys(map(key_of, self.removed), True)} if self.removed else {}
        return {"$set": raw.wrap(joined(self.new)), **unset}


class Rewrite(NamedTuple):
    selection: WriteSelection
    stored: bytes | None
    """None if the statement inserts."""
    change: StoredChange
    whole: bytes | None = None
    """The new document, if all of it was worked out."""

    @property
    def new(self) -> bytes:
        if self.whole:
            return self.whole
        members = members_of(self.stored or b"") | self.change.new
        return joined(only(members, members.keys() - self.change.removed))

    @property
    def is_counted_right(self) -> bool:
        """Whether MongoDB's count of modified documents will be the twin's."""
        is_changed = self.whole != self.stored if self.whole else bool(self.change.keys)
        return self.stored is None or self.change.modifies == is_changed


def swap(rewrite: Rewrite, forms: Forms, *, in_a_batch: bool = False) -> OutgoingStatement:
    """In a batch, where a count would not say which document had changed meanwhile, it fails on such a one."""
    selection, statement = rewrite.selection, rewrite.selection.statement
    if rewrite.stored is None:  # A replacement that matches nothing.
        filter = every([_routing(selection), NO_DOCUMENT])
        return rewritten(selection, filter, raw.wrap(rewrite.new), upsert=True, multi=None)
    change: Any = None if statement.is_replacement else rewrite.change.operators
    keys = {EVERY_KEY}
    if change is not None:
        sort = (path.partition(".")[0] for path in statement.fields.get("sort", ()))
        keys = forms.related({*read_by_filter(selection.recheck), *statement.updated_keys, *sort, *rewrite.change.keys})
    elif statement.is_many:  # Which takes no replacement.
        change = [{"$replaceWith": {"$literal": raw.wrap(rewrite.new)}}]
    else:
        change = raw.wrap(rewrite.new)
    filters = [selection.among([id_of(rewrite.stored)]), _routing(selection)]
    if not selection.steps.in_transaction:  # Where MongoDB itself notices another client's write.
        unchanged = still_has(selection, rewrite.stored, keys)
        filters.append(guards.or_fail(unchanged) if in_a_batch else unchanged)
    return rewritten(selection, every(filters), None if statement.removes else change, hint=guards.BY_ID)


def shared_swaps(
    selection: WriteSelection, rewrites: Sequence[Rewrite], forms: Forms
) -> list[OutgoingStatement] | None:
    """One statement for all documents with the same change. Only a transaction can make sure that it has met each.

    None unless that at least halves the statements.
    """
    # The positional `$` depends on the values that the filter met, and not only on its result.
    matches = None if selection.statement.is_positional else selection.stored_recheck
    read = forms.related([] if matches is not None else read_by_filter(selection.recheck))
    names, alike = list(map(name_of, read)), dict[Any, list[Rewrite]]()
    if EVERY_KEY in read:
        return None
    for each in rewrites:
        if each.whole or not each.stored or each.change.operators is None:
            return None
        values = map(members_of(each.stored).get, names) if names else ()
        alike.setdefault((each.change, *values), []).append(each)
    if 2 * len(alike) > len(rewrites):
        return None
    found, keys = [], read | forms.related(selection.statement.updated_keys)
    for (change, *_), own in alike.items():
        stored = [each.stored for each in own if each.stored]
        unchanged = still_has(selection, stored[0], keys)
        filter = every([selection.among(list(map(id_of, stored))), matches or ALWAYS, unchanged, _routing(selection)])
        found.append(rewritten(selection, filter, change.operators, hint=guards.BY_ID))
    return found


def rewritten(selection: WriteSelection, filter: Filter, change: Any, **options: Any) -> OutgoingStatement:
    statement = selection.statement
    options |= {} if change is None else {statement.change_field: change}
    return OutgoingStatement(statement, statement.selecting(filter, **ON_THE_CLIENTS_FORM | options))


def _routing(selection: WriteSelection) -> Filter:
    return selection.unmoved if selection.steps.sharded else ALWAYS
