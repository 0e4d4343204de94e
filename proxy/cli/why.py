"""`mongoreason why`."""

import asyncio
from collections.abc import Mapping
from typing import Annotated, Any, Final

import typer

from proxy.authoring.stored import name_of, open_data
from proxy.authoring.verdicts import verdict_on
from proxy.base.settings import load_settings
from proxy.metadata.rule_snapshot import read_rules
from proxy.terminal.arguments import FilterArgument, NamespaceArgument, PartitionOption
from proxy.terminal.options import ConfigOption, JsonOption, RulesOption, StateDirOption, UpstreamOption
from proxy.terminal.output import Part, flattened, heading, print_json, say, table, warn_if_no_rules
from proxy.terminal.read_shell import read_filter, readings_of_id
from proxy.terminal.write_shell import one_line, shortened
from rewriting.moves.firing import CONFLICT, FAILED, FIRES

_LONGEST_VALUE: Final = 200
_OUTCOMES: Final = {FIRES: "fires", CONFLICT: "would overwrite a value", FAILED: "cannot convert"}


def why(
    namespace: NamespaceArgument,
    filter: FilterArgument,
    id: Annotated[str, typer.Argument(metavar="ID", help="The document's _id: 7, order-7, or an ObjectId's digits.")],
    rules: RulesOption = None,
    partition: PartitionOption = None,
    upstream: UpstreamOption = None,
    state_dir: StateDirOption = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the rules and stored paths by which one document matches a filter, or the condition that it fails.

    The exit code is 0 either way.

    Example: mongoreason why shop.orders '{email: "ann@example.com"}' 3 --rules shop.rules
    """
    settings = load_settings(config, rules=rules, partition=partition, upstream=upstream, state_dir=state_dir)
    name, conditions = name_of(namespace, settings), read_filter(filter)
    warn_if_no_rules(read_rules(settings), namespace)
    with open_data(settings) as data:
        data.require(name)
        verdict = asyncio.run(verdict_on(data.settings, name, conditions, readings_of_id(id)))
    if as_json:
        print_json(verdict)
    else:
        _show(verdict)


def _show(verdict: Mapping[str, Any]) -> None:
    outcome: Part = ("matches", "bold green") if verdict["matches"] else ("does not match", "bold red")
    say((f"{verdict['namespace']} {one_line({'_id': verdict['id']})} ", "bold"), outcome)
    if moves := verdict.get("moves"):
        heading("Moves")
        table(map(_move_row, moves))
    for condition in verdict["conditions"]:
        say()
        say(("holds", "green") if condition["holds"] else ("fails", "red"), "  ", one_line(condition["condition"]))
        table(_evidence(condition, is_moved=any("fires" in each["outcomes"] for each in moves or ())))


def _move_row(move: Mapping[str, Any]) -> list[Part]:
    outcomes = ", ".join(_OUTCOMES[each] for each in move["outcomes"])
    return [(move["at"].rpartition(":")[0], "dim"), (flattened(move["rule"]), "cyan"), outcomes]


def _evidence(condition: Mapping[str, Any], *, is_moved: bool) -> list[list[Part]]:
    rows: list[list[Part]] = []
    for stored in condition["stored"]:
        value = f": {shortened(stored['value'], _LONGEST_VALUE)}" if "value" in stored else ""
        rows.append([("current" if is_moved else "stored", "dim"), stored["path"] + value])
    for step in condition["steps"]:
        rows.append([(step["at"].rpartition(":")[0], "dim"), (flattened(step["rule"]), "cyan")])
        if step["from"]:
            rows.append(["", (f"  from {', '.join(step['from'])}", "dim")])
    if "values" in condition:
        key, values = next(iter(condition["condition"])), condition["values"]
        known = shortened(values[0] if len(values) == 1 else values, _LONGEST_VALUE) if values else "no known value"
        rows.append([("it has", "dim"), f"{key}: {known}"])
    if condition.get("plain"):
        rows.append([("no rule", "dim"), "MongoDB tests this " + ("on the current form" if is_moved else "as written")])
    elif condition["holds"] and not rows:
        rows.append([("no steps", "dim"), "it holds by what is absent, or by the collection's collation"])
    return rows
