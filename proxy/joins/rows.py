"""The raw BSON documents that go into an engine, and those that come out."""

from collections.abc import Iterable, Sequence
from typing import Final

import bson

from proxy.base.errors import Code
from proxy.mongo.raw import DOCUMENT
from proxy.wire.frames import INT32
from rewriting.joins import StoredTable
from rewriting.joins.formulas.terms import Constant

UNKNOWN_KIND: Final = DOCUMENT
"""The BSON type that stands for an unknown individual in a fact. No mapping gives a subdocument, so it is free."""
FRAME_BYTES: Final = 5
"""The length before a document's fields, and the zero after them."""
_MAX_DOCUMENT_BYTES: Final = 16 * 2**20


def constant_row(values: Sequence[object]) -> bytes:
    return bson.encode({f"c{place}": value for place, value in enumerate(values)})


def fact_rows(table: StoredTable) -> list[bytes]:
    return [
        constant_row([term.value if isinstance(term, Constant) else {"unknown": str(term)} for term in fact])
        for fact in table.facts
    ]


def answer_documents(answers: Iterable[bytes]) -> list[bytes]:
    """Turns each answer's encoded fields into a BSON document."""
    documents = [b"%b%b\0" % (INT32.pack(len(fields) + FRAME_BYTES), fields) for fields in answers]
    if any(len(document) > _MAX_DOCUMENT_BYTES for document in documents):
        raise Code.BSONObjectTooLarge.error("an answer is larger than a document may be (16 MiB)")
    return documents


def split_batch(batch: bytes) -> list[bytes]:
    """The documents that a driver's raw batch holds end to end."""
    documents, start = [], 0
    while start < len(batch):
        end = start + INT32.unpack_from(batch, start)[0]
        documents.append(batch[start:end])
        start = end
    return documents
