"""What a read costs, what `explain` says that it sends, and how much of the source it passes through."""

import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from proxy.authoring.in_process import blocking_proxy
from proxy.base.settings import Settings
from summaries.scanning.survey import Name
from tests.plans import cases
from tests.support.cli import Proxy
from tests.support.mongod import Mongod
from tests.support.waiting import wait_until

ORDERS = 4000
SCHEMAS = cases.SCHEMAS | {
    "idle": cases.Schema("created -> placedAt\nfax => phone", {"placedAt": cases.SCHEMAS["rules"].old_keys["placedAt"]})
}
RULES = "\n".join(f"[{name}.orders]\n{schema.rules}" for name, schema in SCHEMAS.items())
LATEST, OLDEST = cases.READS["the latest 20"], cases.READS["the oldest 20"]
_ROOT = Path(__file__).parents[3]
_SOURCE = tuple(f"{_ROOT / package}/" for package in ("proxy", "rewriting", "summaries"))
_COMPARED = ("filter", "query", "key", "pipeline", "sort", "projection", "skip", "limit", "hint")
_MOST_FILES = 20
_OF_THE_CLIENT = {"proxy/authoring/in_process.py", "summaries/changes/deployment.py"}
_PLANNING = ("proxy/engine/passes/", "rewriting/unfolding/", "rewriting/results/")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its own, since writes by other tests would change the choice of some plans."""
    with Mongod(tmp_path_factory.mktemp("explained"), replica_set="explained") as running:
        for name, schema in SCHEMAS.items():
            database = running.client[name]
            database.create_collection("system.profile", capped=True, size=64 * 2**20)
            indexes = [{"key": dict.fromkeys(keys, 1), "name": "_".join(keys)} for keys in schema.indexes]
            database.command("createIndexes", "orders", indexes=indexes)
            database.orders.insert_many(schema.stored(cases.order(number)) for number in range(ORDERS))
            database.customers.insert_many(map(cases.customer, range(cases.CUSTOMERS)))
            database.command("profile", 2)
        yield running


@pytest.fixture(scope="module")
def client(server, tmp_path_factory):
    with Proxy(tmp_path_factory.mktemp("proxy"), server.uri, RULES, "--always", "*") as proxy:
        connected = proxy.connect()
        for name in SCHEMAS:
            assert connected[name].command("mongoreason", "refresh", collection="orders")["ready"]
        yield connected


def profiled(server, database, statement):
    """The reply, and the profiler's entries for the commands that carry the statement's comment."""
    profile = server.client[database.name].system.profile
    before = profile.estimated_document_count()
    reply = database.command(statement | {"comment": "measured"})
    return reply, [each for each in profile.find(skip=before) if each["command"].get("comment") == "measured"]


def warm(server, database, statement):
    """The first reads of a sort gather statistics, and on a busy machine do without them meanwhile."""
    wait_until(lambda: examined(profiled(server, database, statement)[1]) < ORDERS / 4, "an ordered index scan")
    return profiled(server, database, statement)


def examined(entries):
    assert entries
    return sum(each.get("docsExamined", 0) for each in entries)


@pytest.mark.parametrize("name", ["rules", "idle", "both"])
def test_a_move_beside_a_rule_keeps_the_ordered_scan(server, client, name):
    reply, entries = warm(server, client[name], LATEST)
    assert [each["_id"] for each in reply["cursor"]["firstBatch"]] == list(range(ORDERS - 1, ORDERS - 21, -1))
    assert examined(entries) <= 45


@pytest.mark.parametrize("name", ["renames", "defaults"])
def test_explain_of_the_oldest_shows_the_two_finds_that_are_sent(server, client, name):
    reply, entries = warm(server, client[name], OLDEST)
    assert reply["cursor"]["firstBatch"] == list(map(cases.order, range(20)))
    explained = client[name].command("explain", OLDEST, verbosity="executionStats")
    assert explained["reasoning"]["operator"] == "mergeSorted"
    assert [next(iter(each)) for each in explained["reasoning"]["commands"]] == ["find", "find"]
    assert explained["executionStats"]["totalDocsExamined"] == examined(entries) <= 45
    assert explained["executionStats"]["nReturned"] == 20


@pytest.mark.parametrize("title", ["by _id", "by an old key", "one day", "the latest 20"])
def test_a_default_costs_a_find_nothing(server, client, title):
    (plain, without), (reply, entries) = (
        warm(server, client[name], cases.READS[title]) for name in ("renames", "defaults")
    )
    assert reply["cursor"]["firstBatch"] == plain["cursor"]["firstBatch"]
    assert {next(iter(each["command"])) for each in entries} == {"find"}
    assert examined(entries) == examined(without)


def essence(command):
    return next(iter(command.items())), {name: command[name] for name in _COMPARED if command.get(name)}


def leaves(operator):
    if operator["operator"] == "fallback":
        return [*leaves(operator["first"]), *leaves(operator["otherwise"])]
    return [operator]


@pytest.mark.parametrize("name", SCHEMAS)
def test_explained_and_profiled_commands_agree(server, client, name):
    for title, statement in cases.READS.items():
        for _ in range(4):  # A read is made again if its statistics were not current.
            reasoning = client[name].command("explain", statement, verbosity="queryPlanner")["reasoning"]
            entries = profiled(server, client[name], statement)[1]
            # On a busy machine a read can outlast the proxy's transaction, and is then sent again at a snapshot.
            sent = [essence(each["command"]) for each in entries if each.get("errName") != "MaxTimeMSExpired"]
            explained, tree = list(map(essence, reasoning["commands"])), leaves(reasoning["operators"])
            # The operators before the chosen one are tried first, unless they have missed lately.
            place = [each["operator"] for each in tree].index(reasoning["operator"])
            tried = [essence(command) for each in tree[:place] for command in each["commands"]]
            if sent in (explained, tried + explained):
                break
        assert sent in (explained, tried + explained), title
        answering = next(each["command"] for each in entries if essence(each["command"]) == explained[-1])
        is_at_present = "autocommit" in answering or answering.get("readConcern") == {"level": "snapshot"}
        assert is_at_present == (reasoning["reads"] == "transaction"), title
        assert reasoning["operator"] == "relay" or reasoning["commands"] in [each["commands"] for each in tree], title


@contextmanager
def files_entered():
    files = set()

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(_SOURCE):
            files.add(str(Path(frame.f_code.co_filename).relative_to(_ROOT)))

    sys.setprofile(note)
    try:
        yield files
    finally:
        sys.setprofile(None)


def files_if_prepared(proxy, find):
    """From the dispatcher on, unless the read took the whole way or the summaries' own tasks ran meanwhile."""
    proxy.command(find)
    with files_entered() as files:
        assert proxy.command(find)["cursor"]["firstBatch"]
    files -= _OF_THE_CLIENT
    return not any(each.startswith(("proxy/engine/executor", "summaries/")) for each in files) and sorted(files)


@pytest.mark.parametrize("name", SCHEMAS)
def test_a_warm_find_plans_nothing_and_passes_through_few_files(server, tmp_path, name):
    (tmp_path / "shop.rules").write_text(RULES)
    settings = Settings(rules=(tmp_path / "shop.rules",), upstream=server.uri, state_dir=tmp_path, always=("*",))
    with blocking_proxy(settings, Name(name, "orders", None)) as proxy:
        proxy.summary_status()
        for title, find in cases.READS.items():
            if "find" in find:
                warmest = wait_until(partial(files_if_prepared, proxy, find), f"a prepared read of {title}")
                assert len(warmest) <= _MOST_FILES, (title, warmest)
                assert [each for each in warmest if each.startswith(_PLANNING)] == [], title
