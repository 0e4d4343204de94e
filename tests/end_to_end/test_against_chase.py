"""The proxy on a real mongod against the chase.

For a long run: CHASE_CASES=50000 pytest -s THIS_FILE. Half the rule sets may have wildcards and functions, and with
ALL_WILD=1 all may.
"""

import itertools
import os
from collections import Counter

from pymongo.errors import OperationFailure

from tests.oracle.functions import WIDE_DATES, Calculator
from tests.oracle.worlds import Refused, World, assert_meaningful
from tests.support.library import accepts

CASES = int(os.environ.get("CHASE_CASES", "2400"))
ALL_WILD = "ALL_WILD" in os.environ
WORLDS_PER_PROXY = 30
REFUSALS = ("passes the limit on", "cannot be returned", "cannot read inside a subdocument")
SETUPS = [
    ("prefix", "auto", "none"),
    ("prefix", "fanout", "range:3"),
    ("path", "fanout", "shape"),
    ("prefix", "fanout", "field:a"),
    ("label", "auto", "none"),
    ("depth", "fanout", "range:2"),
]


class Proxied:
    def __init__(self, collection):
        self._collection = collection.with_options(WIDE_DATES)

    def _asked(self, ask, *arguments, comment="reasoning", **options):
        try:
            return list(ask(*arguments, comment=comment, **options))
        except OperationFailure as error:
            if any(words in str(error) for words in REFUSALS):
                raise Refused(error) from error
            raise

    def plain(self, filter):
        return self._collection.distinct("_id", filter)

    def find(self, filter, projection=None, sort=None, *, show=False, repeats=False):
        comment = {"reasoning": True, "show": "inferred"} if show else "reasoning"
        comment = {"reasoning": True, "repeats": True} if repeats else comment
        return self._asked(self._collection.find, filter, projection, sort=sort, comment=comment)

    def distinct(self, key):
        return self._asked(self._collection.distinct, key)

    def aggregate(self, pipeline):
        return self._asked(self._collection.aggregate, pipeline)


def test_random_rules_documents_and_queries(mongod, standalone, start_proxy, database_name):
    tally, seeds, calculator = Counter(), itertools.count(1000), Calculator(standalone.client)
    # A standalone server gives no summaries, so it is the test of rewriting without one.
    for server, (kind, plan, partitioning) in itertools.cycle(
        [(standalone, SETUPS[0]), *((mongod, s) for s in SETUPS)]
    ):
        some = itertools.islice(seeds, min(WORLDS_PER_PROXY, CASES // 140))
        worlds = {f"c{seed}": World(seed, accepts, calculator if seed % 2 or ALL_WILD else None) for seed in some}
        rules = "\n".join(f"[{database_name}.{name}]\n{world.text}" for name, world in worlds.items())
        options = ["--summary", kind, "--plan", plan]
        for name, world in worlds.items():
            server.client[database_name][name].insert_many(world.documents)
            options += ["--partition", f"{database_name}.{name}={partitioning}"]
        proxy = start_proxy(server, rules, *options)
        with proxy.connect() as client:
            for name, world in worlds.items():
                world.check(Proxied(client[database_name][name]), tally)
        proxy.stop()
        server.client.drop_database(database_name)
        if tally["cases"] - tally["refused"] >= CASES:
            break
    print(dict(tally))
    assert_meaningful(tally, wild=True)
