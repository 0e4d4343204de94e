"""Agenda, a job queue from npm, runs unchanged with several workers on jobs that an older scheduler partly stored."""

import json
from datetime import datetime, timedelta

import pytest
from bson import ObjectId

from tests.support.cli import run_cli
from tests.support.node import run_node

pytestmark = pytest.mark.clients

JOBS = 90
MOVES = """
task => name
payload => data
{due: $t} => {nextRunAt: toDate($t)}
lock.since => lockedAt
{} => {priority: 0}
{} => {type: "normal"}
"""
INDEX = [("name", 1), ("nextRunAt", 1), ("priority", -1), ("lockedAt", 1), ("disabled", 1)]
"""The one that Agenda asks for each time it starts."""


def job(order, *, old):
    due = datetime(2020, 1, 1) + timedelta(minutes=order)
    # Every tenth job was locked by a worker that died long ago.
    locked = due if order % 10 == 1 else None
    if old:
        keys = {"task": "send", "payload": {"order": order}, "due": f"{due.isoformat()}Z", "lock": {"since": locked}}
    else:
        keys = {"name": "send", "data": {"order": order}, "nextRunAt": due, "lockedAt": locked}
        keys |= {"priority": 0, "type": "normal"}
    return {"_id": ObjectId(), **keys}


@pytest.mark.parametrize("side", ["twin", "mixed"])
def test_the_workers_run_each_job_once(mongod, start_proxy, database_name, side):
    stored, address = mongod.client[database_name].agendaJobs, f"mongodb://{mongod.host}/"
    stored.create_index(INDEX, name="findAndLockNextJobIndex")
    stored.insert_many(job(order, old=side == "mixed" and order % 3 > 0) for order in range(JOBS))
    if side == "mixed":
        proxy = start_proxy(mongod, MOVES, "--always", f"{database_name}.*")
        indexed = run_cli("index", stored.full_name, "--apply", "--rules", proxy.rules_file, "--upstream", mongod.uri)
        assert indexed.returncode == 0, indexed.stderr
        address = proxy.uri

    outcome = json.loads(run_node("agenda_workers.js", address + database_name, str(JOBS)))

    assert outcome["errors"] == []
    expected = [(name, order) for name in ("receipt", "send") for order in range(JOBS)]
    assert sorted((run["name"], run["order"]) for run in outcome["runs"]) == expected
    assert len({run["worker"] for run in outcome["runs"]}) > 1
    finished = stored.find({"nextRunAt": None, "lockedAt": None, "lastFinishedAt": {"$type": "date"}})
    assert sorted((each["name"], each["data"]["order"]) for each in finished) == expected
