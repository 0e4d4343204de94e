"""Counters. Every kind of update adds one to `n` and appends its token, and so does an older application."""

from pymongo import ReturnDocument, UpdateOne

from tests.histories.schemas import RANKS, TENANTS
from tests.histories.workloads.base import Workload


class Counters(Workload):
    size = 24
    facts = ("n", "email", "tenant", "seq", "rank")
    # `n` only rises, so an ascending scan of it misses nothing on the twin. A descending one would.
    indexes = ({"email": 1}, {"n": 1}, {"tenant": 1, "n": 1}, {"tenant": 1, "email": 1}, {"seq": -1}, {"rank": 1})

    def read(self, client):
        identity, schema = client.random.randrange(self.size), client.schema
        filter = self.naming(client.random, identity)
        client.do("get", lambda: schema.seen(client.collection.find_one(schema.paths(filter))), filters=[filter])

    def write(self, client):
        random, schema, counters, token = client.random, client.schema, client.collection, client.token()
        change = {"$inc": schema.paths({"n": 1}), "$push": {"log": token}}
        identities = random.sample(range(self.size), 3)
        filters = [self.naming(random, identity) for identity in identities]
        first, how = schema.paths(filters[0]), random.choice(["one"] * 3 + ["fetch", "fetch", "bulk", "many", "old"])

        def add(write, filters):
            def counts():
                result = write()
                return result.matched_count, result.modified_count

            client.do("add", counts, token, filters=filters, how=how)

        def fetch():
            return schema.seen(counters.find_one_and_update(first, change, return_document=ReturnDocument.AFTER))

        def as_old_application():
            client.old_writer.update(identities[0], lambda f: f | {"n": f["n"] + 1, "log": [*f["log"], token]}, random)
            return 1, 1

        if how == "fetch":
            client.do("add and get", fetch, token, filters=filters[:1])
        elif how == "bulk":
            writes = [UpdateOne(schema.paths(each), change) for each in filters]
            add(lambda: counters.bulk_write(writes, ordered=random.random() < 0.5), filters)
        elif how == "many":
            filter = random.choice([{"tenant": random.randrange(TENANTS)}, {"rank": random.randrange(RANKS)}])
            filter = random.choice([filter, filter, filter | {"n": {"$gte": 0}}, {"n": {"$gte": 0}}])
            add(lambda: counters.update_many(schema.paths(filter), change), [filter])
        elif how == "old" and client.phase.direction == "both":
            client.do("add", as_old_application, token, filters=[{"_id": identities[0]}], how=how)
        else:
            add(lambda: counters.update_one(first, change), filters[:1])
