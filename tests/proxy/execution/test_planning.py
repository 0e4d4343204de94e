"""What `--plan auto` chooses. The collection is large enough, and the rules many enough, for the choice to matter."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo.errors import OperationFailure

from tests.support.people import ANN, FLAG, explained, fill

KINDS, SIZE = 20, 20_000
RULES = "\n".join(f"name{kind} -> user" for kind in range(KINDS))


@pytest.fixture(scope="module")
def proxy(mongod, start_module_proxy):
    return start_module_proxy(mongod, RULES, "--partition", "planning.people=field:kind")


@pytest.fixture(scope="module")
def people(proxy):
    database = proxy.connect().planning
    database.people.create_index("kind")
    documents = [{"_id": n, "kind": n % KINDS, f"name{n % KINDS}": "ann", "age": n % 90} for n in range(SIZE)]
    return fill(
        database, "people", [*documents, {"_id": -1, "kind": 3, "name3": "zoe", "name4": "zoe", "name5": "zoe"}]
    )


def test_one_surviving_partition_is_read_directly_through_its_index(people):
    reply = people.find({"user": "zoe"}, **FLAG).explain()
    assert reply["reasoning"]["plan"] == "direct"
    assert reply["executionStats"]["nReturned"] == 1
    assert reply["executionStats"]["totalDocsExamined"] == SIZE // KINDS + 1


@pytest.mark.parametrize("options", [{"hint": "_id_"}, {"limit": 5}, {"sort": {"_id": 1}}, {"sort": {"user": 1}}])
def test_what_mongodb_does_best_alone_stays_whole(people, options):
    reasoning = explained(people, ANN, **options)
    assert (reasoning["plan"], len(reasoning["filters"])) == ("direct", 1)


def test_a_rewriting_past_the_limits_is_refused_while_others_are_served(proxy, people):
    database = proxy.connect().planning
    tower = "ann"
    for _ in range(5):
        tower = {f"name{kind}": tower for kind in range(9)}
    fill(database, "deep", [tower])
    filter = {"$or": [{".".join(["user"] * 5): {"$gt": "a" * n}} for n in range(1, 30)]}
    served = 0
    with ThreadPoolExecutor(1) as thread:
        refused = thread.submit(database.deep.find_one, filter, **FLAG)
        while not refused.done():
            served += people.count_documents({"_id": -1, "user": "zoe"}, **FLAG)
    with pytest.raises(OperationFailure, match="passes the limit on"):
        refused.result()
    assert served > 1
