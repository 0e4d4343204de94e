"""Writing a document as it is stored, where no filter on stored keys says exactly what the client's does.

MongoDB tests a copy of the document in its current form. The write then goes ahead only if the stored document is still
the same as that copy.
"""

from collections.abc import Sequence, Set
from contextlib import aclosing
from typing import Any, Final, NamedTuple

from proxy.mongo import raw
from proxy.mongo.operation import Command, fields_of
from proxy.writes import guards
from proxy.writes.selection import WriteSelection, chunks, encoded_id
from proxy.writes.steps import as_statement_error
from rewriting.moves.conditions import NO_DOCUMENT, Filter, every
from rewriting.moves.expressions import at, is_plain, same
from rewriting.moves.move_set import Stage
from rewriting.query.reach import EVERY_KEY, read_by_filter
from rewriting.results.matching import matching_stage

_MOST_COPIES: Final = 1000
_SIMPLE: Final = frozenset({raw.INT, raw.LONG, raw.DOUBLE, raw.BOOL, raw.DATE, raw.OBJECT_ID})
_NO_ARRAY: Final = raw.encoded_fields({"$not": {"$type": "array"}})


class StoredCopy(NamedTuple):
    id: Any
    stored: bytes
    unchanged: Filter
    """Passed while all that the selection reads of the document stays the same."""


async def matching_copies(selection: WriteSelection, ids: Sequence[Any], *, whole: bool = False) -> list[StoredCopy]:
    """Of those documents that still match."""
    keys = {"_id", *read_by_filter(selection.recheck), *([EVERY_KEY] if whole else [])}
    keys.update(*(group.keys for group in selection.moves.groups_of(keys)))
    copies = [copy_of(selection, each, keys) for each in await read_stored(selection, ids)]
    found = []
    for chunk in chunks(copies, _MOST_COPIES, lambda copy: len(copy.stored)):
        stages = [matching_stage(selection.recheck), {"$project": {"_id": 1}}]
        passed = {encoded_id(each) for each in await from_copies(selection, [each.stored for each in chunk], stages)}
        found += [each for each in chunk if encoded_id(each.stored) in passed]
    return found


async def read_stored(selection: WriteSelection, ids: Sequence[Any], filter: Filter | None = None) -> list[bytes]:
    """The documents as they are stored. `filter` is on stored keys, with the statement's collation and variables."""
    find = {"find": selection.target.stored.name, "hint": guards.BY_ID, "batchSize": len(ids) + 1}
    if filter is None:
        return await _read(selection, find | {"filter": guards.among(ids, collated=False)}) if ids else []
    options = fields_of(selection.statement.fields, "collation") | selection.steps.variables
    return await _read(selection, find | {"filter": every([selection.among(ids), filter])} | options)


async def from_copies(selection: WriteSelection, copies: Sequence[bytes], stages: Sequence[Stage]) -> list[bytes]:
    """What the stages make of their current forms. It runs on the collection, to have its default collation."""
    listed = {"$replaceWith": {"copy": {"$literal": list(map(raw.wrap, copies))}}}
    # This gives one document. A `$limit` would give none of an empty collection, and could abort a sharded transaction.
    one = [{"$match": NO_DOCUMENT}, {"$facet": {"n": [{"$count": "n"}]}}]
    source = [*one, listed, {"$unwind": "$copy"}, {"$replaceWith": "$copy"}]
    command = {"aggregate": selection.target.stored.name, "pipeline": [*source, *selection.moves.encoded, *stages]}
    options = fields_of(selection.statement.fields, "collation") | selection.steps.variables
    return await _read(selection, command | options | {"cursor": {"batchSize": len(copies) + 1}})


def copy_of(selection: WriteSelection, document: bytes, keys: set[str]) -> StoredCopy:
    elements = {each.key: each for each in raw.elements(document)}
    id, unchanged = elements["_id"].value, still_has(selection, document, keys)
    if EVERY_KEY not in keys:
        document = raw.enclose(*(bytes(each) for key, each in elements.items() if key in keys))
    return StoredCopy(id, document, every([selection.among([id]), unchanged]))


def still_has(selection: WriteSelection, document: bytes, keys: Set[str]) -> Filter:
    """Passed by a document with the same values as this one at these top-level keys. Its `_id` is not tested.

    MongoDB takes longer over an `$expr`, so a missing key or a simple value gets a plain test.
    """
    if EVERY_KEY in keys:
        return {"$expr": same("$$ROOT", {"$literal": raw.wrap(document)})}
    elements, tests, others = {each.key: each for each in raw.elements(document)}, Filter(), []
    is_simple = selection.moves and selection.inverter.is_simple  # Without moves, the default collation is not read.
    for key in sorted(keys - {"_id"}):
        if not is_plain((key,)):
            others.append(key)
        elif (each := elements.get(key)) is None:
            tests[key] = {"$exists": False}
        elif each.kind in _SIMPLE or (each.kind == raw.STRING and is_simple):
            tests[key] = raw.wrap(raw.enclose(bytes(each._replace(name=b"$eq")), _NO_ARRAY))
        else:
            others.append(key)
    if others:
        now = {"$mergeObjects": [{f"key{number}": at("$$ROOT", (key,)) for number, key in enumerate(others)}]}
        numbered = ((number, elements[key]) for number, key in enumerate(others) if key in elements)
        seen = raw.enclose(*(bytes(each._replace(name=b"key%d" % number)) for number, each in numbered))
        tests["$expr"] = same(now, {"$literal": raw.wrap(seen)})
    return tests


async def _read(selection: WriteSelection, command: Command) -> list[bytes]:
    with as_statement_error():
        async with aclosing(selection.steps.reader(selection.statement).scan(command)) as batches:
            return [document async for batch in batches for document in batch]
