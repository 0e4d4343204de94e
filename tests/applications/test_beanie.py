"""A Beanie application with unique, TTL and text indexes starts and works on a mixed collection as on the twin."""

import asyncio
import datetime
from typing import Annotated, ClassVar

import pymongo
import pytest
from beanie import Document, Indexed, init_beanie
from beanie.exceptions import RevisionIdWasChanged
from beanie.operators import Text
from pymongo.errors import DuplicateKeyError


class Account(Document):
    email: Annotated[str, Indexed(unique=True)]
    bio: str
    expiresAt: datetime.datetime

    class Settings:
        name = "accounts"
        indexes: ClassVar = [pymongo.IndexModel("expiresAt", expireAfterSeconds=0), [("bio", pymongo.TEXT)]]


async def application(uri, database):
    async with pymongo.AsyncMongoClient(uri) as client:
        for _ in range(2):  # The second start finds its indexes, and has nothing to drop.
            await init_beanie(client[database], document_models=[Account], allow_index_dropping=True)
        indexes = await Account.get_pymongo_collection().index_information()
        assert sorted(indexes) == ["_id_", "bio_text", "email_1", "expiresAt_1"]
        ann = await Account.find_one(Account.email == "ann@example.com")
        with pytest.raises(DuplicateKeyError, match="index: email_1"):
            await Account(email="bob@example.com", bio="", expiresAt=ann.expiresAt).insert()
        # Beanie takes any duplicate key in `save` for a changed revision.
        with pytest.raises((DuplicateKeyError, RevisionIdWasChanged)):
            await ann.model_copy(update={"email": "cat@example.com"}).save()
        await ann.set({Account.email: "anne@example.com"})
        await Account(email="ann@example.com", bio="sails", expiresAt=ann.expiresAt).insert()
        found = await Account.find(Text("bees")).sort("email").to_list()
        assert [each.email for each in found] == ["anne@example.com", "bob@example.com", "dan@example.com"]


def test_the_application_starts_and_works(accounts):
    asyncio.run(application(accounts.uri, accounts.database.name))
    accounts.wait_for_expiry()
