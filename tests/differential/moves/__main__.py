"""Random moves, documents, reads and writes, through the proxy and on a migrated twin. Differences are shrunk."""

from tests.differential.moves.worlds import PLANS, WANTED, run
from tests.differential.runner import main

if __name__ == "__main__":
    main(run, __doc__, 100_000, WANTED, PLANS)
