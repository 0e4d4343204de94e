"""Lenient decoding: a summary must cover whatever MongoDB stores, invalid UTF-8 included."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, Final

import bson
from bson import CodecOptions, DatetimeConversion, DBRef
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument

Decoded = dict[str, Any]

# Escaping keeps distinct invalid strings distinct, and apart from every valid one.
LENIENT: Final[CodecOptions[Decoded]] = CodecOptions(
    datetime_conversion=DatetimeConversion.DATETIME_AUTO, unicode_decode_error_handler="surrogateescape"
)
RAW: Final[CodecOptions[RawBSONDocument]] = LENIENT.with_options(document_class=RawBSONDocument)


def decode_batch(batch: bytes) -> tuple[list[Decoded], int]:
    """The documents in concatenated BSON, and how many more could not be decoded."""
    try:
        return bson.decode_all(batch, LENIENT), 0
    except BSONError:
        documents, unreadable = [], 0
        for raw in _split(batch):
            try:
                documents.append(bson.decode(raw, LENIENT))
            except BSONError:
                unreadable += 1
        return documents, unreadable


def _split(batch: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(batch):
        end = start + max(5, int.from_bytes(batch[start : start + 4], "little"))
        yield batch[start:end]
        start = end


def as_subdocument(value: object) -> Decoded | None:
    """The keys and values of anything that is stored as a subdocument."""
    if isinstance(value, DBRef):
        # Decoding forgets a null `$db`.
        return {"$db": None, **value.as_doc()}
    return dict(value) if isinstance(value, Mapping) else None


def subdocuments(values: Sequence[Any]) -> list[Decoded]:
    """The subdocuments among some keys' values and the elements of their arrays."""
    found = []
    for value in values:
        for member in value if type(value) is list else (value,):
            if type(member) is dict:
                found.append(member)
            elif type(member) is not str and (subdocument := as_subdocument(member)) is not None:
                found.append(subdocument)
    return found


def columns_of(documents: Sequence[Decoded]) -> Mapping[str, Sequence[Any]]:
    """The values of each key, in no particular order."""
    if len(set(map(len, documents))) == 1 and (whole := _transposed(documents)):
        return whole
    # Documents with the same number of keys mostly have the same keys, so transpose each such group at once.
    by_size: defaultdict[int, list[Decoded]] = defaultdict(list)
    for document in documents:
        by_size[len(document)].append(document)
    columns: defaultdict[str, list[Any]] = defaultdict(list)
    for group in by_size.values():
        if transposed := _transposed(group):
            for key, column in transposed.items():
                columns[key] += column
        else:
            for document in group:
                for key, value in document.items():
                    columns[key].append(value)
    return columns


def _transposed(documents: Sequence[Decoded]) -> dict[str, Sequence[Any]] | None:
    """The columns of documents of one size, gathered in C. None if their keys differ, or there is little to gain."""
    first = documents[0]
    if len(first) < 2 or len(documents) < 3:
        return None
    try:
        return dict(zip(first, zip(*map(itemgetter(*first), documents), strict=True), strict=True))
    except KeyError:
        return None


def is_valid_text(text: str) -> bool:
    """Whether a decoded string was valid UTF-8."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True
