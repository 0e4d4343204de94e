"""The documents as they were, in a collection beside their own. Format 1 is

    {_id: {id: ITS _ID, became: SHA-256 OF ITS MIGRATED BYTES}, format: 1, at: DATE, original: THE DOCUMENT}

An original says "a document with exactly those bytes came from this one". That is true whether or not the change was
then made, so a kill leaves nothing to repair, and a document that is migrated twice has a chain of two.
"""

import datetime
import hashlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, Final, NamedTuple

from bson.raw_bson import RawBSONDocument
from pymongo import ReplaceOne
from pymongo.errors import BulkWriteError, DocumentTooLarge

from proxy.base.errors import UserError
from proxy.indexes.commands import ORIGINALS_PREFIX, ORIGINALS_SUFFIX
from proxy.migrating.guards import among, key_of, refusals_in
from proxy.migrating.paging import RawCollection, batched, durably, listed, persistently, run
from proxy.mongo import raw

FORMAT: Final = 1

_LONGEST_NAMESPACE: Final = 235


class Original(NamedTuple):
    document: RawBSONDocument
    became: bytes
    """The digest of its current form."""

    @property
    def key(self) -> dict[str, Any]:
        return {"id": self.document["_id"], "became": self.became}


def digest(document: RawBSONDocument) -> bytes:
    return hashlib.sha256(raw.bytes_of(document)).digest()


def holds_originals(collection: str) -> bool:
    return collection.startswith(ORIGINALS_PREFIX) and collection.endswith(ORIGINALS_SUFFIX)


class Originals:
    def __init__(self, of: RawCollection) -> None:
        name = ORIGINALS_PREFIX + of.name + ORIGINALS_SUFFIX
        if len(f"{of.database.name}.{name}".encode()) > _LONGEST_NAMESPACE:
            name = ORIGINALS_PREFIX + hashlib.sha256(of.name.encode()).hexdigest()[:16] + ORIGINALS_SUFFIX
        self._collection = durably(of.database[name])
        self.namespace = self._collection.full_name

    def count(self) -> int:
        return persistently(self._collection.estimated_document_count)

    def require_known_format(self) -> None:
        if other := persistently(lambda: self._collection.find_one({"format": {"$ne": FORMAT}}, {"format": 1})):
            raise UserError(
                f"{self.namespace} holds originals in format {other.get('format')}, and this release reads {FORMAT}: "
                "use the release that wrote them, or --discard them"
            )

    def keep(self, originals: Sequence[Original]) -> dict[int, str]:
        """Returns why each that could not be kept was not, by its number."""
        common = {"format": FORMAT, "at": datetime.datetime.now(datetime.UTC)}
        requests: list[ReplaceOne[Any]] = [
            ReplaceOne({"_id": {"$eq": each.key}}, {"_id": each.key, **common, "original": each.document}, upsert=True)
            for each in originals
        ]
        try:
            persistently(lambda: self._collection.bulk_write(requests, ordered=False))
        except BulkWriteError as error:
            return {number: f"its original cannot be kept: {reason}" for number, reason in refusals_in(error).items()}
        except DocumentTooLarge:
            return dict.fromkeys(range(len(originals)), "its original is too large to keep")
        return {}

    def forget(self, originals: Sequence[Original]) -> None:
        if originals:
            persistently(lambda: self._collection.delete_many(among([each.key for each in originals])))

    def batches(self, documents: int) -> Iterator[list[Original]]:
        """All the originals of one document are in the same batch."""
        groups = (
            list(same) for _, same in groupby(listed(self._collection, documents), lambda at: key_of(at.id["id"]))
        )
        for batch in batched(((group, sum(each.size for each in group)) for group in groups), documents):
            found = run(self._collection, [{"$match": among([each.id for group in batch for each in group])}])
            yield [Original(each["original"], each["_id"]["became"]) for each in found]

    def discard(self) -> None:
        persistently(self._collection.drop)
