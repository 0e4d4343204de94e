"""What the first release stored opens whole. `released/` has files that it wrote or read."""

import gzip
import io
import re
import shutil
import subprocess
import tarfile
from datetime import datetime
from pathlib import Path

import bson
import pytest

from proxy.base.settings import Address, Settings, load_settings
from tests.summaries.support import Summaries, assert_partitions_hold, node_at
from tests.support.cli import Proxy, run_cli
from tests.support.stored_bytes import stored_bytes

RELEASE = "341356f"
FILES = Path(__file__).with_name("released")
RULES = "{buyer.email: $e} -> {email: $e}"
PARTITION = "released.orders=field:country"
ORDERS = [
    {"_id": 1, "country": "fr", "email": "ann@example.org", "total": 2.5, "placed": datetime(2020, 1, 1)},
    {"_id": 2, "country": "fr", "buyer": {"email": "bob@example.org"}, "lines": [{"sku": "é1"}, {"sku": None}]},
    {"_id": 3, "country": "de", "tags": [], "total": 7},
]


@pytest.mark.usefixtures("clean_environment")
def test_a_configuration_file():
    assert load_settings(FILES / "every-setting.toml") == Settings(
        rules=(FILES / "shop.rules", FILES / "more" / "other.rules"),
        upstream="mongodb://db1,db2/?replicaSet=rs0",
        state_dir=FILES / "state",
        listen=Address("0.0.0.0", 27018),
        advertise=Address("::1", 28018),
        always=("shop.*",),
        summary="path",
        partition=("shop.orders=field:country",),
        sole_writer=True,
        ontology=(f"shop={FILES / 'shop.dlgp'}",),
        plan="direct",
        tls_cert=FILES / "server.pem",
        tls_key=FILES / "server.key",
        tls_ca=FILES / "ca.pem",
        max_connections=10,
        max_message_bytes=10**6,
        max_cursors=20,
        max_buffered_bytes=2 * 2**20,
        cursor_timeout=1.5,
        join_memory=3_000_000,
        drain_timeout=4.0,
        metrics=Address("127.0.0.1", 9216),
        slow_ms=0,
        log_level="warning",
        log_format="json",
    )


def test_a_stored_summary_needs_no_scan(mongod, tmp_path):
    """The file is of `ORDERS` on another server, so only what names that server and its clock is replaced."""
    orders = mongod.client.released.orders
    orders.insert_many(ORDERS)
    hello, (path,) = mongod.client.admin.command("hello"), FILES.glob("*.summary")
    stored, now = bson.decode(gzip.decompress(path.read_bytes())), hello["operationTime"]
    origin, position = (
        stored["bookmark"][0] | {"process": hello["topologyVersion"]["processId"]},
        now.time << 32 | now.inc,
    )
    stored["bookmark"] = [origin, position, position]
    stored["members"][0] |= {"uuid": bytes(next(orders.database.list_collections())["info"]["uuid"]), "since": position}
    (tmp_path / "summaries").mkdir()
    (tmp_path / "summaries" / path.name).write_bytes(gzip.compress(bson.encode(stored)))
    orders.insert_one({"new": 1})
    with Summaries(mongod.uri, PARTITION, state_dir=tmp_path) as summaries:
        coverage = summaries.current(orders)
        assert (summaries.status(orders)["scans"], len(coverage.partitions), coverage.documents) == (0, 3, 4)
    assert_partitions_hold(orders.database, coverage)
    assert node_at(coverage.summary, "buyer.email").matching("$eq", "ann@example.org") == 0


@pytest.fixture
def release(tmp_path, request):
    """The released source, from this repository's history. An embedded mongod's folder is too large to keep."""
    command = ["git", "archive", getattr(request, "param", RELEASE)]
    archive = shutil.which("git") and subprocess.run(command, cwd=FILES.parents[2], capture_output=True)
    if not archive or archive.returncode:
        pytest.skip("this copy of the project has no history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    return tmp_path / "release"


def test_a_state_folder_with_an_embedded_mongod(release, tmp_path):
    def run(name, **variables):
        return Proxy(
            tmp_path / name, None, RULES, "--partition", PARTITION, state_dir=tmp_path / "state", env=variables
        )

    with run("then", PYTHONPATH=str(release)) as old:
        database = old.connect().released
        assert "workers" not in database.command("mongoreason", "status")
        database.orders.insert_many(ORDERS)
        assert database.command("mongoreason", "refresh", collection="orders")["ready"]
    with run("now") as new:
        orders = new.connect().released.orders
        assert list(orders.find()) == ORDERS
        assert list(orders.find({"email": "bob@example.org"}, comment="reasoning")) == [ORDERS[1]]
        (summary,) = orders.database.command("mongoreason", "status")["summaries"]
        assert (summary["state"], summary["scans"]) == ("current", 0)


@pytest.mark.parametrize("release", ["b716362"], indirect=True)
def test_mirrors_and_originals(release, mongod, start_proxy, database_name):
    people = mongod.client[database_name].people
    people.insert_many([{"_id": 1, "org": 1, "mail": "a"}, {"_id": 2, "tenant": 1, "email": "b"}])
    people.create_index(["tenant", "email"])
    proxy = start_proxy(mongod, f"[{people.full_name}]\nmail => email\norg => tenant", "--always", people.full_name)
    seen, before = proxy.connect()[database_name].people, stored_bytes(people)

    def run(command, *flags, **variables):
        result = run_cli(
            command, people.full_name, *flags, "--rules", proxy.rules_file, "--upstream", mongod.uri, env=variables
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    run("index", "--apply", PYTHONPATH=str(release))
    run("migrate", "--apply", PYTHONPATH=str(release))
    assert sum(bool(re.fullmatch("mongoreason_mirror_[0-9a-f]{8}", name)) for name in people.index_information()) == 3
    assert (list(seen.index_information()), seen.database.list_collection_names()) == (
        ["_id_", "tenant_1_email_1"],
        ["people"],
    )
    run("migrate", "--undo")
    assert stored_bytes(people) == before
    assert "no further index would help" in run("index")
    seen.drop_index("tenant_1_email_1")
    assert list(people.index_information()) == ["_id_"]
