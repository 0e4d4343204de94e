"""The report as one HTML page. It has no script and loads nothing, and the template escapes every value."""

import os
from collections import Counter
from datetime import UTC, datetime
from typing import Any, Final, NamedTuple

import jinja2
from markupsafe import Markup

from proxy.authoring.census import Path, Tally
from proxy.authoring.reporting.contributions import InferredPath
from proxy.authoring.reporting.figures import CURRENT, CollectionFigures, main_places
from proxy.base.logs import printable
from proxy.terminal.output import counted, flattened, listed, percent
from proxy.terminal.write_shell import rule_path, shortened
from rewriting.language.syntax import Rule
from rewriting.moves.firing import CONFLICT, FAILED, FIRES

_STATES: Final = {CURRENT: "current", FIRES: "outdated", CONFLICT: "in conflict", FAILED: "cannot convert"}
_FAMILIES: Final = {
    "string": ("string",),
    "number": ("int", "long", "double", "decimal"),
    "object": ("object",),
    "date": ("date", "timestamp"),
    "bool": ("bool",),
    "objectId": ("objectId",),
    "null": ("null", "empty array"),
}
_OPEN_ROWS: Final = 40
"""The tree opens level by level, for as long as it stays within this many rows."""


class KeyCard(NamedTuple):
    key: str
    places: list[InferredPath]
    """The main one first. There is none if no rule for the key fires."""
    idle: list[Rule]


def render(figures: CollectionFigures) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_visible,
    )
    helpers = (counted, flattened, listed, percent, rule_path, shortened, _width, _family, _children)
    templates.globals |= {helper.__name__.lstrip("_"): helper for helper in helpers}
    templates.filters |= {"grouped": "{:,}".format, "file_name": os.path.basename}
    stored = [tally for _, tally in figures.stored.walk()]
    families = {_family(name) for tally in stored for name in tally.types}
    unindexed = {path: keys for path, keys in sorted(figures.readers.items()) if not figures.has_index(path)}
    return templates.get_template("page.html").render(
        figures=figures,
        selection=figures.selection,
        total=figures.stored.documents,
        made=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        paths=len(stored),
        mixed=sum(map(_is_mixed, stored)),
        is_mixed=_is_mixed,
        families=[name for name in (*_FAMILIES, "other") if name in families],
        open_levels=_open_levels(figures.stored),
        cards=_cards(figures),
        states=[(label, figures.states[state]) for state, label in _STATES.items()],
        unindexed=[
            (path, figures.stored.at(tuple(path.split("."))), sorted(keys - {path})) for path, keys in unindexed.items()
        ],
    )


def _visible(value: Any) -> Any:
    """Spells out control characters, which could reorder the text around a stored value."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _width(part: int, whole: int) -> str:
    return f"{min(100, 100 * part / whole) if whole else 0:.1f}%"


def _family(type_name: str) -> str:
    return next((family for family, names in _FAMILIES.items() if type_name in names), "other")


def _is_mixed(tally: Tally) -> bool:
    return len(set(map(_family, tally.types)) - {"null"}) > 1


def _children(tally: Tally, path: Path) -> list[tuple[Path, Tally]]:
    """The commonest first."""
    ranked = sorted(tally.children.items(), key=lambda item: (-item[1].documents, item[0] is None, item[0] or ""))
    return [((*path, key), child) for key, child in ranked]


def _open_levels(root: Tally) -> int:
    rows = Counter(len(path) for path, _ in root.walk())
    return sum(sum(rows[above] for above in range(depth + 1)) <= _OPEN_ROWS for depth in rows if depth > 1)


def _cards(figures: CollectionFigures) -> list[KeyCard]:
    main, rules = main_places(figures.inferred), figures.selection.rewriter.program.rules
    cards = []
    for key in sorted({key for rule in rules for key, _ in rule.head.named_edges}):
        places = [place for place in figures.inferred if place.path[-1] == key]
        places.sort(key=lambda place: (place is not main[key], -place.total.documents, rule_path(place.path)))
        firing = {rule for place in places for rule in place.by_rule}
        cards.append(
            KeyCard(key, places, [rule for rule in rules if key in dict(rule.head.edges) and rule not in firing])
        )
    return sorted(cards, key=lambda card: -card.places[0].total.documents if card.places else 0)
