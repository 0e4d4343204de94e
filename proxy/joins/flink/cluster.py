"""A Flink cluster, in this process or at an address: submit a batch job, watch it, and cancel it."""

import asyncio
import gc
import json
import os
import re
import shutil
import socket
import sys
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPException
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Final
from urllib.parse import urlsplit

from proxy.base.errors import UserError
from proxy.joins.flink.statements import FlinkJob
from summaries.base.threads import cores

Reporting = Callable[[str, int, int], None]
"""A progress callback: the activity, the steps done, and all steps. The last is 0 if it is not known."""

_DEFAULT_PORT: Final = 8081
_POLL_SECONDS: Final = 0.2
_REST_SECONDS: Final = 10.0
_CANCEL_SECONDS: Final = 30.0
_MAX_SILENCE_SECONDS: Final = 120.0
_BATCH_OPTIONS: Final = {
    "execution.runtime-mode": "batch",
    "pipeline.name": "mongoreason query",
    "table.dml-sync": "false",
}


class FlinkCluster:
    """Raises `UserError` if Flink is not installed, or does not answer at the address."""

    def __init__(self, address: str | None, slots: int | None, memory: int) -> None:
        if find_spec("pyflink") is None:
            raise UserError("--engine flink needs Apache Flink: install the flink extra, mongoreason[flink]")
        if not shutil.which("java", path=f"{os.environ['JAVA_HOME']}/bin" if "JAVA_HOME" in os.environ else None):
            raise UserError("--engine flink needs a Java runtime, 11 or newer: put java on PATH, or set JAVA_HOME")
        self._remote = _host_and_port(address) if address else None
        self._memory = memory
        available = self._slots_at(*self._remote) if self._remote else cores()
        self.slots = slots or available

    async def run(self, job: FlinkJob, folder: Path, report: Reporting) -> None:
        """Runs a job to its end. Cancelling the call cancels the job. Raises `UserError` if it fails."""
        host, port = self._remote or ("127.0.0.1", _free_port())
        report(f"{job.title}: planning", 0, 0)
        submitting = asyncio.create_task(asyncio.to_thread(self._submit, job, folder, host, port))
        try:
            client, outcome = await asyncio.shield(submitting)
            await self._watch(client, outcome, host, port, lambda done, total: report(job.title, done, total))
        except (asyncio.CancelledError, KeyboardInterrupt, SystemExit):
            report("cancelling the Flink job", 0, 0)
            # The submission cannot be stopped, so wait for it and then cancel the job.
            with suppress(Exception):
                client, outcome = await submitting
                client.cancel()
                async with asyncio.timeout(_CANCEL_SECONDS):
                    while not outcome.done():  # noqa: ASYNC110  # A Java future has no callback to wait on.
                        await asyncio.sleep(_POLL_SECONDS)
            raise
        with self._failures():
            outcome.result()

    async def _watch(self, client: Any, outcome: Any, host: str, port: int, report: Callable[[int, int], None]) -> None:
        clock = asyncio.get_running_loop().time
        path, heard = f"/jobs/{client.get_job_id()}", clock()
        while not outcome.done():
            with suppress(OSError, ValueError, HTTPException):
                job = await asyncio.to_thread(_get, host, port, path)
                # Flink makes tasks of a batch job's operators only as their inputs become ready.
                tasks, pending = job.get("vertices", []), job.get("pending-operators", 0)
                report(sum(task["status"] == "FINISHED" for task in tasks), len(tasks) + pending)
                heard = clock()
            if self._remote and clock() - heard > _MAX_SILENCE_SECONDS:
                raise UserError(f"Flink at {host}:{port} has stopped answering; its job is {client.get_job_id()}")
            await asyncio.sleep(_POLL_SECONDS)

    def _submit(self, job: FlinkJob, folder: Path, host: str, port: int) -> tuple[Any, Any]:
        """The job's client, and the future of its outcome."""
        with self._failures():
            _start_java(folder / "log", only_plans=bool(self._remote))
            from pyflink.common import Configuration
            from pyflink.table import EnvironmentSettings, TableEnvironment

            configuration = Configuration()
            for name, value in self._options(folder, host, port).items():
                configuration.set_string(name, str(value))
            tables = TableEnvironment.create(
                EnvironmentSettings.new_instance().with_configuration(configuration).build()
            )
            for definition in job.definitions:
                tables.execute_sql(definition)
            statements = tables.create_statement_set()
            for insert in job.inserts:
                statements.add_insert_sql(insert)
            client = statements.execute().get_job_client()
            return client, client.get_job_execution_result()

    def _options(self, folder: Path, host: str, port: int) -> dict[str, object]:
        options = {**_BATCH_OPTIONS, "parallelism.default": self.slots, "rest.address": host, "rest.port": port}
        if self._remote:
            return options | {"execution.target": "remote"}
        return options | {
            **dict.fromkeys(("rest.bind-address", "jobmanager.bind-host", "taskmanager.bind-host"), host),
            "execution.target": "local",
            "rest.bind-port": port,
            "web.submit.enable": "false",
            "web.refresh-interval": round(_POLL_SECONDS * 1000),
            "io.tmp.dirs": folder,
            "taskmanager.numberOfTaskSlots": self.slots,
            "taskmanager.memory.managed.size": f"{self._memory}b",
            **dict.fromkeys(
                ("taskmanager.memory.network.min", "taskmanager.memory.network.max"), f"{128 * self.slots}m"
            ),
        }

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """PyFlink raises many types, some of them bare `Exception`s, whose text is a Java stack trace."""
        try:
            yield
        except Exception as error:
            causes = re.findall(r"^(?:: |Caused by: )?([\w.$]+(?:Exception|Error)\b.*)", str(error), re.MULTILINE)
            causes = [cause for cause in causes if ": " in cause]
            message = f"the Flink job failed: {causes[-1] if causes else str(error).strip()}"
            if self._remote and re.search("FileNotFound|NoSuchFile|AccessDenied|Mkdirs", str(error)):
                message += " (the cluster must read and write the folder of --flink-staging, at the same path)"
            raise UserError(message) from error

    @staticmethod
    def _slots_at(host: str, port: int) -> int:
        try:
            overview = _get(host, port, "/overview")
            # A cluster that starts task managers on demand has none yet.
            return int(overview["slots-total"]) or 1
        except (OSError, ValueError, KeyError, TypeError, HTTPException) as error:
            raise UserError(f"no Flink cluster answers at {host}:{port}: {getattr(error, 'reason', error)}") from None


def _start_java(log_folder: Path, *, only_plans: bool) -> None:
    """Starts PyFlink's Java process, unless it is running."""
    from pyflink.java_gateway import get_gateway

    os.environ.setdefault("FLINK_LOG_DIR", str(log_folder))
    if only_plans:
        # Planning is brief, so Java's optimising compiler would cost more time than it saves.
        os.environ.setdefault("JVM_ARGS", "-XX:TieredStopAtLevel=1")
    with _output_to_stderr():
        gateway = get_gateway()
    # The planner keeps state in one Java thread. Freeing a Java object during another call would open a second
    # connection, with a thread of its own, and the planner would fail whenever a call took that one.
    gateway.gateway_property.enable_memory_management = False
    gc.collect()


def _host_and_port(address: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"http://{address}")
        if parts.scheme == "http" and parts.hostname and not parts.username and parts.path in ("", "/"):
            return parts.hostname, parts.port or _DEFAULT_PORT
    raise UserError(f"--flink takes the REST address of a cluster, as HOST:PORT or http://HOST:PORT, not {address!r}")


def _get(host: str, port: int, path: str) -> Any:
    """A request to Flink's REST API. It ignores HTTP proxies, as Flink's own client does."""
    url = f"http://{f'[{host}]' if ':' in host else host}:{port}{path}"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=_REST_SECONDS) as reply:
        return json.load(reply)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Standard output is for the answers, and Java would inherit it."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
