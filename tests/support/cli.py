"""The real `mongoreason` command, in a subprocess."""

import json
import os
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families
from pymongo import MongoClient

from tests.support.waiting import wait_until

MONGOREASON = [str(Path(sys.executable).with_name("mongoreason"))]


def environment(**variables):
    """This process's environment, without the settings of whoever runs the tests."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("MONGOREASON_")}
    return inherited | {"COLUMNS": "120", "NO_COLOR": "1"} | variables


def run_cli(*arguments, env=None, timeout=120, **options):
    """Run a command to its end. Whatever its exit code, a traceback fails the test."""
    command = [*MONGOREASON, *map(str, arguments)]
    result = subprocess.run(
        command, env=environment(**env or {}), capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


class Proxy:
    """`mongoreason serve` on a free port, as a context manager. A traceback in its log fails the test.

    `upstream` is a URI, or None for the embedded mongod. `rules` is the text of `rules_file`.
    """

    def __init__(self, folder: Path, upstream, rules="", *arguments, state_dir=None, env=None, command=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.rules_file = folder / "test.rules"
        self.rules_file.write_text(rules, encoding="utf-8")
        self.state_dir = state_dir or folder / "state"
        self.port = 0
        self.process = None
        self._out, self._err = folder / "stdout", folder / "stderr"
        self._env = environment(**env or {})
        self._clients = []
        self._command = [*(command or [*MONGOREASON, "serve"]), "--rules", self.rules_file]
        self._command += ["--state-dir", self.state_dir, "--metrics", "127.0.0.1:0"]
        self._command += ["--upstream", upstream] if upstream else []
        self.arguments = [str(argument) for argument in arguments]

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        for client in self._clients:
            client.close()
        self.stop()
        assert "Traceback" not in self.log, self.log

    def start(self):
        """Start, or start again on the same port and state."""
        command = [*self._command, "--listen", f"127.0.0.1:{self.port}", *self.arguments]
        with open(self._out, "wb") as out, open(self._err, "ab") as err:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, env=self._env)
        self.port = int(wait_until(self._announcement, "the proxy to listen").rpartition(":")[2])

    def _announcement(self):
        assert self.process.poll() is None, self.log
        lines = self._out.read_text().splitlines(keepends=True)
        return next((line for line in lines if line.startswith("listening on ") and line.endswith("\n")), None)

    def stop(self, how=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.kill()

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    @property
    def uri(self):
        return f"mongodb://127.0.0.1:{self.port}/"

    def connect(self, **options):
        """A pymongo client on the plain URI, which is closed with the proxy."""
        self._clients.append(MongoClient(self.uri, **options))
        return self._clients[-1]

    @property
    def log(self):
        return self._err.read_text()

    def events(self, event):
        """The log lines of one event, as dictionaries."""
        lines = [json.loads(line) for line in self.log.splitlines(keepends=True) if line.endswith("}\n")]
        return [line for line in lines if line["event"] == event]

    @property
    def metrics_address(self):
        return self.events("serving metrics")[-1]["address"]

    def http(self, path):
        without_proxies = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxies.open(f"http://{self.metrics_address}{path}", timeout=30) as response:
            return response.read().decode()

    def metric(self, name):
        """The sum of the samples of that name, such as "mongoreason_relayed_commands_total"."""
        families = text_string_to_metric_families(self.http("/metrics"))
        values = [sample.value for family in families for sample in family.samples if sample.name == name]
        assert values, f"there is no metric {name}"
        return sum(values)
