import pytest

from tests.support.cli import environment
from tests.support.forking_cli import ForkingCli
from tests.support.stable_reads import RULES, Site, StableReads


@pytest.fixture(scope="module")
def site(cluster, start_module_proxy):
    with ForkingCli(environment()) as cli:
        proxy = start_module_proxy(cluster, RULES, "--always", "*")
        yield Site(cluster.client, cluster.uri, proxy, cli, cluster.shards, cluster=cluster)


class TestThroughMongos(StableReads):
    pass
