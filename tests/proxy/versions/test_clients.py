"""Each client sees the twin of its own version."""

from datetime import datetime

import pytest
from pymongo.errors import OperationFailure

from tests.support.cli import run_cli
from tests.support.plan_counts import plans_run
from tests.support.waiting import wait_until

FORMS = {
    1: {"mail": "a", "created": "2024-03-05T00:00:00Z", "currency": "USD"},
    2: {"email": "a", "created": "2024-03-05T00:00:00Z", "currency": "USD"},
    3: {"email": "a", "placedAt": datetime(2024, 3, 5), "currency": "USD"},
}


@pytest.fixture(scope="module")
def proxy(start_module_proxy, mongod, rules):
    return start_module_proxy(mongod, rules, "--as", "2")


@pytest.mark.parametrize(("app_name", "version"), [("reasoning-v1", 1), ("reasoning-v3", 3), ("shop", 2)])
def test_a_client_reads_and_writes_its_version(proxy, stored, app_name, version):
    stored.insert_many({"_id": number, **form} for number, form in FORMS.items())
    ours, form = proxy.connect(appName=app_name)[stored.database.name].c, FORMS[version]
    assert list(ours.find(form, {"_id": 0})) == [form] * 3
    assert ours.update_many(form, {"$set": {next(iter(form)): "b"}}).modified_count == 3
    assert list(ours.find({}, {"_id": 0})) == [form | {next(iter(form)): "b"}] * 3


@pytest.mark.parametrize("version", [0, 4])
def test_an_unknown_version_is_refused(proxy, stored, version):
    ours = proxy.connect(appName=f"reasoning-v{version}")[stored.database.name].c
    for command in (ours.find_one, lambda: ours.insert_one({}), lambda: ours.delete_many({})):
        with pytest.raises(OperationFailure, match=f"there is no version {version}"):
            command()


def test_a_version_in_use_shows_in_status_and_cannot_be_reloaded_away(start_proxy, mongod, stored):
    proxy = start_proxy(mongod, "mail => email")
    old, admin = proxy.connect(appName="reasoning-v1"), proxy.connect().admin
    old[stored.database.name].c.find_one()
    (entry,) = admin.command("mongoreason", "status")["versions"]
    assert (entry["version"], entry["connections"]) == (1, 1)
    proxy.rules_file.write_text("{mail: $m} => {email: toLower($m)}")
    with pytest.raises(OperationFailure, match=r"(?s)clients of version 1 are connected.*no way back"):
        admin.command("mongoreason", "reload")
    old.close()
    idle = [entry | {"connections": 0}]
    wait_until(lambda: admin.command("mongoreason", "status")["versions"] == idle, "the client to go")
    admin.command("mongoreason", "reload")


def test_migrate_stores_the_form_of_a_version(proxy, mongod, stored):
    stored.insert_many({"_id": number, **form} for number, form in FORMS.items())
    common = ("migrate", stored.full_name, "--rules", proxy.rules_file, "--upstream", mongod.uri)
    assert run_cli(*common, "--apply", "--to", "1").returncode == 0
    assert list(stored.find({}, {"_id": 0})) == [FORMS[1]] * 3
    refused = run_cli(*common, "--to", "4")
    assert refused.returncode and "there is no version 4" in refused.stderr


WAYS_BACK = """
{tag: $t} => {tags: [$t]}
{state: "OPEN"} => {status: "open"}
{day: $t} => {at: toDate($t)}
  back {at: $d} => {day: formatDate($d, "%Y-%m-%dT%H:%M:%S.%LZ")}
"""


@pytest.mark.parametrize(
    ("kept", "seen", "operator"),
    [
        ({"tags": ["a"], "status": "open"}, {"tag": "a", "state": "OPEN"}, "applyMoves"),
        ({"tags": ["a", "b"], "status": "held"}, {"tags": ["a", "b"], "status": "held"}, "applyMoves"),
        ({"tags": [["a"]]}, {"tags": [["a"]]}, "applyMoves"),
        ({"at": datetime(1969, 2, 3, 4, 5, 6, 7000)}, {"day": "1969-02-03T04:05:06.007Z"}, "applyMoves"),
        ({"at": datetime(999, 1, 1)}, {"day": "0999-01-01T00:00:00.000Z"}, "send"),
        ({"state": None, "status": "open"}, {"state": None, "status": "open"}, "send"),
    ],
)
def test_the_proxy_applies_the_ways_back_of_which_it_is_sure(mongod, going_back, database_name, kept, seen, operator):
    mongod.client[database_name].c.insert_one({"_id": 1, **kept})
    with plans_run(going_back) as run:
        assert going_back[database_name].c.find_one({"_id": 1}) == {"_id": 1, **seen}
    assert run[operator] == 1


@pytest.fixture(scope="module")
def going_back(mongod, start_module_proxy):
    return start_module_proxy(mongod, WAYS_BACK).connect(appname="reasoning-v1")
