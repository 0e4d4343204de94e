"""The moment from which a read may be answered: now on a primary, and on a secondary whatever it has applied.

A read on a secondary asks nothing of the primary, so it goes on while there is none.
"""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Final, NamedTuple

from bson import Timestamp

from proxy.base.errors import Code, CommandError
from proxy.mongo import raw
from proxy.mongo.operation import API_FIELDS, Operation
from proxy.mongo.pool import Pool
from proxy.mongo.replies import Page
from rewriting.logic.summary import Summary
from summaries.base.snapshot import SummarySnapshot
from summaries.catalog import Catalog
from summaries.structures.builder import new_summary
from summaries.structures.union import Union

_LONGEST_LAG_SECONDS: Final = 0.25
"""A secondary that is further behind the summaries is not waited for."""
_LEVELS: Final = ("local", "available", "majority", "linearizable")
_COMMIT_MILLIS: Final = 2000
_NO_DOCUMENT: Final[dict[str, Any]] = {"__mongoreason": {"$in": []}}
"""MongoDB reads nothing for this, and mongos still asks every shard."""
_POLL_SECONDS: Final = 0.002
_LONGEST_TAIL: Final = 10_000
_OLDEST_TAIL_SECONDS: Final = 300


class _Progress(NamedTuple):
    applied: Timestamp
    committed: Timestamp
    has_primary: bool


def is_ours_to_choose(operation: Operation) -> bool:
    """Whether the proxy may choose the moment to read. Not if the client has, or its read concern is malformed."""
    concern = operation.read_concern
    if "txnNumber" in operation.command or concern.get("level", "local") not in _LEVELS:
        return False
    return concern.keys() <= {"level", "afterClusterTime"} and isinstance(
        concern.get("afterClusterTime"), Timestamp | None
    )


def can_read_in_transaction(pool: Pool, operation: Operation) -> bool:
    """A transaction reads the primary's newest data, so it suits neither a secondary nor a `majority` read."""
    if operation.read_concern.get("level") in ("majority", "linearizable") or pool.is_secondary(
        operation.client.address
    ):
        return False
    return operation.read_preference.get("mode", "primary") in ("primary", "primaryPreferred")


async def latest_snapshot(
    pool: Pool, operation: Operation, collections: Sequence[str]
) -> tuple[Timestamp, Mapping[str, Any]] | None:
    """A committed moment that has all that a plain read would see now, with its `$clusterTime`.

    None if no majority commits it soon, as when a data-bearing member beside an arbiter is down.
    """
    # `operationTime` is that of the server's latest write. Through mongos, it covers only the shards that were asked.
    asked = collections if pool.is_router(operation.client.address) else collections[:1]
    probes = [{"find": name, "filter": _NO_DOCUMENT, "limit": 1, "singleBatch": True} for name in asked]
    replies = await operation.read_all(probes)
    if not all("operationTime" in reply and "$clusterTime" in reply for reply in replies):
        return None
    moment, gossip = max(reply["operationTime"] for reply in replies), {"$clusterTime": replies[-1]["$clusterTime"]}
    millis = min(operation.time_limit().get("maxTimeMS", _COMMIT_MILLIS), _COMMIT_MILLIS)
    committed = {"readConcern": {"level": "snapshot", "atClusterTime": moment}, "maxTimeMS": millis, **gossip}
    session = operation.fields("$db", "$readPreference", *API_FIELDS)
    try:
        operation.accept(await operation.client.run(probes[0] | committed | session))
    except CommandError as error:
        operation.seconds_left()
        if error.code in (Code.MaxTimeMSExpired, Code.SnapshotUnavailable, Code.SnapshotTooOld, Code.InvalidOptions):
            return None
        raise
    return moment, gossip


async def summaries_for(
    catalog: Catalog, pool: Pool, operation: Operation, namespace: str, wait: float, *, anywhere: bool = False
) -> SummarySnapshot | None:
    """Summaries whose `cluster_time` is late enough for this read.

    The client's member can serve that time at once, unless the read may go `anywhere` that its preference allows.
    """
    after = operation.read_concern.get("afterClusterTime")
    if not isinstance(after, Timestamp | None):
        return None
    if not pool.is_secondary(operation.client.address):
        return await catalog.current(namespace, wait, after=after)
    if _is_only_member(pool) or (member := await _progress(operation)) is None:
        return None
    if catalog.peek(namespace) or not member.has_primary:  # Only a first scan is worth a long wait.
        wait = min(wait, _LONGEST_LAG_SECONDS if member.has_primary or member.committed == member.applied else 0)
    deadline = time.monotonic() + wait
    summaries = await catalog.current(namespace, wait, after=member.applied, fresh=False)
    if summaries is None or summaries.cluster_time is None or summaries.unchanged_since is None:
        return None
    if after is not None and after > summaries.cluster_time:
        return await catalog.current(namespace, wait, after=after)  # The client has asked to wait for that.
    earliest = max(summaries.unchanged_since, after or summaries.unchanged_since)
    if anywhere and member.committed < earliest:
        return summaries
    deadline = min(deadline, time.monotonic() + _LONGEST_LAG_SECONDS)
    while member.committed < earliest:
        await asyncio.sleep(_POLL_SECONDS)
        if time.monotonic() >= deadline or (member := await _progress(operation)) is None:
            return None
    return replace(summaries, cluster_time=min(summaries.cluster_time, member.committed))


async def summary_of_secondary(catalog: Catalog, pool: Pool, operation: Operation, namespace: str) -> Summary | None:
    """The last known summary, with the documents that the member has written since. Its oplog says which.

    An election leaves a secondary with writes that are not committed, and so are in no change stream or snapshot.
    """
    address, last = operation.client.address, catalog.peek(namespace)
    if last is None or last.cluster_time is None or last.unchanged_since is None or catalog.is_virtual(namespace):
        return None
    if not pool.is_secondary(address) or (member := await _progress(operation)) is None:
        return None
    after = operation.read_concern.get("afterClusterTime", member.applied)
    if not isinstance(after, Timestamp) or member.applied < max(last.unchanged_since, after):
        return None
    if member.applied.time - last.cluster_time.time > _OLDEST_TAIL_SECONDS:
        return None
    database, _, collection = namespace.partition(".")
    try:
        if (ids := await _written_since(pool, operation, namespace, last.cluster_time)) is None:
            return None
        documents = await _whole_answer(
            pool, operation, database, {"find": collection, "filter": {"_id": {"$in": ids}}}
        )
    except CommandError:
        return None
    if documents is None:
        return None
    tail = new_summary("path")
    await asyncio.to_thread(tail.add_raw, b"".join(documents))
    return Union([last.summary, tail]) if documents else last.summary


async def _written_since(pool: Pool, operation: Operation, namespace: str, since: Timestamp) -> list[Any] | None:
    """The `_id`s that the oplog shows written after `since`. None if a command may have changed other documents."""
    fields = ("op", "ns", "o._id", "o2._id")
    projection = dict.fromkeys((*fields, *(f"o.applyOps.{each}" for each in fields)), 1)
    wanted = {"ts": {"$gt": since}, "$or": [{"ns": namespace}, {"op": "c"}]}
    found = await _whole_answer(
        pool, operation, "local", {"find": "oplog.rs", "filter": wanted, "projection": projection}
    )
    if found is None:
        return None
    entries: list[Mapping[str, Any]] = list(map(raw.decode, found))
    entries = [each for entry in entries for each in entry.get("o", {}).get("applyOps", [entry])]
    if any(entry["op"] == "c" for entry in entries):
        return None
    own = (entry for entry in entries if entry["ns"] == namespace and entry["op"] in ("i", "u"))
    return [entry["o2" if entry["op"] == "u" else "o"]["_id"] for entry in own]


async def _whole_answer(pool: Pool, operation: Operation, database: str, find: dict[str, Any]) -> list[bytes] | None:
    """The documents that a `find` returns on the client's member. None if they do not fit one batch."""
    member = operation.client.address
    async with pool.session() as session:
        page = Page.of(await pool.run(member, database, find | {"batchSize": _LONGEST_TAIL}, session))
        if page.cursor_id:
            await pool.run(member, database, {"killCursors": page.collection, "cursors": [page.cursor_id]}, session)
    return None if page.cursor_id else raw.documents_in(page.batch)


def _is_only_member(pool: Pool) -> bool:
    return pool.client.topology_description.topology_type_name == "Single"


async def _progress(operation: Operation) -> _Progress | None:
    hello = await operation.ask({"hello": 1}, "admin")
    if "majorityOpTime" not in (last := hello.get("lastWrite", {})):
        return None
    return _Progress(last["opTime"]["ts"], last["majorityOpTime"]["ts"], "primary" in hello)
