"""A three-way merge, which keeps the stored spelling of whatever an update did not change.

Under `{first, last} => name`, let `{first: "Mary Ann", last: "Lee", n: 1}` be stored, and `n` be set to 2. Taken to the
client's version and back, the document is `{name: "Mary Ann Lee", n: 1}` before the update and `{name: "Mary Ann Lee",
n: 2}` after it. Only `n` differs between these, so only `n` changes in the stored one.
"""

from collections.abc import Sequence

from proxy.engine.operators.fields import Value
from proxy.mongo import raw
from proxy.writes.storing.trees import (
    Members,
    array_value,
    differing,
    document_value,
    items_of,
    key_of,
    members_of,
    name_of,
)
from rewriting.language.move_syntax import Move, Path, starts_with


def merged(stored: Members, before: Members, after: Members, linking: Sequence[Move] = (), path: Path = ()) -> Members:
    """The keys of one of the `linking` moves are all taken from `after` if any of them has changed."""
    anew, found = _linked(set(differing(before, after)), linking, path), Members()
    for name in after | stored:
        values = stored.get(name), before.get(name), after.get(name)
        if (value := values[2] if name in anew else _value(*values, linking, (*path, key_of(name)))) is not None:
            found[name] = value
    return found


def _value(
    stored: Value | None, before: Value | None, after: Value | None, linking: Sequence[Move], path: Path
) -> Value | None:
    if after == before:
        return stored
    if stored == before or stored is None or after is None or stored[0] != after[0]:
        return after
    if after[0] == raw.DOCUMENT and (before is None or before[0] == raw.DOCUMENT):
        earlier = members_of(before[1:]) if before else {}
        return document_value(merged(members_of(stored[1:]), earlier, members_of(after[1:]), linking, path))
    if before and after[0] == before[0] == raw.ARRAY:
        return array_value(_items(items_of(stored), items_of(before), items_of(after), linking, path))
    return after


def _items(
    stored: list[Value], before: list[Value], after: list[Value], linking: Sequence[Move], path: Path
) -> list[Value]:
    """An item is known by its value, or else by its position in an array that has kept its length."""
    if len(stored) != len(before):
        return after
    origins = {at: at for at, pair in enumerate(zip(before, after, strict=False)) if pair[0] == pair[1]}
    unused: dict[Value, list[int]] = {}
    for at in reversed(range(len(before))):
        if at not in origins:
            unused.setdefault(before[at], []).append(at)
    for at, item in enumerate(after):
        if at not in origins and unused.get(item):
            origins[at] = unused[item].pop()
    found, used = [], set(origins.values())
    for at, item in enumerate(after):
        origin = origins.get(at, at if len(after) == len(before) and at not in used else None)
        found.append(item if origin is None else _value(stored[origin], before[origin], item, linking, path) or item)
    return found


def _linked(changed: set[bytes], moves: Sequence[Move], path: Path) -> set[bytes]:
    links = []
    for move in moves:
        if move.head and len(move.within) >= len(path) and starts_with(move.within, path):
            tested = [move.path_of(each) for each in move.when]
            read = [*tested, *(move.patterns if len(move.within) == len(path) else ())]
            if any(len(each) > len(path) for each in read):
                links.append((_names(read, path), _names(move.patterns, path)))
    anew: set[bytes] = set()
    while more := {name for read, own in links if read & (changed | anew) for name in own} - anew:
        anew |= more
    return anew


def _names(paths: Sequence[Path], parent: Path) -> set[bytes]:
    return {name_of(each[len(parent)]) for each in paths if len(each) > len(parent) and starts_with(each, parent)}
