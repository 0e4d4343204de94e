"""`mongoreason migrate`, through its real entry point."""

import os
import pty
import signal
import subprocess
import threading

import pytest

from tests.support.cli import MONGOREASON, environment
from tests.support.stored_bytes import stored_bytes
from tests.support.waiting import wait_until

MOVES = "mail => email\n{created: $t} => {placedAt: toDate($t)}\n"


@pytest.fixture
def people(cli, database):
    cli.write("shop.rules", MOVES)
    cli.variables["MONGOREASON_RULES"] = "shop.rules"
    return database.people


def start(cli, people, *arguments, **options):
    command = [*MONGOREASON, "migrate", people.full_name, *map(str, arguments)]
    return subprocess.Popen(command, cwd=cli.folder, env=environment(**cli.variables, TERM="xterm"), **options)


def test_from_a_dry_run_to_retiring_the_moves(cli, people):
    people.insert_many(
        [{"_id": 1, "mail": "a"}, {"_id": "two", "mail": "a", "email": "b"}, {"_id": 3, "created": "soon"}]
    )
    name, before = people.full_name, stored_bytes(people)
    assert cli("migrate", name).stdout == (
        f"{name}: 1 of 3 documents would change\n\n"
        "  fires on\n"
        "         1  shop.rules:1  mail => email\n"
        "         0  shop.rules:2  {created: $t} => {placedAt: toDate($t)}\n\n"
        "Left alone\n"
        '  1  shop.rules:1 would overwrite a value  _id: "two"\n'
        "  1  shop.rules:2 cannot convert           _id: 3\n\n"
        "Nothing was changed. Add --apply to migrate.\n"
    )
    assert cli.json("migrate", name, "--check", code=1)["outdated"] == {"count": 1, "samples": [1]}
    assert stored_bytes(people) == before
    applied = cli.json("migrate", name, "--apply")
    assert (applied["migrated"], applied["moves"][1]["failedConversions"]) == (1, {"count": 1, "samples": [3]})
    assert "1 of 3 documents in conflict" in cli("migrate", name, "--check", code=1).stdout
    assert cli.json("migrate", name, "--apply", "--resolve", "old")["migrated"] == 1
    assert people.find_one("two") == {"_id": "two", "email": "a"}
    checked = cli("migrate", name, "--check")
    assert "every document is current" in checked.stdout and checked.stderr == f"reading {name}: 3 of 3\n"
    (cli.folder / "shop.rules").unlink()
    assert cli("migrate", name, "--undo").stdout == f"{name}: restored 2 documents\n\n"
    assert stored_bytes(people) == before


def test_originals_can_be_discarded_even_after_their_collection(cli, people):
    people.insert_one({"mail": "a"})
    assert "--discard deletes them" in cli("migrate", people.full_name, "--apply").stdout
    people.drop()
    assert "discarded 1 original\n" in cli("migrate", people.full_name, "--discard").stdout
    assert people.database.list_collection_names() == ["orders"]


def test_a_pattern_names_each_collection_that_has_moves(cli, people, database):
    cli.write("shop.rules", f"[{database.name}.p*]\n{MOVES}")
    for collection in (people, database.pets, database.others):
        collection.insert_one({"mail": "a"})
    database.create_collection("panel", viewOn="people")
    reports = cli.json("migrate", f"{database.name}.*", "--apply")["collections"]
    assert {each["namespace"]: each["migrated"] for each in reports} == {
        people.full_name: 1,
        database.pets.full_name: 1,
    }
    assert cli("migrate", f"{database.name}.*", "--undo").stdout.count("restored 1 document") == 2
    assert "has moves" in cli("migrate", f"{database.name}.o*", code=1).stderr


def test_mistakes_are_named(cli, people, database, mongod, start_proxy):
    database.create_collection("view", viewOn="orders")
    cli.write("also.rules", "mail -> email")
    assert "is a view" in cli("migrate", f"{database.name}.view", "--apply", code=1).stderr
    assert "did you mean" in cli("migrate", f"{database.name}.order", "--check", code=1).stderr
    assert "no move applies" in cli("migrate", f"{database.name}.orders", "--rules", "also.rules", code=1).stderr
    proxy = start_proxy(mongod)
    assert "own address" in cli("migrate", f"{database.name}.orders", "--upstream", proxy.uri, code=1).stderr
    cli("migrate", f"{database.name}.orders", "--apply", "--undo", code=2)


def test_kills_and_a_live_writer_lose_nothing(cli, people):
    people.insert_many([{"_id": number, "mail": "a", "n": 0} for number in range(400)])
    before, stop, increments = stored_bytes(people), threading.Event(), []

    def write():
        while not stop.wait(0.001):
            increments.append(people.update_one({"_id": len(increments) % 20 * 20}, {"$inc": {"n": 1}}))

    people.update_many({"_id": {"$mod": [20, 0]}}, {"$set": {"hot": True}})
    (writer := threading.Thread(target=write)).start()
    try:
        for enough, how in ((40, signal.SIGKILL), (120, signal.SIGINT)):
            with start(cli, people, "--apply", "--batch-size", 10, "--rate", 60, stdout=subprocess.PIPE) as process:
                wait_until(lambda enough=enough: people.count_documents({"email": "a"}) >= enough, "some to migrate")
                process.send_signal(how)
                printed = process.stdout.read().decode()
        assert (process.returncode, "stopped early; migrated" in printed) == (130, True)
        cli("migrate", people.full_name, "--apply")
        assert people.count_documents({"email": "a", "mail": {"$exists": False}}) == 400
        cli("migrate", people.full_name, "--undo")
    finally:
        stop.set()
        writer.join()
    assert sum(each["n"] for each in people.find()) == len(increments)
    assert [each for each in stored_bytes(people) if b"hot" not in each] == [before[n] for n in range(400) if n % 20]


def test_a_terminal_gets_a_progress_bar(cli, people):
    people.insert_many([{"mail": "a"} for _ in range(10)])
    screen, terminal = pty.openpty()
    assert start(cli, people, "--apply", stdout=subprocess.DEVNULL, stderr=terminal).wait(120) == 0
    os.set_blocking(screen, False)
    shown = os.read(screen, 2**16).decode()
    os.close(screen), os.close(terminal)
    assert "migrating" in shown and "10/10" in shown
