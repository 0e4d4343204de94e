"""Where results wait for their client: in memory under one budget, or in a temporary file."""

import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Final, NamedTuple

from proxy.base.errors import Code

_MAX_SPOOL_BYTES: Final = 4 * 2**30
_SPARED_DISK_BYTES: Final = 2**30


@dataclass
class Buffers:
    """The bytes that all cursors hold in memory."""

    limit: int
    make_room: Callable[[], bool] = lambda: False
    """Moves an idle cursor's results to disk. False if there is no such cursor."""
    used: int = 0

    @property
    def roomy(self) -> bool:
        """Reading ahead stops at half of the limit, which keeps the rest for batches that a client is waiting for."""
        return self.used < self.limit // 2

    def claim(self, size: int) -> None:
        while self.used + size >= self.limit // 2 and self.make_room():
            pass
        if self.used + size > self.limit:
            raise Code.ExceededMemoryLimit.error(f"merged cursors would pass --max-buffered-bytes ({self.limit})")
        self.used += size


class Extent(NamedTuple):
    offset: int
    size: int


class Spool:
    """One cursor's file. It has no name, so nobody else can open it, and it goes with the process."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._end = 0
        self._unread = 0

    def write(self, data: bytes) -> Extent | None:
        """None if the disk has no room for it."""
        try:
            free = shutil.disk_usage(tempfile.gettempdir()).free
            if self._end + len(data) > _MAX_SPOOL_BYTES or free - len(data) < _SPARED_DISK_BYTES:
                return None
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            if os.pwrite(self._file.fileno(), data, self._end) != len(data):
                return None
        except OSError:
            return None
        self._end += len(data)
        self._unread += 1
        return Extent(self._end - len(data), len(data))

    def read(self, extent: Extent) -> bytes:
        """An extent may be read only once, since the file's space is reused when all have been."""
        assert self._file is not None
        data = os.pread(self._file.fileno(), extent.size, extent.offset)
        self._unread -= 1
        if not self._unread:
            self._end = 0
        return data

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
