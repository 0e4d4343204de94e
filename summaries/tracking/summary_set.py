"""The summaries of one name, and the steps that bring them up to a position in its feed.

Invariant, once `bookmark.complete` has reached `floor`: the summaries cover every document as it was at
`bookmark.complete`. A document that no change has touched since its collection's scan began was read by the scan.
An inserted or replaced one came whole with its change. An updated one is read again, at that very position.
"""

import contextlib
import dataclasses
import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Final

from bson.raw_bson import RawBSONDocument
from pymongo import ReadPreference
from pymongo.asynchronous.database import AsyncDatabase
from pymongo.errors import OperationFailure

from summaries.base.batches import read_batches, read_few
from summaries.base.codes import NO_SNAPSHOT
from summaries.base.snapshot import Document, SummarySnapshot
from summaries.base.threads import in_thread
from summaries.changes.feed import Batch, Bookmark, Change, ChangeFeed, Effect, NoProof
from summaries.partitions.contents import PartitionSummaries
from summaries.scanning.scan import CollectionScan, Scanner, SummaryScan
from summaries.scanning.survey import Description, Name, choose_layout, describe, estimate, list_members
from summaries.structures.growing import Allowance
from summaries.structures.union import Union, version_of
from summaries.tracking.store import Saved, Store
from summaries.tracking.tracked_collection import TrackedCollection

_GROUP_SIZE: Final = 1_000
_FEW: Final = 4
_GROUP_BYTES: Final = 2**20
_INLINE_BYTES: Final = 2**13

_log = logging.getLogger(__name__)


class SummarySet:
    def __init__(
        self, name: Name, database: AsyncDatabase[Any], kind: str, scanner: Scanner, store: Store | None
    ) -> None:
        self.members: dict[str, TrackedCollection] = {}
        self.bookmark = Bookmark({}, 0, 0)
        self.floor = 0
        """The first position that may be published. Every read without a snapshot, as the scan, ended before it."""
        self.scan: SummaryScan | None = None
        self.scans = 0
        self.scan_seconds = 0.0
        self.unsaved = False
        self.saved_at = time.monotonic()
        self.needs_rescan = False
        """Whether a write of unknown effect made a new scan necessary."""
        self._name = name
        self._database = database
        self._kind = kind
        self._scanner = scanner
        self._store = store
        self._scan_id = -1
        self._is_untrackable = False
        self._descriptions: dict[str, Description] = {}
        self._changed_at = self._published_at = 0
        self._budget = Allowance()
        self._listed_at = 0
        self._snapshot: SummarySnapshot | None = None
        self._union = Union([])

    def forget(self) -> None:
        self.members = {}
        self._budget = Allowance()
        self._union = Union([])
        self._snapshot = None

    def invalidate_earlier_scans(self) -> None:
        self._scan_id = max(self._scan_id, time.time_ns())

    async def erase(self) -> None:
        self.forget()
        if self._store is not None:
            await in_thread(self._store.remove, self._name)

    async def save(self) -> None:
        """Stores the summaries. The floor is not stored: loading sets a new one, and replays the later changes."""
        if self._store is not None and self.members:
            await in_thread(self._store.save, self._name, Saved(self.bookmark, [*self.members.values()], self._scan_id))
        self.unsaved, self.saved_at = False, time.monotonic()

    async def synchronise(self, feed: ChangeFeed) -> None:
        """Lists the name's collections, loads or scans those that have no valid summary, and opens the feed."""
        self._snapshot = None
        self.needs_rescan = False
        await self._survey(feed)
        if self._missing():
            async with self._store.scan_lock(self._name) if self._store else contextlib.nullcontext():
                if await self._restore():
                    await self._survey(feed)
                if missing := self._missing():
                    await self._scan(missing, feed, self._listed_at)
                    await self._raise_floor(feed)
                    await self.save()
        await feed.open(self.bookmark.complete)
        await self._raise_floor(feed)

    async def _survey(self, feed: ChangeFeed) -> None:
        async with self._scanner.surveys:
            self._listed_at = await feed.now()
            self._descriptions = await self._describe_members()
        if self.members and not await feed.continues(self.bookmark):
            _log.info("summary is not of this server's history: rebuilding", extra={"namespace": str(self._name)})
            self.forget()
        self._keep_valid(self._descriptions)
        position = self.bookmark.complete if self.members else self._listed_at
        self.bookmark = Bookmark(feed.origin, position, self._listed_at)

    def _missing(self) -> list[Description]:
        return [each for name, each in self._descriptions.items() if name not in self.members]

    async def check_again(self) -> None:
        """Raises `NoProof` if the name is still missing or a view, without reopening the shared change stream."""
        if self._is_untrackable:
            await self._describe_members()

    async def _describe_members(self) -> dict[str, Description]:
        entries = await list_members(self._database, self._name)
        self._is_untrackable = True
        if not entries and not self._name.is_virtual:
            # A change stream would not report a view that is later created under this name.
            raise NoProof("the collection does not exist", retry_seconds=0)
        for entry in entries:
            if entry["type"] != "collection" or entry["name"].startswith("system."):
                kind = "system" if entry["type"] == "collection" else entry["type"]
                raise NoProof(f"change streams do not report the documents of {entry['name']} ({kind})")
        self._is_untrackable = False
        return {entry["name"]: await describe(self._database, entry) for entry in entries}

    async def _restore(self) -> bool:
        """Loads the stored summaries if they come from a later scan, by an earlier run or by another process."""
        budget = Allowance()
        saved = await in_thread(self._store.load, self._name, budget, self._scan_id) if self._store else None
        if saved:
            self.bookmark, self._budget, self._scan_id = saved.bookmark, budget, saved.scan_id
            self.members = {member.description.name: member for member in saved.members}
        return bool(saved)

    def _keep_valid(self, descriptions: dict[str, Description]) -> None:
        for name, member in list(self.members.items()):
            same = name in descriptions and descriptions[name].uuid == member.description.uuid
            if same:
                member.description = descriptions[name]
            if not same or member.needs_new_layout(self._name.spec):
                self._discard(name)

    def _discard(self, collection: str) -> None:
        self.members.pop(collection).contents.release()

    async def _scan(self, descriptions: Sequence[Description], feed: ChangeFeed, since: int) -> None:
        started = time.monotonic()
        self._scan_id = max(self._scan_id + 1, time.time_ns())
        parts = []
        for description in descriptions:
            collection = self._database[description.name]
            async with self._scanner.surveys:
                size = await estimate(collection)
                layout = await choose_layout(collection, description, self._name.spec, size)
            parts.append(CollectionScan(collection, size, PartitionSummaries(self._kind, layout, self._budget)))
        self.scan = SummaryScan(str(self._name), parts, feed.scan_concern(since))
        try:
            await self._scanner.run(self.scan)
        except BaseException:
            for part in parts:
                part.contents.release()
            raise
        finally:
            self.scan = None
        for description, part in zip(descriptions, parts, strict=True):
            member = TrackedCollection(description, part.contents, since, part.documents, part.documents)
            self.members[description.name] = member
        self.scans += 1
        self.scan_seconds = time.monotonic() - started
        documents = sum(part.documents for part in parts)
        seconds = round(self.scan_seconds, 3)
        _log.info("scanned", extra={"namespace": str(self._name), "documents": documents, "seconds": seconds})

    async def _raise_floor(self, feed: ChangeFeed) -> None:
        self.floor = await feed.now()
        self.bookmark = self.bookmark._replace(reached=max(self.bookmark.reached, self.floor))

    async def apply(self, batch: Batch, feed: ChangeFeed) -> bool:
        """Moves the bookmark past a batch. False asks for `synchronise`, which makes the feed repeat the batch."""
        changes = [change for change in batch.changes if change.position > self.bookmark.complete]
        if not all([self._admits(change) for change in changes]):  # noqa: C419 (each may discard a member)
            return False
        if changes:
            self._snapshot = None
            self._changed_at = max(self._changed_at, *(change.position for change in changes))
        await self._add_changes(changes)
        complete = max(batch.complete, self.bookmark.complete)
        if complete > self.bookmark.complete:
            for member in self.members.values():
                if member.updated:
                    await self._read_updated(member, feed, complete)
        self.advance_past(batch, feed)
        return not (changes and any(member.needs_new_layout(self._name.spec) for member in self.members.values()))

    @property
    def has_updates_to_read(self) -> bool:
        return any(member.updated for member in self.members.values())

    def advance_past(self, batch: Batch, feed: ChangeFeed) -> None:
        """Moves the bookmark past a batch whose documents, if any, have been added."""
        _, complete, reached = self.bookmark
        self.bookmark = Bookmark(feed.origin, max(batch.complete, complete), max(batch.reached, reached))

    def _admits(self, change: Change) -> bool:
        """Whether the list of members and their descriptions survive a change."""
        if change.effect in (Effect.REPLACED, Effect.UNKNOWN):
            names = list(self.members) if change.collection is None else [change.collection]
            if lost := [name for name in names if name in self.members and change.position > self.members[name].since]:
                self.needs_rescan |= change.effect is Effect.UNKNOWN
                for name in lost:
                    self._discard(name)
                return False
        elif change.effect is not Effect.ALTERED and change.collection in self.members:
            return True
        return change.position <= self._listed_at

    async def _add_changes(self, changes: Sequence[Change]) -> None:
        documents: defaultdict[str, list[bytes]] = defaultdict(list)
        for change in changes:
            member = self.members.get(change.collection or "")
            if member is None or change.position <= member.since:
                continue
            self._changed()
            member.documents += change.documents
            if change.effect is Effect.UPDATED:
                member.updated[change.data] = change.position
            elif change.data:
                documents[member.description.name].append(change.data)
        for name, raw in documents.items():
            for group in _groups(raw):
                await _add(self.members[name], b"".join(group))

    async def _read_updated(self, member: TrackedCollection, feed: ChangeFeed, position: int) -> None:
        self._changed()
        snapshot_time = feed.snapshot_time(position)
        try:
            exact = {"level": "snapshot", "atClusterTime": snapshot_time}
            await self._look_up(member, exact if snapshot_time else feed.scan_concern(position))
        except OperationFailure as error:
            if error.code not in NO_SNAPSHOT:
                raise
            # The snapshot is gone, so read the latest versions, and publish nothing until the feed has caught up.
            await self._look_up(member, feed.scan_concern(position))
            await self._raise_floor(feed)
        member.updated = {key: latest for key, latest in member.updated.items() if latest > position}

    async def _look_up(self, member: TrackedCollection, read_concern: Document) -> None:
        collection = self._database[member.description.name]
        if self._database.client.topology_description.topology_type_name == "ReplicaSetNoPrimary":
            collection = collection.with_options(read_preference=ReadPreference.PRIMARY_PREFERRED)
        for keys in _groups(list(member.updated)):
            pipeline = [{"$match": {"$or": [RawBSONDocument(key) for key in keys]}}]
            if len(keys) <= _FEW:
                await _add(member, await read_few(collection, pipeline, readConcern=read_concern))
            else:
                await read_batches(collection, pipeline, partial(_add, member), readConcern=read_concern)

    def _changed(self) -> None:
        self._snapshot = None
        self.unsaved = True

    def snapshot(self, feed: ChangeFeed) -> SummarySnapshot | None:
        if self.bookmark.complete < self.floor:
            return None
        cluster_time = feed.snapshot_time(self.bookmark.complete)
        # A change that arrived ahead of the bookmark is not in the last snapshot, so the next needs a new revision.
        if self._snapshot is None or (
            self._snapshot.cluster_time != cluster_time and self._published_at < self._changed_at
        ):
            self._snapshot = self._new_snapshot()
        if self._snapshot.cluster_time != cluster_time:
            since = feed.snapshot_time(min(self.bookmark.complete, max(self.floor, self._changed_at)))
            self._snapshot = dataclasses.replace(
                self._snapshot, cluster_time=cluster_time, unchanged_since=since, gossip=feed.gossip
            )
        self._published_at = self.bookmark.complete
        return self._snapshot

    def _new_snapshot(self) -> SummarySnapshot:
        members = [member for _, member in sorted(self.members.items())]
        virtual = self._name.is_virtual
        summaries = [summary for member in members for summary in member.contents.summaries]
        if len(summaries) != 1 and self._union.version != version_of(summaries):
            self._union = Union(summaries)
        descriptions = [member.description for member in members]
        indexes = descriptions[0].indexes if members else ()
        return SummarySnapshot(
            summary=summaries[0] if len(summaries) == 1 else self._union,
            partitions=tuple(each for member in members for each in member.partitions(named_by_collection=virtual)),
            partitioning="collections" if virtual else members[0].contents.layout.partitioning,
            chosen=self._name.spec is None,
            collation_sensitive=any(member.contents.layout.collation_sensitive for member in members),
            cluster_time=None,
            collation=next((each.collation for each in descriptions if each.collation), None),
            indexes=tuple(index for index in indexes if all(index in each.indexes for each in descriptions)),
            documents=sum(max(0, member.documents) for member in members),
        )


async def _add(member: TrackedCollection, batch: bytes) -> None:
    if len(batch) <= _INLINE_BYTES:
        member.contents.add_raw(batch)
    else:
        await in_thread(member.contents.add_raw, batch)


def _groups(items: Sequence[bytes]) -> Iterator[list[bytes]]:
    """Runs of items that are few enough, and small enough, for one step."""
    group: list[bytes] = []
    size = 0
    for item in items:
        if group and (len(group) == _GROUP_SIZE or size + len(item) > _GROUP_BYTES):
            yield group
            group, size = [], 0
        group.append(item)
        size += len(item)
    if group:
        yield group
