"""What counts as a cliff, and the kinds of cliff that are let off."""

from dataclasses import dataclass
from typing import NamedTuple


class Cost(NamedTuple):
    keys: int
    documents: int
    commands: int

    def __str__(self):
        return f"{self.keys:,} keys, {self.documents:,} documents, {self.commands:,} commands"


def excess(ours, twin):
    """Which of "entries" and "commands" is out of proportion.

    A command may read each of a key's places, each a little beyond its limit, and a write may read again what it has
    made current. The allowance for that is a tenth of the collection.
    """
    found = set()
    if max(ours.keys, ours.documents) > 6 * max(twin.keys, twin.documents) + 300:
        found.add("entries")
    if ours.commands > 3 * twin.commands + 7:
        found.add("commands")
    return found


@dataclass(frozen=True)
class Cliff:
    measure: str
    verb: str
    moved: tuple[tuple[str, str], ...]
    """For each moved key of the command, its use and its form, as ("range", "convert a date")."""
    example: str = ""

    @property
    def signature(self):
        return self.measure, self.verb, self.moved

    def __str__(self):
        keys = " and ".join(f"{use} under '{form}'" for use, form in sorted(self.moved)) or "no moved key"
        return f"too many {self.measure}: {self.verb}, {keys}\n{self.example}"


@dataclass(frozen=True)
class Kind:
    """The cliffs of these verbs in which some key has one of these uses and forms. An empty tuple stands for any."""

    name: str
    measure: str = "entries"
    verbs: tuple[str, ...] = ()
    uses: tuple[str, ...] = ()
    forms: tuple[str, ...] = ()
    moved_keys: int = 0
    """At least so many of the command's keys are moved."""

    def covers(self, cliff):
        keys = any(use in (self.uses or [use]) and form in (self.forms or [form]) for use, form in cliff.moved)
        verb = cliff.verb in (self.verbs or [cliff.verb])
        enough = len(cliff.moved) >= self.moved_keys
        return cliff.measure == self.measure and verb and enough and (keys or not (self.uses or self.forms))


_ORDERED = ("range", "sort up", "sort down", "sort from a bound")
_NUMBER_AS_TEXT = ("convert", "convert in place", "when and convert")
_TWO_PLACES = ("chain", "two old places")
_LOOSE = ("tested in place", "wildcard")
_BULK = ("bulk of upserts",)

MAY_SCAN = (
    Kind(
        'a range or sort of a number that is stored as text, where "10" is before "9"',
        uses=_ORDERED,
        forms=_NUMBER_AS_TEXT,
    ),
    Kind("a range or sort of a key that is joined from two", uses=_ORDERED, forms=("join", "tested in place")),
    Kind("an element that is stored in any case, or inside an inner array", forms=("each converts", "each tuple")),
)
"""No index of the old places is in the order of these."""

OPEN = (
    Kind("a $lookup on a key that is converted under `when`", verbs=("$lookup",), forms=("when and convert",)),
    Kind("a sort, or two keys of one index, on a key that passes through a wildcard", forms=("wildcard",)),
    Kind("an ascending sort on a nested key, which looks for documents without it", uses=("sort up",), forms=("nest",)),
    Kind("a key with two old places, and a second moved key", forms=_TWO_PLACES, moved_keys=2),
    Kind("a compound index whose last key has two old places", uses=("equality", "range"), forms=("two old places",)),
    Kind("a claim that reads each of two old places", "commands", verbs=("claim",), forms=_TWO_PLACES),
    Kind("a range on a key that a move fills in place of an empty array", uses=("range",), forms=("empty array",)),
    Kind("a bulk of upserts that sets a key which `when` tests", "commands", _BULK, forms=("when", "when and convert")),
    Kind("a long $in on a moved key, and a second moved key", uses=("long $in",), moved_keys=2),
    Kind("three moved keys of one index, in a mixture of places that has no mirror", moved_keys=3),
    Kind(
        "a bulk of upserts on a converted key, which reads its documents again after path statistics change",
        verbs=_BULK,
        forms=(*_NUMBER_AS_TEXT, "convert a date"),
    ),
    *(
        Kind(f"a bulk of upserts on a key that needs `$expr` to tell its form: {measure}", measure, _BULK, forms=_LOOSE)
        for measure in ("commands", "entries")
    ),
)
"""Cliffs that an index could avoid, and the planner does not yet. Delete a kind when it is closed."""


def kind_of(cliff):
    return next((kind for kind in (*MAY_SCAN, *OPEN) if kind.covers(cliff)), None)


def simplest(cliffs):
    """One cliff of each signature, without those that have more moved keys than another of their verb needs."""
    each = {cliff.signature: cliff for cliff in reversed(cliffs)}.values()
    return sorted(
        (a for a in each if not any(a.signature[:2] == b.signature[:2] and set(b.moved) < set(a.moved) for b in each)),
        key=lambda cliff: (len(cliff.moved), cliff.measure, cliff.verb, sorted(cliff.moved)),
    )
