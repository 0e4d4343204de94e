"""The rewriting against the chase, under each thing that it may know about a collection.

For a long run: WILD_CASES=50000 pytest -s THIS_FILE, and FIRST_SEED for other cases.
"""

import itertools
import os
from collections import Counter

import pytest

from rewriting.base import limits
from rewriting.logic.planning_context import PlanningContext
from summaries.structures.builder import summarize
from tests.oracle.functions import Calculator
from tests.oracle.worlds import World, assert_meaningful
from tests.support.library import Library, accepts

WILD_CASES = int(os.environ.get("WILD_CASES", "2500"))
FIRST_SEED = int(os.environ.get("FIRST_SEED", "0"))


def check(world, collection, tally):
    collection.delete_many({})
    collection.insert_many(world.documents)
    kind = ["prefix", "path", "label", "depth", None, "prefix", None][world.seed % 7]
    indexes = [{"key": {"$**": 1}}] * (world.seed % 2)
    collated = world.seed % 3 == 0
    known = PlanningContext(summarize(world.documents, kind or "prefix"), collated, indexes)
    targets = [known] if kind else [PlanningContext(collated=collated), known]
    world.check(Library(collection, world.text, *targets), tally)


@pytest.fixture(autouse=True)
def _quick_refusals(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STEPS", 15_000)
    monkeypatch.setattr(limits, "MAX_FILTER_BYTES", 2**20)


def test_random_rules_documents_and_queries(collection):
    tally = Counter()
    for seed in range(160):
        check(World(seed, accepts), collection, tally)
    assert_meaningful(tally)


@pytest.mark.parametrize("seed", [406, 101_975], ids=["arguments from a mandatory path", "heads that multiply"])
def test_rare_worlds(collection, seed):
    tally = Counter()
    check(World(seed, accepts, Calculator(collection.database.client)), collection, tally)
    assert tally["inferred"]


def test_random_rules_with_wildcards_and_functions(collection):
    tally, calculator, seeds = Counter(), Calculator(collection.database.client), itertools.count(FIRST_SEED)
    while tally["cases"] - tally["refused"] < WILD_CASES:
        check(World(next(seeds), accepts, calculator), collection, tally)
    print(dict(tally))
    assert_meaningful(tally, wild=True)
