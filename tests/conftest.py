"""Servers that the whole suite shares. Tests keep apart by using databases of their own."""

import itertools
import os
import re
import signal
import uuid
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.support", "tests.summaries.support")

from tests.support import node  # noqa: E402
from tests.support.certificates import Certificates  # noqa: E402
from tests.support.cli import Proxy  # noqa: E402
from tests.support.markers import runs_a_client  # noqa: E402
from tests.support.mongod import Mongod  # noqa: E402

_STARTING_FIXTURES = frozenset(
    {"mongod", "standalone", "start_proxy", "start_module_proxy", "cluster", "cli", "offline"}
)
_STARTING_CODE = re.compile(r"Mongod\(|ReplicaSet\(|Proxy\(|run_cli|Demo\(|subprocess|Deployment")


def pytest_configure():
    # A background job ignores Ctrl-C, and so would the commands that the tests interrupt.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test-quick` leaves out the tests that start a process, and `make test` those that need more than Python."""
    files = {path for path in {item.path for item in items} if _STARTING_CODE.search(path.read_text(encoding="utf-8"))}
    for item in items:
        if item.path in files or _STARTING_FIXTURES.intersection(item.fixturenames):
            item.add_marker("server")
        if runs_a_client(item):
            item.add_marker("clients")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    node.in_unmarked_test = not item.get_closest_marker("clients")


@pytest.fixture(scope="session")
def mongod(tmp_path_factory):
    """A one-member replica set."""
    with Mongod(tmp_path_factory.mktemp("mongod"), replica_set="solo") as server:
        yield server


@pytest.fixture(scope="session")
def standalone(tmp_path_factory):
    with Mongod(tmp_path_factory.mktemp("standalone")) as server:
        yield server


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def database_name():
    return f"test_{uuid.uuid4().hex[:12]}"


@pytest.fixture
def clean_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("MONGOREASON_")]:
        monkeypatch.delenv(name)


def _proxies(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("proxies"), itertools.count()
    with ExitStack() as running:

        def start(upstream, rules="", *arguments, **options):
            uri = getattr(upstream, "uri", upstream)
            return running.enter_context(Proxy(folder / str(next(numbers)), uri, rules, *arguments, **options))

        yield start


@pytest.fixture
def start_proxy(tmp_path_factory):
    """`start_proxy(server or URI, rules text, *arguments of serve)` gives a `Proxy` that stops with the test."""
    yield from _proxies(tmp_path_factory)


@pytest.fixture(scope="module")
def start_module_proxy(tmp_path_factory):
    """The same, for a proxy that a whole file shares."""
    yield from _proxies(tmp_path_factory)
