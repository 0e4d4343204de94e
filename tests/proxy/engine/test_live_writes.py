"""Writers invent shapes and move documents while readers ask. No acknowledged document is missed or comes twice."""

import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymongo.errors import ConnectionFailure, CursorNotFound

from tests.support.people import FLAG, counter, explained, ids
from tests.support.waiting import wait_until

SPELLINGS = 40
RULES = "\n".join(f"{{in{number}.name: $u}} -> {{user: $u}}" for number in range(SPELLINGS))
ROUNDS = 10


class Stress:
    """Every document has a user whose name starts with "u", in each of its versions."""

    def __init__(self):
        self.acknowledged = []
        self.rounds = 0
        self.stop = threading.Event()
        self._numbers = itertools.count()

    def document(self, number):
        holder = {"name": f"u{number}"}
        return {
            "kind": number % min(2 + number // 20, 6),
            f"in{number // 7 % SPELLINGS}": [holder] if number % 5 else holder,
        }

    def write(self, collection, seed):
        chance = random.Random(seed)
        while not self.stop.wait(0.005):
            number = next(self._numbers)
            try:
                if self.acknowledged and chance.random() < 0.5:
                    collection.replace_one({"_id": chance.choice(self.acknowledged)}, self.document(number))
                else:
                    collection.insert_one({"_id": number, **self.document(number)})
                    self.acknowledged.append(number)
            except ConnectionFailure:
                continue

    def read(self, collection, options):
        anyone = {"user": {"$regex": "^u"}}
        while not self.stop.is_set():
            expected = set(self.acknowledged)
            try:
                found = ids(collection.find(anyone, **options, **FLAG))
                assert collection.count_documents(anyone, **FLAG) >= len(expected)
                assert collection.find_one({"user": {"$exists": False}}, **FLAG) is None
            except (ConnectionFailure, CursorNotFound):  # The proxy was killed.
                continue
            assert len(found) == len(set(found))
            assert expected <= set(found)
            self.rounds += 1


@pytest.mark.parametrize(
    ("kind", "options", "prunes"),
    [
        ("mongod", ["field:kind", "--plan", "fanout"], True),
        ("mongod", ["shape:1"], True),
        ("standalone", ["field:kind", "--plan", "fanout"], False),
        ("standalone", ["range:3", "--plan", "fanout", "--sole-writer"], True),
    ],
)
def test_no_acknowledged_document_is_missed(request, start_proxy, database_name, kind, options, prunes):
    server, stress = request.getfixturevalue(kind), Stress()
    server.client[database_name].events.insert_many({"_id": -n, **stress.document(n)} for n in range(1, 20))
    proxy = start_proxy(server, RULES, "--partition", f"{database_name}.events={options[0]}", *options[1:])
    client = proxy.connect(w=1, retryWrites=False, heartbeatFrequencyMS=500)
    events = client[database_name].events
    outside = events if "--sole-writer" in options else server.client[database_name].events
    with ThreadPoolExecutor(4) as threads:
        workers = [threads.submit(stress.write, *each) for each in ((events, 1), (outside, 2))]
        workers += [
            threads.submit(stress.read, events, each)
            for each in ({"batch_size": 20}, {"limit": 10**6, "batch_size": 10**6, "sort": {"kind": 1}})
        ]

        def run_a_while():
            goal = stress.rounds + ROUNDS
            wait_until(lambda: any(worker.done() for worker in workers) or stress.rounds >= goal, "reads", 120)

        try:
            for life in range(2):
                if life:
                    proxy.kill()
                    proxy.start()
                run_a_while()
                wait_until(lambda: bool(counter(proxy.connect(), "prunedQueries")) == prunes, "pruning")
                run_a_while()
        finally:
            stress.stop.set()
        for worker in workers:
            worker.result()
    assert len(stress.acknowledged) > ROUNDS


def test_a_sole_writers_summaries_follow_its_writes(standalone, start_proxy, database_name):
    database = start_proxy(standalone, RULES, "--sole-writer", "--plan", "fanout").connect()[database_name]
    events = database.events
    events.insert_one({"_id": 0, "in0": {"name": "ann"}})
    database.other.insert_one({"_id": 0, "in4": {"name": "eve"}})
    for name, write in {
        "bob": lambda: events.insert_one({"in1": {"name": "bob"}}),
        "cat": lambda: events.update_one({"_id": 0}, {"$set": {"in2.name": "cat"}}),
        "dan": lambda: events.find_one_and_update({"in1.name": "bob"}, {"$set": {"in3.name": "dan"}}),
        "eve": lambda: database.other.aggregate([{"$merge": "events"}]),
    }.items():
        assert explained(events, {"user": name})["plan"] == "nothing"
        write()
        assert events.count_documents({"user": name}, **FLAG) == 1
