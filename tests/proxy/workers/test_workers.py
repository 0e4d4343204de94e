"""Several processes act as one proxy. Connections are dealt out in turn, so three in a row reach three workers."""

import os
import signal
from contextlib import ExitStack, contextmanager

import psutil
import pytest
from bson import Binary

from tests.support.cli import run_cli
from tests.support.mongod import Mongod
from tests.support.raw_wire import RawConnection
from tests.support.waiting import wait_until

PEOPLE = [{"_id": n, "phone" if n % 2 else "fax": n, "team": n % 3} for n in range(12)]
BOTH = "phone -> contact\nfax -> contact"
EVERYONE = {"find": "people", "filter": {"contact": {"$gte": 0}}, "sort": {"_id": 1}, "comment": "reasoning"}
OPTIONS = ("--workers", "3", "--plan", "fanout", "--partition", "workers.people=field:team")


@pytest.fixture(scope="module")
def proxy(start_module_proxy, mongod):
    mongod.client.workers.people.insert_many(PEOPLE)
    return start_module_proxy(mongod, BOTH, *OPTIONS)


@contextmanager
def one_to_each(proxy):
    with ExitStack() as opened:
        wires = [opened.enter_context(RawConnection(proxy.port)) for _ in range(3)]
        wait_until(lambda: [each["openConnections"] for each in status(wires[0])["workers"]] == [1, 1, 1])
        yield wires


@pytest.fixture
def wires(proxy):
    with one_to_each(proxy) as connections:
        yield connections


def status(wire):
    return wire.command({"mongoreason": "status"})


def found(wires):
    return [len(wire.command(EVERYONE, "workers")["cursor"]["firstBatch"]) for wire in wires]


def opened(wire, **fields):
    return wire.command(EVERYONE | {"batchSize": 0} | fields, "workers")["cursor"]["id"]


def more(wire, cursor_id, **fields):
    return wire.command({"getMore": cursor_id, "collection": "people", "batchSize": 2} | fields, "workers")


def test_a_collection_is_scanned_once_also_by_a_refresh(proxy, mongod, wires):
    def scans():
        return [entry["scans"] for entry in status(wires[1])["summaries"]]

    def skips_everything(wire):
        explain = {"explain": {"find": "people", "filter": {"contact": 77}, "comment": "reasoning"}}
        return wire.command(explain, "workers")["reasoning"]["plan"] == "nothing"

    assert (found(wires), scans(), len(proxy.events("scanned"))) == ([12] * 3, [1], 1)
    mongod.client.workers.people.insert_one({"_id": 77, "phone": 77})
    assert found(wires) == [13] * 3
    mongod.client.workers.people.delete_one({"_id": 77})
    assert not any(map(skips_everything, wires))
    assert wires[2].command({"mongoreason": "refresh", "collection": "people"}, "workers")["ready"]
    assert (list(map(skips_everything, wires)), scans()) == ([True] * 3, [2])


def test_a_cursor_is_read_through_every_worker(wires):
    cursor_id = opened(wires[0])
    assert [status(wire)["cursors"]["open"] for wire in wires] == [1, 1, 1]
    assert [each for wire in wires * 2 for each in more(wire, cursor_id)["cursor"]["nextBatch"]] == PEOPLE
    more(wires[1], cursor_id)
    assert [more(wire, cursor_id)["codeName"] for wire in wires] == ["CursorNotFound"] * 3


def test_one_command_kills_the_cursors_of_all_workers_and_of_mongodb(wires):
    plain = wires[0].command({"find": "people", "batchSize": 0}, "workers")["cursor"]["id"]
    ids = [*map(opened, wires), plain]
    absent = type(plain)(ids[0] ^ 1)
    reply = wires[1].command({"killCursors": "people", "cursors": [*ids, absent]}, "workers")
    assert (sorted(reply["cursorsKilled"]), reply["cursorsNotFound"]) == (sorted(ids), [absent])
    assert status(wires[2])["cursors"]["open"] == 0


def test_a_cursor_keeps_to_its_session_and_ends_with_it(wires):
    session = {"id": Binary(os.urandom(16), 4)}
    cursor_id = opened(wires[0], lsid=session)
    assert more(wires[1], cursor_id)["codeName"] == "Unauthorized"
    assert more(wires[1], cursor_id, lsid=session)["cursor"]["nextBatch"] == PEOPLE[:2]
    assert wires[2].command({"endSessions": [session]})["ok"] == 1
    assert status(wires[1])["cursors"]["open"] == 0


def test_counts_are_totals(proxy, wires):
    before, planned = status(wires[0])["counters"]["queries"], status(wires[0])["plans"]
    found(wires)
    assert [status(wire)["counters"]["queries"] for wire in wires] == [before + 3] * 3
    first, *others = (status(wire)["plans"] for wire in wires)
    assert others == [first] * 2 and sum(first.values()) >= sum(planned.values()) + 3
    assert proxy.metric("mongoreason_queries_total") == proxy.metric("mongoreason_query_seconds_count") == before + 3
    assert (proxy.metric("mongoreason_open_connections"), proxy.metric("mongoreason_summaries")) == (3, 1)


def test_reloads_reach_every_worker_and_a_replacement_has_the_rules_in_force(proxy):
    with one_to_each(proxy) as wires:
        proxy.rules_file.write_text("phone -> contact")
        assert wires[1].command({"mongoreason": "reload"})["rules"] == 1
        assert found(wires) == [6] * 3
        proxy.rules_file.write_text(BOTH)
        proxy.process.send_signal(signal.SIGHUP)
        wait_until(lambda: proxy.events("reloaded on SIGHUP"), "the reload")
        assert found(wires) == [12] * 3
        proxy.rules_file.write_text("fax ->")
        assert wires[2].command({"mongoreason": "reload"})["codeName"] == "FailedToParse"
        proxy.process.send_signal(signal.SIGHUP)
        wait_until(lambda: proxy.events("reload failed, and the old rules stay in force"), "the reload")
        assert [proxy.metric(f"mongoreason_{name}_total") for name in ("reloads", "failed_reloads")] == [4, 2]
        queries, victim = proxy.metric("mongoreason_queries_total"), status(wires[0])["workers"][1]["pid"]
        os.kill(victim, signal.SIGKILL)
    wait_until(lambda: proxy.events("replaced a worker"), "another worker")
    assert proxy.metric("mongoreason_queries_total") == queries
    assert proxy.metric("mongoreason_replaced_workers_total") == 1
    with one_to_each(proxy) as wires:
        assert found(wires) == [12] * 3
        assert victim not in [each["pid"] for each in status(wires[0])["workers"]]


def test_a_view_that_is_made_through_one_worker_is_known_to_all(start_proxy, mongod, database_name):
    mongod.client[database_name].people.insert_one({"_id": 1, "mail": "ann"})
    proxy = start_proxy(mongod, f"[{database_name}.people]\nmail => email", "--workers", "3", "--always", "*.*")

    def seen(wires):
        return [wire.command({"find": "shown"}, database_name)["cursor"]["firstBatch"] for wire in wires]

    with one_to_each(proxy) as wires:
        assert seen(wires) == [[]] * 3
        assert wires[0].command({"create": "shown", "viewOn": "people", "pipeline": []}, database_name)["ok"]
        assert seen(wires) == [[{"_id": 1, "email": "ann"}]] * 3


def test_workers_take_tls_connections(start_proxy, mongod, certificates):
    proxy = start_proxy(mongod, "", "--workers", "2", "--tls-cert", certificates.server)
    clients = [proxy.connect(tls=True, tlsCAFile=str(certificates.ca)) for _ in range(3)]
    assert [len(client.admin.command("mongoreason", "status")["workers"]) for client in clients] == [2, 2, 2]


def test_only_its_owner_reads_a_cursor_in_another_worker(tmp_path, start_proxy):
    with Mongod(tmp_path, replica_set="own", auth=True) as server:
        server.client.workers.people.insert_many(PEOPLE)
        for user in ("ann", "bob"):
            server.client.admin.command("createUser", user, pwd="secret", roles=[{"role": "read", "db": "workers"}])
        proxy = start_proxy(server, BOTH, *OPTIONS)
        ann, bob = (proxy.connect(username=user, password="secret").workers for user in ("ann", "bob"))
        with ann.client.start_session() as session:
            cursor_id = ann.command(EVERYONE | {"batchSize": 0}, session=session)["cursor"]["id"]
            request = {"getMore": cursor_id, "collection": "people"}
            with ExitStack() as stack:
                wires = [stack.enter_context(RawConnection(proxy.port)) for _ in range(3)]
                assert {more(wire, cursor_id, lsid=session.session_id)["codeName"] for wire in wires} == {
                    "Unauthorized"
                }
            assert bob.command(request, check=False)["codeName"] == "Unauthorized"
            assert ann.command(request, session=session)["cursor"]["nextBatch"] == PEOPLE
        assert list(ann.people.find(EVERYONE["filter"], comment="reasoning", batch_size=1).sort("_id")) == PEOPLE
        for database in (ann, bob):
            database.client.close()
        proxy.stop()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_the_proxy(start_proxy, mongod, tmp_path_factory, how):
    sockets = tmp_path_factory.mktemp("s")
    proxy = start_proxy(mongod, "", "--workers", "2", env={"TMPDIR": str(sockets)})
    workers = psutil.Process(proxy.process.pid).children()
    assert (len(workers), proxy.stop(how)) == (2, 0 if how == signal.SIGTERM else -how)
    wait_until(lambda: not list(sockets.iterdir()), "the workers to tidy up")
    wait_until(lambda: not any(map(is_alive, workers)), "the workers to end")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("options", "complaint"),
    [(["--partition", "a.b=nonsense"], "'nonsense' is not one of"), (["--sole-writer"], "needs one process")],
)
def test_a_mistake_is_told_once(mongod, tmp_path, options, complaint):
    where = ("--upstream", mongod.uri, "--state-dir", tmp_path, "--listen", "127.0.0.1:0")
    result = run_cli("serve", "--workers", "2", *where, *options)
    assert (result.returncode, result.stderr.count(complaint)) == (1, 1)
