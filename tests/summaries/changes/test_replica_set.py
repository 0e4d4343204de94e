import asyncio

from bson import ObjectId
from pymongo import AsyncMongoClient

from summaries.changes.feed import Bookmark
from summaries.changes.oplog import position_of
from summaries.changes.replica_set import ReplicaSet


def test_a_stream_that_outlasted_an_election_continues_on_a_member_that_was_there(mongod, database_name):
    written = position_of(mongod.client[database_name].command("insert", "one", documents=[{}])["opTime"]["ts"])

    async def verdicts():
        async with AsyncMongoClient(mongod.uri) as client:
            members = ReplicaSet(client, await client.admin.command("hello"))
            now = await members.origin()
            before = now | {"process": ObjectId(), "term": now["term"] - 1}
            cases = [(before, written), (before | {"processes": []}, written), (before, written + 10**6)]
            return [await members.continues(Bookmark(origin, at, at), now) for origin, at in cases]

    assert asyncio.run(verdicts()) == [True, False, False]
