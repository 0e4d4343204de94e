"""A client inserts a batch, then counts, updates and deletes all of it, while the others write its documents."""

from tests.histories.schemas import draw_facts
from tests.histories.workloads.base import Workload

_BEYOND_ONE_STEP = 230
"""Now and then a batch is longer than a cursor's first batch, or any short list of `_id`s."""


class Batches(Workload):
    size = 40
    facts = ("tenant", "state", "seq", "email")
    indexes = ({"tenant": 1, "seq": 1}, {"tenant": 1, "state": 1, "seq": -1}, {"tenant": 1, "email": 1}, {"seq": 1})

    def __init__(self, random):
        super().__init__(random)
        self._live = {}

    def contested(self):
        return [identity for batch in self._live.copy().values() for identity in batch] or list(self.documents)

    def read(self, client):
        self._count(client, {"tenant": self.documents[client.random.randrange(self.size)]["tenant"]})

    def step(self, client):
        if not client.phase.writes:
            self.read(client)
        elif len(self._live) < 2:
            self.write(client)
        else:
            client.touch(client.random.choice(self.contested()))

    def write(self, client):
        random, schema, items, tenant = client.random, client.schema, client.collection, client.token()
        size = _BEYOND_ONE_STEP if random.random() < 0.03 else random.randint(5, 25)
        batch = [draw_facts(random, client.token(), seq, tenant=tenant, state="open") for seq in range(size)]
        self._live[tenant] = [facts["_id"] for facts in batch]
        documents = list(map(client.in_any_form, batch))
        steps = [self._update] + [self._count] * client.phase.reads
        if client.do("insert", lambda: items.insert_many(documents).acknowledged, tenant=tenant, size=size).done:
            for step in random.choices(steps, k=2):
                step(client, self._all_of(random, tenant))
        filter = self._all_of(random, tenant)
        client.do("delete", lambda: items.delete_many(schema.paths(filter)).deleted_count, filter=filter)
        del self._live[tenant]

    def _all_of(self, random, tenant):
        more = [{"state": "open"}, {"seq": {"$gte": 0}}, {"email": {"$gt": ""}}]
        return {"tenant": tenant} | {k: v for each in more if random.random() < 0.4 for k, v in each.items()}

    def _count(self, client, filter):
        client.do("count", lambda: client.collection.count_documents(client.schema.paths(filter)), filter=filter)

    def _update(self, client, filter):
        def update():
            result = client.collection.update_many(client.schema.paths(filter), {"$inc": {"touched": 1}})
            return result.matched_count, result.modified_count

        client.do("update", update, filter=filter)
