import pytest

from tests.support.cli import Proxy
from tests.support.faults import FaultyRelay
from tests.support.stepping import MOVES, Twins


@pytest.fixture(scope="session")
def relayed_proxy(mongod, tmp_path_factory):
    with (
        FaultyRelay(mongod.port) as relay,
        Proxy(tmp_path_factory.mktemp("writes"), relay.uri, MOVES, "--always", "*.c") as proxy,
    ):
        proxy.relay, proxy.client = relay, proxy.connect(appName="writer")
        yield proxy


@pytest.fixture
def twins(relayed_proxy, mongod, database_name):
    return Twins(relayed_proxy.client, mongod.client, database_name, relayed_proxy.relay)
