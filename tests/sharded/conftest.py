"""A real sharded cluster: a config server, two shards and a mongos."""

import shutil
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from pymongo import MongoClient

from proxy.embedded import find_mongod, free_port
from tests.support.mongod import Mongod


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    mongos = shutil.which("mongos") or shutil.which("mongos", path=find_mongod().resolve().parent)
    assert mongos, "no mongos was found: conda-forge's `mongodb` package has one"
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    with ExitStack() as running:

        def start(name, role):
            return running.enter_context(Mongod(folder / name, replica_set=name, arguments=[role]))

        config = start("settings", "--configsvr")
        shards = [start(name, "--shardsvr") for name in ("east", "west")]
        command = [mongos, "--configdb", f"settings/{config.host}", "--bind_ip", "127.0.0.1", "--port", str(port)]
        command += ["--nounixsocket", "--logpath", folder / "mongos.log"]
        router = running.enter_context(subprocess.Popen(command, stdin=subprocess.DEVNULL))
        running.callback(router.kill)
        uri = f"mongodb://127.0.0.1:{port}/"
        client = running.enter_context(MongoClient(uri, serverSelectionTimeoutMS=60_000))
        for shard in shards:
            client.admin.command("addShard", f"{shard.replica_set}/{shard.host}")
        client.admin.command("balancerStop")

        def spread(collection, key, middle):
            """Shard a collection: values of `key` below `middle` go east, and the others west."""
            client.admin.command("enableSharding", collection.database.name, primaryShard="east")
            client.admin.command("shardCollection", collection.full_name, key={key: 1})
            client.admin.command("split", collection.full_name, middle={key: middle})
            client.admin.command("moveChunk", collection.full_name, find={key: middle}, to="west")

        yield SimpleNamespace(uri=uri, client=client, spread=spread)
