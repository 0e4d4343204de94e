"""A queue. Workers claim the first open job, others look at it, and producers add more."""

from tests.histories.schemas import TENANTS, draw_facts
from tests.histories.workloads.base import Workload


class Jobs(Workload):
    size = 120
    facts = ("state", "seq", "tenant", "at")
    indexes = ({"state": 1, "seq": 1}, {"tenant": 1, "state": 1, "at": -1}, {"seq": 1}, {"state": 1, "at": 1})
    fixed = {"state": "open"}  # noqa: RUF012

    def __init__(self, random):
        super().__init__(random)
        self._open = {identity: facts["seq"] for identity, facts in self.documents.items()}
        self._sort = {random.choice(["seq", "seq", "at"]): random.choice([1, 1, -1])}

    def contested(self):
        waiting = self._open.copy()
        return sorted(waiting, key=waiting.get, reverse=-1 in self._sort.values())[:16]

    def _query(self, random):
        filter = {"state": "open"} | random.choice([{}, {}, {"tenant": random.randrange(TENANTS)}])
        return filter, self._sort if random.random() < 0.85 else {}

    def read(self, client):
        filter, sort = self._query(client.random)
        schema = client.schema

        def peek():
            return schema.seen(client.collection.find_one(schema.paths(filter), sort=schema.paths(sort) or None))

        client.do("peek", peek, filter=filter, sort=sort)

    def write(self, client):
        if len(self._open) < self.size / 2:
            self._add(client)
        else:
            self._claim(client)

    def _add(self, client):
        tokens = [client.token() for _ in range(8)]
        jobs = [draw_facts(client.random, token, self.size + token % 10**6, state="open") for token in tokens]
        self._open.update({job["_id"]: job["seq"] for job in jobs})
        documents = [client.in_any_form(job) for job in jobs]
        client.do("add", lambda: client.collection.insert_many(documents).acknowledged, jobs=jobs)

    def _claim(self, client):
        (filter, sort), token, schema = self._query(client.random), client.token(), client.schema
        remove = client.random.random() < 0.4

        def claim():
            query, order = schema.paths(filter), list(schema.paths(sort).items()) or None
            if remove:
                return schema.seen(client.collection.find_one_and_delete(query, sort=order))
            change = {"$set": schema.paths({"state": "taken"}), "$push": {"log": token}}
            return schema.seen(client.collection.find_one_and_update(query, change, sort=order))

        operation = client.do("claim", claim, token, filter=filter, sort=sort, remove=remove)
        if operation.done and operation.result:
            self._open.pop(operation.result["_id"], None)
