"""A short run. `python -m tests.differential.moves.releases` makes a long one."""

from tests.differential.moves.releases import run
from tests.differential.runner import Deployment


def test_three_versions_share_a_collection(mongod, tmp_path):
    tally = run(Deployment.at(mongod.uri), tmp_path, 300, seed=3, per_world=30)
    wanted = ["version 1", "version 2", "version 3", "--store 1", "--store 2"]
    assert not (complaints := tally.complaints(wanted)), "\n".join(complaints)
