"""Text as people really save it: with a byte-order mark, in UTF-16 or Windows-1252, with any line ending.

Nothing is ever replaced by a placeholder. Whether bytes are Windows-1252 is judged for each line or record, since the
first accent may come anywhere, and files get concatenated. Bytes that fit no reading raise `UnicodeError`.
"""

import codecs
import io
import re
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Final, TextIO

from proxy.base.errors import UserError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

ByteStream = IO[bytes] | io.BufferedIOBase

pinned: Final[dict[str, bytes]] = {}
"""Contents that `read_text` takes in place of what these files hold now, so that all worker processes read the same."""

_SAMPLE_BYTES: Final = 64 * 1024
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MARK_UNDECODABLE: Final = "mongoreason-mark-undecodable"
_UNDECODED: Final = re.compile("[\ud800-\udfff]")
# Four non-ASCII bytes in a row suggest Cyrillic or Chinese. In Windows-1252, accents stand among plain letters.
_OTHER_CODE_PAGE: Final = re.compile("([\udc80-\udcff])(?!\\1)[\udc80-\udcff]{3}")
_DECODED_BEYOND_ASCII: Final = re.compile("[^\0-\x7f\ud800-\udfff]")
_BEFORE_COMMENT: Final = re.compile(r"""(?:"(?:[^"\\]|\\.)*+"|'[^']*+'|/(?:[^/\\]|\\.)++/|[^#%])*+""")


class TextStream:
    """A binary stream, decoded as it is read. What could not be decoded stands as lone surrogates, for `repair`.

    The stream need not be seekable, and stays the caller's to close.
    """

    def __init__(self, stream: ByteStream) -> None:
        sample, whole = look_ahead(stream, _SAMPLE_BYTES)
        encoding = _choose_encoding(sample)
        self._encoding_is_known = encoding != "utf-8"
        errors = _MARK_UNDECODABLE if self._encoding_is_known else "surrogateescape"
        self.read = io.TextIOWrapper(whole, encoding, errors).read

    def repair(self, piece: str) -> str | None:
        """A line or a record read as Windows-1252, or None if it needs no repair. Raises `UnicodeError`."""
        if piece.isascii() or not _UNDECODED.search(piece):
            return None
        if self._encoding_is_known:
            raise UnicodeError("it has bytes that are not valid in the file's encoding")
        if _DECODED_BEYOND_ASCII.search(piece):
            raise UnicodeError("it mixes UTF-8 with bytes that are not UTF-8: convert the file to UTF-8")
        if not _OTHER_CODE_PAGE.search(piece):
            with suppress(UnicodeError):
                return piece.encode("ascii", "surrogateescape").decode("cp1252")
        raise UnicodeError("it is neither UTF-8 nor Windows-1252: convert the file to UTF-8")


def read_text(path: Path | str) -> str:
    """A whole file of rules or settings, with "\\n" line ends. Raises `UserError` if it cannot be read."""
    try:
        with io.BytesIO(pinned[str(path)]) if str(path) in pinned else open(path, "rb") as stream:
            return open_text(stream).read()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise UserError(f"cannot read {path}: it is not UTF-8, UTF-16 or Windows-1252 text ({error})") from error


def open_text(stream: ByteStream) -> TextIO:
    """The whole of a stream, repaired line by line."""
    text = TextStream(stream)
    lines = text.read().split("\n")
    for number, line in enumerate(lines):
        try:
            lines[number] = _repaired_line(text, line) if _UNDECODED.search(line) else line
        except UnicodeError as error:
            raise UnicodeError(f"line {number + 1}: {error}") from None
    return io.StringIO("\n".join(lines))


def _repaired_line(text: TextStream, line: str) -> str:
    """Repairs a line's comment one byte at a time, so that a comment in another code page does not fail the file."""
    statement = _BEFORE_COMMENT.match(line)
    assert statement
    pieces = [statement[0], *line[statement.end() :]]
    return "".join(text.repair(piece) or piece for piece in pieces)


def look_ahead(stream: ByteStream, size: int) -> tuple[bytes, io.BufferedReader]:
    """The first bytes of a stream, and a stream that still begins with them."""
    sample = b""
    while len(sample) < size and (more := stream.read(size - len(sample))):
        sample += more
    return sample, io.BufferedReader(_Rejoined(sample, stream), _SAMPLE_BYTES)


def _choose_encoding(sample: bytes) -> str:
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    # In UTF-16 every second byte of ASCII punctuation is zero. A stray zero in other text is too rare to count.
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) * 20 > len(sample):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _mark_undecodable(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "\udc00", error.end


codecs.register_error(_MARK_UNDECODABLE, _mark_undecodable)


class _Rejoined(io.RawIOBase):
    """The sample that was taken from a stream, followed by the rest of it."""

    def __init__(self, sample: bytes, rest: ByteStream) -> None:
        self._sample = io.BytesIO(sample)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._sample.read(len(view)) or self._rest.read(len(view))
        view[: len(data)] = data
        return len(data)
