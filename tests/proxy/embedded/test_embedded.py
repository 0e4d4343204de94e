import signal
import socket
import stat
import subprocess
import sys

import psutil
import pytest
from pymongo import MongoClient

from proxy.base.errors import UserError
from proxy.embedded import embedded_mongod, find_mongod, has_data
from tests.support.cli import run_cli
from tests.support.waiting import wait_until


def processes_of(state_dir):
    """The embedded mongod and its keeper."""
    marker = str(state_dir / "embedded-v1")
    return [
        process for process in psutil.process_iter(["cmdline"]) if marker in " ".join(process.info["cmdline"] or [])
    ]


def test_data_outlives_every_way_of_stopping_and_no_process_does(start_proxy):
    proxy = start_proxy(None)
    for count, how in enumerate([signal.SIGINT, signal.SIGKILL, signal.SIGTERM], 1):
        if count > 1:
            proxy.start()
        with MongoClient(proxy.uri) as client:
            client.test.runs.insert_one({})
            assert client.test.runs.count_documents({}) == count
        assert len(processes_of(proxy.state_dir)) == 2
        if proxy.stop(how) != 0:
            assert how == signal.SIGKILL
            wait_until(lambda: not processes_of(proxy.state_dir), "mongod to stop")
        assert processes_of(proxy.state_dir) == []
    assert stat.S_IMODE((proxy.state_dir / "embedded-v1").stat().st_mode) == 0o700


def test_commands_share_one_mongod_whoever_started_it(tmp_path, start_proxy):
    assert not has_data(tmp_path)
    with embedded_mongod(tmp_path) as uri, MongoClient(uri) as direct:
        assert has_data(tmp_path)
        direct.test.c.insert_one({"_id": "before"})
        proxy = start_proxy(None, state_dir=tmp_path)
    with embedded_mongod(tmp_path) as again:
        assert again == uri
    with MongoClient(proxy.uri) as client:
        assert client.test.c.find_one() == {"_id": "before"}
    proxy.stop()
    assert processes_of(tmp_path) == []

    with socket.create_server(("127.0.0.1", 0)) as taken:
        (tmp_path / "embedded-v1" / "port").write_text(str(taken.getsockname()[1]))
        with embedded_mongod(tmp_path) as moved, MongoClient(moved) as direct, direct.test.c.watch() as changes:
            assert moved != uri
            direct.test.c.delete_one({})
            assert next(changes)["documentKey"] == {"_id": "before"}


def test_a_mongod_on_path_comes_first_and_its_failure_is_quoted(tmp_path):
    broken = tmp_path / "mongod"
    broken.write_text("#!/bin/sh\necho 'libcurl.so.4: cannot open shared object file' >&2\nexit 127\n")
    broken.chmod(0o755)
    result = run_cli("serve", "--state-dir", tmp_path / "state", env={"PATH": str(tmp_path)})
    assert result.returncode == 1
    assert "did not start: libcurl.so.4" in result.stderr


def test_a_mongod_beside_python_is_found_without_activating_the_environment(tmp_path, monkeypatch):
    (tmp_path / "mongod").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "elsewhere"))
    monkeypatch.setattr("sys.executable", str(tmp_path / "python"))
    assert find_mongod() == tmp_path / "mongod"


def test_without_any_mongod_the_ways_to_get_one_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("sys.executable", str(tmp_path / "python"))
    monkeypatch.setattr("sys.path", [])
    with pytest.raises(UserError, match=r"--upstream.*PATH.*embedded"):
        find_mongod()


def test_fetching_leaves_a_folder_with_other_contents_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    result = subprocess.run([sys.executable, "-m", "proxy.embedded.fetch", tmp_path], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, f"{tmp_path} holds something else: name a new folder\n")
    assert list(tmp_path.iterdir()) == [tmp_path / "notes"]
