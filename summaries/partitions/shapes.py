"""Choosing the paths that divide a collection by shape, and the partial indexes that serve them.

Samples guide the choice, which only affects speed: any list of paths gives disjoint, total partitions.
"""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, Final

from pymongo.asynchronous.collection import AsyncCollection

from summaries.base.batches import read_batches
from summaries.base.documents import Decoded, decode_batch, is_valid_text, subdocuments
from summaries.base.options import DEFAULT_SHAPE_DEPTH
from summaries.base.snapshot import Document
from summaries.base.threads import in_thread
from summaries.partitions.layouts import ShapeGroups, ShapeLayout, any_of

INDEX_PREFIX: Final = "mongoreason_shape_"
# A collection takes 64 indexes at most, and its owner needs some.
MAX_GROUPS: Final = 32
_MAX_PATHS: Final = 256
_MAX_CANDIDATES: Final = 600
_SAMPLE: Final = 1_500
_ROUNDS: Final = 6
# An index that holds most of a collection is slower to read than the collection.
_LARGEST_SHARE: Final = 0.8
_RARE_SHARE: Final = 0.01
_MOST_RARE_SIBLINGS: Final = 40

Shapes = Counter[frozenset[str]]


async def shape_indexes(
    collection: AsyncCollection[Any], indexes: Sequence[Document], depth: int | None = None
) -> list[Document]:
    """The `createIndexes` specifications of a partitioning by shape, less those among the existing `indexes`."""
    known = indexed_groups(indexes)
    groups = await choose_groups(collection, depth or DEFAULT_SHAPE_DEPTH, known)
    first = 1 + max((_number_of(index) for index in indexes if _group_of(index)), default=0)
    return [_index_for(number, group) for number, group in enumerate(groups[len(known) :], first)]


def indexed_groups(indexes: Sequence[Document]) -> list[list[str]]:
    """The groups of paths that existing shape indexes serve, in their order."""
    return [_group_of(index) for index in sorted(filter(_group_of, indexes), key=_number_of)]


def _index_for(number: int, group: Sequence[str]) -> Document:
    digest = hashlib.sha256("\0".join(group).encode()).hexdigest()[:8]
    # The indexed key exists in no document, so each index entry holds little more than a record id.
    name = f"{INDEX_PREFIX}{number:02}_{digest}"
    return {"key": {"_mongoreason_shape": 1}, "name": name, "partialFilterExpression": any_of(group)}


def _number_of(index: Document) -> int:
    digits = index["name"].removeprefix(INDEX_PREFIX).partition("_")[0]
    return int(digits) if digits.isdecimal() else 0


def _group_of(index: Document) -> list[str]:
    tests = index.get("partialFilterExpression")
    if not index["name"].startswith(INDEX_PREFIX) or not tests:
        return []
    paths = [path for test in tests.get("$or", [tests]) for path in test]
    usable = paths and tests == any_of(paths) and all(_is_plain_key(key) for path in paths for key in path.split("."))
    return paths if usable else []


async def choose_groups(collection: AsyncCollection[Any], depth: int, known: ShapeGroups = ()) -> list[list[str]]:
    """The `known` groups, followed by groups for the documents that they leave out."""
    sample = await _shapes(collection, [{"$sample": {"size": _SAMPLE}}], depth)
    common = {path for path, count in _frequencies(sample).items() if count > _LARGEST_SHARE * sample.total()}
    unwanted = common | _data_as_keys(sample)
    taken = {path for group in known for path in group}
    left = Counter({shape: count for shape, count in sample.items() if not shape & taken})
    paths: list[str] = []
    for _ in range(_ROUNDS):
        paths += await in_thread(_separating_paths, left, unwanted, _MAX_PATHS - len(taken) - len(paths))
        if not (taken or paths) or len(taken) + len(paths) >= _MAX_PATHS:
            break
        # A sample misses rare shapes, and one document in the catch-all costs a scan of the whole collection.
        catch_all = ShapeLayout([[*taken, *paths]]).predicates[-1]
        before, left = left, await _shapes(collection, [{"$match": catch_all}, {"$limit": _SAMPLE}], depth)
        if not left or left == before:
            break
        unwanted |= _data_as_keys(left)
    return [*map(list, known), *_grouped(paths, MAX_GROUPS - len(known), sample)]


async def _shapes(collection: AsyncCollection[Any], pipeline: list[Document], depth: int) -> Shapes:
    shapes: Shapes = Counter()

    def count(batch: bytes) -> None:
        shapes.update(shape_of(document, depth) for document in decode_batch(batch)[0])

    await read_batches(collection, pipeline, lambda batch: in_thread(count, batch), batchSize=250, allowDiskUse=True)
    return shapes


def shape_of(document: Decoded, depth: int) -> frozenset[str]:
    """The dotted paths that a document has, of up to `depth` keys. Keys that a filter cannot name are left out."""
    return frozenset(_paths_of([document], depth))


def _paths_of(documents: list[Decoded], depth: int, prefix: str = "") -> Iterator[str]:
    for document in documents:
        for key, value in document.items():
            if _is_plain_key(key):
                yield prefix + key
                if depth > 1 and type(value) is not str:
                    yield from _paths_of(subdocuments([value]), depth - 1, f"{prefix}{key}.")


def _is_plain_key(key: str) -> bool:
    """Whether a filter reads the key as itself, and not as a path, an operator or a position."""
    return key[:1] not in ("", "$") and "." not in key and not key.isdigit() and is_valid_text(key)


def _frequencies(shapes: Shapes) -> Counter[str]:
    frequencies: Counter[str] = Counter()
    for shape, count in shapes.items():
        for path in shape:
            frequencies[path] += count
    return frequencies


def _data_as_keys(shapes: Shapes) -> set[str]:
    """Rare paths among very many rare siblings, such as ids. No list of them would stay complete."""
    rare: defaultdict[str, list[str]] = defaultdict(list)
    most = _RARE_SHARE * _SAMPLE
    for path, count in _frequencies(shapes).items():
        if count < most:
            rare[path.rpartition(".")[0]].append(path)
    keys = {path for siblings in rare.values() if len(siblings) > _MOST_RARE_SIBLINGS for path in siblings}
    below = (path for paths in rare.values() for path in paths)
    return {path for path in below if not keys.isdisjoint(accumulate(path.split("."), "{}.{}".format))}


def _separating_paths(shapes: Shapes, unwanted: set[str], most: int) -> list[str]:
    """Greedily picks the path that the most unplaced documents have, preferring documents of similar shape."""
    frequencies = _frequencies(shapes)
    candidates = sorted(frequencies.keys() - unwanted, key=lambda path: (-frequencies[path], path))[:_MAX_CANDIDATES]
    holders = {path: {shape for shape in shapes if path in shape} for path in candidates}
    scores = {path: _score(held, shapes) for path, held in holders.items()}
    chosen: list[str] = []
    while scores and len(chosen) < most:
        chosen.append(max(scores, key=scores.__getitem__))
        placed = holders[chosen[-1]].copy()
        for path in list(scores):
            if holders[path] & placed:
                holders[path] -= placed
                if holders[path]:
                    scores[path] = _score(holders[path], shapes)
                else:
                    del scores[path]
    return chosen


def _score(held: Iterable[frozenset[str]], shapes: Shapes) -> float:
    documents = sum(shapes[shape] for shape in held)
    mean_paths = sum(len(shape) * shapes[shape] for shape in held) / documents
    absent_paths = len(frozenset().union(*held)) - mean_paths
    return math.sqrt(documents) / (1 + absent_paths)


def _grouped(paths: list[str], most: int, sample: Shapes) -> list[list[str]]:
    if most <= 0:
        return []
    if len(paths) <= most:
        return [[path] for path in paths]
    # One key under several parents most likely leads to the same kind of thing.
    by_key: defaultdict[str, list[str]] = defaultdict(list)
    for path in paths:
        by_key[path.rpartition(".")[2]].append(path)
    groups = list(by_key.values())
    frequencies = _frequencies(sample)
    while len(groups) > most:
        smallest, next_smallest = sorted(groups, key=lambda group: sum(1 + frequencies[path] for path in group))[:2]
        groups.remove(smallest)
        next_smallest += smallest
    return groups
