"""Cursors, pages, counts and joins over documents whose facts never change, though their stored forms do."""

from datetime import timedelta

from pymongo import ReadPreference
from pymongo.read_concern import ReadConcern

from tests.histories.schemas import OPENING, OWNERS, RANKS, SKUS, TAGS, TENANTS, address, owner_id
from tests.histories.tables import STATES
from tests.histories.workloads.base import Workload

_SORTS = (["seq"], ["at"], ["email"], ["rank"], ["rank", "seq"], ["state", "_id"], ["tenant", "at"], ["_id"])


class Browsing(Workload):
    size = 130
    facts = ("state", "seq", "tenant", "email", "rank", "at", "owner", "tags", "lines")
    indexes = (
        {"state": 1, "seq": 1},
        {"tenant": 1, "email": 1},
        {"tenant": 1, "at": -1},
        {"rank": 1},
        {"seq": 1},
        {"email": 1},
        {"owner": 1},
        {"tags": 1},
        {"lines.sku": 1},
    )
    read_share = 0.75
    writes_facts = False
    shardable_from = (6,)

    def write(self, client):
        client.touch(client.random.randrange(self.size))

    def read(self, client):
        random, collection = client.random, client.collection
        if client.server == "replica" and random.random() < 0.2:
            collection = collection.with_options(read_preference=ReadPreference.SECONDARY_PREFERRED)
        elif client.server != "standalone" and random.random() < 0.1:
            collection = collection.with_options(read_concern=ReadConcern("majority"))
        reads = {self._cursor: 5, self._page: 6, self._count: 4, self._distinct: 1, self._group: 1}
        # A standalone server's `$lookup` follows changes from an old form to the current one only.
        reads[self._join] = client.server != "standalone" or client.phase.direction == "forward"
        # Only an index gives ties the same order each time.
        reads[self._tied_pages] = 0.15 * ({"rank": 1} in self.chosen_indexes)
        random.choices(list(reads), list(reads.values()))[0](client, collection, self._filter(random))

    def _filter(self, random):
        low, sku = random.randrange(self.size), f"s{random.randrange(SKUS)}"
        conditions = [
            {"state": random.choice(STATES)},
            {"state": random.choice(STATES), "seq": {"$gte": 0}},
            {"state": {"$ne": random.choice(STATES)}},
            {"tenant": random.randrange(TENANTS)},
            {"tenant": {"$in": random.sample(range(TENANTS), 2)}},
            {"rank": random.randrange(RANKS)},
            {"seq": {"$gte": low - 20, "$lt": low + 20}},
            {"at": {"$gt": OPENING + timedelta(hours=low - 30), "$lte": OPENING + timedelta(hours=low + 10)}},
            {"email": address(low)},
            {"email": {"$in": [address(n) for n in random.sample(range(self.size), 12)]}},
            {"tags": f"t{random.randrange(TAGS)}"},
            {"owner": owner_id(random.randrange(OWNERS))},
            {"lines.sku": sku},
            {"lines": {"$elemMatch": {"sku": sku, "qty": {"$gte": 1}}}},
        ]
        first, second = random.sample(conditions, 2)
        return random.choice([first] * 6 + [first | second, first | second, {"$or": [first, second]}, {}])

    def _sort(self, random):
        direction = random.choice([1, -1])
        return dict.fromkeys(random.choice(_SORTS), direction)

    def _cursor(self, client, collection, filter):
        sort = self._sort(client.random) if client.random.random() < 0.5 else {}
        self._find(client, collection, filter, sort, batch=client.random.choice([7, 15, 30, 0]))

    def _page(self, client, collection, filter):
        skip, limit = client.random.choice([0, 0, 5, 20]), client.random.choice([1, 5, 10])
        self._find(client, collection, filter, self._sort(client.random), skip=skip, limit=limit)

    def _tied_pages(self, client, _, __):
        sort, series = {"rank": client.random.choice([1, -1])}, client.token()
        for skip in range(0, 50, 10):
            self._find(client, client.collection, {}, sort, skip=skip, limit=10, series=series)

    def _find(self, client, collection, filter, sort, *, skip=0, limit=0, batch=0, series=None):
        random, schema = client.random, client.schema
        fields = random.choice([[], ["seq"], ["state", "email"], ["_id"]])
        hint = None
        if not series and not schema.inferred and random.random() < 0.05:
            hint = random.choice(
                [index for index in self.chosen_indexes if not {"tags", "lines.sku"} & {*index}] or [None]
            )
        as_pipeline = not series and not hint and random.random() < 0.25
        query, order, projection = map(schema.paths, (filter, sort, dict.fromkeys(fields, 1)))

        def find():
            if as_pipeline:
                stages = {"$match": query, "$sort": order, "$skip": skip, "$limit": limit, "$project": projection}
                pipeline = [{name: value} for name, value in stages.items() if value]
                cursor = collection.aggregate(pipeline, **({"batchSize": batch} if batch else {}))
            else:
                options = {"sort": order or None, "hint": hint and list(schema.paths(hint).items())}
                cursor = collection.find(query, projection or None, skip, limit, batch_size=batch, **options)
            return [schema.seen(document) for document in cursor]

        shape = {"filter": filter, "sort": sort, "skip": skip, "limit": limit, "fields": fields, "series": series}
        how = {"batch": batch, "hint": hint, "pipeline": as_pipeline, "on": collection.read_preference.mongos_mode}
        client.do("find", find, **shape, **how)

    def _count(self, client, collection, filter):
        query, as_command = client.schema.paths(filter), bool(filter) and client.random.random() < 0.5

        def count():
            if as_command:
                return collection.database.command("count", collection.name, query=query)["n"]
            return collection.count_documents(query)

        client.do("count", count, filter=filter, command=as_command)

    def _distinct(self, client, collection, filter):
        fact, schema = client.random.choice(["seq", "email", "tags", "state"]), client.schema
        values = lambda: collection.distinct(schema.path(fact), schema.paths(filter))  # noqa: E731
        client.do("distinct", values, filter=filter, fact=fact)

    def _group(self, client, collection, filter):
        fact, schema = client.random.choice(["state", "tenant", "rank"]), client.schema
        group = {"_id": f"${schema.path(fact)}", "sum": {"$sum": f"${schema.path('seq')}"}}
        pipeline = [{"$match": schema.paths(filter)}, {"$group": group}]
        sums = lambda: [(row["_id"], row["sum"]) for row in collection.aggregate(pipeline)]  # noqa: E731
        client.do("group", sums, filter=filter, fact=fact)

    def _join(self, client, collection, _):
        schema, filter = client.schema, {"_id": {"$in": client.random.sample(range(self.size), 3)}}
        local, foreign = client.random.choice(
            [("_id", "seq"), ("email", "email"), ("tenant", "rank"), ("owner", "owner")]
        )
        lookup = {"from": collection.name, "localField": schema.path(local), "foreignField": schema.path(foreign)}
        pipeline = [{"$match": filter}, {"$lookup": lookup | {"as": "others"}}, {"$project": {"others._id": 1}}]

        def join():
            return [(row["_id"], other["_id"]) for row in collection.aggregate(pipeline) for other in row["others"]]

        client.do("join", join, filter=filter, local=local, foreign=foreign)
