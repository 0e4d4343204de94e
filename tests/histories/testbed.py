"""The servers and the proxy that a series of trials shares, and the faults that befall them."""

import os
import shutil
import signal
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from pymongo import MongoClient
from pymongo.errors import ConnectionFailure, OperationFailure

from tests.support.cli import Proxy, environment
from tests.support.cluster import Cluster
from tests.support.forking_cli import ForkingCli
from tests.support.mongod import Mongod, ReplicaSet
from tests.support.waiting import wait_until

# Two members are enough for secondary reads and elections, and cost a third less than three.
SERVERS = {"replica": lambda folder: ReplicaSet(folder, size=2), "standalone": Mongod, "sharded": Cluster}
_ALWAYS = ("--always", "mixed_*.*")
_STEPS_BETWEEN_YIELDS = 10
"""A scan sees other clients' writes only after it yields, which it would hardly ever do in a small collection."""


class Testbed:
    __test__ = False

    def __init__(self, folder, server, start=None):
        """`start(folder)` gives another deployment of that kind than the usual one."""
        self.server, self._folder, self._start = server, folder, start or SERVERS[server]
        self.proxy, self._serve, self._log_read = None, None, 0

    def __enter__(self):
        with ExitStack() as stack:
            self.cli = stack.enter_context(ForkingCli(environment()))
            self.deployment = stack.enter_context(self._start(self._folder / "server"))
            self.uri, self.client = self.deployment.uri, self.deployment.client
            self.version = tuple(self.client.server_info()["versionArray"])
            self._mongods = getattr(self.deployment, "members", getattr(self.deployment, "shards", [self.deployment]))
            for mongod in self._mongods:
                mongod.client.admin.command("setParameter", internalQueryExecYieldIterations=_STEPS_BETWEEN_YIELDS)
            stack.callback(lambda: self.proxy and self.proxy.kill())
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def every_member(self):
        """The write concern after which a secondary has the write too."""
        return 2 if self.server == "replica" else 1

    def connect(self, uri, **options):
        return MongoClient(uri, serverSelectionTimeoutMS=120_000, socketTimeoutMS=120_000, **options)

    def serve(self, rules, arguments):
        """Puts the rules in force. The proxy is started again only if its arguments change."""
        if arguments == self._serve:
            self.proxy.rules_file.write_text(rules, encoding="utf-8")
            with self.connect(self.proxy.uri) as client:
                client.admin.command("mongoreason", "reload")
            return
        if self.proxy:
            self.proxy.stop()
        self.proxy = Proxy(self._folder / "proxy", self.uri, rules, *_ALWAYS, *arguments)
        self.proxy.start()
        self._serve = arguments

    def command(self, *arguments):
        return self.cli.run(*arguments, "--rules", self.proxy.rules_file, "--upstream", self.uri)

    def new_tracebacks(self):
        log = self.proxy.log
        fresh, self._log_read = log[self._log_read :], len(log)
        return [line.replace("\\n", "\n")[-480:] for line in fresh.splitlines() if "Traceback" in line]

    def kill_proxy(self, random, arguments=None):
        """It comes back with the arguments, if any are given."""
        self.proxy.kill()
        # MongoDB would abort the transactions that were left open only after a minute, and block their documents.
        sessions = [{"$currentOp": {"idleSessions": True}}, {"$match": {"transaction.parameters.autocommit": False}}]
        for mongod in self._mongods:
            if left := [{"id": each["lsid"]["id"]} for each in mongod.client.admin.aggregate(sessions)]:
                mongod.client.admin.command("killSessions", left)
        if arguments is not None:
            self.proxy.arguments, self._serve = [*_ALWAYS, *arguments], arguments
        self.proxy.start()

    def hold_election(self, random):
        """The primary hands over once a secondary has caught up, so not even a `w: 1` write is rolled back."""
        if self.server == "sharded":
            primary = random.choice(self._mongods)
            primary.client.admin.command("replSetStepDown", 60, force=True, secondaryCatchUpPeriodSecs=0)
            candidates = [primary]
        else:
            primary, candidates = self.deployment.primary(), self._mongods
            primary.client.admin.command("replSetStepDown", 60, secondaryCatchUpPeriodSecs=50)
        primary.client.admin.command("replSetFreeze", 0)
        if self.server == "sharded":
            # A shard's only member would otherwise wait out the election timeout.
            primary.client.admin.command("replSetStepUp", check=False)
        wait_until(lambda: any(map(_is_primary, candidates)), "an election")


@contextmanager
def scratch_folder():
    """For a job of a long run. Ctrl-C ends the job at once: its servers get the signal too, and a driver that is
    closed in good order would wait minutes for them.
    """

    def abandon(number, _):
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.kill()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(128 + number)

    with tempfile.TemporaryDirectory() as folder:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, abandon)
        yield Path(folder)


def _is_primary(mongod):
    with suppress(ConnectionFailure, OperationFailure):
        return mongod.client.admin.command("hello")["isWritablePrimary"]
