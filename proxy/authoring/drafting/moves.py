"""Draft moves that bring what a search found to one key."""

from typing import Final

from proxy.authoring.census import Path, Tally
from proxy.authoring.drafting.rules import Draft, Hit, accepted, commonest_family, finds_of, holdings, unlikeness
from proxy.authoring.search import WordSearch
from proxy.terminal.write_shell import rule_path
from rewriting.logic import kinds

# What older releases of an application tend to have stored as strings.
_FROM_TEXT: Final = {
    kinds.DATE: "toDate",
    kinds.OBJECT_ID: "toObjectId",
    kinds.INT: "toInt",
    kinds.LONG: "toLong",
    kinds.DOUBLE: "toDouble",
    kinds.DECIMAL: "toDecimal",
}


def draft_moves(search: WordSearch, target: tuple[str, ...]) -> list[Draft]:
    """Together, the drafts without a doubt are a valid rule file. What the target already holds sets the type."""
    finds = list(finds_of(search))
    tallies = dict(search.census.root.walk())
    named = [find for find in finds if not find.is_text_only]
    held = tallies.get(target)
    conversion = _conversion(held) if held else None
    own = [Hit(target, held, holdings(held), held.samples)] if held else []
    family = commonest_family(own or [find for find in named if find.is_whole_key] or named or finds)
    fitting = family | (held.kinds | kinds.STRING if held and conversion else 0)
    drafts: dict[str, Draft] = {}
    if held and conversion and held.kinds & kinds.STRING:
        in_place = _move(own[0], target, _shared_array(target, target, tallies), conversion)
        drafts[in_place] = Draft(in_place, own[0].evidence)
    for find in finds:
        if find.path == target and not find.label:
            continue
        within = _shared_array(find.path, target, tallies)
        passed = (path[:end] for path in (find.path, target) for end in range(within + 1, len(path)))
        doubt = ""
        if None in find.path:
            doubt = "a move has to name each key"
        elif any(_in_array(path, tallies) for path in passed):
            doubt = "a move cannot cross an array; a rule with -> can"
        elif not find.tally.kinds & fitting:
            doubt = "the others hold another type"
        elif find.is_text_only and named:
            doubt = "its values only mention the word"
        elif unlike := unlikeness(find, [each for each in named if each.tally.kinds & fitting], search, target):
            doubt = unlike
        elif held and not find.is_whole_key and not find.label and _mostly_beside(find.tally, held, search):
            doubt = f"most documents that have it also have {rule_path(target)}, so it is no older name for that"
        converts = find.tally.kinds & kinds.STRING and not find.tally.in_array
        draft = Draft(_move(find, target, within, conversion if converts else None), find.evidence, doubt)
        drafts.setdefault(draft.rule, draft)
    return accepted(list(drafts.values()))


def _mostly_beside(tally: Tally, held: Tally, search: WordSearch) -> bool:
    """Whether the two paths are so common that over half of the first one's documents must have both."""
    return 2 * (tally.documents + held.documents - search.census.root.documents) > tally.documents


def _conversion(held: Tally) -> str | None:
    """The function that turns a string into the type that the target holds, unless it is nearly always a string."""
    others = [kind for kind, _ in held.by_kind.most_common() if kind in _FROM_TEXT]
    if not others or held.by_kind[kinds.TEXT] > 9 * held.by_kind[others[0]]:
        return None
    # The widest of the numbers loses no digit.
    widest = next((kind for kind in (kinds.DECIMAL, kinds.DOUBLE, kinds.LONG) if kind in others), others[0])
    return _FROM_TEXT[widest if others[0] & kinds.NUMBER else others[0]]


def _in_array(path: Path, tallies: dict[Path, Tally]) -> bool:
    return path in tallies and tallies[path].in_array


def _shared_array(source: Path, target: Path, tallies: dict[Path, Tally]) -> int:
    """How many keys lead to the last array that both paths pass through."""
    shared = (end for end in range(1, min(len(source), len(target))) if source[:end] == target[:end])
    return max((end for end in shared if _in_array(source[:end], tallies)), default=0)


def _move(find: Hit, target: Path, within: int, conversion: str | None) -> str:
    context = f"within {rule_path(target[:within])}: " if within else ""
    source, head = find.path[within:], rule_path(target[within:])
    if conversion:
        return f"{context}{{{find.body(source, '$x')}}} => {{{head}: {conversion}($x)}}"
    if find.label:
        return f"{context}{{{find.body(source, '?x')}}} => {{{head}: ?x}}"
    return f"{context}{rule_path(source)} => {head}"
