"""Upserts on a few addresses, while other clients delete what they make."""

from pymongo import ReturnDocument

from tests.histories.schemas import address, draw_facts
from tests.histories.workloads.base import Workload


class Upserts(Workload):
    size = 10
    facts = ("email", "n")
    indexes = ({"email": 1}, {"kind": 1, "email": 1})
    unique = {"email": 1}  # noqa: RUF012
    read_share = 0.15
    # An upsert of many documents, and a unique index, need the shard key.
    shardable_from = None

    def __init__(self, random):
        super().__init__(random)
        self._live = set(self.documents)

    def contested(self):
        return list(self._live.copy())

    def _filter(self, client, email):
        return client.schema.paths(client.random.choice([{}, {"kind": "item"}]) | {"email": email})

    def read(self, client):
        email = address(client.random.randrange(self.size))
        filter = self._filter(client, email)
        client.do("get", lambda: client.schema.seen(client.collection.find_one(filter)), email=email)

    def write(self, client):
        random, schema, people, token = client.random, client.schema, client.collection, client.token()
        facts = draw_facts(random, token, random.randrange(self.size))
        email, how = (
            facts["email"],
            random.choice(["one", "one", "many", "many", "fetch", "remove", "remove", "insert"]),
        )
        filter = self._filter(client, email)
        rest = {key: value for key, value in facts.items() if key not in ("email", "n", "log")}
        change = {"$inc": schema.paths({"n": 1}), "$push": {"log": token}, "$setOnInsert": schema.paths(rest)}

        def upsert():
            if how == "fetch":
                after = people.find_one_and_update(filter, change, upsert=True, return_document=ReturnDocument.AFTER)
                inserted = bool(after) and after["_id"] == token
                return {"matched": int(bool(after) and not inserted), "inserted": inserted}
            result = (people.update_one if how == "one" else people.update_many)(filter, change, upsert=True)
            return {"matched": result.matched_count, "inserted": result.upserted_id is not None}

        def insert():
            people.insert_one(client.in_any_form(facts | {"n": 1, "log": [token]}))
            return {"matched": 0, "inserted": True}

        if how == "remove":
            removal = client.do("remove", lambda: schema.seen(people.find_one_and_delete(filter)), token, email=email)
            if removal.done and removal.result:
                self._live.discard(removal.result["_id"])
            return
        write = client.do(*(("insert", insert) if how == "insert" else ("upsert", upsert)), token, email=email, how=how)
        if write.done and write.result["inserted"]:
            self._live.add(token)
