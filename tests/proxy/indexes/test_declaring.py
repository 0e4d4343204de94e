"""The index commands act as on the twin, and keep what the old places need out of sight."""

import datetime

import pytest
from pymongo import IndexModel
from pymongo.errors import DuplicateKeyError, OperationFailure

from tests.support.waiting import prompt_expiry, wait_until

ANN = {"mail": "ann", "org": 1}, {"email": "ann", "tenant": 1}
BOB = {"mail": "bob", "org": 1}, {"email": "bob", "tenant": 1}
EVE = ({"email": "eve", "tenant": 2},) * 2
DECLARATIONS = [
    IndexModel("email", unique=True),
    IndexModel([("tenant", 1), ("email", -1)], unique=True, sparse=True, collation={"locale": "en", "strength": 2}),
    IndexModel("number", unique=True, partialFilterExpression={"status": "open"}),
    IndexModel("meta.until", expireAfterSeconds=3600),
    IndexModel([("title", "text"), ("body", "text")], weights={"title": 5}, collation={"locale": "simple"}),
    IndexModel([("place", "2dsphere")]),
    IndexModel("untouched"),
]


def command(name, **fields):
    def run(collection):
        reply = collection.database.command(name, collection.name, **fields)
        return {key: value for key, value in reply.items() if key not in ("$clusterTime", "operationTime")}

    return run


def test_each_kind_is_listed_as_declared_and_leaves_nothing_when_dropped(people):
    people.fill(ANN, BOB, EVE)
    create = command("createIndexes", indexes=[each.document for each in DECLARATIONS])
    assert people.agree(create)["numIndexesAfter"] == 8
    stored = people.stored_names()
    assert {"mongoreason_mirror_org_1_mail_-1", "mongoreason_mirror_mail_1", "mongoreason_ttl_expires_1"} <= stored
    assert people.agree(create)["note"] == "all indexes already exist"
    assert (people.stored_names(), people.stored.count_documents({"mail": {"$exists": True}})) == (stored, 2)
    people.agree(command("dropIndexes", index={"email": 1}))
    people.agree(command("dropIndexes", index=[each.document["name"] for each in DECLARATIONS[1:]]))
    assert people.stored_names() == set()


def test_conflicts_and_mistakes_are_the_twin_s(people):
    people.fill(ANN, BOB)
    people.agree(lambda each: each.create_index("email", unique=True))
    codes = [
        people.agree(action)["code"]
        for action in (
            lambda each: each.create_index("email"),
            lambda each: each.create_index("email", unique=True, sparse=True),
            lambda each: each.create_index("email", unique=True, name="other"),
            lambda each: each.create_index("tenant", unique=True, sparse=True, partialFilterExpression={"a": 1}),
            lambda each: each.create_index("tenant", unique=True, partialFilterExpression={"a": {"$ne": 1}}),
            command("dropIndexes", index={"mail": 1}),
            command("dropIndexes", index="absent"),
        )
    ]
    assert codes == [86, 86, 85, 67, 67, 27, 27]


def test_an_index_may_be_the_same_as_a_mirror(people):
    people.fill(ANN, BOB)
    people.agree(lambda each: each.create_index("email", unique=True))
    stored = people.stored_names()
    people.agree(lambda each: each.create_index("email", name="plain"))
    people.agree(lambda each: each.create_index("mail", sparse=True))
    people.agree(command("dropIndexes", index=["plain", "mail_1"]))
    assert people.stored_names() == stored


@pytest.mark.parametrize(
    ("documents", "key", "options"),
    [
        ([ANN, ({"email": "ann"},) * 2], "email", {}),
        ([ANN, ANN], "email", {"sparse": True}),
        ([ANN, BOB], "tenant", {}),
        ([({"ref": "07"}, {"number": 7}), ({"number": 7},) * 2], "number", {}),
        ([({"ref": "x"},) * 2, ({},) * 2], "number", {}),
    ],
)
def test_a_unique_index_is_not_built_over_current_forms_that_share_a_key(people, documents, key, options):
    people.fill(*documents)
    assert people.agree(lambda each: each.create_index(key, unique=True, **options))["code"] == 11000
    assert people.stored_names() == set()


def test_a_sparse_index_has_no_entry_for_an_element_without_the_key(people):
    people.fill(*(({"lines": [{"product": n}, {}]}, {"lines": [{"sku": n}, {}]}) for n in range(2)))
    assert people.agree(lambda each: each.create_index("lines.sku", unique=True, sparse=True)) == "lines.sku_1"


def test_an_older_writer_is_not_hindered(people):
    people.seen.create_index("email", unique=True)
    people.stored.insert_many([{"mail": "a"}, {"mail": "b", "email": None}, {"mail": "c", "email": None}, {}])
    with pytest.raises(DuplicateKeyError):
        people.stored.insert_one({})


def test_a_key_that_comes_through_several_conversions_leaves_older_documents_out(prices):
    prices.seen.create_index("codes", unique=True)
    prices.stored.insert_many([{"kind": "a", "series": "x", "serial": number} for number in "12"])
    with pytest.raises(DuplicateKeyError):
        prices.seen.insert_one({"codes": ["x-2"]})


def test_older_documents_expire_as_on_the_twin(people, mongod):
    now = datetime.datetime.now(datetime.UTC)
    past, recent = now - datetime.timedelta(days=2), now - datetime.timedelta(hours=2)
    kept = [{"_id": 0, "expires": recent}, {"_id": 1, "expires": past, "meta": {"until": now}}]
    people.stored.insert_many([*kept, {"expires": past}, {"expires": past, "meta": {"until": None}}])
    people.seen.create_index("meta.until", expireAfterSeconds=86400)
    with prompt_expiry(mongod.client):
        wait_until(lambda: people.stored.count_documents({}) == 2, "the documents to expire")
        change = {"keyPattern": {"meta.until": 1}, "expireAfterSeconds": 3600}
        people.seen.database.command("collMod", "people", index=change)
        wait_until(lambda: people.stored.distinct("_id") == [1], "the shorter time to apply")


def test_what_earlier_releases_made_is_hidden_and_goes_with_its_index(people):
    people.stored.create_index("email")
    people.stored.create_index("mail", sparse=True, name="mongoreason_mirror_5f0c2a91")
    people.stored.insert_one({"mail": "a"})
    people.stored.database["mongoreason.people.originals"].insert_one({})
    people.seen.create_index("email")
    assert people.stored_names() == {"email_1", "mongoreason_mirror_5f0c2a91"}
    assert list(people.seen.index_information()) == ["_id_", "email_1"]
    assert people.seen.database.list_collection_names() == ["people"]
    assert list(people.seen.database.list_collections(filter={"name": "mongoreason.people.originals"})) == []
    people.seen.drop_index("email_1")
    assert people.stored_names() == set()


def test_what_a_dump_reads_can_be_restored(people):
    people.stored.insert_many([{"mail": "a"}, {"mail": "b"}, {"email": "c"}])
    people.stored.create_index("mail", unique=True)
    people.seen.create_index("email", unique=True)
    people.twin.insert_many(people.seen.find())
    people.twin.database.command("createIndexes", "people", indexes=list(people.seen.list_indexes()))
    assert people.twin.index_information()["email_1"] == {"v": 2, "key": [("email", 1)], "unique": True}


def test_a_declaration_lasts_as_long_as_its_index(people):
    people.seen.create_index("email", unique=True)
    people.stored.drop_index("email_1")
    assert list(people.seen.index_information()) == ["_id_"]
    people.seen.create_index("email", unique=True, sparse=True)
    assert people.seen.index_information()["email_1"]["sparse"] is True


def test_declarations_follow_their_collection(people):
    people.fill(ANN, BOB)
    people.seen.create_index("email", unique=True)
    declared, renamed = people.seen.index_information(), people.seen.database.people_renamed
    people.seen.rename(renamed.name)
    assert renamed.index_information() == declared
    with pytest.raises(DuplicateKeyError):
        renamed.insert_one({"email": "ann"})
    renamed.drop()
    renamed.insert_many([{"email": "ann"}, {"email": "ann"}])
    assert list(renamed.index_information()) == ["_id_"]


def test_a_declaration_in_a_later_format_is_refused(people):
    people.stored.create_index("email")
    record = {"_mongoreason_declared": {"$eq": {"format": 2}}}
    people.stored.create_index(
        "_mongoreason_declared", name="mongoreason_declared_email_1", partialFilterExpression=record
    )
    with pytest.raises(OperationFailure, match="format 2"):
        people.seen.index_information()
