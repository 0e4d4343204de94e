from tests.histories.schemas import draw_facts


class Workload:
    """One trial's documents and indexes, and the steps that its clients take. All clients share it."""

    size: int
    facts: tuple[str, ...]
    """What its commands name. The first always moves."""
    indexes: tuple[dict, ...]
    """Each is made in about half of the trials."""
    unique: dict | None = None
    """An index that may be unique."""
    fixed: dict = {}  # noqa: RUF012
    """The facts in which the initial documents agree."""
    read_share = 0.3
    writes_facts = True
    needs_transactions = False
    shardable_from = (8,)
    """Earlier releases need the shard key in a write of one document. None keeps the collection on one shard."""

    def __init__(self, random):
        order = random.sample(range(self.size), self.size)
        self.documents = {n: draw_facts(random, n, seq, **self.fixed) for n, seq in enumerate(order)}
        self.chosen_indexes = [index for index in self.indexes if random.random() < 0.5] or [self.indexes[0]]

    def step(self, client):
        reading = client.random.random() < self.read_share
        (self.read if client.phase.reads and (reading or not client.phase.writes) else self.write)(client)

    def read(self, client):
        raise NotImplementedError

    def write(self, client):
        raise NotImplementedError

    def contested(self):
        """The `_id`s that the clients are most likely to meet next."""
        return list(self.documents)

    def naming(self, random, identity):
        """A filter that selects one of the initial documents."""
        keys = random.choice([["_id"], ["email"], ["email"], ["seq"], ["tenant", "email"], ["_id", "tenant"]])
        return {key: self.documents[identity][key] for key in keys}
