"""A short trial of each workload. `python -m tests.histories` is the long run."""

import pytest

from tests.histories.testbed import Testbed
from tests.histories.trials import Trial, report

pytestmark = pytest.mark.server

_OPERATIONS = 200


@pytest.fixture(scope="module")
def testbed(request, tmp_path_factory):
    with Testbed(tmp_path_factory.mktemp("histories"), request.param) as running:
        yield running


@pytest.mark.parametrize(
    ("testbed", "seed", "workload", "fault"),
    [
        ("replica", 0, "browsing", None),
        ("replica", 1, "jobs", "election"),
        ("replica", 2, "counters", "kill"),
        ("replica", 3, "upserts", None),
        ("replica", 4, "batches", None),
        ("replica", 5, "transfers", None),
        ("standalone", 7, "browsing", None),
    ],
    indirect=["testbed"],
    scope="module",
)
def test_the_checker_finds_nothing(testbed, seed, workload, fault):
    trial = Trial(seed, testbed.server, workload, fault, "moves")
    result = trial.run(testbed, _OPERATIONS)
    assert not result.anomalies, report(trial, result.anomalies)
    assert result.counts["done"] > _OPERATIONS / 2


@pytest.mark.parametrize("testbed", ["replica"], indirect=True, scope="module")
def test_both_releases_write_through_a_kill_and_a_change_of_the_stored_version(testbed):
    trial = Trial(2, testbed.server, "counters", mode="store 1, then 2")
    result = trial.run(testbed, _OPERATIONS)
    assert not result.anomalies, report(trial, result.anomalies)
    assert result.counts["kills"] and result.counts["done"] > _OPERATIONS / 2
