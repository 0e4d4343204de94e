import json
from pathlib import Path

import pytest
from bson import json_util

from tests.support.node import run_node


@pytest.mark.clients
def test_the_application_passes_its_own_tests(deployment):
    script, documents = Path(__file__).with_name("mongoose_store.mjs"), json_util.dumps(deployment.documents)
    outcomes = json.loads(run_node(script, deployment.uri, deployment.database.name, documents))
    failures = [f"{name}: {outcome}" for name, outcome in outcomes.items() if outcome != "passed"]
    assert not failures, "\n".join(failures)
    assert len(outcomes) == 13


@pytest.mark.clients
def test_an_application_with_unique_ttl_and_text_indexes(accounts):
    found = run_node(Path(__file__).with_name("mongoose_accounts.mjs"), accounts.uri, accounts.database.name)
    assert found.split() == ["bob@example.com", "dan@example.com", "anne@example.com"]
    accounts.wait_for_expiry()
