"""pymongo's own tests, straight to mongod and through the proxy, compared outcome by outcome.

    python -m benchmarks.driver_suite [--moves | --old-forms] [-k EXPRESSION] [FILE ...]

The tests come from the source distribution of the installed pymongo, which pip fetches into a temporary folder.
Exits with 1 if an outcome differs, or if the proxy counted fewer commands than the direct run made reads and writes.
With --moves, every collection is under --always, with moves that lead to the keys which the tests use.
With --old-forms, the unified tests run under those moves, and their initial data is stored in an old form.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any

import pymongo
import pytest

from tests.support.cli import Proxy
from tests.support.mongod import Mongod

FILES = (
    "test_bulk.py",
    "test_collection.py",
    "test_crud_unified.py",
    "test_crud_v1.py",
    "test_cursor.py",
    "test_session.py",
    "test_sessions_unified.py",
    "test_causal_consistency.py",
    "test_transactions.py",
    "test_transactions_unified.py",
    "test_change_stream.py",
)
FILES_OF_WRITES = ("test_client_bulk_write.py", "test_retryable_writes_unified.py")
UNIFIED_FILES = (
    "test_crud_unified.py",
    "test_retryable_writes_unified.py",
    "test_transactions_unified.py",
    "test_sessions_unified.py",
    "test_client_backpressure.py",
)
_TIMED_CLASSES = ("TestBackpressure", "TestClientBackpressure")
"""The tests of that last file which are not unified ones. They measure the driver's pauses."""
RULES = "phone -> contact"
# No test stores an old key by itself, so without --old-forms each document is its own twin.
MOVES = """
former_x => x
{x_as_text: $t} => {x: toInt($t)}
former.y => y
former_a => a
former_b => b
former_i => i
former_key => key
within y: former_b => b
{legacy: _} => {}
"""
READS = ("find", "aggregate", "count", "distinct")
READS_AND_WRITES = (*READS, "insert", "update", "delete", "findAndModify")


def old_form(document: dict) -> dict:
    """One of which `MOVES` make this document. Even one that has only an `_id` is outdated."""
    old = {}
    for key, value in document.items():
        if key == "x" and type(value) is int and value % 2:
            old["x_as_text"] = str(value)
        elif key == "y":
            old["former"] = {"y": value}
        else:
            old[f"former_{key}" if key in ("x", "a", "b", "i", "key") else key] = value
    return old | {"legacy": True}


class OldForms:
    """A pytest plugin that makes the unified tests insert their initial data in an old form."""

    def __init__(self) -> None:
        self.stored = 0
        self.unmet_fail_points: dict[str, list[str]] = {}
        """For each test whose `failCommand` never fired, the commands that it names."""
        self._test = ""

    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        self._test = item.nodeid

    def pytest_collection_finish(self) -> None:
        runner = sys.modules["test.unified_format"].UnifiedSpecTestMixinV1
        insert, run = runner.insert_initial_data, runner.run_scenario

        def insert_old_forms(test: Any, collections: list[dict]) -> None:
            self.stored += sum(len(each["documents"]) for each in collections)
            insert(test, [{**each, "documents": list(map(old_form, each["documents"]))} for each in collections])

        def run_watching_fail_points(test: Any, spec: dict, *arguments: Any) -> None:
            points = (step.get("arguments", {}).get("failPoint", {}) for step in spec["operations"])
            named = [name for point in points for name in point.get("data", {}).get("failCommands", ())]
            before = named and _times_fired(test.client)
            try:
                run(test, spec, *arguments)
            except Exception:
                if named and _times_fired(test.client) == before:
                    self.unmet_fail_points[self._test] = named
                raise

        runner.insert_initial_data, runner.run_scenario = insert_old_forms, run_watching_fail_points


def _times_fired(client: pymongo.MongoClient) -> int:
    name = "failpoint.failCommand"
    return client.admin.command({"getParameter": 1, name: 1})[name]["timesEntered"]


class Recorder:
    """A pytest plugin that notes each test's outcome."""

    def __init__(self) -> None:
        self.outcomes: dict[str, str] = {}
        self.reasons: dict[str, str] = {}
        self.old_forms = OldForms()

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if self.outcomes.get(report.nodeid, "passed") == "passed":
            self.outcomes[report.nodeid] = report.outcome
        if report.failed:
            self.reasons[report.nodeid] = report.longreprtext


def fetch_tests(folder: Path) -> None:
    """Only `test/` is unpacked, so that the installed pymongo is the one that runs."""
    download = ["download", "--quiet", "--no-deps", "--no-binary", "pymongo", f"pymongo=={pymongo.version}"]
    subprocess.run([sys.executable, "-m", "pip", *download], cwd=folder, check=True)
    with tarfile.open(next(folder.glob("pymongo-*.tar.gz"))) as archive:
        tests = [member for member in archive if Path(member.name).parts[1:2] == ("test",)]
        archive.extractall(folder, tests, filter="data")
    next(folder.glob("pymongo-*/test")).rename(folder / "test")


def confine_to(port: int) -> None:
    """Some tests name other hosts and the default port. None may reach them, nor mongod behind the proxy."""

    def check(event: str, arguments: tuple) -> None:
        if event == "socket.connect" and arguments[1] != ("127.0.0.1", port):
            raise ConnectionRefusedError(f"{arguments[1]} is not the server under test")
        if event in ("socket.getaddrinfo", "socket.gethostbyname") and arguments[0] not in ("127.0.0.1", "localhost"):
            raise OSError(f"{arguments[0]} is not the server under test")

    sys.addaudithook(check)


def run_tests(folder: Path, selection: list[str], port: int, old_forms: bool) -> Recorder:
    """Runs in a process of its own."""
    confine_to(port)
    os.chdir(folder)
    os.environ.update(DB_IP="127.0.0.1", DB_PORT=str(port))
    recorder = Recorder()
    options = ["-p", "no:cacheprovider", "--tb=short", f"--rootdir={folder}"]
    with open(folder / f"{port}.log", "w", buffering=1) as log, redirect_stdout(log):
        status = pytest.main([*options, *selection], plugins=[recorder, *[recorder.old_forms] * old_forms])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise RuntimeError((folder / f"{port}.log").read_text())
    return recorder


def report(direct: Recorder, proxied: Recorder, counted: int, served: int) -> bool:
    print(f"pymongo {pymongo.version}; passed / skipped / failed\n\n| File | Direct | Through the proxy |")
    print("| --- | --- | --- |")
    for file in dict.fromkeys(test.partition("::")[0] for test in direct.outcomes):
        cells = []
        for run in (direct, proxied):
            counts = Counter(outcome for test, outcome in run.outcomes.items() if test.startswith(f"{file}::"))
            cells.append(f"{counts['passed']} / {counts['skipped']} / {counts['failed']}")
        print(f"| `{Path(file).name}` | {cells[0]} | {cells[1]} |")
    print(f"\nThe direct run made {served:,} reads and writes. The proxy counted {counted:,} commands of all kinds.")
    for test in sorted(direct.reasons.keys() & proxied.reasons.keys()):
        print(f"fails both ways: {test}")
    differing = sorted({test for test, _ in direct.outcomes.items() ^ proxied.outcomes.items()})
    # A fail point cannot fire on a `distinct` sent as an aggregation, or on a `getMore` that the proxy answers itself.
    excused = {test: names for test, names in proxied.old_forms.unmet_fail_points.items() if test in differing}
    excused = {test: names for test, names in excused.items() if not set(names).isdisjoint((*READS, "getMore"))}
    for test, names in excused.items():
        print(f"excused, since the proxy sent no {' or '.join(names)}: {test}")
    differing = [test for test in differing if test not in excused]
    for test in differing:
        print(f"differs: {test}: {direct.outcomes.get(test)} direct, {proxied.outcomes.get(test)} through the proxy")
        print(proxied.reasons.get(test) or direct.reasons.get(test, ""))
    return not differing and counted >= served > 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", metavar="FILE", help="a file of pymongo's test folder")
    parser.add_argument("--moves", action="store_true", help="reason on every command, under moves")
    parser.add_argument("--old-forms", action="store_true", help="the same, on unified tests with old initial data")
    parser.add_argument("-k", default="", metavar="EXPRESSION", help="only the tests that it names, as in pytest")
    options = parser.parse_args()
    usual = UNIFIED_FILES if options.old_forms else (*FILES, *(FILES_OF_WRITES if options.moves else ()))
    selection = [*(f"test/{file}" for file in options.files or usual), "-k", options.k]
    selection += [f"--deselect=test/test_client_backpressure.py::{name}::" for name in _TIMED_CLASSES]
    options.moves |= options.old_forms
    serve = (MOVES, "--always", "*.*") if options.moves else (RULES,)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        fetch_tests(folder)
        # A server for each run, since the tests set fail points and drop databases.
        bare, behind = (stack.enter_context(Mongod(folder / name, replica_set="suite")) for name in ("bare", "behind"))
        proxy = stack.enter_context(Proxy(folder / "proxy", behind.uri, *serve))
        workers = stack.enter_context(ProcessPoolExecutor(2, multiprocessing.get_context("spawn")))
        direct, proxied = workers.map(
            run_tests, [folder] * 2, [selection] * 2, [bare.port, proxy.port], [False, options.old_forms]
        )
        counted = sum(proxy.metric(f"mongoreason_{way}_commands_total") for way in ("relayed", "handled"))
        commands = bare.client.admin.command("serverStatus")["metrics"]["commands"]
        served = sum(commands[name]["total"] for name in READS_AND_WRITES)
        same = report(direct, proxied, int(counted), served)
        if options.moves:
            reasoned = int(proxy.metric("mongoreason_queries_total"))
            print(f"{reasoned:,} commands went through the moves.")
            same = same and reasoned > 0
        if options.old_forms:
            print(f"{proxied.old_forms.stored:,} documents were stored in an old form.")
            same = same and proxied.old_forms.stored > 0
        return 0 if same else 1


if __name__ == "__main__":
    sys.exit(main())
