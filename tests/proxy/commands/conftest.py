import pytest

from tests.support.cli import Proxy
from tests.support.people import RULES, person

_COLLECTIONS = "sets.all=collections:part_*"


@pytest.fixture(scope="session")
def default_proxy(mongod, tmp_path_factory):
    options = ["--always", "always_*.people", "--partition", _COLLECTIONS, "--partition", "sets.none=collections:no_*"]
    with Proxy(tmp_path_factory.mktemp("commands"), mongod.uri, RULES, *options) as proxy:
        proxy.client = proxy.connect()
        yield proxy


@pytest.fixture
def people(default_proxy, database_name):
    """Twelve documents, of which nine are Ann's and three say so under `user`."""
    collection = default_proxy.client[database_name].people
    collection.insert_many([person(number) for number in range(12)])
    return collection
