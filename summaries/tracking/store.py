"""Summaries on disk: one gzipped BSON document per name, replaced atomically and readable by its owner only.

Nothing here is needed for a right answer, so a file that cannot be read or written is logged and done without.
"""

import asyncio
import contextlib
import fcntl
import gzip
import hashlib
import json
import logging
import os
import tempfile
import time
import uuid
import zlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Final, NamedTuple

import bson
from bson.errors import BSONError

from summaries.base.documents import LENIENT
from summaries.base.snapshot import Document
from summaries.changes.feed import Bookmark
from summaries.partitions.contents import PartitionSummaries
from summaries.partitions.layouts import restore_layout
from summaries.scanning.survey import Description, Name
from summaries.structures.growing import Allowance
from summaries.tracking.tracked_collection import TrackedCollection

FORMAT: Final = 1
_ABANDONED_SECONDS: Final = 3600
_LOCK_RETRY_SECONDS: Final = 0.05
_DAMAGE: Final = (OSError, EOFError, zlib.error, BSONError, ValueError, LookupError, TypeError, AttributeError)

_log = logging.getLogger(__name__)


class Saved(NamedTuple):
    bookmark: Bookmark
    members: list[TrackedCollection]
    scan_id: int
    """When the latest scan began, in nanoseconds. A greater number means a newer scan."""


class Store:
    def __init__(self, state_dir: Path, kind: str) -> None:
        self._folder = state_dir / "summaries"
        self._handover = self._folder / "clean-shutdown"
        self._run_lock = _RunLock(self._folder / "runs.lock")
        self._kind = kind
        self._scan_locks: int | None = None

    def path(self, name: Name) -> Path:
        return self._folder / f"{hashlib.sha256(str(name).encode()).hexdigest()[:32]}.summary"

    def save(self, name: Name, saved: Saved) -> None:
        stored = {"for": self._identity(name), "bookmark": list(saved.bookmark), "edition": saved.scan_id}
        self._write(self.path(name), stored | {"members": list(map(_stored, saved.members))})

    def load(self, name: Name, budget: Allowance, newer_than: int) -> Saved | None:
        """The stored summaries, without indexes or options. The caller must check that they are of this server."""
        try:
            stored = self._read(self.path(name))
            if stored is None or stored["for"] != self._identity(name) or stored.get("edition", 0) <= newer_than:
                return None
            members = [self._member(each, budget) for each in stored["members"]]
            return Saved(Bookmark(*stored["bookmark"]), members, stored.get("edition", 0))
        except _DAMAGE as error:
            _log.warning("stored summary is damaged: rebuilding", extra={"namespace": str(name), "reason": repr(error)})
            return None

    @contextlib.asynccontextmanager
    async def scan_lock(self, name: Name) -> AsyncIterator[None]:
        """Of the processes that share the folder, one scans a name at a time. The others can then load its result."""
        byte = int(self.path(name).stem[:7], 16)
        with contextlib.suppress(OSError):
            while not self._lock(byte, fcntl.LOCK_EX | fcntl.LOCK_NB):  # noqa: ASYNC110 (no event tells of a free lock)
                await asyncio.sleep(_LOCK_RETRY_SECONDS)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                self._lock(byte, fcntl.LOCK_UN)

    def _lock(self, byte: int, operation: int) -> bool:
        if self._scan_locks is None:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._scan_locks = os.open(self._folder / "scans.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.lockf(self._scan_locks, operation, 1, byte)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def remove(self, name: Name) -> None:
        with contextlib.suppress(OSError):
            self.path(name).unlink()

    def take_handover(self) -> Document | None:
        """Starts a run, and returns what the last clean shutdown stored.

        The file is removed, in case this run crashes.
        """
        with contextlib.suppress(*_DAMAGE):
            self._run_lock.enter()
        with contextlib.suppress(*_DAMAGE):
            stored = self._read(self._handover)
            self._handover.unlink()
            _sync_folder(self._folder)
            return stored
        return None

    def leave_handover(self, handover: Document | None) -> None:
        """Ends a run. It leaves nothing if another run shared the folder, since that one may have relayed writes."""
        if handover is not None and self._run_lock.was_alone():
            self._write(self._handover, handover)
        self._run_lock.leave()
        if self._scan_locks is not None:
            os.close(self._scan_locks)
            self._scan_locks = None

    def remove_abandoned(self) -> None:
        """Removes the temporary files of saves that were killed."""
        with contextlib.suppress(OSError):
            for path in self._folder.glob("*.partial"):
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()

    def _identity(self, name: Name) -> list[str]:
        return [str(name), self._kind, str(name.spec or "")]

    def _member(self, stored: Document, budget: Allowance) -> TrackedCollection:
        contents = PartitionSummaries(self._kind, restore_layout(*stored["layout"]), budget)
        for summary, state in zip(contents.summaries, stored["summaries"], strict=True):
            summary.merge(json.loads(state))
        description = Description(stored["name"], stored["uuid"], capped=False, collation=None, indexes=())
        return TrackedCollection(description, contents, stored["since"], stored["scanned"], stored["documents"])

    def _read(self, path: Path) -> Document | None:
        try:
            stored = bson.decode(gzip.decompress(path.read_bytes()), LENIENT)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return stored if stored["format"] == FORMAT else None

    def _write(self, path: Path, document: Document) -> None:
        data = gzip.compress(bson.encode({"format": FORMAT, **document}), compresslevel=1)
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor, temporary = tempfile.mkstemp(".partial", dir=self._folder)
            try:
                with open(descriptor, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(descriptor)
                os.replace(temporary, path)
            finally:
                Path(temporary).unlink(missing_ok=True)
        except OSError as error:
            _log.warning("cannot store summaries", extra={"folder": str(self._folder), "reason": error.strerror})


class _RunLock:
    """Detects other runs in the same folder: each holds a shared lock on one file, and writes its token there."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._token = uuid.uuid4().bytes
        self._entered_alone = False

    def enter(self) -> None:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        os.pwrite(self._descriptor, self._token, 0)
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._entered_alone = True
        fcntl.flock(self._descriptor, fcntl.LOCK_SH)

    def was_alone(self) -> bool:
        if self._descriptor is None or not self._entered_alone:
            return False
        return os.pread(self._descriptor, len(self._token), 0) == self._token

    def leave(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _stored(member: TrackedCollection) -> Document:
    layout = member.contents.layout
    return {
        "name": member.description.name,
        "uuid": member.description.uuid,
        "since": member.since,
        "scanned": member.scanned,
        "documents": member.documents,
        "layout": [layout.partitioning, layout.arguments()],
        # JSON, since keys and prefixes need not be valid UTF-8.
        "summaries": [json.dumps(summary.state(), separators=(",", ":")) for summary in member.contents.summaries],
    }


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
