"""What a driver does on a plain URI, through `mongoreason serve`."""

import random
from concurrent.futures import ThreadPoolExecutor

import gridfs
import pytest
from pymongo import CursorType, MongoClient, WriteConcern
from pymongo.errors import DuplicateKeyError, ExecutionTimeout, OperationFailure
from pymongo.server_api import ServerApi

from tests.support.faults import failing
from tests.support.waiting import wait_until

RELAYED = "mongoreason_relayed_commands_total"


@pytest.fixture
def db(proxy, database_name):
    with MongoClient(proxy.uri) as client:
        yield client[database_name]
        client.drop_database(database_name)


@pytest.mark.parametrize("options", ["", "?replicaSet=solo", "?directConnection=true", "?readPreference=nearest"])
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_no_uri_bypasses_the_proxy(proxy, host, options):
    with MongoClient(f"mongodb://{host}:{proxy.port}/{options}") as client:
        before = proxy.metric(RELAYED)
        for _ in range(5):
            client.test.nothing.find_one()
        assert proxy.metric(RELAYED) >= before + 5
        assert {port for _, port in client.nodes} == {proxy.port}


def test_a_standalone_stays_a_standalone(start_proxy, standalone):
    client = start_proxy(standalone).connect()
    assert not {"hosts", "me", "primary", "setName"} & set(client.admin.command("hello"))
    assert client.topology_description.topology_type_name == "Single"


def test_errors_keep_their_codes(db):
    db.c.insert_one({"_id": 1})
    with pytest.raises(DuplicateKeyError):
        db.c.insert_one({"_id": 1})
    with pytest.raises(ExecutionTimeout):
        db.c.find_one({"$where": "sleep(1000) || true"}, max_time_ms=20)


def test_a_causal_session_keeps_its_times_and_its_cursors(db):
    with db.client.start_session() as session, db.client.start_session() as other:
        db.c.insert_many([{"phone": 1}, {"phone": 1}], session=session)
        written = session.operation_time
        assert db.c.count_documents({"contact": 1}, comment="reasoning", session=session) == 2
        assert session.operation_time >= written
        cursor = db.command("find", "c", batchSize=1, session=session)["cursor"]["id"]
        with pytest.raises(OperationFailure, match="session"):
            db.command("getMore", cursor, collection="c", session=other)


def test_transactions_commit_and_abort(db):
    db.create_collection("c")
    with db.client.start_session() as session:
        with session.start_transaction():
            db.c.insert_one({"_id": "kept"}, session=session)
            assert db.c.find_one() is None
        with session.start_transaction():
            db.c.insert_one({"_id": "dropped"}, session=session)
            session.abort_transaction()
    assert list(db.c.find()) == [{"_id": "kept"}]


def test_a_write_is_retried_once_its_connection_drops(db, mongod):
    db.c.insert_one({"_id": 1, "n": 0})
    with failing(mongod.client, ["update"], {"times": 1}, closeConnection=True):
        db.c.update_one({"_id": 1}, {"$inc": {"n": 1}})
    assert db.c.find_one()["n"] == 1


def test_a_change_stream_resumes(db, mongod):
    with db.c.watch() as stream:
        db.c.insert_one({"_id": 1})
        assert next(stream)["documentKey"] == {"_id": 1}
        with failing(mongod.client, ["getMore"], {"times": 1}, closeConnection=True, namespace=f"{db.name}.c"):
            db.c.insert_one({"_id": 2})
            assert next(stream)["documentKey"] == {"_id": 2}


@pytest.mark.parametrize("compressor", ["zlib", "snappy", "zstd"])
def test_compression_with_exhaust_and_unacknowledged_writes(proxy, mongod, database_name, compressor):
    def inflated():
        return mongod.client.admin.command("serverStatus")["network"]["compression"][compressor]["decompressor"]

    before = inflated()["bytesOut"]
    with MongoClient(proxy.uri, compressors=compressor, maxPoolSize=1) as client:
        people = client[database_name].people
        people.insert_many({"_id": n, "phone": n, "padding": "x" * 5000} for n in range(200))
        people.with_options(write_concern=WriteConcern(w=0)).insert_one({"_id": 200})
        streamed = people.find(cursor_type=CursorType.EXHAUST, batch_size=7)
        assert [person["_id"] for person in streamed] == list(range(201))
        assert [person["_id"] for person in people.find({"contact": 5}, comment="reasoning")] == [5]
    assert inflated()["bytesOut"] > before + 1_000_000


def test_the_stable_api_is_enforced(proxy, people, database_name):
    with MongoClient(proxy.uri, server_api=ServerApi("1", strict=True)) as client:
        assert client[database_name].people.find_one({"contact": 5}) is None
        assert client[database_name].people.find_one({"contact": 5}, comment="reasoning") == {"_id": 1, "phone": 5}
        assert client.nodes == {("127.0.0.1", proxy.port)}
        with pytest.raises(OperationFailure) as refusal:
            client.admin.command("top")
        assert refusal.value.details["codeName"] == "APIStrictError"


def test_a_message_of_48_megabytes(db, proxy):
    documents = [{"_id": n, "data": bytes([n]) * 15_990_000} for n in range(3)]
    db.command("ping")
    before = proxy.metric(RELAYED)
    db.c.insert_many(documents)
    assert proxy.metric(RELAYED) == before + 1
    assert list(db.c.find()) == documents


def test_sixty_results_of_a_mebibyte(db):
    documents = [{"_id": n, "data": bytes([n]) * 2**20} for n in range(60)]
    db.c.insert_many(documents)
    assert list(db.c.find()) == documents


def test_gridfs(db):
    content = random.Random(1).randbytes(3_000_000)
    files = gridfs.GridFS(db)
    assert files.get(files.put(content)).read() == content


def test_twenty_threads_drain_cursors_two_documents_at_a_time(db):
    db.c.insert_many({"_id": n, "thread": n % 20} for n in range(1200))

    def drain(thread):
        return [document["_id"] for document in db.c.find({"thread": thread}, batch_size=2)]

    with ThreadPoolExecutor(20) as threads:
        assert list(threads.map(drain, range(20))) == [list(range(thread, 1200, 20)) for thread in range(20)]


def test_closed_clients_leave_no_connection(proxy):
    with MongoClient(proxy.uri) as client:
        client.admin.command("ping")
        assert proxy.metric("mongoreason_open_connections") > 0
    wait_until(lambda: proxy.metric("mongoreason_open_connections") == 0, "the connections to close")
