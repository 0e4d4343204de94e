"""Sends each command of a world to the twin and through the proxy, and reads what it cost from MongoDB's counters."""

from contextlib import contextmanager

from bson import json_util

from tests.costs.cliffs import Cliff, Cost, excess
from tests.costs.commands import build, draw_shapes
from tests.costs.worlds import World, fact_of
from tests.histories.testbed import Testbed
from tests.support.mongod import Mongod

_COMMANDS = ("find", "aggregate", "count", "distinct", "explain", "listIndexes", "listCollections")
_COMMANDS += ("insert", "update", "delete", "findAndModify", "bulkWrite", "commitTransaction")
"""`getMore` is left out, since every write wakes the change stream that keeps the proxy's summaries current."""
_UNWANTED = dict.fromkeys(("wiredTiger", "tcmalloc", "locks", "repl", "transactions", "network", "opLatencies"), 0)
_TRIES = 3
"""A first command may wait for statistics, and the counters also hold the proxy's own work. A cliff shows each time."""


def own_testbed(folder):
    """The counters are the whole server's, so it is shared with nothing else."""
    return Testbed(folder, "replica", lambda path: Mongod(path, replica_set="costs"))


def find_cliffs(testbed, seed, commands):
    world = World(seed)
    with serving(testbed, world) as sides:
        return [cliff for shape in draw_shapes(world, commands) for cliff in cliffs_of(testbed, world, shape, *sides)]


@contextmanager
def serving(testbed, world):
    """Gives the twin's database, and the mixed one through the proxy."""
    twin, mixed = world.load(testbed)
    with testbed.connect(testbed.proxy.uri) as client:
        served = client[mixed.database.name]
        served.command("mongoreason", "refresh", collection=mixed.name)
        yield twin.database, served
    for collection in (twin, mixed):
        testbed.client.drop_database(collection.database.name)
    assert not (tracebacks := testbed.new_tracebacks()), tracebacks


def cliffs_of(testbed, world, shape, twin, served):
    measures = {"entries", "commands"}
    for _ in range(_TRIES):
        command = build(world, shape) | ({"writeConcern": {"w": 1}} if shape.writes else {})
        (expected, twins), (answer, ours) = (_measure(testbed.client, side, command) for side in (twin, served))
        assert answer == expected, f"seed {world.seed}: {command} gave {answer}, and on the twin {expected}"
        if not (measures := measures & excess(ours, twins)):
            return []
    forms = world.schema.forms
    moved = tuple((use, forms[fact_of(key)]) for key, use in shape.uses.items() if fact_of(key) in forms)
    example = (
        f"    seed {world.seed}, {world.old_share:.0%} old, index {world.schema.paths(shape.index)}, "
        f"{world.describe(set(map(fact_of, shape.uses)))}\n"
        f"    {json_util.dumps(command):.220}\n    {ours}; the twin {twins}"
    )
    return [Cliff(measure, shape.verb, moved, example) for measure in measures]


def _measure(client, database, command):
    """The size of the answer, which keeps a cheap wrong one from passing, and the cost."""
    before, reply = _counters(client), database.command(command)
    assert not reply.get("writeErrors"), reply
    if cursor := reply.get("cursor"):
        rows = cursor["firstBatch"]
        while cursor["id"]:
            cursor = database.command("getMore", cursor["id"], collection=cursor["ns"].partition(".")[2])["cursor"]
            rows += cursor["nextBatch"]
        size = len(rows), sum(row.get("n", 0) for row in rows)
    else:
        size = len(reply.get("values", ())), reply.get("lastErrorObject", reply).get("n")
    return size, Cost(*(after - earlier for after, earlier in zip(_counters(client), before, strict=True)))


def _counters(client):
    metrics = client.admin.command("serverStatus", **_UNWANTED)["metrics"]
    sent = sum(metrics["commands"].get(name, {}).get("total", 0) for name in _COMMANDS)
    return metrics["queryExecutor"]["scanned"], metrics["queryExecutor"]["scannedObjects"], sent
