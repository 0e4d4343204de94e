"""Short reads as bare `find`s on the stored places. The proxy applies the moves, and sorts or merges the few documents.

The filters have no guards against conflicts, which MongoDB is slow to plan. A document on which every move simply
fires needs none, and any other is a miss.
"""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar, Final, Literal, NamedTuple

from bson.raw_bson import RawBSONDocument

from proxy.cursors.sort_keys import BY_TYPE, Descending
from proxy.engine.operators.applier import MoveApplier
from proxy.engine.operators.fields import Fields, Path, document_of, fields_of, value_at
from proxy.engine.operators.operator import Execution, Miss, Operator
from proxy.engine.operators.recheck import Recheck
from proxy.mongo import raw
from proxy.mongo.operation import Command
from proxy.mongo.replies import MAX_BATCH_BYTES, whole_batch
from rewriting.filters.templates import Fill
from rewriting.filters.ties import RECORD_ID

_RECORD_ID: Final = RECORD_ID.encode()
_STORED: Final = b"\0"
"""Where a document's stored form waits among its fields. No key can have this name."""
_ALIKE_IN_ANY_COLLATION: Final = frozenset({0x01, 0x05, 0x07, 0x08, 0x09, raw.NULL, 0x10, 0x11, 0x12, 0x13})
_NO_VALUE: Final = b"%c" % raw.NULL
_key_of: Final = itemgetter(0)


@dataclass(frozen=True, slots=True)
class Output:
    """What becomes of the stored documents that MongoDB returns."""

    applier: MoveApplier
    recheck: Fill | None
    """Gives the operators that paths of the current form must still pass."""
    unwanted: Sequence[bytes]
    """Keys that were fetched only for the moves or the sort."""
    skip: int
    limit: int
    directions: Sequence[int]
    is_simple: bool
    """Whether strings compare byte by byte."""
    tie_way: int
    """The direction in which equal keys are ordered."""
    selecting: MoveApplier | None = None
    """Only the moves that the filter and the sort depend on, where most documents will be skipped."""
    gives_stored: bool = False
    """As `Binding.wants_stored` asks."""

    @property
    def end(self) -> int | None:
        return self.skip + self.limit if self.limit else None

    def current(self, fields: Fields, stored: bytes, recheck: Recheck | None, may_drop: bool = False) -> bool:
        """Applies the moves. False if the document is no match after all."""
        (self.selecting or self.applier).apply(fields)
        if self.selecting or self.gives_stored:
            fields[_STORED] = stored
        if recheck is None or recheck.passes(fields):
            return True
        if may_drop and self.is_simple:
            return False
        raise Miss

    @property
    def is_reversed(self) -> bool:
        """Whether `key` and `tie` sort downwards. Comparing keys that are turned round one by one is slow."""
        return self.directions[0] < 0

    def key(self, fields: Fields, paths: Sequence[Path]) -> list[Any]:
        key: list[Any] = []
        for path, direction in zip(paths, self.directions, strict=True):
            value = value_at(fields, path) or _NO_VALUE
            if value[0] not in _ALIKE_IN_ANY_COLLATION and not (value[0] == raw.STRING and self.is_simple):
                raise Miss
            part = BY_TYPE[value[0]](value[1:])
            key.append(part if direction == self.directions[0] else Descending(part))
        return key

    def tie(self, fields: Fields) -> list[Any]:
        """By record id if the command has asked for that, and otherwise by `_id`."""
        value = value_at(fields, (_RECORD_ID,)) or value_at(fields, (b"_id",)) or _NO_VALUE
        part = BY_TYPE[value[0]](value[1:])
        return [part if (self.tie_way < 0) == self.is_reversed else Descending(part)]

    def presented(self, fields: Fields) -> bytes:
        if (stored := fields.pop(_STORED, None)) is not None:
            if self.gives_stored:
                return raw.enclose(b"%c\0" % raw.DOCUMENT, stored)
            self.applier.apply(fields := fields_of(stored))
        for name in self.unwanted:
            fields.pop(name, None)
        fields.pop(_RECORD_ID, None)
        return document_of(fields)

    def describe(self) -> dict[str, Any]:
        return {"moves": [move.text for move in self.applier.moves], "skip": self.skip, "limit": self.limit}


async def _documents(execution: Execution, commands: Sequence[Command]) -> tuple[RawBSONDocument, list[list[bytes]]]:
    replies = await execution.reader.read(commands)
    batches = list(map(whole_batch, replies))
    # Moves may make the documents larger.
    if None in batches or sum(map(len, filter(None, batches))) > MAX_BATCH_BYTES // 2:
        await execution.reader.kill_all(replies)
        raise Miss
    return replies[-1], list(map(raw.documents_in, filter(None, batches)))


async def _reply(execution: Execution, reply: RawBSONDocument, documents: Sequence[bytes]) -> bytes:
    if sum(map(len, documents)) > MAX_BATCH_BYTES * 3 // 4:
        raise Miss
    return await execution.cursor_reply(reply, documents)


@dataclass(frozen=True)
class ApplyMoves(Operator):
    """One `find`. If it has to return all matches, its limit is one more than the proxy will take."""

    name: ClassVar[str] = "applyMoves"
    command: Fill
    output: Output
    needs_all: bool
    sort: Sequence[Path] = ()
    """Set if the proxy sorts."""

    def commands(self, constants: Sequence[Any]) -> list[Command]:
        return [self.command(constants)]

    def describe(self, constants: Sequence[Any]) -> dict[str, Any]:
        return super().describe(constants) | self.output.describe() | {"sortsInProxy": bool(self.sort)}

    async def run(self, execution: Execution) -> bytes:
        output, command = self.output, self.command(execution.constants)
        reply, (documents,) = await _documents(execution, [command])
        is_cut = len(documents) == command["limit"]
        if is_cut and self.needs_all:
            raise Miss
        if output.recheck or self.sort or output.gives_stored:
            recheck = Recheck(output.recheck(execution.constants)[""]) if output.recheck else None
            found = zip(map(fields_of, documents), documents, strict=True)
            matches = [fields for fields, stored in found if output.current(fields, stored, recheck, not is_cut)]
            if self.sort:
                matches.sort(key=lambda one: output.key(one, self.sort) + output.tie(one), reverse=output.is_reversed)
            page = list(map(output.presented, matches[output.skip : output.end]))
        else:
            page = list(map(self._current, documents))[output.skip :]
        answer = await _reply(execution, reply, page)
        self.count()
        return answer

    def _current(self, document: bytes) -> bytes:
        output = self.output
        if not (output.unwanted or output.applier.may_change(document)):
            return document
        output.applier.apply(fields := fields_of(document))
        return output.presented(fields)


@dataclass(frozen=True)
class SortFew(Operator):
    """One `aggregate` that sorts in memory, and gives up at `most` candidates. It can run in a transaction."""

    name: ClassVar[str] = "sortFew"
    command: Fill
    most: int

    @staticmethod
    def pipeline(stages: Sequence[Any], most: int) -> list[Any]:
        """`stages` begin with a `$match` on stored keys."""
        return [stages[0], {"$limit": most}, {"$facet": {"candidates": [{"$count": "n"}], "page": stages[1:]}}]

    def commands(self, constants: Sequence[Any]) -> list[Command]:
        return [self.command(constants)]

    async def run(self, execution: Execution) -> bytes:
        reply, ((document,),) = await _documents(execution, self.commands(execution.constants))
        facets = raw.wrap(document)
        if any(each["n"] == self.most for each in facets["candidates"]):
            raise Miss
        answer = await _reply(execution, reply, list(map(raw.bytes_of, facets["page"])))
        self.count()
        return answer


class OrderedFind(NamedTuple):
    command: Fill
    keys: Sequence[Path]
    """Where its documents have their sort keys, once they are current."""
    place: Path | None = None
    """The stored place of the first sort key, if the scan may go on into documents that have nothing there."""
    is_current: bool = False
    """Whether MongoDB has applied the moves."""


@dataclass(frozen=True)
class MergeSorted(Operator):
    """One ordered index scan for each stored place of the sort key, merged."""

    name: ClassVar[str] = "mergeSorted"
    branches: Sequence[OrderedFind]
    output: Output
    finds_all: bool
    """False if documents without a sort key may follow those that the branches find."""
    settles: Literal["no ties", "ties in a branch", "all ties", "any order"]
    """Any other tie is a miss. Which of two equal keys comes first must not depend on their stored forms."""
    is_exact: bool = False
    """Whether the branches give only matches, each once and in order. Skipped ones then need not be looked at."""

    def commands(self, constants: Sequence[Any]) -> list[Command]:
        return [branch.command(constants) for branch in self.branches]

    def describe(self, constants: Sequence[Any]) -> dict[str, Any]:
        return super().describe(constants) | self.output.describe()

    async def run(self, execution: Execution) -> bytes:
        output, count = self.output, self.output.end
        assert count is not None
        reply, batches = await _documents(execution, self.commands(execution.constants))
        recheck = Recheck(output.recheck(execution.constants)[""]) if output.recheck else None
        starts = self._skipping(batches) if self.is_exact and output.skip else [0] * len(batches)
        skip, count = output.skip - sum(starts), count - sum(starts)
        runs = [self._run(number, batch[starts[number] :], recheck) for number, batch in enumerate(batches)]
        merged = _each_once(heapq.merge(*runs, key=_key_of, reverse=output.is_reversed))
        found = list(itertools.islice(merged, count))
        if found and self.settles in ("no ties", "ties in a branch"):
            tied = itertools.takewhile(lambda each: each[0] == found[-1][0], merged)
            pairs = itertools.pairwise(itertools.chain(found, tied))
            skipped = [(self._row(number, batches[number][at - 1]), found[0]) for number, at in enumerate(starts) if at]
            for a, b in itertools.chain(skipped, pairs):
                if a[0] == b[0] and (a[1] != b[1] or self.settles == "no ties"):
                    raise Miss
        page = [fields for _, _, fields in found]
        if len(page) < count and not self.finds_all:
            page += self._keyless(batches[-1], recheck, count)
            if len(page) != len(batches[-1]) or (self.settles == "no ties" and len(page) > len(found) + 1):
                raise Miss
        answer = await _reply(execution, reply, list(map(output.presented, page[skip:count])))
        self.count()
        return answer

    def _skipping(self, batches: Sequence[Sequence[bytes]]) -> list[int]:
        """How many documents of each branch are surely skipped, found by halving.

        Let each branch offer its share of what is left to skip. The share that ends first is within that many.
        """
        starts, first = [0] * len(batches), max if self.output.is_reversed else min
        while share := (self.output.skip - sum(starts)) // len(batches):
            ends = {at: min(starts[at] + share, len(batch)) for at, batch in enumerate(batches) if batch[starts[at] :]}
            if not ends:
                break
            _, number, _ = first((self._row(at, batches[at][end - 1]) for at, end in ends.items()), key=_key_of)
            starts[number] = ends[number]
        return starts

    def _row(self, number: int, document: bytes) -> tuple[list[Any], int, Fields]:
        return next(self._run(number, [document], None))

    def _run(
        self, number: int, documents: Sequence[bytes], recheck: Recheck | None
    ) -> Iterator[tuple[list[Any], int, Fields]]:
        output, branch = self.output, self.branches[number]
        for document in documents:
            fields = fields_of(document)
            if branch.place and (value_at(fields, branch.place) or _NO_VALUE) == _NO_VALUE:
                return
            if not branch.is_current:
                output.current(fields, document, recheck)
            key = output.key(fields, branch.keys)
            yield key + output.tie(fields) if self.settles == "all ties" else key, number, fields

    def _keyless(self, documents: Sequence[bytes], recheck: Recheck | None, count: int) -> list[Fields]:
        """The last branch tests no place, so if its limit has not cut it, it has every match."""
        if len(documents) >= count:
            raise Miss
        found = list(map(fields_of, documents))
        for fields, document in zip(found, documents, strict=True):
            self.output.current(fields, document, recheck)
        first = self.branches[-1].keys[0]
        return [fields for fields in found if (value_at(fields, first) or _NO_VALUE) == _NO_VALUE]


def _each_once(merged: Iterator[tuple[list[Any], int, Fields]]) -> Iterator[tuple[list[Any], int, Fields]]:
    """A document may have the same value at two places."""
    seen = set()
    for each in merged:
        if (id := each[2].get(b"_id")) not in seen:
            seen.add(id)
            yield each
