"""Each statement sends the commands in `expected/`. `REWRITE_PLANS=1 pytest tests/plans` writes those files anew."""

import difflib
import os
import re
from pathlib import Path

import pytest

from tests.plans import cases
from tests.plans.text import command_text
from tests.support.cli import Proxy
from tests.support.command_relay import CommandRelay
from tests.support.mongod import Mongod

EXPECTED = Path(__file__).with_name("expected")
REWRITING = bool(os.environ.get("REWRITE_PLANS"))
APPLICATION = "expected-plans"
COUNTED_ON = [8, 0]
"""Other releases of MongoDB get the same commands, but may examine other numbers of keys and documents."""

_READS = {"find", "aggregate", "count", "distinct"}
_SHOWN = _READS | {"getMore", "insert", "update", "delete", "findAndModify", "bulkWrite", "commitTransaction"}
_SAME_IN_A_ROW = 3
_MOST_RUNS = 20


class Bench:
    """A proxy whose upstream is a recording relay, with a database for each schema."""

    def __init__(self, server, sent, proxy):
        self._direct, self._sent = server.client, sent
        self._client = proxy.connect(appname=APPLICATION)
        self.has_counts = self._direct.server_info()["versionArray"][:2] == COUNTED_ON

    def prepare(self, name):
        self._client[name].command("mongoreason", "refresh", collection="orders")
        self._direct[name].command("profile", 2)

    def plan(self, name, statement, expected):
        """The plan of a warm statement. Earlier runs fill caches, and wait for statistics if the machine is busy."""
        if _is_write(statement):
            fill_drafts(self._direct.twin, lambda document: document)
        answer, runs = _answer(self._direct.twin, statement), []
        for _ in range(_MOST_RUNS):
            runs.append(self._run(name, statement, answer))
            if runs[-_SAME_IN_A_ROW:] == [runs[-1]] * _SAME_IN_A_ROW and expected in (None, runs[-1]):
                break
        else:
            assert expected is not None, f"the plan does not settle:\n{runs[-2]}\n{runs[-1]}"
        return runs[-1]

    def _run(self, name, statement, answer):
        if _is_write(statement):
            fill_drafts(self._direct[name], cases.SCHEMAS[name].stored)
        profile = self._direct[name].system.profile
        before = profile.estimated_document_count()
        self._sent.clear()
        assert _answer(self._client[name], statement) == answer, statement
        commands = [command for command, by_client in self._sent if _is_part_of_plan(command, by_client)]
        assert commands, statement
        lines = [f"statement:\n{command_text(statement)}", f"kind: {_kind(statement, commands)}"]
        if self.has_counts:
            entries = [
                each
                for each in profile.find(skip=before)
                if each.get("appName") == APPLICATION or _is_part_of_plan(each.get("command", {}), by_client=False)
            ]
            assert entries, statement
            keys, documents = (sum(each.get(key, 0) for each in entries) for key in ("keysExamined", "docsExamined"))
            lines.append(f"examined: {keys} keys, {documents} documents")
        return "\n".join([*lines, "sent:", *map(command_text, commands)])


def _is_write(statement):
    return next(iter(statement)) not in _READS


def _is_part_of_plan(command, by_client):
    """Leaves out questions about indexes and privileges, and the upkeep of summaries on the proxy's own connections."""
    name, collection = next(iter(command.items()), (None, None))
    if by_client:
        return name in _SHOWN
    return name in _READS and collection == "orders" and not re.search(r"\$changeStream|\$collStats", repr(command))


def _kind(statement, commands):
    """What the commands amount to, such as "2 find" or "aggregate with $unionWith"."""
    if [command_text(each) for each in commands] == [command_text(statement)]:
        return "as written"
    names = [next(iter(each)) + " with $unionWith" * ("$unionWith" in repr(each)) for each in commands]
    return ", ".join(f"{names.count(name)} {name}".removeprefix("1 ") for name in dict.fromkeys(names))


def _answer(database, statement):
    """What must equal the twin's reply. Under `->` rules a find gives stored forms, so only its `_id`s count."""
    reply = database.command(statement)
    if "cursor" not in reply:
        return sorted(reply.get("values", ())), reply.get("n"), reply.get("nModified"), reply.get("value")
    assert reply["cursor"]["firstBatch"] and not reply["cursor"]["id"], statement
    found = reply["cursor"]["firstBatch"]
    found = found if "sort" in statement else sorted(found, key=lambda document: document["_id"])
    return [document["_id"] for document in found] if "find" in statement else found


def fill_drafts(database, stored):
    database.drafts.delete_many({})
    database.drafts.insert_many(stored(cases.order(number)) for number in range(cases.DRAFTS))


def fill(database, schema):
    database.create_collection("system.profile", capped=True, size=64 * 2**20)
    for collection in (database.orders, database.drafts):
        indexes = [{"key": dict.fromkeys(keys, 1), "name": "_".join(keys)} for keys in schema.indexes]
        database.command("createIndexes", collection.name, indexes=indexes)
    database.orders.insert_many(schema.stored(cases.order(number)) for number in range(cases.ORDERS))
    database.customers.insert_many(map(cases.customer, range(cases.CUSTOMERS)))


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    sent = []
    # A server of its own: writes by other tests would move its clock, and with it the choice of some plans.
    with (
        Mongod(tmp_path_factory.mktemp("plans"), replica_set="plans") as server,
        CommandRelay(server.port, APPLICATION, lambda *seen: sent.append(seen)) as relay,
    ):
        fill(server.client.twin, cases.Schema("", {}))
        for name, schema in cases.SCHEMAS.items():
            fill(server.client[name], schema)
        rules = "\n".join(
            f"[{name}.{collection}]\n{schema.rules}"
            for name, schema in cases.SCHEMAS.items()
            for collection in ("orders", "drafts")
        )
        options = ("--always", "*", "--reason-writes", "*.drafts")
        with Proxy(tmp_path_factory.mktemp("proxy"), relay.uri, rules, *options) as proxy:
            yield Bench(server, sent, proxy)


@pytest.mark.parametrize("name", cases.SCHEMAS)
def test_statements_send_the_expected_commands(bench, name):
    assert bench.has_counts or not REWRITING, f"expected plans are written on MongoDB {COUNTED_ON}"
    path = EXPECTED / f"{name}.txt"
    expected = "" if REWRITING else path.read_text(encoding="utf-8")
    if not bench.has_counts:
        expected = re.sub(r"(?m)^examined: .*\n", "", expected)
    known = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)\n(?:\n|\Z)", expected))
    bench.prepare(name)
    sections = [
        f"## {title}\n{bench.plan(name, statement, known.get(title))}"
        for title, statement in (cases.READS | cases.WRITES).items()
    ]
    found = "\n\n".join([cases.SCHEMAS[name].rules, *sections]) + "\n"
    if REWRITING:
        path.write_text(found, encoding="utf-8")
    elif found != expected:
        diff = difflib.unified_diff(expected.splitlines(), found.splitlines(), path.name, "found", n=6, lineterm="")
        advice = "If this change is meant, run `REWRITE_PLANS=1 pytest tests/plans`."
        pytest.fail("\n".join([*diff, advice]), pytrace=False)
