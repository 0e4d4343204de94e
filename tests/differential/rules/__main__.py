"""Whole random commands under `->` rules, through the proxy under each plan and on a materialised copy."""

from tests.differential.rules.worlds import PLANS, WANTED, run
from tests.differential.runner import main

if __name__ == "__main__":
    main(run, __doc__, 100_000, WANTED, PLANS)
