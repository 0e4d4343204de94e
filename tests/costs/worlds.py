"""A collection drawn from a seed: its moves, its indexes and its documents. The forms are those of the histories."""

from random import Random

from pymongo import IndexModel, WriteConcern

from tests.histories.schemas import Schema, draw_facts, owner_id
from tests.histories.tables import FORMS, MOVABLE, SCALARS

SIZE = 3000
UNIQUE = ("seq", "email", "at")
ARRAYS = ("tags", "lines.sku")
_LEADING = ("state", "state", "tenant", "owner")
_TRAILING = (*UNIQUE, "seq", "at", "rank")


def draw_document(random, number):
    """A state has a third of the documents, a tenant 50, and an owner, rank, tag or sku a handful."""
    spread = {"tenant": random.randrange(60), "rank": random.randrange(300), "owner": owner_id(random.randrange(1000))}
    spread["tags"] = [f"t{tag}" for tag in random.sample(range(500), random.choice([1, 1, 2]))]
    spread["lines"] = [{"sku": f"s{random.randrange(500)}", "qty": 1} for _ in range(random.randint(1, 2))]
    return draw_facts(random, number, number, **spread)


def fact_of(key):
    return key.partition(".")[0]


class World:
    def __init__(self, seed):
        self.seed, self.random = seed, Random(seed)
        random = self.random
        facts = [fact for fact in MOVABLE if fact != "n" and random.random() < 0.75] or ["state"]
        forms = {fact: self._draw_form(fact) for fact in facts}
        self.schema = Schema(forms, (frozenset(forms), frozenset(fact for fact in forms if random.random() < 0.5)))
        self.old_share = random.choice([0, 0.02, 0.5, 0.5, 0.5, 0.98])
        self.indexes = [{key: 1} for key in random.sample([*UNIQUE, *ARRAYS, "owner", "state", "rank"], 5)]
        while len(self.indexes) < 8:
            keys = [*random.sample(_LEADING, random.choice([1, 1, 2])), random.choice(_TRAILING)]
            index = dict.fromkeys(keys, 1) | {keys[-1]: random.choice([1, -1])}
            if all(list(index) != list(other) for other in self.indexes):
                self.indexes.append(index)
        self.documents = [draw_document(random, number) for number in range(SIZE)]

    def _draw_form(self, fact):
        """The forms that fit any scalar only rename it and are much alike, so the others are drawn more often."""
        names = [name for name, form in FORMS.items() if fact in form.facts]
        return self.random.choices(names, [1 if set(SCALARS) <= set(FORMS[name].facts) else 4 for name in names])[0]

    def load(self, testbed):
        """Stores the twin, and the mixed collection with what `index --apply` adds, and puts the moves in force."""
        twin, mixed = (
            testbed.client[f"{side}_{self.seed}"].get_collection("items", write_concern=WriteConcern(w=1))
            for side in ("twin", "mixed")
        )
        schema, random = self.schema, Random(self.seed)
        for collection, share in ((twin, 0), (mixed, self.old_share)):
            collection.create_indexes([IndexModel(list(schema.paths(index).items())) for index in self.indexes])
            collection.insert_many(schema.stored(each, schema.draw_release(random, share)) for each in self.documents)
            collection.database.others.insert_many(self.documents[:: SIZE // 300])
        testbed.serve(f"[{mixed.full_name}]\n{schema.text()}\n", ())
        code, output = testbed.command("index", mixed.full_name, "--apply")
        assert code == 0, output
        return twin, mixed

    def describe(self, facts):
        """The moves of those facts, on one line."""
        forms = {fact: name for fact, name in self.schema.forms.items() if fact in facts}
        return "; ".join(Schema(forms, ()).text().splitlines()) or "no move of its keys"
