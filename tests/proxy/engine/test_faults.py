"""Whatever goes wrong with a merged cursor is a MongoDB error, and leaves nothing open."""

import psutil
import pytest
from bson import Int64
from pymongo.errors import CursorNotFound, ExecutionTimeout, OperationFailure, PyMongoError

from tests.support.faults import failing
from tests.support.mongod import Mongod
from tests.support.people import ANN, FLAG, RULES, counter, ids, open_cursors, person
from tests.support.raw_wire import RawConnection, body, msg
from tests.support.waiting import wait_until

OPTIONS = ["--plan", "fanout", "--partition", "faults.people=field:kind", "--max-buffered-bytes", "8MiB"]
DOCUMENTS = [person(number, "ann", pad="x" * 5000) for number in range(1800)]
SLEEP = {"body": "function () { return sleep(500) || true }", "args": [], "lang": "js"}
SLOW = ANN | {"$where": "sleep(500) || true"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Mongod(tmp_path_factory.mktemp("faults"), replica_set="faults") as server:
        server.client.faults.people.insert_many(DOCUMENTS)
        yield server


@pytest.fixture(scope="module")
def proxy(server, start_module_proxy):
    return start_module_proxy(server, RULES, *OPTIONS, "--max-cursors", "3")


@pytest.fixture
def people(server, proxy):
    yield proxy.connect(retryReads=False).faults.people
    try:
        assert_nothing_is_open(server, proxy)
    except AssertionError:  # The next test must not fail for this one's leak.
        proxy.kill()
        server.client.admin.command("killAllSessionsByPattern", [])
        proxy.start()
        raise


def assert_nothing_is_open(server, proxy):
    wait_until(lambda: not proxy.metric("mongoreason_open_cursors"), "the proxy's cursors to close")
    wait_until(lambda: not proxy.metric("mongoreason_buffered_bytes"), "its buffers to empty")
    wait_until(lambda: not open_cursors(server, "faults"), "MongoDB's cursors to close")


def opened(people, **options):
    cursor = people.find(ANN, batch_size=2, **options, **FLAG)
    next(cursor)
    return cursor


def test_killing_our_cursor_and_mongodbs_together(server, people):
    merged, plain = opened(people), people.find(batch_size=2)
    next(plain)
    wait_until(lambda: len(open_cursors(server, "faults")) == 4, "three branches and the plain cursor")
    reply = people.database.command("killCursors", "people", cursors=[merged.cursor_id, plain.cursor_id])
    assert (set(reply["cursorsKilled"]), reply["cursorsNotFound"]) == ({merged.cursor_id, plain.cursor_id}, [])
    with pytest.raises(CursorNotFound):
        list(merged)


def test_ending_a_session_closes_its_cursors(people):
    client = people.database.client
    with client.start_session() as session:
        cursor = opened(people, session=session)
        with pytest.raises(OperationFailure, match="not created in this session"):
            people.database.command("getMore", Int64(cursor.cursor_id), collection="people")
        client.admin.command("endSessions", [session.session_id])
        with pytest.raises(CursorNotFound):
            list(cursor)


def test_a_branch_that_fails_at_once(people):
    with pytest.raises(OperationFailure, match="divide") as failure:
        list(people.find(ANN | {"$expr": {"$divide": [1, {"$subtract": ["$kind", 2]}]}}, **FLAG))
    assert failure.value.code in (2, 16608)


def test_a_branch_that_fails_later_keeps_its_code_and_labels(server, people):
    cursor = opened(people)
    fault = {"errorCode": 8, "errorLabels": ["Mine"], "namespace": "faults.people", "appName": "mongoreason"}
    with failing(server.client, ["getMore"], **fault), pytest.raises(OperationFailure) as failure:
        list(cursor)
    assert (failure.value.code, failure.value.has_error_label("Mine")) == (8, True)


def test_max_time_ms(people):
    with pytest.raises(ExecutionTimeout):
        list(people.find(SLOW, max_time_ms=300, **FLAG))
    with pytest.raises(ExecutionTimeout):
        people.database.command("count", "people", query=ANN | {"$expr": {"$function": SLEEP}}, maxTimeMS=300, **FLAG)


def test_a_client_that_vanishes(server, proxy, people):
    with RawConnection(proxy.port) as client:
        client.send(msg(body({"find": "people", "filter": SLOW, **FLAG}, "faults")))
        wait_until(lambda: len(open_cursors(server, "faults")) == 3, "the branches to start")


def test_the_limit_on_cursors(people):
    cursors = [opened(people) for _ in range(3)]
    with pytest.raises(OperationFailure, match="--max-cursors"):
        opened(people)
    cursors.pop().close()
    assert people.count_documents(ANN, **FLAG) == 1800
    for cursor in cursors:
        cursor.close()


def test_buffers_stay_bounded_and_no_socket_leaks(proxy, people):
    def drain():
        for number, _ in enumerate(people.find(ANN, batch_size=200, **FLAG)):
            assert number % 200 or proxy.metric("mongoreason_buffered_bytes") < 4 * 2**20
        opened(people).close()
        return psutil.Process(proxy.process.pid).num_fds()

    files = [drain() for _ in range(6)]
    assert files[-1] - files[1] < 8


def test_an_index_dropped_under_a_hint(server, people):
    people.create_index("kind")
    assert people.count_documents(ANN, **FLAG) == 1800
    before = counter(people.database.client, "replans")
    fault = {"errorCode": 175, "namespace": "faults.people", "appName": "mongoreason"}
    with failing(server.client, ["find"], {"times": 1}, **fault):
        assert len(list(people.find(ANN, {"_id": 1}, **FLAG))) == 1800
    assert counter(people.database.client, "replans") == before + 1
    people.drop_index("kind_1")
    assert people.count_documents(ANN, **FLAG) == 1800


def test_idle_cursors_expire_and_oversized_batches_are_refused(server, start_proxy):
    proxy = start_proxy(server, RULES, *OPTIONS, "--cursor-timeout", "0.2", "--max-buffered-bytes", "64KiB")
    people = proxy.connect().faults.people
    with pytest.raises(OperationFailure, match="--max-buffered-bytes"):
        opened(people)
    cursor = opened(people, projection={"_id": 1})
    assert_nothing_is_open(server, proxy)
    with pytest.raises(CursorNotFound):
        list(cursor)


def test_cursors_that_must_outlive_a_snapshot_do_not_use_one(server, proxy, people):
    unchanged = proxy.connect(appname="reasoning").faults.people.find(ANN, batch_size=2)
    next(unchanged)
    for cursor in (unchanged, opened(people, no_cursor_timeout=True)):
        (found,) = (
            each["cursor"] for each in open_cursors(server, "faults") if each["cursor"]["cursorId"] == cursor.cursor_id
        )
        assert "readConcern" not in found["originatingCommand"]
        cursor.close()


def test_mongod_killed_in_mid_cursor(server, proxy, people):
    cursor = opened(people)
    server.kill()
    server.start()
    wait_until(lambda: server.client.admin.command("hello")["isWritablePrimary"], "mongod to be primary again")
    with pytest.raises(PyMongoError):
        list(cursor)
    cursor.close()
    assert ids(proxy.connect().faults.people.find(ANN, {"_id": 1}, **FLAG)) == list(range(1800))
