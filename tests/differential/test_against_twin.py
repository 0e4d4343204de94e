"""A short run. `python -m tests.differential.moves` makes a long one."""

from tests.differential.moves.faults import FAULTS
from tests.differential.moves.forms import LAST_STEPS
from tests.differential.moves.worlds import PLANS, WANTED, run
from tests.differential.runner import Deployment


def test_a_replica_set(mongod, tmp_path):
    tally = run(Deployment.at(mongod.uri), tmp_path, 2400, per_world=30)
    # So few worlds cannot draw each of these, but they must draw most.
    assert not (
        complaints := tally.complaints([each for each in WANTED + PLANS["replica"] if each not in LAST_STEPS])
    ), "\n".join(complaints)
    assert len({each for each in LAST_STEPS if tally.features[each]}) > len(LAST_STEPS) / 2


def test_a_standalone_server(standalone, tmp_path):
    tally = run(Deployment.at(standalone.uri), tmp_path, 400, seed=1000, per_world=50)
    assert not (complaints := tally.complaints(PLANS["standalone"])), "\n".join(complaints)


def test_a_fault_in_any_step_of_a_write(mongod, tmp_path):
    tally = run(Deployment.at(mongod.uri), tmp_path, 240, seed=2000, per_world=40, only_faults=True)
    assert not (complaints := tally.complaints(FAULTS)), "\n".join(complaints)


def test_unique_indexes(mongod, tmp_path):
    tally = run(Deployment.at(mongod.uri), tmp_path, 400, seed=3000, per_world=50, unique_share=1)
    assert not (complaints := tally.complaints(["unique indexes"])), "\n".join(complaints)
