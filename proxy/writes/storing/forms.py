"""A collection's documents in the client's version and in the stored one."""

import logging
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Final

from proxy.base.errors import Code
from proxy.base.metrics import traffic
from proxy.engine.operators.applier import MoveApplier, can_apply
from proxy.engine.operators.fields import document_of, fields_of
from proxy.engine.operators.operator import Miss
from proxy.mongo import raw
from proxy.mongo.operation import Operation
from proxy.mongo.replies import Page
from proxy.writes import guards
from proxy.writes.commands import with_pauses
from proxy.writes.selection import chunks
from proxy.writes.storing.merging import merged
from proxy.writes.storing.trees import Members, differing, document_value, joined, key_of, members_of, unordered
from proxy.writes.unique.outdated import may_fire
from rewriting.base.caches import Cache
from rewriting.language.move_syntax import Move, Path, overlap
from rewriting.moves import effects
from rewriting.moves.move_set import MoveGroup, MoveSet
from rewriting.query.prediction import Marker, index_keys
from rewriting.query.reach import EVERY_KEY

log = logging.getLogger(__name__)

_MOST_AT_ONCE: Final = 1000
_SECONDS_BETWEEN_WARNINGS: Final = 60
_warned: Cache[tuple[str, str], float] = Cache(1000)


@dataclass(frozen=True)
class Forms:
    operation: Operation
    namespace: str
    seen: MoveSet
    """They give the client's version."""
    kept: MoveSet
    """They give the version to store."""

    async def as_seen(self, documents: Sequence[bytes]) -> list[bytes]:
        return await self._applied([(each, self.seen.groups) for each in documents])

    async def as_kept(self, documents: Sequence[bytes]) -> list[bytes]:
        return await self._applied([(each, self.kept.groups) for each in documents])

    async def storable(self, written: Sequence[bytes]) -> list[bytes]:
        """The documents, each made current for the client first if a way back would otherwise get in a move's way.

        Under `d => e` and `e => f`, the `f` of `{d: 1, f: 2}` must not go back to `e`, where `d` is yet to move.
        """
        found = list(written)
        if not _may_get_in_the_way(self.seen, self.kept):
            return found
        wanted = {at: each for at, each in enumerate(await self.as_seen(written)) if each != written[at]}
        as_written, as_current = [
            await self.as_seen(await self.as_kept(each))
            for each in ([written[at] for at in wanted], [*wanted.values()])
        ]
        for (at, current), first, second in zip(wanted.items(), as_written, as_current, strict=True):
            if _content(first) != _content(current) == _content(second):
                found[at] = current
        return found

    def as_kept_at_once(self, document: bytes) -> bytes | None:
        """None if MongoDB must be asked, or if a value cannot go back."""
        stored, left = _in_the_proxy(document, self.kept.groups)
        return None if left or self._ways_back_left(stored) else stored

    def related(self, keys: Iterable[str]) -> set[str]:
        """These top-level keys, and all that they are called or are made from in either version."""
        return set(_related(frozenset(keys), self.seen, self.kept))

    def of(self, keys: frozenset[str]) -> "Forms":
        """For documents that are cut down to these keys, which have all that are `related` to them."""
        return Forms(self.operation, self.namespace, _moves_of(keys, self.seen), _moves_of(keys, self.kept))

    @property
    def reads_id(self) -> bool:
        return any(move.reads_id for move in (*self.seen.moves, *self.kept.moves))

    async def updated(self, stored: Sequence[bytes], before: Sequence[bytes], after: Sequence[bytes]) -> list[bytes]:
        """What to store for documents whose form in the client's version has changed from `before` to `after`."""
        if not (self.seen or self.kept):
            return list(after)
        pairs = [(members_of(old), members_of(new)) for old, new in zip(before, after, strict=True)]
        changed = [self.related(map(key_of, differing(*pair))) for pair in pairs]
        parts = [
            (joined(_part(each, keys)), self.kept.groups_of(keys))
            for pair, keys in zip(pairs, changed, strict=True)
            for each in pair
        ]
        forms = list(map(members_of, await self._applied([*parts, *((each, self.kept.groups) for each in stored)])))
        whole = forms[len(parts) :]
        sides = [(_part(whole[at], keys), forms[2 * at], forms[2 * at + 1]) for at, keys in enumerate(changed)]
        found = []
        for (_, order), document, keys, part in zip(
            pairs, whole, changed, await self._merged(sides, changed), strict=True
        ):
            replaced = _part(document, keys)
            members = {name: value for name, value in document.items() if name not in replaced} | part
            found.append(joined({name: members[name] for name in order | members if name in members}))
        return found

    async def _merged(self, sides: list[tuple[Members, Members, Members]], changed: list[set[str]]) -> list[Members]:
        """The finest merge that the client would read as what it wrote, and failing that, the changed keys anew."""
        found, open = [after for _, _, after in sides], list(range(len(sides)))
        for linking in ((), (*self.seen.moves, *self.kept.moves)):
            tried = {at: each for at in open if (each := merged(*sides[at], linking)) != found[at]}
            # Without a default that the client sees, another value may be able to go back.
            again = await self._applied(
                [(joined(each), self.kept.groups_of(changed[at])) for at, each in tried.items()]
            )
            tried = dict(zip(tried, map(members_of, again), strict=True))
            both = [(joined(each), self.seen.groups_of(changed[at])) for at in tried for each in (tried[at], found[at])]
            read = list(map(_content, await self._applied(both)))
            open = [at for at, ours, wanted in zip(tried, read[::2], read[1::2], strict=True) if ours != wanted]
            for at in tried.keys() - set(open):
                found[at] = tried[at]
        return found

    def note_values_left(self, stored: bytes, documents: int = 1) -> None:
        """Logs and counts the values that no way back has taken. `stored` has the keys that were just written."""
        for move in self._ways_back_left(stored):
            traffic.newer_values_stored += documents
            now, subject = time.monotonic(), (self.namespace, move.text)
            if now >= (_warned.get(subject) or 0):
                _warned.put(subject, now + _SECONDS_BETWEEN_WARNINGS)
                extra = {"namespace": self.namespace, "move": move.text, "at": str(move.position)}
                log.warning("a value stays in its newer form, where an older release misses it", extra=extra)

    def _ways_back_left(self, stored: bytes) -> list[Move]:
        document = raw.decode(stored)
        moves = (move for group in self.kept.groups_of(document.keys()) for move in group.moves)
        return [move for move in moves if move.is_way_back and _is_left(move, document)]

    async def _applied(self, work: Sequence[tuple[bytes, Sequence[MoveGroup]]]) -> list[bytes]:
        """Each document after its groups of moves. MongoDB applies those of which the proxy cannot be sure."""
        found, left = [], dict[tuple[MoveGroup, ...], list[int]]()
        async for at, (document, groups) in with_pauses(enumerate(work)):
            document, others = _in_the_proxy(document, groups)
            found.append(document)
            if others:
                left.setdefault(others, []).append(at)
        for others, positions in left.items():
            for part in chunks(positions, _MOST_AT_ONCE, lambda at: len(found[at])):
                for at, document in zip(part, await self._in_mongodb([found[at] for at in part], others), strict=True):
                    found[at] = document
        return found

    async def _in_mongodb(self, documents: Sequence[bytes], groups: Sequence[MoveGroup]) -> list[bytes]:
        stages = [stage for group in groups for stage in group.encoded]
        pipeline = [{"$documents": {"$literal": list(map(raw.wrap, documents))}}, *stages]
        command = {"aggregate": 1, "pipeline": pipeline, "cursor": {"batchSize": len(documents) + 1}}
        # mongos evaluates nothing in a database that does not exist yet.
        for database in (self.namespace.partition(".")[0], "admin"):
            if found := raw.documents_in(Page.of(await self.operation.ask(command, database)).batch):
                break
        if len(found) != len(documents):
            raise Code.BSONObjectTooLarge.error("the documents to be written are too large in the version to store")
        return found


@lru_cache(maxsize=1024)
def _related(keys: frozenset[str], *move_sets: MoveSet) -> frozenset[str]:
    more = keys.union(*(group.keys for moves in move_sets for group in moves.groups_of(keys)))
    return keys if more == keys else _related(more, *move_sets)


@lru_cache(maxsize=1024)
def _moves_of(keys: frozenset[str], moves: MoveSet) -> MoveSet:
    return guards.moves_of(*moves.groups_of(keys))


@lru_cache(maxsize=1024)
def _may_get_in_the_way(seen: MoveSet, kept: MoveSet) -> bool:
    def targets(moves: Iterable[Move]) -> list[Path]:
        return [move.within + path for move in moves if move.body for path, _ in effects.written(move)]

    back = targets(move for move in kept.moves if move.is_way_back)
    return any(
        overlap(one, other) for one in targets(move for move in seen.moves if not move.is_way_back) for other in back
    )


def _content(document: bytes) -> object:
    return unordered(document_value(members_of(document)))


def _part(document: Members, keys: set[str]) -> Members:
    """A move may read `_id` too."""
    if EVERY_KEY in keys:
        return document
    return {name: value for name, value in document.items() if name == b"_id" or key_of(name) in keys}


@lru_cache(maxsize=1024)
def _applier(*groups: MoveGroup) -> MoveApplier | None:
    moves = [move for group in groups for move in group.moves]
    return MoveApplier(moves) if all(map(can_apply, moves)) else None


def _in_the_proxy(document: bytes, groups: Sequence[MoveGroup]) -> tuple[bytes, tuple[MoveGroup, ...]]:
    """The document, and the groups that are still to be applied to it."""
    of_all = _applier(*groups)
    if of_all and not of_all.may_change(document):
        return document, ()
    try:
        fields = fields_of(document)
    except Miss:
        return document, tuple(groups)
    if of_all:
        with suppress(Miss):
            of_all.apply(changed := dict(fields))
            return document_of(changed), ()
    left, decoded = [], None
    for group in groups:
        if applier := _applier(group):
            with suppress(Miss):
                applier.apply(changed := dict(fields))
                fields = changed
                continue
        decoded = decoded or raw.decode(document)
        if applier or any(not move.body or may_fire(move, decoded) for move in group.moves):
            left.append(group)
    return document_of(fields), tuple(left)


def _is_left(way_back: Move, document: object) -> bool:
    head = dict(way_back.head)
    if gone := [taken.path for taken in way_back.body if taken.path not in head]:
        if way_back.when or way_back.each:
            return not way_back.when and may_fire(way_back, document)
        values = (value for path in gone for value in index_keys(document, way_back.within + path))
        return any(value is not Marker.MISSING for value in values)
    # In place, only another type tells a value that has gone back from one that has not.
    is_told = all(
        not effects.kinds_set(way_back, head[taken.path]) & effects.changed_kinds(way_back, taken)
        for taken in way_back.body
    )
    return is_told and not way_back.when and may_fire(way_back, document)
