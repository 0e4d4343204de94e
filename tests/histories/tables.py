"""What a trial is drawn from. To test a new form of move, index or way of serving, add a row here.

A document is a flat dictionary of facts (see `schemas.draw_facts`). Its key `kind` is always "item" and never moves,
so a `when` may test it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from bson import ObjectId

NUMBERS = ("seq", "tenant", "rank", "n")
SCALARS = (*NUMBERS, "state", "email", "at", "owner")
MOVABLE = (*SCALARS, "tags", "lines")
STATES = ("open", "held", "taken")


@dataclass(frozen=True)
class Form:
    """One way in which older releases stored a fact.

    `KEY` stands for the fact's name. Every top-level key that a form uses is `KEY` or starts with `KEY_`.
    """

    facts: tuple[str, ...]
    moves: str
    store: Callable[[object, int], dict]
    """The keys that hold a value, as the old release of that number (0 or 1) writes them."""
    load: Callable[[dict], object]
    """The value that such keys hold."""
    in_place: bool = False
    """Whether the moves change what `KEY` holds. `load` is then given the current form too."""
    path: str = "KEY"
    """Where the current form has the value."""
    rules: str = ""
    """The `->` rules that infer the same, if there are any."""


def _rekeyed(lines, old, new):
    return [{new if key == old else key: value for key, value in line.items()} for line in lines]


def _only(keys):
    (value,) = keys.values()
    return value


FORMS = {
    "rename": Form(
        MOVABLE, "KEY_old => KEY", lambda v, _: {"KEY_old": v}, _only, rules="within $$ROOT: KEY_old -> KEY"
    ),
    "hoist": Form(
        SCALARS,
        "KEY_in.value => KEY",
        lambda v, _: {"KEY_in": {"value": v}},
        lambda keys: keys["KEY_in"]["value"],
        rules="{KEY_in.value: $v} -> {KEY: $v}",
    ),
    "nest": Form(SCALARS, "KEY_old => KEY_box.value", lambda v, _: {"KEY_old": v}, _only, path="KEY_box.value"),
    "chain": Form(
        SCALARS,
        "KEY_0 => KEY_1\nKEY_1 => KEY",
        lambda v, release: {f"KEY_{release}": v},
        _only,
        rules="KEY_0 -> KEY_1\nKEY_1 -> KEY",
    ),
    "two old places": Form(SCALARS, "KEY_0 => KEY\nKEY_1 => KEY", lambda v, release: {f"KEY_{release}": v}, _only),
    "convert": Form(
        NUMBERS, "{KEY_text: $v} => {KEY: toInt($v)}", lambda v, _: {"KEY_text": str(v)}, lambda keys: int(_only(keys))
    ),
    "convert in place": Form(
        NUMBERS,
        "{KEY: $v} => {KEY: toInt($v)}",
        lambda v, _: {"KEY": str(v)},
        lambda keys: int(keys["KEY"]),
        in_place=True,
    ),
    "convert a date": Form(
        ("at",),
        "{KEY_text: $v} => {KEY: toDate($v)}",
        lambda v, _: {"KEY_text": f"{v.isoformat()}Z"},
        lambda keys: datetime.fromisoformat(keys["KEY_text"].removesuffix("Z")),
    ),
    "convert an id": Form(
        ("owner",),
        "{KEY_text: $v} => {KEY: toObjectId($v)}",
        lambda v, _: {"KEY_text": str(v)},
        lambda keys: ObjectId(keys["KEY_text"]),
    ),
    "map in place": Form(
        ("state",),
        "\n".join(f'{{KEY: "{state.upper()}"}} => {{KEY: "{state}"}}' for state in STATES),
        lambda v, _: {"KEY": v.upper()},
        lambda keys: keys["KEY"].lower(),
        in_place=True,
    ),
    "map and rename": Form(
        ("state",),
        "\n".join(f'{{KEY_code: {code}}} => {{KEY: "{state}"}}' for code, state in enumerate(STATES)),
        lambda v, _: {"KEY_code": STATES.index(v)},
        lambda keys: STATES[keys["KEY_code"]],
    ),
    "default state": Form(
        ("state",), '{} => {KEY: "open"}', lambda v, _: {} if v == "open" else {"KEY": v}, lambda _: "open"
    ),
    "default number": Form(
        ("tenant", "rank", "n"), "{} => {KEY: 0}", lambda v, _: {"KEY": v} if v else {}, lambda _: 0
    ),
    "join": Form(
        ("email",),
        '{KEY_user: $u, KEY_host: $h} => {KEY: concat($u, "@", $h)}',
        lambda v, _: dict(zip(("KEY_user", "KEY_host"), v.split("@"), strict=True)),
        lambda keys: f"{keys['KEY_user']}@{keys['KEY_host']}",
    ),
    "wrap": Form(
        ("tags",),
        "{KEY_one: $v} => {KEY: [$v]}",
        lambda v, _: {"KEY_one": v[0]} if len(v) == 1 else {"KEY": v},
        lambda keys: [keys["KEY_one"]],
    ),
    "when": Form(SCALARS, 'when {kind: "item"}: KEY_old => KEY', lambda v, _: {"KEY_old": v}, _only),
    "when and convert": Form(
        NUMBERS,
        'when {kind: "item"}: {KEY_text: $v} => {KEY: toInt($v)}',
        lambda v, _: {"KEY_text": str(v)},
        lambda keys: int(keys["KEY_text"]),
    ),
    "each": Form(
        ("tags",),
        "each KEY: {name: $v} => $v",
        lambda v, _: {"KEY": [{"name": tag} for tag in v]},
        lambda keys: [tag["name"] if isinstance(tag, dict) else tag for tag in keys["KEY"]],
        in_place=True,
    ),
    "within": Form(
        ("lines",),
        "within KEY: product => sku",
        lambda v, _: {"KEY": _rekeyed(v, "sku", "product")},
        lambda keys: _rekeyed(keys["KEY"], "product", "sku"),
        in_place=True,
    ),
    "default under when": Form(
        ("tenant", "rank", "n"),
        'when {kind: "item", KEY: {$exists: false}}: {} => {KEY: 0}',
        lambda v, _: {"KEY": v} if v else {},
        lambda _: 0,
    ),
    "each converts": Form(
        ("tags",),
        "each KEY: $v => toLower($v)",
        lambda v, _: {"KEY": [tag.upper() for tag in v]},
        lambda keys: [tag.lower() for tag in keys["KEY"]],
        in_place=True,
    ),
    "each removes": Form(
        ("tags", "lines"),
        "each KEY: {gone: true} => []",
        lambda v, _: {"KEY": [{"gone": True, "sku": "s0"}, *v]},
        lambda keys: [each for each in keys["KEY"] if isinstance(each, str) or "gone" not in each],
        in_place=True,
    ),
    "each tuple": Form(
        ("lines",),
        "each KEY: [$s, $q] => {sku: $s, qty: $q}",
        lambda v, _: {"KEY": [[line["sku"], line["qty"]] for line in v]},
        lambda keys: [each if isinstance(each, dict) else {"sku": each[0], "qty": each[1]} for each in keys["KEY"]],
        in_place=True,
    ),
    "wildcard": Form(
        SCALARS,
        "within KEY_map.*: old => value\nKEY_map.a.value => KEY",
        lambda v, _: {"KEY_map": {"a": {"old": v}}},
        lambda keys: keys["KEY_map"]["a"]["old"],
    ),
    "empty array": Form(
        ("tenant", "rank", "n"),
        "{KEY: []} => {KEY: 0}",
        lambda v, _: {"KEY": v or []},
        lambda keys: keys["KEY"] or 0,
        in_place=True,
    ),
    "tested in place": Form(
        ("email",),
        '{KEY: $v, KEY: /^[^@]*$/} => {KEY: concat($v, "@example.com")}',
        lambda v, _: {"KEY": v.removesuffix("@example.com")},
        lambda keys: keys["KEY"] if "@" in keys["KEY"] else f"{keys['KEY']}@example.com",
        in_place=True,
    ),
}

BACK_LINES = {
    "convert": "{KEY: $v} => {KEY_text: toString($v)}",
    "convert in place": "{KEY: $v} => {KEY: toString($v)}",
    "convert a date": '{KEY: $v} => {KEY_text: formatDate($v, "%Y-%m-%dT%H:%M:%SZ")}',
    "convert an id": "{KEY: $v} => {KEY_text: toString($v)}",
    "join": '{KEY: $v} => {KEY_user: split($v, "@", 0), KEY_host: split($v, "@", -1)}',
    "when and convert": "{KEY: $v} => {KEY_text: toString($v)}",
    "each converts": "$v => toUpper($v)",
    "tested in place": '{KEY: $v} => {KEY: split($v, "@", 0)}',
}
"""For the forms whose way back is not derived."""


@dataclass(frozen=True)
class Mode:
    """One way of serving a collection."""

    weight: int
    inferred: bool = False
    """Under `->` rules in place of moves. Only a workload that writes no fact can run so."""
    serve: tuple[str, ...] = ()
    """Further options of `serve`."""
    migrate: tuple[str, ...] = ()
    """Further options of `migrate --apply`."""
    after_a_kill: tuple[str, ...] | None = None
    """The options of `serve` with which the proxy comes back, if they change."""
    allows: Callable[[Form], bool] = lambda form: True
    stores_old_forms: bool = False
    """Such a mode is not drawn on a standalone server, whose trials need to know in which direction forms change."""


_WITH_A_WAY_BACK = ("rename", "hoist", "nest", "chain", "map and rename", "default number", "wrap", "within")

MODES = {
    "moves": Mode(6),
    "moves stored as version 1": Mode(
        1,
        serve=("--store", "1"),
        migrate=("--to", "1"),
        allows=lambda form: form in map(FORMS.get, _WITH_A_WAY_BACK),
        stores_old_forms=True,
    ),
    "rules": Mode(2, inferred=True, allows=lambda form: bool(form.rules)),
    "store 1": Mode(1, serve=("--store", "1"), migrate=("--to", "1"), stores_old_forms=True),
    "store 1, then 2": Mode(1, serve=("--store", "1"), after_a_kill=("--store", "2"), stores_old_forms=True),
    "store 2, then 1": Mode(
        1, serve=("--store", "2"), after_a_kill=("--store", "1"), migrate=("--to", "1"), stores_old_forms=True
    ),
}

INDEX_SOURCES = ("index --apply", "index --apply", "index --apply", "proxy", "application")
"""The application's indexes are made directly and then mirrored, or made through the proxy, or only made directly."""

UNIQUE_SHARE = 0.4
"""The share of trials in which a workload's `unique` index is made unique, through the proxy."""
