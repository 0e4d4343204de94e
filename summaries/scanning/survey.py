"""What MongoDB can say about a collection without a scan of ours, and the layout that follows from it."""

import datetime
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final

from bson import Binary, Int64, ObjectId
from bson.binary import OLD_BINARY_SUBTYPE
from pymongo import AsyncMongoClient, ReadPreference
from pymongo.asynchronous.collection import AsyncCollection
from pymongo.asynchronous.database import AsyncDatabase
from pymongo.errors import OperationFailure
from pymongo.read_concern import ReadConcern

from rewriting.base.globs import glob_pattern
from rewriting.logic.order import order_key
from summaries.base.batches import read_batches
from summaries.base.codes import ServerCode, is_denied
from summaries.base.documents import LENIENT, Decoded, decode_batch, is_valid_text
from summaries.base.options import DEFAULT_SHAPE_DEPTH, PartitionSpec
from summaries.base.snapshot import Document
from summaries.base.threads import cores
from summaries.partitions.layouts import FieldLayout, Layout, RangeLayout, ShapeLayout
from summaries.partitions.shapes import choose_groups, indexed_groups

SMALL_COLLECTION: Final = 20_000
"""Below this many documents, partitions cost more than they save."""
MAX_FIELD_VALUES: Final = 63
_MAX_AUTOMATIC_RANGES: Final = 16
_ID_SAMPLE: Final = 1_000
_LONGEST_VALUE: Final = 256
_INTERNAL: Final = ("system.", "tmp.agg_out.", "tmp.mr.")


def database_on(client: AsyncMongoClient[Any], name: str) -> AsyncDatabase[Decoded]:
    """The database on the primary, whatever the upstream URI prefers."""
    return client.get_database(name, LENIENT, ReadPreference.PRIMARY, read_concern=ReadConcern())


@dataclass(frozen=True)
class Name:
    """A name that queries use: one collection, or those that match a glob."""

    database: str
    collection: str
    spec: PartitionSpec | None

    def __str__(self) -> str:
        return f"{self.database}.{self.collection}"

    @property
    def is_virtual(self) -> bool:
        return self.spec is not None and self.spec.partitioning == "collections"

    @cached_property
    def pattern(self) -> str:
        """A regular expression for the names of its real collections, which Python and MongoDB read alike."""
        if self.spec is None or not self.is_virtual:
            return rf"^{re.escape(self.collection)}$"
        glob = glob_pattern(self.spec.text, question_mark=True)
        return rf"^(?!{'|'.join(map(re.escape, _INTERNAL))}){glob}"

    def includes(self, collection: str) -> bool:
        return bool(re.fullmatch(self.pattern, collection)) if self.is_virtual else collection == self.collection


@dataclass(frozen=True, slots=True)
class Description:
    name: str
    uuid: bytes
    capped: bool
    collation: Document | None
    indexes: tuple[Document, ...]
    shard_key: Document | None = None


async def list_members(database: AsyncDatabase[Decoded], name: Name) -> list[Decoded]:
    """The `listCollections` entries of a name's collections and views, in order."""
    wanted = {"$regex": name.pattern} if name.is_virtual else name.collection
    entries = await (await database.list_collections(filter={"name": wanted})).to_list()
    return sorted((dict(entry) for entry in entries if name.includes(entry["name"])), key=lambda entry: entry["name"])


async def describe(database: AsyncDatabase[Decoded], entry: Decoded) -> Description:
    """A view or a time series has a collation and nothing more."""
    name, options = entry["name"], entry.get("options", {})
    if entry["type"] != "collection":
        return Description(name, b"", False, options.get("collation"), ())
    indexes, key = await usable_indexes(database[name]), await _shard_key(database[name])
    uuid, capped = bytes(entry["info"]["uuid"]), bool(options.get("capped"))
    return Description(name, uuid, capped, options.get("collation"), indexes, key)


async def _shard_key(collection: AsyncCollection[Any]) -> Document | None:
    """None also for an account that may not read the `config` database."""
    client = collection.database.client
    if not any(server.server_type_name == "Mongos" for server in client.topology_description.known_servers):
        return None
    sharded = {"_id": collection.full_name, "unsplittable": {"$ne": True}}
    try:
        entry = await database_on(client, "config").collections.find_one(sharded)
    except OperationFailure as error:
        if is_denied(error):
            return None
        raise
    key: Document | None = entry and entry["key"]
    return key


async def usable_indexes(collection: AsyncCollection[Any]) -> tuple[Document, ...]:
    """The indexes that a hint may name: neither hidden nor still being built."""
    try:
        reply = await collection.database.command("listIndexes", collection.name, includeBuildUUIDs=True)
    except OperationFailure as error:
        if error.code == ServerCode.NamespaceNotFound:
            return ()
        raise
    return tuple(each for each in reply["cursor"]["firstBatch"] if "buildUUID" not in each and not each.get("hidden"))


@dataclass(frozen=True, slots=True)
class Estimate:
    documents: int
    document_bytes: float
    ids: list[Any]
    """Distinct sampled `_id`s of the commonest type, in order."""

    @property
    def total_bytes(self) -> float:
        return self.documents * self.document_bytes

    def bounds(self, ranges: int) -> list[Any]:
        """Where to cut the `_id`s into about equal ranges."""
        positions = {len(self.ids) * cut // ranges for cut in range(1, ranges)} - {0}
        return [self.ids[position] for position in sorted(positions)]


async def estimate(collection: AsyncCollection[Decoded], *, divisible: bool = True) -> Estimate:
    """A view is not `divisible` by `_id`, which may be an array there, and has no index."""
    sizes = {"$project": {"bytes": {"$bsonSize": "$$ROOT"}}}
    documents = await collection.estimated_document_count()
    sampling = {"$sample": {"size": _ID_SAMPLE}}
    # MongoDB draws a large share of a collection by sorting it, which should not carry whole documents.
    sample = await _aggregate(collection, [sampling, sizes] if documents > 25 * _ID_SAMPLE else [sizes, sampling])
    by_type: defaultdict[int, dict[Any, Any]] = defaultdict(dict)
    for each in sample:
        if divisible and _compares_plainly(each.get("_id")):
            key = order_key(each["_id"])
            by_type[key[0]][key] = each["_id"]
    ids: dict[Any, Any] = max(by_type.values(), key=len, default={})
    mean_bytes = sum(each["bytes"] for each in sample) / len(sample) if sample else 1.0
    return Estimate(documents, mean_bytes, [ids[key] for key in sorted(ids)])


async def choose_layout(
    collection: AsyncCollection[Decoded], description: Description, spec: PartitionSpec | None, size: Estimate
) -> Layout:
    layout = await _layout_for(collection, description, spec, size)
    # Under a default collation, MongoDB would assign strings to other partitions than the summaries did.
    return Layout() if layout.collation_sensitive and description.collation else layout


async def _layout_for(
    collection: AsyncCollection[Decoded], description: Description, spec: PartitionSpec | None, size: Estimate
) -> Layout:
    if description.capped:  # Readers of a capped collection count on its order.
        return Layout()
    if groups := indexed_shape(description, spec):
        return ShapeLayout(groups)
    if spec is None and description.shard_key is None:
        # These ranges are for parallelism. One summary for all saves memory, and a rewriting per range.
        bounds = size.bounds(min(cores(), _MAX_AUTOMATIC_RANGES)) if size.documents >= SMALL_COLLECTION else []
        return RangeLayout(bounds, shared=True) if bounds else Layout()
    if spec is None:  # mongos reads its shards in parallel already.
        return Layout()
    if spec.partitioning == "range" and (bounds := size.bounds(spec.number or max(2, cores()))):
        return RangeLayout(bounds, shared=False)
    if spec.partitioning == "field" and (values := await _commonest_values(collection, spec.text)):
        return FieldLayout(spec.text, values)
    if spec.partitioning == "shape" and (groups := await choose_groups(collection, spec.number or DEFAULT_SHAPE_DEPTH)):
        return ShapeLayout(groups)
    return Layout()


def indexed_shape(description: Description, spec: PartitionSpec | None) -> list[list[str]]:
    """The groups of paths that a collection's shape indexes dictate; none if they do not apply."""
    if description.capped or (spec is not None and spec.partitioning != "shape"):
        return []
    groups = indexed_groups(description.indexes)
    depth = max((path.count(".") + 1 for group in groups for path in group), default=0)
    return groups if spec is None or spec.number is None or depth <= spec.number else []


async def _commonest_values(collection: AsyncCollection[Decoded], key: str) -> list[Any]:
    pipeline: list[Document] = [
        {"$project": {"_id": 0, "value": f"${key}"}},
        {"$unwind": "$value"},
        {"$match": {"value": {"$type": ["string", "int", "long", "double", "bool", "objectId", "date"]}}},
        {"$group": {"_id": "$value", "count": {"$sum": 1}}},
        {"$sort": {"count": -1, "_id": 1}},
        {"$limit": MAX_FIELD_VALUES},
    ]
    values = (each["_id"] for each in await _aggregate(collection, pipeline))
    return list({order_key(value): value for value in values if _compares_plainly(value)}.values())


async def _aggregate(collection: AsyncCollection[Any], pipeline: list[Any]) -> list[Decoded]:
    documents: list[Decoded] = []

    async def take(batch: bytes) -> None:
        documents.extend(decode_batch(batch)[0])

    await read_batches(collection, pipeline, take, allowDiskUse=True)
    return documents


def _compares_plainly(value: object) -> bool:
    """Whether a value is short, and sure to be ordered by `order_key` as by MongoDB."""
    if type(value) is str:
        return len(value) <= _LONGEST_VALUE and is_valid_text(value)
    if type(value) is float:
        return not math.isnan(value)
    if type(value) is Binary:
        return len(value) <= _LONGEST_VALUE and value.subtype != OLD_BINARY_SUBTYPE
    return type(value) in (int, Int64, bool, ObjectId, datetime.datetime)
