"""A short run. `python -m tests.differential.rules` makes a long one."""

from tests.differential.rules.worlds import PLANS, WANTED, run
from tests.differential.runner import Deployment


def test_whole_commands_under_each_plan(mongod, tmp_path):
    tally = run(Deployment.at(mongod.uri), tmp_path, 1500, per_seed=750)
    assert not (complaints := tally.complaints([*WANTED, *PLANS["replica"]])), "\n".join(complaints)
