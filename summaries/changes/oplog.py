"""Checks in the oplog that a change stream cannot make. If the account may not read it, they find no entries.

A position is a cluster time, with the seconds in the upper 32 bits.
"""

import re
from typing import Any, Final

from bson import Timestamp
from pymongo import AsyncMongoClient, ReadPreference
from pymongo.errors import OperationFailure

from summaries.base.codes import is_denied
from summaries.base.snapshot import Document
from summaries.scanning.survey import Name, database_on

_ENTRY: Final = {"_id": 0, "ts": 1, "op": 1, "ns": 1}


def position_of(time: Timestamp) -> int:
    return time.time << 32 | time.inc


def timestamp_of(position: int) -> Timestamp:
    return Timestamp(position >> 32, position & 0xFFFFFFFF)


class Oplog:
    def __init__(self, client: AsyncMongoClient[Any]) -> None:
        self.denied = False
        self._local = database_on(client, "local")

    async def holds(self, position: int, term: int) -> bool:
        """Whether the oplog has an entry at this position, written in this election term or an earlier one."""
        return bool(await self._find({"ts": timestamp_of(position), "t": {"$lte": term}}, 1))

    async def untouched(self, name: Name, after: int, until: int) -> bool:
        """Proves that no write between two entries concerns the name, without waiting for a majority to have them."""
        namespaces = rf"^{re.escape(name.database)}\." if name.is_virtual else rf"^{re.escape(str(name))}$"
        first, last = timestamp_of(after), timestamp_of(until)
        # A command may be a transaction or a rename. Finding both ends shows that all between them was visible.
        wanted = [{"ts": first}, {"ts": last}, {"op": "c"}, {"ns": {"$regex": namespaces}}]
        entries = await self._find({"ts": {"$gte": first, "$lte": last}, "$or": wanted}, 2)
        if [entry["ts"] for entry in entries] != [first, last]:
            return False
        return entries[1]["op"] != "c" and not re.match(namespaces, entries[1]["ns"])

    async def applied_to(self, after: int, until: int) -> set[str]:
        """The databases that an atomic `applyOps` wrote to. MongoDB 6.0 leaves these out of change streams."""
        databases: set[str] = set()
        while True:
            span = {"$gt": timestamp_of(after), "$lte": timestamp_of(until)}
            wanted = {"ts": span, "op": "c", "lsid": {"$exists": False}, "o.applyOps": {"$exists": True}}
            if not (entries := await self._find(wanted, 1, {"ts": 1, "o.applyOps.ns": 1})):
                return databases
            databases.update(each.get("ns", "").partition(".")[0] for each in entries[0]["o"]["applyOps"])
            after = position_of(entries[0]["ts"])

    async def _find(self, wanted: Document, limit: int, fields: Document = _ENTRY) -> list[Document]:
        if self.denied:
            return []
        find = {"find": "oplog.rs", "filter": wanted, "projection": fields, "limit": limit, "singleBatch": True}
        try:
            reply = await self._local.command(find, read_preference=ReadPreference.PRIMARY_PREFERRED)
        except OperationFailure as error:
            if not is_denied(error):
                raise
            self.denied = True
            return []
        entries: list[Document] = reply["cursor"]["firstBatch"]
        return entries
