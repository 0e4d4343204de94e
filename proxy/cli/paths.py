"""`mongoreason paths`."""

from dataclasses import asdict, replace
from typing import Annotated, Any

import typer

from proxy.authoring.census import Census, Path, Tally
from proxy.authoring.drafting.moves import draft_moves
from proxy.authoring.drafting.rules import Draft, draft_rules, heading_for
from proxy.authoring.inferred import inferred_paths, ruled_keys
from proxy.authoring.search import WordSearch
from proxy.authoring.selection import DocumentSelection
from proxy.authoring.stored import name_of, open_data
from proxy.base.errors import UserError
from proxy.base.settings import load_settings
from proxy.metadata.rule_snapshot import read_rules
from proxy.terminal.arguments import FilterOption, NamespaceArgument, PartitionOption, SampleOption
from proxy.terminal.options import ConfigOption, JsonOption, RulesOption, StateDirOption, UpstreamOption, option
from proxy.terminal.output import (
    Part,
    counted,
    did_you_mean,
    heading,
    listed,
    percent,
    print_json,
    say,
    table,
    warn_if_no_rules,
)
from proxy.terminal.read_shell import read_filter
from proxy.terminal.write_shell import quoted, rule_path, shortened
from rewriting.logic import kinds

_LONGEST_EXAMPLE = 48
_Paths = list[tuple[Path, Tally]]


def paths(
    namespace: NamespaceArgument,
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[WORD]...", help="Part of a key or of a value, in any case.")
    ] = None,
    as_key: Annotated[str | None, option("--as", "KEY", "Print draft rules that gather the finds under KEY.")] = None,
    moves: Annotated[
        bool, typer.Option("--moves", help="Draft moves (=>): the finds are older names for KEY.")
    ] = False,
    filter: FilterOption = None,
    sample: SampleOption = None,
    fold: Annotated[bool, typer.Option(help="Show keys that are data, such as dates, as one *.")] = True,
    partition: PartitionOption = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    rules: RulesOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the stored paths of a collection, or find where a key or a value occurs.

    With --rules, the inferred keys are listed too. The exit code is 1 if no WORD occurs anywhere.

    Example: mongoreason paths shop.orders email --as email > shop.rules && mongoreason check shop.rules
    """
    if moves and as_key is None:
        raise typer.BadParameter("--moves needs --as KEY")
    settings = load_settings(config, upstream=upstream, state_dir=state_dir, rules=rules, partition=partition)
    name, conditions = name_of(namespace, settings), read_filter(filter or "{}")
    target = None if as_key is None else _target(as_key)
    words = [word for word in words or () if word] or ([target[-1]] if target else [])
    # Drafts do without the rules in force, whose file may be the one that the shell is writing them to.
    in_force = read_rules(replace(settings, rules=()) if target and not conditions else settings)
    with open_data(settings) as data:
        data.require(name)
        selection = DocumentSelection(data, name, in_force, conditions, sample)
        if rules and not target:
            warn_if_no_rules(in_force, selection.governing)
        kept = {*ruled_keys(selection), *(target or ())}
        search = WordSearch(*words, keeping=kept) if words else None
        census = search.census if search else Census(kept.__contains__)
        selection.read_into(search or census, fold=fold and not moves)
        inferred = inferred_paths(selection, census.root) if selection.has_rules and not target else None
    if selection.top_only:
        say(("warning: ", "bold yellow"), f"only top-level keys were inferred: {selection.top_only}", error=True)
    if search and inferred:
        inferred = [(path, tally) for path, tally in inferred if search.word_in(path)]
    if search and not (search.in_keys() or search.in_values() or inferred):
        raise _found_nowhere(namespace, search)
    if search and target:
        _show_drafts(namespace, search, target, (draft_moves if moves else draft_rules)(search, target), as_json)
    elif as_json:
        print_json(_as_data(selection, census.root, search, inferred))
    else:
        _show(selection, census.root, search, inferred)


def _target(text: str) -> tuple[str, ...]:
    keys = tuple(text.split("."))
    if not all(keys) or any(key.startswith("$") for key in keys):
        raise UserError(f"--as takes a key or a dotted path, such as email or contact.email, not {text!r}")
    return keys


def _any_word(search: WordSearch) -> str:
    return " or ".join(map(quoted, search.words))


def _found_nowhere(namespace: str, search: WordSearch) -> UserError:
    root = search.census.root
    keys = {path[-1] for path, _ in root.walk() if path[-1]}
    hint = next((hint for word in search.words if (hint := did_you_mean(word, keys))), "")
    message = f"no key or value in {namespace} ({counted(root.count, 'document')}) matches {_any_word(search)}"
    return UserError(message + (hint and f"; {hint}"))


def _as_data(
    selection: DocumentSelection, root: Tally, search: WordSearch | None, inferred: _Paths | None
) -> dict[str, Any]:
    found = search.in_keys() if search else root.walk()
    report = {"namespace": str(selection.name), "documents": root.count, "sampled": selection.sample is not None}
    report["paths"] = [_entry(path, tally, root) for path, tally in found]
    if search:
        report["values"] = [
            _entry(path, tally, root) | {"matches": each.count, "example": each.example}
            for path, tally, each in search.in_values()
        ]
    if inferred is not None:
        report["inferred"] = [_entry(path, tally, root) for path, tally in inferred]
    return report


def _show(selection: DocumentSelection, root: Tally, search: WordSearch | None, inferred: _Paths | None) -> None:
    found = search.in_keys() if search else list(root.walk())
    values = search.in_values() if search else []
    amount = "" if search else f", {counted(len(found), 'path')}"
    say((str(selection.name), "bold"), f": {selection.describe(root.count)}{amount}")
    if found:
        heading(f"Keys that match {_any_word(search)}") if search else say()
        _table([_row(path, tally, root) for path, tally in found])
    if search and values:
        heading(f"Values that match {_any_word(search)}")
        rows = [[_path(path), f"{each.count:,}", _types(tally), _example(each.example)] for path, tally, each in values]
        table([[(title, "dim") for title in ("path", "matches", "types", "example")], *rows], right=[1])
    if inferred:
        heading("Inferred keys", "with what is stored under them")
        _table([_row(path, tally, root) for path, tally in inferred])
    elif inferred is not None and not search:
        heading("Inferred keys", "none: the rules add nothing to these documents")
    _explain_wildcards(root, [path for path, _ in (*found, *(inferred or ()))] + [path for path, _, _ in values])


def _show_drafts(
    namespace: str, search: WordSearch, target: tuple[str, ...], drafts: list[Draft], as_json: bool
) -> None:
    if as_json:
        print_json({"namespace": namespace, "drafts": [asdict(draft) for draft in drafts]})
        return
    advice = "Delete what does not belong, then run `mongoreason check`."
    say((f"# Drafted from the paths that match {_any_word(search)}. {advice}", "dim"))
    say((heading_for(namespace), "bold"))
    for draft in drafts:
        say()
        for line in str(draft).split("\n"):
            say((line, "dim" if line.startswith("#") else ""))
    if not drafts:
        say((f"# No rule is needed: only {rule_path(target)} matches.", "dim"))


def _entry(path: Path, tally: Tally, root: Tally) -> dict[str, Any]:
    return {
        "path": rule_path(path),
        "keys": list(path),
        "count": tally.count,
        "documents": tally.documents,
        "share": tally.documents / max(1, root.documents),
        "types": tally.types,
        "inArray": tally.in_array,
        "example": tally.example,
        **({"folded": sorted(tally.folded)} if path[-1] is None else {}),
    }


def _table(rows: list[list[Part]]) -> None:
    table([[(title, "dim") for title in ("path", "share", "count", "types", "example")], *rows], right=[1, 2])


def _row(path: Path, tally: Tally, root: Tally) -> list[Part]:
    share = percent(tally.documents, root.documents)
    return [_path(path), share, f"{tally.count:,}", _types(tally), _example(tally.example)]


def _path(path: Path) -> Part:
    return rule_path(path), "cyan"


def _example(value: object) -> Part:
    return "" if value is None else shortened(value, _LONGEST_EXAMPLE), "green"


def _types(tally: Tally) -> str:
    types = tally.types
    listed = ", ".join(f"{name} {count:,}" if len(types) > 1 else name for name, count in types.items())
    if not tally.in_array or tally.kinds == kinds.EMPTY:
        return listed
    return f"{listed} (some in arrays)" if tally.bare else f"array of {listed}"


def _explain_wildcards(root: Tally, shown: list[Path]) -> None:
    used = {path[: end + 1] for path in shown for end, key in enumerate(path) if key is None}
    if used:
        say()
        say(("* stands for keys that are data, or too many to list. --no-fold lists the former.", "dim"))
        keys = [(path, sorted(tally.folded)) for path, tally in root.walk() if path in used]
        table([(rule_path(path), "cyan"), (listed(map(quoted, folded)), "dim")] for path, folded in keys)
