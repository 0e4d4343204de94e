"""Translates between a document's facts, its current form and its older forms, without the product's help."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from bson import ObjectId

from tests.histories.tables import BACK_LINES, FORMS, MOVABLE, STATES

TENANTS, RANKS, TAGS, SKUS, OWNERS = 4, 6, 8, 8, 10
OPENING = datetime(2024, 1, 1)


def address(number):
    return f"user{number:05}@example.com"


def owner_id(number):
    return ObjectId(f"5f{number:022x}")


def draw_facts(random, identity, seq, **fixed):
    """`seq`, `email` and `at` differ between documents. `log` lists the writes that reached the document."""
    lines = [{"sku": f"s{random.randrange(SKUS)}", "qty": random.randrange(4)} for _ in range(random.randint(1, 2))]
    facts = {"_id": identity, "kind": "item", "seq": seq, "email": address(seq), "at": OPENING + timedelta(hours=seq)}
    facts |= {"state": random.choice(STATES), "tenant": random.randrange(TENANTS), "rank": random.randrange(RANKS)}
    facts |= {"tags": [f"t{tag}" for tag in random.sample(range(TAGS), random.choice([1, 1, 2]))], "lines": lines}
    return facts | {"owner": owner_id(random.randrange(OWNERS)), "n": 0, "log": []} | fixed


@dataclass(frozen=True)
class Schema:
    forms: dict[str, str]
    """The name of each moved fact's form."""
    releases: tuple[frozenset[str], ...]
    """The facts that each old release stores in an old form. The twin has no old release."""
    inferred: bool = False
    has_ways_back: bool = False

    @classmethod
    def draw(cls, random, mode, important):
        """Most of the `important` facts move, and a few of the others."""
        forms = {}
        for fact in MOVABLE:
            fitting = [name for name, form in FORMS.items() if fact in form.facts and mode.allows(form)]
            if fact == important[0] or random.random() < (0.6 if fact in important else 0.15):
                forms[fact] = "rename" if random.random() < 0.2 else random.choice(fitting)
        some = frozenset(fact for fact in forms if random.random() < 0.6)
        return cls(forms, (frozenset(forms), some), mode.inferred, mode.stores_old_forms)

    def twin(self):
        return Schema(self.forms, ())

    def text(self):
        def lines(name):
            back = f"\n  back {BACK_LINES[name]}" if self.has_ways_back and name in BACK_LINES else ""
            return FORMS[name].rules if self.inferred else FORMS[name].moves + back

        return "\n".join(lines(name).replace("KEY", fact) for fact, name in self.forms.items())

    def path(self, fact):
        return FORMS[self.forms[fact]].path.replace("KEY", fact) if fact in self.forms else fact

    def paths(self, by_fact):
        """A filter, sort, index or operand of an update, with each fact's current path in place of its name."""
        return {
            self.path(key): list(map(self.paths, value)) if key == "$or" else value for key, value in by_fact.items()
        }

    def draw_release(self, random, old_share=0.65):
        """The number of an old release, or None for the current one."""
        if not self.releases or random.random() >= old_share:
            return None
        return random.randrange(len(self.releases))

    def stored(self, facts, release=None):
        document = {}
        for fact, value in facts.items():
            if release is not None and fact in self.releases[release]:
                keys = FORMS[self.forms[fact]].store(value, release)
                document |= {key.replace("KEY", fact): each for key, each in keys.items()}
            else:
                top, _, inner = self.path(fact).partition(".")
                document[top] = {inner: value} if inner else value
        return document

    def load(self, document):
        """The facts of a whole document in any stored form."""
        facts = self._unnested(document)
        for fact, name in self.forms.items():
            own = [key for key in facts if key == fact or key.startswith(f"{fact}_")]
            if own != [fact] or FORMS[name].in_place:
                facts[fact] = FORMS[name].load({key.replace(fact, "KEY", 1): facts.pop(key) for key in own})
        return facts

    def seen(self, document):
        """The facts of a document in a reply. Old keys stay as they are, for the checker to find.

        Under `->` rules, whole documents come back as they are stored.
        """
        if document is None:
            return None
        return self.load(document) if self.inferred and "kind" in document else self._unnested(document)

    def _unnested(self, document):
        facts = dict(document)
        for fact in self.forms:
            top, _, inner = self.path(fact).partition(".")
            if inner and list(facts.get(top, ())) == [inner]:
                facts[fact] = facts.pop(top)[inner]
        return facts
