"""An update of keys that are at most renamed, or a `$push`, as one statement on the stored keys."""

from functools import lru_cache
from typing import Final

from proxy.engine.operators.applier import can_apply
from proxy.mongo import raw
from proxy.writes.selection import WriteSelection
from proxy.writes.storing.forms import Forms
from proxy.writes.storing.trees import array_value, joined, members_of, name_of
from rewriting.language.move_syntax import Move
from rewriting.moves.conditions import Filter, every
from rewriting.moves.expressions import is_plain
from rewriting.moves.move_set import MoveGroup
from rewriting.moves.reads.pushdown import is_affected

_BY_POSITION: Final = frozenset({b"$each", b"$position", b"$slice"})
"""The modifiers of `$push` that look at no key of an element."""


def translated(selection: WriteSelection, forms: Forms) -> tuple[Filter, bytes] | None:
    """A filter and an update that do what the statement does, to documents that are plainly in the form to store.

    Under `credits => balance` and `--store 1`, `{$inc: {balance: 1}}` gives `{$inc: {credits: 1}}`, for documents that
    have no `balance`.
    """
    statement, filter = selection.statement, selection.stored_recheck
    if filter is None or not isinstance(statement.change, dict) or statement.is_replacement:
        return None
    if statement.is_positional and (selection.needs_own_filter or is_affected(selection.filter, forms.seen)):
        return None
    operators, other_names = [], set[str]()
    for operator in raw.elements(statement.encoded_change):
        if operator.kind != raw.DOCUMENT:
            return None
        operands = []
        for operand in raw.elements(operator.payload):
            key, dot, rest = operand.key.partition(".")
            keys = forms.related({key})
            if operator.name == b"$rename":
                if forms.seen.groups_of(statement.written_keys) or forms.kept.groups_of(statement.written_keys):
                    return None
            elif operator.name == b"$setOnInsert" and keys.isdisjoint(forms.related(statement.updated_keys)):
                pass  # It does nothing to a document that exists, and MongoDB still checks it.
            elif (stored := _stored_name(key, forms, pushes=operator.name == b"$push" and not dot)) is None:
                return None
            else:
                other_names |= keys - {stored}
                if operator.name == b"$push" and not dot:
                    if (pushed := _pushed(operand, forms.of(frozenset(keys)))) is None:
                        return None
                    operand = pushed
                operand = operand._replace(name=name_of(stored) + name_of(dot + rest))
            operands.append(bytes(operand))
        operators.append(bytes(operator._replace(payload=raw.enclose(*operands))))
    # A test that looks into an array could give the positional `$` its position.
    in_form = (forms.kept.current if forms.kept else {}) if statement.is_positional else forms.kept.plainly_current
    return every([filter, {name: {"$exists": False} for name in sorted(other_names)}, in_form]), raw.enclose(*operators)


def _pushed(operand: raw.Element, forms: Forms) -> raw.Element | None:
    """The operand with its elements in the form to store: `{body: "a"}` gives `{text: "a"}`."""
    if not any(move.within for move in (*forms.seen.moves, *forms.kept.moves)):
        return operand
    value = b"%c%b" % (operand.kind, operand.payload)
    modifiers = members_of(operand.payload) if operand.kind == raw.DOCUMENT else {}
    if any(name.startswith(b"$") for name in modifiers):
        if not modifiers.keys() <= _BY_POSITION or modifiers.get(b"$each", b"\0")[0] != raw.ARRAY:
            return None
    else:
        modifiers = {b"$each": array_value([value])}
    if (stored := forms.as_kept_at_once(joined({operand.name: modifiers[b"$each"]}))) is None:
        return None
    (elements,) = members_of(stored).values()
    return operand._replace(kind=raw.DOCUMENT, payload=joined(modifiers | {b"$each": elements}))


def _stored_name(key: str, forms: Forms, *, pushes: bool) -> str | None:
    keys = forms.related({key})
    return _name_under(key, tuple(forms.seen.groups_of(keys)), tuple(forms.kept.groups_of(keys)), pushes)


@lru_cache(maxsize=4096)
def _name_under(key: str, seen: tuple[MoveGroup, ...], kept: tuple[MoveGroup, ...], pushes: bool) -> str | None:
    """None unless the moves only rename top-level keys, and the client reads the stored name as this key.

    Beside a `$push` they may also work within the key, since they take each element by itself.
    """
    there, back = (
        [move for group in groups for move in group.moves if not (pushes and move.within and can_apply(move))]
        for groups in (kept, seen)
    )
    if not all(map(_renames_a_key, there + back)):
        return None
    stored = _renamed(key, there)
    return stored if _renamed(stored, back) == key else None


def _renames_a_key(move: Move) -> bool:
    return move.is_rename and all(len(path) == 1 and is_plain(path) for path in move.patterns)


def _renamed(key: str, renames: list[Move]) -> str:
    for move in renames:
        key = move.head[0][0][0] if move.body[0].path == (key,) else key
    return key
