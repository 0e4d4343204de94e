"""Opening a data file, gzipped or not, so that damage costs only the records that it touches."""

import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Final

from proxy.base.errors import UserError
from proxy.base.text_files import look_ahead
from proxy.loading.dumps import HEAD_BYTES, begins_with_id, recognise_dump
from proxy.loading.tables import SAMPLE_BYTES, refuse_table

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

STANDARD_INPUT: Final = "-"

_GZIP: Final = b"\x1f\x8b"
_OTHER_ARCHIVES: Final = {b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_MONGODUMP_ARCHIVE: Final = b"\x6d\xe2\x99\x81"


class Source:
    """A file's bytes, unpacked."""

    def __init__(self, name: str, file: io.BufferedReader) -> None:
        head, whole = look_ahead(file, HEAD_BYTES)
        # A dump begins with a length, which can look like the mark of an archive.
        head = b"" if begins_with_id(head) else head
        if archive := next((kind for mark, kind in _OTHER_ARCHIVES.items() if head.startswith(mark)), None):
            raise UserError(f"{name} is a {archive} archive: unpack it, or use gzip")
        self.name = name
        self._file = file
        self._unpacked = _UntilDamaged(gzip.GzipFile(fileobj=whole) if head.startswith(_GZIP) else whole)
        head, whole = look_ahead(io.BufferedReader(self._unpacked), len(_MONGODUMP_ARCHIVE))
        if head == _MONGODUMP_ARCHIVE:
            raise UserError(f"{name} is a mongodump archive: use mongorestore, or dump without --archive")
        self.is_dump, self.stream = recognise_dump(whole)
        if not self.is_dump:
            sample, self.stream = look_ahead(self.stream, SAMPLE_BYTES)
            refuse_table(name, sample)

    @property
    def bytes_read(self) -> int:
        return self._file.tell() if self._file.seekable() else 0

    @property
    def damage(self) -> str | None:
        """Why the bytes ended early, once they have."""
        return self._unpacked.damage


@contextmanager
def open_source(name: str) -> Iterator[Source]:
    with nullcontext(sys.stdin.buffer) if name == STANDARD_INPUT else open(name, "rb") as file:
        assert isinstance(file, io.BufferedReader)
        yield Source(name, file)


class _UntilDamaged(io.RawIOBase):
    """Reports damaged gzip data as the end of the file. An exception would also lose the good text in the buffers."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream = stream
        self.damage: str | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        try:
            return 0 if self.damage else self._stream.readinto1(buffer)
        except EOFError:
            self.damage = "the gzip data is cut short"
        except (gzip.BadGzipFile, zlib.error) as error:
            self.damage = f"the gzip data is damaged, and what was read of it may be too ({error})"
        return 0
