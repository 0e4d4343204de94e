import pytest

from rewriting.logic.planning_context import PlanningContext
from summaries.structures.builder import summarize
from tests.support.library import Library


@pytest.fixture(scope="session")
def _scratch(standalone):
    return standalone.client.rewriting.scratch


@pytest.fixture
def collection(_scratch):
    _scratch.delete_many({})
    return _scratch


@pytest.fixture
def reason(collection):
    """`reason(rules, *documents)` stores the documents, numbered from 0, and answers queries on them."""

    def prepare(rules, *documents, **target):
        numbered = [{"_id": number, **document} for number, document in enumerate(documents)]
        collection.insert_many(numbered)
        return Library(collection, rules, PlanningContext(summarize(numbered), **target))

    return prepare
